"""Convert the outlier statistics of each row into its weight in `robust_weights`.

Each statistic is compared with its median over the rows on a log scale, because real rows differ in
scale far more than Gaussian rows do. If ``e`` is the largest amount by which a row's log statistics
exceed their cutoffs, its weight is ``exp(-2 e)``. The weight therefore decreases smoothly, and a
borderline row keeps some weight.

A group of outliers is distinguished from a heavy tail by a *break*, which is an unusually large
spacing in the sorted values. In an exponential tail, the spacing between the k-th largest value and
the next is also exponential, with mean ``scale / k`` (Rényi, 1953). A spacing far larger than that
separates a group of outliers from the other rows.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._robust.measures import (
    CUTOFF,
    MAX_OUTLIER_FRACTION,
    MIN_BREAK_RATIO,
    ByRow,
    Marks,
    RowMeasures,
)
from jaxcov._tuning.outliers import median_and_scale


class Excess(NamedTuple):
    """An outlier statistic of each row, compared with its median over the rows on a log scale.

    Attributes:
        log_ratio: ``log(statistic / median)`` for each row.
        spread: The standard deviation that each row's ``log_ratio`` has if the row is an inlier.
        between_rows: The component of that standard deviation that is due to real differences
            between the rows, and not to sampling noise. It is about zero for Gaussian rows.
    """

    log_ratio: ByRow
    spread: ByRow
    between_rows: float

    @property
    def z_score(self) -> ByRow:
        """Each row's robust z-score: how many standard deviations it lies above the median."""
        return self.log_ratio / self.spread

    def past(self, spreads: float, least: float = 1.0) -> ByRow:
        """Return how far each row's log statistic exceeds a cutoff, or zero if it does not.

        The cutoff is ``spreads`` standard deviations above the median, but no lower than ``least``
        times the median on the original scale.
        """
        allowance = np.maximum(spreads * self.spread, np.log(least))
        return np.maximum(self.log_ratio - allowance, 0)

    def levelled(self, spreads: float) -> ByRow:
        """Return row weights ``min(1, cutoff / statistic)``, which cap each row's contribution.

        The cutoff is ``spreads`` standard deviations above the median on the log scale.
        """
        return np.exp(-self.past(spreads))


def excess_of(measure: ByRow, by_chance: ByRow, among: Marks | None = None) -> Excess:
    """Compare each row's outlier statistic with the median over the rows, on a log scale.

    Args:
        measure: The value of the statistic for each row.
        by_chance: The sampling variance of each row's log statistic, which is a lower bound on its
            total variance.
        among: A mask of the rows from which the median and the standard deviation are estimated.
            The default is all rows.
    """
    logs = np.log(np.maximum(measure, np.finfo(np.float64).tiny))
    included = np.ones(len(measure), bool) if among is None else among
    median, deviation = map(float, median_and_scale(logs, included))
    between_rows = np.sqrt(max(0.0, deviation**2 - np.median(by_chance[included])))
    spread = np.sqrt(between_rows**2 + by_chance)
    return Excess(log_ratio=logs - median, spread=spread, between_rows=between_rows)


def trimmed_excess_of(measure: ByRow, by_chance: ByRow, among: Marks) -> Excess:
    """Compare each row's statistic with the median, as `excess_of` does, after trimming outliers.

    The median and the standard deviation are estimated repeatedly without the rows that are more
    than `CUTOFF` standard deviations above the median, so that a large number of outliers does not
    inflate the standard deviation.
    """
    while True:
        excess = excess_of(measure, by_chance, among)
        within = among & (excess.past(CUTOFF) == 0)
        if within.sum() == among.sum() or 2 * within.sum() <= len(measure):
            return excess
        among = within


# A spacing in the sorted values is a break if an exponential tail, fitted to the values below it,
# would produce so large a spacing with less than this probability.
_BREAK_P_VALUE = 3e-4
# The tail is fitted to this fraction of the rows below a spacing, and to at least _MIN_TAIL_LENGTH
# rows.
_TAIL_FRACTION = 1 / 3
_MIN_TAIL_LENGTH = 3


def _critical_spacings(descending: ByRow, starts: np.ndarray) -> ByRow:
    """Return the critical value for the spacing just above each index in ``starts``.

    ``descending`` holds values in decreasing order, and a spacing is the difference between two
    consecutive values. An exponential tail is fitted to the values from each start onward, and its
    scale is estimated by their mean excess over the next lower value. One more value from that tail
    would exceed the tail's maximum by the critical value with probability `_BREAK_P_VALUE`. The
    ratio of the spacing to the estimated scale has a Lomax distribution, so a short tail, whose
    scale is uncertain, gets a larger critical value.
    """
    lengths = np.maximum(_TAIL_FRACTION * (len(descending) - starts), _MIN_TAIL_LENGTH).astype(int)
    ends = starts + lengths
    sums = np.append(0, np.cumsum(descending))
    scales = (sums[ends] - sums[starts]) / lengths - descending[ends]
    return scales * lengths * (_BREAK_P_VALUE ** (-1 / lengths) - 1)


