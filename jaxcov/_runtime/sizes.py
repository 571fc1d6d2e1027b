"""Device-dependent tile and chunk sizes.

On a CPU the sizes keep the working set in the cache. On an accelerator they keep the device busy
within a memory budget. Every size that depends on the device is chosen here. Code calls `now` while
it is being traced, and `programs.compiled` sets the result from the device of its arguments.
"""

import contextlib
import contextvars
import dataclasses
import math
import os
from collections.abc import Iterator

import jax
from jaxtyping import PyTree

from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.devices import Device, device_of
from jaxcov._runtime.workarounds.jax_internals import unbatched

VARIABLE = "JAXCOV_SIZES"

# The number of array elements that an accelerator processes at once, divided among nested batches.
# Including temporaries, they take less than 1 GiB.
_BUDGET = 2**25
# A TPU stores the last axis of an array in groups of this many elements.
LANES = 128
# The number of elements of an array such that two such arrays fit in a TPU's fast memory.
TPU_RESIDENT = 7 * 2**21
# Band storage is faster than dense storage if the number of columns is at least this many times the
# bandwidth.
BAND_SAVING = 2.5
# Up to this many columns, an accelerator is expected to be faster with a dense Cholesky
# factorisation, despite its extra flops, than with the sequential steps of a banded one.
_MAX_DENSE_COLUMNS = 512


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The tile sizes, chunk sizes and choice of algorithms for one kind of device.

    Attributes:
        wide: Whether to use the algorithms for accelerators. These vectorise independent work,
            extract blocks from a band by shifting whole rows instead of gathering single entries,
            and factor band matrices by cyclic reduction.
        tile: The number of rows in a tile of a band matrix. A product with a tile wastes a fraction
            ``tile / width`` of its work.
        factor_tile: The minimum side of a tile of a Cholesky factor.
        small_block: Blocks up to this side are multiplied with elementwise operations, vectorised
            over the batch. In a TPU's matrix unit, each would take as long as a 128 x 128 block.
        mean_columns: The number of columns whose means are computed at once. A CPU is ten times
            slower at summing over rows when the rows are long.
        batch: The budget, in array elements, for a chunk of data sets or other independent items.
        products: The budget, in array elements, for a chunk of columns whose cross-products are
            being summed.
        blocks: The budget, in array elements, for a chunk of blocks whose norms are being computed.
            The iteration on a chunk continues until its slowest block has converged.
        study: The budget, in array elements, for a chunk of replicates of a simulation study.
        share: The number of copies of the current computation that enclosing batches run at once.
            Each budget is divided by this number.
        forced: Whether ``JAXCOV_SIZES`` selected the accelerator sizes. If so, even a CPU runs the
            batched kernels.
    """

    wide: bool
    tile: int
    factor_tile: int
    small_block: int
    mean_columns: int
    batch: int
    products: int
    blocks: int
    study: int
    share: int = 1
    forced: bool = False

    def at_once(self, budget: int, entries: int) -> int:
        """Return how many items of ``entries`` array elements each fit in ``budget`` elements.

        The budget is first divided among the enclosing batches. The result is at least 1.
        """
        return max(budget // (self.share * max(entries, 1)), 1)

    def tile_within_budget(self, width: int) -> int:
        """Return the number of rows per tile for a band matrix with ``width`` diagonals.

        This is normally `tile`. On an accelerator that runs a large batch of small data sets, it is
        halved until a few dense strips per data set fit the memory budget, or it is at most
        ``width``.
        """
        tile = self.tile
        while self.wide and tile > width and self.at_once(self.products, 16 * tile**2) == 1:
            tile //= 2
        return tile

    def prefers_dense(self, p: int, width: int) -> bool:
        """Return whether to factor a ``p x p`` matrix with ``width`` diagonals as a dense matrix.

        A dense factorisation needs more flops than a banded one, but takes a single call.
        """
        small = self.wide and p <= _MAX_DENSE_COLUMNS and self.at_once(self.batch, 4 * p**2) > 1
        return small or p < BAND_SAVING * width

    def divided(self, copies: int) -> "Sizes":
        """Return these sizes with the memory budgets divided among a batch of ``copies`` items."""
        if copies == 1:  # a fast path, taken by every untraced call
            return self
        return dataclasses.replace(self, share=self.share * copies)


CPU = Sizes(
    wide=False,
    tile=128,
    factor_tile=32,
    small_block=0,
    mean_columns=512,
    batch=2**14,
    products=2**19,
    blocks=2**16,
    study=2**19,
)
ACCELERATOR = Sizes(
    wide=True,
    tile=LANES,
    factor_tile=4,
    small_block=12,
    mean_columns=2**31,
    batch=_BUDGET,
    products=_BUDGET,
    blocks=_BUDGET,
    study=_BUDGET,
)

_current: contextvars.ContextVar[Sizes | None] = contextvars.ContextVar("sizes", default=None)


def padded(rows: int, columns: int) -> int:
    """Return how many elements a TPU stores for a matrix, after padding to 8 x 128 tiles."""
    return 8 * math.ceil(rows / 8) * LANES * math.ceil(columns / LANES)


def for_device(device: Device) -> Sizes:
    """Return the tile and chunk sizes for a device.

    Setting the environment variable ``JAXCOV_SIZES`` to ``cpu`` or ``accelerator`` overrides the
    choice.
    """
    setting = os.environ.get(VARIABLE)
    if setting:
        named = {"cpu": CPU, "accelerator": dataclasses.replace(ACCELERATOR, forced=True)}
        return named[one_of(VARIABLE, setting, named)]
    return CPU if device.platform == "cpu" else ACCELERATOR


def now() -> Sizes:
    """Return the tile and chunk sizes in effect, or those of the default device if none are set."""
    return _current.get() or for_device(device_of(()))


def for_arrays(tree: PyTree) -> Sizes:
    """Return the tile and chunk sizes for a computation on the arrays in ``tree``.

    Sizes set by `using` take precedence. Otherwise the sizes are those of the arrays' device, with
    the memory budgets divided by the batch size of any enclosing ``vmap``.
    """
    current = _current.get()
    if current is not None:
        return current
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    copies = max((unbatched(leaf).copies for leaf in tracers), default=1)
    return for_device(device_of(tree)).divided(copies)


@contextlib.contextmanager
def using(sizes: Sizes) -> Iterator[None]:
    """Make ``sizes`` the current tile and chunk sizes for the duration of a ``with`` block."""
    token = _current.set(sizes)
    try:
        yield
    finally:
        _current.reset(token)
