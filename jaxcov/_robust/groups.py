"""Groups of rows that stand apart: above a break in a measure, which the rows below do not explain.

Sound rows often have a long tail, and a covariance needs it. But a tail has no breaks. If it falls
exponentially, the step from its k-th largest value to the next is exponential too, with the tail's
scale over k as its mean (Rényi, 1953). A step far larger than that ends a group.
"""

import numpy as np

from jaxcov._robust.excess import CUTOFF, ByRow, Excess, Marks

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
