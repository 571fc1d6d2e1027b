"""`Control`: who runs the search's loops, so that it is written once for both.

On concrete values Python strings compiled steps together: each compiles alone, steps can be skipped
and progress shown. Under a trace the loops are ``lax``'s.
"""

import abc
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime import loops
from jaxcov._runtime.batches import first_array
from jaxcov._runtime.progress import Tick, silent
from jaxcov._runtime.tracing import AnyArray

T = TypeVar("T")
X = TypeVar("X")
Y = TypeVar("Y")

# A truth value on the host, or in a program.
Flag = AnyArray | np.bool_ | bool


def member(stacked: T, index: AnyArray | np.integer | int | slice) -> T:
    """One member of a stacked pytree, or some of them."""
    return jax.tree.map(lambda x: x[index], stacked)


def unstack(stacked: T) -> list[T]:
    """All the members of a stacked pytree."""
    return [member(stacked, i) for i in range(len(first_array(stacked)))]


def stack(xp: ModuleType, members: Sequence[T]) -> T:
    """One pytree with a new first axis for these members, by NumPy or ``jax.numpy``."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *members)


def pick(xp: ModuleType, condition: Flag, if_true: T, if_false: T) -> T:
    """``where``, leaf by leaf."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), if_true, if_false)


class Control(abc.ABC):
    """Loops and branches.

    Attributes:
        xp: NumPy or ``jax.numpy``, for the small arrays between the steps.
        tick: Counts steps of progress.
    """

    xp: ModuleType
    tick: Tick = staticmethod(silent)

    @abc.abstractmethod
    def while_loop(self, running: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
        """``while running(state): state = step(state)``."""

    @abc.abstractmethod
    def scan(self, f: Callable[[T, X], tuple[T, Y]], carry: T, xs: X) -> tuple[T, Y]:
        """``lax.scan``."""

    @abc.abstractmethod
    def cond(self, condition: Flag, f: Callable[[], T], otherwise: T) -> T:
        """``f() if condition else otherwise``."""

    @abc.abstractmethod
    def choose(self, condition: Flag, if_true: T, if_false: T) -> T:
        """`pick`, for values that should stay on their device."""

    @abc.abstractmethod
    def placeholder(self, f: Callable[[], T]) -> T | None:
        """What stands for ``f``'s result in a loop's state, until the first step has one."""


class InPython(Control):
    """The `Control` for concrete values."""

    xp = np

    def __init__(self, tick: Tick) -> None:
        self.tick = tick

    def while_loop(self, running: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
        while running(state):
            state = step(state)
        return state

    def scan(self, f: Callable[[T, X], tuple[T, Y]], carry: T, xs: X) -> tuple[T, Y]:
        results = []
        for x in unstack(xs):
            carry, y = f(carry, x)
            results.append(y)
        return carry, stack(np, results)

    def cond(self, condition: Flag, f: Callable[[], T], otherwise: T) -> T:
        return f() if condition else otherwise

    def choose(self, condition: Flag, if_true: T, if_false: T) -> T:
        return if_true if condition else if_false

    def placeholder(self, f: Callable[[], T]) -> None:
        return None


class InProgram(Control):
    """The `Control` for traced values."""

    xp = jnp

    def while_loop(self, running: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
        return loops.while_loop(lambda now: jnp.asarray(running(now)), step, state)

    def scan(self, f: Callable[[T, X], tuple[T, Y]], carry: T, xs: X) -> tuple[T, Y]:
        return loops.scan(f, carry, xs)

    def cond(self, condition: Flag, f: Callable[[], T], otherwise: T) -> T:
        # A loop of at most one step, since in a batch a cond would always take both branches.
        def is_pending(state: tuple[Array, T]) -> Array:
            pending, _ = state
            return pending

        def once(state: tuple[Array, T]) -> tuple[Array, T]:
            _, like = state
            return jnp.array(False), pick(jnp, True, f(), like)

        _, result = self.while_loop(is_pending, once, (jnp.asarray(condition), otherwise))
        return result

    def choose(self, condition: Flag, if_true: T, if_false: T) -> T:
        return pick(jnp, condition, if_true, if_false)

    def placeholder(self, f: Callable[[], T]) -> T:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(f))
