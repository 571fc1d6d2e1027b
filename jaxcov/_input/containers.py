"""What is particular to each library's container: its columns' types, and making one like it.

None of those libraries is imported. narwhals would not replace this file: it refuses repeated
labels, and knows neither xarray nor masked arrays.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcov._columns.fill_values import FILL_ATTRIBUTES
from jaxcov._columns.forms import is_xarray
from jaxcov._columns.labels import Labels

# polars and Arrow would hand dates and durations over as numbers.
_NUMERIC = re.compile(r"u?int|(half)?float|double|bool|decimal|null", re.IGNORECASE)
_INDEX = re.compile(r"__index_level_\d+__")

# An xarray's attributes that hold for its own values only. Readers hide values by them.
_OF_OWN_VALUES = (*FILL_ATTRIBUTES, "valid_range", "valid_min", "valid_max", "actual_range")
# What of a file's encoding suits any values. The rest says how to pack or round them.
_LOSSLESS_ENCODING = ("grid_mapping", "zlib", "complevel", "shuffle")


def _is_pandas(X: Any) -> bool:
    return hasattr(X, "iloc")


def _is_arrow(X: Any) -> bool:
    return hasattr(X, "column_names")


def _is_polars_frame(X: Any) -> bool:
    return hasattr(X, "collect_schema")


def refuse_other_containers(X: Any, name: str) -> None:
    """Say what to pass in place of a container that is not one dense table."""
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
    """The columns in which pandas kept its index, on the way to Arrow or Parquet."""
    if _is_arrow(X):
        metadata = getattr(X.schema, "pandas_metadata", None) or {}
        listed = metadata.get("index_columns", ())
        return [name for name in X.column_names if name in listed or _INDEX.fullmatch(name)]
    if _is_polars_frame(X):
        return [name for name in X.columns if _INDEX.fullmatch(name)]
    return []


def split_off_index(X: Any) -> tuple[Any, Labels | None]:
    """The container's variables, and the labels of its rows."""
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
    """Whether a column of this type, which may be any library's, can hold real numbers."""
    if hasattr(dtype, "kind"):
        return dtype.kind in "biufO"
    return _NUMERIC.match(str(dtype)) is not None


def first_not_numeric(X: Any) -> tuple[int, str] | None:
    """The position and type of a dataframe's first column that cannot hold real numbers."""
    if not hasattr(X, "columns"):
        return None
    types = X.schema.types if _is_arrow(X) else getattr(X, "dtypes", ())
    for index, dtype in enumerate(types):
        if not _holds_real_numbers(dtype):
            return index, str(dtype)
    return None


def is_sequence_of_containers(X: Any) -> bool:
    """Whether ``np.asarray`` would drop the masks or labels of a sequence's items."""
    if not isinstance(X, Sequence) or isinstance(X, (str, bytes)) or not X:
        return False
    if isinstance(X[0], (int, float, np.generic)) or X[0] is np.ma.masked:
        return False
    marks = ("iloc", "dims", "columns", "mask")
    return any(
        is_sequence_of_containers(item) or any(hasattr(item, mark) for mark in marks) for item in X
    )


def _like_xarray(X: Any, values: np.ndarray, are_deviations: bool) -> Any:
    """``values`` with an xarray's coordinates, and without what would spoil them in a file."""
    result = X.copy(data=values)
    result.encoding = {key: X.encoding[key] for key in _LOSSLESS_ENCODING if key in X.encoding}
    # An array that was never unpacked has its scale and offset among its attributes. Values in the
    # same units need both, but the offset does not apply to a difference.
    unsuited = (*_OF_OWN_VALUES, "add_offset") if are_deviations else _OF_OWN_VALUES
    result.attrs = {key: value for key, value in result.attrs.items() if key not in unsuited}
    return result


def _like_arrow(X: Any, values: np.ndarray) -> Any:
    """``values`` as an Arrow table like ``X``, with any index that pandas stored in that."""
    stored = _stored_index(X)
    columns = iter(values.T)
    arrays = [X[name] if name in stored else next(columns) for name in X.column_names]
    metadata = X.schema.metadata if stored else None
    return type(X).from_arrays(arrays, X.column_names, metadata=metadata)


def of_the_same_kind(X: Any, values: np.ndarray, are_deviations: bool = False) -> Any:
    """``values`` with the labels of ``X``, if that is a labelled container of their shape.

    ``are_deviations`` says that they are standard deviations, and not values such as ``X`` holds.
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
