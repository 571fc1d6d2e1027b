"""Norms of a batch of matrices.

The fast route to the spectral norm is repeated squaring of the Gram matrix. It is all batched
products, needs no start vector, and every step brackets the answer from both sides, so it stops on
a proof. A Krylov method can only stop on a residual, which a missed top vector also makes small.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._linalg import lapack
from jaxcov._linalg.numerics import magnitude, matmul, nan_unless, nonzero, safe_sqrt
from jaxcov._runtime import loops
from jaxcov._runtime.primitives import primitive

Blocks = Float[Array, "blocks rows columns"]
Norms = Float[Array, " blocks"]

# The widest bracket accepted, relative to the norm, by bytes in a float.
TOLERANCE = {4: 2e-5, 8: 1e-9}


def trace(blocks: Blocks) -> Norms:
    """Each square block's trace, reading only the diagonal (``jnp.trace`` masks the whole)."""
    count, size, _ = blocks.shape
    flat = blocks.reshape(count, size * size)
    return jnp.sum(lax.slice_in_dim(flat, 0, size * size, size + 1, axis=1), axis=1)


def _length(blocks: Blocks) -> Norms:
    return safe_sqrt(jnp.sum(blocks * blocks, axis=(1, 2)))


def _divide(blocks: Blocks, by: Norms) -> Blocks:
    return blocks / by[:, None, None]


def frobenius_norm(blocks: Blocks) -> Norms:
    """Each block's Frobenius norm, at any scale."""
    scale = magnitude(blocks)
    return scale * _length(_divide(blocks, scale))


class _Power(NamedTuple):
    """A multiple of ``(B Bᵀ)**m`` and the bounds that it puts on ``‖B‖``."""

    matrix: Blocks
    length: Norms  # the Frobenius norm of `matrix`, which bounds its top eigenvalue from above
    root: Norms  # 1 / 2m
    log_upper: Norms


def _fourth_power(power: _Power) -> _Power:
    # Two squarings a step halve the passes spent on scaling and cannot underflow.
    matrix = power.matrix * (1 / nonzero(power.length))[:, None, None]
    matrix = matmul(matrix, matrix)
    matrix = matmul(matrix, matrix)
    length, root = _length(matrix), power.root / 4
    return _Power(matrix, length, root, power.log_upper + root * jnp.log(nonzero(length)))


def _gram(blocks: Blocks) -> _Power:
    matrix = jnp.einsum("bij,bkj->bik", blocks, blocks, precision=lax.Precision.HIGHEST)
    length = _length(matrix)
    return _Power(matrix, length, jnp.full_like(length, 0.5), jnp.log(length) / 2)


def _undecided(power: _Power) -> Array:
    # Scaled to sum to 1, the eigenvalues' squares sum to `purity`. The largest is then at most
    # sqrt(purity), and at least purity; above 1/2, at least what two eigenvalues alone would give.
    upper = power.length / nonzero(trace(power.matrix))
    purity = upper * upper
    lower = jnp.where(purity > 0.5, (1 + jnp.sqrt(jnp.abs(2 * purity - 1))) / 2, purity)
    # Zero and NaN blocks compare false, and `root` shrinks every step, so the loop always ends.
    return jnp.any(power.root * jnp.log(upper / lower) > TOLERANCE[upper.dtype.itemsize])


def _by_squaring(blocks: Blocks) -> Norms:
    if 1 < blocks.shape[1] < 8:  # XLA's batched product is six times slower below this size
        blocks = jnp.pad(blocks, [(0, 0), *((0, max(8 - side, 0)) for side in blocks.shape[1:])])
    return jnp.exp(loops.while_loop(_undecided, _fourth_power, _gram(blocks)).log_upper)


def _by_svd(blocks: Blocks) -> Norms:
    finite = jnp.all(jnp.isfinite(blocks), axis=(1, 2))  # LAPACK may not return on NaN
    values = jax.vmap(lapack.singular_values)(jnp.where(finite[:, None, None], blocks, 0))
    return nan_unless(finite, values[:, 0])


def _tangent(norms: Norms, blocks: Blocks, change: Blocks) -> Norms:
    # The gradient is u vᵀ = u uᵀ B / ‖B‖, and a high power of B Bᵀ is u uᵀ. Where the top singular
    # value repeats, this averages over its vectors, a subgradient; on a zero block it is zero.
    scale = lax.stop_gradient(nonzero(norms))
    unit = _divide(blocks, scale)
    steps = 2 * blocks.dtype.itemsize  # resolves gaps down to 1e-4 in float32, 1e-9 in float64
    power = loops.fori_loop(steps, lambda _, power: _fourth_power(power), _gram(unit)).matrix
    gradient = matmul(_divide(power, nonzero(trace(power))), unit)
    return jnp.sum(gradient * change, axis=(1, 2)) / nonzero(norms / scale)


def _norm_by(method: Callable[[Blocks], Norms]) -> Callable[[Blocks], Norms]:
    def at_any_scale(blocks: Blocks) -> Norms:
        scale = magnitude(blocks)
        return scale * method(_divide(blocks, scale))

    return primitive(
        f"norm{method.__name__}", at_any_scale, like=lambda x: x[:, 0, 0], derivative=_tangent
    )


METHODS = {"auto": _norm_by(_by_squaring), "svd": _norm_by(_by_svd)}


def spectral_norm(blocks: Blocks, method: str) -> Norms:
    """Each block's largest singular value, at any scale."""
    return METHODS[method](blocks)
