"""Tables on a geometry: checked against it, and flattened if they come in the shape of its grid."""

import math
from typing import Any, TypeGuard

import numpy as np

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, Indices
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels, warn_unmatched
from jaxcov._input.containers import is_xarray
from jaxcov._input.placing import Field
from jaxcov._input.placing import placed as placed
from jaxcov._input.table import Table, as_table
from jaxcov._runtime.meshes import whole_along


def _has_fields(geometry: Geometry | None) -> TypeGuard[Grid]:
    """Whether this is a grid whose own shape is not simply a row of its columns."""
    return isinstance(geometry, Grid) and geometry.shape != (len(geometry),)


def is_field(X: Any, geometry: Geometry | None, after: int = 0) -> bool:
    """Whether the last axes of ``X``, but for so many ``after`` them, have a grid's shape."""
    if not _has_fields(geometry):
        return False
    shape = tuple(X.shape)[: len(X.shape) - after]
    if shape == geometry.shape and shape[-1] == len(geometry) and geometry.mask is not None:
        return False  # these could be a few rows, or one field
    return shape[-len(geometry.shape) :] == geometry.shape


def in_own_dimensions(X: Any, columns: Columns) -> Any:
    """An xarray with the dimensions that these columns' labels name last, and in their order."""
    if not isinstance(columns.geometry, Grid) or not is_xarray(X):
        return X
    labels = columns.labels or columns.geometry._labels
    if labels is None or not labels.names or not set(labels.names) <= set(X.dims):
        return X
    return X.transpose(..., *labels.names)


def _cells_of(X: Any, name: str, grid: Grid, columns: Columns) -> tuple[Indices, Labels | None]:
    """Where each column is in a field, by its label if it has one; and those labels."""
    given = grid._labels_in(X)
    if given is None:
        return grid._cells, None
    known = columns.labels or grid._labels
    if known is None:
        return grid._cells, given.at(grid._cells)
    if is_xarray(X) and not set(X.dims[-len(grid.shape) :]) & set(X.xindexes):
        return grid._cells, known  # it has only the names of its dimensions

    places = {key: place for place, key in enumerate(given.keys)}
    cells = np.array([places.get(key, -1) for key in known.keys], np.int32)
    are_distinct = len(places) == len(given.keys)
    if are_distinct and cells.min() >= 0:
        return cells, given.at(cells)
    if columns.labels is None:
        warn_unmatched(name, "other coordinates than the grid's mask")
    return grid._cells, given.at(grid._cells)


def read_on(X: Any, name: str, columns: Columns) -> Table:
    """Read ``X`` as a table, with a column for each cell that exists if it has a grid's shape."""
    grid = columns.geometry
    if not isinstance(grid, Grid) or isinstance(X, Table):
        return as_table(X, name, columns.omit)
    ordered = in_own_dimensions(X, columns)
    # Outside the mask, anything goes.
    table = as_table(ordered, name, omit=True).replace(omit=columns.omit)
    if not is_field(table, grid):
        return table

    axes = len(grid.shape)
    cells, labels = _cells_of(ordered, name, grid, columns)
    flat = whole_along(table.array, axes).reshape(*table.shape[:-axes], math.prod(grid.shape))
    if not np.array_equal(cells, np.arange(flat.shape[-1])):
        flat = flat[..., cells]
    index = Labels.along(ordered, -axes - 1) if is_xarray(X) or axes == 1 else None
    back = () if ordered is X else tuple(ordered.dims.index(dim) for dim in X.dims)
    field = Field(cells, grid.shape, axes=back)
    return table.replace(array=flat, labels=labels, index=index, field=field)


def or_fields(geometry: Geometry | None) -> str:
    """What to add to an error about an operand's shape."""
    if not _has_fields(geometry):
        return ""
    return f" A field must end in the grid's shape, {geometry.shape}."


def columns_on(table: Table, geometry: Geometry | None) -> Columns:
    """The columns of rows that were read for a geometry, refused if it does not match them."""
    labels = None if table.labels is None else table.labels.unpacked()
    if geometry is None:
        return Columns(labels, table.omit)
    if table.shape[-1] != len(geometry):
        forms = f"(..., n, {len(geometry)})"
        if _has_fields(geometry):
            forms += f" or (..., n, {', '.join(map(str, geometry.shape))})"
        raise ValueError(
            f"For {geometry}, {table.name} must have shape {forms}; got {table.shape}."
        )
    return Columns(labels, table.omit, geometry._for_labels(labels))
