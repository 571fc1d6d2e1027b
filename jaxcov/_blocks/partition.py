"""Computes Cai and Yuan's block partition with integers and NumPy, independently of any data.

Level ``l`` has blocks of side ``s = 2**l * k0``. Its pattern repeats every two block rows, which we
call a *pair*. The five positions for blocks in a pair are its *slots*, numbered as below. At level
0, slots 0 and 3 are diagonal blocks::

    rows [a, a + s)         0 1 2
    rows [a + s, a + 2s)    . 3 4      columns from a + 3s - 3*k0, in steps of s
"""

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from jaxcov._columns.geometry import Space

SLOT_ROW = np.array([0, 0, 0, 1, 1], np.int32)
SLOT_COLUMN = np.array([0, 1, 2, 1, 2], np.int32)
SLOTS = len(SLOT_ROW)

# Shift j moves the partition by 19 * j of the smallest blocks. Any odd step visits every position
# modulo 8. The multiples of 19 are also evenly distributed modulo 16, 32, 64 and 128, which matters
# for the larger blocks.
_SHIFT_STEP = 19


def default_k0(p: int, axes: int = 1) -> int:
    """Return the default side length of the smallest blocks, ``max(1, floor(log p))``.

    With several ordered axes, return its ``axes``-th root, rounded up. With none, return 1.
    """
    if not axes:
        return 1
    side = max(1, math.floor(math.log(p)))
    return next(k for k in itertools.count(1) if k**axes >= side)


def first_column(size: int, k0: int) -> int:
    """Return the distance from the diagonal to the first block of side ``size`` in a block row."""
    return 3 * size - 3 * k0


@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """A list of blocks in the upper triangle, as integer arrays with one entry per block.

    Attributes:
        p: The number of variables.
        k0: The side length of the smallest blocks.
        level: The level of each block. Blocks of level ``l`` have side ``2**l * k0``, unless they
            are truncated at the edge of the matrix.
        row_start: The first row of each block.
        row_stop: One past the last row of each block.
        column_start: The first column of each block.
        column_stop: One past the last column of each block.
    """

    p: int
    k0: int
    level: NDArray[np.int64]
    row_start: NDArray[np.int64]
    row_stop: NDArray[np.int64]
    column_start: NDArray[np.int64]
    column_stop: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, index: int) -> tuple[slice, slice]:
        return (
            slice(int(self.row_start[index]), int(self.row_stop[index])),
            slice(int(self.column_start[index]), int(self.column_stop[index])),
        )

    def __repr__(self) -> str:
        counts = np.bincount(self.level).tolist()
        return f"{type(self).__name__}(p={self.p}, k0={self.k0}, blocks by level: {counts})"


class TestedSlots(NamedTuple):
    """Marks the slots (positions in the per-block arrays) that hold an off-diagonal block.

    Attributes:
        holds_block: Whether each slot holds an off-diagonal block, indexed by shift and slot. The
            other slots hold padding or diagonal blocks.
        side: The untruncated side length of the block in each slot.
    """

    holds_block: NDArray[np.bool_]
    side: np.ndarray


