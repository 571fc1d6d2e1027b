"""How well an estimate does on held-out rows, per row and per variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import from_sample
from jaxcov._estimate.em import sample_for
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._linalg import banded, lapack, woodbury
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import condition, restricted
from jaxcov._linalg.numerics import matmul, nan_unless, nonzero, safe_sqrt
from jaxcov._linalg.structured import Factored, Structured, factor_of, factorize
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.tracing import Scalar, Size
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.products import gram
from jaxcov._statistics.sample import weighted_deviations
from jaxcov._targets.target import Target
from jaxcov._tuning.dense_likelihood import dense_fit
from jaxcov._tuning.held_out import HeldOut, hold_out


class Scoring(NamedTuple):
    """How the columns enter a loss."""

    unit: Float[Array, " p"]  # what each is divided by
    scored: Bool[Array, " p"]  # which count at all
    pairs: Band | None = None  # the band of per_unit's outer product, if it is worth keeping

    @classmethod
    def of(cls, variance: Float[Array, " p"], standardize: bool, p: Size) -> "Scoring":
        """Every column that is not constant, in its own unit or in one for all."""
        mean = jnp.sum(variance / jnp.asarray(p, variance.dtype))
        unit = safe_sqrt(variance if standardize else jnp.full_like(variance, mean))
        return cls(nonzero(unit), variance != 0)

    @property
    def per_unit(self) -> Float[Array, " p"]:
        """What to multiply each column by: zero for those that do not count."""
        return jnp.where(self.scored, 1 / self.unit, 0)

    def with_pairs(self, width: int) -> "Scoring":
        """The same, ready to scale many bands up to this wide."""
        return self._replace(pairs=banded.outer(self.per_unit, width))

    def scale(self, matrix: Structured) -> Structured:
        """The matrix in these units."""
        band, loadings = matrix
        pairs = banded.outer(self.per_unit, band.shape[1]) if self.pairs is None else self.pairs
        loadings = None if loadings is None else loadings * self.per_unit[:, None]
        return Structured(band * pairs[:, : band.shape[1]], loadings)

    @property
    def variables(self) -> Array:
        """How many count."""
        return jnp.maximum(jnp.sum(self.scored, dtype=self.unit.dtype), 1)


def _scaled_rows(held_out: HeldOut, scoring: Scoring) -> Vectors:
    assert held_out.rows is not None
    return held_out.rows * (scoring.per_unit * lax.rsqrt(nonzero(held_out.m)))[:, None]


def _scaled_products(held_out: HeldOut, scoring: Scoring) -> Band:
    assert held_out.products is not None
    return scoring.scale(Structured(held_out.products)).band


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
        own, theirs = (banded.block(x, top, (size, size)) for x in (band, products))
        lower = lapack.cholesky(own + jnp.diag(index >= p).astype(own.dtype))
        half = lapack.solve_lower(lower, theirs)
        terms = jnp.diagonal(lapack.solve_lower(lower, half.T))
        terms += 2 * jnp.log(jnp.abs(jnp.diagonal(lower)))
        return jnp.sum(jnp.where((top == 0) | (index >= top + size - step), terms, 0))

    return jnp.sum(map_independent(window, step * jnp.arange(1 - (size - p) // step), 4 * size**2))


def _banded_fit(band: Band, loadings: Vectors | None, rows: Vectors) -> Array:
    root, update = factor_of(band, loadings)
    white = root.solve(rows)
    squares = jnp.sum(white * white if update is None else woodbury.squared_norms(update, white))
    return jnp.where(root.definite, Factored(root, update).logdet() + squares, jnp.inf)


def likelihood(
    matrix: Structured,
    held_out: HeldOut,
    scoring: Scoring,
    first_order: bool = False,
    patches: int = 1,
) -> Float[Array, ""]:
    """The Gaussian negative log-likelihood; infinite if the band is not positive definite.

    With ``first_order`` it may be quicker, and has no forward derivative. Columns that fall into
    several ``patches`` are scored patch by patch.
    """
    band, loadings = scoring.scale(matrix)
    band = banded.with_diagonal(band, jnp.where(scoring.scored, band[:, 0], 1))
    if held_out.rows is None:
        fit = _by_windows(band, _scaled_products(held_out, scoring))
        fit = jnp.where(factorize(band).definite, fit, jnp.inf)
    else:
        size = len(band) // patches
        dense = first_order and sizes.now().prefers_dense(size, band.shape[1])
        fit_of = dense_fit if dense else _banded_fit
        each = (band[:, :size], loadings, _scaled_rows(held_out, scoring))
        if patches == 1:
            fit = fit_of(*each)
        else:
            each = jax.tree.map(lambda x: x.reshape(patches, size, -1), each)
            fit = jnp.sum(map_independent(lambda one: fit_of(*one), each, 4 * size**2))
    units = 2 * jnp.sum(jnp.log(jnp.where(scoring.scored, scoring.unit, 1)))
    return (LOG_2PI + (fit + units) / scoring.variables) / 2


def frobenius(
    matrix: Structured,
    held_out: HeldOut,
    scoring: Scoring,
    first_order: bool = False,
    patches: int = 1,
) -> Float[Array, ""]:
    """``‖Σ - products‖²``, less the part that does not depend on ``Σ``."""
    band, V = scoring.scale(matrix)
    total = banded.inner(band, band - 2 * _scaled_products(held_out, scoring)[:, : band.shape[1]])
    if V is not None:
        total += 2 * banded.inner(band, gram(V.T, band.shape[1]))
        total += jnp.sum(matmul(V.T, V) ** 2)
        rows = _scaled_rows(held_out, scoring)
        # Rows with gaps are scaled to give the right products off the diagonal only.
        excess = (
            jnp.sum(rows * rows, axis=1) - held_out.squares * scoring.per_unit * scoring.per_unit
        )
        total -= 2 * (jnp.sum(matmul(V.T, rows) ** 2) - jnp.sum(V * V * excess[:, None]))
    return total / scoring.variables


LOSSES = {"likelihood": likelihood, "frobenius": frobenius}


def _likelihood_of_seen(matrix: Structured, rows: Data, centre: Centre, scoring: Scoring) -> Array:
    """`likelihood` of the entries that the rows have, per entry."""
    assert rows.seen is not None
    scaled = restricted(scoring.scale(matrix), scoring.scored)
    factored, counted = factor_of(*scaled), rows.seen & scoring.scored[None, :]
    vectors = weighted_deviations(rows, centre) * scoring.per_unit[None, :]
    given = condition(scaled, factored, vectors[:, :, None], counted | ~scoring.scored[None, :])
    constants = jnp.where(counted, LOG_2PI + 2 * jnp.log(scoring.unit)[None, :], 0)
    total = jnp.sum(given.logdet + given.distance) + jnp.sum(constants)
    mean = total / (2 * nonzero(jnp.sum(counted, dtype=total.dtype)))
    return jnp.where(factored.root.definite, mean, jnp.inf)


def loss_of_fit(
    training: Data,
    rows: Data,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    *,
    layout: AnyLayout,
    loss: str,
) -> Array:
    """The loss on other ``rows`` of the fit to one data set."""
    sample = sample_for(training, len(training.values), lambda0, options, target, layout)
    matrix = from_sample(sample, lambda0, options, target, layout)._matrix
    scoring = Scoring.of(sample.S[:, 0], options.standardize, sample.p)
    finite = jnp.all(jnp.isfinite(matrix.band)) & jnp.all(
        jnp.isfinite(rows.values), where=rows.seen
    )
    if loss == "likelihood" and rows.seen is not None:
        return nan_unless(finite, _likelihood_of_seen(matrix, rows, sample.centre, scoring))
    held_out = hold_out(rows, sample.centre, matrix.band.shape[1] if loss == "frobenius" else None)
    return nan_unless(finite, LOSSES[loss](matrix, held_out, scoring))
