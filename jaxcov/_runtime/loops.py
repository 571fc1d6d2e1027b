"""``lax``'s control flow, made to work inside a user's ``jax.shard_map``.

There a value's type says along which mesh axes it varies, and a loop must start with the type that
it ends with. A start of zeros varies along none. These wrappers mark it to match, and are the plain
``lax`` functions everywhere else.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcov._runtime.tracing import AnyArray, Leaf

T = TypeVar("T")


def _varying(x: Leaf) -> frozenset[str]:
    """The mesh axes along which a value's type says that it varies."""
    kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return getattr(kind.manual_axis_type, "varying", frozenset())


def _is_checked() -> bool:
    """Whether we are inside a ``shard_map`` that tracks what varies."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and _varying(jax.eval_shape(lambda: lax.axis_index(axes[0]))))


def vary_like(tree: T, *others: PyTree) -> T:
    """``tree``, with every leaf marked as varying wherever it or any of ``others`` does."""
    if not _is_checked():
        return tree
    axes = frozenset().union(*map(_varying, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda x: _vary(x, axes), tree)


def _vary(x: Leaf, axes: frozenset[str]) -> Leaf:
    return lax.pcast(x, tuple(sorted(axes - _varying(x))), to="varying")


def _settled(start: T, step: Callable[[T], T]) -> T:
    """``start``, marked as varying wherever some number of steps would make it."""
    while _is_checked():
        axes = jax.tree.map(_varying, jax.eval_shape(step, start))
        if jax.tree.all(jax.tree.map(lambda x, wanted: wanted <= _varying(x), start, axes)):
            break
        start = jax.tree.map(_vary, start, axes)
    return start


def scan(
    f: Callable[[T, PyTree], tuple[T, PyTree]],
    start: T,
    xs: PyTree = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    unroll: int | bool = 1,
) -> tuple[T, PyTree]:
    """``lax.scan``."""

    def step(carry: T) -> T:
        # A sum has the type of one slice, even where there is none to take.
        like_a_slice = jax.tree.map(lambda x: jnp.sum(x, axis=0, dtype=x.dtype), xs)
        following, _ = f(carry, like_a_slice)
        return following

    def body(carry: T, x: PyTree) -> tuple[T, PyTree]:
        following, y = f(carry, x)
        return _as_varied(following, carry), y

    return lax.scan(body, _settled(start, step), xs, length=length, reverse=reverse, unroll=unroll)


def _as_varied(tree: T, like: T) -> T:
    """``tree``, with each leaf marked as varying wherever that of ``like`` does."""
    if not _is_checked():
        return tree
    return jax.tree.map(lambda x, other: _vary(x, _varying(other)), tree, like)


def fori_loop(steps: int, f: Callable[[Array, T], T], start: T) -> T:
    """``lax.fori_loop`` from zero."""
    end, _ = scan(lambda carry, step: (f(step, carry), None), start, jnp.arange(steps))
    return end


def while_loop(running: Callable[[T], Array | bool], f: Callable[[T], T], start: T) -> T:
    """``lax.while_loop``."""
    start = _settled(start, lambda state: vary_like(f(state), running(state)))
    return lax.while_loop(running, lambda state: _as_varied(f(state), state), start)


def cond(
    predicate: AnyArray | np.bool_ | bool, if_true: Callable[[], T], if_false: Callable[[], T]
) -> T:
    """``lax.cond``; a predicate that is known traces one branch only."""
    if isinstance(predicate, (bool, np.bool_)):
        return if_true() if predicate else if_false()
    types = (jax.eval_shape(if_true), jax.eval_shape(if_false)) if _is_checked() else ()
    return lax.cond(
        predicate,
        lambda: vary_like(if_true(), types, predicate),
        lambda: vary_like(if_false(), types, predicate),
    )
