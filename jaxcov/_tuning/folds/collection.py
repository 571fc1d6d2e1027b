"""`Folds`: how something for each fold is stored, and how work is mapped over them."""

import abc
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcov._runtime import sizes
from jaxcov._runtime.batches import first_array, map_independent
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.threads import on_every_core
from jaxcov._runtime.tracing import is_traced, static
from jaxcov._tuning.control import member, stack, unstack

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
