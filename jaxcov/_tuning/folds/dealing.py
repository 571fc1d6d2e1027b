"""The default folds, which are dealt out after a look at the rows.

The rows may be traced, so the folds' sizes depend on ``n`` alone.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._tuning.folds import row_checks
from jaxcov._tuning.folds.splits import DEFAULT_FOLDS, MIN_TRAINING_ROWS, Splits, check_sizes
from jaxcov._tuning.plain_rows import PlainRows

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


def default_splits(X: AnyArray, seen: AnyArray | None = None) -> tuple[Splits, Scheme]:
    """Interleaved folds, or runs if neighbours are dependent.

    If that leaves a fold next to none of some column's values to train on, as with weekly columns
    among daily ones, the rows that have such a column are dealt out by themselves.
    """
    xp = X.__array_namespace__()
    first = row_checks.originals(X)
    runs = row_checks.are_dependent(X)
    splits = _dealt(first, runs, strata=xp.zeros_like(first))
    if seen is not None:
        values, *trained = (xp.sum(seen & rows[:, None], axis=0) for rows in splits.training)
        starved = xp.min(xp.stack(trained), axis=0) < xp.maximum(2, values // _STARVED)
        rarity = xp.where(starved, xp.argsort(xp.argsort(-values, stable=True)) + 1, 0)
        splits = _dealt(first, runs, strata=xp.max(xp.where(seen, rarity[None, :], 0), axis=1))
    return splits, Scheme(runs, copies=xp.any(first != np.arange(len(X))))


def choose_splits(rows: PlainRows, given: Splits | None) -> tuple[Splits, Scheme | None]:
    """The given splits or the default ones, which on the host deal out only the rows that count."""
    live = rows.live
    if is_traced(rows) or live.all():
        return default_splits(rows.values, rows.seen) if given is None else (given, None)
    if given is not None:
        training = np.sum(given.training[1:] & live, axis=1).tolist()
        held_out = int(np.sum(live[given.held_out] & (given.held_out >= 0)))
        check_sizes(training, [held_out], int(live.sum()))
        return given, None
    numbers = np.flatnonzero(live)
    splits, scheme = default_splits(
        rows.values[live], None if rows.seen is None else rows.seen[live]
    )
    among_all = np.zeros((len(splits.training), len(live)), bool)
    among_all[:, numbers] = splits.training
    renumbered = np.where(splits.held_out < 0, -1, numbers[splits.held_out]).astype(np.int32)
    return Splits(training=among_all, held_out=renumbered), scheme
