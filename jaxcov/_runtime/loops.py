"""Wrappers of the ``lax`` control flow functions that also work inside a user's ``jax.shard_map``.

Inside ``shard_map``, a value's type records the mesh axes along which it varies, and a loop's carry
must have the same type at the start and at the end. An initial carry of zeros varies along no axis,
so these wrappers cast it to the required type. Outside ``shard_map`` they behave like the plain
``lax`` functions.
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
    """Return the mesh axes along which ``x`` varies, according to its type inside ``shard_map``."""
    kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return getattr(kind.manual_axis_type, "varying", frozenset())


def _is_checked() -> bool:
    """Return whether the current code is inside a ``shard_map`` that checks varying mesh axes."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and _varying(jax.eval_shape(lambda: lax.axis_index(axes[0]))))


def vary_like(tree: T, *others: PyTree) -> T:
    """Cast the leaves of ``tree`` so that they all vary along the same ``shard_map`` mesh axes.

    These are the axes along which any leaf of ``tree`` or of ``others`` varies. Outside a
    ``shard_map`` that checks varying axes, ``tree`` is returned unchanged.
    """
    if not _is_checked():
        return tree
    axes = frozenset().union(*map(_varying, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda x: _vary(x, axes), tree)


def _vary(x: Leaf, axes: frozenset[str]) -> Leaf:
    return lax.pcast(x, tuple(sorted(axes - _varying(x))), to="varying")


def _with_final_type(start: T, step: Callable[[T], T]) -> T:
    """Cast a loop's initial carry to the ``shard_map`` type that it has after repeated steps.

    Each leaf of ``start`` is marked as varying along every mesh axis along which some number of
    calls of ``step`` would make it vary.
    """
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
    """Run ``lax.scan``, casting the carry's type as needed inside ``jax.shard_map``."""

    def step(carry: T) -> T:
        # A sum over the first axis has the type of one slice, and exists even if `xs` is empty.
        like_a_slice = jax.tree.map(lambda x: jnp.sum(x, axis=0, dtype=x.dtype), xs)
        new_carry, _ = f(carry, like_a_slice)
        return new_carry

    def body(carry: T, x: PyTree) -> tuple[T, PyTree]:
        new_carry, y = f(carry, x)
        return _as_varied(new_carry, carry), y

    return lax.scan(
        body, _with_final_type(start, step), xs, length=length, reverse=reverse, unroll=unroll
    )


def _as_varied(tree: T, like: T) -> T:
    """Mark each leaf of ``tree`` as varying along the same mesh axes as its match in ``like``."""
    if not _is_checked():
        return tree
    return jax.tree.map(lambda x, other: _vary(x, _varying(other)), tree, like)


def fori_loop(steps: int, f: Callable[[Array, T], T], start: T) -> T:
    """Run ``lax.fori_loop(0, steps, f, start)`` in a way that works inside ``jax.shard_map``."""
    end, _ = scan(lambda carry, step: (f(step, carry), None), start, jnp.arange(steps))
    return end


def while_loop(running: Callable[[T], Array | bool], f: Callable[[T], T], start: T) -> T:
    """Run ``lax.while_loop``, casting the carry's type as needed inside ``jax.shard_map``."""
    start = _with_final_type(start, lambda state: vary_like(f(state), running(state)))
    return lax.while_loop(running, lambda state: _as_varied(f(state), state), start)


def cond(
    predicate: AnyArray | np.bool_ | bool, if_true: Callable[[], T], if_false: Callable[[], T]
) -> T:
    """Run ``lax.cond``, casting the branches' results to one type inside ``jax.shard_map``.

    If ``predicate`` is a Python or NumPy boolean, only the selected branch is traced.
    """
    if isinstance(predicate, (bool, np.bool_)):
        return if_true() if predicate else if_false()
    types = (jax.eval_shape(if_true), jax.eval_shape(if_false)) if _is_checked() else ()
    return lax.cond(
        predicate,
        lambda: vary_like(if_true(), types, predicate),
        lambda: vary_like(if_false(), types, predicate),
    )
