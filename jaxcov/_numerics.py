"""Small numerical tools: full-precision products, zero-safe functions and compensated sums."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

Scalar = float | Array


def is_traced(*values: Any) -> bool:
    """Whether any leaf of ``values`` is a tracer, whose value Python cannot look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def on_cpu() -> bool:
    """Whether to size work for a cache, rather than for an accelerator's many cores."""
    return jax.default_backend() == "cpu"


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision; by default GPUs round the factors to TF32, TPUs to bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def nonzero(x: Array) -> Array:
    """``x`` with ones in place of zeros, so that it is safe to divide by."""
    return jnp.where(x == 0, 1, x)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def magnitude(matrices: Array) -> Array:
    """Each matrix's largest entry, or 1: dividing by it keeps squares within range."""
    return lax.stop_gradient(nonzero(jnp.max(jnp.abs(matrices), axis=(-2, -1))))


def nan_unless(valid: Array, x: Array) -> Array:
    """``x``, or NaN: how compiled code reports a fault, since it cannot raise."""
    return x * jnp.where(valid, 1, jnp.nan).astype(x.dtype)


def symmetrize(matrix: Array) -> Array:
    """The upper triangle mirrored into the lower, which is symmetric to the last bit."""
    index = jnp.arange(matrix.shape[-1])
    return jnp.where(index[:, None] <= index[None, :], matrix, matrix.mT)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and exactly what rounding lost (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def map_chunks(f: Callable[..., T], arrays: tuple[Array, ...], limit: int) -> T:
    """Apply a batched ``f`` to vectors, at most ``limit`` entries at a time.

    The last chunk is padded with zeros, where ``lax.map`` would compile ``f`` a second time.
    """
    count = len(arrays[0])
    chunks = -(-count // max(limit, 1))
    size = -(-count // chunks)
    if chunks == 1:
        return f(*arrays)
    padded = [jnp.pad(x, (0, chunks * size - count)).reshape(chunks, size) for x in arrays]
    results = lax.map(lambda chunk: f(*chunk), padded)
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], results)
