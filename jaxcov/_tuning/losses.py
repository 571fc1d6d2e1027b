"""Compute the likelihood loss and the Frobenius loss of a covariance estimate on held-out rows.

Both losses are averaged over the rows and divided by the number of variables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._estimate.assembly import Recipe, fit_sample
from jaxcov._estimate.em import sample_for, steps_for
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._estimate.unordered import canonical_order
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
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.products import gram
from jaxcov._statistics.sample import weighted_deviations
from jaxcov._tuning.folds import HeldOut, hold_out


class Scoring(NamedTuple):
    """The scale of each column in a loss, and the mask of the columns that the loss includes.

    Attributes:
        unit: The scale by which each column is divided.
        scored: A mask of the columns that the loss includes.
        pairs: A cache of the band of the outer product of `per_unit` with itself, or ``None``.
    """

    unit: Float[Array, " p"]
    scored: Bool[Array, " p"]
    pairs: Band | None = None

    @classmethod
    def of(cls, variance: Float[Array, " p"], standardize: bool, p: Size) -> "Scoring":
        """Return a `Scoring` that includes every column with a nonzero variance.

        With ``standardize``, each column is divided by its own standard deviation. Otherwise all
        ``p`` columns are divided by the square root of their mean variance.
        """
        mean = jnp.sum(variance / jnp.asarray(p, variance.dtype))
        unit = safe_sqrt(variance if standardize else jnp.full_like(variance, mean))
        return cls(nonzero(unit), scored=variance != 0)

    @property
    def per_unit(self) -> Float[Array, " p"]:
        """The reciprocal of each column's scale, or zero for a column that the loss omits."""
        return jnp.where(self.scored, 1 / self.unit, 0)

    @property
    def variables(self) -> Array:
        """The number of columns that the loss includes, or 1 if there are none."""
        return jnp.maximum(jnp.sum(self.scored, dtype=self.unit.dtype), 1)

    def with_pairs(self, width: int) -> "Scoring":
        """Return a copy that caches the factors for scaling bands of up to ``width`` diagonals."""
        return self._replace(pairs=banded.outer(self.per_unit, width))

    def scale(self, matrix: BandMatrix) -> BandMatrix:
        """Return ``D Σ D`` for the covariance matrix ``Σ``, where ``D = diag(per_unit)``."""
        band, loadings = matrix
        pairs = banded.outer(self.per_unit, band.shape[1]) if self.pairs is None else self.pairs
        if loadings is not None:
            loadings = loadings * self.per_unit[:, None]
        return BandMatrix(band * pairs[:, : band.shape[1]], loadings)

    def vectors_of(self, held_out: HeldOut) -> Vectors:
        """Return the held-out rows as the columns of a matrix ``V``, with each variable rescaled.

        ``V`` is normalised so that ``V Vᵀ`` is the mean outer product of the rescaled rows.
        """
        assert held_out.vectors is not None
        return held_out.vectors * (self.per_unit * lax.rsqrt(nonzero(held_out.weight)))[:, None]

    def products_of(self, held_out: HeldOut) -> Band:
        """Return the band of the held-out rows' mean outer product, with each variable rescaled."""
        assert held_out.products is not None
        return self.scale(BandMatrix(held_out.products)).band


def frobenius(matrix: BandMatrix, held_out: HeldOut, scoring: Scoring) -> Float[Array, ""]:
    """Return the Frobenius loss ``‖Σ - P‖² - ‖P‖²``, divided by the number of variables.

    ``Σ`` is the estimate ``matrix`` and ``P`` is the mean outer product of the held-out rows, both
    rescaled by ``scoring``. The term ``‖P‖²`` is subtracted because it does not depend on ``Σ``.
    """
    band, V = scoring.scale(matrix)
    width = band.shape[1]
    total = banded.inner(band, band - 2 * scoring.products_of(held_out)[:, :width])
    if V is not None:
        total += 2 * banded.inner(band, gram(V.T, width))
        total += jnp.sum(matmul(V.T, V) ** 2)
        vectors = scoring.vectors_of(held_out)
        # Rows with missing values are scaled so that their off-diagonal products are right. Their
        # squares are then too large, so correct the diagonal.
        squares = held_out.squares * scoring.per_unit * scoring.per_unit
        excess = jnp.sum(vectors * vectors, axis=1) - squares
        total -= 2 * (jnp.sum(matmul(V.T, vectors) ** 2) - jnp.sum(V * V * excess[:, None]))
    return total / scoring.variables


