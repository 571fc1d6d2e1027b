"""Implements densities, sampling and conditioning for one Gaussian distribution, in compiled code.

Results are NaN if the covariance is not positive definite. Methods take data as the rows ``X`` and
an optional array ``lost``. If the data was rounded to the device's dtype, ``lost`` holds the
rounding error of each value, so that the original data is ``X + lost``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._estimate.matrix import with_least_jitter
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
        centre: The mean, stored for extra precision as two rows that add up to it.
        factor: The factorisation of ``Σ``.
        matrix: The covariance ``Σ``. It is needed for rows with missing values, and to compute a
            triangular ``L`` when ``factor`` comes from cyclic reduction.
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

    def _condition_on_observed(
        self, X: Rows, lost: Rows | None, observed: Array
    ) -> conditioning.Given:
        """Condition on each row's observed entries, for their log-determinant and distance."""
        assert self.matrix is not None
        rows = centres.about(self.centre, X, lost)
        return conditioning.condition(self.matrix, self.factor, rows[:, :, None], observed)

    def _nan_unless_definite(self, x: Array) -> Array:
        """Return ``x``, or NaN if the covariance is not positive definite."""
        return nan_unless(self.factor.definite, x)

    def solve(self, b: Vectors) -> Vectors:
        """Solve the linear system ``Σ x = b``, and return ``x``."""
        return self._nan_unless_definite(self.factor.solve(b).solution)

    def logdet(self) -> Array:
        """Return ``log det Σ``, the log-determinant of the covariance matrix."""
        return self._nan_unless_definite(self.factor.logdet())

    def whiten(self, X: Rows, lost: Rows | None = None) -> Rows:
        """Return ``L⁻¹ (x - mean)`` for each row ``x`` of ``X``, where ``Σ = L Lᵀ``."""
        factor = self._triangular_factor()
        z = factor.cholesky.solve(centres.about(self.centre, X, lost).T)
        if factor.update is not None:
            z = woodbury.solve_square_root(factor.update, z)
        return self._nan_unless_definite(z.T)

    def unwhiten(self, Z: Rows, lost: Rows | None = None) -> Rows:
        """Return ``mean + L z`` for each row ``z`` of ``Z``, where ``Σ = L Lᵀ``.

        The rounding errors ``lost`` are ignored, because they are negligible for whitened data.
        """
        return self._nan_unless_definite(
            centres.around(self.centre, self._triangular_factor().colour(Z.T).T)
        )

    def sample(self, key: Array, *, n: int) -> Rows:
        """Draw ``n`` random rows from the distribution."""
        p = self.centre.shape[1]
        return self.unwhiten(jax.random.normal(key, (p, n), self.centre.dtype).T)

    def mahalanobis(self, X: Rows, lost: Rows | None = None) -> Array:
        """Return the squared Mahalanobis distance of each row of ``X`` from the mean."""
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
            return self._nan_unless_definite(
                map_independent(lambda row: of_rows(*row)[0], singly, 4 * p)
            )
        if self.factor.update is None:
            return self._nan_unless_definite(cholesky.squared_norms(centred_columns, p))
        return self._nan_unless_definite(of_rows(X, lost))

    def log_prob(self, X: Rows, lost: Rows | None = None) -> Array:
        """Return the Gaussian log-density of each row of ``X``."""
        return -(X.shape[1] * LOG_2PI + self.logdet() + self.mahalanobis(X, lost)) / 2

    def mahalanobis_of_observed(self, X: Rows, lost: Rows | None = None) -> Array:
        """Return the squared Mahalanobis distance of each row, using only its non-NaN entries."""
        observed = ~jnp.isnan(X)

        def with_missing() -> Array:
            given = self._condition_on_observed(X, lost, observed)
            return self._nan_unless_definite(given.distance)

        return loops.cond(jnp.all(observed), lambda: self.mahalanobis(X, lost), with_missing)

    def log_prob_of_observed(self, X: Rows, lost: Rows | None = None) -> Array:
        """Return the marginal log-density of the non-NaN entries of each row of ``X``."""
        observed = ~jnp.isnan(X)

        def with_missing() -> Array:
            given = self._condition_on_observed(X, lost, observed)
            values = jnp.sum(observed, axis=1, dtype=given.logdet.dtype)
            return self._nan_unless_definite(
                -(values * LOG_2PI + given.logdet + given.distance) / 2
            )

        return loops.cond(jnp.all(observed), lambda: self.log_prob(X, lost), with_missing)


class Prior(NamedTuple):
    """A Gaussian prior, to be conditioned on entries that are observed with independent noise.

    Attributes:
        centre: The prior mean, stored for extra precision as two rows that add up to it.
        valid: Whether ``matrix`` is a valid covariance matrix. If not, all results are NaN.
        matrix: The prior covariance.
        noise: The variance of the observation noise in each column.
    """

    centre: Centre
    valid: Array
    matrix: BandMatrix
    noise: Float[Array, " p"]

    def means(self, X: Rows, lost: Rows | None = None) -> Float[Array, "n 2 p"]:
        """Return the conditional mean of each row of ``X``, given its non-NaN entries.

        For extra precision, each mean is returned as two rows: a rounded value and its rounding
        error.
        """
        observed = ~jnp.isnan(X)
        rows = centres.about(self.centre, X, lost)
        update = nan_unless(
            self.valid, conditioning.expected(self.matrix, self.noise, rows, observed)
        )
        high, low = two_sum(self.centre[:1], update + self.centre[1:])

        # Entries observed without noise are returned exactly, but keep their derivative with
        # respect to the noise variance.
        exact = observed & (self.noise == 0)[None, :]
        as_given = lax.stop_gradient(X) + (high - lax.stop_gradient(high))
        high = jnp.where(exact, as_given, high)
        low = jnp.where(exact, 0 if lost is None else lost, low)
        return jnp.stack([high, low], axis=1)

    def standard_deviations(self, X: Rows, lost: Rows | None = None) -> Rows:
        """Return each entry's conditional standard deviation, given its row's non-NaN entries."""
        variances = conditioning.variances(self.matrix, self.noise, ~jnp.isnan(X))
        return nan_unless(self.valid, safe_sqrt(variances))

    def departures(self, white: Rows, white_noise: Rows) -> Rows:
        """Draw each row's deviation from its conditional mean, by Matheron's rule.

        A draw from the prior, minus its conditional mean given its own noisy observations, has the
        conditional covariance.

        Args:
            white: Standard normal values, which generate the draw from the prior.
            white_noise: Standard normal values, which generate the observation noise. NaN marks the
                entries that are not observed.
        """
        observed = ~jnp.isnan(white_noise)
        drawn = with_least_jitter(self.matrix).factor(in_order=True).colour(white.T).T
        drawn = jnp.where(self.matrix.diagonal()[None, :] == 0, 0, drawn)
        errors = safe_sqrt(self.noise)[None, :] * jnp.where(observed, white_noise, 0)
        measured = jnp.where(observed, drawn + errors, 0)
        departures = drawn - conditioning.expected(self.matrix, self.noise, measured, observed)
        exact = observed & (self.noise == 0)[None, :]
        return nan_unless(self.valid, jnp.where(exact, 0, departures))
