"""The Gaussian likelihood of a band that is better factored dense, with its gradient written out.

Differentiating through the Cholesky factor would cost about three times as much.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded, lapack, woodbury
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul
from jaxcov._runtime import loops


def _forward(band: Band, loadings: Vectors | None, rows: Vectors) -> tuple[Array, Any]:
    p, rank = len(band), 0 if loadings is None else loadings.shape[1]
    # The branch also keeps XLA from fusing all that made the band into the reshape, at a crawl.
    upper = loops.cond(
        jnp.all(band[:, 0] > 0),
        lambda: banded.unskew(band)[:, :p],
        lambda: jnp.zeros((p, p), band.dtype),
    )
    lower = lapack.cholesky(upper.T)
    white = lapack.solve_lower(lower, rows if loadings is None else jnp.hstack([loadings, rows]))
    pivots, rest, update, a = jnp.diagonal(lower), white[:, rank:], None, None
    value = 2 * jnp.sum(jnp.log(jnp.abs(pivots)))
    if rank:
        update = woodbury.update_by(white[:, :rank])
        rest, a = woodbury.split(update, rest)
        value += woodbury.logdet(update) + jnp.sum(a * a)
    value = jnp.where(lapack.is_definite(pivots, band[:, 0]), value + jnp.sum(rest * rest), jnp.inf)
    return value, (band, lower, rest, update, a)


def _backward(saved: Any, scale: Array) -> tuple[Band, Vectors | None, Vectors]:
    # In Σ, the gradient is Σ⁻¹ - U Uᵀ with U = Σ⁻¹ rows.
    band, lower, rest, update, a = saved
    root = lapack.solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))
    U = downward = matmul(root.T, rest)
    by_loadings = None
    if update is not None:
        Y = matmul(lapack.solve_lower(update.inner, update.basis.T), root)
        downward = jnp.hstack([U, Y.T])
        by_loadings = 2 * scale * (lapack.solve_lower(update.inner, Y, True).T - matmul(U, a.T))
    both = jnp.vstack([root, downward.T])
    signs = jnp.where(jnp.arange(len(both)) < len(root), 1, -1).astype(root.dtype)
    G = banded.skew(matmul(both.T, signs[:, None] * both), band.shape[1])
    twice = jnp.where(jnp.arange(band.shape[1]) == 0, 1, 2).astype(G.dtype)
    return G * (scale * twice)[None, :], by_loadings, 2 * scale * U


@jax.custom_vjp
def dense_fit(band: Band, loadings: Vectors | None, rows: Vectors) -> Float[Array, ""]:
    """``log det Σ + tr(rowsᵀ Σ⁻¹ rows)``; infinite if the band is not positive definite."""
    return _forward(band, loadings, rows)[0]


dense_fit.defvjp(_forward, _backward)
