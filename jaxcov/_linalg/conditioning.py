"""A Gaussian with a band plus low-rank covariance, given some of its entries.

With the other rows and columns replaced by the identity's, the covariance of the entries that were
seen has the same structure. So each pattern of gaps costs one more factorisation, linear in ``p``.
Noise on the entries that were seen only adds to its diagonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._linalg import banded, lapack, structured
from jaxcov._linalg.band_cholesky import Triangular
from jaxcov._linalg.numerics import first_equal, nan_unless
from jaxcov._linalg.structured import Factored, Structured, factor_of
from jaxcov._runtime import loops
from jaxcov._runtime.batches import over_batch
from jaxcov._runtime.tracing import Scalar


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


def restricted(matrix: Structured, seen: Bool[Array, " p"], noise: Scalar = 0) -> Structured:
    """The matrix of the entries that were seen, with the identity's rows for the others."""
    band, loadings = matrix
    band = band * banded.outer(seen.astype(band.dtype), band.shape[1])
    band = banded.with_diagonal(band, jnp.where(seen, matrix.band[:, 0] + noise, 1))
    return Structured(band, None if loadings is None else jnp.where(seen[:, None], loadings, 0))


def condition(
    matrix: Structured, whole: Factored, vectors: Float[Array, "n p k"], seen: Bool[Array, "n p"]
) -> Given:
    """Condition each row's vectors on its own pattern. ``whole`` is the matrix, factored."""
    n, p, k = vectors.shape

    def using(factored: Factored, b: Array) -> tuple[Array, Array, Array]:
        solution, squares = factored.solve(b)
        return solution, squares[0], factored.logdet()

    @jax.checkpoint  # or a gradient would keep every row's factor
    def one(b: Array, seen: Array) -> tuple[Array, Array, Array]:
        b = jnp.where(seen[:, None], b, 0)
        return loops.cond(
            jnp.all(seen),
            lambda: using(whole, b),
            lambda: using(factor_of(*restricted(matrix, seen)), b),
        )

    solutions, distance, logdet = over_batch(one, (vectors, seen), 8 * matrix.band.size)
    expected = structured.times(*matrix, solutions.swapaxes(0, 1).reshape(p, n * k))
    return Given(expected.reshape(p, n, k).swapaxes(0, 1), distance, logdet)


def _by_pattern(
    prepare: Callable[[Array], Any], use: Callable[[Any, Array], Array], rows: Array, seen: Array
) -> Array:
    """``use(prepare(pattern), some rows)`` for all rows, with each pattern prepared once."""

    def in_turn() -> Array:
        order = jnp.argsort(first_equal(seen.astype(jnp.float32)))
        patterns = seen[order]
        fresh = jnp.any(patterns != jnp.roll(patterns, 1, axis=0), axis=1)

        def step(known: Any, item: tuple[Array, Array, Array]) -> tuple[Any, Array]:
            known = loops.cond(item[0], lambda: prepare(item[1]), lambda: known)
            return known, use(known, item[2][None])[0]

        blank = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(prepare, seen[0])
        )
        return loops.scan(step, blank, (fresh, patterns, rows[order]))[1][jnp.argsort(order)]

    if not len(rows):
        return rows
    return loops.cond(
        len(rows) == 1 or jnp.all(seen == seen[:1]), lambda: use(prepare(seen[0]), rows), in_turn
    )


def expected(matrix: Structured, noise: Array, rows: Float[Array, "n p"], seen: Array) -> Array:
    """`Given.expected` of each row, whose entries were seen with noise of these variances."""
    solutions = _by_pattern(
        lambda pattern: factor_of(*restricted(matrix, pattern, noise)),
        lambda factored, some: nan_unless(factored.root.definite, factored.solve(some.T)[0].T),
        jnp.where(seen, rows, 0),
        seen,
    )
    return structured.times(*matrix, solutions.T).T


def variances(matrix: Structured, noise: Array, seen: Bool[Array, "n p"]) -> Float[Array, "n p"]:
    """Each entry's variance given those of its row that were seen."""
    band = matrix.band

    def of_pattern(pattern: Array) -> Array:
        root, update = factor_of(*restricted(matrix, pattern, noise), in_order=True)
        assert isinstance(root, Triangular)
        left = jnp.maximum(band[:, 0] - root.squared_norms_of(band, pattern), 0)
        if update is not None and matrix.loadings is not None:  # what is unknown of the factors
            weights = jnp.where(pattern[:, None], root.solve_transposed(update.basis), 0)
            rest = lapack.solve_lower(
                update.inner, (matrix.loadings - banded.multiply(band, weights)).T
            )
            left += jnp.sum(rest * rest, axis=0)
        # What is left at an entry that was seen is at most its noise, which may be below rounding.
        seen = jnp.minimum(jnp.maximum(left, 32 * jnp.finfo(band.dtype).eps * band[:, 0]), noise)
        return nan_unless(root.definite, jnp.where(pattern, seen, left))

    like = jnp.zeros(seen.shape, band.dtype)
    return _by_pattern(of_pattern, lambda found, some: found[None, :] + some, like, seen)
