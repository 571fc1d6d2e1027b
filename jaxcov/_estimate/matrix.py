"""Implements the operations that `Estimate` applies to its covariance matrix.

The functions in the first half take a whole batch, check that the result will fit in memory, and
launch a compiled program. Those in the second half run inside a compiled program, on one matrix,
where an invalid argument cannot raise an error and gives NaN instead. Rows and columns are in the
internal order throughout.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcov._columns.geometry import Indices
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandFactor, BandMatrix, entries_per_row, factorize
from jaxcov._linalg.leading import Leading, basis_size, leading
from jaxcov._linalg.numerics import nan_unless, safe_sqrt
from jaxcov._linalg.sharded import dense_on_mesh
from jaxcov._runtime import loops, memory, sizes
from jaxcov._runtime.devices import band_placement
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import centres, products
from jaxcov._statistics.centres import Centre

if TYPE_CHECKING:
    import scipy.sparse

# With loadings, the dense matrix is the sum of two others, and each device forms all three.
_COPIES_WITH_FACTORS = 3
# A positive semi-definite matrix becomes positive definite, despite rounding errors, when each
# variance is multiplied by 1 + _MAX_JITTER * eps.
_MAX_JITTER = 1000.0
# A correlation is wrong by up to this many machine epsilons, and by one more for each factor.
_CORRELATION_ROUNDING = 4


def _require_copies(matrix: BandMatrix, copies: float) -> None:
    """Raise ``MemoryError`` unless ``copies`` copies of the band fit under the memory limit."""
    *batch, p, width = matrix.band.shape
    remedy = (
        "Fit the estimate again with a smaller max_block_size or a target with shorter tapers, or "
        "select fewer of its columns."
    )
    memory.require_band(tuple(batch), p, width, matrix.dtype, copies, on=matrix, remedy=remedy)


def to_dense(matrix: BandMatrix, spare_copies: int = 0) -> Float[Array, "*batch p p"]:
    """Return the dense matrix, if memory has room for it and for ``spare_copies`` copies of it."""
    *batch, p, _ = matrix.shape
    place = band_placement(matrix.band)
    if matrix.loadings is None:
        copies = memory.DENSE_COPIES / place.parts(place.column_axes)
    else:
        copies = _COPIES_WITH_FACTORS / place.parts()
    memory.require_dense(tuple(batch), p, matrix.dtype, copies + spare_copies, on=matrix)
    if place.mesh is not None and matrix.loadings is None:
        return dense_on_mesh(matrix.band, place)
    return run(BandMatrix.dense, (matrix,), entries=2 * p**2)


def to_sparse(matrix: BandMatrix) -> "scipy.sparse.csr_array":
    """Convert a single matrix (not a batch) to a SciPy sparse array."""
    import scipy.sparse

    if matrix.loadings is not None:
        remedy = (
            "The loadings make every entry non-zero. Use the methods of the estimate, or fit it "
            "with factors=0 and regions=0."
        )
        p = len(matrix.band)
        memory.require_dense((), p, matrix.dtype, memory.SPARSE_COPIES, on=matrix, remedy=remedy)
        return scipy.sparse.csr_array(np.asarray(to_dense(matrix)))
    diagonals = np.asarray(matrix.band).T
    lower = scipy.sparse.dia_array((diagonals, -np.arange(len(diagonals))), matrix.shape).tocsr()
    return (lower + scipy.sparse.tril(lower, -1).T).tocsr()


def factor(matrix: BandMatrix) -> BandFactor:
    """Return the Cholesky factorisation, which also says if the matrix is positive definite."""
    p, width = matrix.band.shape[-2:]
    copies = 1 + entries_per_row(p, width, sizes.for_arrays(matrix)) / width
    _require_copies(matrix, copies / band_placement(matrix.band).parts())
    return run(BandMatrix.factor, (matrix,), entries=int(copies * p * width))


def eigenpairs(matrix: BandMatrix, k: int) -> Leading:
    """Return the ``k`` largest eigenvalues and their eigenvectors."""
    *batch, p, width = matrix.band.shape
    of_band = 3 * width
    of_basis = 5 * basis_size(p, k)
    if of_band > of_basis:
        _require_copies(matrix, (of_band + of_basis) / width)
    else:
        remedy = "Pass a smaller k to eigh, or select fewer columns of the estimate."
        copies = (of_band + of_basis) / k
        what = "The array of eigenvectors"
        memory.require(what, tuple(batch), (p, k), matrix.dtype, copies, on=matrix, remedy=remedy)
    return run(leading, matrix, entries=p * (of_band + of_basis), k=k)


def _submatrix(matrix: BandMatrix, kept: Array, *, width: int) -> BandMatrix:
    partner = banded.partners(kept + 1, width) - 1  # so that it is -1 past the last column
    band = banded.entries(matrix.band, kept[:, None], partner)
    return BandMatrix(band, None if matrix.loadings is None else matrix.loadings[kept])


def selected(matrix: BandMatrix, kept: Indices) -> BandMatrix:
    """Return the submatrix of the rows and columns at the increasing positions ``kept``."""
    beyond_band = np.searchsorted(kept, kept + np.int64(matrix.band.shape[-1]))
    width = int(np.max(beyond_band - np.arange(len(kept))))
    return run(_submatrix, (matrix,), (kept,), width=width)


class Rescaled(NamedTuple):
    """The mean and the covariance matrix after a change of the columns' units."""

    centre: Centre
    matrix: BandMatrix


