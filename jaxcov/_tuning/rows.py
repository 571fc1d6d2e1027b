"""Extract the data as a plain matrix, for the quick checks before and after the tuning search.

Concrete data is converted to NumPy arrays, so that the checks need no compilation.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcov._runtime.devices import is_in_host_memory
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics.data import Data

# This many columns are enough to measure the distances between rows.
_MAX_COLUMNS = 512


class PlainRows(NamedTuple):
    """A subset of the rows and columns of a data set, with missing values imputed by the mean.

    Attributes:
        values: The entries, with each missing value replaced by the mean of its column.
        observed: A mask of the observed entries, or ``None`` if no value is missing.
        live: A mask of the rows that have an observed value and a positive weight.
        weights: The weight of each row, or ``None`` if the rows are unweighted.
    """

    values: AnyArray
    observed: AnyArray | None
    live: AnyArray
    weights: AnyArray | None = None


def _mean_imputed(X: AnyArray, observed: AnyArray) -> AnyArray:
    xp = X.__array_namespace__()
    origin = xp.max(xp.where(observed, X, xp.nanmin(X)), axis=0, keepdims=True)
    # Subtract an observed value first, so that a constant column stays exactly constant.
    X = xp.where(observed, X - origin, 0)
    count = xp.maximum(xp.sum(observed, axis=0, keepdims=True, dtype=X.dtype), 1)
    return xp.where(observed, X, xp.sum(X, axis=0, keepdims=True) / count)


def plain_rows(data: Data, count: int, columns: slice = slice(None)) -> PlainRows:
    """Return the first ``count`` rows and the given columns of ``data``, with means imputed."""
    fetch = lax.stop_gradient if is_traced(data) else jax.device_get
    data = data._replace(mask=None)
    if is_traced(data) or (isinstance(data.values, Array) and is_in_host_memory(data.values)):
        # This makes no copy, and lets NumPy do the slicing.
        data = fetch(data)
    data = fetch(data.pick_rows(lambda x: x[:count]).pick_columns(lambda x: x[:, columns]))
    present: AnyArray | None = data.observed
    if data.weights is not None:
        has_weight = data.weights.each[:, None] > 0
        present = has_weight if present is None else present & has_weight
    if present is None:
        return PlainRows(data.values, observed=None, live=np.ones(count, bool))
    live = present.__array_namespace__().any(present, axis=1)
    weights = None if data.weights is None else data.weights.each
    return PlainRows(_mean_imputed(data.values, present), data.observed, live, weights)


def standardized(X: AnyArray, most: int = _MAX_COLUMNS) -> AnyArray:
    """Return up to ``most`` evenly spaced columns of ``X``, scaled to mean 0 and variance 1.

    The computation avoids overflow and underflow, whatever the magnitude of the values.
    """
    xp = X.__array_namespace__()
    Z = X[:, :: math.ceil(X.shape[1] / most)]
    Z = Z - Z[:1]
    Z = Z / xp.maximum(xp.max(xp.abs(Z), axis=0, keepdims=True), np.finfo(X.dtype).tiny)
    return (Z - xp.mean(Z, axis=0, keepdims=True)) / (xp.std(Z, axis=0, keepdims=True) + 1e-9)
