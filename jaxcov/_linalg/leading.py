"""The largest eigenvalues of a `Structured` matrix and their vectors, in time linear in ``p``.

Block Lanczos with restarts: a few products extend the best vectors so far to a larger subspace, in
which the best are picked again. JAX's LOBPCG refuses small matrices, and its batched LAPACK calls
can deadlock a CPU.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded, lapack, structured
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import fixed_noise, magnitude, matmul, symmetrize
from jaxcov._linalg.structured import Structured
from jaxcov._runtime import loops

# Vectors carried beyond those wanted, products in a round, and the most rounds.
_SPARE, _STEPS, _ROUNDS = 6, 6, 100
# The residual accepted, relative to the eigenvalue, by bytes in a float.
_TOLERANCE = {4: 1e-4, 8: 1e-8}


def basis_size(p: int, k: int) -> int:
    """How many vectors are held; ``p`` if the dense matrix is as cheap."""
    size = (k + _SPARE) * (_STEPS + 1)
    return size if p > max(3 * size, 512) else p


def _orthonormal(W: Vectors, basis: Vectors, noise: Vectors) -> Vectors:
    """``W`` made orthonormal and orthogonal to a basis. Noise fills what that leaves empty."""
    eps = jnp.finfo(W.dtype).eps

    def once(_: Array, W: Vectors) -> Vectors:
        W -= matmul(basis, matmul(W.T, basis).T)
        W *= banded.inverse_scale(jnp.sum(W * W, axis=0))[None, :]
        values, vectors = lapack.eigh(matmul(W.T, W))
        # Turning back moves each vector least, so that a dominant one is not mixed into the rest.
        scaled = vectors * lax.rsqrt(jnp.maximum(values, 10 * eps))[None, :]
        return matmul(W, matmul(scaled, vectors.T))

    start = W * banded.inverse_scale(jnp.mean(W * W, axis=0))[None, :] + eps * noise
    return loops.fori_loop(3, once, start)


def _best_in_subspace(projected: Array) -> tuple[Array, Array]:
    """`lapack.eigh`, repeated for the small eigenvalues that a dominant one leaves to rounding.

    Each pass settles those that it finds with three quarters of their digits.
    """
    size, dtype = len(projected), projected.dtype

    def refine(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, U, settled = state
        rest = jnp.where(settled[:, None] | settled[None, :], 0, matmul(U.T, matmul(projected, U)))
        # Smaller values stand in for the settled ones, and keep their order.
        places = 2 * jnp.sign(values) + jnp.linspace(0, 1, size, dtype=dtype)
        stand_ins = jnp.where(settled, size * magnitude(rest) * places, 0)
        found, turn = lapack.eigh(symmetrize(rest) + jnp.diag(stand_ins))
        sizes = jnp.where(settled, 0, jnp.abs(found))
        large = sizes > jnp.finfo(dtype).eps ** 0.25 * jnp.max(sizes)
        return jnp.where(settled, values, found), matmul(U, turn), settled | large

    start = jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype), jnp.zeros(size, bool)
    return loops.fori_loop(4, refine, start)[:2]


def _has_converged(values: Array, V: Vectors, image: Vectors, squares: Vectors) -> Array:
    """Whether each residual is small beside its own eigenvalue, or is all rounding.

    ``squares`` are the sums of squares of the band's columns.
    """
    rounding, residuals = 20 * jnp.finfo(V.dtype).eps, image - V * values[None, :]
    # A vector is orthogonal to another only up to rounding, which the other's eigenvalue magnifies.
    leak = rounding * jnp.abs(values)[:, None]
    residuals -= matmul(V, jnp.clip(matmul(V.T, residuals), -leak, leak))
    floor = rounding * (jnp.sqrt(jnp.sum(squares * V * V, axis=0)) + jnp.max(leak))
    allowed = jnp.maximum(_TOLERANCE[V.dtype.itemsize] * jnp.abs(values), floor)
    return ~jnp.any(jnp.linalg.norm(residuals, axis=0) > allowed)


def _iterate(matrix: Structured, k: int) -> tuple[Vectors, Array]:
    (band, loadings), count = matrix, k + _SPARE
    by_band = banded.product_with(band, often=True)
    noise = fixed_noise(len(band), count, band.dtype)
    squares = banded.multiply(band * band, jnp.ones_like(band[:, :1]))

    def times(V: Vectors) -> Vectors:
        if loadings is None:
            return by_band(V)
        return by_band(V) + matmul(loadings, matmul(V.T, loadings).T)

    def extend(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, projected, W = state
        W = _orthonormal(W, basis, jnp.roll(noise, step, axis=0))
        basis, image = lax.dynamic_update_slice_in_dim(basis, W, step * count, 1), times(W)
        rows = matmul(image.T, basis)
        return basis, lax.dynamic_update_slice_in_dim(projected, rows, step * count, 0), image

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        size = basis_size(len(band), k)
        basis, projected = (jnp.zeros((rows, size), band.dtype) for rows in (len(band), size))
        basis, projected, _ = loops.fori_loop(_STEPS + 1, extend, (basis, projected, state[1]))
        values, vectors = _best_in_subspace(symmetrize(projected.T))
        values, V = values[: -k - 1 : -1], matmul(basis, vectors[:, : -count - 1 : -1])
        return state[0] + 1, V, _has_converged(values, V[:, :k], times(V)[:, :k], squares)

    start = jnp.int32(0), noise, jnp.bool_(False)
    _, V, converged = loops.while_loop(lambda x: ~x[2] & (x[0] < _ROUNDS), restart, start)
    return V[:, :k], converged


def leading(band: Band, loadings: Vectors | None, *, k: int) -> tuple[Array, Vectors, Array]:
    """``k`` eigenvalues, falling; their vectors; and whether they converged."""
    unit = magnitude(band) + (0 if loadings is None else magnitude(loadings) ** 2)
    scaled = lax.stop_gradient(
        Structured(band / unit, None if loadings is None else loadings * lax.rsqrt(unit))
    )
    if basis_size(len(band), k) < len(band):
        V, converged = _iterate(scaled, k)
    else:
        V, converged = lapack.eigh(structured.dense(*scaled))[1][:, : -k - 1 : -1], jnp.bool_(True)
    values = jnp.sum(V * structured.times(band, loadings, V), axis=0)
    order = jnp.argsort(-values, stable=True)  # which rounding may have changed among equals
    values, V = values[order], V[:, order]
    V *= jnp.where(jnp.max(V, axis=0) < -jnp.min(V, axis=0), -1, 1).astype(V.dtype)[None, :]
    # These powers of zero make the derivatives that were left out infinite, where they would be
    # silently wrong: the vectors' first, and the values' second.
    zeros = values - lax.stop_gradient(values)
    return values + zeros**1.5, V + jnp.sqrt(zeros)[None, :], converged
