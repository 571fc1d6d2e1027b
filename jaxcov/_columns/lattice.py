"""`Lattice`: the cells of a `Grid` in the internal order."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import ALL_PATCHES, PATCH, Fields, Indices, PerAxis, Space

# Indices of cells, on the host or in a program.
IndexArray = TypeVar("IndexArray", np.ndarray, jax.Array)

# A tile may be a patch if it has this share of the cells of the fullest.
_MOSTLY_FULL = 0.7
_GOLDEN_STEP = 0.618034
# A mask is sparse if it leaves at most one cell in so many of the whole box. It is thin if it
# leaves under one in so many even of the box around its own cells.
_SPARSE = 4
_THIN = 8


class Axis(NamedTuple):
    """One axis of a lattice.

    Attributes:
        size: How many cells it has.
        kind: ``"line"``, ``"circle"`` or ``"unordered"``; ``"apart"`` if it counts patches.
        number: Which of the user's axes it is; -1 if it counts patches.
    """

    size: int
    kind: str
    number: int

    @property
    def ordered(self) -> bool:
        """Whether distance along the axis means anything."""
        return self.kind in ("line", "circle")

    def position(self, index: IndexArray) -> IndexArray:
        """The position of the cell at an internal index.

        A circle is folded, so that neighbours stay close: first, last, second, and so on.
        """
        if self.kind != "circle":
            return index
        is_from_the_end = index % 2
        return index // 2 + is_from_the_end * (self.size - index)

    def folded(self, position: IndexArray) -> IndexArray:
        """The internal index of the cell at a position."""
        if self.kind != "circle":
            return position
        in_second_half = 2 * position >= self.size
        return 2 * position + in_second_half * (2 * self.size - 1 - 4 * position)

    def cut(self, size: int) -> "Axis":
        """A run of so many of the axis's cells. Part of a circle is a line."""
        if self.ordered and size < self.size:
            return self._replace(size=size, kind="line")
        return self._replace(size=size)

    def extent(self, width: float) -> int:
        """A bound that the internal indices of cells under ``width`` apart differ by less than."""
        if self.kind == "apart" or width == 1:
            return 1
        spread = {"line": width, "circle": 2 * width - 1, "unordered": math.inf}[self.kind]
        return int(min(spread, self.size))


class _Run(NamedTuple):
    """Consecutive positions along an axis, which on a circle may pass its last."""

    start: int
    length: int


def _run_around(positions: NDArray[np.intp], axis: Axis) -> _Run:
    """The shortest run that holds these positions, if the axis may be cut to it; else all of it."""
    distinct = np.unique(positions).tolist()
    if axis.kind == "line":
        return _Run(distinct[0], distinct[-1] - distinct[0] + 1)
    if axis.kind == "circle":
        steps = np.diff(distinct, prepend=distinct[-1] - axis.size)
        after_gap = int(np.argmax(steps))
        length = axis.size - int(steps[after_gap]) + 1
        if 2 * length <= axis.size:  # so that no two cells are nearer the other way round
            return _Run(distinct[after_gap], length)
    return _Run(0, axis.size)


class Crop(NamedTuple):
    """The box around the cells that exist.

    Attributes:
        lattice: The same columns in that box. They keep their order, so where part of a circle has
            become a line its ``cells`` do not rise, and it has no ``width`` of its own.
        starts: The position of the box's first cell on each of the whole lattice's axes.
    """

    lattice: "Lattice"
    starts: tuple[int, ...]


