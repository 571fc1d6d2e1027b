"""One mean and covariance made from another, inside a program. Faulty traced values give NaN."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._estimate.matrix import Matrix
from jaxcov._linalg import banded
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre

# A semi-definite matrix is definite with this many roundings added to each variance.
_ROUNDINGS = 1000


class Rescaled(NamedTuple):
    """The mean and the covariance of columns in other units."""

    centre: Centre
    matrix: Matrix


def _finite(values: Centre) -> Centre:
    return nan_unless(jnp.all(jnp.isfinite(values)), values)


def scaled(matrix: Matrix, factor: Scalar) -> Matrix:
    """The matrix times a number that must not be negative."""
    factor = jnp.asarray(factor, matrix.dtype)
    return matrix.scaled(nan_unless(factor >= 0, factor))


def plus_diagonal(matrix: Matrix, d: Centre) -> Matrix:
    """The matrix with a number added to each variance."""
    return matrix.plus_diagonal(jnp.sum(_finite(d), axis=0))


def rescaled(centre: Centre, matrix: Matrix, scales: Centre) -> Rescaled:
    """The mean and the covariance of columns that are multiplied by these scales."""
    scales = _finite(scales)
    centre = centres.portable(centres.multiply(centre, scales))
    return Rescaled(centre, matrix.rescaled(jnp.sum(scales, axis=0)))


def standardized(centre: Centre, matrix: Matrix) -> Rescaled:
    """The mean and the covariance of columns that are divided by their standard deviations."""
    scales = banded.inverse_scale(matrix.diagonal())
    centre, matrix = rescaled(centre, matrix, jnp.stack([scales, jnp.zeros_like(scales)]))
    shortfall = 1 - matrix.diagonal()
    if matrix.loadings is not None:
        # Beside strong factors, rounding could be more than all the rest of a variance.
        shortfall = jnp.where(scales == 0, shortfall, 0)
    return Rescaled(centre, matrix.plus_diagonal(shortfall))


def just_definite(matrix: Matrix) -> Matrix:
    """A matrix that is positive definite if this one is semi-definite."""
    variances = matrix.diagonal()
    rounding = _ROUNDINGS * jnp.finfo(matrix.dtype).eps * variances
    return matrix.plus_diagonal(jnp.where(variances == 0, 1, rounding))


def columns_at(centre: Centre, kept: Array) -> Centre:
    """The mean of some columns."""
    return centre[:, kept]
