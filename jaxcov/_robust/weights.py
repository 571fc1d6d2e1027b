"""`robust_weights`: read the rows, then measure and weigh them in passes."""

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

# With fewer rows, their median and their spread are too uncertain to call any of them spoilt.
_LEAST_ROWS = 10
# The first pass knows only the rows' sizes, so there is always a second.
_LEAST_PASSES = 2
_MOST_PASSES = 3
# The passes end when no weight moves by more than this.
_SETTLED = 0.1
# The model is tuned again if this share of the weight that it was tuned on proves to be spoilt.
_STALE_SHARE = 0.02
# Lesser weights are zero, so that a fit need not span their range.
_NEGLIGIBLE = 1e-6


class RobustKeywords(TypedDict, total=False):
    """The keywords of `robust_weights`."""

    geometry: Geometry | None
    nan_policy: str | None
    progress: bool | None


def _rounded(weights: ByRow) -> ByRow:
    return np.where(weights < _NEGLIGIBLE, 0, weights)


def _in_passes(Z: np.ndarray, columns: Columns, progress: bool | None) -> ByRow:
    """The weights of rows in robust units.

    Spoilt rows hide each other by widening the estimate that measures them. So each pass fits with
    the weights that the one before found for it, under which they widen it less.
    """
    # The variance of the log of a mean of so many squares: a row with few entries varies more.
    by_chance = 2 / np.sum(~np.isnan(Z), axis=1)
    size = excess_of(measures.sizes_of(Z), by_chance)
    weights = np.ones(len(Z))
    for_fit = _rounded(size.levelled(0))
    tuned_on = for_fit
    model = measures.tuned_model(Z, tuned_on, columns, progress)
    for done in range(1, _MOST_PASSES + 1):
        weighed = weigh(measures.measure_held_out(Z, for_fit, model), by_chance)
        moved = np.max(np.abs(weighed.weights - weights))
        weights = weighed.weights
        if done == _MOST_PASSES or (done >= _LEAST_PASSES and moved <= _SETTLED):
            break
        for_fit = _rounded(weighed.for_fit)
        if np.average(1 - weights, weights=tuned_on) > _STALE_SHARE:
            tuned_on = for_fit
            model = measures.tuned_model(Z, tuned_on, columns, progress)
    return _rounded(weights)


def _require_rows(count: int, which: str) -> None:
    if count < _LEAST_ROWS:
        raise ValueError(
            f"Too few rows to tell spoilt ones from sound ones: robust_weights needs at least "
            f"{_LEAST_ROWS}, and X has {count}{which}."
        )


def _of_data_set(X: np.ndarray, source: FromRows, progress: bool | None) -> ByRow:
    """The weights of one data set. Rows that are empty, or at the medians, are not judged."""
    observed = ~np.isnan(X)
    _require_rows(int(observed.any(axis=1).sum()), " with any values")
    check_counts(observed.sum(axis=0, dtype=np.float64), source.columns, "X", weighted=False)
    Z = measures.in_robust_units(X).astype(source.dtype)
    judged = np.any(np.abs(Z) > 0, axis=1)
    _require_rows(int(judged.sum()), " that differ from the columns' medians")
    weights = np.ones(len(X))
    weights[judged] = _in_passes(Z[judged], source.columns, progress)
    return weights


def _read_values(source: FromRows) -> np.ndarray:
    """The checked values, in float64 on the host."""
    if not is_eager(source.array):
        raise TypeError(
            "robust_weights cannot run under jit, vmap or grad. Call it first, and pass its result "
            "in as aweights."
        )
    _require_rows(source.count, "")
    check_finite(source.table)
    return to_host(source.array).astype(np.float64)


def _with_index(weights: ByRow, index: Labels) -> Any:
    """The weights as a series; as they are if pandas is absent, as it may be beside Arrow."""
    try:
        import pandas
    except ImportError:
        return weights
    labels = index.values if isinstance(index.values, pandas.Index) else index.to_pandas()
    return pandas.Series(weights, labels, name="weight")


def robust_weights(X: Any, **options: Unpack[RobustKeywords]) -> Any:
    """One weight a row, from 0 to 1, that discounts spoilt rows. Pass it as ``aweights``.

    A row is spoilt if it is far larger than the others, or if an estimate that was fitted without
    it finds it far off, as it does a row with noise or a spike. How far is too far follows from how
    much the rows differ among themselves: a group that stands apart is discounted, and a long but
    unbroken tail mostly is not. Sound rows get 1, or nearly. Two thirds of the rows must be sound.

    It takes a few times as long as ``"auto"``, and does not run under ``jit``. The columns' units
    do not matter, and nothing in it is random.

    Args:
        X: Data of shape ``(..., n, p)``, with at least 10 rows.
        **options: ``geometry`` and ``nan_policy`` as in `fit`, and ``progress`` as in `tune`.

    Returns:
        A pandas series if the rows have an index, and otherwise a NumPy array of shape
        ``(..., n)``. An empty row gets 1.

    Examples:
        >>> spoilt = X.at[::10].multiply(6)
        >>> weights = jaxcov.robust_weights(spoilt)
        >>> bool(weights[::10].max() < 0.05), float(np.median(weights))
        (True, 1.0)
        >>> est = jaxcov.fit(spoilt, "auto", aweights=weights)
    """
    given = read_keywords(options, tuple(RobustKeywords.__annotations__))
    parts = X if isinstance(X, (list, tuple)) else [X]
    if any(isinstance(part, Moments) for part in parts):
        raise TypeError("Moments keep no rows to weigh. Pass the rows to robust_weights.")
    source = read_rows(X, given.table, min_rows=1)
    values = _read_values(source)
    weights = np.empty(values.shape[:-1])
    for member in np.ndindex(source.batch):
        weights[member] = _of_data_set(values[member], source, given.progress)
    index = source.table.index
    if source.batch or not isinstance(index, Labels):
        return weights
    return _with_index(weights, index)
