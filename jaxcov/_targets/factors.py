"""Computes the leading principal components of a correlation matrix ``R`` without forming it.

A fixed number of block power iterations finds a subspace ``Q``, and the loadings are
``R Q (Qᵀ R Q)^(-1/2)``. Subtracting their outer product from ``R`` leaves a Schur complement, which
is positive semi-definite whether or not the iteration has converged. No eigenvector is
differentiated, so repeated eigenvalues cause no problems.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcov._linalg import banded, lapack
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import fixed_noise, magnitude, matmul, safe_sqrt, symmetrize
from jaxcov._runtime import loops
from jaxcov._statistics.centres import Rows
from jaxcov._statistics.sample import Loadings

_STEPS = 32


def _divide_by_cholesky(columns: Loadings, gram: Array) -> Loadings:
    """Return ``columns L⁻ᵀ``, where ``L`` is the Cholesky factor of ``gram``.

    Directions in which ``gram`` is numerically singular give columns near zero.
    """
    rounding = 4 * len(gram) * jnp.finfo(gram.dtype).eps * magnitude(gram)
    lower = lapack.cholesky(gram + rounding * jnp.eye(len(gram), dtype=gram.dtype))
    return jnp.where(lapack.succeeded(lower), lapack.solve_lower(lower, columns.T).T, 0)


def _leading_loadings(
    times: Callable[[Loadings], Loadings], variance: Array, rank: int
) -> Loadings:
    """Compute the loadings of ``rank`` principal components by block power iteration.

    ``times`` multiplies its argument by the correlation matrix. The loadings are rescaled to the
    units of the data, using each column's ``variance``.
    """

    def step(_: Array, V: Loadings) -> Loadings:
        V *= banded.inverse_scale(jnp.sum(V * V, axis=0))[None, :]
        Q = _divide_by_cholesky(V, matmul(V.T, V))
        image = times(Q)
        return _divide_by_cholesky(image, symmetrize(matmul(Q.T, image)))

    start = jnp.where(variance[:, None] == 0, 0, fixed_noise(len(variance), rank, variance.dtype))
    return loops.fori_loop(_STEPS, step, start) * safe_sqrt(variance)[:, None]


def loadings_of_rows(rows: Rows, variance: Array, rank: int) -> Loadings:
    """Compute the loadings of the ``rank`` leading principal components from centred rows.

    The components are those of the correlation matrix. The loadings are rescaled to the units of
    the data, using each column's ``variance``.
    """
    Y = rows * banded.inverse_scale(variance)[None, :]
    Y *= banded.inverse_scale(jnp.sum(Y * Y, axis=0))[None, :]
    return _leading_loadings(lambda Q: matmul(matmul(Y, Q).T, Y).T, variance, rank)


def loadings_of_band(S: Band, rank: int) -> Loadings:
    """Compute the loadings of the ``rank`` leading principal components from a covariance ``S``.

    The band ``S`` must hold all diagonals of the matrix. The components are those of the
    correlation matrix, and the loadings are rescaled to the units of the data.
    """
    R = banded.to_dense(banded.correlation(S))
    return _leading_loadings(lambda Q: matmul(R, Q), S[:, 0], rank)
