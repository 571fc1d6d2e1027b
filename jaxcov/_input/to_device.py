"""Converts a validated table to floating-point arrays on the device, preserving its precision."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._input.checks import check_matrix
from jaxcov._input.table import Table
from jaxcov._linalg.numerics import nan_unless, with_symmetric_tangent
from jaxcov._runtime.devices import aligned_zeros, is_in_host_memory, to_host
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_eager, is_traced
from jaxcov._statistics.data import ArrayT, Data, Weights

# The tolerance for |S[i, j] - S[j, i]|, relative to the entries' scale. It is well above rounding.
ASYMMETRY = 1e-4
# After this many low bits are cleared, an integer converts exactly to a float of the same bit
# width.
_LOW_BITS = 12


def bucket(rows: int) -> int:
    """Round a number of rows up, so that similar numbers share one compiled program.

    There are four sizes between successive powers of two, and every size is a multiple of 32.
    """
    step = max(32, 1 << max(rows.bit_length() - 3, 0))
    return -(-rows // step) * step


def _converts_exactly(given: np.dtype, wanted: np.dtype) -> bool:
    """Return whether the float dtype ``wanted`` represents every value of ``given`` exactly."""
    return given == wanted or given.itemsize < wanted.itemsize


def _without_low_bits(integers: ArrayT) -> ArrayT:
    """Clear the low bits of integers, so that a float of the same width holds them exactly."""
    return integers >> _LOW_BITS << _LOW_BITS


def _first_values(
    array: np.ndarray, weights: Weights | None, observed: NDArray[np.bool_] | None
) -> np.ndarray:
    """Return each column's first observed value among the rows that have positive weight."""
    usable = observed
    if weights is not None and not is_traced(weights):
        has_weight = weights.each[..., None] > 0
        usable = has_weight if observed is None else has_weight & observed
    if usable is None:
        return array[..., :1, :]
    first = usable.argmax(axis=-2, keepdims=True)
    return np.nan_to_num(np.take_along_axis(array, first, axis=-2))


def _subtract_base(
    array: np.ndarray, weights: Weights | None, observed: NDArray[np.bool_] | None, out: np.ndarray
) -> np.ndarray:
    """Subtract an offset from each column, and write the rounded differences to ``out``.

    The offset is one of the column's own values, so rounding preserves the differences within the
    column.

    Returns:
        The offsets, as two rows ``high`` and ``low`` in the dtype of ``out`` that sum to each
            offset.
    """
    if array.dtype.kind in "iu":  # differences from the minimum are exact as unsigned integers
        origin = array.min(axis=-2, keepdims=True)
        np.subtract(array, origin, out=out, dtype=f"u{array.dtype.itemsize}", casting="unsafe")
    else:
        origin = _first_values(array, weights, observed)
        np.subtract(array, origin, out=out, casting="unsafe")
    high = origin.astype(out.dtype)
    low = (origin - high.astype(np.float64)).astype(out.dtype)
    return np.concatenate([high, low], axis=-2)


def _from_host(table: Table, weights: Weights | None, rows: int | None, has_missing: bool) -> Data:
    """Copy a NumPy table to the device as `Data`, padded to ``rows`` rows if that is given.

    ``weights`` only guides the choice of each column's offset, and is not stored in the result.
    """
    array = np.asarray(table.array)
    *batch, n, p = table.shape
    # Always a copy: JAX runs asynchronously, and the user may reuse the array once we return.
    values = aligned_zeros((*batch, rows or n, p), table.dtype)

    observed = None
    if has_missing:
        observed = aligned_zeros(values.shape, np.dtype(bool))
        np.equal(array, array, out=observed[..., :n, :])

    base = None
    if n == 0 or _converts_exactly(array.dtype, table.dtype):
        values[..., :n, :] = array
    else:
        observed_unpadded = None if observed is None else observed[..., :n, :]
        base = _subtract_base(array, weights, observed_unpadded, out=values[..., :n, :])

    mask = None if rows is None else np.broadcast_to(np.arange(rows) < n, (*batch, rows))
    on_host = Data(values, base, mask, observed=observed)  # type: ignore[arg-type]
    return jax.device_put(on_host)


@compiled
def _from_device(array: Array, *, dtype: np.dtype) -> Data:
    """Convert an array that is already on the device to `Data` of the float type ``dtype``."""
    if not array.size or _converts_exactly(array.dtype, dtype):
        return Data(array.astype(dtype))
    # The only remaining case is an integer dtype with the same bit width as the float.
    origin = _without_low_bits(jnp.min(array, axis=-2, keepdims=True))
    values = (array - origin).astype(f"uint{8 * array.dtype.itemsize}").astype(dtype)
    high = origin.astype(dtype)
    return Data(values, base=jnp.concatenate([high, jnp.zeros_like(high)], axis=-2))


