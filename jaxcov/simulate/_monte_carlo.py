"""`monte_carlo`: many estimators on the same simulated data sets, a chunk of them at a time."""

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
from jaxcov.simulate._noise import DEFAULT_DF, NoiseSummary, OwnNoise, read_df, read_noise
from jaxcov.simulate._results import Results
from jaxcov.simulate._scoring import OwnLoss, Scorer, loss_name, read_loss


def monte_carlo(
    key: Array,
    model: Model | Any,
    n: int,
    p: int,
    estimators: Mapping[str, Estimator],
    *,
    replicates: int = 200,
    loss: str | OwnLoss = "spectral",
    noise: str | OwnNoise = "gaussian",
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

    JAX functions are compiled and batched. A model, noise, estimator or loss that JAX cannot trace,
    such as scikit-learn's estimators, or that draws with NumPy, is called for each replicate.

    Args:
        key: A JAX random key.
        model: A function of ``(key, p)`` that returns a covariance matrix, or a fixed matrix.
        n: The rows in each data set.
        p: Their columns.
        estimators: For each name, a function of ``X`` that returns a covariance matrix, an
            `Estimate` or a `Tuning`.
        replicates: How many data sets to draw.
        loss: ``"spectral"`` or ``"frobenius"`` for that norm of the error, ``"kl"`` for the
            Kullback-Leibler divergence ``KL(N(0, truth) ‖ N(0, estimate))``, ``"precision"``
            for the spectral norm of the inverse's error, or a function of ``(estimate, truth)``,
            both dense, that returns a number.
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
    undrawn = np.sum(~outcome.has_covariance)
    if undrawn:
        warn(
            f"In {undrawn} of {replicates} replicates the model's matrix was not "
            "symmetric and positive semi-definite. They count as failures of every estimator.",
        )
    errors = {
        name: np.where(outcome.has_covariance, found, np.nan)
        for name, found in zip(estimators, outcome.errors, strict=True)
    }
    return Results(errors, loss_name(loss), n, p)


def _check_estimators(estimators: Mapping[str, Estimator]) -> None:
    has_some = isinstance(estimators, Mapping) and len(estimators) > 0
    if not has_some or not all(map(callable, estimators.values())):
        raise TypeError("estimators must be a dict from at least one name to a function of X.")


class _Plan(NamedTuple):
    """How the replicates are cut into chunks, and whether those go to a CPU's cores."""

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
    """Equal chunks that fill every device. On a CPU, larger arrays only cost page faults."""
    devices = 1 if mesh is None else mesh.size
    on_device = key if mesh is None else jax.device_put(0, mesh.local_devices[0])
    present = sizes.for_arrays(on_device)
    if chunk_size is None:
        entries = p * max(n, p)
        if present.wide:
            entries *= estimators
        most = devices * present.at_once(present.study, entries)
    else:
        most = whole_number("chunk_size", chunk_size)
    chunks = math.ceil(replicates / most)
    size = devices * math.ceil(replicates / (chunks * devices))
    memory.require_dense((size,), p, np.float32, memory.EIGH_COPIES / devices, on=on_device)
    return _Plan(replicates, size, on_cores=not present.wide and mesh is None)


class _Outcome(NamedTuple):
    """What is kept of some replicates: each estimator's errors, and two fields of `Drawn`."""

    errors: list[np.ndarray]
    has_covariance: np.ndarray
    noise: NoiseSummary | None


class _Study:
    """The three steps that each chunk goes through: draw, estimate and score."""

    def __init__(
        self, draws: Draws, estimators: Mapping[str, Estimator], loss: str | OwnLoss, plan: _Plan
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
        # On a CPU the three programs compile side by side, the last two on stand-ins for a chunk.
        with on_every_core() as each:
            drawing = each(self._draw, [inputs])
            like = jax.tree.map(_stand_in, jax.eval_shape(self._draw, inputs))
            self._scorer = Scorer(loss, like)
            self._estimators = Estimators(estimators, like.X)
            scoring = each(self._scorer.warm, [like])
            self._estimators.warm(like.X)
            self._first = list(drawing)
            list(scoring)

    def run(self, tick: Tick) -> _Outcome:
        """The outcome of all the replicates."""
        replicates = self._plan.replicates
        starts = range(0, replicates, self._plan.chunk_size)
        chunks = []
        with self._mapper() as each:
            for start, outcome in zip(starts, each(self._run_chunk, starts), strict=True):
                chunks.append(outcome)
                tick(min(self._plan.chunk_size, replicates - start))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *chunks)

    def _mapper(self) -> contextlib.AbstractContextManager[Callable[..., Iterator[_Outcome]]]:
        """A ``map`` over chunks.

        One data set's steps are too small for XLA to spread over a CPU, so the chunks go to
        threads. The user's Python may keep state, so it stays on this thread and in order.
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
            return self._first.pop()  # which frees its memory once it has been scored
        return self._draw(self._draws.inputs(start))


def _stand_in(like: jax.ShapeDtypeStruct) -> Array:
    """An array of this shape and type, made without compiling anything."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        bits = jax.device_put(np.zeros((*like.shape, 2), np.uint32))
        return jax.random.wrap_key_data(bits, impl="threefry2x32")
    return jax.device_put(np.random.default_rng(0).standard_normal(like.shape).astype(like.dtype))
