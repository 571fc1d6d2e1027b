"""Decides which dimensions of an xarray are the columns (variables), and which are the rows."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from jaxcov._columns.columns import Columns
from jaxcov._columns.forms import coordinates_of, is_xarray
from jaxcov._columns.grid import Grid
from jaxcov._runtime.arguments import warn

_TIME_DIMS = ("time", "times", "valid_time", "date", "day", "month", "year", "t")
# Common name prefixes of dimensions that enumerate observations but are not time.
_OBSERVATION_DIMS = (
    "member",
    "ens",
    "realization",
    "realisation",
    "number",
    "sample",
    "draw",
    "obs",
    "trial",
)


class Arranged(NamedTuple):
    """An input that was transposed so that the dimensions of its columns come last.

    Attributes:
        X: The transposed input.
        back: The permutation of axes that restores the original order; empty if nothing was moved.
    """

    X: Any
    back: tuple[int, ...] = ()


def _is_time(X: Any, dim: Hashable) -> bool:
    has_dates = dim in coordinates_of(X) and X.coords[dim].dtype.kind == "M"
    return has_dates or str(dim).lower() in _TIME_DIMS


def column_dims_by_name(columns: Columns, X: Any) -> tuple[Hashable, ...]:
    """Return the dimensions of ``X`` that ``columns`` or its geometry names as column dimensions.

    The result is empty if there are no such names, or if ``X`` lacks any of them.
    """
    geometry = columns.geometry
    forms = [columns.form, None if geometry is None else geometry._form]
    labels = [columns.labels, None if geometry is None else geometry._column_labels]
    candidates = [form.dims for form in forms if form] + [x.names for x in labels if x and x.names]
    has_several = isinstance(geometry, Grid) and len(geometry.shape) > 1
    for dims in candidates:
        if set(dims) <= set(X.dims) and (len(dims) == 1 or has_several):
            return tuple(dims)
    return ()


def _column_dims_by_shape(columns: Columns, X: Any) -> tuple[Hashable, ...]:
    """Find the column dimensions of the xarray ``X`` by matching sizes with the geometry.

    Returns the last dimensions other than time, if they have the geometry's shape. The result is
    empty if they do not, or if the trailing dimensions of ``X`` already have that shape.
    """
    geometry = columns.geometry
    if geometry is None or columns.are_unordered:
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
    """Transpose an xarray so that the dimensions of ``columns`` come last, in their order.

    Any other input is left unchanged. The result includes the permutation that undoes the
    transpose.
    """
    if not is_xarray(X):
        return Arranged(X)
    dims = column_dims_by_name(columns, X) or _column_dims_by_shape(columns, X)
    if not dims or X.dims[-len(dims) :] == dims:
        return Arranged(X)
    ordered = X.transpose(..., *dims)
    return Arranged(ordered, back=tuple(ordered.dims.index(dim) for dim in X.dims))


def with_rows_in_place(X: Any, column_axes: int, name: str) -> Any:
    """Check that an xarray's time dimension is not mistaken for a batch of separate data sets.

    The last ``column_axes`` dimensions of ``X`` are the columns, and the dimension before them is
    taken as the rows. If time comes earlier and there would be only one row, ``X`` is transposed to
    make time the rows. If there would be several rows, a warning is given, unless the name of the
    row dimension suggests observations, as "member" does.
    """
    if not is_xarray(X) or X.ndim < column_axes + 2:
        return X
    *batch, rows = X.dims[:-column_axes]
    times = [dim for dim in batch if _is_time(X, dim) and X.sizes[dim] > 1]
    if not times or _is_time(X, rows):
        return X
    if X.sizes[rows] == 1:
        return X.transpose(..., times[-1], *X.dims[-column_axes:])
    if not str(rows).lower().startswith(_OBSERVATION_DIMS):
        warn(
            f"The rows of {name} are taken along {rows!r}, with one estimate for each "
            f"{times[-1]!r}. For one estimate for each {rows!r}, pass {name}.transpose({rows!r}, "
            f"...). To estimate covariances along {rows!r}, make it an axis of the grid. If the "
            f"rows are as you intended, rename {rows!r} to 'member' to silence this warning."
        )
    return X
