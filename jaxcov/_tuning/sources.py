"""Pair rows or moments with their cross-validation folds, for everything that is tuned."""

import operator
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxcov._estimate.unordered import canonical_order, permuted_sums
from jaxcov._input.source import FromMoments, FromRows, Source
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.devices import on_one_device, to_host
from jaxcov._runtime.launch import run_on_cores
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import AnyArray, Scalar, is_eager
from jaxcov._statistics import centres
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.sample import Needs, weighted_deviations
from jaxcov._statistics.sums import Sums, pooled
from jaxcov._tuning.advice import SPLIT_COPIES, AdviceWarning
from jaxcov._tuning.folds import Fold, fold_of_rows, fold_of_sums
from jaxcov._tuning.rows import plain_rows
from jaxcov._tuning.splits import (
    DEFAULT_FOLDS,
    Splits,
    check_sizes,
    choose_splits,
    default_sizes,
    read_folds,
    separates_copies,
)

T = TypeVar("T")


class SplitRows(NamedTuple):
    """The rows of one data set, and their assignment to folds if that is known already."""

    table: Data
    splits: Splits | None

    def whole(self) -> Data:
        """Return the data of all the folds together."""
        return self.table

    def in_canonical_order(self) -> tuple["SplitRows", Array]:
        """Sort the columns by their values, and return the permutation too."""
        order = lightly_compiled(canonical_order)(self.table)
        return self._replace(table=compiled(select_columns)(self.table, order)), order

    def members(self) -> Splits:
        """Return the splits stacked along the first axis. The first one holds no rows out."""
        if self.splits is not None:
            return self.splits
        splits, _ = choose_splits(plain_rows(self.table, len(self.table.values)), None)
        return splits

    def fold(self, member: Splits, needs: Needs, *, assume_centered: bool, loss: str) -> Fold:
        """Compute the training and held-out statistics of one of the `members`."""
        return fold_of_rows(
            self.table._replace(mask=None),
            member,
            needs=needs,
            assume_centered=assume_centered,
            with_products=loss == "frobenius",
        )

    def variances(self, count: Scalar) -> Float[Array, " p"]:
        """Return each column's mean squared deviation over all ``count`` rows."""
        data = self.table._replace(base=None)
        centre, weight = centres.find_centre(data)
        deviations = weighted_deviations(data, centre)
        return jnp.sum(deviations * deviations, axis=0) / nonzero(weight)


class SplitSums(NamedTuple):
    """The sufficient statistics of each fold's rows, and the number of rows in each fold."""

    parts: list[Sums]
    counts: AnyArray

    def whole(self) -> Sums:
        """Return the sufficient statistics of all the folds together."""
        return pooled(self.parts, list(self.counts))

    def in_canonical_order(self) -> tuple["SplitSums", Array]:
        """Sort the columns by their values, and return the permutation too."""
        order = compiled(canonical_order)(self.whole())
        parts = [compiled(permuted_sums)(part, order) for part in self.parts]
        return self._replace(parts=parts), order

    def members(self) -> AnyArray:
        """Return the index of the part that each fold holds out. The first is -1, for none."""
        return np.arange(-1, len(self.parts), dtype=np.int32)

    def fold(self, member: Array, needs: Needs, *, assume_centered: bool, loss: str) -> Fold:
        """Compute the training and held-out statistics of one of the `members`."""
        return fold_of_sums(
            self.parts,
            self.counts,
            member,
            width=needs.width,
            assume_centered=assume_centered,
            definite=loss == "likelihood",
            dense=False,
        )

    def variances(self, count: Scalar) -> Float[Array, " p"]:
        """Return each column's variance over all ``count`` rows."""
        diagonals = self._replace(parts=[part.first_diagonals(1) for part in self.parts])
        return diagonals.whole().covariance(count, assume_centered=False)[:, 0]


SplitData = SplitRows | SplitSums


class FoldLoader(NamedTuple):
    """The number of cross-validation folds, and a function that loads the data for tuning.

    Attributes:
        folds: The number of folds.
        load: Returns the data together with its folds. Its argument says whether to pad the rows to
            a round number, so that data sets of similar sizes share compiled code.
        split_copies: Returns whether the folds separate the copies of many rows, if that is known.
    """

    folds: int
    load: Callable[[bool], SplitData]
    split_copies: Callable[[], np.ndarray | None] = lambda: None

    def warn_of_split_copies(self) -> None:
        """Warn if the user's folds separate the copies of many rows."""
        found = self.split_copies()
        if found is not None and found.any():
            warn(SPLIT_COPIES, AdviceWarning)


def _split_copies(source: FromRows, splits: Splits | None) -> np.ndarray | None:
    """Return whether the user's folds separate duplicate rows, for each data set.

    The result is ``None`` for the default folds, which never do, and for traced data.
    """
    if splits is None or not is_eager(source.array, source.weights):
        return None
    data = jax.tree.map(to_host, source.load())
    found = np.zeros(source.batch, bool)
    for index in np.ndindex(source.batch):
        one, own_splits = jax.tree.map(operator.itemgetter(index), (data, splits))
        found[index] = separates_copies(plain_rows(one, source.count), own_splits)
    return found


def with_folds(source: Source, folds: Any) -> FoldLoader:
    """Check the user's ``folds`` argument against a data source, and return a loader of both."""
    if isinstance(source, FromRows):
        splits = None if folds is None else read_folds(folds, source.table)
        count = len(default_sizes(source.count)) if splits is None else splits.folds
        return FoldLoader(
            count,
            load=lambda bucketed: SplitRows(source.load(bucketed), splits),
            split_copies=lambda: _split_copies(source, splits),
        )
    assert isinstance(source, FromMoments)
    counts = [part.count for part in source.parts]
    if folds is not None and (np.iterable(folds) or folds not in (DEFAULT_FOLDS, len(counts))):
        raise ValueError(
            f"Each of the {len(counts)} Moments that you passed is used as one fold, so omit the "
            "folds argument."
        )
    check_sizes([source.count - count for count in counts], counts, source.count)
    return FoldLoader(len(counts), lambda _: SplitSums(source.load(), np.array(counts, float)))


def run_on_folds(
    kernel: Callable[..., T],
    source: Source,
    loader: FoldLoader,
    shared: tuple[PyTree, ...],
    *,
    entries: int,
    **static: Hashable,
) -> T:
    """Call ``kernel(split_data, count, *shared, **static)`` on each data set, as `launch.run` does.

    ``count`` is the number of rows. A single table outside ``jit`` has its rows assigned to folds
    by NumPy, which compiles nothing, and is padded so that similar numbers of rows share a program.
    """

    def work() -> T:
        is_one_concrete_table = not source.batch and is_eager(source.array, source.effective_rows)
        data = loader.load(is_one_concrete_table)
        if is_one_concrete_table and isinstance(data, SplitRows):
            table = on_one_device(data.table)
            splits, _ = choose_splits(plain_rows(table, source.count), data.splits)
            data = SplitRows(table, splits.padded(len(table.values)))
        arguments = (float(source.count), *shared)
        return run_on_cores(kernel, (data,), arguments, entries=entries, **static)

    loader.warn_of_split_copies()
    return source.computing(work)
