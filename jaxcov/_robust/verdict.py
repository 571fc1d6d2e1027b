"""From the measures of each row to its weight.

Each sign of a spoilt row says how far past its allowance the row is, in the logarithm. The weight
falls as the square of the worst of them. So a row adds less to a covariance the further out it is,
and a doubtful one still counts.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._robust.excess import CUTOFF, ByRow, Excess, Marks, excess_of, trimmed_excess_of
from jaxcov._robust.groups import standing_apart
from jaxcov._robust.measures import HeldOut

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


class Verdict(NamedTuple):
    """The weights of the rows, and those with which to fit and measure them again."""

    weights: ByRow
    for_fit: ByRow


def _scale(found: HeldOut) -> ByRow:
    """The geometric mean of size and distance. Sound rows are seldom extreme in both."""
    return np.sqrt(found.size * found.distance)


def _in_spoilt_group(found: HeldOut, by_chance: ByRow) -> Marks:
    """The rows that stand apart as a whole. Distance alone would set rare but real rows apart."""
    by_entries = standing_apart(excess_of(found.small_entry, by_chance), _HARMLESS)
    by_residuals = standing_apart(excess_of(found.typical_residual, by_chance), _LEAST_BREAK)
    by_scale = standing_apart(excess_of(_scale(found), by_chance), _LEAST_BREAK)
    return by_entries | (by_residuals & found.is_even) | by_scale


def _noisiness(found: HeldOut, roughness: Excess, distance: Excess, among: Marks) -> ByRow:
    """How sure it is, from 0 to 1, that each row has noise added."""
    in_both = np.minimum(roughness.in_spreads, distance.in_spreads)
    each = np.where(found.is_even, np.interp(in_both, _NOISY_SPREADS, [0, 1]), 0)
    return each * np.interp(np.mean(each[among]), _NOISY_SHARES, [0, 1])


def judge(found: HeldOut, by_chance: ByRow) -> Verdict:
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
    return Verdict(weights=np.exp(-2 * worst), for_fit=np.where(is_apart, 0, levelled))
