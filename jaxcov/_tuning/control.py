"""Ways to run the same loops, so that an algorithm is written once for all.

On concrete values Python strings compiled steps together: each compiles alone, folds run side by
side, and progress can be shown. On traced values the loops are ``lax``'s.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import first_array, map_independent
from jaxcov._runtime.progress import Tick, progress_bar
from jaxcov._runtime.threads import on_every_core
from jaxcov._runtime.tracing import is_traced

T = TypeVar("T")


def member(stacked: Any, index: Any) -> Any:
    """One member of a stacked pytree."""
    return jax.tree.map(lambda x: x[index], stacked)


def _unstacked(stacked: Any) -> list[Any]:
    return [member(stacked, i) for i in range(len(first_array(stacked)))]


def _stacked(members: list[Any]) -> Any:
    return jax.tree.map(lambda *ys: np.stack(ys), *members)


def _small_to_host(x: Any) -> Any:
    return jax.device_get(x) if np.ndim(x) < 2 else x


class Traced:
    """Loops inside a traced program. A collection is a stacked pytree.

    ``entries`` is the size of one member's work, which sets how many an accelerator takes at once.
    """

    eager = False
    xp: Any = jnp

    def __init__(self, entries: int) -> None:
        self.entries, self.wide = entries, sizes.now().wide

    def tick(self) -> None:
        """Count one step of progress."""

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
        return map_independent(f, items, self.entries)

    def map_both(self, f: Any, g: Any, join: Callable[[Any, Any], Any], items: Any) -> Any:
        """`map` of ``join(f(x), g(x))``, where ``f`` and ``g`` may compile side by side."""
        return self.map(lambda item: join(f(item), g(item)), items)

    def gather(self, f: Callable[[Any], T], items: Any) -> T:
        """`map` for small results, which come stacked as `xp` arrays."""
        return self.map(f, items)

    def at_once(self, members: int) -> int:
        """How many candidates `across` takes together."""
        present = sizes.now()
        return present.at_once(present.batch, members * self.entries) if self.wide else 1

    def across(self, f: Callable[[Any], T], candidates: Any, members: int) -> T:
        """``f`` of each of some stacked candidates, where each works on so many ``members``."""
        return map_independent(f, candidates, members * self.entries)

    def repeat(self, running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        """``while running(state): state = step(state)``."""
        return loops.while_loop(running, step, state)

    def sweep(self, f: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
        """``lax.scan``."""
        return loops.scan(f, carry, xs)


class Eager(Traced):
    """Loops in Python, on an accelerator. Each step takes a whole stack in one program."""

    eager = True
    xp = np

    def __init__(self, entries: int, tick: Tick) -> None:
        super().__init__(entries)
        self._tick = tick

    def tick(self) -> None:
        self._tick(1)

    def choose(self, condition: Any, if_true: T, if_false: T) -> T:
        return if_true if condition else if_false

    def placeholder(self, f: Callable[[], T]) -> Any:
        return None

    def _side_by_side(self, f: Callable[[Any], T], items: Any, entries: int) -> T:
        present, count = sizes.now(), len(first_array(items))
        size = -(-count // -(-count // present.at_once(present.batch, entries)))
        with sizes.using(present.divided(size)):
            if size == count:
                return jax.vmap(f)(items)
            chunks = np.resize(np.arange(count), (-(-count // size), size))
            found = [jax.vmap(f)(member(items, chunk)) for chunk in chunks]
        return jax.tree.map(lambda *xs: jnp.concatenate(xs)[:count], *found)

    def map(self, f: Callable[[Any], Any], items: Any) -> Any:
        return self._side_by_side(f, items, self.entries)

    def gather(self, f: Callable[[Any], T], items: Any) -> T:
        found = self.map(f, items)
        return found if is_traced(found) else jax.device_get(found)

    def across(self, f: Callable[[Any], T], candidates: Any, members: int) -> T:
        return jax.device_get(self._side_by_side(f, candidates, members * self.entries))

    def repeat(self, running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        while running(state := jax.tree.map(_small_to_host, state)):
            state = step(state)
        return state

    def sweep(self, f: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
        results = []
        for x in _unstacked(xs):
            carry, y = f(carry, x)
            results.append(y)
        return carry, _stacked(results)


class Threaded(Eager):
    """The same on a CPU's cores. A collection is a list, so that no member is copied out."""

    def __init__(self, entries: int, tick: Tick, each: Callable[..., Iterator[Any]]) -> None:
        super().__init__(entries, tick)
        self._each = each

    def collect(self, stacked: Any) -> list[Any]:
        return _unstacked(stacked)

    def first(self, items: Any) -> Any:
        return items[0]

    def zip(self, *collections: Any) -> Any:
        return list(zip(*collections, strict=True))

    def map(self, f: Callable[[Any], Any], items: Any) -> list[Any]:
        return list(self._each(lambda item: jax.block_until_ready(f(item)), items))

    def map_both(self, f: Any, g: Any, join: Callable[[Any, Any], Any], items: Any) -> Any:
        found = self.map(lambda task: task[1](task[0]), itertools.product(items, (f, g)))
        return list(map(join, found[::2], found[1::2]))

    def gather(self, f: Callable[[Any], T], items: Any) -> T:
        return _stacked(self.map(f, items))

    def across(self, f: Callable[[Any], T], candidates: Any, members: int) -> T:
        return _stacked([f(x) for x in _unstacked(candidates)])


Stepper = Traced


@contextlib.contextmanager
def eager_stepper(progress: bool | None, arrays: Any, entries: int) -> Iterator[Eager]:
    """The stepper for concrete ``arrays``, with its threads and its progress bar."""
    with (
        sizes.using(present := sizes.for_arrays(arrays)),
        progress_bar(progress, "tuning", " candidates", None) as tick,
    ):
        if present.wide:
            yield Eager(entries, tick)
        else:
            with on_every_core() as each:
                yield Threaded(entries, tick, each)


def pick(xp: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """``where``, leaf by leaf."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), if_true, if_false)
