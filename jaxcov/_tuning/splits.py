"""Assign the rows to cross-validation folds, as the user specifies or by default.

The default folds keep duplicate rows together, and are blocks of consecutive rows if the rows are
serially dependent. The checks for both accept NumPy arrays, which need no compilation, and traced
arrays. To allow tracing, the sizes of the default folds depend only on the number of rows.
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
from jaxcov._runtime.progress import silent
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._tuning.control import InProgram, InPython
from jaxcov._tuning.rows import PlainRows, standardized

DEFAULT_FOLDS = 5
MIN_TRAINING_ROWS = 4


class Splits(NamedTuple):
    """The training rows and the held-out rows of each cross-validation fold.

    Both arrays have an extra first entry, which trains on every row and holds none out.

    Attributes:
        training: For each fold, a mask of its training rows.
        held_out: For each fold, the indices of its held-out rows, padded with -1.
    """

    training: AnyArray
    held_out: AnyArray

    @property
    def folds(self) -> int:
        """The number of folds, not counting the first entry that trains on all rows."""
        return self.training.shape[-2] - 1

    def padded(self, rows: int) -> "Splits":
        """Return the same splits for data that is padded to ``rows`` rows.

        The held-out indices are padded to a round length, so that data sets of similar sizes share
        compiled code.
        """
        length = self.held_out.shape[1]
        padded_length = max(bucket(length), math.ceil(rows / self.folds))
        return Splits(
            training=np.pad(self.training, [(0, 0), (0, rows - self.training.shape[1])]),
            held_out=np.pad(
                self.held_out, [(0, 0), (0, padded_length - length)], constant_values=-1
            ),
        )


def check_sizes(training: Sequence[int], held_out: Sequence[int], n: int) -> None:
    """Raise ``ValueError`` if a fold has too few training rows or no held-out rows.

    ``training`` and ``held_out`` give the numbers of rows in each fold, out of ``n`` in total.
    """
    if len(training) == 0 or min(training) < MIN_TRAINING_ROWS or min(held_out) < 1:
        raise ValueError(
            f"Too few rows to tune: with n={n}, each of the {len(training)} folds must hold out at "
            f"least one row and keep at least {MIN_TRAINING_ROWS} rows for training. Use more "
            "rows, different folds, or a fixed lambda0."
        )


def _row_numbers(chosen: ArrayLike, n: int) -> np.ndarray:
    index = np.asarray(chosen)
    try:
        return np.arange(n)[index if index.size else []].reshape(-1)
    except IndexError as error:
        raise ValueError(
            f"Each (train, test) pair in folds must choose among the {n} rows, by row indices or "
            f"by a boolean mask: {error}."
        ) from None


def from_pairs(pairs: Sequence[Sequence[ArrayLike]], n: int) -> Splits:
    """Build the splits of ``n`` rows from scikit-learn-style ``(train, test)`` index pairs."""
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
    """Build the splits for ``count`` folds, given the fold number of each row.

    ``numbers`` has shape ``(..., n)``, where the leading axes run over a batch of data sets.
    """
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


def _parse_folds(folds: Any, table: Table) -> Splits:
    n = table.shape[-2]
    if isinstance(folds, (tuple, list)) and all(map(_is_pair_of_rows, folds)):
        return from_pairs(folds, n)
    if hasattr(folds, "get_n_splits"):
        raise TypeError(
            "folds does not accept a scikit-learn splitter object. Pass list(splitter.split(X))."
        )
    if not np.iterable(folds) or isinstance(folds, str):
        count = whole_number("folds", folds, minimum=2)
        return _from_numbers(np.arange(n) % count, count)
    labels = read_row_labels(folds, "folds", table)
    names, numbers = np.unique(labels.ravel(), return_inverse=True)
    if len(names) < 2:
        raise ValueError(
            "folds must have at least 2 different labels, because each label defines one fold."
        )
    return _from_numbers(numbers.reshape(labels.shape), len(names))


def read_folds(folds: Any, table: Table) -> Splits:
    """Convert the user's ``folds`` argument to the splits of each data set in ``table``.

    ``folds`` is a number of folds, one fold label for each row, or ``(train, test)`` pairs of row
    indices.
    """
    # An iterator, such as the result of a splitter's split(), must not be passed to JAX.
    if isinstance(folds, Iterator):
        folds = list(folds)
    if is_traced(folds):
        raise TypeError(
            "folds determines array shapes, so it cannot be a traced value. Under jit, pass it as "
            "a static argument or as a NumPy array."
        )
    splits = folds if isinstance(folds, Splits) else _parse_folds(folds, table)
    batch = table.shape[:-2]
    return Splits(*(np.broadcast_to(x, batch + x.shape[-2:]) for x in splits))


# The rows are serially dependent if, for at least the given fraction of rows, the next row is
# closer than the row at the given lag. Two lags are tested. _FAR_LAG is the minimum of the longer
# one, which grows with the number of rows.
_NEAR_LAG = 4
_NEAR_FRACTION = 0.65
_FAR_LAG = 8
_FAR_FRACTION = 0.85
# In data sorted by class, a distance between consecutive rows that is _JUMP median absolute
# deviations above the median marks a class boundary, provided that at most _MAX_JUMP_FRACTION of
# the distances are that large. Smaller classes count as repeated measurements.
_JUMP = 4.0
_MAX_JUMP_FRACTION = 0.17
# The near duplicates of a row are up to _MAX_COPIES other rows whose squared distances from it are
# _COPY_DISTANCE_RATIO times smaller than those of all remaining rows.
_MAX_COPIES = 12
_COPY_DISTANCE_RATIO = 30.0
# With more rows than this, comparing all pairs is slow, and only exact copies are found.
_MAX_ROWS_FOR_ALL_PAIRS = 2048


def _first_near_duplicate(X: AnyArray) -> AnyArray:
    """Return, for each row, the lowest index among the row itself and its near duplicates."""
    xp = X.__array_namespace__()
    Z = standardized(X)
    gram = Z @ Z.T if xp is np else matmul(Z, Z.T)
    lengths = xp.diagonal(gram)
    squares = lengths[:, None] + lengths[None, :] - 2 * gram
    # Squared distances below this bound are rounding error.
    squares = xp.maximum(squares, 1e-5 * xp.mean(lengths))
    itself = xp.arange(len(X))
    is_itself = itself[:, None] == itself[None, :]

    def search() -> AnyArray:
        nearest = xp.sort(squares, axis=1)[:, : min(_MAX_COPIES, len(X) // 4) + 2]
        before_jump = nearest[:, 1:] > _COPY_DISTANCE_RATIO * nearest[:, :-1]
        radius = xp.max(xp.where(before_jump, nearest[:, :-1], 0), axis=1)
        return xp.argmax((squares <= radius[:, None]) | is_itself, axis=1)

    # Sorting is slow, and finds nothing unless some distances differ by the required ratio.
    least = xp.min(xp.where(is_itself, np.inf, squares), axis=1)
    may_have_some = xp.any(_COPY_DISTANCE_RATIO * least < xp.max(squares, axis=1))
    control = InPython(silent) if xp is np else InProgram()
    return control.cond(may_have_some, search, otherwise=itself)


def duplicates_of(X: AnyArray) -> AnyArray:
    """Return, for each row, the index of the first row that equals it exactly or nearly."""
    xp = X.__array_namespace__()
    first = first_equal(X)
    if len(X) > _MAX_ROWS_FOR_ALL_PAIRS:
        return first
    near = xp.minimum(_first_near_duplicate(X), first)
    # Follow chains of near duplicates, so that each original row points to itself.
    for _ in range(4):
        near = near[near]
    return near


def originals(X: AnyArray) -> AnyArray:
    """Return, for each row, the index of the first row that it duplicates, or else its own index.

    Rows of discrete data can be equal by chance. Future rows will then repeat them too, so they are
    not treated as duplicates. Chance is assumed if many more rows agree on half of the columns than
    on all columns. Near duplicates count only if they are common, because in one-dimensional data
    some rows are also very close by chance.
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
    near = duplicates_of(X)
    return xp.where(xp.sum(near != first) > n / 5, near, exact)


