"""Stores the results of an estimate's block thresholding tests, and lists them for users."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.partition import Layout, Partition
from jaxcov._blocks.thresholding import Decisions, Deferred, Outcome, exact_decisions
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Indices
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import in_own_precision
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, static


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Blocks(Partition):
    """The off-diagonal blocks that were tested, as returned by `Estimate.blocks`.

    Diagonal blocks are always kept, and are not listed. Block sizes that would be set to zero for
    any data are never computed, and are not listed either. With ``standardize``, norms and
    thresholds are on the correlation scale.

    Attributes:
        shift: The index of the shifted copy of the partition that each block belongs to.
        norm: The norm of each block of the sample covariance.
        threshold: The threshold that each norm was compared with.
        factor: The number that each block was multiplied by, which is zero for a discarded block.
    """

    shift: NDArray[np.int64]
    norm: Float[Array, "*batch blocks"]
    threshold: Float[Array, "*batch blocks"]
    factor: Float[Array, "*batch blocks"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScatteredBlocks:
    """The off-diagonal blocks that were tested, for an estimate on a grid or at sites.

    The columns of such a block are not consecutive, so ``blocks[i]`` returns index arrays:
    ``S[blocks[i]]`` is block ``i`` of the matrix ``S``.

    Attributes:
        side: The number of columns on each side of each block, before any truncation.
        shift: The index of the shifted copy of the partition that each block belongs to.
        norm: The norm of each block of the sample covariance.
        threshold: The threshold that each norm was compared with.
        factor: The number that each block was multiplied by, which is zero for a discarded block.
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

    def __getitem__(self, index: int) -> tuple[np.ndarray, ...]:
        ends = self._layout.columns_of(self.shift[index], self._slot[index])
        return np.ix_(*(np.sort(self._order[columns]) for columns in ends))


@compiled
def _at_slots(decisions: Decisions, shift: AnyArray, slot: AnyArray) -> Decisions:
    """Gather the test results of the blocks at the array positions ``[..., shift, slot]``."""

    def picked(values: Array) -> Array:
        if not values.size:
            return values.reshape(*values.shape[:-2], 0)
        return values[..., shift, slot]

    return jax.tree.map(picked, decisions)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BlockTests:
    """The results of an estimate's thresholding tests, and the positions of the tested blocks."""

    outcome: Outcome
    layout: AnyLayout = static()

    @in_own_precision
    def decisions(self, lambda0: Array) -> Decisions:
        """Return the exact norm, threshold and multiplier of every block.

        If the fit only computed bounds on the norms, the exact norms are computed now.
        """
        if isinstance(self.outcome, Deferred):
            return run(exact_decisions, (self.outcome, lambda0), layout=self.layout)
        return self.outcome

    def listed(self, lambda0: Array, columns: Columns) -> Blocks | ScatteredBlocks:
        """Return the tested blocks and their results, in the public form of `Estimate.blocks`."""
        layout = self.layout
        tested = layout.tested()
        shift, slot = np.nonzero(tested.holds_block)
        decisions = _at_slots(self.decisions(lambda0), shift, slot)
        if isinstance(layout, Layout) and layout.space is None:
            return Blocks(
                **vars(layout.off_diagonal_blocks()),
                shift=shift,
                norm=decisions.norm,
                threshold=decisions.threshold,
                factor=decisions.multiplier,
            )
        return ScatteredBlocks(
            side=tested.side[slot],
            shift=shift,
            norm=decisions.norm,
            threshold=decisions.threshold,
            factor=decisions.multiplier,
            _slot=slot,
            _layout=layout,
            _order=columns.inward(np.arange(layout.p, dtype=np.int32), -1),
        )

    def were_all_or_nothing(self) -> bool:
        """Return whether every block's multiplier is 0 or 1, and at least one of them is 1.

        Such multipliers indicate that the hard thresholding rule was used.
        """
        multipliers = to_host(self.outcome.multiplier)[..., self.layout.tested().holds_block]
        return bool(multipliers.any() and np.isin(multipliers, (0, 1)).all())

    def summary(self) -> str:
        """Return a line of text that says how many blocks of each size were kept."""
        tested = self.layout.tested()
        multipliers = np.asarray(self.outcome.multiplier)
        is_block = np.broadcast_to(tested.holds_block, multipliers.shape)
        kept = is_block & (multipliers != 0)
        text = f"kept the diagonal blocks and {kept.sum() or 'no'} others"
        by_size = []
        for size in dict.fromkeys(self.layout.sizes):
            chosen = tested.side == size
            by_size.append(
                f"{kept[..., chosen].sum()}/{is_block[..., chosen].sum()} of size {size}"
            )
        if by_size:
            text += ": " + ", ".join(by_size)
        return text
