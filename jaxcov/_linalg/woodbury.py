"""Algebra with ``I + W Wᵀ`` for a tall ``W``, through the small matrix ``I + Wᵀ W``.

A band ``L Lᵀ`` plus ``V Vᵀ`` is ``L (I + W Wᵀ) Lᵀ`` with ``W = L⁻¹ V``, so these steps go between
the band's two triangular solves. Zero columns of ``W`` are harmless.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import lapack
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.numerics import matmul


class Update(NamedTuple):
    """``W``, and the Cholesky factor ``K`` of ``I + Wᵀ W``."""

    basis: Float[Array, "p r"]
    inner: Float[Array, "r r"]

    @property
    def shifted(self) -> Float[Array, "r r"]:
        """``I + K``. With it, ``M = I + W (I + K)⁻¹ Wᵀ`` satisfies ``M Mᵀ = I + W Wᵀ``."""
        return self.inner + jnp.eye(len(self.inner), dtype=self.inner.dtype)


def update_by(basis: Float[Array, "p r"]) -> Update:
    """Factor ``I + Wᵀ W`` for the ``W`` that is given as ``basis``."""
    gram = matmul(basis.T, basis)
    # Nearly parallel columns must not fail to factor when they are long enough to swamp the 1.
    unit = 1 + 4 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    return Update(basis, lapack.cholesky(gram + jnp.diag(unit)))


def logdet(update: Update) -> Float[Array, ""]:
    """``log det (I + W Wᵀ)``."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(update.inner)))


def split(update: Update, z: Vectors) -> tuple[Vectors, Float[Array, "r k"]]:
    """``(I + W Wᵀ)⁻¹ z``, and the coefficients ``a`` for which that is ``z - W a``.

    The squares of the two add up to ``zᵀ (I + W Wᵀ)⁻¹ z``, without the cancellation of the usual
    formula.
    """
    W = update.basis
    K = update.inner
    a = jnp.zeros((len(K), z.shape[1]), z.dtype)
    for _ in range(2):  # the second pass takes out what rounding left along W
        step = lapack.solve_lower(K, lapack.solve_lower(K, matmul(W.T, z) - a), transpose=True)
        z = z - matmul(W, step)
        a = a + step
    return z, a


def squared_norms(update: Update, z: Vectors) -> Float[Array, " k"]:
    """``zᵀ (I + W Wᵀ)⁻¹ z`` for each column."""
    rest, a = split(update, z)
    return jnp.sum(rest * rest, axis=0) + jnp.sum(a * a, axis=0)


def multiply_square_root(update: Update, z: Vectors) -> Vectors:
    """``M z``, for the root ``M`` of ``I + W Wᵀ`` that `Update.shifted` defines."""
    return z + matmul(update.basis, lapack.solve_lower(update.shifted, matmul(update.basis.T, z)))


def solve_square_root(update: Update, z: Vectors) -> Vectors:
    """``M⁻¹ z`` for the root ``M`` of ``I + W Wᵀ``, computed as ``Mᵀ (I + W Wᵀ)⁻¹ z``."""
    rest, a = split(update, z)
    return rest + matmul(update.basis, lapack.solve_lower(update.shifted, a, transpose=True))