def are_dependent(X: AnyArray) -> AnyArray:
    """Return whether the rows of ``X`` are serially dependent.

    They are if a row is usually closer to the next row than to a row several places later.
    Independent rows that are sorted by class show the same pattern, but only across the few class
    boundaries, so pairs of rows that span such a boundary are ignored.
    """
    xp = X.__array_namespace__()
    Z = standardized(X)
    n = len(X)

    def distances(lag: int) -> AnyArray:
        return xp.sum((Z[lag:] - Z[:-lag]) ** 2, axis=1)

    steps = distances(1)
    excess = steps - xp.median(steps)
    jumps = excess > _JUMP * xp.median(xp.abs(excess))
    segment = xp.cumsum(xp.append(False, jumps & (xp.mean(jumps) <= _MAX_JUMP_FRACTION)))
    found = xp.asarray(False)
    for lag, fraction in [(_NEAR_LAG, _NEAR_FRACTION), (max(_FAR_LAG, n // 20), _FAR_FRACTION)]:
        if n >= 3 * lag:
            within = segment[lag:] == segment[:-lag]
            lead = xp.sum(xp.where(within, xp.sign(distances(lag) - steps[: n - lag]), 0))
            pairs = xp.sum(within)
            beyond_chance = lead**2 > 6 * pairs
            found |= (lead > (2 * fraction - 1) * pairs) & beyond_chance
    return found


# A fold has too few training values of a column if it has fewer than the column's number of
# observed values divided by this.
_MIN_TRAINING_DIVISOR = 4


class Scheme(NamedTuple):
    """The properties of the rows that determined how the default folds were formed.

    Attributes:
        runs: Whether the rows are serially dependent, so that each fold holds out consecutive rows.
        copies: Whether some rows are duplicates of others, and were kept together with them.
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
    """Return the number of rows that each default fold holds out, or raise if ``n`` is too small.

    ``n`` is the total number of rows.
    """
    sizes = [len(range(fold, n, DEFAULT_FOLDS)) for fold in range(DEFAULT_FOLDS)]
    check_sizes([n - size for size in sizes], sizes, n)
    return sizes


def _assignment_order(first: AnyArray, runs: AnyArray, strata: AnyArray | None) -> AnyArray:
    """Return an ordering of the rows whose consecutive segments form stratified folds.

    Args:
        first: For each row, the index of the first row that it duplicates, or its own index.
            Duplicates are adjacent in the result.
        runs: Whether each fold gets consecutive rows of each stratum, and not interleaved rows.
        strata: The stratum of each row, or ``None`` if there is only one. Each fold gets an equal
            fraction of every stratum.
    """
    xp = first.__array_namespace__()
    is_original = first == np.arange(len(first))
    if strata is None:
        rank = (xp.cumsum(is_original) - 1)[first]
        along_stratum = rank.astype(np.float32)
    else:
        strata = strata[first]
        by_stratum = xp.argsort(strata, stable=True)
        rank = (xp.cumsum(is_original[by_stratum]) - 1)[xp.argsort(by_stratum)][first]
        listed = xp.sort(xp.where(is_original, strata, xp.max(strata) + 1))
        start = xp.searchsorted(listed, strata, side="left")
        size = xp.searchsorted(listed, strata, side="right") - start
        along_stratum = (2 * (rank - start) + 1).astype(np.float32) / size.astype(np.float32)
    interleaved = (rank % DEFAULT_FOLDS).astype(np.float32)
    return xp.lexsort((first, xp.where(runs, along_stratum, interleaved)))


def _assign_folds(first: AnyArray, runs: AnyArray, strata: AnyArray | None) -> Splits:
    """Assign the rows to stratified folds of nearly equal size.

    A fold does not train on duplicates of its held-out rows, unless that would leave it too few
    training rows. The arguments are those of `_assignment_order`.
    """
    xp = first.__array_namespace__()
    n = len(first)
    order = _assignment_order(first, runs, strata)
    sizes = np.array(default_sizes(n))[:, None]
    ends = np.cumsum(sizes, axis=0) - 1
    starts = ends + 1 - sizes
    within = np.arange(sizes.max())[None, :]
    real = within < sizes
    held_out = xp.where(real, order[np.where(real, starts + within, 0)], -1)

    # Duplicates are adjacent in this order. So all duplicates of a fold's held-out rows lie in the
    # groups from that of its first row to that of its last row.
    position = xp.argsort(order)[None, :]
    group = xp.cumsum(xp.diff(first[order], prepend=0) != 0)
    no_copies = (group[position] < group[starts]) | (group[position] > group[ends])
    others = (position < starts) | (position > ends)
    enough = xp.sum(no_copies, axis=1, keepdims=True) >= MIN_TRAINING_ROWS
    return Splits(
        training=xp.concatenate([np.ones((1, n), bool), xp.where(enough, no_copies, others)]),
        held_out=xp.concatenate([np.full(within.shape, -1), held_out]).astype(np.int32),
    )


def default_splits(X: AnyArray, observed: AnyArray | None = None) -> tuple[Splits, Scheme]:
    """Assign rows to interleaved folds, or to consecutive blocks if they are serially dependent.

    ``observed`` marks the entries that are not missing. A fold could get almost no training values
    of a rarely observed column, as when weekly measurements are mixed with daily ones. The rows in
    which such a column is observed are then distributed over the folds as a separate stratum.

    Returns:
        The splits, and a record of whether dependence or duplicates were found.
    """
    xp = X.__array_namespace__()
    first = originals(X)
    runs = are_dependent(X)
    splits = _assign_folds(first, runs, strata=None)
    if observed is not None:
        values, *trained = (xp.sum(observed & rows[:, None], axis=0) for rows in splits.training)
        is_undersampled = xp.min(xp.stack(trained), axis=0) < xp.maximum(
            2, values // _MIN_TRAINING_DIVISOR
        )
        rarity = xp.where(is_undersampled, xp.argsort(xp.argsort(-values, stable=True)) + 1, 0)
        splits = _assign_folds(
            first, runs, strata=xp.max(xp.where(observed, rarity[None, :], 0), axis=1)
        )
    return splits, Scheme(runs, copies=xp.any(first != np.arange(len(X))))


def choose_splits(rows: PlainRows, given: Splits | None) -> tuple[Splits, Scheme | None]:
    """Return the user's splits ``given``, or the default splits if ``given`` is ``None``.

    With concrete data, the default splits leave out the rows that are empty or have zero weight.
    The second result records how the default splits were formed, and is ``None`` for given splits.
    """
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


# Cross-validation is misled if more than this fraction of the held-out rows have a training copy.
_MAX_LEAKED_FRACTION = 0.1


def separates_copies(rows: PlainRows, splits: Splits) -> AnyArray:
    """Return whether many held-out rows have a duplicate among the training rows of their fold.

    The rows must be concrete. A row that a fold both trains on and holds out does not count, since
    the user asked for that.
    """
    first = originals(rows.values)
    n = len(first)
    leaked = 0
    for training, held_out in zip(splits.training[1:, :n], splits.held_out[1:], strict=True):
        tested = held_out[(held_out >= 0) & rows.live[held_out] & ~training[held_out]]
        leaked += np.isin(first[tested], first[training & rows.live]).sum()
    return np.asarray(leaked > _MAX_LEAKED_FRACTION * np.sum(splits.held_out >= 0))
