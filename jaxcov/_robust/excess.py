"""One measure of each row, beside that of the usual row. The rows themselves say what is usual.

Measures are compared by their logarithms, since real rows differ in scale far more than Gaussian
ones do.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._tuning.report.of_rows import DEVIATIONS_PER_MEDIAN

ByRow = NDArray[np.float64]
Marks = NDArray[np.bool_]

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
    usual = np.median(logs[counts])
    deviation = DEVIATIONS_PER_MEDIAN * np.median(np.abs(logs[counts] - usual))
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
