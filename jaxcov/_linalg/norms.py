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
    """A multiple of ``B`` or of ``(B Bᵀ)**m``, and the bound that it puts on ``‖B‖``."""

    matrix: Blocks
    length: Norms  # what brings it back to about 1; after the first step, its Frobenius norm
    root: Norms  # 1 / 2m
    log_upper: Norms  # in units of the first length

    @classmethod
    def of(cls, blocks: Blocks) -> "_Power":
        scale = magnitude(blocks)
        return cls(blocks, scale, jnp.ones_like(scale), jnp.zeros_like(scale))

    def squared(self, twice: bool) -> "_Power":
        # The first step, to the Gram matrix, is the same as the others, so it compiles only once.
        matrix = _divide(self.matrix, nonzero(self.length))
        matrix = jnp.einsum("bij,bkj->bik", matrix, matrix, precision=lax.Precision.HIGHEST)
        if twice:  # which halves the passes spent on scaling, and cannot underflow
            matrix = matmul(matrix, matrix)
        length, root = _length(matrix), self.root / (4 if twice else 2)
        logarithm = jnp.where(length == 0, -jnp.inf, jnp.log(nonzero(length)))
        return _Power(matrix, length, root, self.log_upper + root * logarithm)

    @property
    def bracket(self) -> Norms:
        """The logarithm of the upper bound over the lower."""
        # Scaled to sum to 1, the eigenvalues' squares sum to `purity`. The largest is then at most
        # sqrt(purity), and at least purity; above 1/2, at least what two alone would give.
        upper = nonzero(self.length) / nonzero(trace(self.matrix))
        purity = upper * upper
        lower = jnp.where(purity > 0.5, (1 + jnp.sqrt(jnp.abs(2 * purity - 1))) / 2, purity)
        return self.root * jnp.log(upper / lower)


def _padded(blocks: Blocks) -> Blocks:
    if not 1 < blocks.shape[1] < 8:  # XLA's batched product is six times slower below this size
        return blocks
    return jnp.pad(blocks, [(0, 0), *((0, max(8 - side, 0)) for side in blocks.shape[1:])])


def bound_until(blocks: Blocks, unsettled: Callable[[Norms, Norms], Array] | None = None) -> Norms:
    """Upper bounds on the spectral norms, tightened until they are exact or it does not matter.

    ``unsettled(lower, upper)`` says whether bounds like these still leave something open.
    """
    start = _Power.of(_padded(lax.stop_gradient(blocks)))

    def step(state: tuple[Array, _Power]) -> tuple[Array, _Power]:
        power = state[1].squared(twice=unsettled is None)
        # NaN compares false, and `root` shrinks every step, so the loop always ends.
        running = jnp.any(power.bracket > TOLERANCE[blocks.dtype.itemsize])
        if unsettled is not None:
            upper = start.length * jnp.exp(power.log_upper)
            running &= unsettled(upper * jnp.exp(-power.bracket), upper)
        return running, power

    _, power = loops.while_loop(
        lambda state: state[0], step, (jnp.ones_like(start.root[0], bool), start)
    )
    return start.length * jnp.exp(power.log_upper)


def _by_svd(blocks: Blocks) -> Norms:
    finite = jnp.all(jnp.isfinite(blocks), axis=(1, 2))  # LAPACK may not return on NaN
    scale = magnitude(blocks)
    unit = jnp.where(finite[:, None, None], _divide(blocks, scale), 0)
    return nan_unless(finite, scale * jax.vmap(lapack.singular_values)(unit)[:, 0])


def _tangent(norms: Norms, blocks: Blocks, change: Blocks) -> Norms:
    # The gradient is u vᵀ = u uᵀ B / ‖B‖, and a high power of B Bᵀ is u uᵀ. Where the top singular
    # value repeats, this averages over its vectors, a subgradient; on a zero block it is zero.
    scale = lax.stop_gradient(nonzero(norms))
    unit = _divide(blocks, scale)
    steps = 2 * blocks.dtype.itemsize  # resolves gaps of 1e-4 in float32, 1e-9 in float64
    start = _Power.of(unit).squared(twice=False)
    power = loops.fori_loop(steps, lambda _, power: power.squared(twice=True), start).matrix
    gradient = matmul(_divide(power, nonzero(trace(power))), unit)
    return jnp.sum(gradient * change, axis=(1, 2)) / nonzero(norms / scale)


METHODS = {
    name: primitive(f"norm_{name}", f, like=lambda x: x[:, 0, 0], derivative=_tangent)
    for name, f in [("auto", bound_until), ("svd", _by_svd)]
}


def spectral_norm(blocks: Blocks, method: str) -> Norms:
    """Each block's largest singular value, at any scale."""
    return METHODS[method](blocks)


# Zeros with the derivatives of the spectral norms, to add to norms that were found without them.
norm_changes = primitive(
    "norm_changes",
    lambda blocks: jnp.zeros_like(blocks[:, 0, 0]),
    like=lambda x: x[:, 0, 0],
    derivative=lambda _, blocks, change: _tangent(METHODS["auto"](blocks), blocks, change),
)
