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
    # A CPU has a fast top_k only for float32.
    _, nearest = lax.top_k(strength.astype(jnp.float32), min(_NEIGHBOURS, len(squares)))
    last = nonzero(jnp.take_along_axis(strength, nearest[:, -1:], axis=1))

    def edges(weakest: Array) -> Matrix:
        return strength * jnp.clip(1 + (strength - weakest) / (_FADE * weakest), 0, 1)

    return (edges(last) + edges(last.T)) / 2


def _walk(squares: Matrix, squarings: Array) -> Matrix:
    """Return the taper of a lazy random walk with ``2**squarings`` steps between similar columns.

    For the edge weights ``A`` with row sums ``D``, one step is ``(I + D^(-1/2) A D^(-1/2)) / 2``.
    """
    graph = _graph(squares)
    scale = banded.inverse_scale(jnp.sum(graph, axis=1))
    step = (jnp.eye(len(graph), dtype=graph.dtype) + graph * scale[:, None] * scale[None, :]) / 2

    def square(number: Array, walk: Matrix) -> Matrix:
        return loops.cond(number < squarings, lambda: matmul(walk, walk), lambda: walk)

    walk = loops.fori_loop(max(_SQUARINGS.values()), square, step)
    return _with_unit_diagonal(walk, jnp.diagonal(walk))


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
        variances = jnp.maximum(band[:, 0], 0) + _RIDGE * sample.variances
        squares = _with_unit_diagonal(banded.to_dense(band), variances) ** 2
        squarings = value_of_base([_SQUARINGS[base.family] for base in bases], which)
        taper = loops.cond(squarings == 0, lambda: squares**2, lambda: _walk(squares, squarings))
        return band * banded.from_dense(taper, band.shape[1])
