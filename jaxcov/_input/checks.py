"""Refuse values that would give a wrong number: NaN, infinity, and scales out of range."""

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
from jaxcov._statistics.data import MORE_THAN_ONE, Weights, too_few

_FILL_REMEDY = ' If that is a fill value, replace it with NaN and pass nan_policy="omit".'
_WEIGHTED = (
    " With weights it is their effective number that counts: one value may outweigh the others, or "
    "all may weigh too little beside the other rows."
)


class Ranges(NamedTuple):
    """Each column's least and greatest value in each data set, and whether any are missing."""

    low: np.ndarray
    high: np.ndarray
    has_missing: bool

    @property
    def peak(self) -> np.ndarray:
        """Each column's greatest magnitude."""
        return np.maximum(-self.low, self.high)

    @property
    def spread(self) -> np.ndarray:
        """How far each column's values lie apart."""
        return self.high - self.low


@compiled
def _extremes_on_device(array: Array) -> tuple[Array, Array, Array]:
    missing = jnp.any(jnp.isnan(array), axis=-2)
    return jnp.nanmin(array, axis=-2), jnp.nanmax(array, axis=-2), missing


def _extremes(array: AnyArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's least and greatest value apart from NaN, and whether it has a NaN."""
    if isinstance(array, Array) and not is_in_host_memory(array):
        low, high, missing = map(to_host, _extremes_on_device(array))
        return low, high, missing
    array = np.asarray(array)  # NumPy is quicker down the rows than XLA, and compiles nothing
    with np.errstate(all="ignore"):
        low = array.min(axis=-2)
        missing = np.isnan(low)
        if missing.any():
            low = np.fmin.reduce(array, axis=-2)
        return low, np.fmax.reduce(array, axis=-2), missing


def _at_least_float64(values: np.ndarray) -> np.ndarray:
    """Floats in float64, unless they are wider."""
    return values if values.itemsize > 8 else values.astype(np.float64)


def _first_column(bad: NDArray[np.bool_]) -> int:
    """The first column that is marked in any data set."""
    return int(bad.reshape(-1, bad.shape[-1]).any(axis=0).argmax())


def check_finite(table: Table) -> Ranges:
    """Refuse infinity, and NaN unless it is to be omitted. Unknown ranges are zeros."""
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
        raise table.missing(_first_column(infinite | missing), "NaN or infinity")
    if infinite.any():
        raise ValueError(
            f"Found infinity in {table.column(_first_column(infinite))}, which is never a missing "
            "value. Replace it with NaN if it stands for one."
        )
    return Ranges(low, high, has_missing=bool(missing.any()))


def _refuse_scale(
    table: Table, sizes: np.ndarray, bad: NDArray[np.bool_], dtype: DTypeLike, remedy: str = ""
) -> None:
    """Refuse the first column that is marked ``bad``, if any, and say which size it has."""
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
    """Refuse values that are not finite, or whose squares would overflow, summed over ``rows``."""
    ranges = check_finite(table)
    if dtype is None:
        dtype = table.dtype
    with np.errstate(over="ignore"):
        size = np.maximum(ranges.peak, ranges.spread * math.sqrt(rows))
    overflows = size > math.sqrt(np.finfo(dtype).max)
    _refuse_scale(table, ranges.peak, overflows, dtype, _FILL_REMEDY)
    return ranges


def check_spread(table: Table, ranges: Ranges, rows: int) -> None:
    """Refuse a column that varies, but by so little that its squares would vanish."""
    info = np.finfo(table.dtype)
    least = math.sqrt(max(400, 2 * rows) * float(info.tiny))
    whole_spread = np.fmax.reduce(ranges.high, None) - np.fmin.reduce(ranges.low, None)
    if whole_spread < math.sqrt(info.tiny / info.eps):
        least = math.inf  # a whole table needs room below it, for its small eigenvalues
    spread = ranges.spread
    _refuse_scale(table, spread, (spread > 0) & (spread < least), table.dtype)


def check_rows(table: Table, weights: Weights[AnyArray] | None) -> Ranges:
    """Refuse a whole data set whose values are not finite, too large, or too close together."""
    rows = table.shape[-2]
    total_weight: float = rows
    if weights is not None and not is_traced(weights):
        total_weight = float(np.max(weights.totals().weight))
    ranges = check_squares(table, rows=max(rows, total_weight))
    check_spread(table, ranges, rows)
    return ranges


def check_matrix(table: Table) -> None:
    """Refuse a matrix that is not finite, or that the float type cannot hold."""
    peak = check_finite(table).peak
    info = np.finfo(table.dtype)
    overflows = peak > float(info.max)
    vanishes = (peak > 0) & (peak.max() < float(info.tiny))
    _refuse_scale(table, peak, overflows | vanishes, table.dtype)


def check_counts(counts: AnyArray, columns: Columns, whose: str, weighted: bool) -> None:
    """Refuse a column that has no variance, given each one's effective number of values."""
    if is_traced(counts):
        return
    bad = too_few(to_host(counts), counts.dtype)
    if bad.any():
        note = _WEIGHTED if weighted else ""
        raise ValueError(
            f"Found fewer than two values in {columns.name(_first_column(bad))} of {whose}, "
            f"so it has no variance. Drop the column, or on a grid mask it.{note}"
        )


def check_effective_rows(rows: AnyArray | float, dtype: DTypeLike) -> None:
    """Refuse weights that leave next to nothing beside one row."""
    if is_traced(rows):
        return
    least = np.min(rows)
    if too_few(least, dtype):
        wider = ", or turn on JAX's x64 mode and pass float64" if least >= MORE_THAN_ONE else ""
        raise ValueError(
            f"The weights leave only one sample, or none: the effective number of rows is "
            f"{least:.6g}, and a covariance needs at least 2 rows that count. Even them out{wider}."
        )
