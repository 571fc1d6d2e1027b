"""Spectral and Frobenius norms of a batch of matrices.

The fast method for the spectral norm repeatedly squares the Gram matrix. It uses only batched
matrix products and needs no starting vector. Every step gives an upper and a lower bound on the
norm, so the accuracy at termination is guaranteed. A Krylov method can only stop when its residual
is small, which also happens if it has missed the top singular vector.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._linalg import lapack
from jaxcov._linalg.numerics import magnitude, matmul, nan_unless, nonzero, safe_sqrt
from jaxcov._linalg.packing import ONE_EACH, Packing
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.primitives import primitive

Blocks = Float[Array, "blocks rows columns"]
Norms = Float[Array, " blocks"]
# Takes lower and upper bounds on the norms, and returns whether tighter bounds are still needed.
Unsettled = Callable[[Array, Array], Array]

# The largest accepted relative difference between the upper and lower bounds on a norm, keyed by
# the dtype's size in bytes.
TOLERANCE = {4: 2e-5, 8: 1e-9}


def _gram(matrices: Array) -> Array:
    """Return the Gram matrix ``B Bᵀ`` of each matrix ``B`` in a batch."""
    if matrices.shape[-2] <= sizes.now().small_block:
        return jnp.sum(matrices[..., :, None, :] * matrices[..., None, :, :], axis=-1)
    return jnp.einsum("...ij,...kj->...ik", matrices, matrices, precision=lax.Precision.HIGHEST)


def frobenius_norm(blocks: Blocks) -> Norms:
    """Return the Frobenius norm of each block, rescaling to avoid overflow and underflow."""
    scale = magnitude(blocks)
    unit = ONE_EACH.divide(blocks, scale)
    return scale * safe_sqrt(ONE_EACH.total(unit * unit))


class _Power(NamedTuple):
    """The state of the repeated squaring that bounds the spectral norm ``‖B‖`` of each block.

    Attributes:
        matrix: ``B`` at the start and ``(B Bᵀ)**m`` later, scaled so that its entries are at most
            about 1.
        frobenius: The Frobenius norm of ``matrix``, or 1 before the first squaring.
        exponent: ``1 / (2 * m)``.
        log_upper: The logarithm of the upper bound on ``‖B‖ / max|B[i, j]|``.
    """

    matrix: Array
    frobenius: Array
    exponent: Array
    log_upper: Array

    @classmethod
    def of(cls, matrices: Array, largest: Array, packing: Packing) -> "_Power":
        unit = packing.divide(matrices, largest)
        if packing is not ONE_EACH:  # otherwise a NaN would spread to the matrix's other blocks
            unit = jnp.where(jnp.isnan(unit), 0, unit)
        ones = jnp.ones_like(largest)
        return cls(unit, frobenius=ones, exponent=ones, log_upper=0 * ones)

    def squared(self, packing: Packing, twice: bool) -> "_Power":
        # The first step, which forms the Gram matrix, is the same as the later ones, so it is
        # compiled only once. Scaling after the product means that the matrix is read and written
        # only once.
        matrix = packing.divide(_gram(self.matrix), nonzero(self.frobenius * self.frobenius))
        exponent = self.exponent / 2
        if twice:  # squaring twice halves the number of scaling passes, and cannot underflow
            matrix = _gram(matrix)
            exponent = exponent / 2
        frobenius = safe_sqrt(packing.total(matrix * matrix))
        logarithm = jnp.where(frobenius == 0, -jnp.inf, jnp.log(nonzero(frobenius)))
        return _Power(matrix, frobenius, exponent, self.log_upper + exponent * logarithm)

    def bracket(self, packing: Packing) -> Array:
        """Return ``log(upper / lower)`` for the current bounds on each block's spectral norm.

        The bounds come from the trace and the Frobenius norm of a power of the block's Gram matrix.
        """
        # With the eigenvalues scaled to sum to 1, `purity` is the sum of their squares. The largest
        # eigenvalue then lies between purity and sqrt(purity). If purity > 1/2, a tighter lower
        # bound comes from the case of only two nonzero eigenvalues.
        upper = nonzero(self.frobenius) / nonzero(packing.trace(self.matrix))
        purity = upper * upper
        lower = jnp.where(purity > 0.5, (1 + jnp.sqrt(jnp.abs(2 * purity - 1))) / 2, purity)
        return self.exponent * jnp.log(upper / lower)


def _padded(blocks: Blocks) -> Blocks:
    """On a CPU, pad blocks that have 2 to 7 rows with zeros, to at least 8 x 8.

    A CPU's batched matrix product is six times slower on blocks with a side below 8.
    """
    if sizes.now().wide or not 1 < blocks.shape[1] < 8:
        return blocks
    return jnp.pad(blocks, [(0, 0), *((0, max(8 - side, 0)) for side in blocks.shape[1:])])


class _Squaring(NamedTuple):
    running: Array
    power: _Power


def bound_until(
    matrices: Array, unsettled: Unsettled | None = None, packing: Packing = ONE_EACH
) -> Array:
    """Return upper bounds on the spectral norms of blocks, computed by repeated squaring.

    The iteration stops when the upper and lower bounds agree to within `TOLERANCE`, or earlier if
    the optional function ``unsettled(lower, upper)`` returns false. ``packing`` describes how the
    blocks are arranged in ``matrices``.
    """
    matrices = _padded(lax.stop_gradient(matrices))
    largest = packing.largest(matrices)
    # On an accelerator, square once per step: each product adds compile time, and scaling is free.
    twice = unsettled is None and not sizes.now().wide

    def step(state: _Squaring) -> _Squaring:
        power = state.power.squared(packing, twice)
        bracket = power.bracket(packing)
        # Comparisons with NaN are false and `exponent` shrinks at every step, so the loop ends.
        running = jnp.any(bracket > TOLERANCE[matrices.dtype.itemsize])
        if unsettled is not None:
            upper = largest * jnp.exp(power.log_upper)
            running &= unsettled(upper * jnp.exp(-bracket), upper)
        return _Squaring(running, power)

    # Derive the flag from the blocks, so that it is batched and sharded consistently with them.
    running = jnp.ones_like(jnp.max(largest), bool)
    start = _Squaring(running, _Power.of(matrices, largest, packing))
    end = loops.while_loop(lambda state: state.running, step, start)
    return largest * jnp.exp(end.power.log_upper)


def _by_svd(blocks: Blocks) -> Norms:
    finite = jnp.all(jnp.isfinite(blocks), axis=(1, 2))  # LAPACK may hang on NaN
    scale = magnitude(blocks)
    unit = jnp.where(finite[:, None, None], ONE_EACH.divide(blocks, scale), 0)
    return nan_unless(finite, scale * jax.vmap(lapack.singular_values)(unit)[:, 0])


def _tangent(norms: Norms, blocks: Blocks, change: Blocks) -> Norms:
    # With top singular vectors u and v, the gradient is u vᵀ = u uᵀ B / ‖B‖, and a high power of B
    # Bᵀ is proportional to u uᵀ. If the top singular value is repeated, this averages over its
    # singular vectors, which gives a subgradient. For a block of zeros the result is zero.
    scale = lax.stop_gradient(nonzero(norms))
    unit = ONE_EACH.divide(blocks, scale)
    # This resolves singular values that differ by a relative 1e-4 in float32, or 1e-9 in float64.
    steps = 2 * blocks.dtype.itemsize
    start = _Power.of(unit, magnitude(unit), ONE_EACH).squared(ONE_EACH, twice=False)
    end = loops.fori_loop(steps, lambda _, power: power.squared(ONE_EACH, twice=True), start)
    power = end.matrix
    gradient = matmul(ONE_EACH.divide(power, nonzero(ONE_EACH.trace(power))), unit)
    return jnp.sum(gradient * change, axis=(1, 2)) / nonzero(norms / scale)


_norm_primitive = functools.partial(primitive, like=lambda x: x[:, 0, 0], derivative=_tangent)
METHODS = {
    "auto": _norm_primitive("norm_auto", bound_until),
    "svd": _norm_primitive("norm_svd", _by_svd),
}


def spectral_norm(blocks: Blocks, method: str) -> Norms:
    """Return the largest singular value of each block, rescaling to avoid overflow and underflow.

    ``method`` is ``"auto"`` for repeated squaring, or ``"svd"`` for a singular value decomposition.
    """
    return METHODS[method](blocks)


# Returns zeros whose derivatives are those of the blocks' spectral norms. Adding them to norms that
# were computed without derivatives makes those norms differentiable.
norm_changes = primitive(
    "norm_changes",
    lambda blocks: jnp.zeros_like(blocks[:, 0, 0]),
    like=lambda x: x[:, 0, 0],
    derivative=lambda _, blocks, change: _tangent(METHODS["auto"](blocks), blocks, change),
)
