"""Assign the rows to cross-validation folds, as the user asks or by default.

The default folds keep copies of a row together, and are runs of consecutive rows if neighbouring
rows are dependent. Those checks take NumPy arrays, which compiles nothing, or traced arrays. So
the sizes of the default folds depend on ``n`` alone.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcov._input.per_row import read_row_labels
from jaxcov._input.table import Table
from jaxcov._input.to_device import bucket
from jaxcov._linalg.numerics import first_equal, matmul
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._tuning.rows import PlainRows, standardized

DEFAULT_FOLDS = 5
MIN_TRAINING_ROWS = 4


class Splits(NamedTuple):
    """One entry a fold, after a first entry that trains on every row and holds none out.

    Attributes:
        training: A mask over the rows.
        held_out: Row numbers, padded with -1.
    """

    training: AnyArray
    held_out: AnyArray

    @property
    def folds(self) -> int:
        """How many folds there are."""
        return self.training.shape[-2] - 1

    def padded(self, rows: int) -> "Splits":
        """The same splits for data padded to ``rows``, with shapes that nearby sizes share."""
        most = self.held_out.shape[1]
        room = max(bucket(most), math.ceil(rows / self.folds))
        return Splits(
            training=np.pad(self.training, [(0, 0), (0, rows - self.training.shape[1])]),
            held_out=np.pad(self.held_out, [(0, 0), (0, room - most)], constant_values=-1),
        )


def check_sizes(training: Sequence[int], held_out: Sequence[int], n: int) -> None:
    """Refuse folds with too little to fit or nothing to score."""
    if len(training) == 0 or min(training) < MIN_TRAINING_ROWS or min(held_out) < 1:
        raise ValueError(
            f"Too few rows to tune: with n={n}, each of the {len(training)} folds must hold out a "
            f"row and keep at least {MIN_TRAINING_ROWS} to fit. Use more rows, other folds, or a "
            "fixed lambda0."
        )


def _row_numbers(chosen: ArrayLike, n: int) -> np.ndarray:
    index = np.asarray(chosen)
    try:
        return np.arange(n)[index if index.size else []].reshape(-1)
    except IndexError as error:
        raise ValueError(f"Each split in folds must choose among the {n} rows: {error}.") from None


def from_pairs(pairs: Sequence[Sequence[ArrayLike]], n: int) -> Splits:
    """Splits from the ``(train, test)`` rows of each fold, as scikit-learn's splitters give."""
    trained = [np.unique(_row_numbers(train, n)) for train, _ in pairs]
    tested = [_row_numbers(test, n) for _, test in pairs]
    check_sizes(list(map(len, trained)), list(map(len, tested)), n)
    training = np.zeros((len(pairs) + 1, n), bool)
    held_out = np.full((len(pairs) + 1, max(map(len, tested))), -1, np.int32)
    training[0] = True
    for fold, (train, test) in enumerate(zip(trained, tested, strict=True), start=1):
        training[fold, train] = True
        held_out[fold, : len(test)] = test
    return Splits(training, held_out)


def _from_numbers(numbers: np.ndarray, count: int) -> Splits:
    """Splits from the number of each row's fold, for each data set."""
    *batch, n = numbers.shape
    each = [
        from_pairs([(one != fold, one == fold) for fold in range(count)], n)
        for one in numbers.reshape(-1, n)
    ]
    return Splits(
        training=np.reshape([one.training for one in each], (*batch, count + 1, n)),
        held_out=np.reshape([one.held_out for one in each], (*batch, count + 1, -1)),
    )


def _is_pair_of_rows(item: Any) -> bool:
    return isinstance(item, (tuple, list)) and len(item) == 2 and all(map(np.ndim, item))


def _read_one_or_each(folds: Any, table: Table) -> Splits:
    n = table.shape[-2]
    if isinstance(folds, (tuple, list)) and all(map(_is_pair_of_rows, folds)):
        return from_pairs(folds, n)
    if hasattr(folds, "get_n_splits"):
        raise TypeError("folds does not take a splitter itself. Pass list(splitter.split(X)).")
    if not np.iterable(folds) or isinstance(folds, str):
        count = whole_number("folds", folds, minimum=2)
        return _from_numbers(np.arange(n) % count, count)
    labels = read_row_labels(folds, "folds", table)
    names, numbers = np.unique(labels.ravel(), return_inverse=True)
    if len(names) < 2:
        raise ValueError("folds must have at least 2 different labels.")
    return _from_numbers(numbers.reshape(labels.shape), len(names))


def read_folds(folds: Any, table: Table) -> Splits:
    """Each data set's splits: from a count, from one label a row, or from pairs of rows."""
    if isinstance(folds, Iterator):  # such as a splitter's, which JAX must not be shown
        folds = list(folds)
    if is_traced(folds):
        raise TypeError("folds sets array shapes, so under jit it must be static or a NumPy array.")
    splits = folds if isinstance(folds, Splits) else _read_one_or_each(folds, table)
    batch = table.shape[:-2]
    return Splits(*(np.broadcast_to(x, batch + x.shape[-2:]) for x in splits))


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


# A fold starves a column if it trains on less than one in this many of its values.
_STARVED = 4


