"""What is particular to each library's container: its columns' types, and making one like it.

None of those libraries is imported. narwhals would not replace this file: it refuses repeated
labels, and knows neither xarray nor masked arrays.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.labels import Labels

# polars and Arrow would hand dates and durations over as numbers.
_NUMERIC = re.compile(r"u?int|(half)?float|double|bool|decimal|null", re.IGNORECASE)
_INDEX = re.compile(r"__index_level_\d+__")


def refuse_other_containers(X: Any, name: str) -> None:
    """Say what to pass in place of a container that is not one dense table."""
    if hasattr(X, "todense"):
        raise TypeError(f"{name} is sparse, and centring makes it dense. Pass {name}.todense().")
    if hasattr(X, "data_vars"):
        raise TypeError(
            f"{name} is an xarray.Dataset. Pass one DataArray with the ordered variables last: "
            f'{name}["name"], or {name}.to_dataarray().T to make each data variable a column.'
        )
    if hasattr(X, "collect_schema") and not hasattr(X, "shape"):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")


def _stored_index(X: Any) -> list[str]:
    """The columns in which pandas kept its index, on the way to Arrow or Parquet."""
    if hasattr(X, "column_names"):
        listed = (getattr(X.schema, "pandas_metadata", None) or {}).get("index_columns", ())
        return [name for name in X.column_names if name in listed or _INDEX.fullmatch(name)]
    return list(filter(_INDEX.fullmatch, X.columns)) if hasattr(X, "collect_schema") else []


def split_off_index(X: Any) -> tuple[Any, Labels | None]:
    """The container's variables, and the labels of its rows."""
    if not (stored := _stored_index(X)):
        return X, Labels.along(X, -2)
    arrow = hasattr(X, "column_names")
    levels = [X[name].to_pylist() if arrow else X[name].to_list() for name in stored]
    index = Labels(tuple(zip(*levels, strict=True) if levels[1:] else levels[0]))
    return X.drop_columns(stored) if arrow else X.drop(stored), index


def first_not_numeric(X: Any) -> tuple[int, Any] | None:
    """The position and type of a dataframe's first column that cannot hold real numbers."""
    if not hasattr(X, "columns"):
        return None
    types = X.schema.types if hasattr(X, "column_names") else getattr(X, "dtypes", ())
    for index, dtype in enumerate(types):
        if not (dtype.kind in "biufO" if hasattr(dtype, "kind") else _NUMERIC.match(str(dtype))):
            return index, dtype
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


def of_the_same_kind(X: Any, values: NDArray[Any]) -> Any:
    """``values`` with the labels of ``X``, if that is a dataframe or a series; else as they are."""
    if not hasattr(X, "shape") or values.shape != (variables := split_off_index(X)[0]).shape:
        return values
    if hasattr(X, "iloc"):
        names = {"columns": X.columns} if X.ndim == 2 else {"name": X.name}
        return X._constructor(values, index=X.index, **names)
    if hasattr(X, "dims"):
        return X.copy(data=values)
    if hasattr(X, "column_names"):
        filled, stored = iter(values.T), _stored_index(X)
        arrays = [X[name] if name in stored else next(filled) for name in X.column_names]
        return type(X).from_arrays(
            arrays, X.column_names, metadata=X.schema.metadata if stored else None
        )
    if hasattr(X, "collect_schema"):
        return X.with_columns(type(X)(values, schema=variables.columns, orient="row"))
    return type(X)(X.name, values) if hasattr(X, "to_frame") else values
