"""Defines `Cholesky`, a factored estimate that solves systems and evaluates Gaussian densities."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._columns.columns import Columns, HasColumns, pytree_with_columns
from jaxcov._estimate.gaussian import Gaussian
from jaxcov._input.operands import aligned, apply_to_columns, apply_to_rows, read_operand, restored
from jaxcov._input.table import Table, omits
from jaxcov._linalg.band_matrix import BandFactor, BandMatrix
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.batches import key_per_member
from jaxcov._runtime.float64 import in_own_precision
from jaxcov._runtime.launch import run


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Cholesky(HasColumns):
    """A factorisation ``Σ = L Lᵀ`` of an estimate, which can be reused for many solves.

    `Estimate.cholesky` creates this immutable pytree. Every method takes time linear in the number
    of columns ``p``. ``L`` is triangular unless the estimate has loadings or a geometry.
    """

    _centre: Float[Array, "*batch 2 p"]
    _factor: BandFactor
    _matrix: BandMatrix | None  # None only if it was pickled by release 0.1.0
    _columns: Columns

    @property
    def _gaussian(self) -> Gaussian:
        return Gaussian(self._centre, self._factor, self._matrix)

    @property
    def _p(self) -> int:
        return self._centre.shape[-1]

    def _read_rows(self, X: Any, nan_policy: str | None, by_column: bool = False) -> Table:
        """Validate the rows ``X``, and align their columns with those of the estimate."""
        omit = self._columns.omit if nan_policy is None else omits(nan_policy)
        if omit and self._matrix is None:
            raise ValueError(
                "This Cholesky was pickled by jaxcov 0.1.0 and cannot score rows with missing "
                "values. Call cholesky() on the estimate again."
            )
        table = read_operand(X, self._p, self._columns.replace(omit=omit))
        return aligned(table, self._columns, by_column=by_column)

    @in_own_precision
    def solve(self, b: Any) -> Array:
        """Solve the linear system ``Σ x = b``, and return ``x``.

        ``b`` is a vector of shape ``(p,)``, or matrices of shape ``(..., p, k)``. A batch of
        estimates also accepts one vector for each estimate, with shape ``(*batch, p)``, unless that
        shape can be read as a matrix with ``p`` rows.
        """
        return apply_to_columns(Gaussian.solve, self._gaussian, b, self._p, self._columns)

    @in_own_precision
    def logdet(self) -> Array:
        """Return ``log det Σ``, the log-determinant of the covariance matrix."""
        return run(Gaussian.logdet, (self._gaussian,))

    @in_own_precision
    def log_prob(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """Return the Gaussian log-density of each row of ``X``.

        With ``nan_policy="omit"``, a row with missing values gets the marginal density of its
        observed entries. The default is the policy that was used in the fit.
        """
        rows = self._read_rows(X, nan_policy)
        if_missing = Gaussian.log_prob_of_observed
        return apply_to_rows(Gaussian.log_prob, self._gaussian, rows, self._columns, if_missing)

    @in_own_precision
    def mahalanobis(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """Return the squared Mahalanobis distance of each row of ``X`` from the mean.

        With ``nan_policy="omit"``, only the observed entries of each row are used.
        """
        rows = self._read_rows(X, nan_policy)
        if_missing = Gaussian.mahalanobis_of_observed
        return apply_to_rows(Gaussian.mahalanobis, self._gaussian, rows, self._columns, if_missing)

    @in_own_precision
    def whiten(self, X: Any) -> Array:
        """Return ``L⁻¹ (x - mean)`` for each row ``x`` of ``X``, where ``Σ = L Lᵀ``.

        Rows with covariance ``Σ`` are transformed into rows with the identity as their covariance.
        """
        rows = self._read_rows(X, "raise", by_column=True)
        white = apply_to_rows(Gaussian.whiten, self._gaussian, rows, self._columns)
        return restored(white, rows, self._columns)

    @in_own_precision
    def unwhiten(self, Z: Any) -> Array:
        """Return ``mean + L z`` for each row ``z`` of ``Z``, which is the inverse of `whiten`."""
        rows = self._read_rows(Z, "raise", by_column=True)
        coloured = apply_to_rows(Gaussian.unwhiten, self._gaussian, rows, self._columns)
        return restored(coloured, rows, self._columns)

    @in_own_precision
    def sample(self, key: Array, n: int) -> Array:
        """Draw ``n`` rows from the Gaussian distribution with the estimated mean and covariance."""
        keys = key_per_member(key, self._centre.shape[:-2])
        rows = run(Gaussian.sample, (self._gaussian, keys), n=whole_number("n", n, minimum=0))
        return self._columns.outward(rows, -1)

    def __repr__(self) -> str:
        *batch, _, p = jnp.shape(self._centre)
        return f"Cholesky(shape={(*batch, p, p)})"