class _Edges(NamedTuple):
    """The row and column ranges of a set of blocks, truncated at the edges of the matrix.

    ``holds_block`` is true for off-diagonal blocks that overlap the matrix.
    """

    row_start: NDArray[np.int64]
    row_stop: NDArray[np.int64]
    column_start: NDArray[np.int64]
    column_stop: NDArray[np.int64]
    holds_block: NDArray[np.bool_]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static description of the block sizes and shifted partitions that a fit computes.

    Per-block values are arrays of shape ``(shifts, slots)``. A slot holds one block or padding. The
    slots are ordered by level (block size), and within a level by pair of block rows.

    Attributes:
        p: The number of columns.
        k0: The side length of the smallest blocks.
        levels: The number of block sizes. With zero levels, only the diagonal blocks remain.
        shifts: The number of shifted copies of the partition, whose estimates are averaged.
        whole: The size of the full matrix, if ``p`` counts only one device's shard of it.
        space: The geometry, if the columns are scattered sites or lie on a circle. The blocks then
            refer to the geometry's internal order of the columns, which keeps the band narrow.
    """

    p: int
    k0: int
    levels: int
    shifts: int = 1
    whole: int | None = None
    space: "Space | None" = None

    @classmethod
    def up_to(cls, max_block_size: float, p: int, k0: int, shifts: int) -> "Layout":
        """Return the partition of a ``p x p`` matrix with block sizes up to ``max_block_size``."""

        def overlaps_matrix(size: int) -> bool:
            if shifts > 1:  # as little as one row of a shifted block may be inside
                return max(first_column(size, k0) - size, 0) + 1 < p
            return max(first_column(size, k0), k0) < p

        levels = 0
        while k0 << levels <= max_block_size and overlaps_matrix(k0 << levels):
            levels += 1
        return cls(p, k0, levels, shifts)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The side length of the blocks at each level: ``k0``, ``2 * k0``, ``4 * k0`` and so on."""
        return tuple(self.k0 << level for level in range(self.levels))

    @property
    def width(self) -> int:
        """The number of diagonals that the blocks cover, including the main diagonal."""
        diagonals = 6 * self.sizes[-1] - 3 * self.k0 if self.levels else self.k0
        return min(diagonals, self.whole or self.p)

    @property
    def period(self) -> int:
        """The number of rows per step of the staircase that forms the right edge of the blocks.

        Together the blocks cover a band around the diagonal, whose edge moves right in steps. The
        value is 1 if the edge is not a regular staircase, as with several shifted partitions.
        """
        regular = self.levels and self.shifts == 1 and self.width < self.p
        return 2 * self.sizes[-1] if regular else 1

    @property
    def offsets(self) -> NDArray[np.int32]:
        """How many columns before column 0 each shifted partition starts.

        The shifted partitions are copies of the block partition with moved boundaries, whose
        estimates are averaged.
        """
        j = np.arange(self.shifts, dtype=np.int32)
        return _SHIFT_STEP * self.k0 * j + j * self.k0 // self.shifts

    def pairs(self, size: int, less: int = 0) -> int:
        """Return how many pairs of block rows of side ``size`` cover the first ``p - less`` rows.

        The partition repeats every two block rows, so blocks are stored by such pairs. The number
        is large enough for every shifted partition.
        """
        before = int(np.max(self.offsets % (2 * size)))
        return math.ceil((before + self.p - less) / (2 * size))

    @property
    def level_starts(self) -> tuple[int, ...]:
        """The index of each level's first block in the per-block arrays, then their length.

        A level is the set of all blocks of one size.
        """
        return (0, *itertools.accumulate(SLOTS * self.pairs(size) for size in self.sizes))

    @property
    def slots(self) -> int:
        """The number of positions for blocks in each shifted partition, including padding."""
        return self.level_starts[-1]

    def first(self, count: int) -> "Layout":
        """Return a copy of this partition with only its ``count`` smallest block sizes."""
        return dataclasses.replace(self, levels=count)

    def least_d(self, level: int) -> float:
        """Return the smallest side length ``d`` that is used in the thresholds of a level.

        A level is the set of all blocks of one size. On a line, every block is tested with its
        untruncated side.
        """
        return self.sizes[level]

    def _slot_levels(self) -> NDArray[np.int64]:
        """Return the level of the block at each position in the per-block arrays.

        Blocks of level ``l`` have the side ``2**l * k0``.
        """
        return np.repeat(np.arange(self.levels), np.diff(self.level_starts))

    def _edges(self, shift: np.ndarray, slot: np.ndarray) -> _Edges:
        level = np.searchsorted(self.level_starts, slot, side="right") - 1
        size = self.k0 << level
        pair, in_pair = np.divmod(slot - np.take(self.level_starts, level), SLOTS)
        corner = 2 * size * pair - self.offsets[shift] % (2 * size)
        row = corner + size * SLOT_ROW[in_pair]
        column = corner + 3 * (size - self.k0) + size * SLOT_COLUMN[in_pair]
        return _Edges(
            row_start=np.clip(row, 0, self.p),
            row_stop=np.clip(row + size, 0, self.p),
            column_start=np.clip(column, 0, self.p),
            column_stop=np.clip(column + size, 0, self.p),
            holds_block=(row + size > 0) & (column < self.p) & (column > row),
        )

    def _all_edges(self) -> _Edges:
        return self._edges(np.arange(self.shifts)[:, None], np.arange(self.slots))

    def tested(self) -> TestedSlots:
        """Return which positions in the per-block arrays hold a tested block, and its side."""
        return TestedSlots(self._all_edges().holds_block, self.k0 << self._slot_levels())

    def columns_of(self, shift: int, slot: int) -> list[np.ndarray]:
        """Return the index arrays ``[I, J]`` of one block ``S[I, J]``.

        ``shift`` selects the shifted partition, and ``slot`` is the block's position in the
        per-block arrays.
        """
        edges = self._edges(np.asarray(shift), np.asarray(slot))
        return [
            np.arange(int(edges.row_start), int(edges.row_stop)),
            np.arange(int(edges.column_start), int(edges.column_stop)),
        ]

    def off_diagonal_blocks(self) -> Partition:
        """Return the off-diagonal blocks, concatenated over the shifted partitions."""
        edges = self._all_edges()
        chosen = edges.holds_block
        return Partition(
            p=self.p,
            k0=self.k0,
            level=np.broadcast_to(self._slot_levels(), chosen.shape)[chosen],
            row_start=edges.row_start[chosen],
            row_stop=edges.row_stop[chosen],
            column_start=edges.column_start[chosen],
            column_stop=edges.column_stop[chosen],
        )

    def slots_within(self, p: int) -> NDArray[np.int32]:
        """Return the indices that select the blocks of the leading ``p x p`` submatrix.

        They convert an array with one value per block of this partition to the array for the same
        partition of a matrix with only ``p`` columns.
        """
        counts = np.diff(dataclasses.replace(self, p=p).level_starts)
        runs = zip(self.level_starts, counts, strict=False)
        return np.array([start + k for start, count in runs for k in range(count)], np.int32)


def every_block(p: int, k0: int) -> Partition:
    """Return all blocks of the upper triangle of a ``p x p`` matrix, diagonal blocks first."""
    rest = Layout.up_to(math.inf, p, k0, shifts=1).off_diagonal_blocks()
    start = np.arange(0, p, k0)
    stop = np.minimum(start + k0, p)
    return Partition(
        p=p,
        k0=k0,
        level=np.concatenate([np.zeros_like(start), rest.level]),
        row_start=np.concatenate([start, rest.row_start]),
        row_stop=np.concatenate([stop, rest.row_stop]),
        column_start=np.concatenate([start, rest.column_start]),
        column_stop=np.concatenate([stop, rest.column_stop]),
    )
