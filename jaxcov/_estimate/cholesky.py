"""`Cholesky`: a factored estimate, and the Gaussian distribution that it describes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._columns.columns import Columns, HasColumns, pytree_with_columns
from jaxcov._estimate import gaussian
from jaxcov._input.operands import aligned, apply_to_columns, apply_to_rows, read_operand, restored
from jaxcov._input.table import Table, omits
from jaxcov._linalg.structured import Factored, Root, Structured
from jaxcov._linalg.woodbury import Update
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
    _root: Root
    _update: Update | None = None
    _matrix: Structured | None = None
    _columns: Columns = Columns()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_root" if k == "_factor" else k: x for k, x in state.items()})

    @property
    def _parts(self) -> tuple[Array, Factored, Structured | None]:
        return self._centre, Factored(self._root, self._update), self._matrix

    @property
    def _p(self) -> int:
        return self._centre.shape[-1]

    def _rows(self, X: Any, nan_policy: str | None, by_column: bool = False) -> Table:
        omit = self._columns.omit if nan_policy is None else omits(nan_policy)
        if omit and self._matrix is None:
            raise ValueError("This Cholesky is from before gaps were offered. Make it anew.")
        return aligned(
            read_operand(X, self._p, self._columns.replace(omit=omit)),
            self._columns,
            by_column=by_column,
        )

    @in_own_precision
    def solve(self, b: Any) -> Array:
        """``Σ⁻¹ b``, for ``b`` of shape ``(p,)``, ``(..., p, k)`` or else ``(*batch, p)``."""
        return apply_to_columns(gaussian.solve, self._parts, b, self._p, self._columns)

    @in_own_precision
    def logdet(self) -> Array:
        """``log det Σ``."""
        return run(gaussian.logdet, self._parts)

    @in_own_precision
    def log_prob(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """As `Estimate.log_prob`."""
        rows = self._rows(X, nan_policy)
        return apply_to_rows(
            gaussian.log_prob, self._parts, rows, self._columns, gaussian.log_prob_of_seen
        )

    @in_own_precision
    def mahalanobis(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """As `Estimate.mahalanobis`."""
        rows = self._rows(X, nan_policy)
        return apply_to_rows(
            gaussian.mahalanobis, self._parts, rows, self._columns, gaussian.mahalanobis_of_seen
        )

    @in_own_precision
    def whiten(self, X: Any) -> Array:
        """``L⁻¹ (x - mean)`` for each row of ``X``, which has the identity as its covariance."""
        rows = self._rows(X, "raise", by_column=True)
        return restored(
            apply_to_rows(gaussian.whiten, self._parts, rows, self._columns), rows, self._columns
        )

    @in_own_precision
    def unwhiten(self, Z: Any) -> Array:
        """``mean + L z`` for each row of ``Z``: the inverse of `whiten`."""
        rows = self._rows(Z, "raise", by_column=True)
        return restored(
            apply_to_rows(gaussian.unwhiten, self._parts, rows, self._columns), rows, self._columns
        )

    @in_own_precision
    def sample(self, key: Array, n: int) -> Array:
        """``n`` rows drawn from the Gaussian with this mean and covariance."""
        keys = one_key_each(key, self._centre.shape[:-2])
        rows = run(gaussian.sample, (*self._parts, keys), n=whole_number("n", n, minimum=0))
        return self._columns.outward(rows, -1)

    def __repr__(self) -> str:
        *batch, _, p = jnp.shape(self._centre)
        return f"Cholesky(shape={(*batch, p, p)})"
