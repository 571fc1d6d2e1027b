"""From a table to floats on the device: check the values, then round them without losing any."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._input.checks import check_matrix
from jaxcov._input.table import Table
from jaxcov._linalg.numerics import nan_unless, with_symmetric_tangent
from jaxcov._runtime.devices import aligned_zeros, to_host
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.data import Data, Weights

# How far S[i, j] may be from S[j, i], as a share of the entries' scale. Rounding stays well below.
ASYMMETRY = 1e-4


def bucket(rows: int) -> int:
    """A round number at or above ``rows``: four sizes to each doubling."""
    step = max(32, 1 << max(rows.bit_length() - 3, 0))
    return -(-rows // step) * step


def _origin(array: NDArray[Any], weights: Weights | None, seen: Any) -> NDArray[Any]:
    """Each column's first value that counts."""
    if weights is not None and not is_traced(weights):
        live = weights.each[..., None] > 0
        seen = live if seen is None else live & seen
    if seen is None:
        return array[..., :1, :]
    return np.nan_to_num(np.take_along_axis(array, seen.argmax(axis=-2, keepdims=True), -2))


def _from_host(table: Table, weights: Weights | None, rows: int | None, gaps: bool) -> Data:
    # Always a copy: JAX runs asynchronously, and the user may reuse the array once we return.
    array, dtype, (*batch, n, p) = np.asarray(table.array), table.dtype, table.shape
    values = aligned_zeros((*batch, rows or n, p), dtype)
    filled, base, seen = values[..., :n, :], None, None
    if gaps:
        seen = aligned_zeros(values.shape, np.dtype(bool))
        np.equal(array, array, out=seen[..., :n, :])
    if not n or array.dtype.itemsize < dtype.itemsize or array.dtype == dtype:
        filled[...] = array
    else:
        if array.dtype.kind in "iu":  # distances from the least are exact as unsigned integers
            origin = array.min(axis=-2, keepdims=True)
            unsigned = f"u{array.dtype.itemsize}"
            np.subtract(array, origin, out=filled, dtype=unsigned, casting="unsafe")
        else:
            origin = _origin(array, weights, None if seen is None else seen[..., :n, :])
            np.subtract(array, origin, out=filled, casting="unsafe")
        high = origin.astype(dtype)
        base = np.concatenate([high, (origin - high.astype(np.float64)).astype(dtype)], axis=-2)
    mask = None if rows is None else np.broadcast_to(np.arange(rows) < n, (*batch, rows))
    return jax.device_put(Data(values, base, mask, None, seen))  # type: ignore[arg-type]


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


@compiled
def _is_seen(values: Array) -> Array:
    return ~jnp.isnan(values)


def _padded_weights(weights: Weights, rows: int, dtype: np.dtype[Any]) -> Weights:
    def pad(x: Any) -> Any:
        return x.__array_namespace__().pad(x, [*[(0, 0)] * (x.ndim - 1), (0, rows - x.shape[-1])])

    return jax.tree.map(lambda x: x.astype(dtype), weights._replace(frequencies=None).by_row(pad))


def convert(
    table: Table, weights: Weights | None = None, rows: int | None = None, gaps: bool = False
) -> Data:
    """Move checked rows to the device, padded to ``rows`` if that is given.

    Values wider than the float type have one of their own taken off before they are rounded.
    """
    array, dtype = table.array, table.dtype
    if isinstance(array, Array):
        data = Data(array) if array.dtype == dtype else _from_device(array, dtype=dtype)
        data = data if rows is None else _padded(data, rows=rows)
        data = data._replace(seen=_is_seen(data.values)) if gaps else data
    else:
        data = _from_host(table, weights, rows, gaps)
    weights = weights and _padded_weights(weights, rows or table.shape[-2], dtype)
    return data._replace(weights=weights)


def _split_integers(array: Any, *, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    # The high bits and the low bits are each exact as floats.
    high, wide = array.astype(dtype), dtype if isinstance(array, Array) else np.float64
    return high, ((array >> 12 << 12).astype(wide) - high) + (array & 4095).astype(dtype)


def split(table: Table) -> tuple[Array, Array | None]:
    """Move checked rows to the device as rounded values and, if anything, what each one lost.

    Rows that are scored one by one cannot share a base as in `convert`: one outlier would take
    the digits of the others.
    """
    array, dtype = table.array, table.dtype
    if array.dtype == dtype or array.dtype.itemsize < dtype.itemsize:
        return convert(table).values, None
    if isinstance(array, Array):
        return compiled(_split_integers)(array, dtype=dtype)
    if array.dtype.kind in "iu":
        high, lost = _split_integers(array, dtype=dtype)
    else:
        high = array.astype(dtype)
        lost = np.subtract(array, high, out=np.empty(array.shape, dtype), casting="unsafe")
    return jnp.asarray(high), jnp.asarray(lost, dtype)


def load_matrix(table: Table) -> Array:
    """Check a matrix's values and move it to the device, uncentred."""
    refuse_if_forked()
    check_matrix(table)
    array = table.array
    return jnp.asarray(
        (array if isinstance(array, Array) else np.asarray(array)).astype(table.dtype)
    )


def is_symmetric(S: Array) -> Array:
    """Whether a matrix is finite and, up to rounding, symmetric."""
    root = jnp.sqrt(jnp.abs(jnp.diagonal(S)))
    scale = root[:, None] * root[None, :] + jnp.abs(S)
    return jnp.all(jnp.abs(S - S.T) - ASYMMETRY * scale <= 0)


def load_symmetric(table: Table) -> Array:
    """`load_matrix` for symmetric matrices. Under ``jit``, any other becomes NaN."""
    S = load_matrix(table)
    symmetric = run(is_symmetric, (S,))
    if is_traced(symmetric):
        return nan_unless(symmetric[..., None, None], with_symmetric_tangent(S))
    if not to_host(symmetric).all():
        name = table.name
        raise ValueError(
            f"{name} is not symmetric. If that is only noise, pass ({name} + {name}.T) / 2."
        )
    return with_symmetric_tangent(S) if is_traced(S) else S
