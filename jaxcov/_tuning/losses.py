"""The likelihood and Frobenius losses of a matrix on held-out rows, per row and per variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._estimate.assembly import Recipe, fit_sample
from jaxcov._estimate.em import sample_for, steps_for
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._linalg import banded, lapack, woodbury
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.band_matrix import BandMatrix, factorize
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import condition, restricted
from jaxcov._linalg.numerics import matmul, nan_unless, nonzero, safe_sqrt
from jaxcov._linalg.woodbury import Update
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.tracing import Size
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.products import gram
from jaxcov._statistics.sample import weighted_deviations
from jaxcov._tuning.folds import HeldOut, hold_out


class Scoring(NamedTuple):
    """How the columns enter a loss.

    Attributes:
        unit: What each column is divided by.
        scored: Which columns count at all.
        pairs: The band of the outer product of `per_unit`, if it is worth keeping.
    """

    unit: Float[Array, " p"]
    scored: Bool[Array, " p"]
    pairs: Band | None = None

    @classmethod
    def of(cls, variance: Float[Array, " p"], standardize: bool, p: Size) -> "Scoring":
        """Score every column that is not constant, in its own unit or in one for all."""
        mean = jnp.sum(variance / jnp.asarray(p, variance.dtype))
        unit = safe_sqrt(variance if standardize else jnp.full_like(variance, mean))
        return cls(nonzero(unit), scored=variance != 0)

    @property
    def per_unit(self) -> Float[Array, " p"]:
        """What to multiply each column by: zero for those that do not count."""
        return jnp.where(self.scored, 1 / self.unit, 0)

    @property
    def variables(self) -> Array:
        """How many columns count."""
        return jnp.maximum(jnp.sum(self.scored, dtype=self.unit.dtype), 1)

    def with_pairs(self, width: int) -> "Scoring":
        """The scoring, ready to scale many bands up to this wide."""
        return self._replace(pairs=banded.outer(self.per_unit, width))

    def scale(self, matrix: BandMatrix) -> BandMatrix:
        """A matrix in these units."""
        band, loadings = matrix
        pairs = banded.outer(self.per_unit, band.shape[1]) if self.pairs is None else self.pairs
        if loadings is not None:
            loadings = loadings * self.per_unit[:, None]
        return BandMatrix(band * pairs[:, : band.shape[1]], loadings)

    def vectors_of(self, held_out: HeldOut) -> Vectors:
        """The held-out vectors in these units, scaled so that their products are the rows' mean."""
        assert held_out.vectors is not None
        return held_out.vectors * (self.per_unit * lax.rsqrt(nonzero(held_out.weight)))[:, None]

    def products_of(self, held_out: HeldOut) -> Band:
        """The held-out rows' mean products in these units."""
        assert held_out.products is not None
        return self.scale(BandMatrix(held_out.products)).band


def frobenius(matrix: BandMatrix, held_out: HeldOut, scoring: Scoring) -> Float[Array, ""]:
    """``‖Σ - products‖²`` per variable, less the part that does not depend on ``Σ``."""
    band, V = scoring.scale(matrix)
    width = band.shape[1]
    total = banded.inner(band, band - 2 * scoring.products_of(held_out)[:, :width])
    if V is not None:
        total += 2 * banded.inner(band, gram(V.T, width))
        total += jnp.sum(matmul(V.T, V) ** 2)
        vectors = scoring.vectors_of(held_out)
        # Rows with gaps are scaled to give the right products off the diagonal only.
        squares = held_out.squares * scoring.per_unit * scoring.per_unit
        excess = jnp.sum(vectors * vectors, axis=1) - squares
        total -= 2 * (jnp.sum(matmul(V.T, vectors) ** 2) - jnp.sum(V * V * excess[:, None]))
    return total / scoring.variables


class _Saved(NamedTuple):
    """What the gradient needs of the value's work.

    Attributes:
        lower: The band's Cholesky factor ``L``.
        rest: ``Lᵀ Σ⁻¹ vectors``.
        along_factors: ``loadingsᵀ Σ⁻¹ vectors``.
    """

    band: Band
    lower: Float[Array, "p p"]
    rest: Vectors
    update: Update | None
    along_factors: Float[Array, "r m"]


def _forward(band: Band, loadings: Vectors | None, vectors: Vectors) -> tuple[Array, _Saved]:
    p = len(band)
    # The branch also keeps XLA from fusing all that made the band into the reshape, at a crawl.
    upper = loops.cond(
        jnp.all(band[:, 0] > 0),
        lambda: banded.unskew(band, p),
        lambda: jnp.zeros((p, p), band.dtype),
    )
    lower = lapack.cholesky(upper.T)
    pivots = jnp.diagonal(lower)
    logdet = 2 * jnp.sum(jnp.log(jnp.abs(pivots)))
    if loadings is None:
        rest = lapack.solve_lower(lower, vectors)
        update = None
        along_factors = rest[:0]
    else:
        white = lapack.solve_lower(lower, jnp.hstack([loadings, vectors]))
        update = woodbury.update_by(white[:, : loadings.shape[1]])
        rest, along_factors = woodbury.split(update, white[:, loadings.shape[1] :])
        logdet += woodbury.logdet(update)
    value = logdet + jnp.sum(along_factors * along_factors) + jnp.sum(rest * rest)
    value = jnp.where(lapack.is_definite(pivots, band[:, 0]), value, jnp.inf)
    return value, _Saved(band, lower, rest, update, along_factors)


