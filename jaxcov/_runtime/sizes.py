"""How work is cut up: to stay in a CPU's cache, or to fill an accelerator within a memory bound.

Every size that depends on the device is chosen here. Code asks `now` while it is traced, and
`programs.compiled` sets the answer from where its arguments lie.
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

# The entries that an accelerator works on at once, shared out among nested batches. With their
# temporaries they stay under 1 GiB.
_BUDGET = 2**25
# A TPU keeps an array's last axis in runs of this many entries.
LANES = 128
# The entries of an array that stays in a TPU's fast memory, beside another like it.
TPU_RESIDENT = 7 * 2**21
# A band saves time on a table that is this many times as wide.
BAND_SAVING = 2.5
# Up to so many columns, a dense factor's extra flops should cost an accelerator less than steps.
_MOST_DENSE = 512


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes for one kind of device.

    Attributes:
        wide: Whether independent work runs side by side, bands are cut by moving whole rows and
            not by picking entries, and are factored by cyclic reduction.
        tile: Rows in a tile of a band. Its product wastes ``tile / width`` of its work.
        factor_tile: The least side of a tile of a Cholesky factor.
        small_block: Blocks up to this side are multiplied entry by entry, with all of a batch side
            by side. In a TPU's matrix unit each would take as long as one of 128 x 128.
        mean_columns: The columns to average at once. A CPU sums down long rows ten times slower.
        batch: The entries of data sets, or of other independent items, to take at once.
        products: The entries to take at once of the columns whose products are being summed.
        blocks: The entries of blocks to take at once. Squaring goes on until the slowest is done.
        study: The entries of a study's replicates to take at once.
        share: How many copies of the present work run at once, in the batches around it.
        forced: Whether the environment chose these, so that a CPU runs the batched kernels too.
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
        """How many items of so many entries to take together."""
        return max(budget // (self.share * max(entries, 1)), 1)

    def tile_within_budget(self, width: int) -> int:
        """`tile`, or less if a batch of small data sets could not hold a few strips each."""
        tile = self.tile
        while self.wide and tile > width and self.at_once(self.products, 16 * tile**2) == 1:
            tile //= 2
        return tile

    def prefers_dense(self, p: int, width: int) -> bool:
        """Whether to factor a band as a dense matrix: at once, but with more flops."""
        small = self.wide and p <= _MOST_DENSE and self.at_once(self.batch, 4 * p**2) > 1
        return small or p < BAND_SAVING * width

    def divided(self, copies: int) -> "Sizes":
        """The sizes inside a batch of so many."""
        if copies == 1:  # as in every eager call, which this keeps quick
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

_present: contextvars.ContextVar[Sizes | None] = contextvars.ContextVar("sizes", default=None)


def padded(rows: int, columns: int) -> int:
    """How many entries a TPU holds for a matrix, which it stores in pieces of 8 x 128."""
    return 8 * math.ceil(rows / 8) * LANES * math.ceil(columns / LANES)


def for_device(device: Device) -> Sizes:
    """The sizes for a device, unless the environment asks for others."""
    setting = os.environ.get(VARIABLE)
    if setting:
        named = {"cpu": CPU, "accelerator": dataclasses.replace(ACCELERATOR, forced=True)}
        return named[one_of(VARIABLE, setting, named)]
    return CPU if device.platform == "cpu" else ACCELERATOR


def now() -> Sizes:
    """The sizes of the work that is being traced."""
    return _present.get() or for_device(device_of(()))


def for_arrays(tree: PyTree) -> Sizes:
    """The sizes for work on these arrays, less the share of any ``vmap`` that they are in."""
    present = _present.get()
    if present is not None:
        return present
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    copies = max((unbatched(leaf).copies for leaf in tracers), default=1)
    return for_device(device_of(tree)).divided(copies)


@contextlib.contextmanager
def using(sizes: Sizes) -> Iterator[None]:
    """Trace with these sizes."""
    token = _present.set(sizes)
    try:
        yield
    finally:
        _present.reset(token)
