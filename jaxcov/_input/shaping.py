"""Wraps per-column values in the kind of container that the estimate was fitted to.

It also extends labelled input that has only some of the estimate's columns to all of them.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxcov._columns.columns import Columns
from jaxcov._columns.forms import Coordinate, Form, is_xarray
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import ArrayT, Labels
from jaxcov._input.dimensions import arranged
from jaxcov._input.fields import grid_shape_hint, read_on, warn_if_rows_or_field
from jaxcov._input.placing import Field
from jaxcov._input.table import as_table
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import is_traced


def _on_grid(values: ArrayT, grid: Grid) -> ArrayT:
    """Unflatten the last axis of ``values`` to the grid's shape, with NaN outside its mask."""
    return Field(grid._cells, grid.shape).restore(values)


def _as_xarray(
    values: np.ndarray, form: Form, columns: Columns, leading: Sequence[Hashable]
) -> Any:
    if form.shape != values.shape[-1:]:
        assert isinstance(columns.geometry, Grid)
        values = _on_grid(values, columns.geometry)
    return form.holding(values, leading)


def _as_pandas(values: np.ndarray, labels: Labels, index: Any = None) -> Any:
    import pandas

    if values.ndim == 1:
        return pandas.Series(values, labels.to_pandas())
    return pandas.DataFrame(values, index, labels.to_pandas())


def as_rows(given: Any, p: int, columns: Columns) -> Any:
    """Wrap values for an estimate's ``p`` columns in the kind of container it was fitted to.

    The result is an xarray, a pandas object, an array in the shape of the grid, or a plain array.
    This implements `Estimate.as_rows`.
    """
    table = read_on(given, "values", columns.replace(omit=True))
    shape = () if table.field is None else table.field.shape
    if shape[-1:] == (p,) and math.prod(shape) == p and table.form is None:
        # On a grid of shape (1, p), an array that ends in that shape already consists of rows.
        table = as_table(given, "values", omit=True)
    table.require_columns(p, "the estimate", grid_shape_hint(columns.geometry))
    warn_if_rows_or_field(table, columns)
    values = table.aligned_to(columns.labels).array
    if columns.form is not None and not is_traced(values):
        leading = [f"dim_{axis}" for axis in range(values.ndim - 1)]
        return _as_xarray(to_host(values), columns.form, columns, leading)
    if columns.labels is not None and not is_traced(values) and values.ndim <= 2:
        return _as_pandas(to_host(values), columns.labels)
    return _on_grid(values, columns.geometry) if isinstance(columns.geometry, Grid) else values


def with_draws(mean: Any, draws: np.ndarray) -> Any:
    """Wrap random ``draws``, stacked along their first axis, in a container like ``mean``.

    An xarray gains a dimension for the draws, and a pandas series becomes a dataframe. For any
    other ``mean``, the draws are returned as a plain array.
    """
    if is_xarray(mean):
        dim = "draw" if "draw" not in mean.dims else "posterior_draw"
        return mean.expand_dims({dim: len(draws)}).copy(data=draws)
    if hasattr(mean, "iloc") and mean.ndim == 1:
        return mean._constructor_expanddim(draws, columns=mean.index)
    return draws


def _form_for(labels: Labels, dim: Hashable) -> Form:
    """Describe a single xarray dimension that is named ``dim`` and is indexed by ``labels``."""
    count = len(labels.keys)
    if labels.names is None or len(labels.names) == 1:
        return Form((dim,), (count,), (Coordinate(dim, (dim,), tuple(labels.values)),))
    levels = zip(labels.names, zip(*labels.values, strict=True), strict=True)
    coordinates = tuple(Coordinate(name, (dim,), values) for name, values in levels)
    return Form((dim,), (count,), coordinates, stacked=labels.names)


def _with_every_column(values: np.ndarray, given: Labels, columns: Columns) -> np.ndarray | None:
    """Expand values for the columns labelled ``given`` to all ``columns``, filling with NaN.

    The result is ``None`` if the given labels cannot all be matched to known columns.
    """
    known = columns.labels
    cells: slice | np.ndarray = slice(None)
    if isinstance(columns.geometry, Grid) and columns.form and len(columns.form.dims) > 1:
        known = Labels.of(columns.form)  # the input may include cells outside the grid's mask
        cells = columns.geometry._cells
    if known is None or (given.implied and not known.is_comparable_to(given)):
        return None
    places = known.places_of(given)
    if places is None:
        return None
    whole = np.full((*values.shape[:-1], len(known.keys)), np.nan, np.result_type(values, "f4"))
    whole[..., places] = values
    return whole[..., cells]


def _reindex_pandas(X: Any, p: int, columns: Columns) -> Any:
    given = Labels.along(X, -1)
    if X.shape[-1] >= p or given is None or columns.labels is None or given.are_positions:
        return X
    whole = _with_every_column(np.asarray(as_table(X, omit=True).array), given, columns)
    return X if whole is None else _as_pandas(whole, columns.labels, X.index)


def _reindex_xarray(X: Any, p: int, columns: Columns) -> Any:
    ordered = arranged(X, columns).X
    dims = ordered.dims[-1:]
    if columns.form and ordered.dims[-len(columns.form.dims) :] == columns.form.dims:
        dims = columns.form.dims
    part = Form.of(ordered, dims)
    is_whole = part.shape in ((p,), getattr(columns.geometry, "shape", None))
    if is_whole or not part.coordinates or columns.labels is None:
        return X
    leading = ordered.dims[: -len(dims)]
    values = np.asarray(as_table(ordered, omit=True).array)
    flat = values.reshape(*values.shape[: len(leading)], math.prod(part.shape))
    whole = _with_every_column(flat, Labels.of(part), columns)
    if whole is None:
        return X
    result = _as_xarray(whole, columns.form or _form_for(columns.labels, dims[0]), columns, leading)
    others = {name: x for name, x in X.coords.items() if set(x.dims) <= set(leading)}
    return result.assign_coords(others).rename(X.name)


def completed(X: Any, p: int, columns: Columns) -> Any:
    """Reindex labelled data that has only some of the ``p`` columns, with NaN in the absent ones.

    ``X`` is returned unchanged unless it is a pandas or xarray object whose labels are a proper
    subset of the labels in ``columns``.
    """
    if is_xarray(X) and X.ndim:
        return _reindex_xarray(X, p, columns)
    return _reindex_pandas(X, p, columns) if hasattr(X, "iloc") else X
