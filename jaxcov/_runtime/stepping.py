"""Two ways to run the same loops, so that an algorithm is written once for both.

On concrete values Python strings compiled steps together: each compiles alone, folds run side by
side on a CPU's cores, and progress can be shown. On traced values the loops are ``lax``'s.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcov._runtime import loops
from jaxcov._runtime.devices import on_cpu
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import Tick, progress_bar
from jaxcov._runtime.threads import on_every_core

T = TypeVar("T")


def member(stacked: Any, index: Any) -> Any:
    """One member of a stacked pytree."""
    return jax.tree.map(lambda x: x[index], stacked)


class Traced:
    """Loops inside a traced program. A collection is a stacked pytree."""

    eager = False
    xp: Any = jnp

    def tick(self) -> None:
        """Count one step of progress."""

    def program(self, f: Callable[..., T]) -> Callable[..., T]:
        """``f``, compiled as a step. More effort would take a third longer, and gain nothing."""
        return compiled(f, effort=1)

    def collect(self, stacked: Any) -> Any:
        """A collection of the members of a stacked pytree."""
        return stacked

    def first(self, items: Any) -> Any:
        """A collection's first member."""
        return member(items, 0)

    def zip(self, *collections: Any) -> Any:
        """The collection of tuples of their members."""
        return collections

    def choose(self, condition: Any, if_true: T, if_false: T) -> T:
        """One of two results."""
        return pick(jnp, condition, if_true, if_false)

    def placeholder(self, f: Callable[[], T]) -> T:
        """What stands for ``f``'s result in a loop's state, until the first step has one."""
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(f))

    def map(self, f: Callable[[Any], Any], items: Any) -> Any:
        """The collection of ``f`` of each member."""
        return lax.map(f, items)

    def map_both(self, f: Any, g: Any, join: Callable[[Any, Any], Any], items: Any) -> Any:
        """`map` of ``join(f(x), g(x))``, where ``f`` and ``g`` may compile side by side."""
        return lax.map(lambda item: join(f(item), g(item)), items)

    def gather(self, f: Callable[[Any], T], items: Any) -> T:
        """`map` for small results, which come stacked as `xp` arrays."""
        return lax.map(f, items)

    def repeat(self, running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        """``while running(state): state = step(state)``."""
        return loops.while_loop(running, step, state)

    def sweep(self, f: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
        """``lax.scan``."""
        return loops.scan(f, carry, xs)


class Eager(Traced):
    """Loops in Python. A collection is a list, so that no member is copied out of a stack."""

    eager = True
    xp = np

    def __init__(self, each: Callable[..., Iterator[Any]], tick: Tick) -> None:
        self._each, self._tick = each, tick

    def tick(self) -> None:
        self._tick(1)

    def collect(self, stacked: Any) -> list[Any]:
        return [member(stacked, i) for i in range(len(jax.tree.leaves(stacked)[0]))]

    def first(self, items: Any) -> Any:
        return items[0]

    def zip(self, *collections: Any) -> Any:
        return list(zip(*collections, strict=True))

    def choose(self, condition: Any, if_true: T, if_false: T) -> T:
        return if_true if condition else if_false

    def placeholder(self, f: Callable[[], T]) -> Any:
        return None

    def map(self, f: Callable[[Any], Any], items: Any) -> list[Any]:
        return list(self._each(lambda item: jax.block_until_ready(f(item)), items))

    def map_both(self, f: Any, g: Any, join: Callable[[Any, Any], Any], items: Any) -> Any:
        found = self.map(lambda task: task[1](task[0]), itertools.product(items, (f, g)))
        return list(map(join, found[::2], found[1::2]))

    def gather(self, f: Callable[[Any], T], items: Any) -> T:
        return jax.tree.map(lambda *ys: np.stack(ys), *self.map(f, items))

    def repeat(self, running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        while running(state := jax.device_get(state)):
            state = step(state)
        return state

    def sweep(self, f: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
        results = []
        for x in self.collect(xs):
            carry, y = f(carry, x)
            results.append(y)
        return carry, jax.tree.map(lambda *ys: np.stack(ys), *results)


Stepper = Traced


@contextlib.contextmanager
def eager_stepper(progress: bool | None, label: str, unit: str) -> Iterator[Eager]:
    """An `Eager` with its threads and its progress bar."""
    with (
        progress_bar(progress, label, unit, None) as tick,
        on_every_core() if on_cpu() else contextlib.nullcontext(map) as each,
    ):
        yield Eager(each, tick)


def pick(xp: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """``where``, leaf by leaf."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), if_true, if_false)
