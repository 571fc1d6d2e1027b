"""Solves, determinants and square roots of ``I + W Wᵀ`` for a tall ``W``, by the Woodbury identity.

Only the small matrix ``I + Wᵀ W`` is factored. A band matrix ``L Lᵀ`` plus a low-rank term ``V Vᵀ``
equals ``L (I + W Wᵀ) Lᵀ`` with ``W = L⁻¹ V``, so these operations are applied between the two
triangular solves with ``L``. ``W`` may have columns of zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import lapack
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.numerics import matmul


class Update(NamedTuple):
    """The factored form of the matrix ``I + W Wᵀ``, a low-rank update of the identity.

    Attributes:
        basis: The tall matrix ``W``.
        inner: The lower Cholesky factor ``K`` of ``I + Wᵀ W``.
    """

    basis: Float[Array, "p r"]
    inner: Float[Array, "r r"]

    @property
    def shifted(self) -> Float[Array, "r r"]:
        """The matrix ``I + K``, where ``K`` is the Cholesky factor of ``I + Wᵀ W``.

        It defines the square root ``M = I + W (I + K)⁻¹ Wᵀ``, which satisfies ``M Mᵀ = I + W Wᵀ``.
        """
        return self.inner + jnp.eye(len(self.inner), dtype=self.inner.dtype)


def update_by(basis: Float[Array, "p r"]) -> Update:
    """Return the factored form of ``I + W Wᵀ`` for ``W = basis``, by factoring ``I + Wᵀ W``."""
    gram = matmul(basis.T, basis)
    # Inflate the diagonal slightly. Otherwise the factorisation could fail for nearly parallel
    # columns whose norms are so large that the identity is lost to rounding.
    unit = 1 + 4 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    return Update(basis, lapack.cholesky(gram + jnp.diag(unit)))


def logdet(update: Update) -> Float[Array, ""]:
    """Return ``log det (I + W Wᵀ)``, where ``W`` is ``update.basis``."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(update.inner)))


def split(update: Update, z: Vectors) -> tuple[Vectors, Float[Array, "r k"]]:
    """Return ``x = (I + W Wᵀ)⁻¹ z`` and the coefficients ``a`` such that ``x = z - W a``.

    ``W`` is ``update.basis``. For each column, ``‖x‖² + ‖a‖² = zᵀ (I + W Wᵀ)⁻¹ z``, which avoids
    the cancellation in the usual Woodbury formula.
    """
    W = update.basis
    K = update.inner
    a = jnp.zeros((len(K), z.shape[1]), z.dtype)
    for _ in range(2):  # the second pass is iterative refinement, to remove rounding error along W
        step = lapack.solve_lower(K, lapack.solve_lower(K, matmul(W.T, z) - a), transpose=True)
        z = z - matmul(W, step)
        a = a + step
    return z, a


def squared_norms(update: Update, z: Vectors) -> Float[Array, " k"]:
    """Return ``zᵀ (I + W Wᵀ)⁻¹ z`` for each column of ``z``, where ``W`` is ``update.basis``."""
    residual, a = split(update, z)
    return jnp.sum(residual * residual, axis=0) + jnp.sum(a * a, axis=0)


def multiply_square_root(update: Update, z: Vectors) -> Vectors:
    """Return ``M z``, where ``M Mᵀ = I + W Wᵀ`` and ``W`` is ``update.basis``.

    `Update.shifted` defines the square root ``M``.
    """
    return z + matmul(update.basis, lapack.solve_lower(update.shifted, matmul(update.basis.T, z)))


def solve_square_root(update: Update, z: Vectors) -> Vectors:
    """Return ``M⁻¹ z``, where ``M Mᵀ = I + W Wᵀ`` and ``W`` is ``update.basis``.

    The result is computed as ``Mᵀ (I + W Wᵀ)⁻¹ z``.
    """
    residual, a = split(update, z)
    return residual + matmul(update.basis, lapack.solve_lower(update.shifted, a, transpose=True))
