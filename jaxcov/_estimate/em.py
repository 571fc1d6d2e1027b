"""Rows with gaps, completed under a model: the expectation step of EM.

Pairs of columns give a covariance that is not semi-definite, and a target's parts need one that
is. Completed rows give it, as their conditional means plus the spread about those. The spread's
band would take a selected inverse for each row, so a few draws from it stand in.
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
# EM stops after so many steps, or once one gains less than this in nats for each value.
MOST_STEPS = 12
LEAST_GAIN = 1e-3
# The draws' waves repeat after this many, whose square fits in 32 bits.
_LONGEST_PERIOD = 2**15


class Model(NamedTuple):
    """A positive definite Gaussian, but for columns of no variance, which it knows nothing of."""

    matrix: BandMatrix
    centre: Centre


class TotalLoss(NamedTuple):
    """The negative log-likelihood of some rows, and how many values it covers; both weighted."""

    loss: Array
    values: Array


class Completed(NamedTuple):
    """Each row under a model.

    Attributes:
        means: The row about the model's centre, with conditional means in its gaps.
        spread: Vectors whose products add up to about its conditional covariance.
        loss: The negative log-likelihood of the entries that it has.
        values: How many of them that covers.
    """

    means: Rows
    spread: Float[Array, "draws n p"]
    loss: Float[Array, " n"]
    values: Float[Array, " n"]

    def total_loss(self, data: Data) -> TotalLoss:
        """The loss of all the rows that count."""
        weights = jnp.ones_like(self.loss) if data.weights is None else data.weights.each
        if data.mask is not None:
            weights = jnp.where(data.mask, weights, 0)
        loss = jnp.sum(jnp.where(weights > 0, weights * self.loss, 0))
        return TotalLoss(loss, values=jnp.sum(weights * self.values))


def first_model(pairwise: Sample, rank: int) -> Model:
    """The model to start from, with room for so many factors."""
    S = pairwise.S
    assert pairwise.pair_rows is not None
    loadings = jnp.zeros((len(S), rank), S.dtype) if rank else None
    return Model(BandMatrix(initial_model(S, pairwise.pair_rows), loadings), pairwise.centre)


def next_model(earlier: Model, matrix: BandMatrix, centre: Centre) -> Model:
    """An estimate as a model; the earlier model's matrix if it is not positive definite."""
    matrix = matrix._replace(band=banded.widen(matrix.band, earlier.matrix.band.shape[1]))
    definite = factorize(restricted(matrix, matrix.band[:, 0] > 0).band).definite
    matrix = jax.tree.map(functools.partial(jnp.where, definite), matrix, earlier.matrix)
    return Model(matrix, centre)


def _noise(chosen: Array, p: int, dtype: DTypeLike) -> Float[Array, "n p draws"]:
    """Waves with scrambled signs, whose columns are exactly orthogonal over the chosen rows.

    Random draws would drown what little a row with few values has to say.
    """
    period = jnp.clip(DRAWS * jnp.sum(chosen, dtype=jnp.int32), 1, _LONGEST_PERIOD)
    place = jnp.cumsum(chosen, dtype=jnp.int32)
    wave = (DRAWS * place[:, None] + jnp.arange(DRAWS, dtype=jnp.int32)[None, :]) % period
    column = jnp.arange(p, dtype=jnp.int32) % period
    turns = (wave[:, None, :] * column[None, :, None] % period).astype(dtype) / period.astype(dtype)
    signs = jnp.where(fixed_noise(p, 1, dtype) < 0, -1, 1).astype(dtype)
    return math.sqrt(2) * jnp.sin(2 * math.pi * turns + math.pi / 4) * signs[None]


def with_values(data: Data) -> Array:
    """Which rows count and have any value."""
    present = centres.counted(data)
    assert present is not None
    return jnp.any(present, axis=1)


