"""Sums over the rows in which both columns of a pair were seen."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import products
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import MORE_THAN_ONE, Data, effective_rows


class Pairs(NamedTuple):
    """Bands with an entry for each pair of columns.

    Attributes:
        weight: ``W`` of those rows; without weights, their count.
        squares: Their ``Q``.
        first: The weighted sum of the first column about its mean. Only moving the means needs it.
        second: The same for the second column.
    """

    weight: Band
    squares: Band
    first: Band | None = None
    second: Band | None = None

    @classmethod
    def of(cls, data: Data, centre: Centre, width: int, movable: bool, period: int) -> "Pairs":
        """The sums for some rows."""
        band = functools.partial(products.band_of, centre=centre, width=width, period=period)
        weight = squares = band(data, first=products.ones, second=products.ones)
        if data.weights is not None:
            by_squares = data._replace(weights=data.weights._replace(each=data.weights.squares))
            squares = band(by_squares, first=products.ones, second=products.ones)
        if not movable:
            return cls(weight, squares)
        return cls(
            weight, squares, band(data, second=products.ones), band(data, first=products.ones)
        )

    @classmethod
    def complete(cls, like: Band, weight: Scalar, squares: Scalar) -> "Pairs":
        """The sums for rows with no gaps."""
        inside = banded.outer(jnp.ones_like(like[:, 0]), like.shape[1])
        return cls(weight * inside, squares * inside, jnp.zeros_like(like), jnp.zeros_like(like))

    @property
    def rows(self) -> Band:
        """The effective number of rows of each pair."""
        return effective_rows(self.weight, self.squares)

    def moved(self, scatter: Band, offset: Float[Array, " p"]) -> tuple[Band, "Pairs"]:
        """The scatter and the sums about a point from which the means lie at this offset."""
        assert self.first is not None and self.second is not None
        mine, theirs = offset[:, None], banded.partners(offset, scatter.shape[1])
        first, second = self.first + mine * self.weight, self.second + theirs * self.weight
        scatter = scatter + mine * self.second + theirs * first
        return scatter, self._replace(first=first, second=second)

    def covariance(self, scatter: Band) -> Band:
        """The unbiased covariance of each pair about its columns' own means, or zero.

        Without gaps the divisor is ``W - Q / W``, and without weights too it is ``n - 1``.
        """
        W, Q = self.weight, self.squares
        share = jnp.where(self.rows[:, 0] < MORE_THAN_ONE, 0, 1 / nonzero(W[:, 0]))
        mine, theirs = share[:, None], banded.partners(share, W.shape[1])
        divisor = W - Q * (mine + theirs - W * mine * theirs)
        known = (mine > 0) & (theirs > 0) & (divisor > 0)
        return scatter * jnp.where(known, 1 / jnp.where(known, divisor, 1), 0)
