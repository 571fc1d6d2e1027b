"""`Structured`: a symmetric matrix that is a band plus a few outer products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded, cyclic, woodbury
from jaxcov._linalg.band_cholesky import Triangular, Vectors, root_in_order
from jaxcov._linalg.banded import Band
from jaxcov._linalg.cyclic import Cyclic
from jaxcov._linalg.numerics import matmul, symmetrize
from jaxcov._linalg.woodbury import Update
from jaxcov._runtime import sizes
from jaxcov._runtime.sizes import Sizes

Root = Triangular | Cyclic

# With fewer tiles than this, cyclic reduction saves too few steps for its extra work.
_LEAST_TILES = 8


def _cyclic_tile(p: int, width: int, present: Sizes) -> int | None:
    size = max(width - 1, present.factor_tile)
    return size if present.wide and p >= _LEAST_TILES * size else None


def entries_per_row(p: int, width: int, present: Sizes) -> int:
    """How much `factorize` holds at its peak, for each row of the band."""
    size = _cyclic_tile(p, width, present)
    return 7 * size if size else 2 * min(max(width, sizes.CPU.factor_tile), p)


def factorize(band: Band, in_order: bool = False) -> Root:
    """Factor a band; ``in_order``, if the root must be triangular.

    If it is not positive definite, the factor says so and is meaningless.
    """
    size = None if in_order else _cyclic_tile(len(band), band.shape[1], sizes.now())
    return cyclic.reduce(band, size) if size else root_in_order(band)


class Structured(NamedTuple):
    """``band + loadings @ loadings.T``."""

    band: Band
    loadings: Float[Array, "p r"] | None = None


def dense(band: Band, loadings: Float[Array, "p r"] | None) -> Float[Array, "p p"]:
    """The whole matrix, exactly symmetric."""
    whole = banded.to_dense(band)
    return whole if loadings is None else whole + symmetrize(matmul(loadings, loadings.T))


def diagonal(band: Band, loadings: Float[Array, "p r"] | None) -> Float[Array, " p"]:
    """The matrix's main diagonal."""
    return band[:, 0] if loadings is None else band[:, 0] + jnp.sum(loadings * loadings, axis=1)


def times(band: Band, loadings: Float[Array, "p r"] | None, v: Vectors) -> Vectors:
    """The matrix times ``v``."""
    product = banded.multiply(band, v)
    return product if loadings is None else product + matmul(loadings, matmul(loadings.T, v))


class Solved(NamedTuple):
    """``Σ⁻¹ b`` for some vectors ``b``, with what would cancel if it were computed from that.

    Attributes:
        solution: ``Σ⁻¹ b``.
        squares: ``bᵀ Σ⁻¹ b`` for each vector.
        along_factors: ``loadingsᵀ Σ⁻¹ b``; it has no rows if there are no loadings.
    """

    solution: Vectors
    squares: Float[Array, " k"]
    along_factors: Float[Array, "r k"]


class Factored(NamedTuple):
    """The band's root, and the update that accounts for the loadings."""

    root: Root
    update: Update | None

    def logdet(self) -> Array:
        """The matrix's log-determinant."""
        extra = 0 if self.update is None else woodbury.logdet(self.update)
        return self.root.logdet() + extra

    def solve(self, b: Vectors) -> Solved:
        """Solve ``Σ x = b``."""
        z = self.root.solve(b)
        along = z[:0]
        if self.update is not None:
            z, along = woodbury.split(self.update, z)
        squares = jnp.sum(along * along, axis=0) + jnp.sum(z * z, axis=0)
        return Solved(self.root.solve_transposed(z), squares, along)

    def squared_norms(self, b: Vectors) -> Float[Array, " k"]:
        """``bᵀ Σ⁻¹ b`` for each column."""
        z = self.root.solve(b)
        if self.update is None:
            return jnp.sum(z * z, axis=0)
        return woodbury.squared_norms(self.update, z)

    def colour(self, noise: Vectors) -> Vectors:
        """Columns with this covariance, from ones with the identity."""
        noise = noise if self.update is None else woodbury.multiply_root(self.update, noise)
        return self.root.multiply(noise)


def factor_of(band: Band, loadings: Vectors | None, in_order: bool = False) -> Factored:
    """Factor the matrix. If its band is not positive definite, the result is meaningless."""
    root = factorize(band, in_order)
    if loadings is None:
        return Factored(root, None)
    return Factored(root, woodbury.update_by(root.solve(loadings)))