def _finite(values: Centre) -> Centre:
    """Return ``values`` unchanged if all are finite, and otherwise an array of NaN."""
    return nan_unless(jnp.all(jnp.isfinite(values)), values)


def scaled(matrix: BandMatrix, multiplier: Scalar) -> BandMatrix:
    """Return ``multiplier * Σ``, or NaN if the multiplier is negative."""
    multiplier = jnp.asarray(multiplier, matrix.dtype)
    multiplier = nan_unless(multiplier >= 0, multiplier)
    loadings = None if matrix.loadings is None else safe_sqrt(multiplier) * matrix.loadings
    return BandMatrix(multiplier * matrix.band, loadings)


def plus_diagonal(matrix: BandMatrix, d: Centre) -> BandMatrix:
    """Return ``Σ + diag(d)``, where ``d`` is given as two rows that add up to it."""
    return matrix.plus_diagonal(jnp.sum(_finite(d), axis=0))


def rescaled(centre: Centre, matrix: BandMatrix, scales: Centre) -> Rescaled:
    """Return ``D μ`` and ``D Σ D``, where ``D = diag(scales)``."""
    scales = _finite(scales)
    centre = centres.portable(centres.multiply(centre, scales))
    d = jnp.sum(scales, axis=0)
    # Multiply by one scale at a time: d[i] * d[j] may overflow although the result does not.
    band = matrix.band * d[:, None] * banded.partners(d, matrix.band.shape[1])
    loadings = None if matrix.loadings is None else d[:, None] * matrix.loadings
    return Rescaled(centre, BandMatrix(band, loadings))


def standardized(centre: Centre, matrix: BandMatrix) -> Rescaled:
    """Return the mean and covariance after each column is divided by its standard deviation."""
    scales = banded.inverse_scale(matrix.diagonal())
    centre, matrix = rescaled(centre, matrix, jnp.stack([scales, jnp.zeros_like(scales)]))
    eps = jnp.finfo(matrix.dtype).eps
    if matrix.loadings is None:
        band = banded.with_diagonal(matrix.band, 1 + 0 * scales)
        is_rounded_up = (jnp.abs(band) > 1) & (jnp.abs(band) <= 1 + _CORRELATION_ROUNDING * eps)
        return Rescaled(centre, BandMatrix(jnp.where(is_rounded_up, jnp.sign(band), band)))
    # An entry is a sum of band and factors, which is rounded whenever it is computed. Scaling the
    # matrix down by that rounding error keeps every entry within ±1.
    matrix = scaled(matrix, 1 - (_CORRELATION_ROUNDING + matrix.loadings.shape[1]) * eps)
    return Rescaled(centre, matrix.plus_diagonal((scales == 0).astype(matrix.dtype)))


def largest_in_each_row(matrix: BandMatrix) -> Float[Array, " p"]:
    """Return the largest absolute entry in each row of the upper triangle, within the band."""
    band, loadings = matrix
    if loadings is not None:
        band = band + products.gram(loadings.T, band.shape[1])
    return jnp.max(jnp.abs(band), axis=1)


def with_jitter(matrix: BandMatrix, epsilons: Scalar = _MAX_JITTER) -> BandMatrix:
    """Raise each variance by this many machine epsilons, and give constant columns the variance 1.

    The default is enough to make a positive semi-definite matrix positive definite.
    """
    variances = matrix.diagonal()
    rounding = epsilons * jnp.finfo(matrix.dtype).eps * variances
    return matrix.plus_diagonal(jnp.where(variances == 0, 1, rounding))


def with_least_jitter(matrix: BandMatrix) -> BandMatrix:
    """Apply `with_jitter` with about the least jitter that makes the matrix positive definite.

    That is none at all unless the matrix is singular.
    """
    fixed = lax.stop_gradient(matrix)

    def must_grow(epsilons: Array) -> Array:
        return (epsilons < _MAX_JITTER) & ~factorize(with_jitter(fixed, epsilons).band).definite

    def grown(epsilons: Array) -> Array:
        return jnp.clip(4 * epsilons, 1, _MAX_JITTER)

    return with_jitter(matrix, loops.while_loop(must_grow, grown, jnp.zeros((), matrix.dtype)))


def columns_at(centre: Centre, kept: Array) -> Centre:
    """Return the means of the columns at the positions ``kept``."""
    return centre[:, kept]
