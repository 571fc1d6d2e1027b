"""Compute outlier statistics for each row, under a covariance estimate fitted without that row.

The data is a NumPy array with NaN for missing values, and each row has at least one observed value.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._api.covariance import fit
from jaxcov._columns.columns import Columns
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._input.source import read_rows
from jaxcov._keywords import FOR_TUNING, read_keywords
from jaxcov._tuning.outliers import DEVIATIONS_PER_MEDIAN, median_and_scale
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.splits import DEFAULT_FOLDS, duplicates_of
from jaxcov._tuning.tune import tune_source

ByRow = NDArray[np.float64]
Marks = NDArray[np.bool_]

# In estimating a column's scale, deviations from the median are winsorised at this many standard
# deviations.
_WINSORIZED_AT = 3.0
# Standardised entries are clipped to this magnitude, so that their squares fit in float32.
_MAX_ABS_VALUE = 1e6
# A column's variance is not estimated if its effective number of observed values is below this.
_MIN_VALUES = 3
# The ridge that keeps a fold's estimate positive definite is this many machine epsilons times each
# variance.
_RIDGE_EPSILONS = 16
# The number of simulated rows used to estimate the residual variances of an inlier with a given
# pattern of missing values.
_DRAWS = 8
# This fraction of a row's mean square is added to each squared entry before taking logarithms.
_MIN_RELATIVE_SQUARE = 1e-6
# A row's deviation is evenly spread if its typical squared residual is at least this fraction of
# its squared Mahalanobis distance per entry. The fraction is about a half for a Gaussian row, and
# far less for a row with a few extreme entries.
_MIN_RESIDUAL_RATIO = 1 / 8
# At most this fraction of the rows can be outliers.
MAX_OUTLIER_FRACTION = 1 / 3
# An inlier is seldom more than this many robust standard deviations above the median.
CUTOFF = 3.0
# Fewer rows than this may share an extreme value by chance, as counts do.
_MIN_GROUP = 3
# Rows whose mean squares are `_LARGE` times the median are alike if their cosine exceeds this.
_LARGE = 3.0
_MIN_COSINE = 0.7
# A group of rows is separated from the others if a statistic falls by more than this factor between
# them.
MIN_BREAK_RATIO = 2.0


def _typical_deviations(deviations: np.ndarray) -> np.ndarray:
    """Return the median of each column's nonzero absolute deviations, or 1 if it has none.

    Leaving out the zeros gives a positive scale to a column that mostly has one value, such as
    rainfall. A fill value may be most of what remains, so the median of the distinct deviations is
    returned if it is far smaller.
    """
    ascending = np.sort(np.where(deviations > 0, deviations, np.nan), axis=0)
    ascending[0, np.isnan(ascending[0])] = 1
    is_repeat = np.diff(ascending, axis=0, prepend=0) == 0
    distinct = np.where(is_repeat, np.nan, ascending)
    of_distinct = np.nanquantile(distinct, 0.5, axis=0, method="lower")
    median = np.nanmedian(ascending, axis=0)
    is_wild = median > _WINSORIZED_AT * DEVIATIONS_PER_MEDIAN * of_distinct
    return np.where(is_wild, of_distinct, median)


def in_robust_units(X: np.ndarray) -> np.ndarray:
    """Standardise each column of ``X`` by its median and a robust estimate of its scale.

    The scale is a winsorised root mean square, which a minority of outlying rows cannot inflate.
    """
    centred = X - np.nanmedian(X, axis=0)
    deviations = np.abs(centred)
    is_constant = ~np.any(deviations > 0, axis=0)
    deviations[:, is_constant] = 1
    initial_scale = _typical_deviations(deviations)
    with np.errstate(over="ignore"):
        winsorized = np.minimum(deviations / initial_scale, _WINSORIZED_AT * DEVIATIONS_PER_MEDIAN)
        scale = initial_scale * np.sqrt(np.nanmean(winsorized**2, axis=0))
        return np.clip(centred / scale, -_MAX_ABS_VALUE, _MAX_ABS_VALUE)


def sizes_of(Z: np.ndarray) -> ByRow:
    """Return the mean square of each row's observed entries."""
    return np.nanmean(np.square(Z, dtype=np.float64), axis=1)


