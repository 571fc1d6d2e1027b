"""Raises errors for data that would give wrong results: NaN, infinity and extreme scales."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import NDArray

from jaxcov._columns.columns import Columns
from jaxcov._input.table import Table
from jaxcov._runtime.devices import is_in_host_memory, to_host
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_eager, is_traced
from jaxcov._statistics.data import MORE_THAN_ONE, Weights, too_few_rows

_FILL_REMEDY = ' If that is a fill value, replace it with NaN and pass nan_policy="omit".'
_WEIGHTS_NOTE = (
    " With weights, the effective number of values is what counts. It is too small if one value "
    "has nearly all the weight, or if all of the column's observed rows have negligible weight."
)


class Ranges(NamedTuple):
    """The minimum and maximum of each column of each data set, and whether any value is missing."""

    low: np.ndarray
    high: np.ndarray
    has_missing: bool

    @property
    def peak(self) -> np.ndarray:
        """The largest absolute value in each column."""
        return np.maximum(-self.low, self.high)

    @property
    def spread(self) -> np.ndarray:
        """The range of each column: its maximum minus its minimum."""
        return self.high - self.low


@compiled
def _extremes_on_device(array: Array) -> tuple[Array, Array, Array]:
    missing = jnp.any(jnp.isnan(array), axis=-2)
    return jnp.nanmin(array, axis=-2), jnp.nanmax(array, axis=-2), missing


def _extremes(array: AnyArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's minimum and maximum ignoring NaN, and whether it contains a NaN."""
    if isinstance(array, Array) and not is_in_host_memory(array):
        low, high, missing = map(to_host, _extremes_on_device(array))
        return low, high, missing
    array = np.asarray(array)  # NumPy reduces over rows faster than XLA, and needs no compilation
    with np.errstate(all="ignore"):
        low = array.min(axis=-2)
        missing = np.isnan(low)
        if missing.any():
            low = np.fmin.reduce(array, axis=-2)
        return low, np.fmax.reduce(array, axis=-2), missing


def _at_least_float64(values: np.ndarray) -> np.ndarray:
    """Cast floats to float64, unless their dtype is already wider."""
    return values if values.itemsize > 8 else values.astype(np.float64)


def _first_column(bad: NDArray[np.bool_]) -> int:
    """Return the index of the first column for which ``bad`` is true in any data set."""
    return int(bad.reshape(-1, bad.shape[-1]).any(axis=0).argmax())


def check_finite(table: Table) -> Ranges:
    """Raise if the table contains infinity, or contains NaN while missing values are not allowed.

    Returns the range of each column. The ranges are zero where they are not computed: for empty,
    non-float or traced arrays.
    """
    array = table.array
    zeros = np.zeros(table.shape[-1])
    if not array.size or not jnp.issubdtype(array.dtype, jnp.floating):
        return Ranges(zeros, zeros, has_missing=False)
    if isinstance(array, Array) and not is_eager(array):
        return Ranges(zeros, zeros, has_missing=table.omit)
    low, high, missing = _extremes(array)
    low = _at_least_float64(low)
    high = _at_least_float64(high)
    infinite = np.isinf(low) | np.isinf(high)
    if not table.omit and (infinite | missing).any():
        bad = ~np.isfinite(to_host(array)) if table.is_square else infinite | missing
        raise table.missing(bad, "NaN or infinity")
    if infinite.any():
        raise ValueError(
            f"Found infinity in {table.column(_first_column(infinite))}, which is never a missing "
            "value. If it stands for a missing value, replace it with NaN."
        )
    return Ranges(low, high, has_missing=bool(missing.any()))


