"""What is particular to each library's container: its columns' types, and making one like it.

None of those libraries is imported. narwhals would not replace this file: it refuses repeated
labels, and knows neither xarray nor masked arrays.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# polars and Arrow would hand dates and durations over as numbers.
_NUMERIC = re.compile(r"u?int|(half)?float|double|bool|decimal|null", re.IGNORECASE)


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
    if values.shape != getattr(X, "shape", None):
        return values
    if hasattr(X, "iloc"):
        names = {"columns": X.columns} if X.ndim == 2 else {"name": X.name}
        return X._constructor(values, index=X.index, **names)
    if hasattr(X, "dims"):
        return X.copy(data=values)
    if hasattr(X, "column_names"):
        return type(X).from_arrays(list(values.T), names=X.column_names)
    if hasattr(X, "collect_schema"):
        return type(X)(values, schema=X.columns, orient="row")
    return type(X)(X.name, values) if hasattr(X, "to_frame") else values