def _squares_between(Z: np.ndarray, low: float, high: float) -> ByRow:
    """Return the geometric mean of each row's squares between quantiles ``low`` and ``high``.

    A single quantile would be unstable: it jumps when about that fraction of a row's entries are
    zero.
    """
    floor = _MIN_RELATIVE_SQUARE * sizes_of(Z)[:, None] + np.finfo(np.float64).tiny
    logs = np.sort(np.log(np.square(Z, dtype=np.float64) + floor), axis=1)
    counts = np.sum(~np.isnan(Z), axis=1, keepdims=True)
    rank = np.arange(Z.shape[1])
    is_between = (rank >= np.floor(low * counts)) & (rank < high * counts)
    return np.exp(np.mean(logs, axis=1, where=is_between))


class RowMeasures(NamedTuple):
    """Outlier statistics of each centred row ``x``, under an estimate ``Σ`` fitted without it.

    The residual of an entry is its error when predicted from the row's other entries, divided by
    the standard deviation of that error. Genuine extreme events mostly affect only some entries of
    a row, and ``small_entry`` and ``typical_residual`` are insensitive to those.

    Attributes:
        size: ``xᵀ x``, divided by the number of observed entries.
        distance: The squared Mahalanobis distance ``xᵀ Σ⁻¹ x``, divided by the number of observed
            entries.
        small_entry: The geometric mean of the smallest quarter of the squared entries. It grows
            only if the whole row does.
        typical_residual: The geometric mean of the middle half of the squared residuals.
        roughness: The mean squared residual, divided by ``size``. Adding white noise increases it,
            and rescaling the row does not.
    """

    size: ByRow
    distance: ByRow
    small_entry: ByRow
    typical_residual: ByRow
    roughness: ByRow

    @property
    def is_even(self) -> Marks:
        """Whether each row's Mahalanobis distance comes from most of its entries, as with noise.

        It is false for a row whose distance is due to a few extreme entries.
        """
        return self.typical_residual > _MIN_RESIDUAL_RATIO * self.distance


def _for_fit(Z: np.ndarray, weights: ByRow) -> tuple[np.ndarray, np.ndarray]:
    """Return the data to fit, and a mask of the columns whose variance cannot be estimated.

    Those columns are constant or have too few observed values among the rows of positive weight.
    They are set to zero in the returned data, as are the rows of zero weight.
    """
    counted = (weights > 0)[:, None] & ~np.isnan(Z)
    low = np.min(Z, axis=0, where=counted, initial=np.inf)
    high = np.max(Z, axis=0, where=counted, initial=-np.inf)
    entry_weights = counted * weights[:, None]
    squares = np.sum(entry_weights**2, axis=0)
    has_too_few = np.sum(entry_weights, axis=0) ** 2 < _MIN_VALUES * squares
    is_unknown = has_too_few | (low >= high)
    return np.where(is_unknown | (weights == 0)[:, None], 0, Z), is_unknown


def _nan_policy(columns: Columns) -> str:
    return "omit" if columns.omit else "raise"


def tuned_model(Z: np.ndarray, weights: ByRow, columns: Columns, progress: bool | None) -> Tuning:
    """Tune a covariance estimator on the weighted rows ``Z``, with the shrinkage fixed at 1.

    The estimate is then the shrinkage target alone. Unlike a block thresholding estimate, it stays
    positive definite when it is refitted to any subset of the rows. Tapers are learnt only for
    unordered columns, because the estimate is refitted many times and they are slow.
    """
    rows, _ = _for_fit(Z, weights)
    options = {
        "shrinkage": 1.0,
        "regions": 0,
        "aweights": weights,
        "geometry": columns.geometry,
        "nan_policy": _nan_policy(columns),
        "progress": progress,
    }
    given = dataclasses.replace(read_keywords(options, FOR_TUNING), may_learn=False)
    return tune_source(read_rows(rows, given.table), given)


