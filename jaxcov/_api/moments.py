"""`moments`: all that the estimator needs of some rows, gathered in one pass."""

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

# On a geometry the band also has room for tapers of so many doublings, within so many entries.
_DOUBLINGS = 4
_ENTRIES = 2**28


class _Others(TypedDict, total=False):
    progress: bool | None
    nan_policy: str
    fweights: Any
    aweights: Any
    geometry: Geometry | None


def _width(cap: float, space: Space | None, p: int) -> int:
    """Enough diagonals for blocks up to the cap; on a line, whichever ``k0`` is chosen later."""
    blocks = max(6 * cap, default_k0(p))
    if isinstance(space, Lattice) and cap < p:
        blocks = Options(max_block_size=cap, shifts=2).layout(2, p, None, space).width
    widths = [blocks]
    if space is not None:
        tapers = [space.diagonals(reach) for reach in space.taper_lengths[:_DOUBLINGS]]
        widths += [width for width in tapers if p * width <= _ENTRIES]
    return int(min(p, max(widths)))


def _shape_as_rows(array: Any, geometry: Geometry | None) -> tuple[int, ...]:
    """The shape of a table, with a grid's axes as one."""
    shape = tuple(array.shape)
    if isinstance(geometry, Grid) and is_field(array, geometry):
        return (*shape[: -len(geometry.shape)], len(geometry))
    return shape


def _is_summed_in_place(array: Any, options: TableOptions) -> bool:
    """Whether a table cannot be streamed from the host, or has no need to be."""
    shape = _shape_as_rows(array, options.geometry)
    if len(shape) != 2 or is_traced(options.fweights, options.aweights):
        return True
    return isinstance(array, Array) and shape[0] > 0


def _as_stream(array: Any, options: TableOptions) -> tuple[Iterable[Any], TableOptions]:
    """A table's rows a batch at a time, and its weights in the order of those rows."""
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
    chunks: Any, *, max_block_size: float, folds: None = None, **others: Unpack[_Others]
) -> Moments: ...


@overload
def moments(
    chunks: Any, *, max_block_size: float, folds: int, **others: Unpack[_Others]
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
    """Gather in one pass all that the estimator needs; memory does not grow with the rows.

    Args:
        chunks: An array, an ``np.memmap``, or any iterable of row chunks, which may be uneven,
            single rows or empty. A JAX array is summarised where it lies, sharded or traced.
        max_block_size: The largest blocks that will be wanted. The band is six times as wide.
        folds: Deal row ``i`` to fold ``i % folds`` and return one `Moments` a fold, for `tune`.
        progress: Whether to show a progress bar, as in `tune`.
        nan_policy: As in `fit`. Moments with gaps take five times the memory.
        fweights: As in `fit`: one array for all rows, or an iterable with one for each chunk.
        aweights: Likewise.
        geometry: As in `fit`. The band is then as wide as the blocks reach at the default ``k0``,
            and has room for tapers of 16 cells unless that would take over 2²⁸ entries.

    Raises:
        ValueError, TypeError: For a bad chunk, with its position. This and any other exception
            raised while reading, Ctrl-C included, has the result for all earlier chunks as its
            ``moments`` attribute, or ``None`` if there were none.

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