@jax.tree_util.register_static
class Lattice(Space):
    """The cells of a box that exist, in C order along axes that are sorted for a narrow band.

    Attributes:
        axes: The box's axes. The user's that have one cell are left out.
        shape: Their sizes.
        cells: The number of each column's cell in the box; ``None`` if all exist.
        extents: Only pairs whose indices differ by less than these are of interest.
        dimensions: How many axes the user's grid has.
    """

    axes: tuple[Axis, ...]
    shape: tuple[int, ...]
    cells: Indices | None
    extents: tuple[int, ...]
    dimensions: int

    def __init__(
        self,
        axes: Sequence[Axis],
        cells: Indices | None,
        dimensions: int,
        extents: Sequence[int] | None = None,
    ) -> None:
        shape = tuple(axis.size for axis in axes)
        if extents is None:
            extents = [axis.extent(math.inf) for axis in axes]
        self._set(
            axes=tuple(axes),
            cells=cells,
            dimensions=dimensions,
            shape=shape,
            p=math.prod(shape) if cells is None else len(cells),
            extents=tuple(extents),
            copies=axes[0].size if axes[0].kind == "apart" else 1,
        )

    @property
    def _fields(self) -> Fields:
        return self.axes, self.cells, self.dimensions, self.extents

    def within(self, extents: Sequence[int]) -> "Lattice":
        """The same lattice with other `extents`."""
        return Lattice(self.axes, self.cells, self.dimensions, extents)

    def per_axis(self, value: PerAxis, otherwise: float) -> tuple[float, ...]:
        """The user's width or span, for each of the `axes`.

        A single value is for the ordered axes, and the others get ``otherwise``.
        """
        if isinstance(value, tuple):
            return tuple(value[axis.number] if axis.number >= 0 else 1 for axis in self.axes)
        return tuple(value if axis.ordered else otherwise for axis in self.axes)

    def for_user(self, values: Sequence[float]) -> PerAxis:
        """A width or a span as the user would give it, from one for each of the `axes`."""
        by_number = {axis.number: value for axis, value in zip(self.axes, values, strict=True)}
        in_order = tuple(by_number.get(number, 1) for number in range(self.dimensions))
        return in_order[0] if self.dimensions == 1 else in_order

    @functools.cached_property
    def width(self) -> int:
        """How many diagonals hold the pairs within the `extents`."""
        furthest = int(np.ravel_multi_index([extent - 1 for extent in self.extents], self.shape))
        if self.cells is None:
            return furthest + 1
        last = np.searchsorted(self.cells, self.cells + np.int64(furthest), side="right")
        return int(np.max(last - np.arange(self.p)))

    @property
    def is_sparse(self) -> bool:
        """Whether so few cells exist that no work may be spent on the whole box."""
        return _SPARSE * self.p <= math.prod(self.shape)

    @property
    def is_thin(self) -> bool:
        """Whether even the `crop` is mostly empty, as around a coastline or scattered cells."""
        return _THIN * self.p < math.prod(self.crop.lattice.shape)

    @functools.cached_property
    def occupied(self) -> tuple[tuple[int, ...], ...]:
        """For each axis, the rising internal indices at which some cell exists."""
        return tuple(tuple(np.unique(index).tolist()) for index in self._indices())

    @functools.cached_property
    def crop(self) -> Crop:
        """The box around a sparse lattice's cells. Any other lattice keeps its whole box."""
        if not self.is_sparse:
            return Crop(self, starts=(0,) * len(self.axes))
        axes = []
        starts = []
        extents = []
        indices = []
        for whole, extent, positions in zip(self.axes, self.extents, self.positions(), strict=True):
            run = _run_around(positions, whole)
            axis = whole.cut(run.length)
            is_unfolded = axis.kind != whole.kind
            axes.append(axis)
            starts.append(run.start)
            extents.append(min((extent + 1) // 2 if is_unfolded else extent, axis.size))
            indices.append(axis.folded((positions - run.start) % whole.size))
        cells = np.ravel_multi_index(indices, [axis.size for axis in axes]).astype(np.int32)
        return Crop(Lattice(axes, cells, self.dimensions, extents), tuple(starts))

    @property
    def taper_lengths(self) -> Sequence[float]:
        longest = max(self.crop.lattice.shape)
        return [2**k for k in range(1, longest.bit_length() + 2)]

    def within_widths(self, widths: Sequence[float]) -> "Lattice":
        """The lattice of the pairs that are less than these widths apart along each axis."""
        per_axis = zip(self.axes, widths, self.crop.lattice.shape, strict=True)
        return self.within([axis.extent(min(width, side)) for axis, width, side in per_axis])

    def diagonals(self, taper_length: float) -> int:
        return self.within_widths([taper_length] * len(self.axes)).width

    def _indices(self) -> tuple[NDArray[np.intp], ...]:
        """Each column's internal index along each axis."""
        cells = np.arange(self.p) if self.cells is None else self.cells
        return np.unravel_index(cells, self.shape)

    def positions(self) -> NDArray[np.intp]:
        """Each column's position along each axis, with a row for each axis."""
        per_axis = zip(self.axes, self._indices(), strict=True)
        return np.array([axis.position(index) for axis, index in per_axis])

    def _corners(self, positions: NDArray[np.intp], sides: Sequence[int]) -> NDArray[np.intp]:
        """The first corner of each patch, given the positions of the cells that exist.

        Tiles with these sides cover the box, overlapping as little as they can. The patches are
        some of the tiles that lie mostly inside the mask.
        """
        shape = np.array(self.shape)
        tiles = -(-shape // sides)
        tile_of_cell = np.ravel_multi_index(
            tuple(positions * tiles[:, None] // shape[:, None]), tiles
        )
        filled = np.bincount(tile_of_cell)
        full = np.flatnonzero(filled >= _MOSTLY_FULL * filled.max())

        # In steps of the golden ratio, so that they do not all fall into one row or column.
        steps = (0.5 + _GOLDEN_STEP * np.arange(4 * ALL_PATCHES)) % 1 * len(full)
        visited = list(dict.fromkeys(full[steps.astype(int)]))
        chosen = visited[: ALL_PATCHES // math.prod(sides)]
        places = np.transpose(np.unravel_index(chosen, tiles))
        return places * (shape - sides) // np.maximum(tiles - 1, 1)

    def _patches_with(self, sides: Sequence[int]) -> tuple[Indices, "Lattice"]:
        """Patches with these sides: a row of columns for each, and the lattice of them all."""
        positions = self.positions()
        column_at = np.full(self.shape, -1, np.int32)
        column_at[*positions] = np.arange(self.p)

        axes = [axis.cut(side) for axis, side in zip(self.axes, sides, strict=True)]
        offsets = [axis.position(np.arange(axis.size)) for axis in axes]
        patches = []
        for corner in self._corners(positions, sides):
            spans = [start + offset for start, offset in zip(corner, offsets, strict=True)]
            patches.append(column_at[np.ix_(*spans)].ravel())
        counter = Axis(size=len(patches), kind="apart", number=-1)
        return np.stack(patches), Lattice([counter, *axes], None, self.dimensions)

    def patches(self, diagonals: int) -> tuple[Indices, "Lattice"]:
        box = self.crop.lattice
        sides = list(box.shape)
        while math.prod(sides) > PATCH:
            longest = int(np.argmax(sides))
            sides[longest] = min(sides[longest] - 1, max(sides[longest] * 15 // 16, 1))
        while True:
            patches, space = box._patches_with(sides)
            if all(np.ptp(columns[columns >= 0]) < diagonals for columns in patches):
                return patches.ravel(), space
            # A step along the first axis crosses the most diagonals.
            first = next(number for number, side in enumerate(sides) if side > 1)
            sides[first] = sides[first] * 7 // 8
