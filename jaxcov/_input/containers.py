"""Handles the differences between pandas, polars, Arrow and xarray containers.

It checks the dtypes of their columns, and wraps results in a container like the input. None of
those libraries is imported. narwhals could not replace this module, because it rejects duplicate
labels, and supports neither xarray nor masked arrays.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcov._columns.fill_values import FILL_ATTRIBUTES
from jaxcov._columns.forms import is_xarray
from jaxcov._columns.labels import Labels

# Dtypes are checked by name, because polars and Arrow would convert dates and durations to numbers.
_NUMERIC = re.compile(r"u?int|(half)?float|double|bool|decimal|null", re.IGNORECASE)
_INDEX = re.compile(r"__index_level_\d+__")

# xarray attributes that describe the input's values, and must not be copied to a result. File
# readers use them to mask values.
_VALUE_ATTRIBUTES = (*FILL_ATTRIBUTES, "valid_range", "valid_min", "valid_max", "actual_range")
# The keys of an xarray's file encoding that are safe for any values. Other keys pack or round them.
_LOSSLESS_ENCODING = ("grid_mapping", "zlib", "complevel", "shuffle")


def _is_pandas(X: Any) -> bool:
    return hasattr(X, "iloc")


def _is_arrow(X: Any) -> bool:
    return hasattr(X, "column_names")


def _is_polars_frame(X: Any) -> bool:
    return hasattr(X, "collect_schema")


def refuse_other_containers(X: Any, name: str) -> None:
    """Raise a ``TypeError`` for a sparse matrix, an ``xarray.Dataset`` or a lazy polars frame.

    The message says what to pass in place of the argument ``name``.
    """
    if hasattr(X, "todense"):
        raise TypeError(f"{name} is sparse, and centring makes it dense. Pass {name}.todense().")
    if hasattr(X, "data_vars"):
        raise TypeError(
            f"{name} is an xarray.Dataset. Pass one DataArray with the ordered variables last: "
            f'{name}["name"], or {name}.to_dataarray().T to make each data variable a column.'
        )
    if _is_polars_frame(X) and not hasattr(X, "shape"):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")


def _stored_index(X: Any) -> list[str]:
    """Return the names of the columns of an Arrow or polars table that hold a pandas index.

    pandas adds such columns when it converts a dataframe to Arrow or Parquet.
    """
    if _is_arrow(X):
        metadata = getattr(X.schema, "pandas_metadata", None) or {}
        listed = metadata.get("index_columns", ())
        return [name for name in X.column_names if name in listed or _INDEX.fullmatch(name)]
    if _is_polars_frame(X):
        return [name for name in X.columns if _INDEX.fullmatch(name)]
    return []


def split_off_index(X: Any) -> tuple[Any, Labels | None]:
    """Return ``X`` without any columns that hold a stored pandas index, and its row labels."""
    stored = _stored_index(X)
    if not stored:
        return X, Labels.along(X, -2)
    if _is_arrow(X):
        levels = [X[name].to_pylist() for name in stored]
        variables = X.drop_columns(stored)
    else:
        levels = [X[name].to_list() for name in stored]
        variables = X.drop(stored)
    labels = levels[0] if len(levels) == 1 else zip(*levels, strict=True)
    return variables, Labels(tuple(labels))


def _holds_real_numbers(dtype: Any) -> bool:
    """Return whether a NumPy, pandas, polars or Arrow dtype can hold real numbers."""
    if hasattr(dtype, "kind"):
        return dtype.kind in "biufO"
    return _NUMERIC.match(str(dtype)) is not None


def first_not_numeric(X: Any) -> tuple[int, str] | None:
    """Return the position and dtype of a dataframe's first non-numeric column, or ``None``."""
    if not hasattr(X, "columns"):
        return None
    types = X.schema.types if _is_arrow(X) else getattr(X, "dtypes", ())
    for index, dtype in enumerate(types):
        if not _holds_real_numbers(dtype):
            return index, str(dtype)
    return None


def is_sequence_of_containers(X: Any) -> bool:
    """Return whether ``X`` is a sequence whose items have masks or labels.

    Such a sequence must be read item by item, because ``np.asarray`` would drop both.
    """
    if not isinstance(X, Sequence) or isinstance(X, (str, bytes)) or not X:
        return False
    if isinstance(X[0], (int, float, np.generic)) or X[0] is np.ma.masked:
        return False
    marks = ("iloc", "dims", "columns", "mask")
    return any(
        is_sequence_of_containers(item) or any(hasattr(item, mark) for mark in marks) for item in X
    )


def _like_xarray(X: Any, values: np.ndarray, are_deviations: bool) -> Any:
    """Wrap ``values`` in an xarray with the dimensions and coordinates of ``X``.

    Attributes and encodings that would corrupt the new values in a file are dropped.
    ``are_deviations`` says that the values are standard deviations.
    """
    result = X.copy(data=values)
    result.encoding = {key: X.encoding[key] for key in _LOSSLESS_ENCODING if key in X.encoding}
    # An array that was read without decoding has its scale and offset among its attributes. Values
    # in the same units need both, but the offset does not apply to a standard deviation.
    dropped = (*_VALUE_ATTRIBUTES, "add_offset") if are_deviations else _VALUE_ATTRIBUTES
    result.attrs = {key: value for key, value in result.attrs.items() if key not in dropped}
    return result


def _like_arrow(X: Any, values: np.ndarray) -> Any:
    """Wrap ``values`` in an Arrow table like ``X``, keeping any pandas index stored in ``X``."""
    stored = _stored_index(X)
    columns = iter(values.T)
    arrays = [X[name] if name in stored else next(columns) for name in X.column_names]
    metadata = X.schema.metadata if stored else None
    return type(X).from_arrays(arrays, X.column_names, metadata=metadata)


def wrap_like(X: Any, values: np.ndarray, are_deviations: bool = False) -> Any:
    """Wrap ``values`` in a container with the same type and labels as ``X``.

    ``values`` is returned unchanged unless ``X`` is a labelled container of the same shape.
    ``are_deviations`` says that the values are standard deviations, to which an xarray's
    ``add_offset`` attribute does not apply.
    """
    if not hasattr(X, "shape"):
        return values
    variables, _ = split_off_index(X)
    if values.shape != variables.shape:
        return values
    if _is_pandas(X) and X.ndim == 2:
        return X._constructor(values, index=X.index, columns=X.columns)
    if _is_pandas(X):
        return X._constructor(values, index=X.index, name=X.name)
    if is_xarray(X):
        return _like_xarray(X, values, are_deviations)
    if _is_arrow(X):
        return _like_arrow(X, values)
    if _is_polars_frame(X):
        return X.with_columns(type(X)(values, schema=variables.columns, orient="row"))
    if hasattr(X, "to_frame"):  # a polars series
        return type(X)(X.name, values)
    return values
