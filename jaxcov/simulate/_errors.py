"""Distances between an estimate and the truth. NaN marks an estimate for which one is undefined."""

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


def _factors(*matrices: Matrix) -> tuple[Array, Array]:
    """Cholesky factors, and whether all the matrices are positive definite."""
    stack = jnp.stack(matrices)
    lower = jax.vmap(lapack.cholesky)(stack)
    pivots, variances = (jnp.diagonal(x, axis1=1, axis2=2) for x in (lower, stack))
    return lower, lapack.is_definite(pivots, variances)


def _kullback_leibler(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    (guess, actual), definite = _factors(estimate, truth)
    ratio = lapack.solve_lower(guess, actual)
    divergence = (jnp.sum(ratio * ratio) - len(ratio)) / 2 - jnp.sum(jnp.log(jnp.diagonal(ratio)))
    return nan_unless(definite, divergence)


def _precision(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    lower, definite = _factors(estimate, truth)
    roots = jax.vmap(lapack.solve_lower, (0, None))(lower, jnp.eye(len(truth), dtype=truth.dtype))
    guess, actual = matmul(roots.mT, roots)
    return nan_unless(definite, extreme(guess - actual, key))


ERRORS: dict[str, Callable[[Matrix, Matrix, Array], Array]] = {
    "spectral": _spectral,
    "frobenius": _frobenius,
    "kl": _kullback_leibler,
    "precision": _precision,
}
