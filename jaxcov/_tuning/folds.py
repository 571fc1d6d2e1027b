"""Compute each fold's training sample and held-out statistics, and map work over the folds."""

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
    """Rows about the training mean, in the data's units.

    Attributes:
        weight: How many rows there are, or what they weigh.
        squares: Each column's mean square.
        vectors: The rows as columns, or fewer vectors with the same products.
        products: The band of the rows' mean products.
    """

    weight: Float[Array, ""]
    squares: Float[Array, " p"]
    vectors: Float[Array, "p m"] | None
    products: Band | None


class Fold(NamedTuple):
    """One split. The first of a set of folds is the fit to all rows, and holds nothing out."""

    sample: Sample
    held_out: HeldOut


class Divided(NamedTuple):
    """The rows of one fold."""

    training: Data
    held_out: Data


def _total_weight(data: Data) -> Array:
    if data.weights is not None:
        return jnp.asarray(data.weights.totals(data.mask).weight)
    count = len(data.values) if data.mask is None else jnp.sum(data.mask)
    return jnp.asarray(count, data.values.dtype)


def hold_out(data: Data, centre: Centre, width: int | None, spread: Rows | None = None) -> HeldOut:
    """The chosen rows, and if a ``width`` is given that band of their products.

    With gaps, each mean is over the rows that have it. ``spread`` adds to the rows' products.
    """
    weight = _total_weight(data)
    rows = weighted_deviations(data, centre)
    if spread is not None:
        rows = jnp.vstack([rows, spread])
    vectors = rows.T
    of_pairs = of_columns = weight
    if data.observed is not None:
        of_pairs = band_of(data, centre, width or 1, ones, ones)
        of_columns = of_pairs[:, 0]
        vectors = vectors * (weight / nonzero(of_columns))[:, None]
    return HeldOut(
        weight=weight,
        squares=jnp.sum(rows * rows, axis=0) / nonzero(of_columns),
        vectors=vectors,
        products=None if width is None else gram(rows, width) / nonzero(of_pairs),
    )


def divide(data: Data, split: Splits) -> Divided:
    """The rows that train in one fold, and those that it holds out."""
    index = jnp.asarray(split.held_out)
    return Divided(
        training=data._replace(mask=jnp.asarray(split.training)),
        held_out=data.pick_rows(lambda x: x[index])._replace(mask=index >= 0),
    )


def with_few_vectors(held_out: HeldOut) -> HeldOut:
    """Every candidate is scored on the held-out vectors, so replace very many by ``p``."""
    vectors = held_out.vectors
    if vectors is None or vectors.shape[1] <= 4 * len(vectors):
        return held_out
    return held_out._replace(vectors=spectrum.square_root(matmul(vectors, vectors.T)))


def training_sample(training: Data, needs: Needs, assume_centered: bool) -> Sample:
    """The sample of a fold's training rows."""
    assert training.mask is not None
    count = jnp.sum(training.mask, dtype=training.values.dtype)
    return sample_of(training, count, needs, assume_centered=assume_centered)


@compiled
def fold_of_rows(
    data: Data, split: Splits, *, needs: Needs, assume_centered: bool, with_products: bool
) -> Fold:
    """One fold of a data set."""
    rows = divide(data, split)
    sample = training_sample(rows.training, needs, assume_centered)
    held_out = hold_out(rows.held_out, sample.centre, needs.width if with_products else None)
    return Fold(sample, with_few_vectors(held_out))


def _held_out_products(part: Sums, count: Array, centre: Centre, definite: bool) -> Band:
    offset = centres.difference(part.centre, centre)
    if part.pairs is None or not definite:
        return part.mean_products(count, offset)
    # A likelihood is unbounded on the pairs' own means. These understate the correlations by the
    # share that is missing, and are semi-definite.
    scale = banded.inverse_scale(part.pairs.weight[:, 0])
    scatter, _ = part.pairs.moved(part.scatter, offset)
    return scatter * banded.outer(scale, scatter.shape[1])


class _Counted(NamedTuple):
    """Sums, with the number of their rows."""

    sums: Sums
    row_count: Array


