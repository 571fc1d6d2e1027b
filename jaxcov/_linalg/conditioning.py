"""Conditional distributions of a Gaussian vector whose covariance is banded plus low-rank.

If the rows and columns of the missing entries are replaced by those of the identity matrix, the
covariance of the observed entries is again banded plus low-rank. Each pattern of missing values
therefore costs one more factorisation, in time linear in ``p``. Measurement noise on the observed
entries only adds to the diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._linalg import banded, lapack
from jaxcov._linalg.band_cholesky import Triangular, Vectors
from jaxcov._linalg.band_matrix import BandFactor, BandMatrix, Solved
from jaxcov._linalg.numerics import first_equal, matmul, nan_unless
from jaxcov._runtime import loops
from jaxcov._runtime.batches import over_batch
from jaxcov._runtime.tracing import Scalar

T = TypeVar("T")


class Given(NamedTuple):
    """The results of conditioning a Gaussian with covariance ``Σ`` on each row's observed entries.

    ``O`` denotes the set of observed entries of a row, and each row has ``k`` vectors ``b``.

    Attributes:
        expected: The conditional mean ``Σ[:, O] Σ[O, O]⁻¹ b[O]`` for each of the row's vectors.
        distance: The squared Mahalanobis distance ``b[O]ᵀ Σ[O, O]⁻¹ b[O]`` of the row's first
            vector.
        logdet: ``log det Σ[O, O]``.
    """

    expected: Float[Array, "n p k"]
    distance: Float[Array, " n"]
    logdet: Float[Array, " n"]


def restricted(matrix: BandMatrix, observed: Bool[Array, " p"], noise: Scalar = 0) -> BandMatrix:
    """Return the covariance of the observed entries, embedded in a ``p x p`` identity matrix.

    The rows and columns of ``matrix`` where ``observed`` is false are replaced by those of the
    identity. The variance ``noise`` is added to the diagonal of the observed entries.
    """
    band, loadings = matrix
    band = band * banded.outer(observed.astype(band.dtype), band.shape[1])
    band = banded.with_diagonal(band, jnp.where(observed, matrix.band[:, 0] + noise, 1))
    return BandMatrix(band, None if loadings is None else jnp.where(observed[:, None], loadings, 0))


def _times_solution(matrix: BandMatrix, solution: Vectors, along_factors: Array) -> Vectors:
    """Return ``matrix @ solution``, given ``along_factors = loadingsᵀ solution`` from `Solved`.

    The solution is nearly orthogonal to the loadings of a strong factor, so recomputing
    ``along_factors`` here would give only rounding error.
    """
    product = banded.multiply(matrix.band, solution)
    if matrix.loadings is None:
        return product
    return product + matmul(matrix.loadings, along_factors)


def condition(
    matrix: BandMatrix,
    whole: BandFactor,
    vectors: Float[Array, "n p k"],
    observed: Bool[Array, "n p"],
) -> Given:
    """Compute each row's conditional means and Gaussian density terms from its observed entries.

    Args:
        matrix: The covariance matrix.
        whole: The factorisation of ``matrix``, which is reused for rows without missing values.
        vectors: For each of ``n`` rows, ``k`` centred vectors with the same missing values.
        observed: Whether each entry of each row is observed.
    """
    n, p, k = vectors.shape

    @jax.checkpoint  # otherwise a gradient would store the Cholesky factor of every row
    def of_row(b: Vectors, pattern: Array) -> tuple[Solved, Array]:
        def using(factored: BandFactor) -> tuple[Solved, Array]:
            return factored.solve(jnp.where(pattern[:, None], b, 0)), factored.logdet()

        return loops.cond(
            jnp.all(pattern),
            lambda: using(whole),
            lambda: using(restricted(matrix, pattern).factor()),
        )

    def as_columns(by_row: Array) -> Array:
        return by_row.swapaxes(0, 1).reshape(by_row.shape[1], n * k)

    solved, logdet = over_batch(of_row, (vectors, observed), 8 * matrix.band.size)
    expected = _times_solution(
        matrix, as_columns(solved.solution), as_columns(solved.along_factors)
    )
    return Given(expected.reshape(p, n, k).swapaxes(0, 1), solved.squares[:, 0], logdet)


def _by_pattern(
    prepare: Callable[[Array], T], use: Callable[[T, Array], Array], rows: Array, observed: Array
) -> Array:
    """Process rows with missing values, calling ``prepare`` once per distinct missingness pattern.

    The result for each row is that of ``use(prepare(pattern), rows with that pattern)``, where
    ``pattern`` is the matching row of ``observed``. There must be at least one row.
    """

    def single_pattern() -> Array:
        return use(prepare(observed[0]), rows)

    def step(prepared: T, item: tuple[Array, Array, Array]) -> tuple[T, Array]:
        is_new, pattern, row = item
        prepared = loops.cond(is_new, lambda: prepare(pattern), lambda: prepared)
        return prepared, use(prepared, row[None])[0]

    def row_by_row() -> Array:
        order = jnp.argsort(first_equal(observed.astype(jnp.float32)))
        patterns = observed[order]
        is_new = jnp.any(patterns != jnp.roll(patterns, 1, axis=0), axis=1)
        shapes = jax.eval_shape(prepare, observed[0])
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        _, results = loops.scan(step, blank, (is_new, patterns, rows[order]))
        return results[jnp.argsort(order)]

    if len(rows) == 1:
        return single_pattern()
    return loops.cond(jnp.all(observed == observed[:1]), single_pattern, row_by_row)


def expected(matrix: BandMatrix, noise: Array, rows: Float[Array, "n p"], observed: Array) -> Array:
    """Return the conditional mean of each row of a zero-mean Gaussian, given its observed entries.

    ``matrix`` is the covariance ``Σ``, and ``noise`` holds the variances of the measurement noise.
    For a row ``x`` with observed entries ``O``, the result is
    ``Σ[:, O] (Σ + diag(noise))[O, O]⁻¹ x[O]``.
    """
    n, p = rows.shape
    if not n:
        return rows

    def factor(pattern: Array) -> BandFactor:
        return restricted(matrix, pattern, noise).factor()

    def solve(factored: BandFactor, selected: Array) -> Array:
        solved = factored.solve(selected.T)
        stacked = jnp.vstack([solved.solution, solved.along_factors])
        return nan_unless(factored.definite, stacked.T)

    stacked = _by_pattern(factor, solve, jnp.where(observed, rows, 0), observed).T
    return _times_solution(matrix, solution=stacked[:p], along_factors=stacked[p:]).T


def variances(
    matrix: BandMatrix, noise: Array, observed: Bool[Array, "n p"]
) -> Float[Array, "n p"]:
    """Return the conditional variance of each entry, given the observed entries of its row.

    ``matrix`` is the covariance of a row, and ``noise`` holds the variances of the measurement
    noise.
    """
    band, loadings = matrix
    zeros = jnp.zeros(observed.shape, band.dtype)
    if not len(observed):
        return zeros

    def of_pattern(pattern: Array) -> Array:
        cholesky, update = restricted(matrix, pattern, noise).factor(in_order=True)
        assert isinstance(cholesky, Triangular)
        variance = jnp.maximum(band[:, 0] - cholesky.squared_norms_of(band, pattern), 0)
        # Add the variance that comes from the uncertainty about the latent factors.
        if update is not None and loadings is not None:
            weights = jnp.where(pattern[:, None], cholesky.solve_transposed(update.basis), 0)
            unexplained = loadings - banded.multiply(band, weights)
            factor_term = lapack.solve_lower(update.inner, unexplained.T)
            variance += jnp.sum(factor_term * factor_term, axis=0)
        # The conditional variance of an observed entry is at most its noise variance, which may be
        # smaller than the rounding error.
        rounding = 32 * jnp.finfo(band.dtype).eps * band[:, 0]
        if_observed = jnp.minimum(jnp.maximum(variance, rounding), noise)
        return nan_unless(cholesky.definite, jnp.where(pattern, if_observed, variance))

    return _by_pattern(of_pattern, lambda result, rows: result[None, :] + rows, zeros, observed)