@compiled
def _padded(data: Data, *, rows: int) -> Data:
    """Pad the data with zeros to ``rows`` rows, and mask the added rows."""
    *batch, n, _ = data.values.shape
    batch_padding = [(0, 0)] * len(batch)
    values = jnp.pad(data.values, [*batch_padding, (0, rows - n), (0, 0)])
    return Data(values, data.base, mask=jnp.broadcast_to(jnp.arange(rows) < n, (*batch, rows)))


@compiled
def _is_observed(values: Array) -> Array:
    return ~jnp.isnan(values)


def _padded_weights(weights: Weights, rows: int, dtype: np.dtype) -> Weights:
    """Pad the row weights with zeros to length ``rows``, and cast them to ``dtype``."""

    def pad(x: AnyArray) -> AnyArray:
        batch_padding = [(0, 0)] * (x.ndim - 1)
        return x.__array_namespace__().pad(x, [*batch_padding, (0, rows - x.shape[-1])])

    padded = weights._replace(frequencies=None).by_row(pad)
    return jax.tree.map(lambda x: x.astype(dtype), padded)


def _numpy_can_pad(array: Array, dtype: np.dtype) -> bool:
    """Return whether NumPy can pad a JAX array, which saves compiling for each number of rows."""
    if not is_eager(array) or array.dtype != dtype:
        return False
    return is_in_host_memory(array) and not array.committed


def convert(
    table: Table, weights: Weights | None = None, rows: int | None = None, has_missing: bool = False
) -> Data:
    """Move a validated table to the device as `Data`, padded to ``rows`` rows if that is given.

    If the values have more precision than the float dtype, one of each column's values is
    subtracted from that column before rounding, and is stored in ``Data.base``.
    """
    array = table.array
    if isinstance(array, Array) and not (rows is not None and _numpy_can_pad(array, table.dtype)):
        data = Data(array) if array.dtype == table.dtype else _from_device(array, dtype=table.dtype)
        if rows is not None:
            data = _padded(data, rows=rows)
        if has_missing:
            data = data._replace(observed=_is_observed(data.values))
    else:
        data = _from_host(table, weights, rows, has_missing)
    if weights is None:
        return data
    return data._replace(weights=_padded_weights(weights, rows or table.shape[-2], table.dtype))


def _split_integers(array: ArrayT, *, dtype: np.dtype) -> tuple[ArrayT, ArrayT]:
    """Round integers to the float type ``dtype``, and return them with their rounding errors."""
    rounded = array.astype(dtype)
    # The high bits and the low bits are each exact as floats.
    high = _without_low_bits(array).astype(dtype if isinstance(array, Array) else np.float64)
    low = (array & (2**_LOW_BITS - 1)).astype(dtype)
    return rounded, (high - rounded) + low


def split(table: Table) -> tuple[Array, Array | None]:
    """Move a validated table to the device, as rounded values and their rounding errors.

    The errors are ``None`` if the conversion is exact. Rows that are scored one by one cannot share
    a per-column offset as in `convert`, because an outlier used as the offset would destroy the
    precision of the other rows.
    """
    array = table.array
    dtype = table.dtype
    if _converts_exactly(array.dtype, dtype):
        return convert(table).values, None
    if isinstance(array, Array):
        return compiled(_split_integers)(array, dtype=dtype)
    if array.dtype.kind in "iu":
        high, rounding_error = _split_integers(array, dtype=dtype)
    else:
        high = array.astype(dtype)
        rounding_error = np.subtract(
            array, high, out=np.empty(array.shape, dtype), casting="unsafe"
        )
    return jnp.asarray(high), jnp.asarray(rounding_error, dtype)


def load_matrix(table: Table) -> Array:
    """Validate a matrix's values and move it to the device, without subtracting any offset."""
    refuse_if_forked()
    check_matrix(table)
    array = table.array if isinstance(table.array, Array) else np.asarray(table.array)
    return jnp.asarray(array.astype(table.dtype))


def is_symmetric(S: Array) -> Array:
    """Return whether a matrix is finite, and symmetric up to rounding error."""
    std = jnp.sqrt(jnp.abs(jnp.diagonal(S)))
    scale = std[:, None] * std[None, :] + jnp.abs(S)
    return jnp.all(jnp.abs(S - S.T) - ASYMMETRY * scale <= 0)


def load_symmetric(table: Table) -> Array:
    """Move a matrix to the device, and raise if it is not symmetric.

    Under ``jit``, where raising is impossible, an asymmetric matrix is replaced by NaN.
    """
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
