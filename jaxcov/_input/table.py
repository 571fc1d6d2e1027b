"""Defines `Table`, which holds any accepted input as an array of real numbers with its labels."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._columns.fill_values import with_fill_masked
from jaxcov._columns.forms import Form, is_xarray
from jaxcov._columns.labels import BatchLabels, Labels, align, name_column, reordered
from jaxcov._input.containers import (
    first_not_numeric,
    is_sequence_of_containers,
    refuse_other_containers,
    split_off_index,
)
from jaxcov._input.placing import Field
from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.float64 import is_float64_without_x64
from jaxcov._runtime.tracing import AnyArray

NAN_POLICIES = ("raise", "omit")
NO_MASK = " To exclude cells that are always missing, pass Grid(shape, mask=...)."


@dataclasses.dataclass(frozen=True)
class Table:
    """An input array with a validated dtype and shape, and its labels. Its values are unchecked.

    Attributes:
        name: The name of the input in error messages.
        labels: The labels of the last axis, the columns.
        omit: Whether NaN marks a missing value. If so, masked entries, fill values and nulls have
            been converted to NaN.
        index: The labels of the second last axis, the rows. For a list of tables, this is an object
            array with the row labels of each.
        field: How the input was flattened from the shape of a grid, if it was.
        form: The dimensions of the columns, if the input was an xarray.
        back: If the dimensions of the columns were moved to the end, the permutation of the last
            axes that restores the input's order.
        relaid: Whether the input was a list of gridded arrays, of which some had to be transposed
            or reordered to match the first.
    """

    array: AnyArray
    name: str = "X"
    labels: Labels | None = None
    omit: bool = False
    index: BatchLabels = None
    field: Field | None = None
    form: Form | None = None
    back: tuple[int, ...] = ()
    relaid: bool = False

    def replace(self, **changes: Any) -> "Table":
        """Return a copy with the given fields replaced."""
        return dataclasses.replace(self, **changes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.array.shape

    @property
    def is_square(self) -> bool:
        """Whether the table has as many rows as columns."""
        return self.shape[-2:-1] == self.shape[-1:]

    @property
    def dtype(self) -> np.dtype:
        """The float dtype to compute in: at least float32, and float64 only in JAX's x64 mode."""
        given = self.array.dtype
        wide = given.itemsize >= (8 if jnp.issubdtype(given, jnp.floating) else 4)
        return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))

    def column(self, index: int) -> str:
        """Describe the column at ``index`` for an error message, with its label and grid cell."""
        words = f"{name_column(self.labels, index)} of {self.name}"
        if self.field is None:
            return words
        cell = np.unravel_index(self.field.cells[index], self.field.shape)
        return f"{words}, the cell {tuple(map(int, cell))}"

    def missing(self, is_missing: NDArray[np.bool_], what: str) -> ValueError:
        """Return the error for missing values, which the message describes as ``what``.

        ``is_missing`` flags either the entries or the columns. The message names the first flagged
        column. In a square table it names the one with the most flagged entries, because one blank
        variable of a covariance matrix puts a missing value into every column.
        """
        counts = is_missing.reshape(-1, self.shape[-1]).sum(axis=0)
        index = int(np.argmax(counts if self.is_square else counts > 0))
        hint = "" if self.field is None else NO_MASK
        return ValueError(
            f"Found {what} in {self.column(index)}. Drop or impute those entries. In functions "
            'that accept it, nan_policy="omit" treats NaN, masked entries, declared fill values '
            f"and nulls as missing values.{hint}"
        )

    def not_numeric(self, index: int, what: str) -> TypeError:
        """Return the error for column ``index`` holding ``what`` in place of real numbers."""
        remedy = "Drop the column or convert it to numbers."
        if "complex" in what:
            remedy = "Pass real and imaginary parts as separate columns."
        return TypeError(f"Expected real numbers in {self.column(index)}, found {what}. {remedy}")

    def aligned_to(self, labels: Labels | None) -> "Table":
        """Reorder the table's columns to match ``labels``, if it has the same set of labels."""
        order = align(labels, self.labels, self.name)
        if order is None:
            return self
        return self.replace(array=self.array[..., order], labels=labels)

    def require_columns(self, p: int, whose: str, note: str = "") -> None:
        """Raise unless the table has ``p`` columns, suggesting the likely cause in the message.

        ``whose`` names the object that has ``p`` columns. ``note`` is the hint to give if no cause
        is recognized.
        """
        if self.shape[-1] == p:
            return
        hint = note
        if self.shape[-2:-1] == (p,):
            hint = f" It looks transposed: rows are observations, so pass {self.name}.T."
        elif len(self.shape) == 1:
            hint = " A one-dimensional array is read as one row, with a value for each column."
            if self.shape[0] % p == 0:
                hint += f" For several rows, pass {self.name}.reshape(-1, {p})."
        raise ValueError(
            f"{self.name} must have {p} columns, as {whose} does; got shape {self.shape}.{hint}"
        )


