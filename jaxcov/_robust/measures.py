"""Three measures of how far a row lies from the others: its size, its distance and its roughness.

Rows are NumPy arrays with NaN in their gaps, and each has at least one value.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcov._api.covariance import fit
from jaxcov._api.tuning import tune
from jaxcov._columns.columns import Columns
from jaxcov._estimate.estimate import Estimate
from jaxcov._robust.cutoffs import ByRow
from jaxcov._tuning.folds.splits import DEFAULT_FOLDS
from jaxcov._tuning.report.of_rows import DEVIATIONS_PER_MEDIAN
from jaxcov._tuning.report.result import Tuning

# A column's unit counts no entry as more than this many standard deviations from its median.
_WINSORIZED_AT = 3.0
# Entries are cut to this many units, which keeps their squares within float32.
_LARGEST = 1e6
# A column with fewer values than this in a fit's rows gets no variance from them.
_LEAST_VALUES = 3
# The ridge that keeps a fold's estimate definite, in roundings of its variances.
_ROUNDINGS = 16
# So many draws tell how rough a sound row with some gaps would be.
_DRAWS = 8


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


class HeldOut(NamedTuple):
    """How each centred row ``x`` looks to an estimate ``Σ`` that was fitted without it.

    Attributes:
        distances: ``xᵀ Σ⁻¹ x``, over the number of entries.
        roughness: ``xᵀ Σ⁻² x / xᵀ Σ⁻¹ x``. White noise raises it, and the row's scale does not.
    """

    distances: ByRow
    roughness: ByRow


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


def _measured(rows: np.ndarray, estimate: Estimate) -> HeldOut:
    """The distance and the roughness of each row, over the entries that it has."""
    seen = ~np.isnan(rows)
    # With its conditional means in the gaps, a row measures what its entries alone do.
    filled = rows if seen.all() else estimate.impute(rows)
    factor = estimate.cholesky()
    squares = np.asarray(factor.mahalanobis(filled, nan_policy="raise"), np.float64)
    solved = np.asarray(factor.solve((filled - np.asarray(estimate.mean)).T), np.float64).T
    solved_squares = np.sum(solved**2, axis=1, where=seen)
    roughness = np.divide(solved_squares, squares, out=np.zeros(len(rows)), where=squares > 0)
    return HeldOut(distances=squares / seen.sum(axis=1), roughness=roughness)


def _usual_roughness(gaps: np.ndarray, estimate: Estimate) -> ByRow:
    """The mean roughness of draws from the estimate that have each row's gaps."""
    noise = np.random.default_rng(0).standard_normal((_DRAWS, *gaps.shape)).astype(estimate.dtype)
    draws = [np.where(gaps, np.nan, estimate.unwhiten(white)) for white in noise]
    return np.mean([_measured(rows, estimate).roughness for rows in draws], axis=0)


def held_out(Z: np.ndarray, weights: ByRow, model: Tuning) -> HeldOut:
    """Measure the rows of each fold by a fit to the other folds, with these weights."""
    n = len(Z)
    gaps = np.isnan(Z)
    # Dealing by size gives each fold its share of the large rows, and the same rows in each pass.
    by_size = np.argsort(sizes_of(Z), kind="stable")
    result = HeldOut(distances=np.empty(n), roughness=np.empty(n))
    for fold in range(DEFAULT_FOLDS):
        # Repeating a row gives all folds one shape, and so one program.
        own = np.resize(by_size[fold::DEFAULT_FOLDS], math.ceil(n / DEFAULT_FOLDS))
        others = weights.copy()
        others[own] = 0
        estimate = _fitted(Z, others, model)
        found = _measured(Z[own], estimate)
        result.distances[own] = found.distances
        result.roughness[own] = found.roughness
        if gaps.any():  # or whole rows would look rough beside those with few neighbouring entries
            result.roughness[own] = found.roughness / _usual_roughness(gaps[own], estimate)
    return result
