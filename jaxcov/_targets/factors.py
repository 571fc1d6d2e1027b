"""The leading principal components of a correlation matrix, without forming it.

A fixed number of block power steps finds a subspace ``Q``, and the loadings are
``R Q (Qᵀ R Q)^(-1/2)``. Taking them from ``R`` leaves a Schur complement, which is semi-definite
whether or not the steps have converged. No eigenvector is differentiated, so ties do no harm.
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


def _divide_by_root(columns: Loadings, gram: Array) -> Loadings:
    """``columns L⁻ᵀ`` for ``gram = L Lᵀ``. Directions lost in rounding come out near zero."""
    rounding = 4 * len(gram) * jnp.finfo(gram.dtype).eps * magnitude(gram)
    lower = lapack.cholesky(gram + rounding * jnp.eye(len(gram), dtype=gram.dtype))
    return jnp.where(lapack.succeeded(lower), lapack.solve_lower(lower, columns.T).T, 0)


def _leading(times: Callable[[Loadings], Loadings], variance: Array, rank: int) -> Loadings:
    """The loadings in the data's units, given the product with the correlation matrix."""

    def step(_: Array, V: Loadings) -> Loadings:
        V *= banded.inverse_scale(jnp.sum(V * V, axis=0))[None, :]
        Q = _divide_by_root(V, matmul(V.T, V))
        image = times(Q)
        return _divide_by_root(image, symmetrize(matmul(Q.T, image)))

    start = jnp.where(variance[:, None] == 0, 0, fixed_noise(len(variance), rank, variance.dtype))
    return loops.fori_loop(_STEPS, step, start) * safe_sqrt(variance)[:, None]


def loadings_of_rows(rows: Rows, variance: Array, rank: int) -> Loadings:
    """The loadings, in the data's units, of centred rows whose columns have these variances."""
    Y = rows * banded.inverse_scale(variance)[None, :]
    Y *= banded.inverse_scale(jnp.sum(Y * Y, axis=0))[None, :]
    return _leading(lambda Q: matmul(matmul(Y, Q).T, Y).T, variance, rank)


def loadings_of_band(S: Band, rank: int) -> Loadings:
    """The loadings, in the data's units, of a covariance whose band holds all of it."""
    R = banded.to_dense(banded.correlation(S))
    return _leading(lambda Q: matmul(R, Q), S[:, 0], rank)
