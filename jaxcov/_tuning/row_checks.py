"""What the rows say about each other: copies, dependent neighbours and wild rows.

Each function takes NumPy arrays, which compiles nothing, or traced ones.
"""

from typing import Any

import numpy as np

# Rows are compared with their neighbour and with a row this far away, and must be nearer to the
# neighbour this often. Classes of over ten rows, laid end to end, stay below both.
_NEAR = (4, 0.65)
_FAR = (8, 0.85)
# Distances between rows are as well judged on this many columns as on more.
_COLUMNS = 512
# A wild row is this many times the usual squared distance from the mean, and such rows matter when
# they hold this share of all the variance.
_WILD, _WILD_SHARE = 50.0, 0.25


def _standardized(X: Any) -> Any:
    xp = X.__array_namespace__()
    Z = X[:, :: -(-X.shape[1] // _COLUMNS)]
    Z = Z - Z[:1]
    Z = Z / xp.maximum(xp.max(xp.abs(Z), axis=0, keepdims=True), np.finfo(X.dtype).tiny)
    return (Z - xp.mean(Z, axis=0, keepdims=True)) / (xp.std(Z, axis=0, keepdims=True) + 1e-9)


def _first_equal(X: Any) -> Any:
    """For each row, the first with the same bits, found by a hash."""
    xp = X.__array_namespace__()
    bits = xp.where(X == 0, 0, X).reshape(-1).view(np.uint32).reshape(len(X), -1)
    odd = np.random.default_rng(0).integers(2**32, size=(1, bits.shape[1]), dtype=np.uint32) | 1
    mixed = (bits ^ (bits >> 17)) * odd
    hashes = xp.sum(mixed ^ (mixed >> 15), axis=1, dtype=np.uint32)
    order = xp.argsort(hashes, stable=True)
    return order[xp.searchsorted(hashes[order], hashes)]


def originals(X: Any) -> Any:
    """For each row, the first that it is a copy of; itself if none.

    Discrete rows also repeat by chance, and then new rows will repeat them too. Those are told by
    the company they keep: many more rows agree on half of the columns than on all.
    """
    xp, rows = X.__array_namespace__(), np.arange(len(X))
    first = _first_equal(X)
    halves = [_first_equal(X[:, side::2]) for side in range(min(X.shape[1], 2))]
    repeats, *by_half = (xp.sum(found != rows) for found in (first, *halves))
    by_chance = (sum(by_half) > 1.1 * len(halves) * repeats) | (len(halves) < 2)
    return xp.where(by_chance, rows, first)


def are_dependent(X: Any) -> Any:
    """Whether rows lie nearer to their neighbours than to rows a little further on.

    It counts how often, and does not average, so a few jumps between classes do not decide it.
    """
    xp, Z, n = X.__array_namespace__(), _standardized(X), len(X)

    def distances(lag: int) -> Any:
        return xp.sum((Z[lag:] - Z[:-lag]) ** 2, axis=1)

    found = xp.asarray(False)
    for lag, share in (_NEAR, (max(_FAR[0], n // 20), _FAR[1])):
        if n >= 3 * lag:
            signs = xp.sign(distances(lag) - distances(1)[: n - lag])
            found = found | (xp.mean(signs) > 2 * share - 1)
    return found


def wild_rows(X: Any) -> Any:
    """The three rows that most dwarf the others, largest first; -1 where there are fewer."""
    xp = X.__array_namespace__()
    size = xp.sum(_standardized(X) ** 2, axis=1)
    wild = xp.where(size > _WILD * xp.median(size), size, 0)
    largest = xp.argsort(-size)[:3]
    return xp.where((wild[largest] > 0) & (xp.sum(wild) > _WILD_SHARE * xp.sum(size)), largest, -1)
