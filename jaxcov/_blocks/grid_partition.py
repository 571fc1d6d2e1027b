"""A grid's partition as static tables: the paper's blocks along each axis, and their levels."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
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
        ends: The interval of each slot's rows, and in a second array that of its columns.
        starts: Where each interval starts, and ``lengths`` how many cells of the axis it has.
        levels: Where each level starts among the slots, and ``intervals`` among those.
        sides: The side of each level's blocks.
        cell: The side of the smallest, of which all others are made up.
        lookup: The slot of a pair of those, by the first and by the step to the second.
    """

    ends: Indices
    starts: Indices
    lengths: Indices
    levels: tuple[int, ...]
    intervals: tuple[int, ...]
    sides: tuple[int, ...]
    cell: int
    offsets: Indices
    lookup: Indices

    def items(self, level: int, diagonal: bool) -> slice:
        """A level's slots, or its intervals as numbered after all the slots."""
        first, bounds = (self.levels[-1], self.intervals) if diagonal else (0, self.levels)
        return slice(first + bounds[level], first + bounds[level + 1])

    def runs(self, end: int) -> Indices:
        """The starts and the lengths of each item's rows (0) or columns (1)."""
        own = np.array([self.starts, self.lengths])
        return np.concatenate([np.take_along_axis(own, self.ends[end][None], 2), own], axis=2)


def _line(axis: Axis, k0: int, shifts: int, levels: int) -> Layout:
    """The axis by itself. An unordered one has blocks of one entry, and no shifts."""
    if not axis.ordered:
        k0, levels, shifts = 1, min(levels, 1), 1
    return Layout(axis.size, k0, levels, shifts)


def _extent(axis: Axis, line: Layout) -> int:
    return line.width if axis.ordered or not line.levels else axis.extent(math.inf)


def _level(axis: Axis, line: Layout, level: int, offset: int, both_triangles: bool) -> list[Any]:
    """One level of one shift: its ``lookup``, with -1 for none, its ``ends`` and its ``starts``."""
    # In units of the smallest blocks the partition is the one with k0 = 1.
    cell, side = line.k0, 1 << level
    cells, reach = ((x + 2 * cell - 2) // cell for x in (axis.size, _extent(axis, line)))
    first, step = np.mgrid[offset // cell : offset // cell + cells, -reach : reach + 1]
    low, high = np.minimum(first, first + step), np.maximum(first, first + step)
    row = low - low % side
    place, inset = np.divmod(high - row - first_column(side, 1), side)
    own = (low >= offset // cell) & (high * cell - offset < axis.size) & (np.abs(step) < reach)
    own &= (step == 0) | (bool(line.levels) & ((step > 0) | both_triangles))
    if axis.ordered:
        own &= (place >= 0) & (place < 3 - row // side % 2)
    ends = np.where(step >= 0, [row, high - inset], [high - inset, row])[:, own]
    corners, intervals = np.unique(ends, return_inverse=True)
    keys, slots = np.unique([len(corners), 1] @ intervals.reshape(2, -1), return_inverse=True)
    lookup = np.full(own.shape, -1)
    lookup[own] = slots
    return [lookup, np.array(np.divmod(keys, max(len(corners), 1))), corners * cell - offset]


def _padded(arrays: Sequence[Any], fill: int, spare: int = 0) -> NDArray[Any]:
    """Stacked, with each one's last axis filled up to the longest, and ``spare`` more."""
    stacked = np.full(
        (len(arrays), *arrays[0].shape[:-1], max(x.shape[-1] for x in arrays) + spare), fill
    )
    for row, x in zip(stacked, arrays, strict=True):
        row[..., : x.shape[-1]] = x
    return stacked


@functools.lru_cache(64)
def _axis_blocks(axis: Axis, k0: int, shifts: int, levels: int, both_triangles: bool) -> AxisBlocks:
    line, slots, intervals = _line(axis, k0, shifts, levels), [0], [0]
    offsets, sides = np.resize(line.offsets, shifts), line.sizes or (line.k0,)
    lookup, ends, runs = np.array(-1), [], []
    for level, side in enumerate(sides):
        each = (_level(axis, line, level, offset, both_triangles) for offset in offsets.tolist())
        own, pairs, corners = map(list, zip(*each, strict=True))
        starts = _padded(corners, axis.size, spare=1)  # the last interval is empty, for padding
        lookup = np.where(np.array(own) < 0, lookup, slots[-1] + np.array(own))
        ends.append(intervals[-1] + _padded(pairs, starts.shape[1] - 1).swapaxes(0, 1))
        runs.append(np.clip([starts, starts + side], 0, axis.size))
        slots.append(slots[-1] + ends[-1].shape[2])
        intervals.append(intervals[-1] + starts.shape[1])
    starts, stops = np.concatenate(runs, axis=2, dtype=np.int32)
    return AxisBlocks(
        ends=np.concatenate(ends, axis=2, dtype=np.int32),
        starts=starts,
        lengths=stops - starts,
        levels=tuple(slots),
        intervals=tuple(intervals),
        sides=tuple(min(side, axis.size) for side in sides),
        cell=line.k0,
        offsets=offsets,
        lookup=np.where(lookup < 0, slots[-1], lookup).astype(np.int32),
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
            on_all_axes(x.lengths[shift, x.ends[0, shift]] > 0 for x in axes)
            & ~on_all_axes(np.equal(*x.ends[:, shift]) for x in axes)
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
