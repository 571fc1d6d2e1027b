"""The Gaussian negative log-likelihood of held-out rows."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._linalg import banded, lapack
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import condition, restricted
from jaxcov._linalg.numerics import nonzero
from jaxcov._linalg.structured import Structured, factor_of, factorize
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import weighted_deviations
from jaxcov._tuning.folds.held_out import HeldOut
from jaxcov._tuning.losses.dense_likelihood import dense_fit
from jaxcov._tuning.losses.scoring import Scoring


def _by_windows(band: Band, products: Band) -> Array:
    """``log det Σ + tr(Σ⁻¹ products)`` when only a band of the products is known.

    The inverse is dense, so the trace cannot be had. Instead each half-window of variables is
    scored given only the half-window before it. That composite likelihood is still a proper score,
    and is the likelihood itself when one window covers the matrix.
    """
    p, width = products.shape
    step = width if width == p else max(width // 2, 1)
    size = width if width == p else min(2 * step, width)

    def of_window(top: Array) -> Array:
        index = top + jnp.arange(size)
        padding = jnp.diag(index >= p).astype(band.dtype)
        lower = lapack.cholesky(banded.block(band, top, (size, size)) + padding)
        half = lapack.solve_lower(lower, banded.block(products, top, (size, size)))
        terms = jnp.diagonal(lapack.solve_lower(lower, half.T))
        terms += 2 * jnp.log(jnp.abs(jnp.diagonal(lower)))
        is_new = (top == 0) | (index >= top + size - step)
        return jnp.sum(jnp.where(is_new, terms, 0))

    tops = step * jnp.arange(1 - (size - p) // step)
    total = jnp.sum(map_independent(of_window, tops, 4 * size**2))
    return jnp.where(factorize(band).definite, total, jnp.inf)


def banded_fit(band: Band, loadings: Vectors | None, vectors: Vectors) -> Array:
    """``log det Σ + tr(vectorsᵀ Σ⁻¹ vectors)``; infinite if the band is not positive definite."""
    factored = factor_of(band, loadings)
    total = factored.logdet() + jnp.sum(factored.squared_norms(vectors))
    return jnp.where(factored.root.definite, total, jnp.inf)


def _by_patches(matrix: Structured, vectors: Vectors, patches: int, first_order: bool) -> Array:
    size = len(matrix.band) // patches
    is_dense = first_order and sizes.now().prefers_dense(size, matrix.band.shape[1])
    fit_of = dense_fit if is_dense else banded_fit
    arrays = (matrix.band[:, :size], matrix.loadings, vectors)
    if patches == 1:
        return fit_of(*arrays)
    by_patch = jax.tree.map(lambda x: x.reshape(patches, size, -1), arrays)
    return jnp.sum(map_independent(lambda one: fit_of(*one), by_patch, 4 * size**2))


def likelihood(
    matrix: Structured,
    held_out: HeldOut,
    scoring: Scoring,
    first_order: bool = False,
    patches: int = 1,
) -> Float[Array, ""]:
    """The loss per row and per variable; infinite if the band is not positive definite.

    With ``first_order`` it may be quicker, and has no forward derivative. Columns that fall into
    several ``patches`` are scored patch by patch.
    """
    band, loadings = scoring.scale(matrix)
    band = banded.with_diagonal(band, jnp.where(scoring.scored, band[:, 0], 1))
    if held_out.vectors is None:
        fit = _by_windows(band, scoring.products_of(held_out))
    else:
        vectors = scoring.vectors_of(held_out)
        fit = _by_patches(Structured(band, loadings), vectors, patches, first_order)
    units = 2 * jnp.sum(jnp.log(jnp.where(scoring.scored, scoring.unit, 1)))
    return (LOG_2PI + (fit + units) / scoring.variables) / 2


def likelihood_of_seen(matrix: Structured, rows: Data, centre: Centre, scoring: Scoring) -> Array:
    """The loss of the entries that rows with gaps have, per entry."""
    assert rows.seen is not None
    scaled = restricted(scoring.scale(matrix), scoring.scored)
    factored = factor_of(scaled.band, scaled.loadings)
    counted = rows.seen & scoring.scored[None, :]
    vectors = weighted_deviations(rows, centre) * scoring.per_unit[None, :]
    given = condition(scaled, factored, vectors[:, :, None], counted | ~scoring.scored[None, :])
    constants = jnp.where(counted, LOG_2PI + 2 * jnp.log(scoring.unit)[None, :], 0)
    total = jnp.sum(given.logdet + given.distance) + jnp.sum(constants)
    mean = total / (2 * nonzero(jnp.sum(counted, dtype=total.dtype)))
    return jnp.where(factored.root.definite, mean, jnp.inf)
