"""`Control`: who runs the search's loops, so that it is written once for both.

On concrete values Python strings compiled steps together: each compiles alone, steps can be skipped
and progress shown. Under a trace the loops are ``lax``'s.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime import loops
from jaxcov._runtime.batches import first_array
from jaxcov._runtime.progress import Tick, silent

T = TypeVar("T")


def member(stacked: Any, index: Any) -> Any:
    """One member of a stacked pytree."""
    return jax.tree.map(lambda x: x[index], stacked)


def unstack(stacked: Any) -> list[Any]:
    """All its members."""
    return [member(stacked, i) for i in range(len(first_array(stacked)))]


def stack(xp: Any, members: Sequence[Any]) -> Any:
    """The inverse of `unstack`."""
    return jax.tree.map(lambda *xs: xp.stack(xs), *members)


def pick(xp: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """``where``, leaf by leaf."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), if_true, if_false)


class Control(abc.ABC):
    """Loops and branches.

    Attributes:
        xp: NumPy or ``jax.numpy``, for the small arrays between the steps.
        tick: Counts steps of progress.
    """

    xp: Any
    tick: Tick = staticmethod(silent)

    @abc.abstractmethod
    def repeat(self, running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        """``while running(state): state = step(state)``."""

    @abc.abstractmethod
    def sweep(self, f: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
        """``lax.scan``."""

    @abc.abstractmethod
    def when(self, condition: Any, f: Callable[[], T], otherwise: T) -> T:
        """``f() if condition else otherwise``."""

    @abc.abstractmethod
    def placeholder(self, f: Callable[[], T]) -> T:
        """What stands for ``f``'s result in a loop's state, until the first step has one."""


class InPython(Control):
    """For concrete values."""

    xp = np

    def __init__(self, tick: Tick) -> None:
        self.tick = tick

    def repeat(self, running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        def fetched(x: Any) -> Any:
            return jax.device_get(x) if isinstance(x, Array) and x.ndim < 2 else x

        while running(state := jax.tree.map(fetched, state)):
            state = step(state)
        return state

    def sweep(self, f: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
        results = []
        for x in unstack(xs):
            carry, y = f(carry, x)
            results.append(y)
        return carry, stack(np, results)

    def when(self, condition: Any, f: Callable[[], T], otherwise: T) -> T:
        return f() if condition else otherwise

    def placeholder(self, f: Callable[[], T]) -> Any:
        return None


class InProgram(Control):
    """For traced values."""

    xp = jnp

    def repeat(self, running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        return loops.while_loop(running, step, state)

    def sweep(self, f: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any) -> tuple[T, Any]:
        return loops.scan(f, carry, xs)

    def when(self, condition: Any, f: Callable[[], T], otherwise: T) -> T:
        # A loop of at most one step, since in a batch a cond would always take both branches.
        def once(state: tuple[Any, T]) -> tuple[Any, T]:
            return np.False_, pick(jnp, True, f(), state[1])

        return self.repeat(lambda state: state[0], once, (condition, otherwise))[1]

    def placeholder(self, f: Callable[[], T]) -> T:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(f))
