"""Warns if a covariance or correlation matrix is passed where rows of observations are expected.

Only a square table is examined, and only a principal submatrix of it, so the cost does not grow
with the size of the data.
"""

import jax
import numpy as np
from jax import Array

from jaxcov._input.table import Table
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.devices import is_in_host_memory
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_eager, is_traced

# The submatrix has this many pairs of adjacent columns, spread evenly over the table.
_PAIRS = 16
# The relative asymmetry that is attributed to rounding.
_TOLERANCE = 1e-3


def examined_columns(p: int) -> np.ndarray:
    """Return the increasing indices of the rows and columns of the submatrix that is examined."""
    starts = np.linspace(0, max(p - 2, 0), _PAIRS).astype(np.int32)
    return np.unique(np.minimum([starts, starts + 1], p - 1))


def _looks_like_covariance(submatrix: np.ndarray) -> bool:
    """Return whether a square matrix is symmetric, with a diagonal that could hold variances.

    Some variances may be zero or NaN, as those of constant or empty columns are.
    """
    S = np.asarray(submatrix, float)
    is_known = np.isfinite(S)
    variances = np.diagonal(S)
    if np.any(is_known != is_known.T) or np.any(variances < 0) or np.mean(variances > 0) <= 0.5:
        return False
    # Data with a large mean is symmetric relative to its size, but not relative to its range.
    spread = np.ptp(S[is_known])
    bound = np.outer(np.sqrt(variances), np.sqrt(variances))
    is_asymmetric = np.abs(S - S.T) > _TOLERANCE * np.fmin(bound, spread)
    # Pairwise covariances may exceed the Cauchy-Schwarz bound now and then. A Hankel matrix of
    # sliding windows, which is symmetric data, exceeds it in about half of its entries.
    exceeds = np.abs(S) > bound + _TOLERANCE * np.fmin(bound, spread)
    return bool(spread > 0 and not is_asymmetric.any() and exceeds.mean() < 0.2)


def warn_of_submatrix(submatrix: np.ndarray, name: str) -> None:
    """Warn if the `examined_columns` of the square table ``name`` look like a covariance matrix."""
    with np.errstate(all="ignore"):
        is_suspect = _looks_like_covariance(submatrix)
    if is_suspect:
        warn(
            f"It looks as if {name} is a covariance or correlation matrix, since it is square and "
            "symmetric, but it was read as rows of observations. Pass the observations themselves, "
            "or use jaxcov.threshold(S, n) for a matrix S that was computed from n rows."
        )


def _submatrix(array: AnyArray, chosen: AnyArray) -> AnyArray:
    """Return the ``chosen`` rows and columns of the first table in a batch."""
    return array[(0,) * (array.ndim - 2)][chosen[:, None], chosen]


def warn_if_covariance(table: Table) -> None:
    """Warn if a table of rows, or the first table of a batch, looks like a covariance matrix.

    Traced values cannot be examined. Of a sharded table, only the first shard is.
    """
    array = table.array
    if not table.is_square or not array.size or is_traced(array):
        return
    if isinstance(array, Array):
        shards = [x for x in array.addressable_shards if not any(s.start for s in x.index[-2:])]
        if not shards:
            return
        array = shards[0].data
    chosen = examined_columns(min(array.shape[-2:]))
    if not isinstance(array, Array) or is_in_host_memory(array):
        warn_of_submatrix(np.asarray(_submatrix(np.asarray(array), chosen)), table.name)
    # Inside `jax.set_mesh`, a program cannot run on the one device that holds the shard.
    elif is_eager(array) and jax.sharding.get_abstract_mesh().empty:
        warn_of_submatrix(np.asarray(compiled(_submatrix)(array, chosen)), table.name)