class _Intermediates(NamedTuple):
    """Intermediate results from the forward pass of `dense_fit` that its gradient reuses.

    Attributes:
        band: The band term of the covariance ``Σ``.
        lower: The Cholesky factor ``L`` of the band term.
        rest: ``Lᵀ Σ⁻¹ vectors``.
        update: The Woodbury update for the low-rank term of ``Σ``, if there is one.
        along_factors: ``loadingsᵀ Σ⁻¹ vectors``.
    """

    band: Band
    lower: Float[Array, "p p"]
    rest: Vectors
    update: Update | None
    along_factors: Float[Array, "r m"]


def _forward(
    band: Band, loadings: Vectors | None, vectors: Vectors
) -> tuple[Array, _Intermediates]:
    p = len(band)
    # The cond also stops XLA from fusing the computation of the band into the reshape, which would
    # be very slow.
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
        whitened = lapack.solve_lower(lower, jnp.hstack([loadings, vectors]))
        update = woodbury.update_by(whitened[:, : loadings.shape[1]])
        rest, along_factors = woodbury.split(update, whitened[:, loadings.shape[1] :])
        logdet += woodbury.logdet(update)
    value = logdet + jnp.sum(along_factors * along_factors) + jnp.sum(rest * rest)
    value = jnp.where(lapack.is_definite(pivots, band[:, 0]), value, jnp.inf)
    return value, _Intermediates(band, lower, rest, update, along_factors)


def _backward(saved: _Intermediates, scale: Array) -> tuple[Band, Vectors | None, Vectors]:
    # The gradient with respect to Σ is Σ⁻¹ - U Uᵀ, where U = Σ⁻¹ vectors and Σ⁻¹ = L⁻ᵀ L⁻¹ - Yᵀ Y.
    p, width = saved.band.shape
    dtype = saved.band.dtype
    inverse_factor = lapack.solve_lower(saved.lower, jnp.eye(p, dtype=dtype))
    U = matmul(inverse_factor.T, saved.rest)
    subtracted = U.T
    grad_loadings = None
    if saved.update is not None:
        inner = saved.update.inner
        Y = matmul(lapack.solve_lower(inner, saved.update.basis.T), inverse_factor)
        subtracted = jnp.vstack([U.T, Y])
        solved_loadings = lapack.solve_lower(inner, Y, transpose=True).T
        grad_loadings = 2 * scale * (solved_loadings - matmul(U, saved.along_factors.T))
    both = jnp.vstack([inverse_factor, subtracted])
    signs = jnp.where(jnp.arange(len(both)) < p, 1, -1).astype(dtype)
    grad_matrix = banded.skew(matmul(both.T, signs[:, None] * both), width)
    multiplicity = jnp.where(jnp.arange(width) == 0, 1, 2).astype(dtype)
    return grad_matrix * (scale * multiplicity)[None, :], grad_loadings, 2 * scale * U


@jax.custom_vjp
def dense_fit(band: Band, loadings: Vectors | None, vectors: Vectors) -> Float[Array, ""]:
    """Return ``log det Σ + tr(vectorsᵀ Σ⁻¹ vectors)``, using a dense Cholesky factorisation.

    Here ``Σ = band + loadings loadingsᵀ``. The result is infinite if ``band`` is not positive
    definite.
    """
    value, _ = _forward(band, loadings, vectors)
    return value


