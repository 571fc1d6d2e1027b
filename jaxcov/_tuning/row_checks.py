"""What the rows say about each other: copies, dependent neighbours, wild rows, and a period.

Each function takes NumPy arrays, which compiles nothing, or traced ones.
"""

from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcov._linalg.numerics import first_equal, matmul
from jaxcov._runtime.devices import is_in_host_memory
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.data import Data

# Rows are compared with their neighbour and with a row this far away, and must be nearer to the
# neighbour this often.
_NEAR = (4, 0.65)
_FAR = (8, 0.85)
# A step between rows this many median deviations above the usual may start a new class, if at most
# this share of the steps do. Shorter classes count as repeated measurements.
_JUMP, _MOST_JUMPS = 4.0, 0.17
# Near copies are up to this many other rows, this much nearer in squared distance than any others.
_MOST_COPIES, _GAP = 12, 30.0
# With more rows than this, comparing all pairs is slow, and only exact copies are found.
_ALL_PAIRS = 2048
# Distances between rows are as well judged on this many columns as on more.
_COLUMNS = 512
# A wild row is this many times the usual squared distance from the mean, and such rows matter when
# they hold this share of all the variance.
_WILD, _WILD_SHARE = 50.0, 0.25
# A period is a lag at which the mean correlation has a peak this high, which rises this far above
# the trough before it, and by this many standard errors.
_PEAK, _RISE, _CLEAR = 0.3, 0.25, 4.0


