"""Small numerical utilities: full-precision products, zero-safe functions and compensated sums."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxcov._runtime.tracing import AnyArray

# Up to this many rows, comparing all pairs runs as fast as sorting, and compiles faster.
_MAX_ROWS_FOR_ALL_PAIRS = 512


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """Return ``a @ b``, computed in full precision.

    By default, GPUs round the operands to TF32 and TPUs round them to bfloat16.
    """
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def nonzero(x: Array) -> Array:
    """Return ``x`` with zeros replaced by ones, so that it is safe to divide by."""
    return jnp.where(x == 0, 1, x)


def safe_sqrt(x: Array) -> Array:
    """Return the square root of ``x``, with the derivative at 0 defined as 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def magnitude(matrices: Array) -> Array:
    """Return the largest absolute entry of each matrix, or 1 for a matrix of zeros.

    Dividing a matrix by this value prevents overflow and underflow when its entries are squared.
    """
    return lax.stop_gradient(nonzero(jnp.max(jnp.abs(matrices), axis=(-2, -1))))


def nan_unless(valid: Array, x: Array) -> Array:
    """Return ``x`` where ``valid`` is true, and NaN elsewhere.

    Compiled code reports errors in this way, because it cannot raise exceptions.
    """
    # Produce the NaN as sqrt(-1), because ``jax_debug_nans`` would stop at a literal NaN even if it
    # were never selected.
    return x * jnp.sqrt(jnp.where(valid, np.ones((), x.dtype), np.full((), -1, x.dtype)))


def symmetrize(matrix: Array) -> Array:
    """Copy the upper triangle of a matrix into its lower triangle, making it exactly symmetric."""
    # A choice between the matrix and its transpose would be simpler, but XLA's CPU compiler stalls
    # on that for some sizes, such as 2,000.
    return jnp.triu(matrix) + jnp.triu(matrix, 1).mT


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the floating-point sum ``a + b`` and its exact rounding error (Knuth's TwoSum)."""
    a = opaque(a)
    b = opaque(b)
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def opaque(x: Array) -> Array:
    """Return ``x`` behind an optimisation barrier, which prevents algebraic rewrites by XLA.

    For example, XLA rewrites ``(x - high) - low`` as ``x - (high + low)`` if a user's ``jit``
    closes over both ``high`` and ``low``.
    """
    return lax.optimization_barrier(x)


def with_symmetric_tangent(matrices: Array) -> Array:
    """Return the matrices unchanged, but with a gradient ``G`` replaced by ``(G + Gᵀ) / 2``."""
    change = matrices - lax.stop_gradient(matrices)
    return lax.stop_gradient(matrices) + (change + change.mT) / 2


def permuted(x: Array, order: ArrayLike) -> Array:
    """Return ``x[order]``, with zeros for indices beyond the end of ``x``.

    ``order`` must not contain repeated indices.
    """
    return jnp.take(x, opaque(jnp.asarray(order)), mode="fill", fill_value=0, unique_indices=True)


def first_equal(X: AnyArray) -> AnyArray:
    """Return, for each row of ``X``, the index of the first row that is identical to it.

    Rows are compared by a 32-bit hash of their bits.
    """
    xp = X.__array_namespace__()
    bits = xp.where(X == 0, 0, X).reshape(-1).view(np.uint32).reshape(len(X), -1)
    odd = np.random.default_rng(0).integers(2**32, size=(1, bits.shape[1]), dtype=np.uint32) | 1
    mixed = (bits ^ (bits >> 17)) * odd
    hashes = xp.sum(mixed ^ (mixed >> 15), axis=1, dtype=np.uint32)
    if len(X) <= _MAX_ROWS_FOR_ALL_PAIRS:
        index = xp.arange(len(X))
        return xp.min(xp.where(hashes[:, None] == hashes[None, :], index[None, :], len(X)), axis=1)
    order = xp.argsort(hashes, stable=True)
    return order[xp.searchsorted(hashes[order], hashes)]


def fixed_noise(p: int, rank: int, dtype: DTypeLike) -> Array:
    """Return a deterministic ``p x rank`` matrix of pseudo-random numbers between -1 and 1.

    Each entry depends only on its row and column index, so padding does not change the existing
    entries.
    """
    rows = jnp.arange(p, dtype=jnp.uint32)[:, None]
    columns = jnp.arange(rank, dtype=jnp.uint32)[None, :]
    x = rows * 7919 + columns
    for _ in range(3):
        x = (x ^ (x >> 15)) * np.uint32(2654435761) + np.uint32(1)
    return (x >> 8).astype(dtype) / 2**23 - 1
