"""`Scoring`: which columns enter a loss, and in what units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._linalg import banded
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero, safe_sqrt
from jaxcov._linalg.structured import Structured
from jaxcov._runtime.tracing import Size
from jaxcov._tuning.folds.held_out import HeldOut


class Scoring(NamedTuple):
    """How the columns enter a loss.

    Attributes:
        unit: What each column is divided by.
        scored: Which columns count at all.
        pairs: The band of the outer product of `per_unit`, if it is worth keeping.
    """

    unit: Float[Array, " p"]
    scored: Bool[Array, " p"]
    pairs: Band | None = None

    @classmethod
    def of(cls, variance: Float[Array, " p"], standardize: bool, p: Size) -> "Scoring":
        """Score every column that is not constant, in its own unit or in one for all."""
        mean = jnp.sum(variance / jnp.asarray(p, variance.dtype))
        unit = safe_sqrt(variance if standardize else jnp.full_like(variance, mean))
        return cls(nonzero(unit), scored=variance != 0)

    @property
    def per_unit(self) -> Float[Array, " p"]:
        """What to multiply each column by: zero for those that do not count."""
        return jnp.where(self.scored, 1 / self.unit, 0)

    @property
    def variables(self) -> Array:
        """How many columns count."""
        return jnp.maximum(jnp.sum(self.scored, dtype=self.unit.dtype), 1)

    def with_pairs(self, width: int) -> "Scoring":
        """The scoring, ready to scale many bands up to this wide."""
        return self._replace(pairs=banded.outer(self.per_unit, width))

    def scale(self, matrix: Structured) -> Structured:
        """A matrix in these units."""
        band, loadings = matrix
        pairs = banded.outer(self.per_unit, band.shape[1]) if self.pairs is None else self.pairs
        if loadings is not None:
            loadings = loadings * self.per_unit[:, None]
        return Structured(band * pairs[:, : band.shape[1]], loadings)

    def vectors_of(self, held_out: HeldOut) -> Vectors:
        """The held-out vectors in these units, scaled so that their products are the rows' mean."""
        assert held_out.vectors is not None
        return held_out.vectors * (self.per_unit * lax.rsqrt(nonzero(held_out.weight)))[:, None]

    def products_of(self, held_out: HeldOut) -> Band:
        """The held-out rows' mean products in these units."""
        assert held_out.products is not None
        return self.scale(Structured(held_out.products)).band
