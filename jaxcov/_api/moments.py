"""Summarise data in one pass by its row count, its mean and a band of its covariance."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, TypedDict, Unpack, overload

from jax import Array

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import default_k0
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, Space, read_geometry
from jaxcov._columns.grid import Grid, Lattice
from jaxcov._columns.labels import Labels
from jaxcov._input import streams
from jaxcov._input.chunks import ChunkReader, slices
from jaxcov._input.containers import refuse_other_containers, split_off_index
from jaxcov._input.fields import as_observations, is_field
from jaxcov._input.per_row import read_row_weights
from jaxcov._input.source import TableOptions, read_rows
from jaxcov._input.streams import Gathering
from jaxcov._input.table import omits
from jaxcov._runtime.arguments import real_number, whole_number
from jaxcov._runtime.progress import progress_bar
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.moments import Moments

# With a geometry, the band is also made wide enough for the shortest `_TAPER_COUNT` taper lengths,
# except for any that would make it larger than `_MAX_BAND_ENTRIES` entries.
_TAPER_COUNT = 4
_MAX_BAND_ENTRIES = 2**28


class _OtherKeywords(TypedDict, total=False):
    progress: bool | None
    nan_policy: str
    fweights: Any
    aweights: Any
    geometry: Geometry | None


def _width(cap: float, space: Space | None, p: int) -> int:
    """Return the number of diagonals to store so that blocks of side up to ``cap`` can be tested.

    Without a geometry, the result suffices for any smallest block size ``k0`` that is chosen later.
    """
    blocks = max(6 * cap, default_k0(p))
    if isinstance(space, Lattice) and cap < p:
        blocks = Options(max_block_size=cap, shifts=2).layout(2, p, None, space).width
    widths = [blocks]
    if space is not None:
        tapers = [space.diagonals(length) for length in space.taper_lengths[:_TAPER_COUNT]]
        widths += [width for width in tapers if p * width <= _MAX_BAND_ENTRIES]
    return int(min(p, max(widths)))


def _shape_as_rows(array: Any, geometry: Geometry | None) -> tuple[int, ...]:
    """Return the shape of ``array`` with the axes of a `Grid` flattened into one column axis."""
    shape = tuple(array.shape)
    if isinstance(geometry, Grid) and is_field(array, geometry):
        return (*shape[: -len(geometry.shape)], len(geometry))
    return shape


def _is_summed_in_place(array: Any, options: TableOptions) -> bool:
    """Return whether to summarise ``array`` in one computation instead of streaming it in chunks.

    A batch of data sets, or data with traced weights, cannot be streamed from the host. A non-empty
    JAX array does not need to be, because it is already on a device.
    """
    shape = _shape_as_rows(array, options.geometry)
    if len(shape) != 2 or is_traced(options.fweights, options.aweights):
        return True
    return isinstance(array, Array) and shape[0] > 0


def _as_stream(array: Any, options: TableOptions) -> tuple[Iterable[Any], TableOptions]:
    """Split ``array`` into chunks of rows.

    Returns the chunks, and a copy of ``options`` whose weights are aligned with the rows.
    """
    shape = _shape_as_rows(array, options.geometry)
    array, index = split_off_index(array)
    if len(array.shape) > 2:
        index = Labels.along(array, -len(array.shape))
    return slices(array), dataclasses.replace(
        options,
        fweights=read_row_weights(options.fweights, "fweights", shape, index),
        aweights=read_row_weights(options.aweights, "aweights", shape, index),
    )


@overload
def moments(
    chunks: Any, *, max_block_size: float, folds: None = None, **others: Unpack[_OtherKeywords]
) -> Moments: ...


@overload
def moments(
    chunks: Any, *, max_block_size: float, folds: int, **others: Unpack[_OtherKeywords]
) -> list[Moments]: ...


def moments(
    chunks: Any,
    *,
    max_block_size: float,
    folds: int | None = None,
    progress: bool | None = None,
    nan_policy: str = "raise",
    fweights: Any = None,
    aweights: Any = None,
    geometry: Geometry | None = None,
) -> Moments | list[Moments]:
    """Compute the summary statistics that the estimator needs, in one pass over the data.

    Memory use does not grow with the number of rows.

    Args:
        chunks: An array, an ``np.memmap``, or any iterable of chunks of rows. Chunks may differ in
            size, and may be single rows or empty. A JAX array is summarised on its own devices, and
            may be sharded or traced.
        max_block_size: The side of the largest blocks that later fits will test. The stored band of
            the covariance has ``6 * max_block_size`` diagonals.
        folds: The number of cross-validation folds. If given, row ``i`` is assigned to fold
            ``i % folds``, and the result is a list with one `Moments` for each fold, which `tune`
            accepts.
        progress: Whether to show a progress bar, as in `tune`.
        nan_policy: As in `fit`. With missing values, the moments take five times as much memory.
        fweights: As in `fit`. Pass one array for all rows, or an iterable with one array for each
            chunk.
        aweights: As in `fit`, and passed in the same way as ``fweights``.
        geometry: As in `fit`. The band is then wide enough for the blocks at the default ``k0``. It
            is also wide enough for tapers of length 16 cells, unless that would take more than 2²⁸
            entries.

    Raises:
        ValueError, TypeError: If a chunk is invalid. The message gives the chunk's position. Any
            exception that is raised while reading, including ``KeyboardInterrupt``, has a
            ``moments`` attribute with the result for all earlier chunks, or ``None`` if there were
            none.

    Examples:
        >>> m = jaxcov.moments([X[:7], X[7:]], max_block_size=32)
        >>> m
        Moments(count=200, p=100, max_block_size=32)
        >>> bool(jnp.allclose(jaxcov.estimate(m, 1.0), jaxcov.estimate(X, 1.0), atol=1e-5))
        True
    """
    cap = real_number("max_block_size", max_block_size, math.inf)
    geometry = read_geometry(geometry)
    options = TableOptions(
        omit=omits(nan_policy), fweights=fweights, aweights=aweights, geometry=geometry
    )
    plan = Gathering(
        max_block_size=cap,
        width=functools.partial(_width, cap, None if geometry is None else geometry._space),
        folds=None if folds is None else whole_number("folds", folds, minimum=2),
    )
    refuse_other_containers(chunks, "chunks")
    chunks = as_observations(chunks, Columns(geometry=geometry), "chunks")
    total_rows = None
    if getattr(chunks, "shape", None) is not None:
        if _is_summed_in_place(chunks, options):
            return streams.gather_array(read_rows(chunks, options, min_rows=1), plan)
        total_rows = chunks.shape[0]
        chunks, options = _as_stream(chunks, options)
    elif isinstance(chunks, (str, bytes)) or not isinstance(chunks, Iterable):
        raise TypeError(
            f"chunks must be an array or an iterable of row chunks, got {type(chunks).__name__}. "
            'For a .npy file, pass np.load(path, mmap_mode="r").'
        )
    reader = ChunkReader(nan_policy, options.fweights, options.aweights, geometry)
    with progress_bar(progress, "moments", " rows", total_rows) as tick:
        return streams.gather_chunks(chunks, reader, plan, tick)
