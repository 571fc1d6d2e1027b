"""Filling a user's table, and handing it back as it came."""

from typing import Any

import numpy as np
from jax import Array

from jaxcov._data import centres
from jaxcov._data.containers import of_the_same_kind
from jaxcov._data.labels import order_to_match
from jaxcov._data.operands import apply_to_rows, read_operand
from jaxcov._results import gaussian
from jaxcov._results.cholesky import Cholesky
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import is_traced


@compiled
def _in_order(pairs: Array, order: Any) -> Array:
    return centres.rounded(pairs if order is None else pairs[..., order])


def impute(factor: Cholesky, X: Any) -> Any:
    """`Estimate.impute`."""
    table = read_operand(X, factor._p, omit=True)
    order = order_to_match(factor._labels, table.labels, table.name)
    aligned = (
        table
        if order is None
        else table.replace(array=table.array[..., order], labels=factor._labels)
    )
    pairs = apply_to_rows(gaussian.imputed, factor._parts, aligned)
    back = None if order is None else np.argsort(order)
    if isinstance(X, Array) or is_traced(pairs):
        return _in_order(pairs, back)
    # On the host, so that float64 entries that were there come back to the last bit.
    dtype = np.result_type(table.array.dtype, np.float32)
    means = to_host(pairs).sum(axis=-2, dtype=dtype)[..., slice(None) if back is None else back]
    given = np.asarray(table.array, dtype)
    return of_the_same_kind(X, np.where(np.isnan(given), means, given))
