"""Compare covariance estimators on the same simulated data sets, in a Monte Carlo study."""

import math
from collections.abc import Mapping
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxcov._runtime.arguments import random_key, whole_number
from jaxcov._runtime.batches import batchable
from jaxcov._runtime.progress import progress_bar
from jaxcov._studies import Results, concatenated
from jaxcov.simulate._draws import Model
from jaxcov.simulate._estimators import Estimator
from jaxcov.simulate._experiment import Design, Experiment, Hardware, check_estimators
from jaxcov.simulate._noise import DEFAULT_DF, NoiseFunction, read_df, read_noise
from jaxcov.simulate._scoring import LossFunction, loss_name, read_loss


def monte_carlo(
    key: Array,
    model: Model | Any,
    n: int,
    p: int,
    estimators: Mapping[Any, Estimator],
    *,
    replicates: int = 200,
    loss: str | LossFunction = "spectral",
    noise: str | NoiseFunction = "gaussian",
    df: float = DEFAULT_DF,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Results:
    """Compare covariance estimators by their errors on simulated data sets.

    Each replicate draws a covariance from the model and one data set with that covariance, to which
    every estimator is applied. Up to rounding error, a replicate depends only on ``key`` and on its
    index, and not on the chunk size or the devices. A replicate counts as a failure of an estimator
    if the estimate is not finite and symmetric, or if the loss needs a positive definite matrix and
    the estimate or the truth is not. So does a ``LinAlgError`` or ``FloatingPointError``. Any other
    exception is raised, with the estimator's name. For several models, sizes or losses, use
    `study`.

    JAX functions are compiled and batched. A model, noise function, estimator or loss is instead
    called once for each replicate if JAX cannot trace it, as with scikit-learn's estimators, if it
    draws random numbers with NumPy, or if plain calls on the first replicates give other results
    than the compiled function.

    Args:
        key: A JAX random key.
        model: A function of ``(key, p)`` that returns a covariance matrix, or a fixed matrix.
        n: The number of rows in each data set.
        p: The number of columns in each data set.
        estimators: A mapping from names to estimators. Each estimator is a function of ``X`` that
            returns a covariance matrix, an `Estimate` or a `Tuning`. It may also return a pair of
            that and a dict of numbers to record.
        replicates: The number of data sets to draw.
        loss: ``"spectral"`` or ``"frobenius"`` for that norm of the error, ``"l1"`` for its largest
            absolute column sum, ``"kl"`` for the Kullback-Leibler divergence
            ``KL(N(0, truth) ‖ N(0, estimate))``, ``"precision"`` for the spectral norm of the error
            in the inverse, or a function of the dense matrices ``(estimate, truth)`` that returns a
            number.
        noise: As in `sample`.
        df: As in `sample`.
        chunk_size: The number of replicates to compute in one batch. On a CPU, up to 8 chunks run
            in parallel, and BLAS is limited to one thread until the call returns.
        mesh: A device mesh. If given, the replicates are sharded over all its devices.
        progress: Whether to show a progress bar, as in `tune`.

    Examples:
        >>> estimators = {"sample": jaxcov.sample_covariance, "block": lambda X: jaxcov.fit(X, 1.0)}
        >>> results = simulate.monte_carlo(jax.random.key(0), simulate.setting1, 50, 50, estimators)
        >>> bool(results.errors["block"].mean() < results.errors["sample"].mean())
        True
    """
    n = whole_number("n", n, minimum=2)
    p = whole_number("p", p)
    key = batchable(random_key(key))
    noise = read_noise(noise)
    check_estimators(estimators)
    design = Design(
        estimators=estimators,
        losses={loss_name(read_loss(loss)): loss},
        noise=noise,
        df=read_df(df, noise),
        replicates=whole_number("replicates", replicates),
        hardware=Hardware.of(key, mesh),
        patience=None,
        together=True,
    )
    size = _chunk_size(design, chunk_size, n, p)

    chunks = []
    with progress_bar(progress, "monte carlo", " replicates", design.replicates) as tick:
        experiment = Experiment(design, design.draws_for(key, model, n, p, size))
        for chunk in experiment.run(dict.fromkeys(estimators, 0)):
            chunks.append(chunk)
            tick(next(iter(chunk.values())).replicates)
    scores = {name: concatenated([chunk[name] for chunk in chunks]) for name in estimators}
    return Results._of(scores, loss_name(loss), n, p)


def _chunk_size(design: Design, given: int | None, n: int, p: int) -> int:
    """Return a multiple of the number of devices that divides the replicates about evenly."""
    hardware = design.hardware
    if given is None:
        at_once = len(design.estimators) if hardware.is_accelerator else 1
        max_size = hardware.devices * hardware.replicates_per_device(at_once * p * max(n, p))
    else:
        max_size = whole_number("chunk_size", given)
    chunks = math.ceil(design.replicates / max_size)
    return hardware.devices * math.ceil(design.replicates / (chunks * hardware.devices))
