"""Turn the measures of each row into its weight in `robust_weights`.

Each measure is compared with its median over the rows on a log scale, since real rows differ in
scale far more than Gaussian rows do. If the largest excess of a row over what is allowed is ``e``,
its weight is ``exp(-2 e)``. So a row counts less the further out it is, and a doubtful row still
counts.

A group of outliers is told from a long tail by a break in the sorted values. In an exponential
tail, the step from the k-th largest value to the next is exponential too, with mean ``scale / k``
(Rényi, 1953). A step far larger than that ends a group.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._robust.measures import ByRow, Marks, RowMeasures
from jaxcov._tuning.outliers import median_and_scale

# A sound row is seldom more than this many spreads above the usual.
CUTOFF = 3.0


class Excess(NamedTuple):
    """A measure beside that of the usual row.

    Attributes:
        log_ratio: The logarithm of each row's measure over the usual one.
        spread: The standard deviation that this has if the row is sound.
        between_rows: The part of that which is not chance. It is about zero for Gaussian rows.
    """

    log_ratio: ByRow
    spread: ByRow
    between_rows: float

    @property
    def in_spreads(self) -> ByRow:
        """How many spreads each row lies above the usual."""
        return self.log_ratio / self.spread

    def past(self, spreads: float, least: float = 1.0) -> ByRow:
        """The log of how far each row exceeds so many spreads, and ``least`` times the usual."""
        allowance = np.maximum(spreads * self.spread, np.log(least))
        return np.maximum(self.log_ratio - allowance, 0)

    def levelled(self, spreads: float) -> ByRow:
        """Weights under which no row adds more than one that is so many spreads above the usual."""
        return np.exp(-self.past(spreads))


def excess_of(measure: ByRow, by_chance: ByRow, among: Marks | None = None) -> Excess:
    """Compare a measure with its median.

    Args:
        measure: One value a row.
        by_chance: The least variance that each row's logarithm can have.
        among: The rows that give the median and the spread; all by default.
    """
    logs = np.log(np.maximum(measure, np.finfo(np.float64).tiny))
    counts = np.ones(len(measure), bool) if among is None else among
    usual, deviation = map(float, median_and_scale(logs, counts))
    between_rows = np.sqrt(max(0.0, deviation**2 - np.median(by_chance[counts])))
    spread = np.sqrt(between_rows**2 + by_chance)
    return Excess(log_ratio=logs - usual, spread=spread, between_rows=between_rows)


def trimmed_excess_of(measure: ByRow, by_chance: ByRow, among: Marks) -> Excess:
    """`excess_of` among the rows within the cutoff, so that many spoilt ones do not widen it."""
    while True:
        excess = excess_of(measure, by_chance, among)
        within = among & (excess.past(CUTOFF) == 0)
        if within.sum() == among.sum() or 2 * within.sum() <= len(measure):
            return excess
        among = within


# A break is a step that the tail below it would make with less than this probability.
_BY_CHANCE = 3e-4
# No more than this share of the rows stands apart.
_MOST_APART = 1 / 3
# The tail below a step is this share of the rows there, and at least so many.
_TAIL_SHARE = 1 / 3
_LEAST_IN_TAIL = 3


def _widest_steps(descending: ByRow, starts: np.ndarray) -> ByRow:
    """The step that each tail, starting at one of these places, hardly ever makes to one more row.

    A tail's scale is its mean excess over the value that follows it. A short tail tells that
    poorly, and so allows more: the step over such a mean has a Lomax distribution.
    """
    lengths = np.maximum(_TAIL_SHARE * (len(descending) - starts), _LEAST_IN_TAIL).astype(int)
    ends = starts + lengths
    sums = np.append(0, np.cumsum(descending))
    scales = (sums[ends] - sums[starts]) / lengths - descending[ends]
    return scales * lengths * (_BY_CHANCE ** (-1 / lengths) - 1)


def standing_apart(excess: Excess, least_break: float) -> Marks:
    """The rows above every break at which the measure falls by more than this factor."""
    # A row with few entries must be further out to show as much.
    values = excess.log_ratio - CUTOFF * np.maximum(excess.spread - np.median(excess.spread), 0)
    order = np.argsort(-values, kind="stable")
    descending = values[order]
    above = np.arange(1, int(_MOST_APART * len(values)) + 1)
    steps = descending[above - 1] - descending[above]
    widest = _widest_steps(descending, above)

    # Rows above one break lend no weight to a lower one, or a real extreme would fall with them.
    count = 0
    while True:
        is_surprising = (above - count) * steps > widest
        is_break = (above > count) & is_surprising & (steps > np.log(least_break))
        if not is_break.any():
            return np.isin(np.arange(len(values)), order[:count])
        count = int(above[np.argmax(np.where(is_break, steps, 0))])


# A break counts from this factor on.
_LEAST_BREAK = 2.0
# Entries may always be this many times the usual. One strong factor, or many zeros, does that.
_HARMLESS = 4.0
# Rows that differ among themselves have real extremes. So a distance may pass the cutoff by this
# many of the spreads between rows, unless its row also has so many times the usual size.
_LONG_TAIL = 2.0
_LARGE = 8.0
# Between these many spreads of both roughness and distance, a row comes to count as noisy.
_NOISY_SPREADS = (1.0, CUTOFF)
# A few such rows are the tail of the sound ones, and do little harm. Between these shares of all
# rows, they lose their allowance of distance.
_NOISY_SHARES = (0.02, 0.06)
# In the next fit, doubtful rows are levelled to this many spreads above the usual. They stay in it,
# so that sound but unusual ones can vouch for each other.
_LEVEL = 2.0


class RowWeights(NamedTuple):
    """The weights of the rows, and those with which to fit and measure them again."""

    weights: ByRow
    for_fit: ByRow


def _scale(found: RowMeasures) -> ByRow:
    """The geometric mean of size and distance. Sound rows are seldom extreme in both."""
    return np.sqrt(found.size * found.distance)


def _in_spoilt_group(found: RowMeasures, by_chance: ByRow) -> Marks:
    """The rows that stand apart as a whole. Distance alone would set rare but real rows apart."""
    by_entries = standing_apart(excess_of(found.small_entry, by_chance), _HARMLESS)
    by_residuals = standing_apart(excess_of(found.typical_residual, by_chance), _LEAST_BREAK)
    by_scale = standing_apart(excess_of(_scale(found), by_chance), _LEAST_BREAK)
    return by_entries | (by_residuals & found.is_even) | by_scale


def _noisiness(found: RowMeasures, roughness: Excess, distance: Excess, among: Marks) -> ByRow:
    """How sure it is, from 0 to 1, that each row has noise added."""
    in_both = np.minimum(roughness.in_spreads, distance.in_spreads)
    each = np.where(found.is_even, np.interp(in_both, _NOISY_SPREADS, [0, 1]), 0)
    return each * np.interp(np.mean(each[among]), _NOISY_SHARES, [0, 1])


def weigh(found: RowMeasures, by_chance: ByRow) -> RowWeights:
    """Weigh rows by their measures, whose logarithms have at least these variances."""
    is_apart = _in_spoilt_group(found, by_chance)
    rest = ~is_apart
    # Sound rows may fall into groups by size, as along a trend, and trimming would condemn one.
    size = excess_of(found.size, by_chance, rest)
    scale = excess_of(_scale(found), by_chance, rest)
    distance = trimmed_excess_of(found.distance, by_chance, rest)
    roughness = trimmed_excess_of(found.roughness, by_chance, rest)

    apart = np.where(is_apart, np.maximum(size.past(0), distance.past(0)), 0)
    out_of_scale = scale.past(CUTOFF, least=_HARMLESS)
    far = np.maximum(distance.past(CUTOFF) - _LONG_TAIL * distance.between_rows, 0)
    far_and_large = np.minimum(distance.past(CUTOFF), size.past(0, least=_LARGE))
    noisy = _noisiness(found, roughness, distance, rest) * distance.past(0)
    worst = np.max([apart, out_of_scale, far, far_and_large, noisy], axis=0)

    levelled = np.minimum(size.levelled(_LEVEL), distance.levelled(_LEVEL))
    return RowWeights(weights=np.exp(-2 * worst), for_fit=np.where(is_apart, 0, levelled))
