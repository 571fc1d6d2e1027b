"""The paper's blocks along one axis of a grid, as static tables."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._blocks.partition import Layout, first_column
from jaxcov._columns.geometry import Indices
from jaxcov._columns.grid import Axis

# The two ends of a block: its rows and its columns.
ROW_END = 0
COLUMN_END = 1

# The rising indices along an axis at which some cell exists.
Occupied = tuple[int, ...]


class AxisBlocks(NamedTuple):
    """The blocks along one axis, for each shift. Padding is blocks of no cells.

    A *slot* is a block, and an *interval* the run of cells at one of its ends. The *items* are the
    slots, followed by each interval's own diagonal block.

    Attributes:
        ends: The interval at each end of each slot, by end, shift and slot.
        starts: The first cell of each interval, by shift and interval.
        lengths: How many cells each interval has, in the same form.
        slot_starts: Where each level starts among the slots, and where the last one stops.
        interval_starts: Where each level starts among the intervals, and where the last one stops.
        sides: The side of each level's blocks.
        unit: The side of the smallest blocks, of which all others are made up.
        offsets: How many cells before the first each shifted partition starts.
        lookup: The slot of each pair of units, by shift, first unit, and step to the second.
    """

    ends: Indices
    starts: Indices
    lengths: Indices
    slot_starts: tuple[int, ...]
    interval_starts: tuple[int, ...]
    sides: tuple[int, ...]
    unit: int
    offsets: Indices
    lookup: Indices

    @property
    def slots(self) -> int:
        """How many slots there are."""
        return self.slot_starts[-1]

    @property
    def items(self) -> int:
        """How many items there are."""
        return self.slots + self.interval_starts[-1]

    @property
    def slot_sides(self) -> Indices:
        """The side of each slot's level."""
        return np.repeat(self.sides, np.diff(self.slot_starts))

    @property
    def is_diagonal(self) -> NDArray[np.bool_]:
        """Which slots have the same interval at both ends, by shift."""
        return self.ends[ROW_END] == self.ends[COLUMN_END]

    def slots_of(self, level: int) -> slice:
        """The items that are a level's slots."""
        return slice(self.slot_starts[level], self.slot_starts[level + 1])

    def intervals_of(self, level: int) -> slice:
        """The items that are a level's intervals."""
        starts = self.interval_starts
        return slice(self.slots + starts[level], self.slots + starts[level + 1])

    def slot_lengths(self, end: int) -> Indices:
        """How many cells each slot has at one end, by shift."""
        return np.take_along_axis(self.lengths, self.ends[end], axis=1)

    def runs(self, end: int) -> Indices:
        """The first cell and the length of each item at one end: two tables, by shift and item."""
        of_intervals = np.array([self.starts, self.lengths])
        of_slots = np.take_along_axis(of_intervals, self.ends[end][None], axis=2)
        return np.concatenate([of_slots, of_intervals], axis=2)


def as_line(axis: Axis, k0: int, shifts: int, levels: int) -> Layout:
    """The layout of an axis by itself. An unordered one has blocks of one entry, and no shifts."""
    if axis.ordered:
        return Layout(axis.size, k0, levels, shifts)
    return Layout(axis.size, k0=1, levels=min(levels, 1), shifts=1)


def extent_of(axis: Axis, line: Layout) -> int:
    """How far along an axis the blocks of its line reach."""
    if axis.ordered or not line.levels:
        return line.width
    return axis.extent(math.inf)


class _Level(NamedTuple):
    """One level of one shift, with the fields of `AxisBlocks`. ``lookup`` has -1 for no slot."""

    lookup: np.ndarray
    ends: np.ndarray
    starts: np.ndarray


def _holds_any(occupied: Occupied, starts: np.ndarray, length: int) -> NDArray[np.bool_]:
    """Whether each run of cells from one of these starts has a cell that is occupied."""
    return np.searchsorted(occupied, starts + length) > np.searchsorted(occupied, starts)


