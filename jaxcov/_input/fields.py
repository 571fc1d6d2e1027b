"""Tables on a geometry: checked against it, and flattened if they come in the shape of its grid."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, Indices
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels
from jaxcov._input.table import Table, as_table
from jaxcov._runtime.programs import compiled


def is_field(X: Any, geometry: Geometry | None, after: int = 0) -> bool:
    """Whether its last axes, but for so many ``after`` them, are a grid's and not ``p`` columns."""
    if not isinstance(geometry, Grid) or geometry.shape == (len(geometry),):
        return False
    shape = tuple(X.shape)[: len(X.shape) - after]
    return shape[-len(geometry.shape) :] == geometry.shape


def _cell_labels(X: Any, grid: Grid) -> Labels | None:
    """A label for every cell of the box, from an xarray's coordinates."""
    axes = [Labels.along(X, axis) for axis in range(-len(grid.shape), 0)]
    if len(axes) == 1 or not hasattr(X, "dims") or not any(axes):
        return axes[0] if len(axes) == 1 else None
    values = (x.values if x else range(size) for x, size in zip(axes, grid.shape, strict=True))
    return Labels(tuple(itertools.product(*values)), tuple(X.dims[-len(axes) :]))


def in_own_dimensions(X: Any, columns: Columns) -> Any:
    """An xarray with the dimensions that these columns' labels name last, and in their order."""
    names = isinstance(columns.geometry, Grid) and columns.labels and columns.labels.names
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
    """Where a table's columns were in what the user passed: ``cells`` of a flattened ``shape``."""

    cells: Indices
    shape: tuple[int, ...]

    def places(self, columns: Indices) -> Indices:
        """These numbers for the columns in that form, with -1 outside the mask."""
        places = np.full(self.shape, -1, np.int32)
        places.flat[self.cells] = columns
        return places

    def restore(self, values: Any) -> Any:
        """Values for the columns in that form, with NaN outside the mask."""
        return placed(values, self.places(np.arange(len(self.cells), dtype=np.int32)))


def read_on(X: Any, name: str, columns: Columns) -> Table:
    """`as_table`, with a column for each cell that exists if ``X`` has the shape of the grid.

    Labelled cells are looked up by the labels of ``columns``, if it has any.
    """
    if not isinstance(grid := columns.geometry, Grid) or isinstance(X, Table):
        return as_table(X, name, columns.omit)
    X = in_own_dimensions(X, columns)
    table = as_table(X, name, omit=True).replace(
        omit=columns.omit
    )  # outside the mask, anything goes
    if not is_field(table, grid):
        return table
    cells, labels, axes = grid._cells, _cell_labels(X, grid), len(grid.shape)
    if labels and columns.labels:
        places = {key: place for place, key in enumerate(labels.keys)}
        found = [places.get(key, -1) for key in columns.labels.keys]
        cells = (
            np.array(found, np.int32)
            if len(places) == len(labels.keys) and min(found) >= 0
            else cells
        )
    flat = table.array.reshape(*table.shape[:-axes], math.prod(grid.shape))
    return table.replace(
        array=flat if np.array_equal(cells, np.arange(flat.shape[-1])) else flat[..., cells],
        labels=labels and Labels(tuple(map(tuple(labels.values).__getitem__, cells)), labels.names),
        index=Labels.along(X, -axes - 1) if hasattr(X, "dims") or axes == 1 else None,
        field=Field(cells, grid.shape),
    )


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