def omits(nan_policy: str) -> bool:
    """Validate ``nan_policy``, and return whether it allows missing values."""
    return one_of("nan_policy", nan_policy, NAN_POLICIES) == "omit"


def _is_real(kind: type) -> bool:
    """Return whether a Python type is a type of real numbers.

    ``np.timedelta64`` is excluded, although NumPy counts it as an integer type.
    """
    if issubclass(kind, np.timedelta64):
        return False
    return issubclass(kind, (numbers.Real, np.bool_)) or kind.__name__ == "Decimal"


def _from_objects(table: Table) -> NDArray[np.float64]:
    """Convert a table of dtype ``object`` to float64, raising for entries that are not numbers.

    NumPy's own conversion would parse strings, and would not say in which column it failed.
    """
    result = np.empty(table.shape)
    has_nulls = False
    for index in range(table.shape[-1]):
        column = np.asarray(table.array[..., index])
        for kind in dict.fromkeys(map(type, column.flat)):
            if kind.__name__ in ("NoneType", "NAType", "MaskedConstant"):
                has_nulls = True
                filled = [math.nan if type(x) is kind else x for x in column.flat]
                column = np.array(filled, object).reshape(column.shape)
            elif not _is_real(kind):
                raise table.not_numeric(index, "text" if issubclass(kind, str) else kind.__name__)
        result[..., index] = column
    if has_nulls and not table.omit:
        raise table.missing(np.isnan(result), "missing values")
    return result


def _not_rectangular(name: str) -> ValueError:
    """Return the error for an input whose rows or tables have unequal sizes."""
    return ValueError(f"{name} is not rectangular: its rows must be equally long.")


def _to_numpy(X: Any, name: str) -> np.ndarray:
    """Convert ``X`` to a NumPy array, preserving its mask if it has one."""
    try:
        array = np.asanyarray(X)  # a netCDF variable, for example, gives a masked array
    except ValueError as error:
        raise _not_rectangular(name) from error
    if array.dtype.kind in "US" and isinstance(X, Sequence):
        # One string in a nested list has turned every entry into a string.
        return np.asarray(X, object)
    return array


def stacked(parts: Sequence[Table], name: str, omit: bool) -> Table:
    """Stack tables along a new first axis, aligning their columns to the first labelled table."""
    if len({part.shape for part in parts}) > 1:
        raise _not_rectangular(name)
    labels = next((part.labels for part in parts if part.labels), None)
    array = np.stack([part.aligned_to(labels).array for part in parts])
    if array.ndim <= 2:
        return Table(array, name, labels, omit)
    batch = parts[0].shape[:-2]
    index = np.stack([np.broadcast_to(np.asarray(part.index, object), batch) for part in parts])
    return Table(array, name, labels, omit, index)


def _check_dtype(table: Table) -> None:
    """Raise unless the table's dtype is floating-point, integer, boolean or ``object``."""
    dtype = table.array.dtype
    real = any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))
    if dtype.kind in "mM" or not (real or dtype.kind == "O"):
        raise table.not_numeric(0, "text" if dtype.kind in "UST" else str(dtype))


