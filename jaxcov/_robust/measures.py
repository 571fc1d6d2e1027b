"""Measures of how far a row lies from the others, under an estimate that was fitted without it.

Rows are NumPy arrays with NaN in their gaps, and each has at least one value.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._api.covariance import fit
from jaxcov._api.tuning import tune
from jaxcov._columns.columns import Columns
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._tuning.outliers import DEVIATIONS_PER_MEDIAN
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.splits import DEFAULT_FOLDS

ByRow = NDArray[np.float64]
Marks = NDArray[np.bool_]

# A column's unit counts no entry as more than this many standard deviations from its median.
_WINSORIZED_AT = 3.0
# Entries are cut to this many units, which keeps their squares within float32.
_LARGEST = 1e6
# A column with fewer values than this in a fit's rows gets no variance from them.
_LEAST_VALUES = 3
# The ridge that keeps a fold's estimate definite, in roundings of its variances.
_ROUNDINGS = 16
# So many draws tell what the residuals of a sound row with the same gaps would be.
_DRAWS = 8
# In a typical square, no entry counts as less than this share of the row's mean square.
_LEAST_SQUARE = 1e-6
# An even row's typical residual is at least this share of its distance. A Gaussian row has about
# half, and one with a few rare entries far less.
_EVEN = 1 / 8


def in_robust_units(X: np.ndarray) -> np.ndarray:
    """Each column less its median, over a spread that a minority of the rows cannot inflate.

    Entries at the median are left out of the first guess at that spread, so that a column that
    mostly has one value, such as rain, still has one.
    """
    centred = X - np.nanmedian(X, axis=0)
    deviations = np.abs(centred)
    is_constant = ~np.any(deviations > 0, axis=0)
    deviations[:, is_constant] = 1
    guess = np.nanmedian(np.where(deviations > 0, deviations, np.nan), axis=0)
    with np.errstate(over="ignore"):
        winsorized = np.minimum(deviations / guess, _WINSORIZED_AT * DEVIATIONS_PER_MEDIAN)
        unit = guess * np.sqrt(np.nanmean(winsorized**2, axis=0))
        return np.clip(centred / unit, -_LARGEST, _LARGEST)


def sizes_of(Z: np.ndarray) -> ByRow:
    """The mean square of each row's entries."""
    return np.nanmean(np.square(Z, dtype=np.float64), axis=1)


def _squares_between(Z: np.ndarray, low: float, high: float) -> ByRow:
    """The geometric mean of each row's squares between two of their quantiles.

    One quantile would jump where about that share of a row's entries are zero.
    """
    floor = _LEAST_SQUARE * sizes_of(Z)[:, None] + np.finfo(np.float64).tiny
    logs = np.sort(np.log(np.square(Z, dtype=np.float64) + floor), axis=1)
    counts = np.sum(~np.isnan(Z), axis=1, keepdims=True)
    rank = np.arange(Z.shape[1])
    is_between = (rank >= np.floor(low * counts)) & (rank < high * counts)
    return np.exp(np.mean(logs, axis=1, where=is_between))


class RowMeasures(NamedTuple):
    """How each centred row ``x`` looks to an estimate ``Σ`` that was fitted without it.

    An entry's residual is what the row's other entries leave unexplained, in its own standard
    deviation. Real extremes mostly lie in a part of a row, which the typical squares ignore.

    Attributes:
        size: ``xᵀ x``, over the number of entries.
        distance: ``xᵀ Σ⁻¹ x``, over the number of entries.
        small_entry: The typical square among the smallest quarter of the entries. It grows only if
            the whole row does.
        typical_residual: The typical square among the middle half of the residuals.
        roughness: The mean square of the residuals, over the size. White noise raises it, and the
            row's scale does not.
    """

    size: ByRow
    distance: ByRow
    small_entry: ByRow
    typical_residual: ByRow
    roughness: ByRow

    @property
    def is_even(self) -> Marks:
        """Whether each row's distance is spread all along it, as that of noise is."""
        return self.typical_residual > _EVEN * self.distance


