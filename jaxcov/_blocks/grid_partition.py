"""A grid's partition as static tables: the paper's blocks along each axis, and their levels."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._blocks.partition import Layout, first_column
from jaxcov._columns.geometry import Indices
from jaxcov._columns.grid import Axis, Lattice

Levels = tuple[int, ...]


class AxisBlocks(NamedTuple):
    """The blocks along one axis. Arrays lead with the shift; padding is blocks of no cells.

    Attributes:
        rows: The interval of each slot's rows, and ``columns`` that of its columns.
        starts: Where each interval starts, and ``lengths`` how many cells of the axis it has.
        levels: Where each level starts among the slots, and ``intervals`` among those.
        sides: The side of each level's blocks.
        cell: The side of the smallest, of which all others are made up.
        lookup: The slot of a pair of those, by the first and by the step to the second.
    """

    rows: Indices
    columns: Indices
    starts: Indices
    lengths: Indices
    levels: tuple[int, ...]
    intervals: tuple[int, ...]
    sides: tuple[int, ...]
    cell: int
    offsets: Indices
    lookup: Indices

    @property
    def ends(self) -> tuple[Indices, Indices]:
        """`rows` and `columns`."""
        return self.rows, self.columns

    def items(self, level: int, diagonal: bool) -> slice:
        """A level's slots, or its intervals as numbered after all the slots."""
        first, bounds = (self.levels[-1], self.intervals) if diagonal else (0, self.levels)
        return slice(first + bounds[level], first + bounds[level + 1])

    def runs(self, end: int) -> Indices:
        """The starts and the lengths of each item's rows (0) or columns (1)."""
        return np.array(
            [
                np.hstack([np.take_along_axis(x, self.ends[end], 1), x])
                for x in (self.starts, self.lengths)
            ]
        )


def _stacked(lists: list[list[NDArray[Any]]], fill: list[int]) -> tuple[Indices, tuple[int, ...]]:
    """Each shift's arrays for each level, side by side and padded; and where each level starts."""
    sizes = np.max([[len(x) for x in shift] for shift in lists], axis=0)
    rows = [
        np.concatenate(
            [
                np.pad(x, (0, size - len(x)), constant_values=k)
                for x, size, k in zip(shift, sizes, fill, strict=True)
            ]
        )
        for shift in lists
    ]
    return np.array(rows, np.int32), (0, *itertools.accumulate(sizes.tolist()))


def _line(axis: Axis, k0: int, shifts: int, levels: int) -> Layout:
    """The axis by itself. An unordered one has blocks of one entry, and no shifts."""
    return (
        Layout(axis.size, k0, levels, shifts)
        if axis.ordered
        else Layout(axis.size, 1, min(levels, 1))
    )


def _extent(axis: Axis, line: Layout) -> int:
    return line.width if axis.ordered or not line.levels else axis.extent(math.inf)


