"""Defines `Lattice`, which holds the cells of a `Grid` sorted into the internal order.

The internal order is the permutation of the columns that keeps the band of the covariance matrix
narrow.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import ALL_PATCHES, PATCH, Fields, Indices, PerAxis, Space

# Cell indices, as a NumPy array or as a JAX array inside a compiled function.
IndexArray = TypeVar("IndexArray", np.ndarray, jax.Array)

# A tile can serve as a patch if it has at least this fraction of the fullest tile's unmasked cells.
_MOSTLY_FULL = 0.7
_GOLDEN_STEP = 0.618034
# A mask is "sparse" if it keeps at most 1 / _SPARSE of the grid's cells. It is "thin" if it keeps
# less than 1 / _THIN of the cells even in the bounding box of the cells that it keeps.
_SPARSE = 4
_THIN = 8


class Axis(NamedTuple):
    """One axis of a grid.

    Attributes:
        size: The number of cells along the axis.
        kind: ``"line"``, ``"circle"`` (periodic) or ``"unordered"``. It is ``"apart"`` for the
            extra axis that enumerates patches, the separate small pieces of a grid that tuning
            uses.
        number: The index of this axis in the user's grid; -1 for the axis that enumerates patches.
    """

    size: int
    kind: str
    number: int

    @property
    def ordered(self) -> bool:
        """Whether distance along the axis is meaningful, as it is on a line or a circle."""
        return self.kind in ("line", "circle")

    def position(self, index: IndexArray) -> IndexArray:
        """Convert an internal index along this axis to the cell's position in the user's grid.

        The two differ only on a periodic axis. Its cells are stored in the interleaved order first,
        last, second, second last and so on, so that neighbours on the circle have close indices.
        """
        if self.kind != "circle":
            return index
        is_from_the_end = index % 2
        return index // 2 + is_from_the_end * (self.size - index)

    def folded(self, position: IndexArray) -> IndexArray:
        """Convert a cell's position along this axis to its internal index; inverts `position`.

        The internal index equals the position along the axis, except on a periodic axis, whose
        cells are stored in the order first, last, second, second last and so on.
        """
        if self.kind != "circle":
            return position
        in_second_half = 2 * position >= self.size
        return 2 * position + in_second_half * (2 * self.size - 1 - 4 * position)

    def cut(self, size: int) -> "Axis":
        """Return the axis shortened to ``size`` cells. A shortened periodic axis becomes a line."""
        if self.ordered and size < self.size:
            return self._replace(size=size, kind="line")
        return self._replace(size=size)

    def extent(self, width: float) -> int:
        """Return a strict upper bound on the index difference of cells less than ``width`` apart.

        The bound is for the indices at which cells are stored. A periodic axis is stored with its
        two halves interleaved, so its bound is about ``2 * width``.
        """
        if self.kind == "apart" or width == 1:
            return 1
        bound = {"line": width, "circle": 2 * width - 1, "unordered": math.inf}[self.kind]
        return int(min(bound, self.size))


class _Run(NamedTuple):
    """A range of consecutive positions along an axis, which may wrap around a periodic axis."""

    start: int
    length: int


def _enclosing_run(positions: NDArray[np.intp], axis: Axis) -> _Run:
    """Return the shortest range of consecutive cells along ``axis`` that contains ``positions``.

    The whole axis is returned if it cannot be cropped: if it is unordered, or if it is periodic and
    the range would cover more than half of it.
    """
    distinct = np.unique(positions).tolist()
    if axis.kind == "line":
        return _Run(distinct[0], distinct[-1] - distinct[0] + 1)
    if axis.kind == "circle":
        steps = np.diff(distinct, prepend=distinct[-1] - axis.size)
        first = int(np.argmax(steps))
        length = axis.size - int(steps[first]) + 1
        if 2 * length <= axis.size:  # no two cells are then closer the other way round
            return _Run(distinct[first], length)
    return _Run(0, axis.size)


class Crop(NamedTuple):
    """A masked grid (`Lattice`) cropped to the bounding box of its unmasked cells.

    Attributes:
        lattice: The same columns, indexed within the bounding box. The columns keep their order. So
            if cropping turned a periodic axis into a line, ``lattice.cells`` is not increasing and
            ``lattice.width`` is not valid.
        starts: The position of the box's first cell along each axis of the uncropped lattice.
    """

    lattice: "Lattice"
    starts: tuple[int, ...]


@jax.tree_util.register_static
class Lattice(Space):
    """The unmasked cells of a grid in C order, with the axes sorted to keep the band narrow.

    Attributes:
        axes: The sorted axes. Axes of the user's grid that have only one cell are left out.
        shape: The size of each axis.
        cells: The flat index of each column's cell; ``None`` if there is no mask.
        extents: One bound per axis. A pair of cells is needed only if the indices at which they are
            stored differ by less than the bound along every axis.
        dimensions: The number of axes of the user's grid.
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
        """Return a copy of the lattice with new `extents`, the per-axis bounds on cell pairs.

        A pair of cells is needed only if their indices differ by less than the bound on every axis.
        """
        return Lattice(self.axes, self.cells, self.dimensions, extents)

    def per_axis(self, value: PerAxis, otherwise: float) -> tuple[float, ...]:
        """Expand a user's taper length or pooling span to one value for each of the `axes`.

        A pooling span is the distance over which covariances are averaged. The lattice has the
        grid's axes sorted to keep the band narrow. A tuple is reordered from the user's axes to the
        lattice's. A scalar applies to the ordered axes, and the other axes get the value
        ``otherwise``.
        """
        if isinstance(value, tuple):
            return tuple(value[axis.number] if axis.number >= 0 else 1 for axis in self.axes)
        return tuple(value if axis.ordered else otherwise for axis in self.axes)

    def for_user(self, values: Sequence[float]) -> PerAxis:
        """Reorder per-axis taper lengths or pooling spans from the lattice's axes to the user's.

        A pooling span is the distance over which covariances are averaged. The lattice has the
        grid's axes sorted to keep the band narrow. This inverts `per_axis`. The result is a scalar
        if the user's grid has one axis.
        """
        by_number = {axis.number: value for axis, value in zip(self.axes, values, strict=True)}
        in_order = tuple(by_number.get(number, 1) for number in range(self.dimensions))
        return in_order[0] if self.dimensions == 1 else in_order

    @functools.cached_property
    def width(self) -> int:
        """The number of diagonals of a band that contains all cell pairs within the `extents`.

        Those are the pairs whose indices differ by less than the axis's extent along every axis.
        """
        furthest = int(np.ravel_multi_index([extent - 1 for extent in self.extents], self.shape))
        if self.cells is None:
            return furthest + 1
        last = np.searchsorted(self.cells, self.cells + np.int64(furthest), side="right")
        return int(np.max(last - np.arange(self.p)))

    @property
    def is_sparse(self) -> bool:
        """Whether the mask keeps so few cells that computing on the full grid would be wasteful."""
        return _SPARSE * self.p <= math.prod(self.shape)

    @property
    def is_thin(self) -> bool:
        """Whether even the bounding box of the unmasked cells is mostly empty, as for a coastline.

        The same happens if the unmasked cells are scattered over the grid.
        """
        return _THIN * self.p < math.prod(self.crop.lattice.shape)

    @functools.cached_property
    def occupied(self) -> tuple[tuple[int, ...], ...]:
        """For each axis, the sorted internal indices at which there is an unmasked cell.

        The internal index equals the position along the axis, except on a periodic axis, whose
        cells are stored in the order first, last, second, second last and so on.
        """
        return tuple(tuple(np.unique(index).tolist()) for index in self._indices())

    @functools.cached_property
    def crop(self) -> Crop:
        """The lattice cropped to the bounding box of its unmasked cells.

        A lattice is cropped only if its mask keeps at most a quarter of the cells (`is_sparse`).
        Otherwise the result is the whole lattice.
        """
        if not self.is_sparse:
            return Crop(self, starts=(0,) * len(self.axes))
        axes = []
        starts = []
        extents = []
        indices = []
        for whole, extent, positions in zip(self.axes, self.extents, self.positions(), strict=True):
            run = _enclosing_run(positions, whole)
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
        """Return the lattice restricted to cell pairs less than ``widths`` apart on each axis."""
        per_axis = zip(self.axes, widths, self.crop.lattice.shape, strict=True)
        return self.within([axis.extent(min(width, side)) for axis, width, side in per_axis])

    def diagonals(self, taper_length: float) -> int:
        return self.within_widths([taper_length] * len(self.axes)).width

    def _indices(self) -> tuple[NDArray[np.intp], ...]:
        """Return, for each axis, the internal index of every column's cell along that axis.

        The internal index equals the position along the axis, except on a periodic axis, whose
        cells are stored in the order first, last, second, second last and so on.
        """
        cells = np.arange(self.p) if self.cells is None else self.cells
        return np.unravel_index(cells, self.shape)

    def positions(self) -> NDArray[np.intp]:
        """Return the grid position of every column's cell, as an array of shape ``(axes, p)``."""
        per_axis = zip(self.axes, self._indices(), strict=True)
        return np.array([axis.position(index) for axis, index in per_axis])

    def _corners(self, positions: NDArray[np.intp], sides: Sequence[int]) -> NDArray[np.intp]:
        """Choose rectangular patches of the grid, and return the lowest corner of each as a row.

        Patches are the small subgrids on which tuning runs. The grid is covered by boxes of shape
        ``sides`` that overlap as little as possible. The patches are a subset of the boxes that lie
        mostly inside the mask. ``positions`` holds the positions of the unmasked cells, with one
        row per axis.
        """
        shape = np.array(self.shape)
        tiles = -(-shape // sides)
        tile_of_cell = np.ravel_multi_index(
            tuple(positions * tiles[:, None] // shape[:, None]), tiles
        )
        filled = np.bincount(tile_of_cell)
        full = np.flatnonzero(filled >= _MOSTLY_FULL * filled.max())

        # Step through the tiles by the golden ratio, so that the patches do not all fall into one
        # row or column of the grid.
        steps = (0.5 + _GOLDEN_STEP * np.arange(4 * ALL_PATCHES)) % 1 * len(full)
        visited = list(dict.fromkeys(full[steps.astype(int)]))
        chosen = visited[: ALL_PATCHES // math.prod(sides)]
        places = np.transpose(np.unravel_index(chosen, tiles))
        return places * (shape - sides) // np.maximum(tiles - 1, 1)

    def _patches_with(self, sides: Sequence[int]) -> tuple[Indices, "Lattice"]:
        """Choose rectangular patches of the grid that have the shape ``sides``.

        Patches are the small subgrids on which tuning runs.

        Returns:
            The column indices, with one row per patch and -1 for masked cells, and a lattice that
                stacks the patches along a new first axis.
        """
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
            # A patch does not fit in the band. Shorten its first axis, since a step along that axis
            # crosses the most diagonals.
            first = next(number for number, side in enumerate(sides) if side > 1)
            sides[first] = sides[first] * 7 // 8
