"""The paper's partition as static geometry: integers and NumPy, with no JAX and no data.

Level ``l`` has blocks of side ``s = 2**l * k0``. Its pattern repeats every two block rows, a
*pair*, whose five blocks are the *slots* below. At level 0, slots 0 and 3 are diagonal blocks::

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

# Shift j moves the grid by 19 * j smallest blocks. Any odd step visits every position modulo 8;
# the multiples of 19 are also well spread modulo 16, 32, 64 and 128, for the larger levels.
_SHIFT_STEP = 19


def default_k0(p: int, axes: int = 1) -> int:
    """The paper's smallest block size; on several ordered axes, its root, rounded up."""
    if not axes:
        return 1
    side = max(1, math.floor(math.log(p)))
    return next(k for k in itertools.count(1) if k**axes >= side)


def first_column(size: int, k0: int) -> int:
    """How far to the right of its first row a pair's first block starts."""
    return 3 * size - 3 * k0


@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """Blocks of the upper triangle, as parallel integer arrays with one entry a block.

    Attributes:
        p: The number of variables.
        k0: The side of the smallest blocks.
        level: Blocks of level ``l`` have side ``2**l * k0`` before clipping.
        row_start: The first row of each block.
        row_stop: One past its last row.
        column_start: Its first column.
        column_stop: One past its last column.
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
    """The slots of a layout that hold an off-diagonal block.

    Attributes:
        holds_block: Whether each slot does, by shift and slot. The others are padding or diagonal.
        side: The side of each slot's level.
    """

    holds_block: NDArray[np.bool_]
    side: np.ndarray


class _Edges(NamedTuple):
    """Where some slots lie, clipped to the matrix, and whether each holds an off-diagonal block."""

    row_start: NDArray[np.int64]
    row_stop: NDArray[np.int64]
    column_start: NDArray[np.int64]
    column_stop: NDArray[np.int64]
    holds_block: NDArray[np.bool_]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The levels and shifted partitions that one compiled program works on.

    Per-block values are arrays of shape ``(shifts, slots)``: level after level, pair after pair.
    With no levels, only the diagonal blocks are left. When ``p`` counts one device's stretch of a
    larger matrix, ``whole`` is that matrix's side. Sites and a circle have these blocks too, in the
    internal order of their ``space``.
    """

    p: int
    k0: int
    levels: int
    shifts: int = 1
    whole: int | None = None
    space: "Space | None" = None

    @classmethod
    def up_to(cls, max_block_size: float, p: int, k0: int, shifts: int) -> "Layout":
        """Every level that reaches into the matrix with blocks no larger than the cap."""

        def reaches(size: int) -> bool:
            if shifts > 1:  # as little as one row of a shifted block may be inside
                return max(first_column(size, k0) - size, 0) + 1 < p
            return max(first_column(size, k0), k0) < p

        levels = 0
        while k0 << levels <= max_block_size and reaches(k0 << levels):
            levels += 1
        return cls(p, k0, levels, shifts)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The side of each level's blocks."""
        return tuple(self.k0 << level for level in range(self.levels))

    @property
    def width(self) -> int:
        """How many diagonals, the main one included, the blocks touch."""
        reach = 6 * self.sizes[-1] - 3 * self.k0 if self.levels else self.k0
        return min(reach, self.whole or self.p)

    @property
    def period(self) -> int:
        """After how many rows the blocks' right edge steps out; 1 if that is not so regular."""
        regular = self.levels and self.shifts == 1 and self.width < self.p
        return 2 * self.sizes[-1] if regular else 1

    @property
    def offsets(self) -> NDArray[np.int32]:
        """How many columns before column 0 each shifted partition starts."""
        j = np.arange(self.shifts, dtype=np.int32)
        return _SHIFT_STEP * self.k0 * j + j * self.k0 // self.shifts

    def pairs(self, size: int, less: int = 0) -> int:
        """How many pairs of block rows cover the matrix, but for so many rows, at every shift."""
        before = int(np.max(self.offsets % (2 * size)))
        return math.ceil((before + self.p - less) / (2 * size))

    @property
    def level_starts(self) -> tuple[int, ...]:
        """Where each level starts along the slot axis, and where the last one stops."""
        return (0, *itertools.accumulate(SLOTS * self.pairs(size) for size in self.sizes))

    @property
    def slots(self) -> int:
        """How many slots each shift has."""
        return self.level_starts[-1]

    def first(self, count: int) -> "Layout":
        """The layout with only its first so many levels."""
        return dataclasses.replace(self, levels=count)

    def least_d(self, level: int) -> float:
        """The least ``d`` of a level's blocks."""
        return self.sizes[level]

    def _slot_levels(self) -> NDArray[np.int64]:
        """The level of each slot."""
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
        """Which slots hold a block that is tested."""
        return TestedSlots(self._all_edges().holds_block, self.k0 << self._slot_levels())

    def columns_of(self, shift: int, slot: int) -> list[np.ndarray]:
        """The columns at each end of a block."""
        edges = self._edges(np.asarray(shift), np.asarray(slot))
        return [
            np.arange(int(edges.row_start), int(edges.row_stop)),
            np.arange(int(edges.column_start), int(edges.column_stop)),
        ]

    def off_diagonal_blocks(self) -> Partition:
        """The blocks that are tested, shift after shift."""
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
        """Where the slots of the same layout for only the first ``p`` columns are in this one."""
        counts = np.diff(dataclasses.replace(self, p=p).level_starts)
        runs = zip(self.level_starts, counts, strict=False)
        return np.array([start + k for start, count in runs for k in range(count)], np.int32)


def every_block(p: int, k0: int) -> Partition:
    """The blocks that tile the upper triangle, diagonal blocks first."""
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
