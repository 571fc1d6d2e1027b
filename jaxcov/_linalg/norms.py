"""Norms of a batch of matrices.

The fast route to the spectral norm is repeated squaring of the Gram matrix. It is all batched
products, needs no start vector, and every step brackets the answer from both sides, so it stops on
a proof. A Krylov method can only stop on a residual, which a missed top vector also makes small.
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
# Says whether lower and upper bounds like these still leave something open.
Unsettled = Callable[[Array, Array], Array]

# The widest bracket accepted, relative to the norm, by bytes in a float.
TOLERANCE = {4: 2e-5, 8: 1e-9}


def _gram(matrices: Array) -> Array:
    """``B Bᵀ`` for each matrix."""
    if matrices.shape[-2] <= sizes.now().small_block:
        return jnp.sum(matrices[..., :, None, :] * matrices[..., None, :, :], axis=-1)
    return jnp.einsum("...ij,...kj->...ik", matrices, matrices, precision=lax.Precision.HIGHEST)


def frobenius_norm(blocks: Blocks) -> Norms:
    """Each block's Frobenius norm, at any scale."""
    scale = magnitude(blocks)
    unit = ONE_EACH.divide(blocks, scale)
    return scale * safe_sqrt(ONE_EACH.total(unit * unit))


class _Power(NamedTuple):
    """A multiple of ``B`` or of ``(B Bᵀ)**m``, and the bound that it puts on ``‖B‖``.

    Attributes:
        matrix: That multiple, whose entries are at most about 1.
        length: Its Frobenius norm, once it has been squared.
        root: ``1 / 2m``.
        log_upper: The logarithm of the bound, in units of the largest entry of ``B``.
    """

    matrix: Array
    length: Array
    root: Array
    log_upper: Array

    @classmethod
    def of(cls, matrices: Array, largest: Array, packing: Packing) -> "_Power":
        unit = packing.divide(matrices, largest)
        if packing is not ONE_EACH:  # or a NaN would spread to the blocks beside its own
            unit = jnp.where(jnp.isnan(unit), 0, unit)
        ones = jnp.ones_like(largest)
        return cls(unit, length=ones, root=ones, log_upper=0 * ones)

    def squared(self, packing: Packing, twice: bool) -> "_Power":
        # The first step, to the Gram matrix, is the same as the others, so it compiles only once.
        # Scaled after the product, the matrix is read and written only once.
        matrix = packing.divide(_gram(self.matrix), nonzero(self.length * self.length))
        root = self.root / 2
        if twice:  # which halves the passes spent on scaling, and cannot underflow
            matrix = _gram(matrix)
            root = root / 2
        length = safe_sqrt(packing.total(matrix * matrix))
        logarithm = jnp.where(length == 0, -jnp.inf, jnp.log(nonzero(length)))
        return _Power(matrix, length, root, self.log_upper + root * logarithm)

    def bracket(self, packing: Packing) -> Array:
        """The logarithm of the upper bound over the lower."""
        # Scaled to sum to 1, the eigenvalues' squares sum to `purity`. The largest is then at most
        # sqrt(purity), and at least purity; above 1/2, at least what two alone would give.
        upper = nonzero(self.length) / nonzero(packing.trace(self.matrix))
        purity = upper * upper
        lower = jnp.where(purity > 0.5, (1 + jnp.sqrt(jnp.abs(2 * purity - 1))) / 2, purity)
        return self.root * jnp.log(upper / lower)


def _padded(blocks: Blocks) -> Blocks:
    """A CPU's batched product is six times slower on blocks with a side under 8."""
    if sizes.now().wide or not 1 < blocks.shape[1] < 8:
        return blocks
    return jnp.pad(blocks, [(0, 0), *((0, max(8 - side, 0)) for side in blocks.shape[1:])])


class _Squaring(NamedTuple):
    running: Array
    power: _Power


def bound_until(
    matrices: Array, unsettled: Unsettled | None = None, packing: Packing = ONE_EACH
) -> Array:
    """Upper bounds on the spectral norms, tightened until they are exact or it does not matter."""
    matrices = _padded(lax.stop_gradient(matrices))
    largest = packing.largest(matrices)
    # An accelerator's time to compile grows with each product, and its scaling costs nothing.
    twice = unsettled is None and not sizes.now().wide

    def step(state: _Squaring) -> _Squaring:
        power = state.power.squared(packing, twice)
        bracket = power.bracket(packing)
        # NaN compares false, and `root` shrinks every step, so the loop always ends.
        running = jnp.any(bracket > TOLERANCE[matrices.dtype.itemsize])
        if unsettled is not None:
            upper = largest * jnp.exp(power.log_upper)
            running &= unsettled(upper * jnp.exp(-bracket), upper)
        return _Squaring(running, power)

    running = jnp.ones_like(jnp.max(largest), bool)  # batched as the blocks are, on any mesh
    start = _Squaring(running, _Power.of(matrices, largest, packing))
    end = loops.while_loop(lambda state: state.running, step, start)
    return largest * jnp.exp(end.power.log_upper)


def _by_svd(blocks: Blocks) -> Norms:
    finite = jnp.all(jnp.isfinite(blocks), axis=(1, 2))  # LAPACK may not return on NaN
    scale = magnitude(blocks)
    unit = jnp.where(finite[:, None, None], ONE_EACH.divide(blocks, scale), 0)
    return nan_unless(finite, scale * jax.vmap(lapack.singular_values)(unit)[:, 0])


def _tangent(norms: Norms, blocks: Blocks, change: Blocks) -> Norms:
    # The gradient is u vᵀ = u uᵀ B / ‖B‖, and a high power of B Bᵀ is u uᵀ. Where the top singular
    # value repeats, this averages over its vectors, a subgradient; on a zero block it is zero.
    scale = lax.stop_gradient(nonzero(norms))
    unit = ONE_EACH.divide(blocks, scale)
    steps = 2 * blocks.dtype.itemsize  # resolves gaps of 1e-4 in float32, 1e-9 in float64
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
    """Each block's largest singular value, at any scale."""
    return METHODS[method](blocks)


# Zeros with the derivatives of the spectral norms, to add to norms that were found without them.
norm_changes = primitive(
    "norm_changes",
    lambda blocks: jnp.zeros_like(blocks[:, 0, 0]),
    like=lambda x: x[:, 0, 0],
    derivative=lambda _, blocks, change: _tangent(METHODS["auto"](blocks), blocks, change),
)
