"""What is given for each row, such as a weight or a fold: checked, and in the rows' order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.labels import Labels, align, is_null, reordered
from jaxcov._input.containers import is_sequence_of_containers
from jaxcov._input.table import Table, as_table
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.data import Weights


def read_weight_vector(given: Any, name: str) -> tuple[Any, Any]:
    """Checked weights of any length, and their labels in the form that `align` takes.

    They are float64 on the host. Traced bad ones become NaN.
    """
    if np.isscalar(given):
        raise ValueError(f"{name} must have one entry a row, got the single value {given!r}.")
    if is_sequence_of_containers(given):  # each goes with its own table, not with the others
        vectors, labels = zip(*(read_weight_vector(item, name) for item in given), strict=True)
        return as_table(vectors, name).array, np.array(labels, object)
    table = as_table(given, name, omit=True)
    values: Any = table.array
    if is_traced(values):
        values = values.astype(table.dtype)
        good = jnp.isfinite(values) & (values >= 0)
        return nan_unless(good & (name != "fweights" or values == jnp.round(values)), values), None
    values = to_host(values).astype(np.float64)
    faults = {"finite": ~np.isfinite(values), "at least zero, not negative": values < 0}
    if name == "fweights":
        faults["whole numbers; for others use aweights"] = values != np.round(values)
    for wanted, bad in faults.items():
        if bad.any():
            row = np.argwhere(bad)[0]
            raise ValueError(f"{name} must be {wanted}. Row {row[-1]} has {values[*row]}.")
    return values, table.labels


def read_row_weights(given: Any, name: str, shape: tuple[int, ...], index: Any) -> Any:
    """One weight for each row of a table with this shape and index; ``None`` for none."""
    if given is None:
        return None
    (values, labels), (*batch, n, p) = read_weight_vector(given, name), shape
    if values.shape not in ((n,), (*batch, n)):
        shapes = f"({n},)" + (f" or {(*batch, n)}" if batch else "")
        hint = " There is one for each column: is the table transposed?" * (values.shape == (p,))
        raise ValueError(f"{name} must have shape {shapes}, one a row; got {values.shape}.{hint}")
    if not is_traced(values) and not values.any(axis=-1).all():
        raise ValueError(f"{name} must not be all zero: no row would be left.")
    values = reordered(values, align(index, labels, name))
    return (jnp if is_traced(values) else np).broadcast_to(values, (*batch, n))


def read_row_labels(given: Any, name: str, table: Table) -> NDArray[Any]:
    """The fold or group of each row. A list of tables may each have them in its own order."""
    values, n = np.asarray(given), table.shape[-2]
    if values.shape != (n,):
        raise ValueError(f"{name} must have {n} labels, one a row; got shape {values.shape}.")
    if any(map(is_null, np.asarray(given, object).tolist())):
        raise ValueError(f"{name} has a missing label. Give every row one.")
    return reordered(values, align(table.index, Labels.along(given, -1), name))


def weights_of(f: Any, a: Any, dtype: Any) -> Weights | None:
    """From checked frequencies and reliabilities, either of which may be ``None``."""
    if f is None and a is None:
        return None
    return Weights.of(*jax.tree.map(lambda x: x.astype(dtype) if is_traced(x) else x, (f, a)))
