"""Builds static index tables for the block partition along one axis of a grid."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._blocks.partition import Layout, first_column
from jaxcov._columns.geometry import Indices
from jaxcov._columns.grid import Axis

# Indices that select a block's range of rows or its range of columns, called its two "ends".
ROW_END = 0
COLUMN_END = 1

# The sorted indices along an axis at which the grid has at least one unmasked cell.
Occupied = tuple[int, ...]


class AxisBlocks(NamedTuple):
    """Index tables for the blocks along one axis of a grid, for each shifted partition.

    A *slot* is a position in the tables that holds one block; empty blocks serve as padding. An
    *interval* is a range of cells, and each block has a row interval and a column interval. The
    *items* are the slots followed by the diagonal block of each interval, which together are all
    the blocks whose norms are needed. A *level* is the set of all blocks of one size.

    Attributes:
        ends: The row and column interval of each slot, with shape ``(2, shifts, slots)``.
        starts: The first cell of each interval, with shape ``(shifts, intervals)``.
        lengths: The number of cells in each interval, with the same shape.
        slot_starts: The first slot of each level, followed by the number of slots.
        interval_starts: The first interval of each level, followed by the number of intervals.
        sides: The side length of the blocks at each level.
        unit: The side length of the smallest blocks. Every block is a union of such units.
        offsets: How many cells before the start of the axis each shifted partition begins.
        lookup: The slot that contains each pair of units, indexed by the shift, the first unit, and
            the lag from the first unit to the second.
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
        """The number of slots (positions for blocks) in each shifted partition."""
        return self.slot_starts[-1]

    @property
    def items(self) -> int:
        """The number of blocks along this axis whose norms are needed, including padding.

        There is one for each slot (position for a block), and one diagonal block for each interval
        (range of rows or columns of a block).
        """
        return self.slots + self.interval_starts[-1]

    @property
    def slot_sides(self) -> Indices:
        """The side length of the block in each slot, before truncation at the ends of the axis.

        A slot is a position in the per-block arrays, and holds one block or padding.
        """
        return np.repeat(self.sides, np.diff(self.slot_starts))

    @property
    def is_diagonal(self) -> NDArray[np.bool_]:
        """Whether each block lies on the diagonal, so that its rows and columns are the same.

        The array is indexed by shifted partition and by the block's position in the tables.
        """
        return self.ends[ROW_END] == self.ends[COLUMN_END]

    def slots_of(self, level: int) -> slice:
        """Return the slice of the tables that holds the blocks of one level (block size)."""
        return slice(self.slot_starts[level], self.slot_starts[level + 1])

    def intervals_of(self, level: int) -> slice:
        """Return the slice of the tables that holds the diagonal blocks for one block size.

        These are ``S[I, I]`` and ``S[J, J]`` for each block ``S[I, J]`` of the size numbered
        ``level``. The slice refers to tables, such as `runs`, that list them after all tested
        blocks.
        """
        starts = self.interval_starts
        return slice(self.slots + starts[level], self.slots + starts[level + 1])

    def slot_lengths(self, end: int) -> Indices:
        """Return the number of rows or columns of each block along this axis.

        ``end`` is `ROW_END` for the rows, or `COLUMN_END` for the columns. The result is indexed by
        shifted partition and by the block's position in the tables.
        """
        return np.take_along_axis(self.lengths, self.ends[end], axis=1)

    def runs(self, end: int) -> Indices:
        """Return the first cell and the length of each block's range of rows or columns.

        ``end`` is `ROW_END` for the rows, or `COLUMN_END` for the columns. The result has shape
        ``(2, shifts, items)``, where the items are the blocks ``S[I, J]`` followed by the diagonal
        blocks ``S[I, I]`` and ``S[J, J]`` that their tests need.
        """
        of_intervals = np.array([self.starts, self.lengths])
        of_slots = np.take_along_axis(of_intervals, self.ends[end][None], axis=2)
        return np.concatenate([of_slots, of_intervals], axis=2)


def as_line(axis: Axis, k0: int, shifts: int, levels: int) -> Layout:
    """Return the sizes and positions of the blocks along one axis of a grid, as for a line.

    An unordered axis gets ``1 x 1`` blocks and no shifted partitions.
    """
    if axis.ordered:
        return Layout(axis.size, k0, levels, shifts)
    return Layout(axis.size, k0=1, levels=min(levels, 1), shifts=1)


def extent_of(axis: Axis, line: Layout) -> int:
    """Return an exclusive upper bound on the lag along ``axis`` within the blocks of ``line``.

    ``line`` describes the partition of this one axis into blocks.
    """
    if axis.ordered or not line.levels:
        return line.width
    return axis.extent(math.inf)


class _Level(NamedTuple):
    """The tables of `AxisBlocks` for one level (block size) of one shifted partition.

    ``lookup`` is -1 for the pairs of units that are in no block of this level. A unit is a run of
    cells as long as the side of the smallest blocks.
    """

    lookup: np.ndarray
    ends: np.ndarray
    starts: np.ndarray


def _holds_any(occupied: Occupied, starts: np.ndarray, length: int) -> NDArray[np.bool_]:
    """Return whether each range ``[start, start + length)`` contains an ``occupied`` index.

    ``occupied`` lists the sorted indices along a grid axis at which some cell is unmasked.
    """
    return np.searchsorted(occupied, starts + length) > np.searchsorted(occupied, starts)


def _level(
    axis: Axis,
    line: Layout,
    level: int,
    offset: int,
    both_triangles: bool,
    occupied: Occupied | None,
) -> _Level:
    """Build the index tables for one block size of the partition that is shifted by ``offset``."""
    # In units of the smallest blocks, the partition is the one with k0 = 1.
    unit = line.k0
    side = 1 << level
    origin = offset // unit
    units = (axis.size + 2 * unit - 2) // unit
    lag_limit = (extent_of(axis, line) + 2 * unit - 2) // unit
    first, step = np.mgrid[origin : origin + units, -lag_limit : lag_limit + 1]
    low = np.minimum(first, first + step)
    high = np.maximum(first, first + step)
    row = low - low % side
    place, inset = np.divmod(high - row - first_column(side, 1), side)
    column = high - inset

    in_level = (low >= origin) & (high * unit - offset < axis.size) & (np.abs(step) < lag_limit)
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
    """Stack arrays, padding their last axes with ``fill`` to the longest length plus ``spare``."""
    longest = max(array.shape[-1] for array in arrays)
    stacked = np.full((len(arrays), *arrays[0].shape[:-1], longest + spare), fill)
    for row, array in zip(stacked, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return stacked


@functools.lru_cache(64)
def axis_blocks(
    axis: Axis, k0: int, shifts: int, levels: int, both_triangles: bool, occupied: Occupied | None
) -> AxisBlocks:
    """Build the index tables for the first ``levels`` block sizes along one axis of a grid.

    Blocks below the diagonal are included only if ``both_triangles`` is true. If ``occupied`` is
    given, a block is included only if its rows and its columns each contain one of those indices.
    """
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
        # The last interval is empty. Padding slots use it for both their rows and their columns.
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
