"""From whatever the user passed to a real array of the right rank, with its column labels."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True)
class Table:
    """An array whose type and shape are known to be good. Its values have not been read.

    Attributes:
        bucketed: Pad the rows to a round number when loading, so that nearby row counts share
            one compiled program.
    """

    array: Array | NDArray[Any]
    name: str = "X"
    labels: Sequence[Any] | None = None
    bucketed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The float type to compute in: at least float32, and float64 only where JAX allows it."""
        given = self.array.dtype
        wide = given.itemsize >= (8 if jnp.issubdtype(given, jnp.floating) else 4)
        return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))

    def column(self, index: int) -> str:
        """How an error names a column."""
        label = "" if self.labels is None else f"{self.labels[index]!r} at position "
        return f"column {label}{index} of {self.name}"

    def missing(self, index: int, what: str) -> ValueError:
        """The error for a column with gaps."""
        return ValueError(f"Found {what} in {self.column(index)}. Drop or impute those entries.")

    def not_numeric(self, index: int, what: Any) -> TypeError:
        """The error for a column that is not real numbers."""
        remedy = "Drop the column or convert it to numbers."
        if "complex" in str(what):
            remedy = "Pass real and imaginary parts as separate columns."
        return TypeError(f"Expected real numbers in {self.column(index)}, found {what}. {remedy}")


def _labels(X: Any) -> list[Any] | None:
    if hasattr(X, "columns"):  # pandas, polars
        return list(X.columns)
    if getattr(X, "dims", None) and X.dims[-1] in getattr(X, "coords", ()):  # xarray
        return list(X.coords[X.dims[-1]].values.tolist())
    return None


def _holds_numbers(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):  # polars, which would hand dates over as numbers
        return bool(dtype.is_numeric()) or str(dtype) == "Boolean"
    return getattr(dtype, "kind", "O") in "biufO"


def _from_objects(table: Table) -> NDArray[np.float64]:
    """Convert a column at a time. NumPy alone would parse text and not say where it failed."""
    result = np.empty(table.shape)
    for index in range(table.shape[-1]):
        column = np.asarray(table.array[..., index])
        for kind in dict.fromkeys(map(type, column.flat)):
            if kind.__name__ in ("NoneType", "NAType"):
                raise table.missing(index, "missing values")
            real = issubclass(kind, (numbers.Real, np.bool_)) or kind.__name__ == "Decimal"
            if not real or issubclass(kind, np.timedelta64):
                raise table.not_numeric(index, "text" if issubclass(kind, str) else kind.__name__)
        result[..., index] = column
    return result


def _to_numpy(X: Any, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows must be equally long.") from error
    # One string in a nested list turns every entry into a string; keep the entries as they were.
    return np.asarray(X, object) if array.dtype.kind in "US" and isinstance(X, Sequence) else array


def as_table(X: Any, name: str = "X") -> Table:
    """Check that ``X`` is a dense array of real numbers with at least one axis."""
    if isinstance(X, Table):
        return X
    if hasattr(X, "todense"):
        raise TypeError(f"{name} is sparse, and centring makes it dense. Pass {name}.todense().")
    labels = _labels(X)
    for index, dtype in enumerate(getattr(X, "dtypes", ()) if labels else ()):
        if not _holds_numbers(dtype):
            raise Table(np.empty(0), name, labels).not_numeric(index, dtype)
    table = Table(X if isinstance(X, Array) else _to_numpy(X, name), name, labels)
    if not table.shape:
        raise TypeError(f"{name} must be an array of numbers, got {type(X).__name__}.")
    if np.ma.is_masked(X):
        masked = np.ma.getmaskarray(X).reshape(-1, table.shape[-1]).any(axis=0)
        raise table.missing(int(masked.argmax()), "masked entries")
    dtype = table.array.dtype
    if dtype.kind == "O":
        return dataclasses.replace(table, array=_from_objects(table))
    if dtype.kind in "mM" or not any(
        jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)
    ):
        raise table.not_numeric(0, "text" if dtype.kind in "UST" else dtype)
    return table


def read_data(X: Any, name: str = "X", min_rows: int = 2) -> Table:
    """Check that ``X`` is one or more data sets, with rows as observations."""
    table = as_table(X, name)
    if 0 in table.shape:
        raise ValueError(f"{name} is empty, with shape {table.shape}. Pass rows of observations.")
    if len(table.shape) == 1:
        raise ValueError(
            f"{name} is one-dimensional, but needs rows of observations and columns of variables. "
            f"For a single variable, pass {name}.reshape(-1, 1)."
        )
    if table.shape[-2] < min_rows:
        raise ValueError(
            f"{name} has only one row, and a covariance needs at least 2 rows. "
            "Rows are observations: transpose it if they are in its columns."
        )
    return table


def read_square(S: Any, name: str) -> Table:
    """Check that ``S`` is one or more square matrices."""
    table = as_table(S, name)
    if len(table.shape) < 2 or table.shape[-1] != table.shape[-2] or 0 in table.shape:
        raise ValueError(
            f"{name} must be a non-empty square matrix, got shape {table.shape}. "
            "For rows of observations, use jaxcov.estimate(X)."
        )
    return table
