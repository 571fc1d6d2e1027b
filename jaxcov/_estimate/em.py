"""Rows with gaps, completed under a model: the expectation step of EM.

Pairs of columns give a covariance that is not semi-definite, and a target's parts need one that
is. Completed rows give it, as their conditional means plus the spread about those. The spread's
band would take a selected inverse for each row, so a few draws from it stand in.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import from_sample, needs, sample_of_rows, sample_of_sums, with_rows
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import condition, restricted
from jaxcov._linalg.numerics import fixed_noise, nonzero, safe_sqrt
from jaxcov._linalg.structured import Structured, factor_of, factorize
from jaxcov._runtime import loops
from jaxcov._runtime.tracing import Scalar, Size
from jaxcov._statistics import centres, products
from jaxcov._statistics.centres import Centre, Rows
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs, Sample, weighted_deviations
from jaxcov._statistics.sums import Sums
from jaxcov._targets.tapers import parzen
from jaxcov._targets.target import Target

# The share of each variance that it keeps to itself.
_RIDGE = 0.02
# A lag with this many products in all is believed by half.
_FEW_PRODUCTS = 20.0
# The pairs' own correlations get the largest power of this that leaves room to stay definite.
_STEP, _STEPS = 0.7, 8


def _stationary(by_lag: Array) -> Array:
    """The nearest correlations by lag whose spectrum is positive, once tapered."""
    width, one = len(by_lag), jnp.ones(1, by_lag.dtype)
    spectrum = jnp.fft.rfft(jnp.concatenate([one, by_lag[1:], 0 * one, by_lag[:0:-1]])).real
    by_lag = jnp.fft.irfft(jnp.maximum(spectrum, 0), 2 * width)[:width]
    return (1 - _RIDGE) * by_lag / by_lag[0]


def _first_guess(S: Band, counts: Band) -> Band:
    """Correlations that depend on the lag alone, plus what each pair credibly adds.

    From the diagonal EM would need about a hundred steps when nine entries in ten are missing.
    """
    width, scale = S.shape[1], safe_sqrt(S[:, 0])
    counts = jnp.where(banded.outer(jnp.sign(scale), width) > 0, counts, 0)
    total, R = jnp.sum(counts, axis=0) + _FEW_PRODUCTS, banded.correlation(S)
    by_lag = jnp.sum(R * counts, axis=0) / total
    own = R - by_lag[None, :]
    spread = jnp.sum(jnp.where(counts > 0, counts * own * own - 1, 0), axis=0) / total
    signal = counts * jnp.maximum(spread, 0)[None, :]
    window = parzen(width, width).astype(S.dtype)[None, :]

    def mixed(share: Array) -> Band:
        R = _stationary(by_lag)[None, :] + share * own * signal / (1 + signal)
        return banded.with_diagonal(R * window * banded.outer(scale, width), S[:, 0])

    def lowered(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, definite = state

        def attempt() -> tuple[Array, Array]:
            band = restricted(Structured(lax.stop_gradient(mixed(share))), scale > 0).band
            return _STEP * share, factorize(band).definite

        return loops.cond(definite, lambda: state, attempt)

    start = jnp.asarray(1 / _STEP, S.dtype), jnp.array(False)
    share, definite = loops.fori_loop(_STEPS, lowered, start)
    return mixed(jnp.where(definite, share, 0))


DRAWS = 2
# EM stops after so many steps, or once one gains less than this in nats for each value.
MOST_STEPS, LEAST_GAIN = 12, 1e-3
# The draws' waves repeat after this many, whose square fits in 32 bits.
_LONGEST_PERIOD = 2**15


class Model(NamedTuple):
    """A positive definite Gaussian, but for columns of no variance, which it knows nothing of."""

    matrix: Structured
    centre: Centre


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

    def total_loss(self, data: Data) -> tuple[Array, Array]:
        """The weighted sums of the loss and of the values over the rows that count."""
        each = jnp.ones_like(self.loss) if data.weights is None else data.weights.each
        each = each if data.mask is None else jnp.where(data.mask, each, 0)
        return jnp.sum(jnp.where(each > 0, each * self.loss, 0)), jnp.sum(each * self.values)


def first_model(pairwise: Sample, rank: int) -> Model:
    """The model to start from."""
    S, counts = pairwise.S, pairwise.counts
    assert counts is not None
    loadings = jnp.zeros((len(S), rank), S.dtype) if rank else None
    return Model(Structured(_first_guess(S, counts), loadings), pairwise.centre)


def next_model(earlier: Model, matrix: Structured, centre: Centre) -> Model:
    """The estimate as a model; the earlier one if it is not positive definite."""
    matrix = matrix._replace(band=banded.widen(matrix.band, earlier.matrix.band.shape[1]))
    definite = factorize(restricted(matrix, matrix.band[:, 0] > 0).band).definite
    return Model(
        jax.tree.map(functools.partial(jnp.where, definite), matrix, earlier.matrix), centre
    )


def _noise(chosen: Array, p: int, dtype: Any) -> Float[Array, "n p draws"]:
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
    assert data.seen is not None
    (n, p), dtype, live = data.values.shape, data.values.dtype, with_values(data)
    known = model.matrix.band[:, 0] > 0
    matrix = restricted(model.matrix, known)
    whole = factor_of(*matrix)
    rows = jnp.where(data.seen, centres.deviations(data.values, data.base, model.centre), 0)
    noise = _noise(live, p, dtype).swapaxes(0, 1).reshape(p, n * DRAWS)
    draws = whole.colour(noise).reshape(p, n, DRAWS).swapaxes(0, 1)
    vectors = jnp.where(known[None, :, None], jnp.concatenate([rows[:, :, None], draws], 2), 0)
    gaps = ~data.seen & known[None, :] & live[:, None]
    expected, distance, logdet = condition(matrix, whole, vectors, ~gaps)
    spread = jnp.where(gaps[:, :, None], draws - expected[:, :, 1:], 0) / math.sqrt(DRAWS)
    values = jnp.where(live, jnp.sum(data.seen & known[None, :], axis=1, dtype=dtype), 0)
    loss = jnp.where(live, (values * LOG_2PI + logdet + distance) / 2, 0)
    return Completed(
        jnp.where(gaps, expected[:, :, 0], rows), jnp.moveaxis(spread, 2, 0), loss, values
    )


def weighted_spread(data: Data, completed: Completed) -> Rows:
    """The spread of all rows as one list of vectors, times the roots of their weights."""
    roots = 1 if data.weights is None else safe_sqrt(data.weights.each)[None, :, None]
    return (completed.spread * roots).reshape(-1, data.values.shape[1])


def sample_of_completed(
    data: Data,
    model: Model,
    completed: Completed,
    pairwise: Sample,
    options: Options,
    wanted: Needs,
) -> Sample:
    """The expected sample. Its thresholds still follow the pairs, and constants stay constant."""
    varies, live, width = pairwise.S[:, 0] > 0, with_values(data), pairwise.S.shape[1]
    base = jnp.where(varies[None, :], model.centre, pairwise.centre)
    rows = Data(jnp.where(varies[None, :], completed.means, 0), base, live, data.weights)
    spread = jnp.where(varies[None, :], weighted_spread(data, completed), 0)
    sums = Sums.of(rows, width)
    sums = sums._replace(scatter=sums.scatter + products.gram(spread, width))
    sample = sample_of_sums(sums, jnp.sum(live, dtype=spread.dtype), options)
    if any(wanted[1:]):
        sample = with_rows(
            sample, jnp.vstack([weighted_deviations(rows, sample.centre), spread]), wanted
        )
    return sample._replace(n=pairwise.n, counts=pairwise.counts)


def expected_sample(
    data: Data,
    count: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    layout: AnyLayout,
    steps: Size = MOST_STEPS,
) -> Sample:
    """The sample at which EM comes to rest, with the estimator in place of the maximisation."""
    wanted = needs(target, layout)
    pairwise = sample_of_rows(data, count, options, Needs(wanted.width))
    start = first_model(pairwise, wanted.rank)

    def changing(sample: Sample) -> dict[str, Any]:
        return {name: getattr(sample, name) for name in ("S", "centre", "loadings", "rows")}

    def advance(model: Model, earlier: Array) -> tuple[Any, ...]:
        completed = complete(data, model)
        sample = sample_of_completed(data, model, completed, pairwise, options, wanted)
        matrix = from_sample(sample, lambda0, options, target, layout)._matrix
        total, values = completed.total_loss(data)
        loss = total / nonzero(values)
        gained = loss < earlier - LEAST_GAIN
        return gained, next_model(model, matrix, sample.centre), loss, changing(sample)

    def step(number: Array, state: Any) -> Any:
        return loops.cond(state[0] & (number < steps), lambda: advance(*state[1:3]), lambda: state)

    rows = jnp.zeros_like(jnp.tile(data.values, (1 + DRAWS, 1))) if wanted.with_rows else None
    blank = changing(pairwise._replace(loadings=start.matrix.loadings, rows=rows))
    state = (jnp.array(True), start, jnp.array(jnp.inf, pairwise.S.dtype), blank)
    return pairwise._replace(**loops.fori_loop(MOST_STEPS, step, state)[3])


def sample_for(
    data: Data,
    count: Scalar,
    lambda0: Scalar,
    options: Options,
    target: Target | None,
    layout: AnyLayout,
) -> Sample:
    """The sample that a fit starts from. Gaps are completed for a target that can be a model."""
    if target is None:
        return sample_of_rows(data, count, options, Needs(layout.width), layout.period)
    if data.seen is None or any(part.flat for part in target._parts):
        return sample_of_rows(data, count, options, needs(target, layout))
    return expected_sample(data, count, lambda0, options, target, layout)