@functools.lru_cache(64)
def _axis_blocks(axis: Axis, k0: int, shifts: int, levels: int, both_triangles: bool) -> AxisBlocks:
    line = _line(axis, k0, shifts, levels)
    cell, offsets, count = line.k0, np.resize(line.offsets, shifts), max(line.levels, 1)
    cells, reach = (axis.size + 2 * cell - 2) // cell, (_extent(axis, line) + 2 * cell - 2) // cell
    first, step = np.indices((cells, 2 * reach + 1))
    step -= reach
    found, blocks, intervals = [], [], []
    for offset in offsets:
        # In units of the smallest blocks the partition is the one with k0 = 1.
        low, high = (f(first, first + step) + offset // cell for f in (np.minimum, np.maximum))
        real = (low >= offset // cell) & (high * cell - offset < axis.size) & (np.abs(step) < reach)
        real &= ((step >= 0) | both_triangles) & ((step == 0) | bool(line.levels))
        slots, pairs, starts = [], [], []
        for level in range(count):
            row = low >> level << level
            column = high - (high - row - first_column(1 << level, 1)) % (1 << level)
            place = (column - row - first_column(1 << level, 1)) >> level
            own = real & ((place >= 0) & (place < 3 - (row >> level) % 2) if axis.ordered else True)
            ends = np.where(step >= 0, [row, column], [column, row])[:, own]
            corners, which = np.unique(ends, return_inverse=True)
            keys, slot = np.unique(
                np.reshape(which, (2, -1)).T @ [len(corners), 1], return_inverse=True
            )
            slots.append((own, slot))
            pairs.append(np.divmod(keys, max(len(corners), 1)))
            starts.append(np.append(corners * cell - offset, axis.size))  # and an empty one
        found.append(slots), blocks.append(pairs), intervals.append(starts)  # type: ignore[func-returns-value]
    starts_of, bounds = _stacked(intervals, [axis.size] * count)
    sides = np.repeat([cell << level for level in range(count)], np.diff(bounds))
    empty = [stop - 1 for stop in bounds[1:]]
    (rows, places), (columns, _) = (
        _stacked(
            [[x[end] + k for x, k in zip(pairs, bounds, strict=False)] for pairs in blocks], empty
        )
        for end in (0, 1)
    )
    lookup = np.full((shifts, *first.shape), places[-1], np.int32)
    for table, slots in zip(lookup, found, strict=True):
        for (own, slot), start in zip(slots, places, strict=False):
            table[own] = start + slot
    clipped, stops = np.clip([starts_of, starts_of + sides], 0, axis.size).astype(np.int32)
    nominal = tuple(min(cell << level, axis.size) for level in range(count))
    return AxisBlocks(
        rows, columns, clipped, stops - clipped, places, bounds, nominal, cell, offsets, lookup
    )


@dataclasses.dataclass(frozen=True)
class GridLayout:
    """As `Layout`, for a lattice. Each of its ``levels`` has one level for each axis."""

    space: Lattice
    k0: int
    levels: tuple[Levels, ...]
    shifts: int = 1
    period = 1

    @classmethod
    def up_to(cls, max_block_size: float, space: Lattice, k0: int, shifts: int) -> "GridLayout":
        """Every level whose whole blocks have no more cells on a side than the cap."""
        layout = cls(space, k0, (), shifts)
        counts = (
            max(Layout.up_to(math.inf, x.size, k0, shifts).levels, 1) if x.ordered else 1
            for x in space.axes
        )
        every = sorted(itertools.product(*map(range, counts)), key=layout.side)
        return dataclasses.replace(
            layout, levels=tuple(x for x in every if layout.side(x) <= max_block_size)
        )

    def side(self, levels: Levels) -> int:
        """The cells on a side of a whole block."""
        return math.prod(
            min(self.k0 << k, x.size)
            for k, x in zip(levels, self.space.axes, strict=True)
            if x.ordered
        )

    def first(self, count: int) -> "GridLayout":
        """With only so many levels."""
        return dataclasses.replace(self, levels=self.levels[:count])

    def least_d(self, level: int) -> float:
        """A bound on the ``d`` of a level's blocks, however they are clipped."""
        each = zip(self.axes, self.levels[level], strict=True)
        areas = ((x.runs(0) * x.runs(1))[1, :, x.items(k, False)] for x, k in each)
        return math.prod(np.min(x, where=x > 0, initial=2**30) ** 0.5 for x in areas)

    @property
    def p(self) -> int:
        """The number of columns."""
        return self.space.p

    @property
    def sizes(self) -> tuple[int, ...]:
        """The side of each level's blocks."""
        return tuple(map(self.side, self.levels))

    @property
    def offsets(self) -> Indices:
        """Those of the shifts, which are the same along every ordered axis."""
        return Layout(self.p, self.k0, 0, self.shifts).offsets

    @property
    def _counts(self) -> Iterator[tuple[Axis, int]]:
        return (
            (x, max((one[k] + 1 for one in self.levels), default=0))
            for k, x in enumerate(self.space.axes)
        )

    @property
    def axes(self) -> list[AxisBlocks]:
        """The blocks along each axis. The first needs only the upper triangle, as a band does."""
        lead = int(self.space.axes[0].kind == "apart")
        return [
            _axis_blocks(x, self.k0, self.shifts, count, k > lead)
            for k, (x, count) in enumerate(self._counts)
        ]

    @property
    def extents(self) -> list[int]:
        """How far the blocks reach along each axis."""
        return [_extent(x, _line(x, self.k0, self.shifts, count)) for x, count in self._counts]

    @property
    def width(self) -> int:
        """How many diagonals they touch."""
        return self.space.within(self.extents).width

    @property
    def slots(self) -> int:
        """How many products of slots there are. Those of levels past the cap stay empty."""
        return math.prod(axis.levels[-1] for axis in self.axes)

    def tested(self) -> tuple[NDArray[np.bool_], NDArray[Any]]:
        """Which of the ``(shifts, slots)`` hold an off-diagonal block, and each slot's side."""
        axes = self.axes
        sides = np.zeros([x.levels[-1] for x in axes], int)
        for one in self.levels:
            sides[*(x.items(k, False) for x, k in zip(axes, one, strict=True))] = self.side(one)

        def on_all_axes(flags: Iterator[Any]) -> Any:
            return functools.reduce(np.logical_and.outer, flags)

        real = [
            on_all_axes(x.lengths[shift, x.rows[shift]] > 0 for x in axes)
            & ~on_all_axes(x.rows[shift] == x.columns[shift] for x in axes)
            for shift in range(self.shifts)
        ]
        return np.reshape(real, (self.shifts, -1)) & (sides.ravel() > 0), sides.ravel()

    def columns_of(self, shift: int, slot: int) -> Iterator[NDArray[Any]]:
        """The columns on each side of a block."""
        axes, cells = self.axes, self.space.cells
        slots = np.unravel_index(slot, [x.levels[-1] for x in axes])
        for end in (0, 1):
            runs = (x.runs(end)[:, shift, k] for x, k in zip(axes, slots, strict=True))
            at = np.ix_(*(start + np.arange(length) for start, length in runs))
            box = np.ravel_multi_index(at, self.space.shape).ravel()
            yield box if cells is None else np.searchsorted(cells, np.intersect1d(box, cells))


AnyLayout = Layout | GridLayout