def _for_fit(Z: np.ndarray, weights: ByRow) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit, and which columns have no variance in them. Those are set to zero."""
    counted = (weights > 0)[:, None] & ~np.isnan(Z)
    low = np.min(Z, axis=0, where=counted, initial=np.inf)
    high = np.max(Z, axis=0, where=counted, initial=-np.inf)
    entry_weights = counted * weights[:, None]
    squares = np.sum(entry_weights**2, axis=0)
    is_starved = np.sum(entry_weights, axis=0) ** 2 < _LEAST_VALUES * squares
    is_unknown = is_starved | (low >= high)
    return np.where(is_unknown | (weights == 0)[:, None], 0, Z), is_unknown


def _nan_policy(columns: Columns) -> str:
    return "omit" if columns.omit else "raise"


def tuned_model(Z: np.ndarray, weights: ByRow, columns: Columns, progress: bool | None) -> Tuning:
    """A tuning with all the weight on the target, which unlike blocks is definite on any rows."""
    rows, _ = _for_fit(Z, weights)
    return tune(
        rows,
        shrinkage=1.0,
        regions=0,
        aweights=weights,
        geometry=columns.geometry,
        nan_policy=_nan_policy(columns),
        progress=progress,
    )


def _fitted(Z: np.ndarray, weights: ByRow, model: Tuning) -> Estimate:
    """The model's estimate from these rows. A column that they say nothing of has variance 1."""
    rows, is_unknown = _for_fit(Z, weights)
    options = model.options
    options["aweights"] = weights
    estimate = fit(rows, float(model.lambda0), **options)
    ridge = _ROUNDINGS * np.finfo(Z.dtype).eps * np.asarray(estimate.diagonal())
    return estimate.add_diagonal(np.where(is_unknown, 1, ridge).astype(Z.dtype))


def _filled(rows: np.ndarray, estimate: Estimate) -> np.ndarray:
    """Replace missing values by their conditional means.

    The filled row has the same Mahalanobis distance as its observed entries have alone.
    """
    return estimate.impute(rows) if np.isnan(rows).any() else rows


def _solved(filled: np.ndarray, estimate: Estimate, factor: Cholesky) -> np.ndarray:
    """Return ``Σ⁻¹ (x - μ)`` for each filled row ``x``."""
    return np.asarray(factor.solve((filled - np.asarray(estimate.mean)).T), np.float64).T


def _variances_of_solved(gaps: np.ndarray, estimate: Estimate, factor: Cholesky) -> np.ndarray:
    """The variance of each entry of ``Σ⁻¹ x``, from draws that have each row's own gaps."""
    rng = np.random.default_rng(0)
    variances = np.zeros(gaps.shape)
    for _ in range(_DRAWS):
        draws = factor.unwhiten(rng.standard_normal(gaps.shape).astype(estimate.dtype))
        filled = _filled(np.where(gaps, np.nan, draws), estimate)
        variances += _solved(filled, estimate, factor) ** 2 / _DRAWS
    # Without gaps all rows are alike, and share their draws.
    return variances if gaps.any() else variances.mean(axis=0)


def _measured(rows: np.ndarray, estimate: Estimate) -> RowMeasures:
    """The measures of each row, over the entries that it has."""
    gaps = np.isnan(rows)
    factor = estimate.cholesky()
    filled = _filled(rows, estimate)
    squared_distances = np.asarray(factor.mahalanobis(filled, nan_policy="raise"), np.float64)
    solved = np.where(gaps, np.nan, _solved(filled, estimate, factor))
    residuals = solved / np.sqrt(_variances_of_solved(gaps, estimate, factor))
    deviations = rows - np.asarray(estimate.mean)
    size = sizes_of(deviations)
    return RowMeasures(
        size=size,
        distance=squared_distances / np.sum(~gaps, axis=1),
        small_entry=_squares_between(deviations, 0, 0.25),
        typical_residual=_squares_between(residuals, 0.25, 0.75),
        roughness=sizes_of(residuals) / np.maximum(size, np.finfo(np.float64).tiny),
    )


def measure_held_out(Z: np.ndarray, weights: ByRow, model: Tuning) -> RowMeasures:
    """Measure the rows of each fold by a fit to the other folds, with these weights."""
    n = len(Z)
    # Dealing by size gives each fold its share of the large rows, and the same rows in each pass.
    by_size = np.argsort(sizes_of(Z), kind="stable")
    result = RowMeasures(*np.empty((len(RowMeasures._fields), n)))
    for fold in range(DEFAULT_FOLDS):
        # Repeating a row gives all folds one shape, and so one program.
        own = np.resize(by_size[fold::DEFAULT_FOLDS], math.ceil(n / DEFAULT_FOLDS))
        others = weights.copy()
        others[own] = 0
        found = _measured(Z[own], _fitted(Z, others, model))
        for of_all, of_fold in zip(result, found, strict=True):
            of_all[own] = of_fold
    return result