def _fitted(Z: np.ndarray, weights: ByRow, model: Tuning) -> Estimate:
    """Fit a covariance to the weighted rows ``Z``, with the tuned settings in ``model``.

    A column whose variance cannot be estimated from these rows gets variance 1.
    """
    rows, is_unknown = _for_fit(Z, weights)
    options = model.options
    options["aweights"] = weights
    estimate = fit(rows, float(model.lambda0), **options)
    ridge = _RIDGE_EPSILONS * np.finfo(Z.dtype).eps * np.asarray(estimate.diagonal())
    return estimate.add_diagonal(np.where(is_unknown, 1, ridge).astype(Z.dtype))


def _imputed(rows: np.ndarray, estimate: Estimate) -> np.ndarray:
    """Replace the missing values in ``rows`` by their conditional means under ``estimate``.

    An imputed row has the same Mahalanobis distance as its observed entries have under their
    marginal distribution.
    """
    return estimate.impute(rows) if np.isnan(rows).any() else rows


def _solved(imputed: np.ndarray, estimate: Estimate, factor: Cholesky) -> np.ndarray:
    """Return ``Σ⁻¹ (x - μ)`` for each imputed row ``x``.

    ``μ`` is the mean of ``estimate``, and ``factor`` is the Cholesky factor of its covariance
    ``Σ``.
    """
    return np.asarray(factor.solve((imputed - np.asarray(estimate.mean)).T), np.float64).T


def _variances_of_solved(missing: np.ndarray, estimate: Estimate, factor: Cholesky) -> np.ndarray:
    """Estimate the variance of each entry of ``Σ⁻¹ (x - μ)`` by simulating Gaussian rows ``x``.

    ``estimate`` gives ``μ`` and ``Σ``, whose Cholesky factor is ``factor``. Each simulated row gets
    the pattern of missing values of one row of the mask ``missing``, and is then imputed.
    """
    rng = np.random.default_rng(0)
    variances = np.zeros(missing.shape)
    for _ in range(_DRAWS):
        draws = factor.unwhiten(rng.standard_normal(missing.shape).astype(estimate.dtype))
        imputed = _imputed(np.where(missing, np.nan, draws), estimate)
        variances += _solved(imputed, estimate, factor) ** 2 / _DRAWS
    # Without missing values all rows have the same variances, so average over their draws.
    return variances if missing.any() else variances.mean(axis=0)


def _measured(rows: np.ndarray, estimate: Estimate) -> RowMeasures:
    """Compute the outlier statistics of each row under ``estimate``, from its observed entries."""
    missing = np.isnan(rows)
    factor = estimate.cholesky()
    imputed = _imputed(rows, estimate)
    squared_distances = np.asarray(factor.mahalanobis(imputed, nan_policy="raise"), np.float64)
    solved = np.where(missing, np.nan, _solved(imputed, estimate, factor))
    residuals = solved / np.sqrt(_variances_of_solved(missing, estimate, factor))
    deviations = rows - np.asarray(estimate.mean)
    size = sizes_of(deviations)
    return RowMeasures(
        size=size,
        distance=squared_distances / np.sum(~missing, axis=1),
        small_entry=_squares_between(deviations, 0, 0.25),
        typical_residual=_squares_between(residuals, 0.25, 0.75),
        roughness=sizes_of(residuals) / np.maximum(size, np.finfo(np.float64).tiny),
    )


def _share_a_wild_value(Z: np.ndarray) -> list[np.ndarray]:
    """Return the groups of rows that have the same extreme value in one column, as row numbers.

    There are no groups if more rows share extreme values than can be outliers. Ties are then a
    property of the data, as they are for counts and for the rare alleles in genotypes.
    """
    limit = _WINSORIZED_AT * DEVIATIONS_PER_MEDIAN * _typical_deviations(np.abs(Z))
    rows, columns = np.nonzero(np.abs(Z) > limit)
    entries = np.column_stack([columns, Z[rows, columns]])
    _, group, counts = np.unique(entries, axis=0, return_inverse=True, return_counts=True)
    group = group.ravel()
    is_shared = counts >= _MIN_GROUP
    if len(np.unique(rows[is_shared[group]])) > MAX_OUTLIER_FRACTION * len(Z):
        return []
    return [rows[group == i] for i in np.flatnonzero(is_shared)]