def _level(
    axis: Axis,
    line: Layout,
    level: int,
    offset: int,
    both_triangles: bool,
    occupied: Occupied | None,
) -> _Level:
    # In units of the smallest blocks, the partition is the one with k0 = 1.
    unit = line.k0
    side = 1 << level
    origin = offset // unit
    units = (axis.size + 2 * unit - 2) // unit
    reach = (extent_of(axis, line) + 2 * unit - 2) // unit
    first, step = np.mgrid[origin : origin + units, -reach : reach + 1]
    low = np.minimum(first, first + step)
    high = np.maximum(first, first + step)
    row = low - low % side
    place, inset = np.divmod(high - row - first_column(side, 1), side)
    column = high - inset

    in_level = (low >= origin) & (high * unit - offset < axis.size) & (np.abs(step) < reach)
    if not line.levels:
        in_level &= step == 0
    elif not both_triangles:
        in_level &= step >= 0
    if axis.ordered:
        in_level &= (place >= 0) & (place < 3 - row // side % 2)
    if occupied is not None:
        in_level &= _holds_any(occupied, row * unit - offset, side * unit)
        in_level &= _holds_any(occupied, column * unit - offset, side * unit)

    ends = np.where(step >= 0, [row, column], [column, row])[:, in_level]
    corners, intervals = np.unique(ends, return_inverse=True)
    row_interval, column_interval = intervals.reshape(2, -1)
    keys, slots = np.unique(row_interval * len(corners) + column_interval, return_inverse=True)
    lookup = np.full(in_level.shape, -1)
    lookup[in_level] = slots
    return _Level(
        lookup=lookup,
        ends=np.array(np.divmod(keys, max(len(corners), 1))),
        starts=corners * unit - offset,
    )


def _stacked(arrays: Sequence[np.ndarray], fill: int, spare: int = 0) -> np.ndarray:
    """Arrays stacked, with their last axes filled up to the longest and ``spare`` more."""
    longest = max(array.shape[-1] for array in arrays)
    stacked = np.full((len(arrays), *arrays[0].shape[:-1], longest + spare), fill)
    for row, array in zip(stacked, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return stacked


@functools.lru_cache(64)
def axis_blocks(
    axis: Axis, k0: int, shifts: int, levels: int, both_triangles: bool, occupied: Occupied | None
) -> AxisBlocks:
    """The tables for so many levels along an axis; if given, of the ``occupied`` blocks alone."""
    line = as_line(axis, k0, shifts, levels)
    offsets = np.resize(line.offsets, shifts)
    sides = line.sizes or (line.k0,)
    slot_starts = [0]
    interval_starts = [0]
    lookup = np.array(-1)
    ends = []
    runs = []
    for level, side in enumerate(sides):
        shifted = [
            _level(axis, line, level, offset, both_triangles, occupied)
            for offset in offsets.tolist()
        ]
        own_lookup = np.array([one.lookup for one in shifted])
        lookup = np.where(own_lookup < 0, lookup, slot_starts[-1] + own_lookup)
        # The last interval is empty, and the slots that are padding have it at both ends.
        starts = _stacked([one.starts for one in shifted], fill=axis.size, spare=1)
        own_ends = _stacked([one.ends for one in shifted], fill=starts.shape[1] - 1)
        ends.append(interval_starts[-1] + own_ends.swapaxes(0, 1))
        runs.append(np.clip([starts, starts + side], 0, axis.size))
        slot_starts.append(slot_starts[-1] + own_ends.shape[2])
        interval_starts.append(interval_starts[-1] + starts.shape[1])
    starts, stops = np.concatenate(runs, axis=2, dtype=np.int32)
    return AxisBlocks(
        ends=np.concatenate(ends, axis=2, dtype=np.int32),
        starts=starts,
        lengths=stops - starts,
        slot_starts=tuple(slot_starts),
        interval_starts=tuple(interval_starts),
        sides=tuple(min(side, axis.size) for side in sides),
        unit=line.k0,
        offsets=offsets,
        lookup=np.where(lookup < 0, slot_starts[-1], lookup).astype(np.int32),
    )
