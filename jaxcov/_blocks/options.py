"""Defines `Options`, the settings of block thresholding, which determine the blocks to test."""

import dataclasses
from typing import TypedDict, Unpack

import jax

from jaxcov._blocks import rules
from jaxcov._blocks.grid_partition import AnyLayout, GridLayout
from jaxcov._blocks.partition import Layout, default_k0
from jaxcov._blocks.rules import Rule
from jaxcov._columns.geometry import Space
from jaxcov._columns.grid import Lattice
from jaxcov._runtime.tracing import Scalar, static

NORMS = ("spectral", "frobenius")


class _Changes(TypedDict, total=False):
    rule: str | Rule
    k0: int | None
    max_block_size: float | None
    shrinkage: Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that `fit` documents, with defaults for those that the user did not give."""

    rule: str | Rule = static("hard")
    norm: str = static("spectral")
    k0: int | None = static(None)
    max_block_size: float | None = static(None)
    standardize: bool = static(False)
    shrinkage: Scalar = 0.0
    shifts: int = static(1)
    assume_centered: bool = static(False)
    method: str = static("auto")

    def replace(self, **changes: Unpack[_Changes]) -> "Options":
        """Return a copy with some options changed."""
        return dataclasses.replace(self, **changes)

    @property
    def all_on_target(self) -> bool:
        """Whether the shrinkage is statically known to be 1, so the blocks get no weight.

        The estimate then equals the shrinkage target, and block thresholding does not affect it.
        """
        return isinstance(self.shrinkage, float) and self.shrinkage == 1

    @property
    def by_squaring(self) -> bool:
        """Whether block norms are spectral norms, computed by repeatedly squaring Gram matrices."""
        return self.norm == "spectral" and self.method == "auto"

    def cap(self, n: int) -> float:
        """Return the largest block size allowed for data with ``n`` rows."""
        if self.max_block_size is None:
            return float(rules.largest_side(n))
        return self.max_block_size

    def layout(
        self, n: int, p: int, lambda0: Scalar | None = None, space: Space | None = None
    ) -> AnyLayout:
        """Return the sizes and positions of the blocks to test, for ``n`` rows and ``p`` columns.

        If ``lambda0`` is a Python float and the rule is built in, block sizes that no data could
        make pass the test are omitted.
        """
        cap = self.cap(n)
        if self.all_on_target and space is not None:
            cap = 0  # the blocks would get no weight, and with a geometry they widen the band
        layout = self._layout_up_to(cap, p, space)
        if not (isinstance(lambda0, float) and rules.drops_failures(self.rule)):
            return layout
        count = 0
        for level in range(len(layout.sizes)):
            d = layout.least_d(level) if self.norm == "spectral" else 1
            if rules.can_pass(lambda0, d=d, n=n, p=p):
                count = level + 1
        return layout.first(count)

    def _layout_up_to(self, cap: float, p: int, space: Space | None) -> AnyLayout:
        if isinstance(space, Lattice) and not _is_one_whole_axis(space):
            ordered_axes = sum(axis.ordered for axis in space.axes)
            k0 = self.k0 or default_k0(p, ordered_axes)
            return GridLayout.up_to(cap, space, k0, self.shifts)
        line = Layout.up_to(cap, p, self.k0 or default_k0(p), self.shifts)
        return dataclasses.replace(line, space=space)


def _is_one_whole_axis(lattice: Lattice) -> bool:
    """Return whether the grid is an unmasked line or circle, and so can use a 1-D partition."""
    return len(lattice.axes) == 1 and lattice.axes[0].ordered and lattice.cells is None


NAMES = tuple(field.name for field in dataclasses.fields(Options))
