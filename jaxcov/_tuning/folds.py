"""Compute the training and held-out statistics of each fold, and map functions over the folds."""

import abc
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxcov._estimate.samples import sample_of
from jaxcov._linalg import banded, spectrum
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import first_array, map_independent
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.threads import on_every_core
from jaxcov._runtime.tracing import AnyArray, is_traced, static
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre, Rows
from jaxcov._statistics.data import Data
from jaxcov._statistics.products import band_of, gram, ones
from jaxcov._statistics.sample import Needs, Sample, weighted_deviations
from jaxcov._statistics.sums import Sums, alike, merge
from jaxcov._tuning.control import member, stack, unstack
from jaxcov._tuning.splits import Splits


class HeldOut(NamedTuple):
    """Statistics of a fold's held-out rows, centred at the training mean and not standardised.

    Attributes:
        weight: The number of rows, or their total weight.
        squares: Each column's mean square.
        vectors: A matrix ``V`` whose columns are the centred rows, or a matrix with fewer columns
            and the same ``V Vᵀ``.
        products: The band of the mean of the rows' outer products.
    """

    weight: Float[Array, ""]
    squares: Float[Array, " p"]
    vectors: Float[Array, "p m"] | None
    products: Band | None


class Fold(NamedTuple):
    """The training statistics and the held-out statistics of one cross-validation fold.

    The first fold in a set is special: it trains on all rows and holds none out.
    """

    sample: Sample
    held_out: HeldOut


class Divided(NamedTuple):
    """The data of one cross-validation fold, divided into training rows and held-out rows."""

    training: Data
    held_out: Data


def _total_weight(data: Data) -> Array:
    if data.weights is not None:
        return jnp.asarray(data.weights.totals(data.mask).weight)
    count = len(data.values) if data.mask is None else jnp.sum(data.mask)
    return jnp.asarray(count, data.values.dtype)


def hold_out(data: Data, centre: Centre, width: int | None, spread: Rows | None = None) -> HeldOut:
    """Compute the statistics of the held-out rows ``data`` that the losses need.

    With missing values, each mean is taken over the rows in which its entries are observed.

    Args:
        data: The held-out rows.
        centre: The training mean, which is subtracted from the rows.
        width: The number of diagonals of the mean outer product to compute, or ``None`` to skip it.
        spread: Extra vectors whose outer products are added to those of the rows. They represent
            the conditional covariance of imputed values.
    """
    weight = _total_weight(data)
    rows = weighted_deviations(data, centre)
    if spread is not None:
        rows = jnp.vstack([rows, spread])
    vectors = rows.T
    pair_weights = column_weights = weight
    if data.observed is not None:
        pair_weights = band_of(data, centre, width or 1, ones, ones)
        column_weights = pair_weights[:, 0]
        vectors = vectors * (weight / nonzero(column_weights))[:, None]
    return HeldOut(
        weight=weight,
        squares=jnp.sum(rows * rows, axis=0) / nonzero(column_weights),
        vectors=vectors,
        products=None if width is None else gram(rows, width) / nonzero(pair_weights),
    )


def divide(data: Data, split: Splits) -> Divided:
    """Divide a data set into the training rows and the held-out rows of one fold."""
    index = jnp.asarray(split.held_out)
    return Divided(
        training=data._replace(mask=jnp.asarray(split.training)),
        held_out=data.pick_rows(lambda x: x[index])._replace(mask=index >= 0),
    )


def with_few_vectors(held_out: HeldOut) -> HeldOut:
    """Replace more than ``4 * p`` held-out vectors by ``p`` with the same sum of outer products.

    Here ``p`` is the number of columns. Every candidate estimate is scored on these vectors, so
    having fewer saves time.
    """
    vectors = held_out.vectors
    if vectors is None or vectors.shape[1] <= 4 * len(vectors):
        return held_out
    return held_out._replace(vectors=spectrum.square_root(matmul(vectors, vectors.T)))


def training_sample(training: Data, needs: Needs, assume_centered: bool) -> Sample:
    """Compute the sample covariance and other statistics in ``needs`` from the training rows."""
    assert training.mask is not None
    count = jnp.sum(training.mask, dtype=training.values.dtype)
    return sample_of(training, count, needs, assume_centered=assume_centered)


@compiled
def fold_of_rows(
    data: Data, split: Splits, *, needs: Needs, assume_centered: bool, with_products: bool
) -> Fold:
    """Compute the training and held-out statistics of one fold from the data rows.

    ``with_products`` adds the band of the held-out rows' mean outer product, which the Frobenius
    loss needs.
    """
    rows = divide(data, split)
    sample = training_sample(rows.training, needs, assume_centered)
    held_out = hold_out(rows.held_out, sample.centre, needs.width if with_products else None)
    return Fold(sample, with_few_vectors(held_out))


