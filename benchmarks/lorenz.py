"""Compare jaxcov with Gaspari-Cohn localisation in an ensemble Kalman filter on Lorenz-96.

The model has 40 variables on a circle and a forcing of 8. The filter is a stochastic one with 20
members, written as one ``lax.scan``. Every 0.05 time units, either all variables or every other one
are observed with noise of variance 1, and each member is updated with its own perturbed copy of the
observations. The error is the root mean squared difference between the analysis mean and the truth,
averaged over the cycles after the first 100. All computation is in float32, and no data is needed.

jaxcov is tuned once, without access to the truth, on one forecast ensemble from a spin-up run that
uses a fixed taper. Each cycle then refits with the tuned options, and updates the ensemble with
`Estimate.condition`. The baseline multiplies the sample covariance by the Gaspari-Cohn function of
the chordal distance, which is zero beyond twice the radius.

Both filters inflate the forecast about its mean. The inflation factor, and the baseline's radius,
are chosen by grid search to minimise the error on a separate run. The reported errors come from
five other runs, which are the same for all filters. "In hindsight" means that the baseline was
tuned on those five runs instead.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from field_peers import Layout, gaspari_cohn
from jax import Array
from shared import Matrix, header, row

import jaxcov

P = 40
MEMBERS = 20
FORCING = 8.0
STEP = 0.05
NOISE = 1.0
BURN_IN = 100
CIRCLE = jaxcov.Grid((P,), periodic=(0,))
SETTINGS = {"all": np.ones(P, bool), "every other": np.arange(P) % 2 == 0}
INFLATIONS = 1.0, 1.01, 1.02, 1.03, 1.05, 1.08
RADII = 4, 6, 7, 8, 9, 10, 12, 14, 16
SPIN_UP = 400
TUNING_SEED = 0
SEEDS = range(1, 6)
TUNED_AT = 200, 400  # two cycles of the spin-up, to show how much the choice matters

Update = Callable[[Array, Array], Array]
Filter = Callable[..., tuple[Array, Array]]  # takes an inflation and an `experiment`


def advance(x: Array) -> Array:
    """Advance the state by one step of the classical Runge-Kutta method."""

    def slope(x: Array) -> Array:
        return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + FORCING

    a = slope(x)
    b = slope(x + STEP / 2 * a)
    c = slope(x + STEP / 2 * b)
    return x + STEP / 6 * (a + 2 * b + 2 * c + slope(x + STEP * c))


@jax.jit
def on_attractor(key: Array) -> Array:
    return jax.lax.fori_loop(0, 500, lambda _, x: advance(x), jax.random.normal(key, (P,)))


@functools.cache
def experiment(seed: int, cycles: int) -> tuple[Matrix, Matrix, Matrix]:
    """Return the initial truth and ensemble, and the observation errors by cycle and member."""
    rng = np.random.default_rng(seed)
    truth = np.asarray(on_attractor(jax.random.key(seed)))
    ensemble = truth + rng.standard_normal(P) + rng.standard_normal((MEMBERS, P))
    errors, perturbations = (rng.standard_normal((cycles, k, P)) for k in (1, MEMBERS))
    errors = np.sqrt(NOISE) * (errors + perturbations - perturbations.mean(axis=1, keepdims=True))
    return truth, ensemble.astype(np.float32), errors.astype(np.float32)


def assimilate(
    update: Update, observed: Matrix, inflation: float, truth: Array, ensemble: Array, errors: Array
) -> tuple[Array, Array]:
    """Run the filter, and return the analysis error and the forecast ensemble of each cycle."""

    def cycle(state: tuple[Array, Array], error: Array) -> tuple[Any, Any]:
        truth, forecast = map(advance, state)
        forecast += (inflation - 1) * (forecast - forecast.mean(axis=0))
        analysis = update(forecast, jnp.where(observed, truth + error, jnp.nan))
        return (truth, analysis), (jnp.sqrt(jnp.mean((analysis.mean(0) - truth) ** 2)), forecast)

    return jax.lax.scan(cycle, (truth, ensemble), errors)[1]


def with_jaxcov(lambda0: Any, options: dict[str, Any]) -> Update:
    def update(ensemble: Array, observations: Array) -> Array:
        estimate = jaxcov.fit(ensemble, lambda0, **options)
        return estimate.condition(observations, noise=NOISE, mean=ensemble).mean

    return update


def window(radius: float) -> Matrix:
    """Return the Gaspari-Cohn taper of the chordal distance, which is 0 beyond twice the radius."""
    offsets = Layout(np.arange(P)[:, None], np.ones(P, bool), (0,)).squared_offsets()
    return gaspari_cohn(np.sqrt(offsets[..., 0]) / radius)


@jax.jit
def localised(W: Array, observed: Array, *arguments: Any) -> tuple[Array, Array]:
    """Run `assimilate` with the sample covariance times the taper ``W``, using dense formulas."""

    def update(ensemble: Array, observations: Array) -> Array:
        HC = observed[:, None] * W * jnp.cov(ensemble, rowvar=False)
        factor = jax.scipy.linalg.cho_factor(HC * observed + NOISE * jnp.eye(P))
        innovations = jnp.where(observed, observations - ensemble, 0)
        return ensemble + jax.scipy.linalg.cho_solve(factor, innovations.T).T @ HC

    return assimilate(update, observed, *arguments)


@jax.jit
def spin_up(observed: Array, *start: Array) -> Array:
    """Return the forecast ensembles of an untuned filter with a fixed taper."""
    options = {"geometry": CIRCLE, "shrinkage": 1.0, "target": {"sample, taper 16": 1.0}}
    return assimilate(with_jaxcov(1.0, options), observed, 1.05, *start)[1]


def errors_of(run: Filter, inflation: float, seeds: Iterable[int], cycles: int) -> Matrix:
    """Return the mean analysis error for each seed, or infinity where the filter overflowed."""
    errors = [np.mean(run(inflation, *experiment(seed, cycles))[0][BURN_IN:]) for seed in seeds]
    return np.where(np.isfinite(errors), errors, np.inf)


def best(
    filters: dict[Any, Filter], seeds: Iterable[int], cycles: int
) -> tuple[Any, float, Matrix]:
    """Choose the best filter and inflation on ``seeds``; return both and the errors on `SEEDS`."""
    key, inflation = min(
        itertools.product(filters, INFLATIONS),
        key=lambda choice: errors_of(filters[choice[0]], choice[1], seeds, cycles).mean(),
    )
    return key, inflation, errors_of(filters[key], inflation, SEEDS, cycles)


def compare(setting: str, cycles: int) -> None:
    observed = SETTINGS[setting]
    peers = {radius: functools.partial(localised, window(radius), observed) for radius in RADII}
    peer = best(peers, [TUNING_SEED], cycles)

    def report(name: str, key: Any, inflation: float, errors: Matrix) -> None:
        mean = errors.mean()
        spread = f"{errors.min():.3f} to {errors.max():.3f}"
        ratio = f"{mean / peer[2].mean():.2f}"
        row(setting, name.format(key), f"{inflation:.2f}", f"{mean:.3f}", spread, ratio)

    report("Gaspari-Cohn, radius {}", *peer)
    report("Gaspari-Cohn in hindsight, radius {}", *best(peers, SEEDS, cycles))
    forecasts = np.asarray(spin_up(observed, *experiment(TUNING_SEED, SPIN_UP)))
    for cycle in TUNED_AT:
        tuning = jaxcov.tune(forecasts[cycle - 1], geometry=CIRCLE, progress=False)
        update = with_jaxcov(tuning.lambda0, tuning.options)
        run = jax.jit(functools.partial(assimilate, update, observed))
        report("jaxcov, tuned at cycle {}", *best({cycle: run}, [TUNING_SEED], cycles))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cycles", type=int, default=1000, help="the number of cycles in each run")
    arguments = parser.parse_args()
    if arguments.cycles <= BURN_IN:
        parser.error(f"a run needs more than {BURN_IN} cycles")
    header("observed", "covariance", "inflation", "error", "range of the runs", "error ratio")
    for setting in SETTINGS:
        compare(setting, arguments.cycles)


if __name__ == "__main__":
    main()
