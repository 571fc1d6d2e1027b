"""Provide loops and branches that let the same tuning code run eagerly or under ``jit``.

With concrete values, Python loops call separately compiled steps, so that steps can be skipped and
progress can be shown. With traced values, the loops are those of ``jax.lax``.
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

# A boolean, which may be a Python or NumPy value or a traced array.
Flag = AnyArray | np.bool_ | bool


def member(stacked: T, index: AnyArray | np.integer | int | slice) -> T:
    """Index or slice every leaf of a pytree along its first axis."""
    return jax.tree.map(lambda x: x[index], stacked)


def unstack(stacked: T) -> list[T]:
    """Split a pytree along the first axis of its leaves into a list of pytrees."""
    return [member(stacked, i) for i in range(len(first_array(stacked)))]


def stack(xp: ModuleType, members: Sequence[T]) -> T:
    """Stack pytrees along a new first axis, using ``xp`` (NumPy or ``jax.numpy``)."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *members)


def pick(xp: ModuleType, condition: Flag, if_true: T, if_false: T) -> T:
    """Apply ``xp.where`` to each pair of leaves of two pytrees, keeping ``if_false``'s dtypes."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), if_true, if_false)


class Control(abc.ABC):
    """An interface for loops and branches, implemented both in Python and with ``jax.lax``.

    Attributes:
        xp: The array module, NumPy or ``jax.numpy``, for the small arrays passed between steps.
        tick: A callback that advances the progress bar.
    """

    xp: ModuleType
    tick: Tick = staticmethod(silent)

    @abc.abstractmethod
    def while_loop(self, running: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
        """Repeat ``state = step(state)`` while ``running(state)``, and return the final state."""

    @abc.abstractmethod
    def scan(self, f: Callable[[T, X], tuple[T, Y]], carry: T, xs: X) -> tuple[T, Y]:
        """Loop ``f`` over the first axis of ``xs`` while carrying a state, as ``lax.scan`` does."""

    @abc.abstractmethod
    def cond(self, condition: Flag, f: Callable[[], T], otherwise: T) -> T:
        """Return ``f()`` if ``condition`` is true, and ``otherwise`` if it is false."""

    @abc.abstractmethod
    def choose(self, condition: Flag, if_true: T, if_false: T) -> T:
        """Return one of two pytrees, depending on ``condition``, without copying to the host."""

    @abc.abstractmethod
    def placeholder(self, f: Callable[[], T]) -> T | None:
        """Return a dummy for the result of ``f()``, to initialise the state of a loop.

        A traced loop needs zeros of the right shapes and dtypes, and a Python loop uses ``None``.
        """


class InPython(Control):
    """Loops and branches that run eagerly in Python, for concrete values."""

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
    """Loops and branches that are built from ``jax.lax`` operations, for traced values."""

    xp = jnp

    def while_loop(self, running: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
        return loops.while_loop(lambda now: jnp.asarray(running(now)), step, state)

    def scan(self, f: Callable[[T, X], tuple[T, Y]], carry: T, xs: X) -> tuple[T, Y]:
        return loops.scan(f, carry, xs)

    def cond(self, condition: Flag, f: Callable[[], T], otherwise: T) -> T:
        # Use a loop of at most one step, because under vmap a cond always runs both branches.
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
