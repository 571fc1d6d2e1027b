"""One Gaussian distribution, inside a program. NaN marks one that is not positive definite.

Rows come as their values ``X`` and, if they were rounded on the way, what each value ``lost``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._estimate.algebra import just_definite
from jaxcov._estimate.matrix import Diagonal, Factor, Matrix
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.numerics import nan_unless, safe_sqrt, two_sum
from jaxcov._runtime import loops
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre, Rows

LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """A mean and a factored covariance."""

    centre: Centre
    factor: Factor

    def _valid(self, x: Array) -> Array:
        return nan_unless(self.factor.definite, x)

    def solve(self, b: Vectors) -> Vectors:
        """``Σ⁻¹ b``."""
        return self._valid(self.factor.solve(b))

    def logdet(self) -> Array:
        """``log det Σ``."""
        return self._valid(self.factor.logdet())

    def whiten(self, X: Rows, lost: Rows | None = None) -> Rows:
        """``L⁻¹ (x - mean)`` for each row."""
        return self._valid(self.factor.whiten(centres.about(self.centre, X, lost).T).T)

    def unwhiten(self, Z: Rows, lost: Rows | None = None) -> Rows:
        """``mean + L z`` for each row. Rounding loses nothing that matters from white rows."""
        return self._valid(centres.around(self.centre, self.factor.colour(Z.T).T))

    def sample(self, key: Array, *, n: int) -> Rows:
        """``n`` random rows."""
        p = self.centre.shape[1]
        return self.unwhiten(jax.random.normal(key, (p, n), self.centre.dtype).T)

    def mahalanobis(self, X: Rows, lost: Rows | None = None) -> Array:
        """Each row's squared distance from the mean."""
        return self._valid(self.factor.squared_distances(self.centre, X, lost))

    def log_prob(self, X: Rows, lost: Rows | None = None) -> Array:
        """Each row's log-density."""
        return -(X.shape[1] * LOG_2PI + self.logdet() + self.mahalanobis(X, lost)) / 2

    def mahalanobis_of_seen(self, X: Rows, lost: Rows | None = None) -> Array:
        """Each row's squared distance, over its entries that are not NaN."""
        seen = ~jnp.isnan(X)

        def with_gaps() -> Array:
            given = self.factor.given(centres.about(self.centre, X, lost), seen)
            return self._valid(given.distance)

        return loops.cond(jnp.all(seen), lambda: self.mahalanobis(X, lost), with_gaps)

    def log_prob_of_seen(self, X: Rows, lost: Rows | None = None) -> Array:
        """The log-density of each row's entries that are not NaN."""
        seen = ~jnp.isnan(X)

        def with_gaps() -> Array:
            given = self.factor.given(centres.about(self.centre, X, lost), seen)
            values = jnp.sum(seen, axis=1, dtype=given.logdet.dtype)
            return self._valid(-(values * LOG_2PI + given.logdet + given.distance) / 2)

        return loops.cond(jnp.all(seen), lambda: self.log_prob(X, lost), with_gaps)


class Prior(NamedTuple):
    """A Gaussian some of whose entries are observed, with independent noise.

    Attributes:
        valid: Whether the matrix is a covariance.
        noise: The variance of the noise on each column.
    """

    centre: Centre
    valid: Array
    matrix: Matrix
    noise: Diagonal

    def means(self, X: Rows, lost: Rows | None = None) -> Float[Array, "n 2 p"]:
        """Each row's mean given its entries that are not NaN, as a centre that keeps its digits."""
        seen = ~jnp.isnan(X)
        rows = centres.about(self.centre, X, lost)
        moved = nan_unless(self.valid, self.matrix.conditional_means(self.noise, rows, seen))
        high, low = two_sum(self.centre[:1], moved + self.centre[1:])

        # What was seen without noise comes back to the last bit, but keeps its slope in the noise.
        exact = seen & (self.noise == 0)[None, :]
        as_given = lax.stop_gradient(X) + (high - lax.stop_gradient(high))
        high = jnp.where(exact, as_given, high)
        low = jnp.where(exact, 0 if lost is None else lost, low)
        return jnp.stack([high, low], axis=1)

    def spreads(self, X: Rows, lost: Rows | None = None) -> Rows:
        """Each entry's standard deviation, given the entries of its row that are not NaN."""
        variances = self.matrix.conditional_variances(self.noise, ~jnp.isnan(X))
        return nan_unless(self.valid, safe_sqrt(variances))

    def departures(self, white: Rows, white_noise: Rows) -> Rows:
        """Draws about each row's mean, from white noise that is NaN where a row has no entry.

        A draw from the prior, less what its own observed entries would predict of it, has the
        conditional covariance (Matheron's rule).
        """
        seen = ~jnp.isnan(white_noise)
        drawn = just_definite(self.matrix).factor().colour(white.T).T
        drawn = jnp.where(self.matrix.diagonal()[None, :] == 0, 0, drawn)
        observed = jnp.where(seen, drawn + safe_sqrt(self.noise)[None, :] * white_noise, 0)
        departures = drawn - self.matrix.conditional_means(self.noise, observed, seen)
        exact = seen & (self.noise == 0)[None, :]
        return nan_unless(self.valid, jnp.where(exact, 0, departures))