def _held_out_products(part: Sums, count: Array, centre: Centre, definite: bool) -> Band:
    offset = centres.difference(part.centre, centre)
    if part.pairs is None or not definite:
        return part.mean_products(count, offset)
    # Pairwise-complete means of products can be indefinite, which makes the likelihood unbounded.
    # The products used here are positive semi-definite, but understate the correlations by the
    # fraction of values that are missing.
    scale = banded.inverse_scale(part.pairs.weight[:, 0])
    scatter, _ = part.pairs.moved(part.scatter, offset)
    return scatter * banded.outer(scale, scatter.shape[1])


class _SumsWithCount(NamedTuple):
    """The sufficient statistics of a set of rows, together with the number of those rows."""

    sums: Sums
    row_count: Array


def _pooled_without(parts: _SumsWithCount, index: Array) -> _SumsWithCount:
    """Merge the stacked sufficient statistics of all folds except the fold at ``index``."""

    def add(
        total: _SumsWithCount, step: tuple[_SumsWithCount, Array]
    ) -> tuple[_SumsWithCount, None]:
        part, included = step
        count = part.row_count * included
        sums, _ = merge(total.sums, part.sums.scaled(included), total.row_count, count)
        return _SumsWithCount(sums, total.row_count + count), None

    first = member(parts, 0)
    empty = _SumsWithCount(first.sums.scaled(0.0), jnp.zeros_like(first.row_count))
    is_included = (jnp.arange(len(parts.row_count)) != index).astype(parts.row_count.dtype)
    total, _ = loops.scan(add, empty, (parts, is_included))
    return total


@compiled
def fold_of_sums(
    parts: list[Sums],
    counts: AnyArray,
    index: Array,
    *,
    width: int,
    assume_centered: bool,
    definite: bool,
    dense: bool,
) -> Fold:
    """Compute the training and held-out statistics of one fold from sufficient statistics.

    Args:
        parts: The sufficient statistics of each fold's rows.
        counts: The number of rows in each fold.
        index: The fold to hold out, or -1 to train on all folds.
        width: The number of diagonals of the training covariance.
        assume_centered: Whether the mean is taken to be zero.
        definite: Whether the held-out products must be positive semi-definite.
        dense: Whether to keep all diagonals of the held-out products.
    """
    p, stored_width = parts[0].scatter.shape
    # The likelihood also depends on products outside the estimate's band, but less so the further
    # out they are.
    if dense or stored_width == p <= max(4 * width, 64):
        scored_width = p
    else:
        scored_width = min(stored_width, max(2 * width, 64))
    parts = alike(parts, list(counts))
    counts = jnp.asarray(counts, parts[0].scatter.dtype)
    narrow = stack(jnp, [part.first_diagonals(width) for part in parts])
    training = _pooled_without(_SumsWithCount(narrow, counts), index)
    sample = sample_of(
        training.sums, training.row_count, Needs(width), assume_centered=assume_centered
    )

    tested = member(stack(jnp, parts), index).first_diagonals(scored_width)
    weight = jnp.where(index < 0, 0, tested.weight(counts[index]))
    products = _held_out_products(tested, counts[index], sample.centre, definite)
    products = jnp.where(weight > 0, products, 0)
    vectors = (
        spectrum.square_root(banded.to_dense(products) * weight) if scored_width == p else None
    )
    return Fold(sample, HeldOut(weight, squares=products[:, 0], vectors=vectors, products=products))


T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")
R = TypeVar("R")


class Folds(abc.ABC, Generic[T]):
    """A collection with one pytree for each cross-validation fold.

    The first member belongs to the fit to all rows, which holds no rows out.

    Attributes:
        members: A list of the pytrees, or one pytree in which they are stacked.
        batched: Whether the folds are processed together by ``vmap``, which evaluates both branches
            of every conditional.
    """

    members: T | list[T]
    batched: bool

    @property
    @abc.abstractmethod
    def first(self) -> T:
        """The first member, which belongs to the fit to all rows."""

    @property
    def count(self) -> int:
        """The number of folds, not counting the fit to all rows."""
        return len(self.members if isinstance(self, Listed) else first_array(self.members)) - 1

    @abc.abstractmethod
    def map(self, f: Callable[..., R], *others: "Folds[PyTree]") -> "Folds[R]":
        """Apply ``f`` to each fold's member, with that fold's members of ``others`` as arguments.

        The member of this collection is the first argument.
        """

    def map_both(
        self, f: Callable[[T], A], g: Callable[[T], B], join: Callable[[A, B], R]
    ) -> "Folds[R]":
        """Return ``join(f(x), g(x))`` for each member ``x``.

        The functions ``f`` and ``g`` may be compiled in parallel.
        """
        return self.map(lambda x: join(f(x), g(x)))

    @abc.abstractmethod
    def gather(self, f: Callable[[T], R]) -> R:
        """Apply ``f`` to each fold's member, and stack the results, which should be small.

        The results are NumPy arrays unless they are traced.
        """


