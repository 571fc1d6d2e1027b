"""`Cholesky`: a factored estimate, and the Gaussian distribution that it describes."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._data import summaries
from jaxcov._data.operands import apply_to_columns, apply_to_rows
from jaxcov._data.summaries import Centre, Rows
from jaxcov._linalg import tridiagonal
from jaxcov._linalg.numerics import nan_unless
from jaxcov._linalg.tridiagonal import Columns, Factor
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.keys import one_key_each
from jaxcov._runtime.launch import run

LOG_2PI = math.log(2 * math.pi)


def _solve(_: Centre, factor: Factor, b: Columns) -> Columns:
    return nan_unless(factor.definite, tridiagonal.solve(factor, b))


def _logdet(_: Centre, factor: Factor) -> Array:
    return nan_unless(factor.definite, tridiagonal.logdet(factor))


def _whiten(centre: Centre, factor: Factor, X: Rows, lost: Rows | None = None) -> Rows:
    centred = summaries.about(centre, X, lost)
    return nan_unless(factor.definite, tridiagonal.solve_factor(factor, centred.T).T)


def _mahalanobis(centre: Centre, factor: Factor, X: Rows, lost: Rows | None = None) -> Array:
    def centred(left: Array, count: int) -> Rows:
        pieces = (centre, X, lost)
        return summaries.about(
            *jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, left, count, 1), pieces)
        )

    return nan_unless(factor.definite, tridiagonal.squared_norms(factor, centred, X.shape[1]))


def _log_prob(centre: Centre, factor: Factor, X: Rows, lost: Rows | None = None) -> Array:
    constant = X.shape[1] * LOG_2PI + _logdet(centre, factor)
    return -(constant + _mahalanobis(centre, factor, X, lost)) / 2


def _sample(centre: Centre, factor: Factor, key: Array, *, n: int) -> Rows:
    noise = jax.random.normal(key, (centre.shape[1], n), centre.dtype)
    rows = summaries.around(centre, tridiagonal.multiply_factor(factor, noise).T)
    return nan_unless(factor.definite, rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Cholesky:
    """An estimate ``Σ = L Lᵀ`` factored once, for many solves. Made by `Estimate.cholesky`.

    It is an immutable pytree, and every method takes time linear in ``p``.
    """

    _centre: Float[Array, "*batch 2 p"]
    _factor: Factor

    @property
    def _parts(self) -> tuple[Array, Factor]:
        return self._centre, self._factor

    @property
    def _p(self) -> int:
        return self._centre.shape[-1]

    def solve(self, b: Any) -> Array:
        """``Σ⁻¹ b``, for ``b`` of shape ``(p,)``, ``(..., p, k)`` or else ``(*batch, p)``."""
        return apply_to_columns(_solve, self._parts, b, self._p)

    def logdet(self) -> Array:
        """``log det Σ``."""
        return run(_logdet, self._parts)

    def log_prob(self, X: Any) -> Array:
        """The Gaussian log-density of each row of ``X``."""
        return apply_to_rows(_log_prob, self._parts, X, self._p)

    def mahalanobis(self, X: Any) -> Array:
        """The squared Mahalanobis distance of each row of ``X`` from the mean."""
        return apply_to_rows(_mahalanobis, self._parts, X, self._p)

    def whiten(self, X: Any) -> Array:
        """``L⁻¹ (x - mean)`` for each row of ``X``, which has the identity as its covariance."""
        return apply_to_rows(_whiten, self._parts, X, self._p)

    def sample(self, key: Array, n: int) -> Array:
        """``n`` rows drawn from the Gaussian with this mean and covariance."""
        keys = one_key_each(key, self._centre.shape[:-2])
        return run(_sample, (*self._parts, keys), n=whole_number("n", n, minimum=0))

    def __repr__(self) -> str:
        *batch, _, p = jnp.shape(self._centre)
        return f"Cholesky(shape={(*batch, p, p)})"
