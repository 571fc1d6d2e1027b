"""Which rows train and which are held out, in each fold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._input.per_row import read_row_labels
from jaxcov._input.table import Table
from jaxcov._input.to_device import bucket
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.tracing import is_traced
from jaxcov._tuning import row_checks

DEFAULT_FOLDS = 5
MIN_TRAINING_ROWS = 4
# A fold starves a column if it trains on less than one in this many of its values.
_STARVED = 4

Indices = NDArray[np.integer[Any]]


class Splits(NamedTuple):
    """One entry a fold, after a first entry that trains on every row and holds none out."""

    training: Any  # a mask over the rows
    held_out: Any  # row numbers, padded with -1

    def padded(self, rows: int) -> "Splits":
        """The same splits for data padded to ``rows``, with shapes that nearby sizes share."""
        most = self.held_out.shape[1]
        room = max(bucket(most), -(-rows // (len(self.training) - 1)))
        return Splits(
            np.pad(self.training, [(0, 0), (0, rows - self.training.shape[1])]),
            np.pad(self.held_out, [(0, 0), (0, room - most)], constant_values=-1),
        )


def check_sizes(training: Sequence[int], held_out: Sequence[int], n: int) -> None:
    """Refuse folds with too little to fit or nothing to score."""
    if len(training) == 0 or min(training) < MIN_TRAINING_ROWS or min(held_out) < 1:
        raise ValueError(
            f"Too few rows to tune: with n={n}, each of the {len(training)} folds must hold out a "
            f"row and keep at least {MIN_TRAINING_ROWS} to fit. Use more rows, other folds, or a "
            "fixed lambda0."
        )


def from_pairs(pairs: Sequence[tuple[Indices, Indices]], n: int) -> Splits:
    """Splits from the row numbers that train and that are held out in each fold."""
    pairs = [(np.unique(np.arange(n)[train]), np.arange(n)[test]) for train, test in pairs]
    check_sizes([len(train) for train, _ in pairs], [len(test) for _, test in pairs], n)
    training = np.zeros((len(pairs) + 1, n), bool)
    held_out = np.full((len(pairs) + 1, max(len(test) for _, test in pairs)), -1, np.int32)
    training[0] = True
    for fold, (train, test) in enumerate(pairs, start=1):
        training[fold, train] = True
        held_out[fold, : len(test)] = test
    return Splits(training, held_out)


def _from_labels(labels: NDArray[Any], count: int) -> Splits:
    rows = np.arange(len(labels))
    return from_pairs([(rows[labels != f], rows[labels == f]) for f in range(count)], len(rows))


def read_folds(folds: Any, table: Table) -> Splits:
    """Each data set's splits, from a count of interleaved folds or from one label a row."""
    batch, n = table.shape[:-2], table.shape[-2]
    if isinstance(folds, Splits):
        return folds
    if is_traced(folds):
        raise TypeError("folds sets array shapes, so under jit it must be static or a NumPy array.")
    if np.ndim(folds) == 0:
        count = whole_number("folds", folds, minimum=2)
        labels: Any = np.arange(n) % count
    else:
        given = read_row_labels(folds, "folds", table)
        names, labels = np.unique(given.ravel(), return_inverse=True)
        if (count := len(names)) < 2:
            raise ValueError("folds must have at least 2 different labels.")
        labels = labels.reshape(given.shape)
    each = [_from_labels(one, count) for one in labels.reshape(-1, n)]
    stacked = (np.reshape(x, labels.shape[:-1] + x[0].shape) for x in zip(*each, strict=True))
    return Splits(*(np.broadcast_to(x, batch + x.shape[-2:]) for x in stacked))


class Scheme(NamedTuple):
    """What the default folds found in the rows."""

    runs: Any
    copies: Any

    def __str__(self) -> str:
        def words(runs: bool, copies: bool) -> str:
            return ("runs" if runs else "interleaved") + ", copies together" * copies

        found = zip(np.ravel(self.runs).tolist(), np.ravel(self.copies).tolist(), strict=True)
        return " or ".join(words(*case) for case in sorted(set(found)))


