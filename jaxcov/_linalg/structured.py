"""`Structured`: a symmetric matrix that is a band plus a few outer products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded, woodbury
from jaxcov._linalg.band_factors import BandFactor, factorize
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, symmetrize
from jaxcov._linalg.tridiagonal import Columns
from jaxcov._linalg.woodbury import Update


class Structured(NamedTuple):
    """``band + loadings @ loadings.T``."""

    band: Band
    loadings: Float[Array, "p r"] | None = None


def dense(band: Band, loadings: Float[Array, "p r"] | None) -> Float[Array, "p p"]:
    """The whole matrix, exactly symmetric."""
    whole = banded.to_dense(band)
    return whole if loadings is None else whole + symmetrize(matmul(loadings, loadings.T))


def times(band: Band, loadings: Float[Array, "p r"] | None, v: Columns) -> Columns:
    """The matrix times ``v``."""
    product = banded.multiply(band, v)
    return product if loadings is None else product + matmul(loadings, matmul(loadings.T, v))


class Factored(NamedTuple):
    """The band's Cholesky factor, and the update that accounts for the loadings."""

    factor: BandFactor
    update: Update | None

    def logdet(self) -> Array:
        """The matrix's log-determinant."""
        extra = 0 if self.update is None else woodbury.logdet(self.update)
        return self.factor.logdet() + extra

    def solve(self, b: Columns) -> tuple[Columns, Float[Array, " k"]]:
        """``Σ⁻¹ b``, and ``bᵀ Σ⁻¹ b`` for each column as a sum of squares."""
        z, squares = self.factor.solve(b), jnp.zeros_like(b[0])
        if self.update is not None:
            z, along = woodbury.split(self.update, z)
            squares = jnp.sum(along * along, axis=0)
        return self.factor.solve_transposed(z), squares + jnp.sum(z * z, axis=0)

    def colour(self, noise: Columns) -> Columns:
        """Columns with this covariance, from ones with the identity."""
        noise = noise if self.update is None else woodbury.multiply_root(self.update, noise)
        return self.factor.multiply(noise)


def factor_of(band: Band, loadings: Columns | None, in_order: bool = False) -> Factored:
    """Factor the matrix. If its band is not positive definite, the result is meaningless."""
    factor = factorize(band, in_order)
    if loadings is None:
        return Factored(factor, None)
    return Factored(factor, woodbury.update_by(factor.solve(loadings)))
