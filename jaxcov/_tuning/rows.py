"""Rows as one plain matrix, for the quick checks that come before and after the search.

They are NumPy arrays if they are concrete, so that checking them compiles nothing.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxcov._runtime.devices import is_in_host_memory
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics.data import Data

# Distances between rows are as well judged on this many columns as on more.
_COLUMNS = 512


class PlainRows(NamedTuple):
    """Some rows and columns of a data set.

    Attributes:
        values: The entries, with each column's mean in its gaps.
        observed: Which entries are no gaps, if there are any gaps.
        live: Which rows have a value and a weight.
        weights: Each row's weight, if they have any.
    """

    values: AnyArray
    observed: AnyArray | None
    live: AnyArray
    weights: AnyArray | None = None


def _without_missing(X: AnyArray, observed: AnyArray) -> AnyArray:
    xp = X.__array_namespace__()
    origin = xp.max(xp.where(observed, X, xp.nanmin(X)), axis=0, keepdims=True)
    X = xp.where(observed, X - origin, 0)  # so that a constant column stays one
    count = xp.maximum(xp.sum(observed, axis=0, keepdims=True, dtype=X.dtype), 1)
    return xp.where(observed, X, xp.sum(X, axis=0, keepdims=True) / count)


def plain_rows(data: Data, count: int, columns: slice = slice(None)) -> PlainRows:
    """The first ``count`` rows of a data set, in these columns."""
    fetch = lax.stop_gradient if is_traced(data) else jax.device_get
    data = data._replace(mask=None)
    if is_traced(data) or is_in_host_memory(data.values):
        data = fetch(data)  # which copies nothing, so that NumPy can do the slicing
    data = fetch(data.pick_rows(lambda x: x[:count]).pick_columns(lambda x: x[:, columns]))
    present: AnyArray | None = data.observed
    if data.weights is not None:
        has_weight = data.weights.each[:, None] > 0
        present = has_weight if present is None else present & has_weight
    if present is None:
        return PlainRows(data.values, observed=None, live=np.ones(count, bool))
    live = present.__array_namespace__().any(present, axis=1)
    weights = None if data.weights is None else data.weights.each
    return PlainRows(_without_missing(data.values, present), data.observed, live, weights)


def standardized(X: AnyArray, most: int = _COLUMNS) -> AnyArray:
    """Up to so many evenly spaced columns, with mean 0 and variance 1 at any scale."""
    xp = X.__array_namespace__()
    Z = X[:, :: math.ceil(X.shape[1] / most)]
    Z = Z - Z[:1]
    Z = Z / xp.maximum(xp.max(xp.abs(Z), axis=0, keepdims=True), np.finfo(X.dtype).tiny)
    return (Z - xp.mean(Z, axis=0, keepdims=True)) / (xp.std(Z, axis=0, keepdims=True) + 1e-9)
