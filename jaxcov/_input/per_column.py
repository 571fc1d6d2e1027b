"""Validates arguments that have one number for each column of an estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._columns.columns import Columns
from jaxcov._input.fields import grid_shape_hint, read_on
from jaxcov._input.operands import aligned
from jaxcov._input.table import Table
from jaxcov._input.to_device import split
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import is_traced


def _is_one_number(given: Any) -> bool:
    return np.isscalar(given) or getattr(given, "shape", None) == ()


def _check_finite_in(table: Table, dtype: np.dtype) -> None:
    values = to_host(table.array).reshape(-1, table.shape[-1])
    bad = ~(np.abs(values) <= np.finfo(dtype).max)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        where = f" in {table.column(column)}" if table.shape[-1] > 1 else ""
        raise ValueError(
            f"{table.name} must be finite in {dtype}, got {values[row, column]}{where}."
        )


def read_numbers(
    given: Any, name: str, shape: tuple[int, ...], dtype: np.dtype, columns: Columns
) -> Float[Array, "*batch 2 p"]:
    """Validate one finite number per column, and return the numbers in the internal order.

    Args:
        given: A scalar, one number per column, or one such row for each member of the batch.
        name: The name of the argument in error messages.
        shape: The batch's shape, followed by the number of columns.
        dtype: The float dtype of the result.
        columns: The columns to whose labels the numbers are aligned.

    Returns:
        Two rows whose sum is the numbers: their rounded values, and the rounding errors.
    """
    p = shape[-1]
    if _is_one_number(given):
        one = given.reshape(1) if isinstance(given, Array) else np.reshape(given, 1)
        table = read_on(one, name, Columns(omit=True))
    else:
        table = read_on(given, name, columns.replace(omit=True))
        if table.shape not in ((p,), shape):
            shapes = f"({p},)" if len(shape) == 1 else f"({p},) or {shape}"
            raise ValueError(
                f"{name} must be one number, or one number per column with shape {shapes}; "
                f"got {table.shape}.{grid_shape_hint(columns.geometry)}"
            )
        table = aligned(table, columns)
    if not is_traced(table.array):
        _check_finite_in(table, dtype)
    # Numbers on the host are rounded there, so a float32 estimate needs no float64 on a device.
    is_rounded_on_host = dtype == np.float32 and not isinstance(table.array, Array)
    with jax.enable_x64(jax.enable_x64.value and not is_rounded_on_host):
        rounded, rounding_error = split(table.replace(array=table.array[..., None, :]))
    high = rounded.astype(dtype)
    low = rounded - high if rounding_error is None else rounded - high + rounding_error
    both = jnp.concatenate([high, low.astype(dtype)], axis=-2)
    return columns.inward(jnp.broadcast_to(both, (*shape[:-1], 2, p)), -1)
