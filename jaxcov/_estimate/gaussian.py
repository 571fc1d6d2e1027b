"""One Gaussian distribution, inside a program. NaN marks one that is not positive definite.

Rows come as their values ``X`` and, if they were rounded on the way, what each value ``lost``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._estimate.matrix import with_jitter
from jaxcov._linalg import conditioning, woodbury
from jaxcov._linalg.band_cholesky import Triangular, Vectors
from jaxcov._linalg.band_matrix import BandFactor, BandMatrix
from jaxcov._linalg.numerics import nan_unless, safe_sqrt, two_sum
from jaxcov._runtime import loops
from jaxcov._runtime.batches import map_independent
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre, Rows

LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """A Gaussian distribution, given by its mean and the factorisation ``Σ = L Lᵀ``.

    The methods are written for one distribution. They return NaN unless ``Σ`` is positive definite.

    Attributes:
        matrix: ``Σ`` itself, which rows with missing values and a factor by cyclic reduction need.
    """

    centre: Centre
    factor: BandFactor
    matrix: BandMatrix | None

    def _triangular_factor(self) -> BandFactor:
        """Return the factorisation with a triangular ``L``, which is the same on every device."""
        if isinstance(self.factor.cholesky, Triangular):
            return self.factor
        assert self.matrix is not None
        return self.matrix.factor(in_order=True)

    def _given(self, X: Rows, lost: Rows | None, observed: Array) -> conditioning.Given:
        """Return the terms of the density of each row's observed entries."""
        assert self.matrix is not None
        rows = centres.about(self.centre, X, lost)
        return conditioning.condition(self.matrix, self.factor, rows[:, :, None], observed)

    def _valid(self, x: Array) -> Array:
        return nan_unless(self.factor.definite, x)

    def solve(self, b: Vectors) -> Vectors:
        """``Σ⁻¹ b``."""
        return self._valid(self.factor.solve(b).solution)

    def logdet(self) -> Array:
        """``log det Σ``."""
        return self._valid(self.factor.logdet())

    def whiten(self, X: Rows, lost: Rows | None = None) -> Rows:
        """``L⁻¹ (x - mean)`` for each row."""
        factor = self._triangular_factor()
        z = factor.cholesky.solve(centres.about(self.centre, X, lost).T)
        if factor.update is not None:
            z = woodbury.solve_square_root(factor.update, z)
        return self._valid(z.T)

    def unwhiten(self, Z: Rows, lost: Rows | None = None) -> Rows:
        """``mean + L z`` for each row. Rounding loses nothing that matters from white rows."""
        return self._valid(centres.around(self.centre, self._triangular_factor().colour(Z.T).T))

    def sample(self, key: Array, *, n: int) -> Rows:
        """``n`` random rows."""
        p = self.centre.shape[1]
        return self.unwhiten(jax.random.normal(key, (p, n), self.centre.dtype).T)

    def mahalanobis(self, X: Rows, lost: Rows | None = None) -> Array:
        """Each row's squared distance from the mean."""
        cholesky = self.factor.cholesky
        p = X.shape[1]

        def of_rows(X: Rows, lost: Rows | None) -> Array:
            return self.factor.squared_norms(centres.about(self.centre, X, lost).T)

        def centred_columns(left: Array, count: int) -> Rows:
            def window(x: Array) -> Array:
                return lax.dynamic_slice_in_dim(x, left, count, 1)

            lost_in_window = None if lost is None else window(lost)
            return centres.about(window(self.centre), window(X), lost_in_window)

        if not isinstance(cholesky, Triangular):
            # Cyclic reduction holds several copies of each row, so take few rows at a time.
            singly = jax.tree.map(lambda x: x[:, None], (X, lost))
            return self._valid(map_independent(lambda row: of_rows(*row)[0], singly, 4 * p))
        if self.factor.update is None:
            return self._valid(cholesky.squared_norms(centred_columns, p))
        return self._valid(of_rows(X, lost))

    def log_prob(self, X: Rows, lost: Rows | None = None) -> Array:
        """Each row's log-density."""
        return -(X.shape[1] * LOG_2PI + self.logdet() + self.mahalanobis(X, lost)) / 2

    def mahalanobis_of_observed(self, X: Rows, lost: Rows | None = None) -> Array:
        """Each row's squared distance, over its entries that are not NaN."""
        observed = ~jnp.isnan(X)

        def with_missing() -> Array:
            given = self._given(X, lost, observed)
            return self._valid(given.distance)

        return loops.cond(jnp.all(observed), lambda: self.mahalanobis(X, lost), with_missing)

    def log_prob_of_observed(self, X: Rows, lost: Rows | None = None) -> Array:
        """The log-density of each row's entries that are not NaN."""
        observed = ~jnp.isnan(X)

        def with_missing() -> Array:
            given = self._given(X, lost, observed)
            values = jnp.sum(observed, axis=1, dtype=given.logdet.dtype)
            return self._valid(-(values * LOG_2PI + given.logdet + given.distance) / 2)

        return loops.cond(jnp.all(observed), lambda: self.log_prob(X, lost), with_missing)


class Prior(NamedTuple):
    """A Gaussian some of whose entries are observed, with independent noise.

    Attributes:
        valid: Whether the matrix is a covariance.
        noise: The variance of the noise on each column.
    """

    centre: Centre
    valid: Array
    matrix: BandMatrix
    noise: Float[Array, " p"]

    def means(self, X: Rows, lost: Rows | None = None) -> Float[Array, "n 2 p"]:
        """Each row's mean given its entries that are not NaN, as a centre that keeps its digits."""
        observed = ~jnp.isnan(X)
        rows = centres.about(self.centre, X, lost)
        moved = nan_unless(
            self.valid, conditioning.expected(self.matrix, self.noise, rows, observed)
        )
        high, low = two_sum(self.centre[:1], moved + self.centre[1:])

        # What was seen without noise comes back to the last bit, but keeps its slope in the noise.
        exact = observed & (self.noise == 0)[None, :]
        as_given = lax.stop_gradient(X) + (high - lax.stop_gradient(high))
        high = jnp.where(exact, as_given, high)
        low = jnp.where(exact, 0 if lost is None else lost, low)
        return jnp.stack([high, low], axis=1)

    def standard_deviations(self, X: Rows, lost: Rows | None = None) -> Rows:
        """Each entry's standard deviation, given the entries of its row that are not NaN."""
        variances = conditioning.variances(self.matrix, self.noise, ~jnp.isnan(X))
        return nan_unless(self.valid, safe_sqrt(variances))

    def departures(self, white: Rows, white_noise: Rows) -> Rows:
        """Draws about each row's mean, from white noise that is NaN where a row has no entry.

        A draw from the prior, less what its own observed entries would predict of it, has the
        conditional covariance (Matheron's rule).
        """
        observed = ~jnp.isnan(white_noise)
        drawn = with_jitter(self.matrix).factor(in_order=True).colour(white.T).T
        drawn = jnp.where(self.matrix.diagonal()[None, :] == 0, 0, drawn)
        measured = jnp.where(observed, drawn + safe_sqrt(self.noise)[None, :] * white_noise, 0)
        departures = drawn - conditioning.expected(self.matrix, self.noise, measured, observed)
        exact = observed & (self.noise == 0)[None, :]
        return nan_unless(self.valid, jnp.where(exact, 0, departures))
