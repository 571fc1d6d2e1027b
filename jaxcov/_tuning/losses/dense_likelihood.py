"""The Gaussian likelihood of a band that is better factored dense, with its gradient written out.

Differentiating through the Cholesky factor would cost about three times as much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded, lapack, woodbury
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul
from jaxcov._linalg.woodbury import Update
from jaxcov._runtime import loops


class _Saved(NamedTuple):
    """What the gradient needs of the value's work.

    Attributes:
        lower: The band's Cholesky factor ``L``.
        rest: ``Lᵀ Σ⁻¹ vectors``.
        along_factors: ``loadingsᵀ Σ⁻¹ vectors``.
    """

    band: Band
    lower: Float[Array, "p p"]
    rest: Vectors
    update: Update | None
    along_factors: Float[Array, "r m"]


def _forward(band: Band, loadings: Vectors | None, vectors: Vectors) -> tuple[Array, _Saved]:
    p = len(band)
    # The branch also keeps XLA from fusing all that made the band into the reshape, at a crawl.
    upper = loops.cond(
        jnp.all(band[:, 0] > 0),
        lambda: banded.unskew(band, p),
        lambda: jnp.zeros((p, p), band.dtype),
    )
    lower = lapack.cholesky(upper.T)
    pivots = jnp.diagonal(lower)
    logdet = 2 * jnp.sum(jnp.log(jnp.abs(pivots)))
    if loadings is None:
        rest = lapack.solve_lower(lower, vectors)
        update = None
        along_factors = rest[:0]
    else:
        white = lapack.solve_lower(lower, jnp.hstack([loadings, vectors]))
        update = woodbury.update_by(white[:, : loadings.shape[1]])
        rest, along_factors = woodbury.split(update, white[:, loadings.shape[1] :])
        logdet += woodbury.logdet(update)
    value = logdet + jnp.sum(along_factors * along_factors) + jnp.sum(rest * rest)
    value = jnp.where(lapack.is_definite(pivots, band[:, 0]), value, jnp.inf)
    return value, _Saved(band, lower, rest, update, along_factors)


def _backward(saved: _Saved, scale: Array) -> tuple[Band, Vectors | None, Vectors]:
    # In Σ, the gradient is Σ⁻¹ - U Uᵀ with U = Σ⁻¹ vectors, and Σ⁻¹ is L⁻ᵀ L⁻¹ - Yᵀ Y.
    p, width = saved.band.shape
    dtype = saved.band.dtype
    inverse_root = lapack.solve_lower(saved.lower, jnp.eye(p, dtype=dtype))
    U = matmul(inverse_root.T, saved.rest)
    subtracted = U.T
    by_loadings = None
    if saved.update is not None:
        inner = saved.update.inner
        Y = matmul(lapack.solve_lower(inner, saved.update.basis.T), inverse_root)
        subtracted = jnp.vstack([U.T, Y])
        solved_loadings = lapack.solve_lower(inner, Y, transpose=True).T
        by_loadings = 2 * scale * (solved_loadings - matmul(U, saved.along_factors.T))
    both = jnp.vstack([inverse_root, subtracted])
    signs = jnp.where(jnp.arange(len(both)) < p, 1, -1).astype(dtype)
    by_matrix = banded.skew(matmul(both.T, signs[:, None] * both), width)
    times_in_matrix = jnp.where(jnp.arange(width) == 0, 1, 2).astype(dtype)
    return by_matrix * (scale * times_in_matrix)[None, :], by_loadings, 2 * scale * U


@jax.custom_vjp
def dense_fit(band: Band, loadings: Vectors | None, vectors: Vectors) -> Float[Array, ""]:
    """``log det Σ + tr(vectorsᵀ Σ⁻¹ vectors)``; infinite if the band is not positive definite."""
    value, _ = _forward(band, loadings, vectors)
    return value


dense_fit.defvjp(_forward, _backward)
