"""Compare covariance estimators on the same simulated data sets, in a Monte Carlo study."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcov._runtime import memory, sizes
from jaxcov._runtime.arguments import random_key, warn, whole_number
from jaxcov._runtime.batches import batchable
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.progress import Tick, progress_bar
from jaxcov._runtime.threads import on_every_core
from jaxcov.simulate._draws import Drawn, Draws, Model
from jaxcov.simulate._estimators import Estimator, Estimators
from jaxcov.simulate._noise import DEFAULT_DF, NoiseFunction, NoiseSummary, read_df, read_noise
from jaxcov.simulate._results import Results
from jaxcov.simulate._scoring import LossFunction, Scorer, loss_name, read_loss


def monte_carlo(
    key: Array,
    model: Model | Any,
    n: int,
    p: int,
    estimators: Mapping[str, Estimator],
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
    the matrix is not positive definite.

    JAX functions are compiled and batched. A model, noise function, estimator or loss is instead
    called once for each replicate if JAX cannot trace it, as with scikit-learn's estimators, or if
    it draws random numbers with NumPy.

    Args:
        key: A JAX random key.
        model: A function of ``(key, p)`` that returns a covariance matrix, or a fixed matrix.
        n: The number of rows in each data set.
        p: The number of columns in each data set.
        estimators: A mapping from names to estimators. Each estimator is a function of ``X`` that
            returns a covariance matrix, an `Estimate` or a `Tuning`.
        replicates: The number of data sets to draw.
        loss: ``"spectral"`` or ``"frobenius"`` for that norm of the error, ``"kl"`` for the
            Kullback-Leibler divergence ``KL(N(0, truth) ‖ N(0, estimate))``, ``"precision"`` for
            the spectral norm of the error in the inverse, or a function of the dense matrices
            ``(estimate, truth)`` that returns a number.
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
    replicates = whole_number("replicates", replicates)
    loss = read_loss(loss)
    key = batchable(random_key(key))
    df = read_df(df)
    noise = read_noise(noise)
    _check_estimators(estimators)
    plan = _plan(key, mesh, chunk_size, n=n, p=p, replicates=replicates, estimators=len(estimators))

    with progress_bar(progress, "monte carlo", " replicates", replicates) as tick:
        draws = Draws(
            key,
            model,
            noise,
            df=df,
            n=n,
            p=p,
            replicates=replicates,
            chunk_size=plan.chunk_size,
            mesh=mesh,
        )
        outcome = _Study(draws, estimators, loss, plan).run(tick)

    if outcome.noise is not None:
        outcome.noise.check(n)
    invalid = np.sum(~outcome.has_covariance)
    if invalid:
        warn(
            f"In {invalid} of {replicates} replicates the model's matrix was not "
            "symmetric and positive semi-definite. Those replicates count as failures of every "
            "estimator. Check that the model returns a valid covariance matrix.",
        )
    errors = {
        name: np.where(outcome.has_covariance, found, np.nan)
        for name, found in zip(estimators, outcome.errors, strict=True)
    }
    return Results(errors, loss_name(loss), n, p)


def _check_estimators(estimators: Mapping[str, Estimator]) -> None:
    has_some = isinstance(estimators, Mapping) and len(estimators) > 0
    if not has_some or not all(map(callable, estimators.values())):
        raise TypeError(
            "estimators must be a dict that maps names to functions of X, with at least one entry."
        )


class _Plan(NamedTuple):
    """The number of replicates, the chunk size, and whether chunks may run on CPU threads."""

    replicates: int
    chunk_size: int
    on_cores: bool


def _plan(
    key: Array,
    mesh: Mesh | None,
    chunk_size: int | None,
    *,
    n: int,
    p: int,
    replicates: int,
    estimators: int,
) -> _Plan:
    """Divide the replicates into equal chunks whose size is a multiple of the number of devices.

    The default chunk size is large enough to keep every device busy. It is kept small on a CPU,
    where larger arrays only cause more page faults.
    """
    devices = 1 if mesh is None else mesh.size
    on_device = key if mesh is None else jax.device_put(0, mesh.local_devices[0])
    limits = sizes.for_arrays(on_device)
    if chunk_size is None:
        entries = p * max(n, p)
        if limits.wide:
            entries *= estimators
        max_size = devices * limits.at_once(limits.study, entries)
    else:
        max_size = whole_number("chunk_size", chunk_size)
    chunks = math.ceil(replicates / max_size)
    size = devices * math.ceil(replicates / (chunks * devices))
    memory.require_dense((size,), p, np.float32, memory.EIGH_COPIES / devices, on=on_device)
    return _Plan(replicates, size, on_cores=not limits.wide and mesh is None)


class _Outcome(NamedTuple):
    """The results for a set of replicates.

    Attributes:
        errors: For each estimator, its error in each replicate.
        has_covariance: Whether the model gave a valid covariance matrix in each replicate.
        noise: The sample moments of the noise, if it came from a user-supplied function.
    """

    errors: list[np.ndarray]
    has_covariance: np.ndarray
    noise: NoiseSummary | None


class _Study:
    """Runs a Monte Carlo study chunk by chunk: draws data, computes estimates and scores them."""

    def __init__(
        self,
        draws: Draws,
        estimators: Mapping[str, Estimator],
        loss: str | LossFunction,
        plan: _Plan,
    ) -> None:
        self._draws = draws
        self._plan = plan
        inputs = draws.inputs(0)
        self._draw = draws.program(inputs)
        if not plan.on_cores:
            self._first = [self._draw(inputs)]
            self._scorer = Scorer(loss, self._first[0])
            self._estimators = Estimators(estimators, self._first[0].X)
            return
        # On a CPU, compile the three programs in parallel. The estimators and the loss are run on
        # dummy data, so that they need not wait for the first chunk to be drawn.
        with on_every_core() as each:
            drawing = each(self._draw, [inputs])
            like = jax.tree.map(_dummy_array, jax.eval_shape(self._draw, inputs))
            self._scorer = Scorer(loss, like)
            self._estimators = Estimators(estimators, like.X)
            scoring = each(self._scorer.warm, [like])
            self._estimators.warm(like.X)
            self._first = list(drawing)
            list(scoring)

    def run(self, tick: Tick) -> _Outcome:
        """Run all the replicates and return their results, reporting progress through ``tick``."""
        replicates = self._plan.replicates
        starts = range(0, replicates, self._plan.chunk_size)
        chunks = []
        with self._mapper() as each:
            for start, outcome in zip(starts, each(self._run_chunk, starts), strict=True):
                chunks.append(outcome)
                tick(min(self._plan.chunk_size, replicates - start))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *chunks)

    def _mapper(self) -> contextlib.AbstractContextManager[Callable[..., Iterator[_Outcome]]]:
        """Return a context manager that provides a ``map`` function for running the chunks.

        The operations on one data set are too small for XLA to parallelise on a CPU, so chunks are
        run on a thread pool. If any user function is not compiled, it may have Python state, so the
        chunks are instead run in order on the calling thread.
        """
        steps = (self._draws, self._estimators, self._scorer)
        if self._plan.on_cores and all(step.all_compiled for step in steps):
            return on_every_core()
        return contextlib.nullcontext(map)

    def _run_chunk(self, start: int) -> _Outcome:
        drawn = self._chunk(start)
        errors = [self._scorer(estimates, drawn) for estimates in self._estimators(drawn.X)]
        return _Outcome(
            errors=[to_host(found) for found in errors],
            has_covariance=to_host(drawn.has_covariance),
            noise=jax.tree.map(to_host, drawn.noise),
        )

    def _chunk(self, start: int) -> Drawn:
        if start == 0:
            return self._first.pop()  # popped, so that it is freed once it has been scored
        return self._draw(self._draws.inputs(start))


def _dummy_array(like: jax.ShapeDtypeStruct) -> Array:
    """Create a dummy array with the shape and dtype of ``like``, without any compilation."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        bits = jax.device_put(np.zeros((*like.shape, 2), np.uint32))
        return jax.random.wrap_key_data(bits, impl="threefry2x32")
    return jax.device_put(np.random.default_rng(0).standard_normal(like.shape).astype(like.dtype))