def standardized(X: Any, most: int = _COLUMNS) -> Any:
    """Up to so many evenly spaced columns, with mean 0 and variance 1 at any scale."""
    xp = X.__array_namespace__()
    Z = X[:, :: -(-X.shape[1] // most)]
    Z = Z - Z[:1]
    Z = Z / xp.maximum(xp.max(xp.abs(Z), axis=0, keepdims=True), np.finfo(X.dtype).tiny)
    return (Z - xp.mean(Z, axis=0, keepdims=True)) / (xp.std(Z, axis=0, keepdims=True) + 1e-9)


def _first_near(X: Any) -> Any:
    """For each row, the first in the tight cluster around it; itself if there is none."""
    xp, Z = X.__array_namespace__(), standardized(X)
    gram = Z @ Z.T if xp is np else matmul(Z, Z.T)
    lengths = xp.diagonal(gram)
    squares = lengths[:, None] + lengths[None, :] - 2 * gram
    squares = xp.maximum(squares, 1e-5 * xp.mean(lengths))  # below which is rounding
    nearest = xp.sort(squares, axis=1)[:, : min(_MOST_COPIES, len(X) // 4) + 2]
    radius = xp.max(xp.where(nearest[:, 1:] > _GAP * nearest[:, :-1], nearest[:, :-1], 0), axis=1)
    return xp.argmax((squares <= radius[:, None]) | np.eye(len(X), dtype=bool), axis=1)


def originals(X: Any) -> Any:
    """For each row, the first that it is a copy of; itself if none.

    Discrete rows also repeat by chance, and then new rows will repeat them too. Those are told by
    the company they keep: many more rows agree on half of the columns than on all. Near copies
    count only if they are common, since on a line some neighbours are close by chance too.
    """
    xp, rows = X.__array_namespace__(), np.arange(len(X))
    first = first_equal(X)
    halves = [first_equal(X[:, side::2]) for side in range(min(X.shape[1], 2))]
    repeats, *by_half = (xp.sum(found != rows) for found in (first, *halves))
    more = sum(by_half) / len(halves) - repeats
    by_chance = (more > 0.1 * xp.minimum(repeats, len(X) - repeats)) | (len(halves) < 2)
    exact = xp.where(by_chance, rows, first)
    if len(X) > _ALL_PAIRS:
        return exact
    near = xp.minimum(_first_near(X), first)
    for _ in range(4):  # follow chains, so that every original is its own
        near = near[near]
    return xp.where((xp.sum(near != first) > len(X) / 5), near, exact)


def are_dependent(X: Any) -> Any:
    """Whether rows lie nearer to their neighbours than to rows a little further on.

    Rows sorted by class do too, but only across the few jumps between classes, so pairs that span
    such a jump are left out.
    """
    xp, Z, n = X.__array_namespace__(), standardized(X), len(X)

    def distances(lag: int) -> Any:
        return xp.sum((Z[lag:] - Z[:-lag]) ** 2, axis=1)

    steps = distances(1)
    excess = steps - xp.median(steps)
    jumps = excess > _JUMP * xp.median(xp.abs(excess))
    stretch = xp.cumsum(xp.append(False, jumps & (xp.mean(jumps) <= _MOST_JUMPS)))
    found = xp.asarray(False)
    for lag, share in (_NEAR, (max(_FAR[0], n // 20), _FAR[1])):
        if n >= 3 * lag:
            within = stretch[lag:] == stretch[:-lag]
            lead = xp.sum(xp.where(within, xp.sign(distances(lag) - steps[: n - lag]), 0))
            pairs = xp.sum(within)
            found |= (lead > (2 * share - 1) * pairs) & (lead**2 > 6 * pairs)  # and beyond chance
    return found


def _without_gaps(X: Any, seen: Any) -> Any:
    """The rows with each column's mean in its gaps."""
    xp = X.__array_namespace__()
    origin = xp.max(xp.where(seen, X, xp.nanmin(X)), axis=0, keepdims=True)
    X = xp.where(seen, X - origin, 0)  # so that a constant column stays one
    count = xp.maximum(xp.sum(seen, axis=0, keepdims=True, dtype=X.dtype), 1)
    return xp.where(seen, X, xp.sum(X, axis=0, keepdims=True) / count)


def wild_rows(X: Any, live: Any) -> Any:
    """The three live rows that most dwarf the others, largest first; -1 where there are fewer."""
    xp = X.__array_namespace__()
    size = xp.where(live, xp.sum(standardized(X) ** 2, axis=1), 0)
    wild = xp.where(size > _WILD * xp.nanmedian(xp.where(live, size, np.nan)), size, 0)
    largest = xp.argsort(-size)[:3]
    return xp.where((wild[largest] > 0) & (xp.sum(wild) > _WILD_SHARE * xp.sum(size)), largest, -1)


def period(X: Any, p: int) -> Any:
    """The lag at which these of ``p`` columns are alike again, as in a flattened grid; or 0."""
    xp, (n, count) = X.__array_namespace__(), X.shape
    lag, size = np.arange(count // 2 + 2), 1 << (2 * count - 1).bit_length()
    power = xp.abs(xp.fft.rfft(standardized(X, count), size, axis=1)) ** 2
    by_row = (
        xp.fft.irfft(power, size, axis=1)[:, : len(lag)]
        / np.maximum(count - lag, 1).astype(X.dtype)[None, :]
    )
    mean = xp.mean(by_row, axis=0)
    lowest = np.minimum.accumulate(mean) if xp is np else lax.cummin(mean)
    peak = (mean >= xp.roll(mean, 1)) & (mean >= xp.roll(mean, -1)) & (mean > _PEAK)
    # It must come round three times, or halve the table exactly.
    peak &= (mean - lowest > _RISE) & (lag > 1) & ((3 * lag <= count) | (2 * lag == p))
    highest = xp.argmax(xp.where(peak, mean, 0))
    rises = by_row[:, highest] - by_row[:, xp.argmin(xp.where(lag < highest, mean, 1))]
    clear = xp.mean(rises) > _CLEAR * xp.std(rises) / n**0.5
    # In a stack of channels, the two that are most alike may be several apart.
    first = xp.argmax(peak & (highest % np.maximum(lag, 1) == 0) & (2 * mean > mean[highest]))
    return xp.where(clear, first, 0).astype(np.int32)


def rows_to_check(data: Data, count: int, columns: slice) -> tuple[Any, Any, Any]:
    """The first rows with means in their gaps, which entries were seen, and which rows count."""
    fetch = lax.stop_gradient if is_traced(data) else jax.device_get
    own = data._replace(mask=None)
    own = fetch(own) if is_traced(own) or is_in_host_memory(own.values) else own  # with no copy
    own = fetch(own.pick_rows(lambda x: x[:count]).pick_columns(lambda x: x[:, columns]))
    if own.weights is None and own.seen is None:
        return own.values, None, np.ones(count, bool)
    present: Any = True if own.weights is None else own.weights.each[:, None] > 0
    present = present if own.seen is None else present & own.seen
    return _without_gaps(own.values, present), own.seen, present.any(axis=1)