def _backward(saved: _Saved, scale: Array) -> tuple[Band, Vectors | None, Vectors]:
    # In Σ, the gradient is Σ⁻¹ - U Uᵀ with U = Σ⁻¹ vectors, and Σ⁻¹ is L⁻ᵀ L⁻¹ - Yᵀ Y.
    p, width = saved.band.shape
    dtype = saved.band.dtype
    inverse_root = lapack.solve_lower(saved.lower, jnp.eye(p, dtype=dtype))
    U = matmul(inverse_root.T, saved.rest)
    subtracted = U.T
    by_loadings = None
    if saved.update is not None:
        inner = saved.update.inner
        Y = matmul(lapack.solve_lower(inner, saved.update.basis.T), inverse_root)
        subtracted = jnp.vstack([U.T, Y])
        solved_loadings = lapack.solve_lower(inner, Y, transpose=True).T
        by_loadings = 2 * scale * (solved_loadings - matmul(U, saved.along_factors.T))
    both = jnp.vstack([inverse_root, subtracted])
    signs = jnp.where(jnp.arange(len(both)) < p, 1, -1).astype(dtype)
    by_matrix = banded.skew(matmul(both.T, signs[:, None] * both), width)
    times_in_matrix = jnp.where(jnp.arange(width) == 0, 1, 2).astype(dtype)
    return by_matrix * (scale * times_in_matrix)[None, :], by_loadings, 2 * scale * U


@jax.custom_vjp
def dense_fit(band: Band, loadings: Vectors | None, vectors: Vectors) -> Float[Array, ""]:
    """``log det Σ + tr(vectorsᵀ Σ⁻¹ vectors)``; infinite if the band is not positive definite."""
    value, _ = _forward(band, loadings, vectors)
    return value


dense_fit.defvjp(_forward, _backward)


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
    factored = BandMatrix(band, loadings).factor()
    total = factored.logdet() + jnp.sum(factored.squared_norms(vectors))
    return jnp.where(factored.definite, total, jnp.inf)


def _by_patches(matrix: BandMatrix, vectors: Vectors, patches: int, first_order: bool) -> Array:
    size = len(matrix.band) // patches
    is_dense = first_order and sizes.now().prefers_dense(size, matrix.band.shape[1])
    fit_of = dense_fit if is_dense else banded_fit
    arrays = (matrix.band[:, :size], matrix.loadings, vectors)
    if patches == 1:
        return fit_of(*arrays)
    by_patch = jax.tree.map(lambda x: x.reshape(patches, size, -1), arrays)
    return jnp.sum(map_independent(lambda one: fit_of(*one), by_patch, 4 * size**2))


def likelihood(
    matrix: BandMatrix,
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
        fit = _by_patches(BandMatrix(band, loadings), vectors, patches, first_order)
    units = 2 * jnp.sum(jnp.log(jnp.where(scoring.scored, scoring.unit, 1)))
    return (LOG_2PI + (fit + units) / scoring.variables) / 2


def likelihood_of_observed(
    matrix: BandMatrix, rows: Data, centre: Centre, scoring: Scoring
) -> Array:
    """The loss of the entries that rows with gaps have, per entry."""
    assert rows.observed is not None
    scaled = restricted(scoring.scale(matrix), scoring.scored)
    factored = scaled.factor()
    counted = rows.observed & scoring.scored[None, :]
    vectors = weighted_deviations(rows, centre) * scoring.per_unit[None, :]
    given = condition(scaled, factored, vectors[:, :, None], counted | ~scoring.scored[None, :])
    constants = jnp.where(counted, LOG_2PI + 2 * jnp.log(scoring.unit)[None, :], 0)
    total = jnp.sum(given.logdet + given.distance) + jnp.sum(constants)
    mean = total / (2 * nonzero(jnp.sum(counted, dtype=total.dtype)))
    return jnp.where(factored.definite, mean, jnp.inf)


def loss_of_fit(training: Data, tested: Data, recipe: Recipe, *, loss: str) -> Array:
    """The loss on the ``tested`` rows of the fit to one data set."""
    sample = sample_for(training, len(training.values), recipe, em_steps=steps_for(recipe.target))
    # Exact norms do not depend on λ₀, so a vmap over many values of it measures only once.
    fitted = fit_sample(sample, recipe, exact=True)
    matrix = fitted.with_regions(training, len(training.values), recipe.regions).matrix
    scoring = Scoring.of(sample.variances, recipe.options.standardize, sample.p)
    if loss == "frobenius":
        value = frobenius(matrix, hold_out(tested, sample.centre, matrix.band.shape[1]), scoring)
    elif tested.observed is None:
        value = likelihood(matrix, hold_out(tested, sample.centre, None), scoring)
    else:
        value = likelihood_of_observed(matrix, tested, sample.centre, scoring)
    rows_are_finite = jnp.all(jnp.isfinite(tested.values), where=tested.observed)
    return nan_unless(jnp.all(jnp.isfinite(matrix.band)) & rows_are_finite, value)
