"""Refuse values that would give a wrong number: NaN, infinity, and scales out of range."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._columns.labels import Labels, name_column
from jaxcov._input.table import Table
from jaxcov._runtime.devices import is_in_host_memory, to_host
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import is_eager, is_traced
from jaxcov._statistics.data import MORE_THAN_ONE, Weights, too_few

_WEIGHTED = (
    " With weights it is their effective number that counts: one value may outweigh the others, or "
    "all may weigh too little beside the other rows."
)


class Ranges(NamedTuple):
    """Each column's least and greatest value in each data set, and whether any are missing."""

    low: NDArray[Any]
    high: NDArray[Any]
    gaps: bool


@compiled
def _ranges_on_device(array: Array) -> tuple[Array, Array, Array]:
    missing = jnp.any(jnp.isnan(array), axis=-2)
    return jnp.nanmin(array, axis=-2), jnp.nanmax(array, axis=-2), missing


def _ranges(array: Any) -> tuple[NDArray[Any], ...]:
    if isinstance(array, Array) and not is_in_host_memory(array):
        return tuple(map(to_host, _ranges_on_device(array)))
    array = np.asarray(array)  # NumPy is quicker down the rows than XLA, and compiles nothing
    with np.errstate(all="ignore"):
        low = array.min(axis=-2)
        missing = np.isnan(low)
        low = np.fmin.reduce(array, axis=-2) if missing.any() else low
        return low, np.fmax.reduce(array, axis=-2), missing


def _first_column(bad: NDArray[np.bool_]) -> int:
    return int(bad.reshape(-1, bad.shape[-1]).any(axis=0).argmax())


def check_finite(table: Table) -> Ranges:
    """Refuse infinity, and NaN unless it is to be omitted. Unknown ranges are zeros."""
    array, zeros = table.array, np.zeros(table.shape[-1])
    if not array.size or not jnp.issubdtype(array.dtype, jnp.floating):
        return Ranges(zeros, zeros, False)
    if isinstance(array, Array) and not is_eager(array):
        return Ranges(zeros, zeros, table.omit)
    low, high, missing = _ranges(array)
    low, high = (x.astype(np.promote_types(f"f{max(x.itemsize, 4)}", "f8")) for x in (low, high))
    infinite = np.isinf(low) | np.isinf(high)
    if not table.omit and (infinite | missing).any():
        raise table.missing(_first_column(infinite | missing), "NaN or infinity")
    if infinite.any():
        raise ValueError(
            f"Found infinity in {table.column(_first_column(infinite))}, which is never a missing "
            "value. Replace it with NaN if it stands for one."
        )
    return Ranges(low, high, bool(missing.any()))


def _refuse_scale(table: Table, sizes: Any, bad: Any, dtype: Any, remedy: str = "") -> None:
    if np.any(bad):
        column = _first_column(bad)
        size = np.max(np.where(bad, sizes, 0)[..., column])
        wider = " or turn on JAX's x64 mode and pass float64" if dtype == np.float32 else ""
        raise ValueError(
            f"Found a scale of {size:.1e} in {table.column(column)}, which takes its covariance "
            f"out of the range of {dtype}. Rescale it{wider}.{remedy}"
        )


def check_squares(table: Table, dtype: Any = None, rows: float = 0) -> Ranges:
    """`check_finite`, and refuse values whose squares, summed over so many rows, would overflow."""
    ranges, dtype = check_finite(table), dtype or table.dtype
    peak = np.maximum(-ranges.low, ranges.high)
    with np.errstate(over="ignore"):
        size = np.maximum(peak, (ranges.high - ranges.low) * math.sqrt(rows))
    remedy = ' If that is a fill value, replace it with NaN and pass nan_policy="omit".'
    _refuse_scale(table, peak, size > math.sqrt(np.finfo(dtype).max), dtype, remedy)
    return ranges


def check_spread(table: Table, ranges: Ranges, rows: int) -> None:
    """Refuse a column that varies, but by so little that its squares would vanish."""
    info, spread = np.finfo(table.dtype), ranges.high - ranges.low
    least = math.sqrt(max(400, 2 * rows) * float(info.tiny))
    if np.fmax.reduce(ranges.high, None) - np.fmin.reduce(ranges.low, None) < math.sqrt(
        info.tiny / info.eps
    ):
        least = math.inf  # a whole table needs room below it, for its small eigenvalues
    _refuse_scale(table, spread, (spread > 0) & (spread < least), table.dtype)


def check_rows(table: Table, weights: Weights | None) -> Ranges:
    """All the checks of a whole data set."""
    rows = table.shape[-2]
    total = rows if weights is None or is_traced(weights) else np.max(weights.totals().weight)
    ranges = check_squares(table, rows=max(rows, total))
    check_spread(table, ranges, rows)
    return ranges


def check_matrix(table: Table) -> None:
    """Refuse a matrix that is not finite, or that the float type cannot hold."""
    low, high, _ = check_finite(table)
    peak, info = np.maximum(-low, high), np.finfo(table.dtype)
    vanishes = (peak > 0) & (peak.max() < float(info.tiny))
    _refuse_scale(table, peak, (peak > float(info.max)) | vanishes, table.dtype)


def check_counts(counts: Any, labels: Labels | None, whose: str, weighted: bool) -> None:
    """Refuse a column that has no variance, given each one's effective number of values."""
    if not is_traced(counts) and (bad := too_few(to_host(counts), counts.dtype)).any():
        raise ValueError(
            f"Found fewer than two values in {name_column(labels, _first_column(bad))} of {whose}, "
            f"so it has no variance. Drop the column, or on a grid mask it.{_WEIGHTED * weighted}"
        )


def check_effective_rows(rows: Any, dtype: Any) -> None:
    """Refuse weights that leave next to nothing beside one row."""
    if not is_traced(rows) and too_few(least := np.min(rows), dtype):
        wider = ", or turn on JAX's x64 mode and pass float64" * bool(least >= MORE_THAN_ONE)
        raise ValueError(
            f"The weights leave only one sample, or none: the effective number of rows is "
            f"{least:.6g}, and a covariance needs at least 2 rows that count. Even them out{wider}."
        )
