"""Validates arguments that have one value per row, and aligns them to the rows of the data.

These arguments are row weights, and the labels of folds or groups.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcov._columns.labels import BatchLabels, Labels, align, is_null, reordered
from jaxcov._input.containers import is_sequence_of_containers
from jaxcov._input.table import Table, as_table
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics.data import Weights


def _traced_weights(values: Array, whole: bool) -> Array:
    """Replace negative or non-finite traced weights by NaN, since tracing cannot raise for them.

    If ``whole`` is true, weights that are not integers also become NaN.
    """
    good = jnp.isfinite(values) & (values >= 0)
    if whole:
        good &= values == jnp.round(values)
    return nan_unless(good, values)


def _check_weights(values: np.ndarray, name: str, whole: bool) -> None:
    """Raise unless all weights are finite and non-negative, and integers if ``whole`` is true."""
    violations = {"finite": ~np.isfinite(values), "at least zero, not negative": values < 0}
    if whole:
        violations["whole numbers; for fractional weights use aweights"] = values != np.round(
            values
        )
    for requirement, bad in violations.items():
        if bad.any():
            first = np.argwhere(bad)[0]
            raise ValueError(f"{name} must be {requirement}. Row {first[-1]} has {values[*first]}.")


def read_weight_vector(given: Any, name: str) -> tuple[AnyArray, BatchLabels]:
    """Validate row weights of any length, and return them with their labels for `align`.

    Concrete weights are returned as a float64 NumPy array. Invalid traced weights become NaN.
    ``name`` is the name of the argument. If it is "fweights", the weights must be integers.
    """
    if np.isscalar(given):
        raise ValueError(f"{name} must have one entry per row, got the single value {given!r}.")
    if is_sequence_of_containers(given):  # each item is aligned to its own table, separately
        vectors, labels = zip(*(read_weight_vector(item, name) for item in given), strict=True)
        return as_table(vectors, name).array, np.array(labels, object)
    table = as_table(given, name, omit=True)
    whole = name == "fweights"
    if is_traced(table.array):
        return _traced_weights(jnp.asarray(table.array, table.dtype), whole), None
    values = to_host(table.array).astype(np.float64)
    _check_weights(values, name, whole)
    return values, table.labels


def read_row_weights(
    given: Any, name: str, shape: tuple[int, ...], index: BatchLabels
) -> AnyArray | None:
    """Validate row weights, and align them to a table with the given ``shape`` and row ``index``.

    The result has shape ``(*batch, n)``, or is ``None`` if no weights were given.
    """
    if given is None:
        return None
    values, labels = read_weight_vector(given, name)
    *batch, n, p = shape
    if values.shape not in ((n,), (*batch, n)):
        shapes = f"({n},) or {(*batch, n)}" if batch else f"({n},)"
        hint = ""
        if values.shape == (p,):
            hint = " There is one weight per column: is the table transposed?"
        raise ValueError(f"{name} must have shape {shapes}, one per row; got {values.shape}.{hint}")
    if not is_traced(values) and not np.all(values.any(axis=-1)):
        raise ValueError(f"{name} must not be all zero: no row would be left.")
    values = reordered(values, align(index, labels, name))
    xp = jnp if is_traced(values) else np
    return xp.broadcast_to(values, (*batch, n))


def read_row_labels(given: Any, name: str, table: Table) -> np.ndarray:
    """Validate one fold or group label per row, and align the labels to the table's row index.

    If the table was stacked from a list of tables, each may get the labels in a different order.
    """
    values = np.asarray(given)
    n = table.shape[-2]
    if values.shape != (n,):
        raise ValueError(f"{name} must have {n} labels, one per row; got shape {values.shape}.")
    if any(map(is_null, np.asarray(given, object).tolist())):
        raise ValueError(f"{name} has a missing label. Give every row a label.")
    return reordered(values, align(table.index, Labels.along(given, -1), name))


def weights_of(f: AnyArray | None, a: AnyArray | None, dtype: DTypeLike) -> Weights | None:
    """Combine validated frequency weights ``f`` and reliability weights ``a`` into `Weights`.

    Either may be ``None``, and the result is ``None`` if both are. Traced weights are cast to
    ``dtype``.
    """
    if f is None and a is None:
        return None
    # Concrete weights stay in float64 until they have been rescaled into the range of float32.
    if f is not None and is_traced(f):
        f = f.astype(dtype)
    if a is not None and is_traced(a):
        a = a.astype(dtype)
    return Weights.of(f, a)
