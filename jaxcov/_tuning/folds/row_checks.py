"""Whether rows are copies of each other, or depend on their neighbours. Folds must respect both.

Each function takes NumPy arrays, which compiles nothing, or traced ones.
"""

import numpy as np

from jaxcov._linalg.numerics import first_equal, matmul
from jaxcov._runtime.tracing import AnyArray
from jaxcov._tuning.plain_rows import standardized

# Rows are compared with their neighbour and with a row at a lag, and must be nearer to the
# neighbour this often. The far lag is at least this, and grows with the number of rows.
_NEAR_LAG = 4
_NEAR_SHARE = 0.65
_FAR_LAG = 8
_FAR_SHARE = 0.85
# A step between rows this many median deviations above the usual may start a new class, if at most
# this share of the steps do. Shorter classes count as repeated measurements.
_JUMP = 4.0
_MOST_JUMPS = 0.17
# Near copies are up to this many other rows, this much nearer in squared distance than any others.
_MOST_COPIES = 12
_GAP = 30.0
# With more rows than this, comparing all pairs is slow, and only exact copies are found.
_ALL_PAIRS = 2048


def _first_near(X: AnyArray) -> AnyArray:
    """For each row, the first in the tight cluster around it; itself if there is none."""
    xp = X.__array_namespace__()
    Z = standardized(X)
    gram = Z @ Z.T if xp is np else matmul(Z, Z.T)
    lengths = xp.diagonal(gram)
    squares = lengths[:, None] + lengths[None, :] - 2 * gram
    squares = xp.maximum(squares, 1e-5 * xp.mean(lengths))  # below which is rounding
    nearest = xp.sort(squares, axis=1)[:, : min(_MOST_COPIES, len(X) // 4) + 2]
    before_gap = nearest[:, 1:] > _GAP * nearest[:, :-1]
    radius = xp.max(xp.where(before_gap, nearest[:, :-1], 0), axis=1)
    return xp.argmax((squares <= radius[:, None]) | np.eye(len(X), dtype=bool), axis=1)


def originals(X: AnyArray) -> AnyArray:
    """For each row, the first that it is a copy of; itself if none.

    Discrete rows also repeat by chance, and then new rows will repeat them too. Those are told by
    the company they keep: many more rows agree on half of the columns than on all. Near copies
    count only if they are common, since on a line some neighbours are close by chance too.
    """
    xp = X.__array_namespace__()
    n, p = X.shape
    itself = np.arange(n)
    first = first_equal(X)
    exact = xp.asarray(itself)
    if p > 1:
        repeats = xp.sum(first != itself)
        in_halves = [xp.sum(first_equal(X[:, side::2]) != itself) for side in (0, 1)]
        more = sum(in_halves) / 2 - repeats
        by_chance = more > 0.1 * xp.minimum(repeats, n - repeats)
        exact = xp.where(by_chance, itself, first)
    if n > _ALL_PAIRS:
        return exact
    near = xp.minimum(_first_near(X), first)
    for _ in range(4):  # follow chains, so that every original is its own
        near = near[near]
    return xp.where(xp.sum(near != first) > n / 5, near, exact)


def are_dependent(X: AnyArray) -> AnyArray:
    """Whether rows lie nearer to their neighbours than to rows a little further on.

    Rows sorted by class do too, but only across the few jumps between classes, so pairs that span
    such a jump are left out.
    """
    xp = X.__array_namespace__()
    Z = standardized(X)
    n = len(X)

    def distances(lag: int) -> AnyArray:
        return xp.sum((Z[lag:] - Z[:-lag]) ** 2, axis=1)

    steps = distances(1)
    excess = steps - xp.median(steps)
    jumps = excess > _JUMP * xp.median(xp.abs(excess))
    stretch = xp.cumsum(xp.append(False, jumps & (xp.mean(jumps) <= _MOST_JUMPS)))
    found = xp.asarray(False)
    for lag, share in [(_NEAR_LAG, _NEAR_SHARE), (max(_FAR_LAG, n // 20), _FAR_SHARE)]:
        if n >= 3 * lag:
            within = stretch[lag:] == stretch[:-lag]
            lead = xp.sum(xp.where(within, xp.sign(distances(lag) - steps[: n - lag]), 0))
            pairs = xp.sum(within)
            beyond_chance = lead**2 > 6 * pairs
            found |= (lead > (2 * share - 1) * pairs) & beyond_chance
    return found