def _masked_to_nan(table: Table, masked: NDArray[np.bool_], what: str) -> Table:
    """Replace the ``masked`` entries with NaN, or raise if missing values are not allowed.

    ``what`` describes the masked entries in the error message.
    """
    if not table.omit:
        raise table.missing(masked, what)
    return table.replace(array=np.where(masked, np.float32(np.nan), table.array))


def as_table(X: Any, name: str = "X", omit: bool = False) -> Table:
    """Convert ``X`` to a `Table`, raising unless it is a dense real array with at least one axis.

    All input passes through this function: data, chunks, operands, weights, and the input of the
    scikit-learn estimators. ``name`` is used in error messages, and ``omit`` says whether missing
    values are allowed.
    """
    if isinstance(X, Table):
        return X
    refuse_other_containers(X, name)
    if is_sequence_of_containers(X):
        return stacked([as_table(item, name, omit) for item in X], name, omit)
    X, index = split_off_index(X)
    labels = Labels.along(X, -1)
    not_numeric = first_not_numeric(X)
    if not_numeric is not None:
        raise Table(np.empty(0), name, labels).not_numeric(*not_numeric)

    # A float64 JAX array outside x64 mode is copied to the host, so that it is rounded to float32
    # as carefully as a NumPy array.
    stays_on_device = isinstance(X, Array) and not is_float64_without_x64(X)
    array = X if stays_on_device else _to_numpy(with_fill_masked(X), name)
    table = Table(array if stays_on_device else np.asarray(array), name, labels, omit, index)
    if not table.shape:
        raise TypeError(f"{name} must be an array of numbers, got {type(X).__name__}.")
    _check_dtype(table)
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        what = "the declared fill value" if is_xarray(X) else "masked entries"
        table = _masked_to_nan(table, np.ma.getmaskarray(array), what)
    if array.dtype.kind == "O":
        table = table.replace(array=_from_objects(table))
    return table


def require_rows(table: Table, min_rows: int = 2) -> Table:
    """Return the table, and raise unless it has shape ``(..., n, p)`` with ``n >= min_rows``."""
    name = table.name
    if 0 in table.shape:
        raise ValueError(f"{name} is empty, with shape {table.shape}. Pass rows of observations.")
    if len(table.shape) == 1 and table.field is not None:
        raise ValueError(
            f"{name} is a single field, that is, one observation of the grid. Stack several "
            "observations along a first axis."
        )
    if len(table.shape) == 1:
        raise ValueError(
            f"{name} is one-dimensional, but needs rows of observations and columns of variables. "
            f"For a single variable, pass {name}.reshape(-1, 1)."
        )
    if table.shape[-2] < min_rows:
        raise ValueError(
            f"{name} has only one row, and a covariance needs at least 2 rows. "
            f"Rows are observations, so transpose {name} if the observations are its columns."
        )
    return table


def _rows_go_by_position(matrix: Table) -> bool:
    """Return whether a square matrix's rows should be matched to its columns by position.

    This is so if one axis has the default index 0, 1, 2, ..., which was probably not meant as
    labels. That index does count as labels if the other axis has the same numbers and the matrix is
    not symmetric as it stands.
    """
    if not isinstance(matrix.index, Labels) or matrix.labels is None:
        return False
    if not (matrix.index.are_positions or matrix.labels.are_positions):
        return False
    if not matrix.index.has_same_labels(matrix.labels):
        return True
    return np.allclose(matrix.array, matrix.array.mT, equal_nan=True)


def read_square(S: Any, name: str) -> Table:
    """Read ``S`` as one or more square matrices, with the rows aligned to the column labels."""
    table = as_table(S, name)
    if len(table.shape) < 2 or table.shape[-1] != table.shape[-2] or 0 in table.shape:
        raise ValueError(
            f"{name} must be a non-empty square matrix, got shape {table.shape}. "
            "For rows of observations, use jaxcov.estimate(X)."
        )
    if _rows_go_by_position(table):
        return table
    order = align(table.labels, table.index, name)
    return table.replace(array=reordered(table.array, order, axis=-2), index=table.labels)
