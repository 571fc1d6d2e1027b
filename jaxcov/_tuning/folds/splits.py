"""`Splits`: which rows train and which are held out in each fold, and the ones that users give."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcov._input.per_row import read_row_labels
from jaxcov._input.table import Table
from jaxcov._input.to_device import bucket
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.tracing import AnyArray, is_traced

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
