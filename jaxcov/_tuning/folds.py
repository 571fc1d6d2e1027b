"""`Folds`: how something for each fold is stored, and how work is mapped over them."""

import abc
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._runtime import sizes
from jaxcov._runtime.batches import first_array, map_independent
from jaxcov._runtime.threads import on_every_core
from jaxcov._runtime.tracing import is_traced, static
from jaxcov._tuning.control import member, stack, unstack

T = TypeVar("T")


class Folds(abc.ABC):
    """One member a fold. The first is the fit to all rows, which holds nothing out.

    Attributes:
        members: A list of them, or one pytree in which they are stacked.
        batched: Whether they go through a program together, which then takes every branch.
        at_once: How many candidates `across` takes together.
    """

    members: Any
    batched: bool

    @property
    def at_once(self) -> int:
        return 1

    @property
    @abc.abstractmethod
    def first(self) -> Any:
        """The first member."""

    @abc.abstractmethod
    def map(self, f: Callable[..., Any], *others: "Folds") -> "Folds":
        """``f`` of each member, and of its like in the others."""

    def map_both(self, f: Any, g: Any, join: Callable[[Any, Any], Any]) -> "Folds":
        """`map` of ``join(f(x), g(x))``, where ``f`` and ``g`` may compile side by side."""
        return self.map(lambda x: join(f(x), g(x)))

    @abc.abstractmethod
    def gather(self, f: Callable[[Any], T]) -> T:
        """`map` for small results, which come stacked, and on the host unless they are traced."""

    @abc.abstractmethod
    def across(self, f: Callable[[Any], T], candidates: Any) -> T:
        """The same for stacked candidates, where ``f`` of each works on all the folds."""


def _vmapped(f: Callable[[Any], T], items: Any, entries: int) -> T:
    """`map_independent` outside a program, where a loop of ``lax``'s would compile each time."""
    present, count = sizes.now(), len(first_array(items))
    size = -(-count // -(-count // present.at_once(present.batch, entries)))
    with sizes.using(present.divided(size)):
        if size == count:
            return jax.vmap(f)(items)
        chunks = np.resize(np.arange(count), (-(-count // size), size))
        found = [jax.vmap(f)(member(items, chunk)) for chunk in chunks]
    return jax.tree.map(lambda *xs: jnp.concatenate(xs)[:count], *found)


def _fetched(tree: T) -> T:
    return tree if is_traced(tree) else jax.device_get(tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked(Folds):
    """For an accelerator, and inside a program. One member's work has so many ``entries``."""

    members: Any
    entries: int = static()
    mapper: Any = static(map_independent)
    batched = True

    @property
    def _entries_of_all(self) -> int:
        return len(first_array(self.members)) * self.entries

    @property
    def at_once(self) -> int:
        present = sizes.now()
        return present.at_once(present.batch, self._entries_of_all) if present.wide else 1

    @property
    def first(self) -> Any:
        return member(self.members, 0)

    def map(self, f: Callable[..., Any], *others: Folds) -> Folds:
        together = [x.members for x in (self, *others)]
        found = self.mapper(lambda each: f(*each), together, self.entries)
        return dataclasses.replace(self, members=found)

    def gather(self, f: Callable[[Any], T]) -> T:
        return _fetched(self.map(f).members)

    def across(self, f: Callable[[Any], T], candidates: Any) -> T:
        return _fetched(self.mapper(f, candidates, self._entries_of_all))


@dataclasses.dataclass(frozen=True)
class Listed(Folds):
    """For a CPU's cores, to which ``each`` hands them. No member is ever copied out of a stack."""

    members: list[Any]
    each: Callable[..., Iterator[Any]]
    batched = False

    @property
    def first(self) -> Any:
        return self.members[0]

    def _run(self, f: Callable[..., Any], tasks: Any) -> list[Any]:
        return list(self.each(lambda task: jax.block_until_ready(f(*task)), tasks))

    def map(self, f: Callable[..., Any], *others: Folds) -> Folds:
        return Listed(
            self._run(f, zip(*(x.members for x in (self, *others)), strict=True)), self.each
        )

    def map_both(self, f: Any, g: Any, join: Callable[[Any, Any], Any]) -> Folds:
        found = self._run(lambda x, h: h(x), itertools.product(self.members, (f, g)))
        return Listed(list(map(join, found[::2], found[1::2])), self.each)

    def gather(self, f: Callable[[Any], T]) -> T:
        return stack(np, self.map(f).members)

    def across(self, f: Callable[[Any], T], candidates: Any) -> T:
        return stack(np, [f(x) for x in unstack(candidates)])


@contextlib.contextmanager
def folds_beside(arrays: Any, entries: int) -> Iterator[Callable[[Any], Folds]]:
    """What makes `Folds` of a stacked pytree, for the device of these concrete arrays."""
    with sizes.using(present := sizes.for_arrays(arrays)):
        if present.wide:
            yield functools.partial(Stacked, entries=entries, mapper=_vmapped)
        else:
            with on_every_core() as each:
                yield lambda stacked: Listed(unstack(stacked), each)
