"""A Gaussian with a band plus low-rank covariance, given some of its entries.

With the other rows and columns replaced by the identity's, the covariance of the entries that were
seen has the same structure. So each pattern of gaps costs one more factorisation, linear in ``p``.
Noise on the entries that were seen only adds to its diagonal.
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
    """What follows for each row from the entries ``O`` that were seen.

    Attributes:
        expected: ``Σ[:, O] Σ[O, O]⁻¹ b[O]`` for each of the row's vectors ``b``.
        distance: ``b[O]ᵀ Σ[O, O]⁻¹ b[O]`` for the first of them.
        logdet: ``log det Σ[O, O]``.
    """

    expected: Float[Array, "n p k"]
    distance: Float[Array, " n"]
    logdet: Float[Array, " n"]


def restricted(matrix: BandMatrix, observed: Bool[Array, " p"], noise: Scalar = 0) -> BandMatrix:
    """The matrix of the entries that were seen, with the identity's rows for the others."""
    band, loadings = matrix
    band = band * banded.outer(observed.astype(band.dtype), band.shape[1])
    band = banded.with_diagonal(band, jnp.where(observed, matrix.band[:, 0] + noise, 1))
    return BandMatrix(band, None if loadings is None else jnp.where(observed[:, None], loadings, 0))


def _times_solution(matrix: BandMatrix, solution: Vectors, along_factors: Array) -> Vectors:
    """The matrix times a `Solved.solution`.

    That is nearly orthogonal to a strong factor, so their product would be all rounding.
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
    """Condition each row's vectors on its own pattern. ``whole`` is the matrix, factored."""
    n, p, k = vectors.shape

    @jax.checkpoint  # or a gradient would keep every row's factor
    def of_row(b: Vectors, pattern: Array) -> tuple[Solved, Array]:
        def using(factored: BandFactor) -> tuple[Solved, Array]:
            return factored.solve(jnp.where(pattern[:, None], b, 0)), factored.logdet()

        return loops.cond(
            jnp.all(pattern),
            lambda: using(whole),
            lambda: using(restricted(matrix, pattern).factor()),
        )

    def side_by_side(by_row: Array) -> Array:
        return by_row.swapaxes(0, 1).reshape(by_row.shape[1], n * k)

    solved, logdet = over_batch(of_row, (vectors, observed), 8 * matrix.band.size)
    expected = _times_solution(
        matrix, side_by_side(solved.solution), side_by_side(solved.along_factors)
    )
    return Given(expected.reshape(p, n, k).swapaxes(0, 1), solved.squares[:, 0], logdet)


def _by_pattern(
    prepare: Callable[[Array], T], use: Callable[[T, Array], Array], rows: Array, observed: Array
) -> Array:
    """``use(prepare(pattern), some rows)`` for one or more rows. Each pattern is prepared once."""

    def at_once() -> Array:
        return use(prepare(observed[0]), rows)

    def step(prepared: T, item: tuple[Array, Array, Array]) -> tuple[T, Array]:
        is_new, pattern, row = item
        prepared = loops.cond(is_new, lambda: prepare(pattern), lambda: prepared)
        return prepared, use(prepared, row[None])[0]

    def in_turn() -> Array:
        order = jnp.argsort(first_equal(observed.astype(jnp.float32)))
        patterns = observed[order]
        is_new = jnp.any(patterns != jnp.roll(patterns, 1, axis=0), axis=1)
        shapes = jax.eval_shape(prepare, observed[0])
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        _, found = loops.scan(step, blank, (is_new, patterns, rows[order]))
        return found[jnp.argsort(order)]

    if len(rows) == 1:
        return at_once()
    return loops.cond(jnp.all(observed == observed[:1]), at_once, in_turn)


def expected(matrix: BandMatrix, noise: Array, rows: Float[Array, "n p"], observed: Array) -> Array:
    """`Given.expected` of each row, whose entries were seen with noise of these variances."""
    n, p = rows.shape
    if not n:
        return rows

    def factor(pattern: Array) -> BandFactor:
        return restricted(matrix, pattern, noise).factor()

    def solve(factored: BandFactor, some: Array) -> Array:
        solved = factored.solve(some.T)
        both = jnp.vstack([solved.solution, solved.along_factors])
        return nan_unless(factored.definite, both.T)

    both = _by_pattern(factor, solve, jnp.where(observed, rows, 0), observed).T
    return _times_solution(matrix, solution=both[:p], along_factors=both[p:]).T


def variances(
    matrix: BandMatrix, noise: Array, observed: Bool[Array, "n p"]
) -> Float[Array, "n p"]:
    """Each entry's variance given those of its row that were seen."""
    band, loadings = matrix
    zeros = jnp.zeros(observed.shape, band.dtype)
    if not len(observed):
        return zeros

    def of_pattern(pattern: Array) -> Array:
        root, update = restricted(matrix, pattern, noise).factor(in_order=True)
        assert isinstance(root, Triangular)
        left = jnp.maximum(band[:, 0] - root.squared_norms_of(band, pattern), 0)
        if update is not None and loadings is not None:  # what is unknown of the factors
            weights = jnp.where(pattern[:, None], root.solve_transposed(update.basis), 0)
            unexplained = loadings - banded.multiply(band, weights)
            unknown = lapack.solve_lower(update.inner, unexplained.T)
            left += jnp.sum(unknown * unknown, axis=0)
        # What is left at an entry that was seen is at most its noise, which may be below rounding.
        rounding = 32 * jnp.finfo(band.dtype).eps * band[:, 0]
        where_seen = jnp.minimum(jnp.maximum(left, rounding), noise)
        return nan_unless(root.definite, jnp.where(pattern, where_seen, left))

    return _by_pattern(of_pattern, lambda found, some: found[None, :] + some, zeros, observed)
