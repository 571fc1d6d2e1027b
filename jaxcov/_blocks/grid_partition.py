"""`GridLayout`: a grid's partition, whose blocks are products of one block for each axis."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from jaxcov._blocks.axis_partition import (
    COLUMN_END,
    ROW_END,
    AxisBlocks,
    as_line,
    axis_blocks,
    extent_of,
)
from jaxcov._blocks.partition import Layout, TestedSlots
from jaxcov._columns.grid import Lattice

# A level of a grid: one level for each of its axes.
Levels = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class GridLayout:
    """The levels and shifted partitions of a lattice. It answers what a line's `Layout` does.

    Attributes:
        compact: Whether each axis has slots only where some cell exists. The blocks that this
            leaves out are all zeros, so it changes no estimate.
    """

    space: Lattice
    k0: int
    levels: tuple[Levels, ...]
    shifts: int = 1
    compact: bool = False
    period = 1

    @classmethod
    def up_to(cls, max_block_size: float, space: Lattice, k0: int, shifts: int) -> "GridLayout":
        """Every level whose whole blocks have no more cells on a side than the cap."""
        empty = cls(space, k0, (), shifts, compact=space.is_sparse)
        per_axis = []
        for axis in space.axes:
            count = Layout.up_to(math.inf, axis.size, k0, shifts).levels if axis.ordered else 1
            per_axis.append(range(max(count, 1)))
        every = sorted(itertools.product(*per_axis), key=empty.side)
        allowed = tuple(levels for levels in every if empty.side(levels) <= max_block_size)
        return dataclasses.replace(empty, levels=allowed)

    def side(self, levels: Levels) -> int:
        """The cells on a side of a whole block."""
        per_axis = zip(levels, self.space.axes, strict=True)
        sides = (min(self.k0 << level, axis.size) for level, axis in per_axis if axis.ordered)
        return math.prod(sides)

    def first(self, count: int) -> "GridLayout":
        """The layout with only its first so many levels."""
        return dataclasses.replace(self, levels=self.levels[:count])

    def least_d(self, level: int) -> float:
        """A bound on the ``d`` of a level's blocks, however they are clipped."""
        least = 1.0
        for axis, own in zip(self.axes, self.levels[level], strict=True):
            areas = axis.slot_lengths(ROW_END) * axis.slot_lengths(COLUMN_END)
            areas = areas[:, axis.slots_of(own)]
            least *= math.sqrt(np.min(areas, where=areas > 0, initial=2**30))
        return least

    @property
    def p(self) -> int:
        """The number of columns."""
        return self.space.p

    @property
    def sizes(self) -> tuple[int, ...]:
        """The side of each level's blocks."""
        return tuple(map(self.side, self.levels))

    def _levels_along(self, number: int) -> int:
        """How many levels one axis has."""
        return max((levels[number] + 1 for levels in self.levels), default=0)

    @property
    def axes(self) -> list[AxisBlocks]:
        """The blocks along each axis. The first needs only the upper triangle, as a band does."""
        first = 1 if self.space.axes[0].kind == "apart" else 0
        return [
            axis_blocks(
                axis,
                self.k0,
                self.shifts,
                levels=self._levels_along(number),
                both_triangles=number > first,
                occupied=self.space.occupied[number] if self.compact else None,
            )
            for number, axis in enumerate(self.space.axes)
        ]

    @property
    def extents(self) -> list[int]:
        """How far the blocks reach along each axis."""
        return [
            extent_of(axis, as_line(axis, self.k0, self.shifts, self._levels_along(number)))
            for number, axis in enumerate(self.space.axes)
        ]

    @property
    def width(self) -> int:
        """How many diagonals the blocks touch."""
        return self.space.within(self.extents).width

    @property
    def slots(self) -> int:
        """How many products of slots there are. Those of levels past the cap stay empty."""
        return math.prod(axis.slots for axis in self.axes)

    def tested(self) -> TestedSlots:
        """Which slots hold a block that is tested."""
        axes = self.axes
        sides = np.zeros([axis.slots for axis in axes], int)
        for levels in self.levels:
            box = [axis.slots_of(level) for axis, level in zip(axes, levels, strict=True)]
            sides[*box] = self.side(levels)

        def on_all_axes(flags: list[np.ndarray]) -> np.ndarray:
            return functools.reduce(np.logical_and.outer, flags)

        holds_block = []
        for shift in range(self.shifts):
            has_cells = on_all_axes([axis.slot_lengths(ROW_END)[shift] > 0 for axis in axes])
            is_diagonal = on_all_axes([axis.is_diagonal[shift] for axis in axes])
            holds_block.append(np.ravel(has_cells & ~is_diagonal & (sides > 0)))
        return TestedSlots(np.array(holds_block), sides.ravel())

    def columns_of(self, shift: int, slot: int) -> list[np.ndarray]:
        """The columns at each end of a block."""
        axes = self.axes
        slots = np.unravel_index(slot, [axis.slots for axis in axes])
        found = []
        for end in (ROW_END, COLUMN_END):
            runs = [axis.runs(end)[:, shift, own] for axis, own in zip(axes, slots, strict=True)]
            box = np.ix_(*(start + np.arange(length) for start, length in runs))
            cells = np.ravel_multi_index(box, self.space.shape).ravel()
            if self.space.cells is not None:
                cells = np.searchsorted(self.space.cells, np.intersect1d(cells, self.space.cells))
            found.append(cells)
        return found


AnyLayout = Layout | GridLayout