class Scheme(NamedTuple):
    """What the default folds found in the rows.

    Attributes:
        runs: Whether neighbouring rows are dependent, so that each fold is a run of them.
        copies: Whether some rows are copies of others, and were kept with them.
    """

    runs: AnyArray
    copies: AnyArray

    def __str__(self) -> str:
        found = zip(np.ravel(self.runs).tolist(), np.ravel(self.copies).tolist(), strict=True)
        words = []
        for runs, copies in sorted(set(found)):
            kind = "runs" if runs else "interleaved"
            words.append(f"{kind}, copies together" if copies else kind)
        return " or ".join(words)


def default_sizes(n: int) -> list[int]:
    """How many rows each default fold holds out, refused if there are too few."""
    sizes = [len(range(fold, n, DEFAULT_FOLDS)) for fold in range(DEFAULT_FOLDS)]
    check_sizes([n - size for size in sizes], sizes, n)
    return sizes


def _dealing_order(first: AnyArray, runs: AnyArray, strata: AnyArray) -> AnyArray:
    """The rows fold after fold, so that each gets its share of every stratum.

    ``first`` is the row that each is a copy of, and copies end up side by side.
    """
    xp = first.__array_namespace__()
    strata = strata[first]
    is_original = first == np.arange(len(first))
    by_stratum = xp.argsort(strata, stable=True)
    rank = (xp.cumsum(is_original[by_stratum]) - 1)[xp.argsort(by_stratum)][first]
    listed = xp.sort(xp.where(is_original, strata, xp.max(strata) + 1))
    start = xp.searchsorted(listed, strata, side="left")
    stop = xp.searchsorted(listed, strata, side="right")
    along_stratum = (2 * (rank - start) + 1).astype(np.float32) / (stop - start).astype(np.float32)
    interleaved = (rank % DEFAULT_FOLDS).astype(np.float32)
    return xp.lexsort((first, xp.where(runs, along_stratum, interleaved)))


def _dealt(first: AnyArray, runs: AnyArray, strata: AnyArray) -> Splits:
    """Folds that cut the `_dealing_order` into equal parts. No row trains on its own copies."""
    xp = first.__array_namespace__()
    n = len(first)
    order = _dealing_order(first, runs, strata)
    sizes = np.array(default_sizes(n))[:, None]
    ends = np.cumsum(sizes, axis=0) - 1
    starts = ends + 1 - sizes
    within = np.arange(sizes.max())[None, :]
    real = within < sizes
    held_out = xp.where(real, order[np.where(real, starts + within, 0)], -1)

    # Copies are adjacent in that order, so a fold's copies lie between its ends' first and last.
    place = xp.argsort(order)[None, :]
    group = xp.cumsum(xp.diff(first[order], prepend=0) != 0)
    no_copies = (group[place] < group[starts]) | (group[place] > group[ends])
    others = (place < starts) | (place > ends)
    enough = xp.sum(no_copies, axis=1, keepdims=True) >= MIN_TRAINING_ROWS
    return Splits(
        training=xp.concatenate([np.ones((1, n), bool), xp.where(enough, no_copies, others)]),
        held_out=xp.concatenate([np.full(within.shape, -1), held_out]).astype(np.int32),
    )


def default_splits(X: AnyArray, observed: AnyArray | None = None) -> tuple[Splits, Scheme]:
    """Interleaved folds, or runs if neighbours are dependent.

    If that leaves a fold next to none of some column's values to train on, as with weekly columns
    among daily ones, the rows that have such a column are dealt out by themselves.
    """
    xp = X.__array_namespace__()
    first = originals(X)
    runs = are_dependent(X)
    splits = _dealt(first, runs, strata=xp.zeros_like(first))
    if observed is not None:
        values, *trained = (xp.sum(observed & rows[:, None], axis=0) for rows in splits.training)
        starved = xp.min(xp.stack(trained), axis=0) < xp.maximum(2, values // _STARVED)
        rarity = xp.where(starved, xp.argsort(xp.argsort(-values, stable=True)) + 1, 0)
        splits = _dealt(first, runs, strata=xp.max(xp.where(observed, rarity[None, :], 0), axis=1))
    return splits, Scheme(runs, copies=xp.any(first != np.arange(len(X))))


def choose_splits(rows: PlainRows, given: Splits | None) -> tuple[Splits, Scheme | None]:
    """The given splits or the default ones, which on the host deal out only the rows that count."""
    live = rows.live
    if is_traced(rows) or live.all():
        return default_splits(rows.values, rows.observed) if given is None else (given, None)
    if given is not None:
        training = np.sum(given.training[1:] & live, axis=1).tolist()
        held_out = int(np.sum(live[given.held_out] & (given.held_out >= 0)))
        check_sizes(training, [held_out], int(live.sum()))
        return given, None
    numbers = np.flatnonzero(live)
    splits, scheme = default_splits(
        rows.values[live], None if rows.observed is None else rows.observed[live]
    )
    among_all = np.zeros((len(splits.training), len(live)), bool)
    among_all[:, numbers] = splits.training
    renumbered = np.where(splits.held_out < 0, -1, numbers[splits.held_out]).astype(np.int32)
    return Splits(training=among_all, held_out=renumbered), scheme
