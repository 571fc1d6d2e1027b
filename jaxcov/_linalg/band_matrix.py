"""A symmetric matrix stored as a band plus a low-rank term, and its Cholesky factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded, cyclic, woodbury
from jaxcov._linalg.band_cholesky import Triangular, Vectors, triangular_cholesky
from jaxcov._linalg.banded import Band
from jaxcov._linalg.cyclic import Cyclic
from jaxcov._linalg.numerics import matmul, symmetrize
from jaxcov._linalg.woodbury import Update
from jaxcov._runtime import sizes
from jaxcov._runtime.sizes import Sizes

BandCholesky = Triangular | Cyclic

# With fewer tiles than this, cyclic reduction saves too few steps to justify its extra flops.
_MIN_CYCLIC_TILES = 8


def _cyclic_tile(p: int, width: int, present: Sizes) -> int | None:
    size = max(width - 1, present.factor_tile)
    return size if present.wide and p >= _MIN_CYCLIC_TILES * size else None


def entries_per_row(p: int, width: int, present: Sizes) -> int:
    """Return the peak memory of `factorize`, in array elements per row of the band matrix.

    The matrix has ``p`` rows and ``width`` stored diagonals, and ``present`` holds the device's
    preferred sizes for the square submatrices into which the factorisation divides it.
    """
    size = _cyclic_tile(p, width, present)
    return 7 * size if size else 2 * min(max(width, sizes.CPU.factor_tile), p)


def factorize(band: Band, in_order: bool = False) -> BandCholesky:
    """Compute a factor ``L`` such that ``L Lᵀ`` equals the symmetric band matrix ``band``.

    On an accelerator, a large matrix is factored by cyclic reduction, whose factor is not
    triangular. Pass ``in_order=True`` to get the triangular Cholesky factor on every device. If the
    matrix is not positive definite, the result has ``definite=False`` and is otherwise meaningless.
    """
    size = None if in_order else _cyclic_tile(len(band), band.shape[1], sizes.now())
    return cyclic.reduce(band, size) if size else triangular_cholesky(band)


class BandMatrix(NamedTuple):
    """The symmetric matrix ``Σ = B + V Vᵀ``, where ``B`` is banded and ``V`` has few columns.

    The methods are written for one matrix. In a batch of matrices the arrays have leading batch
    axes, and `launch.run` maps a method over those axes.

    Attributes:
        band: The diagonals of ``B``: ``band[i, d]`` is its entry ``(i, i + d)``.
        loadings: ``V``, with one column for each factor, or ``None`` if there are no factors.
    """

    band: Band
    loadings: Float[Array, "p r"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense matrix, ``(*batch, p, p)``."""
        *batch, p, _ = self.band.shape
        return (*batch, p, p)

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the entries."""
        return self.band.dtype

    def dense(self) -> Float[Array, "p p"]:
        """Return ``Σ`` as a dense matrix that is exactly symmetric."""
        dense = banded.to_dense(self.band)
        if self.loadings is None:
            return dense
        return dense + symmetrize(matmul(self.loadings, self.loadings.T))

    def diagonal(self) -> Float[Array, " p"]:
        """Return the main diagonal of ``Σ``."""
        if self.loadings is None:
            return self.band[:, 0]
        return self.band[:, 0] + jnp.sum(self.loadings * self.loadings, axis=1)

    def times(self, v: Vectors) -> Vectors:
        """Return the product ``Σ v``, where ``Σ`` is this matrix."""
        product = banded.multiply(self.band, v)
        if self.loadings is None:
            return product
        return product + matmul(self.loadings, matmul(self.loadings.T, v))

    def plus_diagonal(self, d: Float[Array, " p"]) -> "BandMatrix":
        """Return ``Σ + diag(d)``, where ``Σ`` is this matrix."""
        return self._replace(band=banded.with_diagonal(self.band, self.band[:, 0] + d))

    def factor(self, in_order: bool = False) -> "BandFactor":
        """Return the Cholesky factorisation of the band, with a Woodbury update for the loadings.

        The result is meaningless unless the band by itself is positive definite.

        Args:
            in_order: Whether the band's Cholesky factor must be triangular, as in `factorize`.
        """
        cholesky = factorize(self.band, in_order)
        if self.loadings is None:
            return BandFactor(cholesky, None)
        return BandFactor(cholesky, woodbury.update_by(cholesky.solve(self.loadings)))


class Solved(NamedTuple):
    """The solution of ``Σ x = b`` for several vectors ``b``, with two derived quantities.

    The derived quantities are computed during the solve, because computing them from the solution
    would lose precision by cancellation.

    Attributes:
        solution: ``Σ⁻¹ b``.
        squares: The quadratic form ``bᵀ Σ⁻¹ b`` for each vector.
        along_factors: ``loadingsᵀ Σ⁻¹ b``, which has no rows if ``Σ`` has no low-rank term.
    """

    solution: Vectors
    squares: Float[Array, " k"]
    along_factors: Float[Array, "r k"]


class BandFactor(NamedTuple):
    """The factorisation of a band plus low-rank matrix ``Σ``, used for solves and determinants.

    Attributes:
        cholesky: The Cholesky factor of the band.
        update: The Woodbury update that accounts for the low-rank term, if there is one.
    """

    cholesky: BandCholesky
    update: Update | None

    @property
    def definite(self) -> Array:
        """Whether the band is positive definite. If not, the methods' results are meaningless."""
        return self.cholesky.definite

    def logdet(self) -> Array:
        """Return the log-determinant of the factored matrix ``Σ``."""
        extra = 0 if self.update is None else woodbury.logdet(self.update)
        return self.cholesky.logdet() + extra

    def solve(self, b: Vectors) -> Solved:
        """Solve ``Σ x = b`` for each column of ``b``, where ``Σ`` is the factored matrix."""
        z = self.cholesky.solve(b)
        along = z[:0]
        if self.update is not None:
            z, along = woodbury.split(self.update, z)
        squares = jnp.sum(along * along, axis=0) + jnp.sum(z * z, axis=0)
        return Solved(self.cholesky.solve_transposed(z), squares, along)

    def squared_norms(self, b: Vectors) -> Float[Array, " k"]:
        """Return the quadratic form ``bᵀ Σ⁻¹ b`` for each column of ``b``."""
        z = self.cholesky.solve(b)
        if self.update is None:
            return jnp.sum(z * z, axis=0)
        return woodbury.squared_norms(self.update, z)

    def colour(self, noise: Vectors) -> Vectors:
        """Transform columns of white noise into columns whose covariance is the factored matrix."""
        noise = noise if self.update is None else woodbury.multiply_square_root(self.update, noise)
        return self.cholesky.multiply(noise)
