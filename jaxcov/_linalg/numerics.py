"""Small numerical tools: full-precision products, zero-safe functions and compensated sums."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxcov._runtime.tracing import AnyArray


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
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
    # A root, because ``jax_debug_nans`` would stop at a NaN that was written out and never chosen.
    return x * jnp.sqrt(jnp.where(valid, np.ones((), x.dtype), np.full((), -1, x.dtype)))


def symmetrize(matrix: Array) -> Array:
    """The upper triangle mirrored into the lower, which is symmetric to the last bit."""
    index = jnp.arange(matrix.shape[-1])
    return jnp.where(index[:, None] <= index[None, :], matrix, matrix.mT)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and exactly what rounding lost (Knuth)."""
    a = opaque(a)
    b = opaque(b)
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def opaque(x: Array) -> Array:
    """``x``, hidden from XLA's algebra.

    If a user's ``jit`` closes over both, XLA turns ``(x - high) - low`` into ``x - (high + low)``.
    """
    return lax.optimization_barrier(x)


def with_symmetric_tangent(matrices: Array) -> Array:
    """The same values, whose gradient is shared equally between the two triangles."""
    change = matrices - lax.stop_gradient(matrices)
    return lax.stop_gradient(matrices) + (change + change.mT) / 2


def permuted(x: Array, order: ArrayLike) -> Array:
    """``x[order]``, or zero past its end, for an order without repeats."""
    return jnp.take(x, opaque(jnp.asarray(order)), mode="fill", fill_value=0, unique_indices=True)


def first_equal(X: AnyArray) -> AnyArray:
    """For each row, the first with the same bits, found by a hash."""
    xp = X.__array_namespace__()
    bits = xp.where(X == 0, 0, X).reshape(-1).view(np.uint32).reshape(len(X), -1)
    odd = np.random.default_rng(0).integers(2**32, size=(1, bits.shape[1]), dtype=np.uint32) | 1
    mixed = (bits ^ (bits >> 17)) * odd
    hashes = xp.sum(mixed ^ (mixed >> 15), axis=1, dtype=np.uint32)
    order = xp.argsort(hashes, stable=True)
    return order[xp.searchsorted(hashes[order], hashes)]


def fixed_noise(p: int, rank: int, dtype: DTypeLike) -> Array:
    """Noise that depends on position alone, so that padding changes nothing."""
    rows = jnp.arange(p, dtype=jnp.uint32)[:, None]
    columns = jnp.arange(rank, dtype=jnp.uint32)[None, :]
    x = rows * 7919 + columns
    for _ in range(3):
        x = (x ^ (x >> 15)) * np.uint32(2654435761) + np.uint32(1)
    return (x >> 8).astype(dtype) / 2**23 - 1
