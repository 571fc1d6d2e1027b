"""`monte_carlo`: many estimators on the same simulated data sets, a chunk of them at a time."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxcov._input.table import read_square
from jaxcov._input.to_device import ASYMMETRY, is_symmetric, load_matrix, load_symmetric
from jaxcov._linalg.numerics import matmul, nan_unless
from jaxcov._runtime import memory, sizes
from jaxcov._runtime.arguments import one_of, random_key, warn, whole_number
from jaxcov._runtime.batches import batchable
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import as_it_is_now, run
from jaxcov._runtime.progress import progress_bar
from jaxcov._runtime.threads import on_every_core
from jaxcov.simulate._errors import ERRORS
from jaxcov.simulate._estimators import Estimators, as_matrix
from jaxcov.simulate._results import Results
from jaxcov.simulate._sampling import DEFAULT_DF, check_noise, draw_rows, sample

Model = Callable[[Array, int], Any]


def _draw(
    index: Array, key: Array, fixed: Array | None, *, model: Model, p: int, **sampling: Any
) -> tuple[Array, Array, Array, Array]:
    model_key, data_key, loss_key = jax.random.split(jax.random.fold_in(key, index[0, 0]), 3)
    truth, symmetric = fixed, jnp.array(True)
    if truth is None:
        truth = load_matrix(read_square(as_matrix(model(model_key, p), p, "model"), "model"))
        symmetric = is_symmetric(truth)
    X = nan_unless(symmetric, draw_rows(truth, data_key, **sampling))
    return X, truth, loss_key, jnp.isfinite(X[0, 0])


def _score(estimate: Array, truth: Array, key: Array, *, loss: str) -> Array:
    estimate = estimate.astype(truth.dtype)
    error = ERRORS[loss](estimate, truth, key)
    # The losses read one triangle. Two products test the other at far less cost than a transpose.
    probe = jnp.cos(jnp.arange(len(truth), dtype=truth.dtype) ** 2)
    left, right = matmul(probe, estimate), matmul(estimate, probe)
    scale = len(truth) ** 0.5 * jnp.max(jnp.abs(jnp.diagonal(estimate))) + jnp.max(jnp.abs(left))
    symmetric = jnp.all(jnp.abs(left - right) - ASYMMETRY * scale <= 0)
    return nan_unless(symmetric & jnp.isfinite(error), error)


def _stand_ins(f: Callable[..., Any], *args: Any) -> Any:
    """Noise in arrays like those that ``f`` would return, without compiling anything for them."""

    def like(x: Any) -> Array:
        if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return jax.device_put(np.random.default_rng(0).standard_normal(x.shape).astype(x.dtype))
        bits = jax.device_put(np.zeros((*x.shape, 2), np.uint32))
        return jax.random.wrap_key_data(bits, impl="threefry2x32")

    return jax.tree.map(like, jax.eval_shape(f, *args))


def _chunk_size(given: int | None, replicates: int, most: int, devices: int) -> int:
    """Equal chunks that fill every device. On a CPU, larger arrays only cost page faults."""
    most = most if given is None else whole_number("chunk_size", given)
    chunks = -(-replicates // most)
    return -(-replicates // (chunks * devices)) * devices


def monte_carlo(
    key: Array,
    model: Model | Any,
    n: int,
    p: int,
    estimators: Mapping[str, Callable[[Any], Any]],
    *,
    replicates: int = 200,
    loss: str = "spectral",
    noise: str = "gaussian",
    df: float = DEFAULT_DF,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Results:
    """Compare estimators over simulated data sets.

    Each replicate draws a covariance from the model and one data set, which every estimator sees.
    Up to rounding, it depends only on ``key`` and its index, not on the chunks or devices. It
    fails, and is counted as such, when an estimate is not finite and symmetric, or when the loss
    needs a positive definite matrix and does not get one.

    Args:
        key: A JAX random key.
        model: A JAX function of ``(key, p)`` that returns a covariance matrix, or a fixed matrix.
        n: The rows in each data set.
        p: Their columns.
        estimators: For each name, a function of ``X`` that returns a covariance matrix, an
            `Estimate` or a `Tuning`. JAX functions are compiled and batched; others, such as
            scikit-learn's, run on the host one data set at a time.
        replicates: How many data sets to draw.
        loss: ``"spectral"`` or ``"frobenius"`` for that norm of the error, ``"kl"`` for the
            Kullback-Leibler divergence ``KL(N(0, truth) ‖ N(0, estimate))``, or ``"precision"``
            for the spectral norm of the inverse's error.
        noise: As in `sample`.
        df: As in `sample`.
        chunk_size: How many replicates to compute together. A CPU runs up to 8 chunks at once, and
            holds BLAS to one thread until the call returns.
        mesh: Spread the replicates over all the devices of this mesh.
        progress: Whether to show a progress bar, as in `tune`.

    Examples:
        >>> estimators = {"sample": jaxcov.sample_covariance, "block": lambda X: jaxcov.fit(X, 1.0)}
        >>> results = simulate.monte_carlo(jax.random.key(0), simulate.setting1, 50, 50, estimators)
        >>> bool(results.errors["block"].mean() < results.errors["sample"].mean())
        True
    """
    n, p = whole_number("n", n, minimum=2), whole_number("p", p)
    replicates, loss = whole_number("replicates", replicates), one_of("loss", loss, ERRORS)
    key, sampling = batchable(random_key(key)), check_noise(noise, df)
    if not (
        isinstance(estimators, Mapping) and estimators and all(map(callable, estimators.values()))
    ):
        raise TypeError("estimators must be a dict from at least one name to a function of X.")
    devices = 1 if mesh is None else mesh.size
    entries = p * max(n, p)
    where = key if mesh is None else jax.device_put(0, mesh.local_devices[0])
    present = sizes.for_arrays(where)
    most = devices * present.at_once(
        present.study, entries * (len(estimators) if present.wide else 1)
    )
    chunk = _chunk_size(chunk_size, replicates, most, devices)
    memory.require_dense((chunk,), p, np.float32, memory.EIGH_COPIES / devices, on=where)
    fixed = None
    if not callable(model):
        fixed = as_matrix(load_symmetric(read_square(model, "model")), p, "model")
        sample(key, fixed, 1)  # refuses a matrix that is not a covariance

    def indices(start: int) -> Any:
        index = np.arange(start, start + chunk, dtype=np.int32)[:, None, None]
        if mesh is None:
            return index
        return jax.device_put(index, NamedSharding(mesh, P(mesh.axis_names)))

    draw_one = functools.partial(_draw, model=model, p=p, n=n, **sampling)
    draw = as_it_is_now(draw_one, (indices(0),), (key, fixed), entries, effort=3)
    on_cores = not present.wide and mesh is None
    score = functools.partial(run, _score, entries=4 * p * p, loss=loss)
    with on_every_core() if on_cores else contextlib.nullcontext(map) as each:
        # On a CPU the three programs compile side by side.
        first = each(draw, [indices(0)])
        X, truth, keys, _ = like = _stand_ins(draw, indices(0)) if on_cores else next(first)
        estimate = Estimators(estimators, X)
        scoring = each(score, [(truth, truth, keys)] * on_cores)
        if on_cores:
            estimate.warm(X)
        drawn_ahead = [next(first, like)]
        list(scoring)

    def run_chunk(start: int) -> Any:
        X, truth, keys, drawn = draw(indices(start)) if start else drawn_ahead.pop()
        scores = [score((one, truth, keys)) for one in estimate(X)]
        return [to_host(x) for x in (*scores, drawn)]

    starts, errors = range(0, replicates, chunk), []
    # One data set's steps are too small for XLA to spread over a CPU.
    threaded = on_cores and estimate.all_compiled
    with (
        on_every_core() if threaded else contextlib.nullcontext(map) as each,
        progress_bar(progress, "monte carlo", " replicates", replicates) as tick,
    ):
        for start, found in zip(starts, each(run_chunk, starts), strict=True):
            errors.append(found)
            tick(min(chunk, replicates - start))
    *columns, drawn = np.concatenate(errors, axis=1)[:, :replicates]
    if not drawn.all():
        warn(
            f"In {np.sum(drawn == 0)} of {replicates} replicates the model's matrix was not "
            "symmetric and positive semi-definite. They count as failures of every estimator.",
        )
    return Results(dict(zip(estimators, columns, strict=True)), loss, n, p)