dense_fit.defvjp(_forward, _backward)


def _composite_likelihood(band: Band, products: Band) -> Array:
    """Approximate ``log det Σ + tr(Σ⁻¹ P)`` when only a band of the matrix ``P`` is known.

    ``band`` holds the covariance ``Σ``, and ``products`` holds the band of ``P``, the mean outer
    product of the held-out rows. Since ``Σ⁻¹`` is dense, the trace cannot be computed exactly. The
    variables are therefore covered by windows that overlap by half, and the second half of each
    window is scored conditionally on its first half only. This composite likelihood is still a
    proper scoring rule, and equals the likelihood if one window covers all variables.
    """
    p, width = products.shape
    step = width if width == p else max(width // 2, 1)
    size = width if width == p else min(2 * step, width)

    def of_window(start: Array) -> Array:
        index = start + jnp.arange(size)
        padding = jnp.diag(index >= p).astype(band.dtype)
        lower = lapack.cholesky(banded.block(band, start, (size, size)) + padding)
        half = lapack.solve_lower(lower, banded.block(products, start, (size, size)))
        terms = jnp.diagonal(lapack.solve_lower(lower, half.T))
        terms += 2 * jnp.log(jnp.abs(jnp.diagonal(lower)))
        is_new = (start == 0) | (index >= start + size - step)
        return jnp.sum(jnp.where(is_new, terms, 0))

    starts = step * jnp.arange(1 - (size - p) // step)
    total = jnp.sum(map_independent(of_window, starts, 4 * size**2))
    return jnp.where(factorize(band).definite, total, jnp.inf)


def banded_fit(band: Band, loadings: Vectors | None, vectors: Vectors) -> Array:
    """Return ``log det Σ + tr(vectorsᵀ Σ⁻¹ vectors)``, using a banded Cholesky factorisation.

    Here ``Σ = band + loadings loadingsᵀ``. The result is infinite if ``band`` is not positive
    definite.
    """
    factored = BandMatrix(band, loadings).factor()
    total = factored.logdet() + jnp.sum(factored.squared_norms(vectors))
    return jnp.where(factored.definite, total, jnp.inf)


def _likelihood_by_patch(
    matrix: BandMatrix, vectors: Vectors, patches: int, first_order: bool
) -> Array:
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
    """Return the Gaussian negative log-likelihood of the held-out rows, per row and per variable.

    The result is infinite if the band term of the covariance ``matrix`` is not positive definite.
    ``first_order`` allows a faster method that does not support forward-mode differentiation. If
    ``patches`` exceeds 1, the columns form that many consecutive groups of equal size, which are
    scored independently.
    """
    band, loadings = scoring.scale(matrix)
    band = banded.with_diagonal(band, jnp.where(scoring.scored, band[:, 0], 1))
    if held_out.vectors is None:
        fit = _composite_likelihood(band, scoring.products_of(held_out))
    else:
        vectors = scoring.vectors_of(held_out)
        fit = _likelihood_by_patch(BandMatrix(band, loadings), vectors, patches, first_order)
    units = 2 * jnp.sum(jnp.log(jnp.where(scoring.scored, scoring.unit, 1)))
    return (LOG_2PI + (fit + units) / scoring.variables) / 2


def likelihood_of_observed(
    matrix: BandMatrix, rows: Data, centre: Centre, scoring: Scoring
) -> Array:
    """Return the Gaussian negative log-likelihood per observed entry of rows with missing values.

    The Gaussian has the covariance ``matrix`` and the mean ``centre``.
    """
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
    """Fit an estimate to the ``training`` rows, and return its loss on the ``tested`` rows."""
    if recipe.unordered:
        order = canonical_order(training)
        training = select_columns(training, order)
        tested = select_columns(tested, order)
    sample = sample_for(training, len(training.values), recipe, em_steps=steps_for(recipe.target))
    # Exact block norms do not depend on λ₀, so a vmap over many values of λ₀ computes them only
    # once.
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