def above_break(excess: Excess, least_break: float) -> Marks:
    """Return a mask of the rows that are separated from the others by a break in their statistic.

    A break is a spacing in the sorted values that is too large for an exponential tail, and across
    which the statistic falls by a factor of more than ``least_break``.
    """
    # A row with few observed entries has a noisier statistic, so it must be more extreme to count.
    values = excess.log_ratio - CUTOFF * np.maximum(excess.spread - np.median(excess.spread), 0)
    order = np.argsort(-values, kind="stable")
    descending = values[order]
    above = np.arange(1, int(MAX_OUTLIER_FRACTION * len(values)) + 1)
    spacings = descending[above - 1] - descending[above]
    critical = _critical_spacings(descending, above)

    # Rows above one break are not counted when a lower break is tested. Otherwise a single genuine
    # extreme just below a group of outliers would be flagged with that group.
    count = 0
    while True:
        is_significant = (above - count) * spacings > critical
        is_break = (above > count) & is_significant & (spacings > np.log(least_break))
        if not is_break.any():
            return np.isin(np.arange(len(values)), order[:count])
        count = int(above[np.argmax(np.where(is_break, spacings, 0))])


# A row's squared entries may always be this many times the median. One strong factor, or many
# zeros, can cause such a ratio in clean data.
_HARMLESS_RATIO = 4.0
# Heterogeneous rows have genuine extremes. So a row's Mahalanobis distance may exceed the cutoff by
# _HEAVY_TAIL_ALLOWANCE between-row standard deviations, unless the row's mean square is also more
# than _LARGE_RATIO times the median.
_HEAVY_TAIL_ALLOWANCE = 2.0
_LARGE_RATIO = 8.0
# A row's noisiness rises from 0 to 1 as the smaller of its z-scores for roughness and for
# Mahalanobis distance rises between these two values.
_NOISY_Z_SCORES = (1.0, CUTOFF)
# A few noisy-looking rows are just the tail of the inliers, and do little harm. As their fraction
# of all rows rises between these two values, the penalty for their distance is phased in.
_NOISY_FRACTIONS = (0.02, 0.06)
# In the next fit, borderline rows are downweighted to contribute no more than a row with this
# z-score. They are not removed, so that unusual but valid rows can still help to explain each
# other.
_REFIT_Z_SCORE = 2.0


class RowWeights(NamedTuple):
    """The two sets of row weights that one pass of outlier detection produces.

    Each pass fits a covariance to weighted rows, and then reweights the rows by how outlying they
    are under that fit.

    Attributes:
        weights: The weights to return to the user.
        for_fit: The weights with which the next pass fits the covariance.
    """

    weights: ByRow
    for_fit: ByRow


def _scale(found: RowMeasures) -> ByRow:
    """Return the geometric mean of each row's mean square and squared Mahalanobis distance.

    Both are taken per observed entry. Inliers are seldom extreme in both.
    """
    return np.sqrt(found.size * found.distance)


def _in_outlier_group(found: RowMeasures, by_chance: ByRow) -> Marks:
    """Return a mask of the rows in a separate group of outliers that affect the whole row.

    The Mahalanobis distance is not used by itself, because it would also flag rare but genuine
    rows. ``by_chance`` is the sampling variance of the logarithms of each row's statistics.
    """
    by_entries = above_break(excess_of(found.small_entry, by_chance), _HARMLESS_RATIO)
    by_residuals = above_break(excess_of(found.typical_residual, by_chance), MIN_BREAK_RATIO)
    by_scale = above_break(excess_of(_scale(found), by_chance), MIN_BREAK_RATIO)
    return by_entries | (by_residuals & found.is_even) | by_scale


def _noisiness(found: RowMeasures, roughness: Excess, distance: Excess, among: Marks) -> ByRow:
    """Return a score from 0 to 1 for how likely each row is to be contaminated by added noise.

    The scores are reduced if few of the rows in the mask ``among`` look noisy.
    """
    in_both = np.minimum(roughness.z_score, distance.z_score)
    each = np.where(found.is_even, np.interp(in_both, _NOISY_Z_SCORES, [0, 1]), 0)
    return each * np.interp(np.mean(each[among]), _NOISY_FRACTIONS, [0, 1])


def weigh(found: RowMeasures, by_chance: ByRow) -> RowWeights:
    """Compute row weights that downweight outliers, from the rows' outlier statistics ``found``.

    ``by_chance`` is the sampling variance of the logarithms of each row's statistics.
    """
    is_apart = _in_outlier_group(found, by_chance)
    remaining = ~is_apart
    # Inliers may form groups of different size, as along a trend. Trimming would treat one such
    # group as outliers, so size and scale are not trimmed.
    size = excess_of(found.size, by_chance, remaining)
    scale = excess_of(_scale(found), by_chance, remaining)
    distance = trimmed_excess_of(found.distance, by_chance, remaining)
    roughness = trimmed_excess_of(found.roughness, by_chance, remaining)

    apart = np.where(is_apart, np.maximum(size.past(0), distance.past(0)), 0)
    out_of_scale = scale.past(CUTOFF, least=_HARMLESS_RATIO)
    far = np.maximum(distance.past(CUTOFF) - _HEAVY_TAIL_ALLOWANCE * distance.between_rows, 0)
    far_and_large = np.minimum(distance.past(CUTOFF), size.past(0, least=_LARGE_RATIO))
    noisy = _noisiness(found, roughness, distance, remaining) * distance.past(0)
    worst = np.max([apart, out_of_scale, far, far_and_large, noisy], axis=0)

    capped = np.minimum(size.levelled(_REFIT_Z_SCORE), distance.levelled(_REFIT_Z_SCORE))
    return RowWeights(weights=np.exp(-2 * worst), for_fit=np.where(is_apart, 0, capped))
