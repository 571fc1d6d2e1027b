"""The squared distance from a matrix to the mean products of held-out rows."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded
from jaxcov._linalg.numerics import matmul
from jaxcov._linalg.structured import Structured
from jaxcov._statistics.products import gram
from jaxcov._tuning.folds.held_out import HeldOut
from jaxcov._tuning.losses.scoring import Scoring


def frobenius(matrix: Structured, held_out: HeldOut, scoring: Scoring) -> Float[Array, ""]:
    """``‖Σ - products‖²`` per variable, less the part that does not depend on ``Σ``."""
    band, V = scoring.scale(matrix)
    width = band.shape[1]
    total = banded.inner(band, band - 2 * scoring.products_of(held_out)[:, :width])
    if V is not None:
        total += 2 * banded.inner(band, gram(V.T, width))
        total += jnp.sum(matmul(V.T, V) ** 2)
        vectors = scoring.vectors_of(held_out)
        # Rows with gaps are scaled to give the right products off the diagonal only.
        squares = held_out.squares * scoring.per_unit * scoring.per_unit
        excess = jnp.sum(vectors * vectors, axis=1) - squares
        total -= 2 * (jnp.sum(matmul(V.T, vectors) ** 2) - jnp.sum(V * V * excess[:, None]))
    return total / scoring.variables