def _separated_along(Z: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the rows whose projections on ``direction`` are separated from all the smaller ones.

    The result is empty if the projections form a continuous tail.
    """
    projections = np.abs(Z @ direction)
    order = np.argsort(-projections, kind="stable")
    descending = projections[order[: int(MAX_OUTLIER_FRACTION * len(Z)) + 1]]
    breaks = np.flatnonzero(descending[:-1] > MIN_BREAK_RATIO * descending[1:])
    return order[: np.max(breaks + 1, initial=0)]


def _is_unusually_large(group: np.ndarray, sizes: ByRow) -> bool:
    """Return whether the group's median size is extreme among the sizes of the other rows."""
    logs = np.log(sizes)
    median, deviation = median_and_scale(logs, ~np.isin(np.arange(len(sizes)), group))
    return bool(np.median(logs[group]) > median + CUTOFF * deviation)


def _large_and_parallel(Z: np.ndarray) -> list[np.ndarray]:
    """Return the groups of large rows that lie along one line, far beyond all the other rows.

    A genuine subpopulation also lies along a line. It is not returned if intermediate rows connect
    it with the rest, or if other rows are often as large.
    """
    sizes = sizes_of(Z)
    filled = np.nan_to_num(Z).astype(np.float64)
    large = filled[sizes > _LARGE * np.median(sizes)]
    directions = large / np.linalg.norm(large, axis=1, keepdims=True)
    groups = []
    for one in directions:
        cosines = directions @ one
        signs = np.where(np.abs(cosines) > _MIN_COSINE, np.sign(cosines), 0)
        if np.count_nonzero(signs) > 1:
            groups.append(_separated_along(filled, signs @ directions))
    return [group for group in groups if len(group) > 1 and _is_unusually_large(group, sizes)]


def groups_of_like_rows(Z: np.ndarray) -> list[np.ndarray]:
    """Return the groups of rows that would explain each other even if all of them were outliers.

    They are copies of one row, rows with the same extreme value, as from a stuck sensor, and large
    rows that point in the same direction.
    """
    first = duplicates_of(np.nan_to_num(Z))
    copies = [np.flatnonzero(first == i) for i in np.flatnonzero(np.bincount(first) > 1)]
    return [*copies, *_share_a_wild_value(Z), *_large_and_parallel(Z)]


def _with_like_rows(held_out: np.ndarray, groups: list[np.ndarray], n: int) -> Marks:
    """Return a mask of the held-out rows and of the rows that are like them.

    If the like rows are too many to be outliers, the smallest groups are ignored.
    """
    is_held_out = np.isin(np.arange(n), held_out)
    excluded = is_held_out.copy()
    for group in sorted(groups, key=len, reverse=True):
        added = np.sum(excluded & ~is_held_out) + np.sum(~excluded[group])
        if is_held_out[group].any() and added <= MAX_OUTLIER_FRACTION * n:
            excluded[group] = True
    return excluded


def measure_held_out(Z: np.ndarray, weights: ByRow, model: Tuning) -> RowMeasures:
    """Compute each row's outlier statistics under an estimate that is fitted to the other folds.

    The fits use the row ``weights`` and the tuned settings in ``model``. They also leave out the
    rows that are like a held-out one, so that outliers that agree cannot mask each other.
    """
    n = len(Z)
    # Assigning rows to folds in order of size spreads the large rows evenly over the folds, and
    # gives the same folds in every pass.
    by_size = np.argsort(sizes_of(Z), kind="stable")
    result = RowMeasures(*np.empty((len(RowMeasures._fields), n)))
    groups = groups_of_like_rows(Z)
    for fold in range(DEFAULT_FOLDS):
        # Pad a short fold by repeating a row, so that all folds have one shape and compile once.
        held_out = np.resize(by_size[fold::DEFAULT_FOLDS], math.ceil(n / DEFAULT_FOLDS))
        training_weights = np.where(_with_like_rows(held_out, groups, n), 0, weights)
        found = _measured(Z[held_out], _fitted(Z, training_weights, model))
        for all_values, fold_values in zip(result, found, strict=True):
            all_values[held_out] = fold_values
    return result
