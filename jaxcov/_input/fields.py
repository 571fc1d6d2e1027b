"""Reads input as a `Table` for given columns, flattening it if it has the shape of their grid.

A *field* is an array whose last axes have the shape of the grid, such as one map or one image.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np

from jaxcov._columns.columns import Columns
from jaxcov._columns.forms import Form, is_xarray
from jaxcov._columns.geometry import Geometry
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels, align, reordered, warn_unmatched
from jaxcov._input.containers import is_sequence_of_containers
from jaxcov._input.dimensions import arranged, column_dims_by_name, with_rows_in_place
from jaxcov._input.placing import Field
from jaxcov._input.table import Table, as_table, stacked
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.meshes import whole_along


def _needs_flattening(geometry: Geometry | None) -> TypeGuard[Grid]:
    """Return whether ``geometry`` is a `Grid` whose shape differs from a flat row, ``(p,)``."""
    return isinstance(geometry, Grid) and geometry.shape != (len(geometry),)


def _fits_rows_and_field(shape: tuple[int, ...], grid: Grid) -> bool:
    """Return whether ``shape`` fits both one field of a masked grid and flattened rows."""
    return shape == grid.shape and shape[-1] == len(grid) and grid.mask is not None


def is_field(X: Any, geometry: Geometry | None, after: int = 0) -> bool:
    """Return whether ``geometry`` is a grid and the shape of ``X`` ends in the grid's shape.

    The last ``after`` axes of ``X`` are ignored. The result is false if the grid's shape is just
    ``(p,)``, since there is then nothing to flatten.
    """
    if not _needs_flattening(geometry):
        return False
    shape = tuple(X.shape)[: len(X.shape) - after]
    if _fits_rows_and_field(shape, geometry):
        # Only the names of an xarray's dimensions can tell, and a table's form records them.
        return isinstance(X, Table) and X.form is not None and X.form.shape == shape
    return shape[-len(geometry.shape) :] == geometry.shape


def column_axes(X: Any, columns: Columns) -> int:
    """Return the number of trailing axes of ``X`` that index columns.

    This is the number of grid axes if ``X`` has the shape of the grid, and otherwise 1.
    """
    grid = columns.geometry
    if not _needs_flattening(grid):
        return 1
    is_named_field = (
        is_xarray(X) and X.shape == grid.shape and X.dims == column_dims_by_name(columns, X)
    )
    return len(grid.shape) if is_named_field or is_field(X, grid) else 1


def warn_if_rows_or_field(table: Table, columns: Columns) -> None:
    """Warn if a table was read as rows, but could be one field, and no labels tell which."""
    grid = columns.geometry
    if not _needs_flattening(grid) or table.field is not None or (table.labels and columns.labels):
        return
    if _fits_rows_and_field(table.shape, grid):
        name = table.name
        warn(
            f"The shape {table.shape} of {name} fits both one field of the grid and rows of its "
            f"{len(grid)} unmasked cells, and it was read as rows. Pass {name}[None] for one "
            f"field, or {name}[..., None, :] for rows."
        )


def as_observations(X: Any, columns: Columns, name: str = "X") -> Any:
    """Transpose an xarray to ``(..., rows, *column dimensions)``; return other input unchanged."""
    if not is_xarray(X):
        return X
    ordered = arranged(X, columns).X
    return with_rows_in_place(ordered, column_axes(ordered, columns), name)


def _read_list(items: Sequence[Any], name: str, columns: Columns) -> Table:
    """Read a list of containers with `read_whole`, and stack them into one table.

    Every item is aligned to the dimensions and labels of the first item that has labels.
    """
    parts = [read_whole(item, name, columns) for item in items]
    first = next((part for part in parts if part.labels), parts[0])
    axes = column_axes(first, columns)
    relaid = any(part.back != first.back or part.relaid for part in parts)
    if axes == 1 or any(part.shape != first.shape for part in parts):
        table = stacked(parts, name, columns.omit)
        return table.replace(form=first.form, back=first.back, relaid=relaid)
    fields = []
    for part in parts:
        order = (
            align(first.labels, part.labels, name) if part.form and part.form.coordinates else None
        )
        flat = np.reshape(part.array, (*first.shape[:-axes], -1))
        fields.append(reordered(flat, order).reshape(first.shape))
        relaid |= order is not None
    return first.replace(array=np.stack(fields), index=None, relaid=relaid)


def read_whole(X: Any, name: str, columns: Columns) -> Table:
    """Read ``X`` as a table with the dimensions of its columns last, without flattening them.

    Input in the shape of a grid keeps that shape. If it is labelled, the table has a label for
    every cell, including cells outside the mask.
    """
    # Allow missing values on a grid for now, because cells outside its mask are ignored.
    omit = columns.omit or isinstance(columns.geometry, Grid)
    if is_sequence_of_containers(X):
        return _read_list(X, name, columns.replace(omit=omit))
    ordered, back = arranged(X, columns)
    table = as_table(ordered, name, omit).replace(back=back)
    axes = column_axes(ordered if is_xarray(X) else table, columns)
    if is_xarray(X):
        form = Form.of(ordered, ordered.dims[-axes:])
        table = table.replace(form=form if form.are_named else None)
    if axes == 1:
        return table
    if table.form is None:  # a dataframe's labels are of its rows and columns, not of cells
        return table.replace(labels=None, index=None)
    return table.replace(labels=Labels.of(table.form), index=Labels.along(ordered, -axes - 1))


def _flattened(table: Table, grid: Grid, columns: Columns) -> Table:
    """Flatten a table in the shape of ``grid`` to one column for each cell inside the mask.

    The cells are matched by label if the table has labels, and otherwise by position.
    """
    given = table.labels
    known = columns.labels or grid._labels
    cells = grid._cells
    labels = None if given is None else given.at(cells)
    form = table.form
    if given is not None and known is not None:
        form = columns.form or grid._form or form
        has_only_names = table.form is not None and not table.form.coordinates
        if has_only_names or known.difference(labels) is None:
            labels = known
        elif (places := given.places_of(known)) is not None:
            cells = places.astype(np.int32)
            labels = known
        elif columns.labels is None:  # otherwise the caller warns when it aligns the table
            reason = f"other coordinates than the grid's mask: {known.difference(labels)}"
            warn_unmatched(table.name, reason)
            form = table.form
    axes = len(grid.shape)
    flat = whole_along(table.array, axes).reshape(*table.shape[:-axes], math.prod(grid.shape))
    if not np.array_equal(cells, np.arange(flat.shape[-1])):
        flat = flat[..., cells]
    return table.replace(array=flat, labels=labels, form=form, field=Field(cells, grid.shape))


def _check_stacking(table: Table, grid: Grid) -> None:
    """Warn if a table's multi-level column labels are not in the C order of the grid's axes.

    This is for a grid without labels, to which the columns can be matched only by position.
    """
    levels = table.labels.keyed.levels() if table.labels else []
    if len(levels) != len(grid.shape) or len(levels) == 1:
        return
    positions = np.unravel_index(grid._cells, grid.shape)
    for along, level in zip(positions, levels, strict=True):
        if len(set(zip(along.tolist(), level, strict=True))) > len(set(along.tolist())):
            warn(
                f"The columns of {table.name} are labelled by {len(levels)} levels, which do not "
                f"follow the order of the axes of {grid}. The columns are taken as the grid's "
                "cells in C order. Stack them in that order, or give the grid a labelled mask."
            )
            return


def _in_order_of_mask(table: Table, grid: Grid) -> Table:
    """Reorder the columns of an already flat table to match the labels of the grid's mask.

    The table is returned unchanged if its labels cannot be matched to those of the mask.
    """
    if table.labels is None or table.shape[-1] != len(grid):
        return table
    if grid._labels is None:
        if table.labels.names and not table.labels.implied:
            _check_stacking(table, grid)
        return table
    if not grid._labels.is_comparable_to(table.labels):
        return table
    order = align(grid._labels, table.labels, table.name)
    if order is None:
        return table
    form = table.form and table.form.at(order)
    return table.replace(array=table.array[..., order], labels=table.labels.at(order), form=form)


def read_on(X: Any, name: str, columns: Columns) -> Table:
    """Read ``X`` as a `Table` for the given ``columns``, calling it ``name`` in errors.

    If ``X`` has the shape of the columns' grid, it is flattened to one column per unmasked cell.
    """
    if isinstance(X, Table):
        return X
    table = read_whole(X, name, columns).replace(omit=columns.omit)
    grid = columns.geometry
    if isinstance(grid, Grid) and is_field(table, grid):
        return _flattened(table, grid, columns)
    return table


def read_observations(X: Any, name: str, columns: Columns) -> Table:
    """Read the data for a fit as a `Table`, with observations as rows.

    In addition to what `read_on` does, this finds an xarray's row dimension, and aligns labelled
    columns to a grid's mask.
    """
    table = read_on(as_observations(X, columns, name), name, columns)
    if isinstance(columns.geometry, Grid) and table.field is None and not isinstance(X, Table):
        return _in_order_of_mask(table, columns.geometry)
    return table


def grid_shape_hint(geometry: Geometry | None) -> str:
    """Return a sentence for shape errors that gives the grid's shape, or "" if none applies."""
    if not _needs_flattening(geometry):
        return ""
    return f" A gridded array's shape must end in the grid's shape, {geometry.shape}."


def columns_on(table: Table, geometry: Geometry | None) -> Columns:
    """Return the `Columns` metadata of a table, and raise if it does not fit ``geometry``."""
    labels = None if table.labels is None else table.labels.unpacked()
    if geometry is None:
        return Columns(labels, table.omit, form=table.form)
    if not geometry._suits(table.shape[-1]):
        forms = f"(..., n, {len(geometry)})"
        if _needs_flattening(geometry):
            forms += f" or (..., n, {', '.join(map(str, geometry.shape))})"
        last = "" if table.form is None else f", whose last dimension is {table.form.dims[-1]!r}"
        raise ValueError(
            f"For {geometry}, {table.name} must have shape {forms}; got {table.shape}{last}."
        )
    return Columns(
        labels, table.omit, geometry._for_labels(labels), table.form
    ).labelled_by_geometry()