def _check_scale(
    table: Table, sizes: np.ndarray, bad: NDArray[np.bool_], dtype: DTypeLike, remedy: str = ""
) -> None:
    """Raise if any column is flagged in ``bad`` as having a scale that ``dtype`` cannot handle.

    The message names the first such column, gives its entry in ``sizes``, and ends in ``remedy``.
    """
    if not np.any(bad):
        return
    column = _first_column(bad)
    size = np.max(np.where(bad, sizes, 0)[..., column])
    wider = " or turn on JAX's x64 mode and pass float64" if dtype == np.float32 else ""
    raise ValueError(
        f"Found a scale of {size:.1e} in {table.column(column)}, which takes its covariance "
        f"out of the range of {dtype}. Rescale it{wider}.{remedy}"
    )


def check_squares(table: Table, dtype: np.dtype | None = None, rows: float = 0) -> Ranges:
    """Raise if any value is not finite, or if a sum of squares over ``rows`` rows could overflow.

    NaN is allowed if the table allows missing values. Returns the range of each column.
    """
    ranges = check_finite(table)
    if dtype is None:
        dtype = table.dtype
    with np.errstate(over="ignore"):
        size = np.maximum(ranges.peak, ranges.spread * math.sqrt(rows))
    overflows = size > math.sqrt(np.finfo(dtype).max)
    _check_scale(table, ranges.peak, overflows, dtype, _FILL_REMEDY)
    return ranges


def check_underflow(table: Table, ranges: Ranges, rows: int) -> None:
    """Raise if a non-constant column has so small a range that its squares would underflow."""
    info = np.finfo(table.dtype)
    min_range = math.sqrt(max(400, 2 * rows) * float(info.tiny))
    table_range = np.fmax.reduce(ranges.high, None) - np.fmin.reduce(ranges.low, None)
    if table_range < math.sqrt(info.tiny / info.eps):
        min_range = math.inf  # the whole table is tiny, so its small eigenvalues would underflow
    spread = ranges.spread
    _check_scale(table, spread, (spread > 0) & (spread < min_range), table.dtype)


def check_rows(table: Table, weights: Weights[AnyArray] | None) -> Ranges:
    """Raise if a data set has non-finite values, or a variance that would overflow or underflow.

    NaN is allowed if the table allows missing values. Returns the range of each column.
    """
    rows = table.shape[-2]
    total_weight: float = rows
    if weights is not None and not is_traced(weights):
        total_weight = float(np.max(weights.totals().weight))
    ranges = check_squares(table, rows=max(rows, total_weight))
    check_underflow(table, ranges, rows)
    return ranges


def check_matrix(table: Table) -> None:
    """Raise if a matrix is not finite, or if it would overflow or underflow its float dtype."""
    peak = check_finite(table).peak
    info = np.finfo(table.dtype)
    overflows = peak > float(info.max)
    underflows = (peak > 0) & (peak.max() < float(info.tiny))
    _check_scale(table, peak, overflows | underflows, table.dtype)


def check_counts(counts: AnyArray, columns: Columns, whose: str, weighted: bool) -> None:
    """Raise if a column has too few observed values to estimate its variance.

    Args:
        counts: The effective number of observed values in each column.
        columns: The column metadata, used to name the column in the message.
        whose: The name of the data in the message.
        weighted: Whether the rows have weights, which adds an explanation to the message.
    """
    if is_traced(counts):
        return
    bad = too_few_rows(to_host(counts), counts.dtype)
    if bad.any():
        note = _WEIGHTS_NOTE if weighted else ""
        raise ValueError(
            f"Found fewer than two values in {columns.name(_first_column(bad))} of {whose}, "
            f"so it has no variance. Drop the column, or exclude it with the grid's mask.{note}"
        )


def check_effective_rows(rows: AnyArray | float, dtype: DTypeLike) -> None:
    """Raise if the row weights give an effective sample size ``rows`` of about 1 or less."""
    if is_traced(rows):
        return
    least = np.min(rows)
    if too_few_rows(least, dtype):
        wider = ", or turn on JAX's x64 mode and pass float64" if least >= MORE_THAN_ONE else ""
        raise ValueError(
            f"The weights leave only one sample, or none: the effective number of rows is "
            f"{least:.6g}, and a covariance needs at least 2 rows with non-negligible weight. "
            f"Make the weights more even{wider}."
        )
