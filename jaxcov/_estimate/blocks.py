"""The record of each block's test, as users see it."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.partition import Layout, Partition
from jaxcov._blocks.thresholding import Verdicts
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Indices
from jaxcov._runtime.programs import compiled


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Blocks(Partition):
    """The off-diagonal blocks that were tested, as given by `Estimate.blocks`.

    Diagonal blocks are always kept, and are not listed. Nor are levels that are zero whatever the
    data, which are never computed. With ``standardize``, norms and thresholds are on the
    correlation scale.

    Attributes:
        shift: Which of the shifted partitions each block belongs to.
        norm: The norm of each block of the sample covariance.
        threshold: What that norm was compared with.
        factor: What the block was multiplied by: zero if it was dropped.
    """

    shift: NDArray[np.int64]
    norm: Float[Array, "*batch blocks"]
    threshold: Float[Array, "*batch blocks"]
    factor: Float[Array, "*batch blocks"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScatteredBlocks:
    """`Blocks` on a geometry. ``S[blocks[i]]`` is a block of the matrix ``S``.

    Attributes:
        side: How many columns each block has on a side, if it is whole.
        shift: As in `Blocks`, like ``norm``, ``threshold`` and ``factor``.
    """

    side: NDArray[np.int64]
    shift: NDArray[np.int64]
    norm: Float[Array, "*batch blocks"]
    threshold: Float[Array, "*batch blocks"]
    factor: Float[Array, "*batch blocks"]
    _slot: NDArray[np.int64]
    _layout: AnyLayout
    _order: Indices

    def __len__(self) -> int:
        return len(self.side)

    def __getitem__(self, index: int) -> tuple[NDArray[Any], ...]:
        sides = self._layout.columns_of(self.shift[index], self._slot[index])
        return np.ix_(*(np.sort(self._order[columns]) for columns in sides))


@compiled
def _pick(verdicts: Verdicts, shift: Any, slot: Any) -> list[Array]:
    return [x[..., shift, slot] if x.size else x.reshape(*x.shape[:-2], 0) for x in verdicts]


def tested_blocks(
    verdicts: Verdicts, layout: AnyLayout, columns: Columns
) -> Blocks | ScatteredBlocks:
    """`Estimate.blocks`."""
    real, sides = layout.tested()
    shift, slot = np.nonzero(real)
    norm, threshold, factor = _pick(verdicts, shift, slot)
    if isinstance(layout, Layout) and layout.space is None:
        where = vars(layout.off_diagonal_blocks()[1])
        return Blocks(**where, shift=shift, norm=norm, threshold=threshold, factor=factor)
    order = columns.inward(np.arange(layout.p), -1)
    return ScatteredBlocks(sides[slot], shift, norm, threshold, factor, slot, layout, order)


def count_kept(multipliers: Any, layout: AnyLayout) -> str:
    """How many blocks of each size were kept, in words."""
    real, sides = layout.tested()
    tested = np.broadcast_to(real, multipliers.shape)
    kept = tested & (np.asarray(multipliers) != 0)
    by_size = ", ".join(
        f"{kept[..., sides == size].sum()}/{tested[..., sides == size].sum()} of size {size}"
        for size in dict.fromkeys(layout.sizes)
    )
    return f"kept the diagonal blocks and {kept.sum() or 'no'} others{by_size and ': '}{by_size}"
