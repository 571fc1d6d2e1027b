"""Learns tapers from the sample correlations, for columns whose order says little or nothing.

A taper is any positive semi-definite matrix with a unit diagonal. By the Schur product theorem, a
covariance matrix stays positive semi-definite when it is multiplied by one entrywise. The tapers
here are large between columns that the data finds alike, wherever those columns stand in the table.
They are computed from the sample that they multiply, so each fold of a cross-validation has its
own.
"""

import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._columns.geometry import Space
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime import loops
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, value_of_base
from jaxcov._targets.tapers import Taper

# For each name, how often the transition matrix of the random walk is squared. Zero means no walk.
_SQUARINGS = {"learnt power 4": 0, "learnt walk 2": 1, "learnt walk 8": 3, "learnt walk 32": 5}
MAX_SQUARINGS = max(_SQUARINGS.values())
# The walk's graph joins each column to this many others.
_NEIGHBOURS = 5
# An edge fades out as its strength falls this fraction below that of the last neighbour. The taper
# is therefore continuous in the data, and rounding errors cannot decide between tied columns.
_FADE = 0.05
# Tuning also applies the tapers to what remains after removing up to this many factors.
_FACTORS = 3
# This fraction of each variance is added before correlations are computed. Otherwise a column that
# the factors explain completely would have correlations made of rounding errors.
_RIDGE = 1e-5


def _with_unit_diagonal(matrix: Matrix, variances: Array) -> Matrix:
    """Return ``matrix[i, j] / sqrt(variances[i] * variances[j])``, with ones on the diagonal."""
    scale = banded.inverse_scale(variances)
    scaled = jnp.clip(matrix * scale[:, None] * scale[None, :], -1, 1)
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 1, scaled)


def _graph(squares: Matrix) -> Matrix:
    """Return the symmetric edge weights that join each column to its most correlated columns.

    ``squares`` holds the squared correlations, which are also the weights of the edges.
    """
    strength = jnp.where(jnp.eye(len(squares), dtype=bool), 0, squares)
    # A CPU has a fast top_k only for float32, and only if its whole result is used.
    _, nearest = lax.top_k(strength.astype(jnp.float32), min(_NEIGHBOURS, len(squares)))
    strongest = jnp.take_along_axis(strength, nearest, axis=1)
    last = nonzero(jnp.min(strongest, axis=1, keepdims=True))

    def edges(weakest: Array) -> Matrix:
        return strength * jnp.clip(1 + (strength - weakest) / (_FADE * weakest), 0, 1)

    return (edges(last) + edges(last.T)) / 2


def _walks(squares: Matrix, weights: Array, squarings: Array) -> Matrix:
    """Return a weighted sum of the tapers of lazy random walks between similar columns.

    For the edge weights ``A`` with row sums ``D``, one step is ``(I + D^(-1/2) A D^(-1/2)) / 2``.
    The walk of ``2**k`` steps gets the weight ``weights[k - 1]``, for ``k`` up to ``squarings``.
    """
    graph = _graph(squares)
    scale = banded.inverse_scale(jnp.sum(graph, axis=1))
    step = (jnp.eye(len(graph), dtype=graph.dtype) + graph * scale[:, None] * scale[None, :]) / 2

    def square(number: Array, last: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        def doubled() -> tuple[Matrix, Matrix]:
            shorter, total = last
            walk = matmul(shorter, shorter)
            return walk, total + weights[number] * _with_unit_diagonal(walk, jnp.diagonal(walk))

        return loops.cond(number < squarings, doubled, lambda: last)

    _, total = loops.fori_loop(len(weights), square, (step, jnp.zeros_like(step)))
    return total


def squarings_of(base: Base) -> int:
    """Return how often a learnt taper's walk is squared, which is zero for the fourth power."""
    return _SQUARINGS[base.family]


def tapered(band: Band, sample: Sample, weights: Array, squarings: Array) -> Band:
    """Multiply a covariance by a weighted sum of the tapers that are learnt from it.

    Args:
        band: All diagonals of the sample covariance, after any factors are subtracted.
        sample: The sample statistics, with no factors subtracted.
        weights: The weight of each taper, indexed by `squarings_of`.
        squarings: The last index of ``weights`` to use. Each further one costs a matrix product.
    """
    variances = jnp.maximum(band[:, 0], 0) + _RIDGE * sample.variances
    squares = _with_unit_diagonal(banded.to_dense(band), variances) ** 2
    walks = loops.cond(
        squarings > 0, lambda: _walks(squares, weights[1:], squarings), lambda: 0 * squares
    )
    return band * banded.from_dense(weights[0] * squares**2 + walks, band.shape[1])


class Learnt(Family):
    """Multiplies the sample covariance entrywise by a taper that is learnt from its correlations.

    The taper is either the fourth power of each correlation, which damps the weak ones, or a
    diffusion kernel on the graph of the strongest correlations.
    """

    names = tuple(_SQUARINGS)
    ignores_order = True
    is_learnt = True

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        most = max((rank for rank in ranks if rank <= _FACTORS), default=0)
        for factors in sorted({0, most}):
            yield from (Base(name, factors=factors) for name in self.names)

    def keeps_variances(self, base: Base) -> bool:
        return True

    def refusal(self, base: Base, space: Space | None) -> str | None:
        if space is None:
            return None
        return "a learnt taper is for columns with no geometry, or with geometry=Unordered()"

    def is_new(self, base: Base, taper: Taper) -> bool:
        return taper.width == math.inf

    def roughness(self, taper: Taper, space: Space | None) -> float:
        return Taper(2).roughness(space)  # like a short taper, it keeps a few neighbours

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        squarings = value_of_base([squarings_of(base) for base in bases], which)
        weights = (jnp.arange(MAX_SQUARINGS + 1) == squarings).astype(band.dtype)
        return tapered(band, sample, weights, squarings)
