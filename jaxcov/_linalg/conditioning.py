"""A Gaussian with a band plus low-rank covariance, given some of its entries.

With the other rows and columns replaced by the identity's, the covariance of the entries that were
seen has the same structure. So each pattern of gaps costs one more factorisation, linear in ``p``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._linalg import banded, structured
from jaxcov._linalg.structured import Factored, Structured, factor_of
from jaxcov._runtime import loops
from jaxcov._runtime.batches import over_batch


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


def restricted(matrix: Structured, seen: Bool[Array, " p"]) -> Structured:
    """The matrix of the entries that were seen, with the identity's rows for the others."""
    band, loadings = matrix
    band = band * banded.outer(seen.astype(band.dtype), band.shape[1])
    band = banded.with_diagonal(band, jnp.where(seen, matrix.band[:, 0], 1))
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
