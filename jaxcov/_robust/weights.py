"""Implement `robust_weights`, which alternately fits a covariance and reweights the rows."""

from typing import Any, TypedDict, Unpack

import numpy as np

from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry
from jaxcov._columns.labels import Labels
from jaxcov._input.checks import check_counts, check_finite
from jaxcov._input.source import FromRows, read_rows
from jaxcov._keywords import read_keywords
from jaxcov._robust import measures
from jaxcov._robust.rule import ByRow, excess_of, weigh
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import is_eager
from jaxcov._statistics.moments import Moments

# With fewer rows, the median and the standard deviation are too uncertain to identify outliers.
_MIN_ROWS = 10
# The first fit is weighted only by the rows' mean squares, so there is always a second pass.
_MIN_PASSES = 2
_MAX_PASSES = 3
# The iteration has converged when no weight changes by more than this.
_TOLERANCE = 0.1
# The estimator is tuned again if outliers turn out to hold more than this fraction of the row
# weight with which it was tuned.
_RETUNE_FRACTION = 0.02
# Smaller weights are set to zero, so that a fit need not handle so wide a range of weights.
_NEGLIGIBLE = 1e-6


class RobustKeywords(TypedDict, total=False):
    """The keyword arguments that `robust_weights` accepts."""

    geometry: Geometry | None
    nan_policy: str | None
    progress: bool | None


def _zero_negligible(weights: ByRow) -> ByRow:
    return np.where(weights < _NEGLIGIBLE, 0, weights)


def _iterate_weights(Z: np.ndarray, columns: Columns, progress: bool | None) -> ByRow:
    """Compute outlier weights for the robustly standardised rows ``Z`` by iterative reweighting.

    Outliers mask each other by inflating the covariance estimate against which they are measured.
    Each pass therefore fits the covariance with weights from the previous pass, which reduce that
    inflation.
    """
    # The log of a mean of k squared normal variables has a variance of about 2 / k, so a row with
    # few observed entries varies more.
    sampling_variance = 2 / np.sum(~np.isnan(Z), axis=1)
    size = excess_of(measures.sizes_of(Z), sampling_variance)
    weights = np.ones(len(Z))
    for_fit = _zero_negligible(size.levelled(0))
    tuned_on = for_fit
    model = measures.tuned_model(Z, tuned_on, columns, progress)
    for done in range(1, _MAX_PASSES + 1):
        weighed = weigh(measures.measure_held_out(Z, for_fit, model), sampling_variance)
        change = np.max(np.abs(weighed.weights - weights))
        weights = weighed.weights
        if done == _MAX_PASSES or (done >= _MIN_PASSES and change <= _TOLERANCE):
            break
        for_fit = _zero_negligible(weighed.for_fit)
        if np.average(1 - weights, weights=tuned_on) > _RETUNE_FRACTION:
            tuned_on = for_fit
            model = measures.tuned_model(Z, tuned_on, columns, progress)
    return _zero_negligible(weights)


def _require_rows(count: int, which: str) -> None:
    if count < _MIN_ROWS:
        raise ValueError(
            f"Too few rows to detect outliers: robust_weights needs at least {_MIN_ROWS}, and X "
            f"has {count}{which}. Use more rows, or fit without robust weights."
        )


def _weights_of_data_set(X: np.ndarray, source: FromRows, progress: bool | None) -> ByRow:
    """Compute the outlier weight of each row of a single data set ``X``.

    Rows that have no observed values, or that equal the column medians, get weight 1.
    """
    observed = ~np.isnan(X)
    _require_rows(int(observed.any(axis=1).sum()), " with any values")
    check_counts(observed.sum(axis=0, dtype=np.float64), source.columns, "X", weighted=False)
    Z = measures.in_robust_units(X).astype(source.dtype)
    is_tested = np.any(np.abs(Z) > 0, axis=1)
    _require_rows(int(is_tested.sum()), " that differ from the columns' medians")
    weights = np.ones(len(X))
    weights[is_tested] = _iterate_weights(Z[is_tested], source.columns, progress)
    return weights


def _read_values(source: FromRows) -> np.ndarray:
    """Return the data as a float64 NumPy array, after checking that it is concrete and valid."""
    if not is_eager(source.array):
        raise TypeError(
            "robust_weights cannot run under jit, vmap or grad. Call it outside the transformed "
            "function, and pass its result in as aweights."
        )
    _require_rows(source.count, "")
    check_finite(source.table)
    return to_host(source.array).astype(np.float64)


def _with_index(weights: ByRow, index: Labels) -> Any:
    """Return the weights as a pandas series with the given row labels.

    If pandas is not installed, which is possible with Arrow input, the array is returned unchanged.
    """
    try:
        import pandas
    except ImportError:
        return weights
    labels = index.values if isinstance(index.values, pandas.Index) else index.to_pandas()
    return pandas.Series(weights, labels, name="weight")


def robust_weights(X: Any, **options: Unpack[RobustKeywords]) -> Any:
    """Compute a weight between 0 and 1 for each row, which downweights outliers.

    Pass the result as ``aweights`` to `fit` or `tune`.

    A row is an outlier if it is far larger than the other rows, or if it has a large Mahalanobis
    distance under an estimate that was fitted without it, as a row with added noise or a spike
    does. The cutoffs adapt to the variation between the rows: a group that is separated from the
    other rows is downweighted, whereas a continuous heavy tail mostly is not. Inliers get a weight
    of 1 or nearly 1. At least two thirds of the rows must be inliers.

    This function takes a few times as long as a fit with ``"auto"``, and does not run under
    ``jit``. Its result is deterministic, and does not depend on the units of the columns.

    Args:
        X: Data of shape ``(..., n, p)``, with at least 10 rows.
        **options: ``geometry`` and ``nan_policy`` as in `fit`, and ``progress`` as in `tune`.

    Returns:
        A pandas series if the rows have an index, and otherwise a NumPy array of shape
        ``(..., n)``. A row with no observed values gets weight 1.

    Examples:
        >>> corrupted = X.at[::10].multiply(6)
        >>> weights = jaxcov.robust_weights(corrupted)
        >>> bool(weights[::10].max() < 0.05), float(np.median(weights))
        (True, 1.0)
        >>> est = jaxcov.fit(corrupted, "auto", aweights=weights)
    """
    given = read_keywords(options, tuple(RobustKeywords.__annotations__))
    parts = X if isinstance(X, (list, tuple)) else [X]
    if any(isinstance(part, Moments) for part in parts):
        raise TypeError(
            "Moments keep no rows, so outliers cannot be detected from them. Pass the data matrix "
            "to robust_weights."
        )
    source = read_rows(X, given.table, min_rows=1)
    values = _read_values(source)
    weights = np.empty(values.shape[:-1])
    for member in np.ndindex(source.batch):
        weights[member] = _weights_of_data_set(values[member], source, given.progress)
    index = source.table.index
    if source.batch or not isinstance(index, Labels):
        return weights
    return _with_index(weights, index)
