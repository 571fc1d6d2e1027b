"""How well an estimate does on a fold's held-out rows, per row and per variable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov import _band, _lapack, _scatter, _tridiagonal
from jaxcov._band import Band
from jaxcov._checks import one_of
from jaxcov._cholesky import LOG_2PI
from jaxcov._estimator import block_threshold
from jaxcov._fit import plan
from jaxcov._folds import Fold, with_rows
from jaxcov._inputs import Data, check_finite, convert, load
from jaxcov._launch import run
from jaxcov._numerics import Scalar, nan_unless, nonzero
from jaxcov._options import Options, parse, scalar
from jaxcov._partition import Layout
from jaxcov._tables import read_data


def _variables(fold: Fold) -> Array:
    return jnp.maximum(jnp.sum(fold.scored, dtype=fold.unit.dtype), 1)


def _by_windows(band: Band, products: Band) -> Array:
    """``log det Σ + tr(Σ⁻¹ products)`` when only a band of the products is known.

    The inverse is dense, so the trace cannot be had. Instead each half-window of variables is
    scored given only the half-window before it. That composite likelihood is still a proper score,
    and is the likelihood itself when one window covers the matrix.
    """
    p, width = products.shape
    step = width if width == p else max(width // 2, 1)
    size = width if width == p else min(2 * step, width)

    def window(top: Array) -> Array:
        index = top + jnp.arange(size)
        i, j = index[:, None], index[None, :]
        lower = _lapack.cholesky(jnp.where((i == j) & (i >= p), 1, _band.entries(band, i, j)))
        half = _lapack.solve_lower(lower, _band.entries(products, i, j))
        terms = jnp.diagonal(_lapack.solve_lower(lower, half.T))
        terms += 2 * jnp.log(jnp.abs(jnp.diagonal(lower)))
        return jnp.sum(jnp.where((top == 0) | (index >= top + size - step), terms, 0))

    return jnp.sum(lax.map(window, step * jnp.arange(1 - (size - p) // step)))


def likelihood(fold: Fold, band: Band) -> Float[Array, ""]:
    """The Gaussian negative log-likelihood; infinite if the band is not positive definite."""
    band = _band.with_diagonal(fold.where_scored(band), jnp.where(fold.scored, band[:, 0], 1))
    factor = _tridiagonal.factorize(band)
    if fold.rows is None:
        assert fold.products is not None
        fit = _by_windows(band, fold.where_scored(fold.products))
    else:
        white = _tridiagonal.solve_factor(factor, jnp.where(fold.scored[:, None], fold.rows, 0))
        fit = _tridiagonal.logdet(factor) + jnp.sum(white * white) / nonzero(fold.m)
    units = 2 * jnp.sum(jnp.log(jnp.where(fold.scored, fold.unit, 1)))
    return jnp.where(factor.definite, (LOG_2PI + (fit + units) / _variables(fold)) / 2, jnp.inf)


def frobenius(fold: Fold, band: Band) -> Float[Array, ""]:
    """``‖Σ - products‖²``, less the part that does not depend on ``Σ``."""
    assert fold.products is not None
    error = fold.where_scored(band - 2 * fold.products[:, : band.shape[1]])
    return _band.inner(band, error) / _variables(fold)


LOSSES: dict[str, Callable[[Fold, Band], Array]] = {
    "likelihood": likelihood,
    "frobenius": frobenius,
}


def _held_out_loss(
    values: Array,
    base: Array | None,
    held_out: Data,
    lambda0: Scalar,
    options: Options,
    *,
    layout: Layout,
    loss: str,
) -> Array:
    summary = _scatter.summarize(values, base, None, layout.width)
    fold = with_rows(summary, len(values), held_out, options)
    band = block_threshold(
        fold.S, fold.n, lambda0, options.replace(standardize=False), layout=layout
    ).band
    finite = jnp.all(jnp.isfinite(band)) & jnp.all(jnp.isfinite(held_out.values))
    return nan_unless(finite, LOSSES[loss](fold, band))


def held_out_loss(
    lambda0: Scalar, X_train: Any, X_test: Any, *, loss: str = "likelihood", **options: Any
) -> Float[Array, "*batch"]:
    """How badly the estimate from ``X_train`` explains ``X_test``: a scalar to minimise.

    It is differentiable in ``lambda0``, ``shrinkage`` and the data. Test rows are centred at the
    training mean, and columns that are constant in training are left out.

    Args:
        lambda0: A number or a traced scalar.
        X_train: The rows to fit, of shape ``(..., n, p)``.
        X_test: The rows to score, of shape ``(..., m, p)``.
        loss: ``"likelihood"`` is the Gaussian negative log-likelihood per row and per variable. It
            is infinite, with a zero gradient, where the estimate is not positive definite.
            ``"frobenius"`` is ``(‖Σ - T‖² - ‖T‖²) / p`` for the test rows' mean products ``T``, in
            units of the mean variance, or on the correlation scale with ``standardize``.
        **options: As in `fit`. Here the rule is ``"soft"`` by default.

    Examples:
        >>> def loss(lambda0):
        ...     return jaxcov.held_out_loss(lambda0, X[:150], X[150:], shrinkage=0.1)
        >>> bool(jax.grad(loss)(1.5) > 0)  # a smaller lambda0 would do better
        True
    """
    lambda0, loss = scalar("lambda0", lambda0), one_of("loss", loss, LOSSES)
    parsed = parse(options, rule="soft")
    train, test = read_data(X_train, "X_train"), read_data(X_test, "X_test", min_rows=1)
    if train.shape[:-2] != test.shape[:-2] or train.shape[-1] != test.shape[-1]:
        raise ValueError(
            f"X_train and X_test must have the same columns and batch, got shapes {train.shape} "
            f"and {test.shape}."
        )
    layout = plan(train, parsed, lambda0)
    check_finite(test)
    values, base, _ = load(train)
    arrays = (values, base, convert(test))
    dtype = jnp.promote_types(train.dtype, test.dtype)
    arrays = jax.tree.map(lambda x: x.astype(dtype), arrays)
    return run(_held_out_loss, arrays, (lambda0, parsed), layout=layout, loss=loss)
