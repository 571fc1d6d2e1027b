"""Tables on a geometry: checked against it, and flattened if they come in the shape of its grid."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, Indices
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels, warn_unmatched
from jaxcov._input.table import Table, as_table
from jaxcov._runtime.meshes import whole_along
from jaxcov._runtime.programs import compiled


def is_field(X: Any, geometry: Geometry | None, after: int = 0) -> bool:
    """Whether its last axes, but for so many ``after`` them, are a grid's and not ``p`` columns."""
    if not isinstance(geometry, Grid) or geometry.shape == (len(geometry),):
        return False
    shape = tuple(X.shape)[: len(X.shape) - after]
    if shape == geometry.shape and shape[-1] == len(geometry) and geometry.mask is not None:
        return False  # these could be a few rows, or one field
    return shape[-len(geometry.shape) :] == geometry.shape


def in_own_dimensions(X: Any, columns: Columns) -> Any:
    """An xarray with the dimensions that these columns' labels name last, and in their order."""
    labels = isinstance(grid := columns.geometry, Grid) and (columns.labels or grid._labels)
    names = labels and labels.names
    return X.transpose(..., *names) if names and set(names) <= set(getattr(X, "dims", ())) else X


def _placed(values: Any, places: Any) -> Any:
    xp, found = values.__array_namespace__(), values[..., places]
    return xp.where(xp.broadcast_to(places, found.shape) < 0, np.nan, found)


def placed(values: Any, places: Indices) -> Any:
    """The last axis's values at these places, which may have any shape; NaN for -1."""
    return (
        compiled(_placed)(values, places) if isinstance(values, Array) else _placed(values, places)
    )


class Field(NamedTuple):
    """Where a table's columns were in what the user passed: ``cells`` of a flattened ``shape``.

    If that was an xarray with its dimensions in another order, ``axes`` transposes back to it.
    """

    cells: Indices
    shape: tuple[int, ...]
    axes: tuple[int, ...] = ()

    def places(self, columns: Indices) -> Indices:
        """These numbers for the columns in that form, with -1 outside the mask."""
        places = np.full(self.shape, -1, np.int32)
        places.flat[self.cells] = columns
        return places

    def restore(self, values: Any) -> Any:
        """Values for the columns in that form, with NaN outside the mask."""
        found = placed(values, self.places(np.arange(len(self.cells), dtype=np.int32)))
        if not self.axes:
            return found
        batch = found.ndim - len(self.axes)
        return found.transpose(*range(batch), *(batch + axis for axis in self.axes))


def _cells_of(X: Any, name: str, grid: Grid, columns: Columns) -> tuple[Indices, Labels | None]:
    """Where each column is in a field, by its label if it has one; and those labels."""
    known, labels = columns.labels or grid._labels, grid._labels_in(X)
    if labels is None:
        return grid._cells, None
    if known and hasattr(X, "dims") and not set(X.dims[-len(grid.shape) :]) & set(X.indexes):
        return grid._cells, known  # it has only the names of its dimensions
    if known:
        places = {key: place for place, key in enumerate(labels.keys)}
        found = np.array([places.get(key, -1) for key in known.keys], np.int32)
        if len(places) == len(labels.keys) and found.min() >= 0:
            return found, labels.at(found)
        if not columns.labels:
            warn_unmatched(name, "other coordinates than the grid's mask")
    return grid._cells, labels.at(grid._cells)


def read_on(X: Any, name: str, columns: Columns) -> Table:
    """`as_table`, with a column for each cell that exists if ``X`` has the shape of the grid."""
    if not isinstance(grid := columns.geometry, Grid) or isinstance(X, Table):
        return as_table(X, name, columns.omit)
    given, X, axes = X, in_own_dimensions(X, columns), len(grid.shape)
    # Outside the mask, anything goes.
    table = as_table(X, name, omit=True).replace(omit=columns.omit)
    if not is_field(table, grid):
        return table
    cells, labels = _cells_of(X, name, grid, columns)
    flat = whole_along(table.array, axes).reshape(*table.shape[:-axes], math.prod(grid.shape))
    return table.replace(
        array=flat if np.array_equal(cells, np.arange(flat.shape[-1])) else flat[..., cells],
        labels=labels,
        index=Labels.along(X, -axes - 1) if hasattr(X, "dims") or axes == 1 else None,
        field=Field(cells, grid.shape, () if X is given else tuple(map(X.dims.index, given.dims))),
    )


def or_fields(geometry: Geometry | None) -> str:
    """What to add to an error about an operand's shape."""
    if not isinstance(geometry, Grid) or geometry.shape == (len(geometry),):
        return ""
    return f" A field must end in the grid's shape, {geometry.shape}."


def columns_on(table: Table, geometry: Geometry | None) -> Columns:
    """The columns of rows that were read for a geometry, refused if it does not match them."""
    labels = table.labels and table.labels.unpacked()
    if geometry is not None and table.shape[-1] != len(geometry):
        forms = f"(..., n, {len(geometry)})"
        if isinstance(geometry, Grid) and geometry.shape != (len(geometry),):
            forms += f" or (..., n, {', '.join(map(str, geometry.shape))})"
        raise ValueError(
            f"For {geometry}, {table.name} must have shape {forms}; got {table.shape}."
        )
    return Columns(labels, table.omit, None if geometry is None else geometry._for_labels(labels))