def complete(data: Data, model: Model) -> Completed:
    """Condition each row that counts on the entries that it has."""
    assert data.observed is not None
    n, p = data.values.shape
    dtype = data.values.dtype
    live = with_values(data)
    known = model.matrix.band[:, 0] > 0
    matrix = restricted(model.matrix, known)
    factored = matrix.factor()

    rows = jnp.where(data.observed, centres.deviations(data.values, data.base, model.centre), 0)
    noise = _noise(live, p, dtype).swapaxes(0, 1).reshape(p, n * DRAWS)
    draws = factored.colour(noise).reshape(p, n, DRAWS).swapaxes(0, 1)
    vectors = jnp.where(known[None, :, None], jnp.concatenate([rows[:, :, None], draws], 2), 0)
    gaps = ~data.observed & known[None, :] & live[:, None]
    given = condition(matrix, factored, vectors, ~gaps)

    # What is left of a draw, once it is conditioned like the row, has the row's conditional spread.
    spread = jnp.where(gaps[:, :, None], draws - given.expected[:, :, 1:], 0) / math.sqrt(DRAWS)
    values = jnp.where(live, jnp.sum(data.observed & known[None, :], axis=1, dtype=dtype), 0)
    return Completed(
        means=jnp.where(gaps, given.expected[:, :, 0], rows),
        spread=jnp.moveaxis(spread, 2, 0),
        loss=jnp.where(live, (values * LOG_2PI + given.logdet + given.distance) / 2, 0),
        values=values,
    )


def weighted_spread(data: Data, completed: Completed) -> Rows:
    """The spread of all rows as one list of vectors, times the roots of their weights."""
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
    """The expected sample. Its thresholds still follow the pairs, and constants stay constant."""
    varies = pairwise.variances[None, :] > 0
    live = with_values(data)
    width = pairwise.S.shape[1]
    rows = Data(
        values=jnp.where(varies, completed.means, 0),
        base=jnp.where(varies, model.centre, pairwise.centre),
        mask=live,
        weights=data.weights,
    )
    spread = jnp.where(varies, weighted_spread(data, completed), 0)
    sums = Sums.of(rows, width)
    sums = sums._replace(scatter=sums.scatter + products.gram(spread, width))
    count = jnp.sum(live, dtype=spread.dtype)
    sample = sample_of(sums, count, Needs(width), assume_centered=assume_centered)
    if needs.beyond_band:
        vectors = jnp.vstack([weighted_deviations(rows, sample.centre), spread])
        sample = with_rows(sample, vectors, needs)
    return sample._replace(n=pairwise.n, counts=pairwise.counts, space=pairwise.space)


class _Step(NamedTuple):
    """The state of EM: its model, that model's predecessor's loss, and what changes in a sample."""

    gaining: Array
    model: Model
    loss: Array
    S: Band
    centre: Centre
    loadings: Loadings | None
    rows: Rows | None


def _at_rest(data: Data, pairwise: Sample, recipe: Recipe, most_steps: Size) -> Sample:
    """The sample at which EM comes to rest, with the estimator in place of the maximisation."""
    needs = recipe.needs
    assume_centered = recipe.options.assume_centered

    def advance(last: _Step) -> _Step:
        completed = complete(data, last.model)
        sample = sample_of_completed(
            data, last.model, completed, pairwise, needs, assume_centered=assume_centered
        )
        total = completed.total_loss(data)
        loss = total.loss / nonzero(total.values)
        return _Step(
            gaining=loss < last.loss - LEAST_GAIN,
            model=next_model(last.model, fit_sample(sample, recipe).matrix, sample.centre),
            loss=loss,
            S=sample.S,
            centre=sample.centre,
            loadings=sample.loadings,
            rows=sample.rows,
        )

    def step(number: Array, last: _Step) -> _Step:
        return loops.cond(last.gaining & (number < most_steps), lambda: advance(last), lambda: last)

    model = first_model(pairwise, needs.rank)
    start = _Step(
        gaining=jnp.array(True),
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
    """The ``em_steps`` of a fit. Only a target that stays semi-definite can make it a model."""
    if target is None or any(part.flat for part in target._parts):
        return None
    return MOST_STEPS


def sample_for(table: Data | Sums, count: Scalar, recipe: Recipe, em_steps: Size | None) -> Sample:
    """The sample that a recipe needs. Gaps are completed in up to ``em_steps``, if any is given."""
    make = functools.partial(
        sample_of,
        table,
        count,
        assume_centered=recipe.options.assume_centered,
        space=recipe.layout.space,
    )
    if em_steps is not None and isinstance(table, Data) and table.observed is not None:
        return _at_rest(table, make(Needs(recipe.needs.width)), recipe, em_steps)
    if recipe.target is None:
        return make(recipe.needs, period=recipe.layout.period)
    return make(recipe.needs)
