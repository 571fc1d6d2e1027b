"""How well an estimate does on a fold's held-out rows, per row and per variable."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.thresholding import block_threshold
from jaxcov._data import summaries
from jaxcov._data.loading import Data
from jaxcov._linalg import banded, lapack, tridiagonal
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless, nonzero
from jaxcov._results.cholesky import LOG_2PI
from jaxcov._runtime.tracing import Scalar
from jaxcov._tuning.folds import Fold, with_rows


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
        lower = lapack.cholesky(jnp.where((i == j) & (i >= p), 1, banded.entries(band, i, j)))
        half = lapack.solve_lower(lower, banded.entries(products, i, j))
        terms = jnp.diagonal(lapack.solve_lower(lower, half.T))
        terms += 2 * jnp.log(jnp.abs(jnp.diagonal(lower)))
        return jnp.sum(jnp.where((top == 0) | (index >= top + size - step), terms, 0))

    return jnp.sum(lax.map(window, step * jnp.arange(1 - (size - p) // step)))


def likelihood(fold: Fold, band: Band) -> Float[Array, ""]:
    """The Gaussian negative log-likelihood; infinite if the band is not positive definite."""
    band = banded.with_diagonal(fold.where_scored(band), jnp.where(fold.scored, band[:, 0], 1))
    factor = tridiagonal.factorize(band)
    if fold.rows is None:
        assert fold.products is not None
        fit = _by_windows(band, fold.where_scored(fold.products))
    else:
        white = tridiagonal.solve_factor(factor, jnp.where(fold.scored[:, None], fold.rows, 0))
        fit = tridiagonal.logdet(factor) + jnp.sum(white * white) / nonzero(fold.m)
    units = 2 * jnp.sum(jnp.log(jnp.where(fold.scored, fold.unit, 1)))
    return jnp.where(factor.definite, (LOG_2PI + (fit + units) / _variables(fold)) / 2, jnp.inf)


def frobenius(fold: Fold, band: Band) -> Float[Array, ""]:
    """``‖Σ - products‖²``, less the part that does not depend on ``Σ``."""
    assert fold.products is not None
    error = fold.where_scored(band - 2 * fold.products[:, : band.shape[1]])
    return banded.inner(band, error) / _variables(fold)


LOSSES: dict[str, Callable[[Fold, Band], Array]] = {
    "likelihood": likelihood,
    "frobenius": frobenius,
}


def loss_of_fit(
    values: Array,
    base: Array | None,
    held_out: Data,
    lambda0: Scalar,
    options: Options,
    *,
    layout: Layout,
    loss: str,
) -> Array:
    """The loss on ``held_out`` of the fit to one data set."""
    summary = summaries.summarize(values, base, None, layout.width)
    fold = with_rows(summary, len(values), held_out, options)
    band = block_threshold(
        fold.S, fold.n, lambda0, options.replace(standardize=False), layout=layout
    ).band
    finite = jnp.all(jnp.isfinite(band)) & jnp.all(jnp.isfinite(held_out.values))
    return nan_unless(finite, LOSSES[loss](fold, band))
