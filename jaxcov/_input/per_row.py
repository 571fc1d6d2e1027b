"""What is given for each row, such as a weight or a fold: checked, and in the rows' order."""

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
    """Weights that cannot be refused, with NaN for those that are negative or not finite.

    If they must be ``whole`` numbers, it is NaN for any others too.
    """
    good = jnp.isfinite(values) & (values >= 0)
    if whole:
        good &= values == jnp.round(values)
    return nan_unless(good, values)


def _check_weights(values: np.ndarray, name: str, whole: bool) -> None:
    """Refuse weights that are negative, not finite, or not ``whole`` where they must be."""
    faults = {"finite": ~np.isfinite(values), "at least zero, not negative": values < 0}
    if whole:
        faults["whole numbers; for others use aweights"] = values != np.round(values)
    for wanted, bad in faults.items():
        if bad.any():
            first = np.argwhere(bad)[0]
            raise ValueError(f"{name} must be {wanted}. Row {first[-1]} has {values[*first]}.")


def read_weight_vector(given: Any, name: str) -> tuple[AnyArray, BatchLabels]:
    """Checked weights of any length, and their labels in the form that `align` takes.

    They are float64 on the host. Traced bad ones become NaN.
    """
    if np.isscalar(given):
        raise ValueError(f"{name} must have one entry a row, got the single value {given!r}.")
    if is_sequence_of_containers(given):  # each goes with its own table, not with the others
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
    """One weight for each row of a table with this shape and index; ``None`` for none."""
    if given is None:
        return None
    values, labels = read_weight_vector(given, name)
    *batch, n, p = shape
    if values.shape not in ((n,), (*batch, n)):
        shapes = f"({n},) or {(*batch, n)}" if batch else f"({n},)"
        hint = ""
        if values.shape == (p,):
            hint = " There is one for each column: is the table transposed?"
        raise ValueError(f"{name} must have shape {shapes}, one a row; got {values.shape}.{hint}")
    if not is_traced(values) and not np.all(values.any(axis=-1)):
        raise ValueError(f"{name} must not be all zero: no row would be left.")
    values = reordered(values, align(index, labels, name))
    xp = jnp if is_traced(values) else np
    return xp.broadcast_to(values, (*batch, n))


def read_row_labels(given: Any, name: str, table: Table) -> np.ndarray:
    """The fold or group of each row. A list of tables may each have them in its own order."""
    values = np.asarray(given)
    n = table.shape[-2]
    if values.shape != (n,):
        raise ValueError(f"{name} must have {n} labels, one a row; got shape {values.shape}.")
    if any(map(is_null, np.asarray(given, object).tolist())):
        raise ValueError(f"{name} has a missing label. Give every row one.")
    return reordered(values, align(table.index, Labels.along(given, -1), name))


def weights_of(f: AnyArray | None, a: AnyArray | None, dtype: DTypeLike) -> Weights | None:
    """The rows' weights, from checked frequencies and reliabilities. Either may be ``None``."""
    if f is None and a is None:
        return None
    # Those on the host stay in float64 until they are in a unit that float32 can hold.
    if f is not None and is_traced(f):
        f = f.astype(dtype)
    if a is not None and is_traced(a):
        a = a.astype(dtype)
    return Weights.of(f, a)