def _pooled_without(parts: _Counted, index: Array) -> _Counted:
    """The sums of all the stacked parts but one."""

    def add(total: _Counted, step: tuple[_Counted, Array]) -> tuple[_Counted, None]:
        part, share = step
        count = part.row_count * share
        sums, _ = merge(total.sums, part.sums.scaled(share), total.row_count, count)
        return _Counted(sums, total.row_count + count), None

    first = member(parts, 0)
    nothing = _Counted(first.sums.scaled(0.0), jnp.zeros_like(first.row_count))
    shares = (jnp.arange(len(parts.row_count)) != index).astype(parts.row_count.dtype)
    total, _ = loops.scan(add, nothing, (parts, shares))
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
    """The fold that holds out one of these sums; none of them if ``index`` is -1."""
    p, held_width = parts[0].scatter.shape
    # Products beyond the band serve the likelihood, with less and less effect.
    if dense or held_width == p <= max(4 * width, 64):
        reach = p
    else:
        reach = min(held_width, max(2 * width, 64))
    parts = alike(parts, list(counts))
    counts = jnp.asarray(counts, parts[0].scatter.dtype)
    narrow = stack(jnp, [part.first_diagonals(width) for part in parts])
    training = _pooled_without(_Counted(narrow, counts), index)
    sample = sample_of(
        training.sums, training.row_count, Needs(width), assume_centered=assume_centered
    )

    tested = member(stack(jnp, parts), index).first_diagonals(reach)
    weight = jnp.where(index < 0, 0, tested.weight(counts[index]))
    products = _held_out_products(tested, counts[index], sample.centre, definite)
    products = jnp.where(weight > 0, products, 0)
    vectors = spectrum.square_root(banded.to_dense(products) * weight) if reach == p else None
    return Fold(sample, HeldOut(weight, squares=products[:, 0], vectors=vectors, products=products))


T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")
R = TypeVar("R")


class Folds(abc.ABC, Generic[T]):
    """One member a fold. The first is the fit to all rows, which holds nothing out.

    Attributes:
        members: A list of them, or one pytree in which they are stacked.
        batched: Whether they go through a program together, which then takes every branch.
    """

    members: T | list[T]
    batched: bool

    @property
    @abc.abstractmethod
    def first(self) -> T:
        """The first member."""

    @abc.abstractmethod
    def map(self, f: Callable[..., R], *others: "Folds[PyTree]") -> "Folds[R]":
        """``f`` of each member, and of the same fold's member in the others."""

    def map_both(
        self, f: Callable[[T], A], g: Callable[[T], B], join: Callable[[A, B], R]
    ) -> "Folds[R]":
        """``join(f(x), g(x))`` of each member, where ``f`` and ``g`` may compile side by side."""
        return self.map(lambda x: join(f(x), g(x)))

    @abc.abstractmethod
    def gather(self, f: Callable[[T], R]) -> R:
        """Small results for each member: stacked, and on the host unless they are traced."""


class MakeFolds(Protocol):
    """Makes `Folds` of a stacked pytree."""

    def __call__(self, stacked: T, /) -> Folds[T]: ...


def _vmapped(f: Callable[[A], R], items: A, entries: int) -> R:
    """`map_independent` outside a program, where a loop of ``lax``'s would compile each time."""
    present = sizes.now()
    count = len(first_array(items))
    chunks = math.ceil(count / present.at_once(present.batch, entries))
    size = math.ceil(count / chunks)
    with sizes.using(present.divided(size)):
        if size == count:
            return jax.vmap(f)(items)
        wrapped_round = np.resize(np.arange(count), (math.ceil(count / size), size))
        found = [jax.vmap(f)(member(items, chunk)) for chunk in wrapped_round]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *found)


def fetched(tree: R) -> R:
    """Small results on the host, unless they are traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


@lightly_compiled
def _first_of(members: T) -> T:
    return member(members, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked(Folds[T]):
    """The `Folds` of an accelerator, and of any program.

    Attributes:
        entries: The size of one member's work.
        in_program: Whether the work is traced as a whole, and not launched step by step.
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
    """The `Folds` of a CPU's cores. No member is ever copied out of a stack.

    Attributes:
        on_cores: A ``map`` that runs in threads.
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
def folds_beside(arrays: PyTree, entries: int) -> Iterator[MakeFolds]:
    """What makes `Folds` for the device of these concrete arrays."""
    present = sizes.for_arrays(arrays)
    with sizes.using(present):
        if present.wide:
            yield functools.partial(Stacked, entries=entries, in_program=False)
        else:
            with on_every_core() as on_cores:
                yield lambda stacked: Listed(unstack(stacked), on_cores)
