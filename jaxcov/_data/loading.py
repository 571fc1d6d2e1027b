"""From a table to floats on the device: check the values, then round them without losing any."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._data.tables import Table
from jaxcov._linalg.numerics import nan_unless, with_symmetric_tangent
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import is_traced

# How far S[i, j] may be from S[j, i], as a share of the entries' scale. Rounding stays well below.
ASYMMETRY = 1e-4


class Data(NamedTuple):
    """Rows ready to compute with. The user's data is ``values + base`` where ``mask`` is true."""

    values: Array
    base: Array | None = None
    mask: Array | None = None


@compiled
def _range_on_device(array: Array) -> tuple[Array, Array]:
    # Vectorised minima may drop a NaN, and a sum never does.
    return jnp.min(array) + jnp.sum(0 * array), jnp.max(array)


@compiled
def _bad_columns_on_device(array: Array) -> Array:
    return ~jnp.all(jnp.isfinite(array), axis=tuple(range(array.ndim - 1)))


def check_finite(table: Table) -> tuple[float, float]:
    """Refuse NaN and infinity. Returns the least and greatest values, or zeros if unknown."""
    array = table.array
    if not array.size or is_traced(array) or not jnp.issubdtype(array.dtype, jnp.floating):
        return 0.0, 0.0
    with np.errstate(all="ignore"):
        ends = _range_on_device(array) if isinstance(array, Array) else (array.min(), array.max())
    if is_traced(ends):
        return 0.0, 0.0
    low, high = map(float, ends)
    if math.isfinite(low) and math.isfinite(high):
        return low, high
    if isinstance(array, Array):
        bad = to_host(_bad_columns_on_device(array))
    else:
        bad = ~np.isfinite(array).all(axis=tuple(range(array.ndim - 1)))
    raise table.missing(int(bad.argmax()), "NaN or infinity")


def _out_of_range(table: Table, size: float) -> ValueError:
    remedy = " or turn on JAX's x64 mode and pass float64" if table.dtype == np.float32 else ""
    return ValueError(
        f"{table.name} has a scale of {size:.1e}, which takes its covariance out of the range of "
        f"{table.dtype}. Rescale it{remedy}."
    )


def check_rows(table: Table, whole: bool = True) -> tuple[float, float]:
    """`check_finite`, and refuse values whose squares would be out of range.

    Part of a data set may have a tiny spread by chance, so only a ``whole`` one is refused for it.
    """
    low, high = check_finite(table)
    peak, spread, info = max(-low, high), high - low, np.finfo(table.dtype)
    if max(peak, spread * math.sqrt(table.shape[-2])) > math.sqrt(info.max):
        raise _out_of_range(table, peak)
    if whole and 0 < spread < math.sqrt(info.tiny / info.eps):
        raise _out_of_range(table, spread)
    return low, high


