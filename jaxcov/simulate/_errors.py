"""The built-in losses that compare a covariance estimate with the true covariance.

A loss is NaN where it is undefined for the estimate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._linalg import lapack
from jaxcov._linalg.norms import frobenius_norm
from jaxcov._linalg.numerics import matmul, nan_unless
from jaxcov._linalg.spectrum import Matrix
from jaxcov.simulate._lanczos import extreme


def _spectral(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    return extreme(estimate - truth, key)


def _frobenius(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    return frobenius_norm((estimate - truth)[None])[0]


def _cholesky_factors(*matrices: Matrix) -> tuple[Array, Array]:
    """Return the Cholesky factors of ``matrices``, and whether all are positive definite."""
    stack = jnp.stack(matrices)
    lower = jax.vmap(lapack.cholesky)(stack)
    pivots, variances = (jnp.diagonal(x, axis1=1, axis2=2) for x in (lower, stack))
    return lower, lapack.is_definite(pivots, variances)


def _kullback_leibler(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    (estimate_factor, true_factor), definite = _cholesky_factors(estimate, truth)
    ratio = lapack.solve_lower(estimate_factor, true_factor)
    divergence = (jnp.sum(ratio * ratio) - len(ratio)) / 2 - jnp.sum(jnp.log(jnp.diagonal(ratio)))
    return nan_unless(definite, divergence)


def _precision(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    lower, definite = _cholesky_factors(estimate, truth)
    inverses = jax.vmap(lapack.solve_lower, (0, None))(
        lower, jnp.eye(len(truth), dtype=truth.dtype)
    )
    estimated_precision, true_precision = matmul(inverses.mT, inverses)
    return nan_unless(definite, extreme(estimated_precision - true_precision, key))


ERRORS: dict[str, Callable[[Matrix, Matrix, Array], Array]] = {
    "spectral": _spectral,
    "frobenius": _frobenius,
    "kl": _kullback_leibler,
    "precision": _precision,
}
