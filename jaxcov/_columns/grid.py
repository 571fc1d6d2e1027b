"""Defines `Grid`, the public geometry for columns that are the cells of a rectangular grid."""

import functools
import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.fill_values import with_fill_masked
from jaxcov._columns.forms import Form, is_xarray
from jaxcov._columns.geometry import Fields, Geometry, Indices
from jaxcov._columns.labels import Labels
from jaxcov._columns.lattice import Axis, Lattice
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.tracing import is_traced

_MAX_AXES = 4


def _read_shape(given: Any) -> tuple[int, ...]:
    """Validate the ``shape`` argument of `Grid`, which may be one integer, and return a tuple."""
    sizes = np.ravel(np.array(given, object))
    shape = tuple(whole_number("Each size in shape", size) for size in sizes)
    if not 1 <= len(shape) <= _MAX_AXES or math.prod(shape) >= 2**31:
        raise ValueError(
            f"A grid must have 1 to {_MAX_AXES} axes and under 2³¹ cells; got the shape {shape}."
        )
    return shape


def _read_axes(name: str, given: Any, count: int) -> tuple[int, ...]:
    """Validate the axes listed in the argument ``name``, for a grid with ``count`` axes.

    Returns the distinct axes in increasing order, with negative indices converted to positive ones.
    """
    if given is None:
        return ()
    listed = given if np.iterable(given) else [given]
    numbers = [whole_number(f"An axis in {name}", x, -count) for x in listed]
    if any(number >= count for number in numbers):
        raise ValueError(
            f"{name} must list axes of the grid, from 0 to {count - 1}; got {given!r}."
        )
    return tuple(sorted({number % count for number in numbers}))


def _read_mask(mask: Any, shape: tuple[int, ...]) -> NDArray[np.bool_] | None:
    """Validate a grid's mask, and return it as a boolean array of the grid's shape.

    The mask is true for the cells that exist. The result is ``None`` if it is true everywhere.
    """
    if is_traced(mask):
        raise TypeError("mask determines array shapes, so create the Grid outside jit.")
    mask = np.asarray(np.ma.filled(with_fill_masked(mask), 0))
    if mask.shape not in (shape, (math.prod(shape),)):
        hint = " It looks transposed." if mask.shape == shape[::-1] else ""
        raise ValueError(f"mask must have the grid's shape {shape}, got {mask.shape}.{hint}")
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be true or false for each cell, such as np.isfinite(X[0]).")
    if not mask.any():
        raise ValueError("mask leaves no cells. It must be true for the cells that have data.")
    return None if mask.all() else mask.astype(bool).reshape(shape)


def _sorting_key(axis: Axis) -> tuple[bool, float]:
    """Return the key that sorts a grid's axes so that the covariance band is narrow.

    Ordered axes come before unordered ones, and longer axes before shorter ones. A periodic axis
    counts as half its length, because it is stored with its two halves interleaved (see
    `Axis.position`), which doubles the index distance between neighbours.
    """
    length = axis.size / 2 if axis.kind == "circle" else axis.size
    return not axis.ordered, -length