def bucket(rows: int) -> int:
    """A round number at or above ``rows``: four sizes to each doubling."""
    step = max(32, 1 << max(rows.bit_length() - 3, 0))
    return -(-rows // step) * step


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    # The CPU backend adopts a 64-byte-aligned buffer, and would copy any other a second time.
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _from_host(array: NDArray[Any], dtype: np.dtype[Any], rows: int | None) -> Data:
    # Always a copy: JAX runs asynchronously, and the user may reuse the array once we return.
    *batch, n, p = array.shape
    values = _aligned_zeros((*batch, rows or n, p), dtype)
    filled, base = values[..., :n, :], None
    if not n or array.dtype.itemsize < dtype.itemsize or array.dtype == dtype:
        filled[...] = array
    else:
        if array.dtype.kind in "iu":  # distances from the least are exact as unsigned integers
            origin = array.min(axis=-2, keepdims=True)
            unsigned = f"u{array.dtype.itemsize}"
            np.subtract(array, origin, out=filled, dtype=unsigned, casting="unsafe")
        else:
            origin = array[..., :1, :]
            np.subtract(array, origin, out=filled, casting="unsafe")
        high = origin.astype(dtype)
        base = np.concatenate([high, (origin - high.astype(np.float64)).astype(dtype)], axis=-2)
    mask = None if rows is None else np.broadcast_to(np.arange(rows) < n, (*batch, rows))
    return jax.device_put(Data(values, base, mask))  # type: ignore[arg-type]


@compiled
def _from_device(array: Array, *, dtype: np.dtype[Any]) -> Data:
    if not array.size or array.dtype.itemsize < dtype.itemsize:
        return Data(array.astype(dtype))
    # Integers as wide as the float. With its low bits cleared, the least is exact in both types.
    origin = jnp.min(array, axis=-2, keepdims=True) >> 12 << 12
    values = (array - origin).astype(f"uint{8 * array.dtype.itemsize}").astype(dtype)
    high = origin.astype(dtype)
    return Data(values, jnp.concatenate([high, jnp.zeros_like(high)], axis=-2))


@compiled
def _padded(data: Data, *, rows: int) -> Data:
    *batch, n, _ = data.values.shape
    values = jnp.pad(data.values, [*[(0, 0)] * len(batch), (0, rows - n), (0, 0)])
    return Data(values, data.base, jnp.broadcast_to(jnp.arange(rows) < n, (*batch, rows)))


def convert(table: Table, rows: int | None = None) -> Data:
    """Move checked rows to the device, padded to ``rows`` if that is given.

    Values wider than the float type have one of their own taken off before they are rounded.
    """
    array = table.array
    if not isinstance(array, Array):
        return _from_host(array, table.dtype, rows)
    data = Data(array) if array.dtype == table.dtype else _from_device(array, dtype=table.dtype)
    return data if rows is None else _padded(data, rows=rows)


def split(table: Table) -> tuple[Array, Array | None]:
    """Move checked rows to the device as rounded values and, if anything, what each one lost.

    Rows that are scored one by one cannot share a base as in `convert`: one outlier would take
    the digits of the others.
    """
    array, dtype = table.array, table.dtype
    if array.dtype == dtype or array.dtype.itemsize < dtype.itemsize:
        return convert(table).values, None
    high = array.astype(dtype)
    if array.dtype.kind in "iu":  # its high bits and its low bits are each exact as floats
        wide = dtype if isinstance(array, Array) else np.float64
        lost = ((array >> 12 << 12).astype(wide) - high) + (array & 4095).astype(dtype)
    else:
        lost = np.subtract(array, high, out=np.empty(array.shape, dtype), casting="unsafe")
    return jnp.asarray(high), jnp.asarray(lost, dtype)


def load(table: Table) -> Data:
    """Check a data set and move it to the device."""
    check_rows(table)
    return convert(table, bucket(table.shape[-2]) if table.bucketed else None)


def load_matrix(table: Table) -> Array:
    """Check a matrix's values and move it to the device, uncentred."""
    peak = max(map(abs, check_finite(table)))
    info = np.finfo(table.dtype)
    if peak > float(info.max) or 0 < peak < float(info.tiny):
        raise _out_of_range(table, peak)
    array = table.array
    return jnp.asarray(
        (array if isinstance(array, Array) else np.asarray(array)).astype(table.dtype)
    )


def _is_symmetric(S: Array) -> Array:
    """Whether a matrix is finite and, up to rounding, symmetric."""
    root = jnp.sqrt(jnp.abs(jnp.diagonal(S)))
    scale = root[:, None] * root[None, :] + jnp.abs(S)
    return jnp.all(jnp.abs(S - S.T) - ASYMMETRY * scale <= 0)


def load_symmetric(table: Table) -> Array:
    """`load_matrix` for symmetric matrices. Under ``jit``, any other becomes NaN."""
    S = load_matrix(table)
    symmetric = run(_is_symmetric, (S,))
    if is_traced(symmetric):
        return nan_unless(symmetric[..., None, None], with_symmetric_tangent(S))
    if not to_host(symmetric).all():
        name = table.name
        raise ValueError(
            f"{name} is not symmetric. If that is only noise, pass ({name} + {name}.T) / 2."
        )
    return with_symmetric_tangent(S) if is_traced(S) else S
