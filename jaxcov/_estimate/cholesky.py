"""`Cholesky`: a factored estimate, and the Gaussian distribution that it describes."""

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
from jaxcov._runtime.batches import one_key_each
from jaxcov._runtime.float64 import in_own_precision
from jaxcov._runtime.launch import run


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Cholesky(HasColumns):
    """An estimate ``Σ = L Lᵀ`` factored once, for many solves. Made by `Estimate.cholesky`.

    It is an immutable pytree, and every method takes time linear in ``p``. ``L`` is triangular
    unless the estimate has loadings or a geometry.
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
        """``Σ⁻¹ b``, for ``b`` of shape ``(p,)``, ``(..., p, k)`` or else ``(*batch, p)``."""
        return apply_to_columns(Gaussian.solve, self._gaussian, b, self._p, self._columns)

    @in_own_precision
    def logdet(self) -> Array:
        """``log det Σ``."""
        return run(Gaussian.logdet, (self._gaussian,))

    @in_own_precision
    def log_prob(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """The Gaussian log-density of each row of ``X``, with gaps as in `Estimate.log_prob`."""
        rows = self._read_rows(X, nan_policy)
        if_missing = Gaussian.log_prob_of_observed
        return apply_to_rows(Gaussian.log_prob, self._gaussian, rows, self._columns, if_missing)

    @in_own_precision
    def mahalanobis(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """The squared Mahalanobis distance of each row from the mean; gaps as in `log_prob`."""
        rows = self._read_rows(X, nan_policy)
        if_missing = Gaussian.mahalanobis_of_observed
        return apply_to_rows(Gaussian.mahalanobis, self._gaussian, rows, self._columns, if_missing)

    @in_own_precision
    def whiten(self, X: Any) -> Array:
        """``L⁻¹ (x - mean)`` for each row of ``X``, which has the identity as its covariance."""
        rows = self._read_rows(X, "raise", by_column=True)
        white = apply_to_rows(Gaussian.whiten, self._gaussian, rows, self._columns)
        return restored(white, rows, self._columns)

    @in_own_precision
    def unwhiten(self, Z: Any) -> Array:
        """``mean + L z`` for each row of ``Z``: the inverse of `whiten`."""
        rows = self._read_rows(Z, "raise", by_column=True)
        coloured = apply_to_rows(Gaussian.unwhiten, self._gaussian, rows, self._columns)
        return restored(coloured, rows, self._columns)

    @in_own_precision
    def sample(self, key: Array, n: int) -> Array:
        """``n`` rows drawn from the Gaussian with this mean and covariance."""
        keys = one_key_each(key, self._centre.shape[:-2])
        rows = run(Gaussian.sample, (self._gaussian, keys), n=whole_number("n", n, minimum=0))
        return self._columns.outward(rows, -1)

    def __repr__(self) -> str:
        *batch, _, p = jnp.shape(self._centre)
        return f"Cholesky(shape={(*batch, p, p)})"
