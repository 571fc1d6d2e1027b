"""Which of an xarray's dimensions are the columns, and which the rows."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from jaxcov._columns.columns import Columns
from jaxcov._columns.forms import coordinates_of, is_xarray
from jaxcov._columns.grid import Grid
from jaxcov._runtime.arguments import warn

_TIMES = ("time", "times", "valid_time", "date", "day", "month", "year", "t")
# The usual names of a dimension whose entries are observations, though they are no times.
_DRAWS = ("member", "ens", "realization", "realisation", "number", "sample", "draw", "obs", "trial")


class Arranged(NamedTuple):
    """An input with its columns' dimensions last, and the transpose that would undo that."""

    X: Any
    back: tuple[int, ...] = ()


def _is_time(X: Any, dim: Hashable) -> bool:
    has_dates = dim in coordinates_of(X) and X.coords[dim].dtype.kind == "M"
    return has_dates or str(dim).lower() in _TIMES


def _named_by(columns: Columns, X: Any) -> tuple[Hashable, ...]:
    """The dimensions of ``X`` that the columns or their geometry name; none if it lacks any."""
    geometry = columns.geometry
    forms = [columns.form, None if geometry is None else geometry._form]
    labels = [columns.labels, None if geometry is None else geometry._column_labels]
    candidates = [form.dims for form in forms if form] + [x.names for x in labels if x and x.names]
    has_several = isinstance(geometry, Grid) and len(geometry.shape) > 1
    for dims in candidates:
        if set(dims) <= set(X.dims) and (len(dims) == 1 or has_several):
            return tuple(dims)
    return ()


def _fitting_shape(columns: Columns, X: Any) -> tuple[Hashable, ...]:
    """The dimensions that have the geometry's shape once time is set aside, if the last do not."""
    geometry = columns.geometry
    if geometry is None:
        return ()
    shapes = [(len(geometry),), *([geometry.shape] if isinstance(geometry, Grid) else [])]
    if any(tuple(X.shape[-len(shape) :]) == shape for shape in shapes):
        return ()
    others = [dim for dim in X.dims if not _is_time(X, dim)]
    for shape in shapes:
        dims = tuple(others[-len(shape) :])
        if tuple(X.sizes[dim] for dim in dims) == shape:
            return dims
    return ()


def arranged(X: Any, columns: Columns) -> Arranged:
    """An xarray with the dimensions of these columns last, and in their order."""
    if not is_xarray(X):
        return Arranged(X)
    dims = _named_by(columns, X) or _fitting_shape(columns, X)
    if not dims or X.dims[-len(dims) :] == dims:
        return Arranged(X)
    ordered = X.transpose(..., *dims)
    return Arranged(ordered, back=tuple(ordered.dims.index(dim) for dim in X.dims))


def with_rows_in_place(X: Any, column_axes: int, name: str) -> Any:
    """An arranged xarray of observations, checked for a time that would be taken as a batch.

    Time becomes the rows if there would be only one row otherwise.
    """
    if not is_xarray(X) or X.ndim < column_axes + 2:
        return X
    *batch, rows = X.dims[:-column_axes]
    times = [dim for dim in batch if _is_time(X, dim) and X.sizes[dim] > 1]
    if not times or _is_time(X, rows):
        return X
    if X.sizes[rows] == 1:
        return X.transpose(..., times[-1], *X.dims[-column_axes:])
    if not str(rows).lower().startswith(_DRAWS):
        warn(
            f"The rows of {name} are taken along {rows!r}, with one estimate for each "
            f"{times[-1]!r}. For one estimate for each {rows!r}, pass {name}.transpose({rows!r}, "
            f"...); to estimate across it, add it to the grid. If this is what you meant, rename "
            "it to 'member'."
        )
    return X