class MakeFolds(Protocol):
    """A function that builds a `Folds` from a pytree whose first axis runs over the folds."""

    def __call__(self, stacked: T, /) -> Folds[T]: ...


def _vmapped(f: Callable[[A], R], items: A, entries: int) -> R:
    """Map ``f`` over the first axis of ``items`` with ``vmap``, in chunks that fit in memory.

    ``entries`` is the number of array entries that one item needs. This is the eager counterpart of
    `map_independent`, whose ``lax`` loop would be compiled again on every call outside ``jit``.
    """
    limits = sizes.now()
    count = len(first_array(items))
    chunks = math.ceil(count / limits.at_once(limits.batch, entries))
    size = math.ceil(count / chunks)
    with sizes.using(limits.divided(size)):
        if size == count:
            return jax.vmap(f)(items)
        chunk_indices = np.resize(np.arange(count), (math.ceil(count / size), size))
        found = [jax.vmap(f)(member(items, chunk)) for chunk in chunk_indices]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *found)


def fetched(tree: R) -> R:
    """Copy a pytree of small arrays to the host, or return it unchanged if it is traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


@lightly_compiled
def _first_of(members: T) -> T:
    return member(members, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked(Folds[T]):
    """Per-fold values that are stacked in one pytree, for accelerators and for traced code.

    Attributes:
        entries: The number of array entries needed to process one fold.
        in_program: Whether the whole computation is traced, as opposed to run one compiled step at
            a time.
    """

    members: T
    entries: int = static()
    in_program: bool = static(True)
    batched = True

    @property
    def first(self) -> T:
        return member(self.members, 0) if self.in_program else _first_of(self.members)

    def map(self, f: Callable[..., R], *others: Folds[PyTree]) -> "Stacked[R]":
        together = [self.members, *(other.members for other in others)]
        mapped = map_independent if self.in_program else _vmapped
        found = mapped(lambda each: f(*each), together, self.entries)
        return Stacked(found, self.entries, self.in_program)

    def gather(self, f: Callable[[T], R]) -> R:
        return fetched(self.map(f).members)


@dataclasses.dataclass(frozen=True)
class Listed(Folds[T]):
    """Per-fold values that are kept in a list, and processed in parallel threads on a CPU.

    A list avoids copying each fold's arrays out of a stacked array.

    Attributes:
        on_cores: A ``map`` function that runs its tasks in threads.
    """

    members: list[T]
    on_cores: Callable[..., Iterator[PyTree]]
    batched = False

    @property
    def first(self) -> T:
        return self.members[0]

    def _run(self, f: Callable[..., R], tasks: Iterable[tuple[PyTree, ...]]) -> list[R]:
        return list(self.on_cores(lambda task: jax.block_until_ready(f(*task)), tasks))

    def map(self, f: Callable[..., R], *others: Folds[PyTree]) -> "Listed[R]":
        tasks = zip(self.members, *(other.members for other in others), strict=True)
        return Listed(self._run(f, tasks), self.on_cores)

    def map_both(
        self, f: Callable[[T], A], g: Callable[[T], B], join: Callable[[A, B], R]
    ) -> "Listed[R]":
        found = self._run(lambda x, h: h(x), itertools.product(self.members, (f, g)))
        return Listed(list(map(join, found[::2], found[1::2])), self.on_cores)

    def gather(self, f: Callable[[T], R]) -> R:
        return stack(np, self.map(f).members)


@contextlib.contextmanager
def folds_for_device(arrays: PyTree, entries: int) -> Iterator[MakeFolds]:
    """Yield a function that builds the kind of `Folds` that suits the device of ``arrays``.

    The folds are stacked on an accelerator, and run in threads on a CPU. ``arrays`` must be
    concrete, and ``entries`` is the number of array entries needed to process one fold.
    """
    limits = sizes.for_arrays(arrays)
    with sizes.using(limits):
        if limits.wide:
            yield functools.partial(Stacked, entries=entries, in_program=False)
        else:
            with on_every_core() as on_cores:
                yield lambda stacked: Listed(unstack(stacked), on_cores)
