"""From a measure of each row to its weight. The rows themselves say what is usual.

Measures are compared by their logarithms, since real rows differ in scale far more than Gaussian
ones do.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._tuning.report.of_rows import DEVIATIONS_PER_MEDIAN

ByRow = NDArray[np.float64]

# A row keeps its whole weight up to this many spreads above the usual.
_CUTOFF = 3.0
# A row may always have this many times the usual size. One strong factor gives sizes a long tail.
_HARMLESS_SIZE = 4.0
# Between these many spreads of roughness, a row loses its allowance of distance.
_ROUGH_FROM = _CUTOFF - 1
_ROUGH_AT = _CUTOFF + 1


class Excess(NamedTuple):
    """A measure beside that of the usual row.

    Attributes:
        log_ratio: The logarithm of each row's measure over the usual one.
        spread: The standard deviation that this has if the row is sound.
    """

    log_ratio: ByRow
    spread: ByRow


def excess_of(measure: ByRow, by_chance: ByRow, among: NDArray[np.bool_] | None = None) -> Excess:
    """Compare a measure with its median. Rows that measure zero have no say in that.

    Args:
        measure: One value a row.
        by_chance: The least variance that each row's logarithm can have.
        among: The rows that give the median and the spread; all by default.
    """
    is_positive = measure > 0
    logs = np.log(measure, out=np.full(len(measure), -np.inf), where=is_positive)
    counts = is_positive if among is None else is_positive & among
    usual = np.median(logs[counts])
    deviation = DEVIATIONS_PER_MEDIAN * np.median(np.abs(logs[counts] - usual))
    between_rows = max(0.0, deviation**2 - np.median(by_chance[counts]))
    return Excess(log_ratio=logs - usual, spread=np.sqrt(between_rows + by_chance))


def trimmed_excess_of(measure: ByRow, by_chance: ByRow) -> Excess:
    """`excess_of` among the rows within the cutoff, so that many spoilt ones do not widen it."""
    among = np.ones(len(measure), bool)
    while True:
        excess = excess_of(measure, by_chance, among)
        within = among & (excess.log_ratio <= _CUTOFF * excess.spread)
        if within.sum() == among.sum() or 2 * within.sum() <= len(measure):
            return excess
        among = within


def _past(excess: Excess, allowance: ByRow) -> ByRow:
    """Weights that fall as a measure's square past an allowance.

    So a row adds less to a covariance the further out it is, and a doubtful one still counts.
    """
    return np.exp(-2 * np.maximum(excess.log_ratio - allowance, 0))


def by_size(size: Excess) -> ByRow:
    """The weights that the rows' sizes call for."""
    return _past(size, np.maximum(_CUTOFF * size.spread, math.log(_HARMLESS_SIZE)))


def by_distance(distance: Excess, roughness: Excess) -> ByRow:
    """The weights that the rows' distances call for. A rough row is allowed no more than usual."""
    trust = np.interp(roughness.log_ratio / roughness.spread, [_ROUGH_FROM, _ROUGH_AT], [1, 0])
    return _past(distance, trust * _CUTOFF * distance.spread)


def levelling(excess: Excess, spreads: float = 0.0) -> ByRow:
    """Weights under which no row adds more than one that is so many spreads above the usual."""
    return np.exp(-np.maximum(excess.log_ratio - spreads * excess.spread, 0))
