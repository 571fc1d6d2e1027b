"""`Grid`, and the `Lattice` of its cells in the internal order."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import ALL_PATCHES, PATCH, Geometry, Indices, Space
from jaxcov._columns.labels import Labels
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.tracing import is_traced

_MOST_AXES = 4

# Indices of cells, on the host or in a program.
IndexArray = TypeVar("IndexArray", np.ndarray, jax.Array)


class Axis(NamedTuple):
    """One axis of a lattice.

    Attributes:
        kind: ``"line"``, ``"circle"`` or ``"unordered"``; ``"apart"`` if it counts patches.
        number: Which of the user's axes it is.
    """

    size: int
    kind: str
    number: int

    @property
    def ordered(self) -> bool:
        """Whether distance along it means anything."""
        return self.kind in ("line", "circle")

    def position(self, index: Any) -> Any:
        """What lies at an internal index. A circle is folded: first, last, second, and so on."""
        return index // 2 + index % 2 * (self.size - index) if self.kind == "circle" else index

    def folded(self, position: Any) -> Any:
        """The inverse of `position`."""
        if self.kind != "circle":
            return position
        return 2 * position + (2 * position >= self.size) * (2 * self.size - 1 - 4 * position)

    def cut(self, size: int) -> "Axis":
        """A run of so many of its cells. Part of a circle is a line."""
        return self._replace(
            size=size, kind="line" if self.ordered and size < self.size else self.kind
        )

    def extent(self, width: float) -> int:
        """Cells under ``width`` apart have internal indices that differ by less than this."""
        if self.kind == "apart" or width == 1:
            return 1
        spread = {"line": width, "circle": 2 * width - 1, "unordered": math.inf}[self.kind]
        return int(min(spread, self.size))


@jax.tree_util.register_static
class Lattice(Space):
    """The cells of a box that exist, in C order along axes that are sorted for a narrow band.

    Attributes:
        cells: The number of each column's cell in the box; ``None`` if all exist.
        extents: Only pairs whose indices differ by less than these are of interest.
        dimensions: How many axes the user's grid has. Those of one cell are left out here.
    """

    axes: tuple[Axis, ...]
    shape: tuple[int, ...]
    cells: Indices | None
    extents: tuple[int, ...]
    dimensions: int

    def __init__(
        self, axes: Sequence[Axis], cells: Any, dimensions: int, extents: Any = None
    ) -> None:
        shape = tuple(axis.size for axis in axes)
        self._set(axes=tuple(axes), cells=cells, dimensions=dimensions, shape=shape)
        self._set(p=math.prod(shape) if cells is None else len(cells))
        self._set(extents=tuple(extents or (axis.extent(math.inf) for axis in axes)))
        self._set(copies=axes[0].size if axes[0].kind == "apart" else 1)

    @property
    def _fields(self) -> tuple[Any, ...]:
        return self.axes, self.cells, self.dimensions, self.extents

    def within(self, extents: Sequence[int]) -> "Lattice":
        """The same with other `extents`."""
        return Lattice(self.axes, self.cells, self.dimensions, extents)

    def per_axis(self, value: Any, otherwise: float) -> tuple[float, ...]:
        """One of the user's values for each axis here. A single one is for the ordered axes."""
        if isinstance(value, tuple):
            return tuple(value[axis.number] if axis.number >= 0 else 1 for axis in self.axes)
        return tuple(value if axis.ordered else otherwise for axis in self.axes)

    def for_user(self, values: Sequence[float]) -> Any:
        """The inverse of `per_axis`."""
        found = dict(zip((axis.number for axis in self.axes), values, strict=True))
        every = tuple(found.get(number, 1) for number in range(self.dimensions))
        return every[0] if len(every) == 1 else every

    @functools.cached_property
    def width(self) -> int:
        """How many diagonals hold the pairs within the `extents`."""
        furthest = int(np.ravel_multi_index([extent - 1 for extent in self.extents], self.shape))
        if self.cells is None:
            return furthest + 1
        last = np.searchsorted(self.cells, self.cells + np.int64(furthest), side="right")
        return int(np.max(last - np.arange(self.p)))

    @property
    def reaches(self) -> Sequence[float]:
        return [2**k for k in range(1, max(self.shape).bit_length() + 2)]

    def diagonals(self, reach: float) -> int:
        return self.within([axis.extent(reach) for axis in self.axes]).width

    def _patches(self, sides: Sequence[int]) -> tuple[Indices, "Lattice"]:
        cells, shape = np.arange(self.p) if self.cells is None else self.cells, np.array(self.shape)
        at = np.array(list(map(Axis.position, self.axes, np.unravel_index(cells, self.shape))))
        column_at = np.full(self.shape, -1, np.int32)
        column_at[*at] = np.arange(self.p)

        # Of tiles that overlap as little as they can, take some of those that are mostly inside.
        tiles = -(-shape // sides)
        filled = np.bincount(
            np.ravel_multi_index(tuple(at * tiles[:, None] // shape[:, None]), tiles)
        )
        full = np.flatnonzero(filled >= 0.7 * filled.max())
        # In steps of the golden ratio, so that they do not all fall into one row or column.
        steps = (0.5 + 0.618034 * np.arange(4 * ALL_PATCHES)) % 1 * len(full)
        chosen = list(dict.fromkeys(full[steps.astype(int)]))
        places = np.transpose(np.unravel_index(chosen[: ALL_PATCHES // math.prod(sides)], tiles))
        corners = places * (shape - sides) // np.maximum(tiles - 1, 1)

        axes = list(map(Axis.cut, self.axes, sides))
        within = [axis.position(np.arange(axis.size)) for axis in axes]
        found = np.stack([column_at[np.ix_(*map(np.add, x, within))].ravel() for x in corners])
        return found, Lattice([Axis(len(found), "apart", -1), *axes], None, self.dimensions)

    def patches(self, diagonals: int) -> tuple[Indices, "Lattice"]:
        sides = list(self.shape)
        while math.prod(sides) > PATCH:
            longest = int(np.argmax(sides))
            sides[longest] = min(sides[longest] - 1, max(sides[longest] * 15 // 16, 1))
        while True:
            columns, space = self._patches(sides)
            if all(np.ptp(x[x >= 0]) < diagonals for x in columns):
                return columns.ravel(), space
            first = next(number for number, side in enumerate(sides) if side > 1)
            sides[first] = sides[first] * 7 // 8


def _axis_numbers(name: str, given: Any, count: int) -> tuple[int, ...]:
    listed = () if given is None else given if np.iterable(given) else [given]
    numbers = [whole_number(f"An axis in {name}", x, -count) for x in listed]
    if any(number >= count for number in numbers):
        raise ValueError(
            f"{name} must list axes of the grid, from 0 to {count - 1}; got {given!r}."
        )
    return tuple(sorted({number % count for number in numbers}))


def _read_mask(mask: Any, shape: tuple[int, ...]) -> NDArray[np.bool_] | None:
    if is_traced(mask):
        raise TypeError("mask sets array shapes, so make the Grid outside jit.")
    mask = np.asarray(np.ma.filled(mask, 0))
    if mask.shape not in (shape, (math.prod(shape),)):
        hint = " It looks transposed." * (mask.shape == shape[::-1])
        raise ValueError(f"mask must have the grid's shape {shape}, got {mask.shape}.{hint}")
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be true or false for each cell, such as np.isfinite(X[0]).")
    if not mask.any():
        raise ValueError("mask leaves no cells. It is true for the cells that exist.")
    return None if mask.all() else mask.astype(bool).reshape(shape)


class Grid(Geometry):
    """Columns that are the cells of a grid, in C order: a map, an image, or channels by time.

    Rows may come as ``(..., n, p)``, with a column for each cell that exists, or as
    ``(..., n, *shape)``, in which case whatever lies outside the mask is ignored.

    Args:
        shape: The number of cells along each of up to four axes.
        periodic: The axes whose two ends are neighbours, such as longitudes or days of the year.
        unordered: The axes whose order means nothing, such as channels or variables.
        mask: True for the cells that exist; all by default. If it is an xarray, the dimensions and
            coordinates of labelled rows are aligned to its own.

    Examples:
        >>> grid = jaxcov.Grid((10, 10))
        >>> est = jaxcov.fit(X.reshape(200, 10, 10), 1.0, shrinkage=0.5, geometry=grid)
        >>> est.shape, est.solve(jnp.ones((10, 10))).shape
        ((100, 100), (10, 10))
    """

    shape: tuple[int, ...]
    periodic: tuple[int, ...]
    unordered: tuple[int, ...]
    mask: NDArray[np.bool_] | None
    _labels: Labels | None = None  # of the cells that exist, from the mask

    def __init__(
        self, shape: Any, *, periodic: Any = (), unordered: Any = (), mask: Any = None
    ) -> None:
        shape = tuple(
            whole_number("Each size in shape", x) for x in np.ravel(np.array(shape, object))
        )
        if not 1 <= len(shape) <= _MOST_AXES or math.prod(shape) >= 2**31:
            raise ValueError(
                f"A grid has 1 to {_MOST_AXES} axes and under 2³¹ cells; got the shape {shape}."
            )
        circles, channels = (
            _axis_numbers(name, x, len(shape))
            for name, x in [("periodic", periodic), ("unordered", unordered)]
        )
        if both := set(circles) & set(channels):
            raise ValueError(f"Axis {min(both)} cannot be both periodic and unordered.")
        exists = None if mask is None else _read_mask(mask, shape)
        self._set(shape=shape, periodic=circles, unordered=channels, mask=exists)
        if exists is not None and np.shape(mask) == shape and (labels := self._labels_in(mask)):
            self._set(_labels=labels.at(self._cells))

    @property
    def _fields(self) -> tuple[Any, ...]:
        return self.shape, self.periodic, self.unordered, self.mask

    def __getstate__(self) -> dict[str, Any]:
        return {x: getattr(self, x) for x in ("shape", "periodic", "unordered", "mask", "_labels")}

    def _labels_in(self, X: Any) -> Labels | None:
        """A label for every cell of the box: an xarray's coordinates, or else its positions."""
        axes = [Labels.along(X, axis) for axis in range(-len(self.shape), 0)]
        if len(axes) == 1 or not hasattr(X, "dims"):
            return axes[0] if len(axes) == 1 else None
        names = tuple(X.dims[-len(axes) :])
        if not any(axes) and all(str(name).startswith("dim_") for name in names):  # the defaults
            return None
        values = (x.values if x else range(size) for x, size in zip(axes, self.shape, strict=True))
        return Labels(tuple(itertools.product(*values)), names)

    def __len__(self) -> int:
        return math.prod(self.shape) if self.mask is None else int(self.mask.sum())

    @functools.cached_property
    def _cells(self) -> Indices:
        """The number of each column's cell."""
        exists = np.ones(self.shape, bool) if self.mask is None else self.mask
        return np.flatnonzero(exists).astype(np.int32)

    @functools.cached_property
    def _axes(self) -> list[Axis]:
        """The ordered axis with the smallest cross-section comes first, so time before channels."""
        kinds = dict.fromkeys(self.periodic, "circle") | dict.fromkeys(self.unordered, "unordered")
        axes = [
            Axis(size, kinds.get(k, "line"), k) for k, size in enumerate(self.shape) if size > 1
        ]
        axes.sort(key=lambda x: (not x.ordered, -x.size / (2 if x.kind == "circle" else 1)))
        return axes or [Axis(1, "line", 0)]

    @functools.cached_property
    def _internal_cells(self) -> NDArray[np.intp]:
        at = np.unravel_index(self._cells, self.shape)
        return np.ravel_multi_index(
            [x.folded(at[x.number]) for x in self._axes], [x.size for x in self._axes]
        )

    @functools.cached_property
    def _order(self) -> Indices:  # type: ignore[override]
        return np.argsort(self._internal_cells).astype(np.int32)

    @functools.cached_property
    def _space(self) -> Lattice | None:  # type: ignore[override]
        if self.mask is None and [axis.kind for axis in self._axes] == ["line"]:
            return None
        cells = None if self.mask is None else np.sort(self._internal_cells).astype(np.int32)
        return Lattice(self._axes, cells, len(self.shape))

    @property
    def _line_axis(self) -> int | None:
        """The one axis that has several cells, if that makes the grid a plain line."""
        return self._axes[0].number if self._space is None else None

    def _selected(self, kept: Indices) -> "Grid":
        mask = np.zeros(self.shape, bool)
        mask.flat[self._cells[kept]] = True
        grid = Grid(self.shape, periodic=self.periodic, unordered=self.unordered, mask=mask)
        if self._labels is not None:
            grid._set(_labels=self._labels.at(kept))
        return grid

    def _embedding(self) -> tuple[NDArray[np.float64], Indices]:
        at, parts = np.unravel_index(self._cells, self.shape), list[Any]()
        for size, kind, number in self._axes:
            angle, radius = 2 * np.pi * at[number] / size, size / (2 * np.pi)
            if kind == "circle":
                parts += [radius * np.cos(angle), radius * np.sin(angle)]
            else:  # any two channels are one step apart
                parts += (
                    [at[number]] if kind == "line" else list(np.eye(size)[:, at[number]] / 2**0.5)
                )
        return np.stack(parts, axis=1).astype(float), np.zeros(len(self), np.int32)

    def __repr__(self) -> str:
        axes = "".join(
            f", {name}={x}" for name in ("periodic", "unordered") if (x := getattr(self, name))
        )
        mask = "" if self.mask is None else f", mask of {len(self)} cells"
        return f"Grid({self.shape}{axes}{mask})"
