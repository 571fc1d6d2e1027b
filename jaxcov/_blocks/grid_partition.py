"""Defines the block partition of a grid, in which each block is a product of one block per axis."""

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

# A level (block size) of a grid's partition, given as one level for each axis.
Levels = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class GridLayout:
    """The block sizes and shifted partitions for a grid, with the same interface as `Layout`.

    Attributes:
        compact: Whether to omit the blocks that contain only masked cells along some axis. Such
            blocks are all zeros, so omitting them does not change the estimate.
    """

    space: Lattice
    k0: int
    levels: tuple[Levels, ...]
    shifts: int = 1
    compact: bool = False
    period = 1

    @classmethod
    def up_to(cls, max_block_size: float, space: Lattice, k0: int, shifts: int) -> "GridLayout":
        """Return the grid's partition into all blocks whose side is at most ``max_block_size``.

        The side is the number of grid cells in a block's rows, before truncation at the edges.
        """
        empty = cls(space, k0, (), shifts, compact=space.is_sparse)
        per_axis = []
        for axis in space.axes:
            count = Layout.up_to(math.inf, axis.size, k0, shifts).levels if axis.ordered else 1
            per_axis.append(range(max(count, 1)))
        every = sorted(itertools.product(*per_axis), key=empty.side)
        allowed = tuple(levels for levels in every if empty.side(levels) <= max_block_size)
        return dataclasses.replace(empty, levels=allowed)

    def side(self, levels: Levels) -> int:
        """Return the side length, in grid cells, of an untruncated block at ``levels``.

        ``levels`` has one entry per axis. On an ordered axis, the level ``l`` means a length of
        ``k0 * 2**l`` cells, and the side is the product of those lengths.
        """
        per_axis = zip(levels, self.space.axes, strict=True)
        sides = (min(self.k0 << level, axis.size) for level, axis in per_axis if axis.ordered)
        return math.prod(sides)

    def first(self, count: int) -> "GridLayout":
        """Return a copy of this partition with only its ``count`` smallest block sizes."""
        return dataclasses.replace(self, levels=self.levels[:count])

    def least_d(self, level: int) -> float:
        """Return a lower bound on the side length ``d`` of a level's blocks, even if truncated.

        A level is the set of all blocks of one size.
        """
        least = 1.0
        for axis, own in zip(self.axes, self.levels[level], strict=True):
            areas = axis.slot_lengths(ROW_END) * axis.slot_lengths(COLUMN_END)
            areas = areas[:, axis.slots_of(own)]
            least *= math.sqrt(np.min(areas, where=areas > 0, initial=2**30))
        return least

    @property
    def p(self) -> int:
        """The number of columns of the data, which is the number of unmasked cells."""
        return self.space.p

    @property
    def sizes(self) -> tuple[int, ...]:
        """The side length of the blocks at each level (block size), from the smallest."""
        return tuple(map(self.side, self.levels))

    def _levels_along(self, number: int) -> int:
        """Return the number of levels (block sizes) that are used along the axis ``number``."""
        return max((levels[number] + 1 for levels in self.levels), default=0)

    @property
    def axes(self) -> list[AxisBlocks]:
        """The tables of the blocks along each axis.

        The first axis needs only the blocks of the upper triangle, because a band stores only that
        triangle.
        """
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
        """For each axis, an exclusive upper bound on the lag between two cells in any block."""
        return [
            extent_of(axis, as_line(axis, self.k0, self.shifts, self._levels_along(number)))
            for number, axis in enumerate(self.space.axes)
        ]

    @property
    def width(self) -> int:
        """The number of diagonals of the covariance matrix that the blocks cover."""
        return self.space.within(self.extents).width

    @property
    def slots(self) -> int:
        """The number of positions for blocks in each shifted partition.

        It is the product of the numbers for the axes. Positions whose blocks would exceed the
        maximum block size stay empty.
        """
        return math.prod(axis.slots for axis in self.axes)

    def tested(self) -> TestedSlots:
        """Return which positions in the per-block arrays hold a tested block, and its side."""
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
        """Return the index arrays ``[I, J]`` of one block ``S[I, J]``.

        ``shift`` selects the shifted partition, and ``slot`` is the block's position in the
        per-block arrays.
        """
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