def default_sizes(n: int) -> list[int]:
    """How many rows each default fold holds out, refused if there are too few."""
    sizes = [len(range(fold, n, DEFAULT_FOLDS)) for fold in range(DEFAULT_FOLDS)]
    check_sizes([n - size for size in sizes], sizes, n)
    return sizes


def _dealt(first: Any, runs: Any, strata: Any) -> Splits:
    """Folds that each get their share of every stratum. No row trains on its own copies."""
    xp, n = first.__array_namespace__(), len(first)
    rows, sizes, strata = np.arange(n), default_sizes(n), strata[first]
    by_stratum, original = xp.argsort(strata, stable=True), first == rows
    rank = (xp.cumsum(original[by_stratum]) - 1)[xp.argsort(by_stratum)][first]
    listed = xp.sort(xp.where(original, strata, xp.max(strata) + 1))
    start, stop = (xp.searchsorted(listed, strata, side=side) for side in ("left", "right"))
    share = (2 * (rank - start) + 1).astype(np.float32) / (stop - start).astype(np.float32)
    order = xp.lexsort((first, xp.where(runs, share, (rank % DEFAULT_FOLDS).astype(np.float32))))
    starts, within = np.cumsum([0, *sizes[:-1]])[:, None], np.arange(sizes[0])[None, :]
    real = within < np.array(sizes)[:, None]
    held_out = xp.where(real, order[np.where(real, starts + within, 0)], -1)

    # Copies are adjacent in that order, so a fold's copies lie between its ends' first and last.
    place, group = xp.argsort(order), xp.cumsum(xp.diff(first[order], prepend=0) != 0)
    ends = starts + np.array(sizes)[:, None] - 1
    apart = (group[place][None, :] < group[starts]) | (group[place][None, :] > group[ends])
    others = (place[None, :] < starts) | (place[None, :] > ends)
    training = xp.where(xp.sum(apart, axis=1, keepdims=True) >= MIN_TRAINING_ROWS, apart, others)
    return Splits(
        xp.concatenate([np.ones((1, n), bool), training]),
        xp.concatenate([np.full((1, sizes[0]), -1), held_out]).astype(np.int32),
    )


def default_splits(X: Any, seen: Any = None) -> tuple[Splits, Scheme]:
    """Interleaved folds, or runs if neighbours are dependent.

    If that leaves a fold next to none of some column's values to train on, as with weekly columns
    among daily ones, the rows that have such a column are dealt out by themselves. ``X`` is a NumPy
    array or a traced one, so the folds' sizes depend on ``n`` alone.
    """
    xp, first, runs = X.__array_namespace__(), row_checks.originals(X), row_checks.are_dependent(X)
    splits = _dealt(first, runs, xp.zeros_like(first))
    if seen is not None:
        values, *trained = (xp.sum(seen & rows[:, None], axis=0) for rows in splits.training)
        starved = xp.min(xp.stack(trained), axis=0) < xp.maximum(2, values // _STARVED)
        rarity = xp.where(starved, xp.argsort(xp.argsort(-values, stable=True)) + 1, 0)
        splits = _dealt(first, runs, xp.max(xp.where(seen, rarity[None, :], 0), axis=1))
    return splits, Scheme(runs, xp.any(first != np.arange(len(X))))


def splits_of_live_rows(X: Any, seen: Any, live: Any, given: Splits | None) -> tuple[Splits, Any]:
    """The given splits or the default ones, which on the host deal out only the rows that count."""
    if is_traced(X, live) or live.all():
        return default_splits(X, seen) if given is None else (given, None)
    if given is not None:
        training = np.sum(given.training[1:] & live, axis=1).tolist()
        check_sizes(training, [np.sum(live[given.held_out] & (given.held_out >= 0))], live.sum())
        return given, None
    rows = np.flatnonzero(live)
    splits, scheme = default_splits(X[live], None if seen is None else seen[live])
    training = np.zeros((len(splits.training), len(X)), bool)
    training[:, rows] = splits.training
    held_out = np.where(splits.held_out < 0, -1, rows[splits.held_out]).astype(np.int32)
    return Splits(training, held_out), scheme
