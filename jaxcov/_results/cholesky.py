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
from jaxcov._linalg import tridiagonal, woodbury
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless
from jaxcov._linalg.tridiagonal import Columns, Factor
from jaxcov._linalg.woodbury import Update
from jaxcov._runtime.arguments import whole_number
from jaxcov._runtime.keys import one_key_each
from jaxcov._runtime.launch import run

LOG_2PI = math.log(2 * math.pi)


def _solve(_: Centre, factor: Factor, update: Update | None, b: Columns) -> Columns:
    z = tridiagonal.solve_factor(factor, b)
    z = z if update is None else woodbury.split(update, z)[0]
    return nan_unless(factor.definite, tridiagonal.solve_transposed(factor, z))


def _logdet(_: Centre, factor: Factor, update: Update | None) -> Array:
    extra = 0 if update is None else woodbury.logdet(update)
    return nan_unless(factor.definite, tridiagonal.logdet(factor) + extra)


def _whiten(
    centre: Centre, factor: Factor, update: Update | None, X: Rows, lost: Rows | None = None
) -> Rows:
    z = tridiagonal.solve_factor(factor, summaries.about(centre, X, lost).T)
    return nan_unless(factor.definite, (z if update is None else woodbury.solve_root(update, z)).T)


def _mahalanobis(
    centre: Centre, factor: Factor, update: Update | None, X: Rows, lost: Rows | None = None
) -> Array:
    def centred(left: Array, count: int) -> Rows:
        pieces = (centre, X, lost)
        return summaries.about(
            *jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, left, count, 1), pieces)
        )

    if update is None:
        return nan_unless(factor.definite, tridiagonal.squared_norms(factor, centred, X.shape[1]))
    z = tridiagonal.solve_factor(factor, summaries.about(centre, X, lost).T)
    return nan_unless(factor.definite, woodbury.squared_norms(update, z))


def _log_prob(
    centre: Centre, factor: Factor, update: Update | None, X: Rows, lost: Rows | None = None
) -> Array:
    constant = X.shape[1] * LOG_2PI + _logdet(centre, factor, update)
    return -(constant + _mahalanobis(centre, factor, update, X, lost)) / 2


def _sample(centre: Centre, factor: Factor, update: Update | None, key: Array, *, n: int) -> Rows:
    noise = jax.random.normal(key, (centre.shape[1], n), centre.dtype)
    noise = noise if update is None else woodbury.multiply_root(update, noise)
    rows = summaries.around(centre, tridiagonal.multiply_factor(factor, noise).T)
    return nan_unless(factor.definite, rows)


def factor_of(band: Band, loadings: Columns | None) -> tuple[Factor, Update | None]:
    """The band's Cholesky factor, and the update that accounts for the loadings."""
    factor = tridiagonal.factorize(band)
    if loadings is None:
        return factor, None
    return factor, woodbury.update_by(tridiagonal.solve_factor(factor, loadings))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Cholesky:
    """An estimate ``Σ = L Lᵀ`` factored once, for many solves. Made by `Estimate.cholesky`.

    It is an immutable pytree, and every method takes time linear in ``p``. ``L`` is triangular
    unless the estimate has loadings; then it is the band's factor times a low-rank update.
    """

    _centre: Float[Array, "*batch 2 p"]
    _factor: Factor
    _update: Update | None = None

    @property
    def _parts(self) -> tuple[Array, Factor, Update | None]:
        return self._centre, self._factor, self._update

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
