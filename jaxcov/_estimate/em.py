"""Estimates the sample covariance of data with missing values by expectation-maximisation (EM).

A covariance that is computed from pairwise complete observations need not be positive
semi-definite, but the shrinkage target must be built from one that is. The E-step provides one: the
covariance of the imputed rows, plus the mean conditional covariance of the missing values.
Computing the band of that conditional covariance exactly would take a selected inversion for each
row, so it is approximated with a few draws.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcov._estimate.assembly import Recipe, fit_sample
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._estimate.initial_model import initial_model
from jaxcov._estimate.samples import sample_of, with_rows
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix, factorize
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import condition, restricted
from jaxcov._linalg.numerics import fixed_noise, nonzero, safe_sqrt
from jaxcov._runtime import loops
from jaxcov._runtime.tracing import Scalar, Size
from jaxcov._statistics import centres, products
from jaxcov._statistics.centres import Centre, Rows
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Loadings, Needs, Sample, weighted_deviations
from jaxcov._statistics.sums import Sums
from jaxcov._targets.target import Target

DRAWS = 2
# EM stops after `MOST_STEPS` iterations, or when an iteration improves the log-likelihood by less
# than `LEAST_GAIN` nats per observed value.
MOST_STEPS = 12
LEAST_GAIN = 1e-3
# The maximum period of the sinusoids in `_orthogonal_noise`. Its square must fit in an int32.
_MAX_PERIOD = 2**15


class Model(NamedTuple):
    """The Gaussian distribution under which EM imputes the missing values.

    The covariance is positive definite, except that columns may have zero variance. Such columns
    are ignored in conditioning.
    """

    matrix: BandMatrix
    centre: Centre


class TotalLoss(NamedTuple):
    """The total negative log-likelihood of a set of rows, and their number of observed values.

    Both sums are weighted by the row weights.
    """

    loss: Array
    values: Array


class Completed(NamedTuple):
    """The result of the E-step of EM, for each row of the data.

    Attributes:
        means: The row minus the model's mean, with conditional means imputed for missing values.
        spread: Vectors whose outer products sum to approximately the row's conditional covariance.
        loss: The negative log-likelihood of the row's observed entries.
        values: The number of observed entries that ``loss`` covers.
    """

    means: Rows
    spread: Float[Array, "draws n p"]
    loss: Float[Array, " n"]
    values: Float[Array, " n"]

    def total_loss(self, data: Data) -> TotalLoss:
        """Return the weighted totals of the loss and the observed counts over unmasked rows."""
        weights = jnp.ones_like(self.loss) if data.weights is None else data.weights.each
        if data.mask is not None:
            weights = jnp.where(data.mask, weights, 0)
        loss = jnp.sum(jnp.where(weights > 0, weights * self.loss, 0))
        return TotalLoss(loss, values=jnp.sum(weights * self.values))


def first_model(pairwise: Sample, rank: int) -> Model:
    """Return the Gaussian model that EM starts from, given the pairwise sample covariance.

    The model has ``rank`` columns of zero loadings, so that its shape matches later iterations.
    """
    S = pairwise.S
    assert pairwise.pair_rows is not None
    loadings = jnp.zeros((len(S), rank), S.dtype) if rank else None
    return Model(BandMatrix(initial_model(S, pairwise.pair_rows), loadings), pairwise.centre)


def next_model(earlier: Model, matrix: BandMatrix, centre: Centre) -> Model:
    """Return the model for the next EM iteration, with covariance ``matrix`` and mean ``centre``.

    If ``matrix`` is not positive definite, the covariance of the ``earlier`` model is kept.
    """
    matrix = matrix._replace(band=banded.widen(matrix.band, earlier.matrix.band.shape[1]))
    definite = factorize(restricted(matrix, matrix.band[:, 0] > 0).band).definite
    matrix = jax.tree.map(functools.partial(jnp.where, definite), matrix, earlier.matrix)
    return Model(matrix, centre)


def _orthogonal_noise(chosen: Array, p: int, dtype: DTypeLike) -> Float[Array, "n p draws"]:
    """Return a deterministic substitute for white noise, made of sinusoids with random signs.

    The ``p`` columns are exactly orthogonal over the rows that the mask ``chosen`` selects, up to
    the period of the sinusoids. The sampling error of random draws would swamp the information in
    rows that have few observed values.
    """
    period = jnp.clip(DRAWS * jnp.sum(chosen, dtype=jnp.int32), 1, _MAX_PERIOD)
    row_number = jnp.cumsum(chosen, dtype=jnp.int32)
    wave = (DRAWS * row_number[:, None] + jnp.arange(DRAWS, dtype=jnp.int32)[None, :]) % period
    column = jnp.arange(p, dtype=jnp.int32) % period
    phase = (wave[:, None, :] * column[None, :, None] % period).astype(dtype) / period.astype(dtype)
    signs = jnp.where(fixed_noise(p, 1, dtype) < 0, -1, 1).astype(dtype)
    return math.sqrt(2) * jnp.sin(2 * math.pi * phase + math.pi / 4) * signs[None]


def with_values(data: Data) -> Array:
    """Return a mask of the rows that are included in the fit and have an observed value."""
    present = centres.counted(data)
    assert present is not None
    return jnp.any(present, axis=1)


def complete(data: Data, model: Model) -> Completed:
    """Run the E-step of EM: condition each row on its observed entries under a Gaussian model.

    Masked rows and rows with no observed value are skipped.
    """
    assert data.observed is not None
    n, p = data.values.shape
    dtype = data.values.dtype
    active = with_values(data)
    has_variance = model.matrix.band[:, 0] > 0
    matrix = restricted(model.matrix, has_variance)
    factored = matrix.factor()

    rows = jnp.where(data.observed, centres.deviations(data.values, data.base, model.centre), 0)
    noise = _orthogonal_noise(active, p, dtype).swapaxes(0, 1).reshape(p, n * DRAWS)
    draws = factored.colour(noise).reshape(p, n, DRAWS).swapaxes(0, 1)
    vectors = jnp.where(
        has_variance[None, :, None], jnp.concatenate([rows[:, :, None], draws], 2), 0
    )
    missing = ~data.observed & has_variance[None, :] & active[:, None]
    given = condition(matrix, factored, vectors, ~missing)

    # A draw minus its conditional mean, given the entries that the row observes, has the row's
    # conditional covariance.
    spread = jnp.where(missing[:, :, None], draws - given.expected[:, :, 1:], 0) / math.sqrt(DRAWS)
    values = jnp.where(
        active, jnp.sum(data.observed & has_variance[None, :], axis=1, dtype=dtype), 0
    )
    return Completed(
        means=jnp.where(missing, given.expected[:, :, 0], rows),
        spread=jnp.moveaxis(spread, 2, 0),
        loss=jnp.where(active, (values * LOG_2PI + given.logdet + given.distance) / 2, 0),
        values=values,
    )


def weighted_draws(data: Data, completed: Completed) -> Rows:
    """Stack the draws that represent the rows' conditional covariances into one matrix.

    Each draw is multiplied by the square root of its row's weight.
    """
    spread = completed.spread
    if data.weights is not None:
        spread = spread * safe_sqrt(data.weights.each)[None, :, None]
    return spread.reshape(-1, data.values.shape[1])


def sample_of_completed(
    data: Data,
    model: Model,
    completed: Completed,
    pairwise: Sample,
    needs: Needs,
    *,
    assume_centered: bool,
) -> Sample:
    """Return the expected sample covariance and mean, given the result of the E-step.

    The sample sizes, which set the thresholds, are still those of the ``pairwise`` sample. Columns
    that are constant in the observed data keep a variance of zero.
    """
    varies = pairwise.variances[None, :] > 0
    active = with_values(data)
    width = pairwise.S.shape[1]
    rows = Data(
        values=jnp.where(varies, completed.means, 0),
        base=jnp.where(varies, model.centre, pairwise.centre),
        mask=active,
        weights=data.weights,
    )
    spread = jnp.where(varies, weighted_draws(data, completed), 0)
    sums = Sums.of(rows, width)
    sums = sums._replace(scatter=sums.scatter + products.gram(spread, width))
    count = jnp.sum(active, dtype=spread.dtype)
    sample = sample_of(sums, count, Needs(width), assume_centered=assume_centered)
    if needs.beyond_band:
        vectors = jnp.vstack([weighted_deviations(rows, sample.centre), spread])
        sample = with_rows(sample, vectors, needs)
    return sample._replace(n=pairwise.n, counts=pairwise.counts, space=pairwise.space)


class _EMState(NamedTuple):
    """The state of the EM iteration.

    Attributes:
        improving: Whether the last iteration reduced the loss by more than `LEAST_GAIN`.
        model: The model for the next E-step.
        loss: The negative log-likelihood per observed value, under the previous model.
        S: The band of the expected sample covariance. It and the remaining attributes are the
            fields of `Sample` that change between iterations.
    """

    improving: Array
    model: Model
    loss: Array
    S: Band
    centre: Centre
    loadings: Loadings | None
    rows: Rows | None


def _run_em(data: Data, pairwise: Sample, recipe: Recipe, max_steps: Size) -> Sample:
    """Run EM to convergence or for ``max_steps`` iterations, and return the expected sample.

    The M-step applies the estimator in ``recipe``, instead of maximising the likelihood. The first
    model is built from ``pairwise``, the covariance of the pairwise complete observations.
    """
    needs = recipe.needs
    assume_centered = recipe.options.assume_centered

    def advance(last: _EMState) -> _EMState:
        completed = complete(data, last.model)
        sample = sample_of_completed(
            data, last.model, completed, pairwise, needs, assume_centered=assume_centered
        )
        total = completed.total_loss(data)
        loss = total.loss / nonzero(total.values)
        return _EMState(
            improving=loss < last.loss - LEAST_GAIN,
            model=next_model(last.model, fit_sample(sample, recipe).matrix, sample.centre),
            loss=loss,
            S=sample.S,
            centre=sample.centre,
            loadings=sample.loadings,
            rows=sample.rows,
        )

    def step(number: Array, last: _EMState) -> _EMState:
        return loops.cond(
            last.improving & (number < max_steps), lambda: advance(last), lambda: last
        )

    model = first_model(pairwise, needs.rank)
    start = _EMState(
        improving=jnp.array(True),
        model=model,
        loss=jnp.array(jnp.inf, pairwise.S.dtype),
        S=pairwise.S,
        centre=pairwise.centre,
        loadings=model.matrix.loadings,
        rows=jnp.zeros_like(jnp.tile(data.values, (1 + DRAWS, 1))) if needs.with_rows else None,
    )
    end = loops.fori_loop(MOST_STEPS, step, start)
    return pairwise._replace(S=end.S, centre=end.centre, loadings=end.loadings, rows=end.rows)


def steps_for(target: Target | None) -> int | None:
    """Return the maximum number of EM iterations for a shrinkage target, or ``None`` to skip EM.

    EM needs a positive definite model, so it is skipped if there is no target, or if the target has
    a flat-topped taper, which does not preserve positive semi-definiteness.
    """
    if target is None or any(part.flat for part in target._parts):
        return None
    return MOST_STEPS


def sample_for(table: Data | Sums, count: Scalar, recipe: Recipe, em_steps: Size | None) -> Sample:
    """Compute the sample covariance and the other statistics that a fit with ``recipe`` requires.

    Args:
        table: The data rows, or their sums of products.
        count: The number of rows, excluding padding.
        recipe: The settings of the estimator.
        em_steps: The maximum number of EM iterations for rows with missing values. With ``None``,
            or with sums, the covariance is computed from pairwise complete observations.
    """
    make = functools.partial(
        sample_of,
        table,
        count,
        assume_centered=recipe.options.assume_centered,
        space=recipe.layout.space,
    )
    if em_steps is not None and isinstance(table, Data) and table.observed is not None:
        return _run_em(table, make(Needs(recipe.needs.width)), recipe, em_steps)
    if recipe.target is None:
        return make(recipe.needs, period=recipe.layout.period)
    return make(recipe.needs)
