"""A table together with the keywords that describe it: ``nan_policy`` and the weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._columns.labels import are_permuted, labels_along, order_to_match
from jaxcov._input.table import Table, as_table, omits, read_data
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.data import MORE_THAN_ONE, Weights

KEYWORDS = ("nan_policy", "fweights", "aweights")


def read_weight_vector(given: Any, name: str) -> Any:
    """Checked weights of any length, in float64 on the host; traced bad ones become NaN."""
    if np.isscalar(given):
        raise ValueError(f"{name} must have one entry a row, got the single value {given!r}.")
    values: Any = as_table(given, name, omit=True).array
    if is_traced(values):
        values = values.astype(jnp.promote_types(values.dtype, np.float32))
        good = jnp.isfinite(values) & (values >= 0)
        return nan_unless(good & (name != "fweights" or values == jnp.round(values)), values)
    values = to_host(values).astype(np.float64)
    faults = {"finite": ~np.isfinite(values), "at least zero, not negative": values < 0}
    if name == "fweights":
        faults["whole numbers; for others use aweights"] = values != np.round(values)
    for wanted, bad in faults.items():
        if bad.any():
            row = np.argwhere(bad)[0]
            raise ValueError(f"{name} must be {wanted}. Row {row[-1]} has {values[*row]}.")
    return values


def read_row_weights(given: Any, name: str, X: Any, shape: tuple[int, ...]) -> Any:
    """One weight for each row of a table, in the order of its rows; ``None`` for none."""
    if given is None:
        return None
    values, (*batch, n, p) = read_weight_vector(given, name), shape
    if values.shape not in ((n,), (*batch, n)):
        shapes = f"({n},)" + (f" or {(*batch, n)}" if batch else "")
        hint = " There is one for each column: is the table transposed?" * (values.shape == (p,))
        raise ValueError(f"{name} must have shape {shapes}, one a row; got {values.shape}.{hint}")
    theirs = labels_along(given, -1)
    own = theirs and labels_along(X, -2)
    # Other labels are most often a fresh index beside a table that was filtered.
    if own and theirs and len(set(theirs)) == n and are_permuted(own, theirs):
        values = values[..., order_to_match(own, theirs, name) or slice(None)]
    if not is_traced(values) and not values.any(axis=-1).all():
        raise ValueError(f"{name} must not be all zero: no row would be left.")
    return (jnp if is_traced(values) else np).broadcast_to(values, (*batch, n))


def with_weights(table: Table, f: Any, a: Any, min_rows: int) -> Table:
    """The table with checked frequencies and reliabilities, either of which may be ``None``."""
    if f is None and a is None:
        return table
    if is_traced(f, a):
        f, a = jax.tree.map(lambda x: x.astype(table.dtype) if is_traced(x) else x, (f, a))
    weights = Weights.of(f, a)
    if not is_traced(weights) and min_rows > 1 and np.min(weights.totals().rows) < MORE_THAN_ONE:
        raise ValueError(
            "The weights leave only one sample, or none, and a covariance needs at least 2 rows "
            "with a weight above zero."
        )
    return table.replace(weights=weights)


def read_rows(
    X: Any,
    name: str = "X",
    min_rows: int = 2,
    *,
    nan_policy: Any = "raise",
    fweights: Any = None,
    aweights: Any = None,
) -> Table:
    """Check data sets, and the weights of their rows."""
    table = read_data(X, name, 1 if fweights is not None else min_rows, omits(nan_policy))
    f = read_row_weights(fweights, "fweights", X, table.shape)
    return with_weights(table, f, read_row_weights(aweights, "aweights", X, table.shape), min_rows)


def take_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Remove from ``options`` those that describe the table, and return the given ones."""
    return {name: value for name in KEYWORDS if (value := options.pop(name, None)) is not None}