class Grid(Geometry):
    """A geometry whose columns are the cells of a grid: a map, an image, or channels by time.

    The data may have shape ``(..., n, p)``, with one column for each cell inside the mask, in C
    order. It may also have shape ``(..., n, *shape)``, and values outside the mask are then
    ignored.

    Args:
        shape: The number of cells along each of up to four axes.
        periodic: The axes whose two ends are neighbours, such as longitudes or days of the year.
        unordered: The axes that have no meaningful order, such as channels or variables.
        mask: A boolean array that is true for the cells that have data; by default, all cells. If
            the mask is an xarray, labelled data is aligned to its dimensions and coordinates.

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
    _labels: Labels | None = None  # labels of the cells inside the mask, taken from the mask

    def __init__(
        self, shape: Any, *, periodic: Any = (), unordered: Any = (), mask: Any = None
    ) -> None:
        shape = _read_shape(shape)
        periodic = _read_axes("periodic", periodic, len(shape))
        unordered = _read_axes("unordered", unordered, len(shape))
        both = set(periodic) & set(unordered)
        if both:
            raise ValueError(f"Axis {min(both)} cannot be both periodic and unordered.")
        exists = None if mask is None else _read_mask(mask, shape)
        self._set(shape=shape, periodic=periodic, unordered=unordered, mask=exists, _labels=None)
        if mask is not None and np.shape(mask) == shape:
            self._read_labels(mask)

    def _read_labels(self, mask: Any) -> None:
        """Store the labels and xarray dimensions of a mask that has the grid's shape, if any."""
        labels = Labels.along(mask, -1) if len(self.shape) == 1 else None
        form = Form.of(mask, mask.dims) if is_xarray(mask) else None
        if form is not None and form.are_named:
            self._set(_form=form)
            labels = Labels.of(form) if len(self.shape) > 1 else labels
        if labels is not None:
            self._set(_labels=labels.at(self._cells))

    @property
    def _column_labels(self) -> Labels | None:
        return self._labels

    def _unlabelled(self) -> Self:
        return self._with(_labels=None, _form=None) if self._labels or self._form else self

    @property
    def _fields(self) -> Fields:
        return self.shape, self.periodic, self.unordered, self.mask

    def __len__(self) -> int:
        return math.prod(self.shape) if self.mask is None else int(self.mask.sum())

    @functools.cached_property
    def _cells(self) -> Indices:
        """The index of each column's cell in the flattened grid."""
        exists = np.ones(self.shape, bool) if self.mask is None else self.mask
        return np.flatnonzero(exists).astype(np.int32)

    @functools.cached_property
    def _axes(self) -> list[Axis]:
        """The axes that have more than one cell, sorted so that the covariance band is narrow.

        Ordered axes come first, so that time precedes channels, for example.
        """
        kinds = dict.fromkeys(self.periodic, "circle") | dict.fromkeys(self.unordered, "unordered")
        axes = [
            Axis(size, kinds.get(number, "line"), number)
            for number, size in enumerate(self.shape)
            if size > 1
        ]
        return sorted(axes, key=_sorting_key) or [Axis(size=1, kind="line", number=0)]

    @functools.cached_property
    def _internal_cells(self) -> NDArray[np.intp]:
        """The flat index of each column's cell, with the axes sorted as in `_axes`.

        The cells of a periodic axis are interleaved as described in `Axis.position`.
        """
        positions = np.unravel_index(self._cells, self.shape)
        indices = [axis.folded(positions[axis.number]) for axis in self._axes]
        return np.ravel_multi_index(indices, [axis.size for axis in self._axes])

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
        """The index of the only axis with several cells, if the grid is just a line; else ``None``.

        The grid is a line if it has no mask, and that axis is neither periodic nor unordered.
        """
        return self._axes[0].number if self._space is None else None

    def _selected(self, kept: Indices) -> "Grid":
        mask = np.zeros(self.shape, bool)
        mask.flat[self._cells[kept]] = True
        grid = Grid(self.shape, periodic=self.periodic, unordered=self.unordered, mask=mask)
        if self._labels is not None:
            grid._set(_labels=self._labels.at(kept), _form=self._form)
        return grid

    def _embedding(self) -> tuple[NDArray[np.float64], Indices]:
        positions = np.unravel_index(self._cells, self.shape)
        coordinates: list[np.ndarray] = []
        for axis in self._axes:
            position = positions[axis.number]
            if axis.kind == "line":
                coordinates.append(position)
            elif axis.kind == "circle":
                angle = 2 * np.pi * position / axis.size
                radius = axis.size / (2 * np.pi)
                coordinates += [radius * np.cos(angle), radius * np.sin(angle)]
            else:  # any two channels are one step apart
                coordinates += list(np.eye(axis.size)[:, position] / 2**0.5)
        return np.stack(coordinates, axis=1).astype(float), np.zeros(len(self), np.int32)

    def __repr__(self) -> str:
        words = [str(self.shape)]
        if self.periodic:
            words.append(f"periodic={self.periodic}")
        if self.unordered:
            words.append(f"unordered={self.unordered}")
        if self.mask is not None:
            words.append(f"mask of {len(self)} cells")
        return f"Grid({', '.join(words)})"
