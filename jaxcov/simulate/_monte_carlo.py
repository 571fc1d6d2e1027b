"""`monte_carlo`: many estimators on the same simulated data sets, a chunk of them at a time."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxcov import _limits
from jaxcov._checks import one_of, whole_number
from jaxcov._estimate import Estimate
from jaxcov._inputs import is_symmetric, load_symmetric
from jaxcov._launch import run, to_host
from jaxcov._numerics import nan_unless, on_cpu
from jaxcov._progress import progress_bar
from jaxcov._tables import read_square
from jaxcov._tuning import Tuning
from jaxcov.simulate._errors import ERRORS
from jaxcov.simulate._results import Results
from jaxcov.simulate._sampling import DEFAULT_DF, check_noise, draw_rows, sample

Model = Callable[[Array, int], Any]


def _as_matrix(result: Any, p: int, what: str) -> Array:
    result = result.estimate if isinstance(result, Tuning) else result
    matrix = result.to_dense() if isinstance(result, Estimate) else result
    if (shape := getattr(matrix, "shape", type(matrix).__name__)) != (p, p):
        raise ValueError(f"{what} must give a covariance matrix of shape {(p, p)}, got {shape}.")
    return jnp.asarray(matrix, jnp.promote_types(jnp.result_type(matrix), jnp.float32))


def _draw(
    index: Array, key: Array, fixed: Array | None, *, model: Model, p: int, **sampling: Any
) -> tuple[Array, Array, Array]:
    model_key, data_key, loss_key = jax.random.split(jax.random.fold_in(key, index[0, 0]), 3)
    truth = (
        load_symmetric(read_square(_as_matrix(model(model_key, p), p, "model"), "model"))
        if fixed is None
        else fixed
    )
    return draw_rows(truth, data_key, **sampling), truth, loss_key


def _score(truth: Array, key: Array, estimates: tuple[Array, ...], *, loss: str) -> Array:
    def one(estimate: Array) -> Array:
        error = ERRORS[loss](estimate, truth, key)
        # The error of a matrix that is not symmetric would be that of one triangle.
        return nan_unless(is_symmetric(estimate) & jnp.isfinite(error), error)

    return lax.map(one, jnp.stack([estimate.astype(truth.dtype) for estimate in estimates]))


class _Estimators:
    """Runs the user's functions on a chunk.

    Those that JAX can trace go into one program, where they share common work; the others run on
    the host. Each call of `monte_carlo` makes its own, so a function whose globals have changed
    since the last call is traced afresh.
    """

    def __init__(
        self, functions: Mapping[str, Callable[[Any], Any]], shape: jax.ShapeDtypeStruct
    ) -> None:
        self._functions = functions
        self._traceable = [name for name in functions if self._can_trace(name, shape)]

    def _estimate(self, name: str, X: Any) -> Array:
        return _as_matrix(self._functions[name](X), X.shape[1], f"Estimator {name!r}")

    def _can_trace(self, name: str, shape: jax.ShapeDtypeStruct) -> bool:
        try:
            jax.eval_shape(functools.partial(self._estimate, name), shape)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return False
        return True

    def _traced(self, X: Array) -> list[Array]:
        return [self._estimate(name, X) for name in self._traceable]

    def _on_host(self, name: str, X: Any) -> Any:
        with contextlib.suppress(np.linalg.LinAlgError, FloatingPointError):
            if np.isfinite(X).all():
                return self._estimate(name, X)
        return np.full((X.shape[1],) * 2, np.nan)  # this replicate failed

    def __call__(self, X: Array) -> tuple[Array, ...]:
        found = dict(zip(self._traceable, run(self._traced, (X,)), strict=True))
        for name in (name for name in self._functions if name not in found):
            stack = np.stack([self._on_host(name, x) for x in to_host(X).copy()])
            found[name] = jax.device_put(stack, X.sharding)
        return tuple(found[name] for name in self._functions)


def _chunk_size(given: int | None, replicates: int, entries: int, devices: int) -> int:
    """Equal chunks that fill every device. On a CPU, larger arrays only cost page faults."""
    most = max((2**19 if on_cpu() else 2**26) // entries, 1) * devices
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
    It depends only on ``key`` and its index, not on the chunk size or the devices. A replicate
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
        chunk_size: How many replicates to hold in memory at once.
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
    sampling = check_noise(noise, df)
    if not (
        isinstance(estimators, Mapping) and estimators and all(map(callable, estimators.values()))
    ):
        raise TypeError("estimators must be a dict from at least one name to a function of X.")
    devices = 1 if mesh is None else mesh.size
    entries = p * max(n, p)
    chunk = _chunk_size(chunk_size, replicates, entries, devices)
    _limits.require_dense((chunk,), p, np.float32, _limits.EIGH_COPIES / devices)
    fixed = None
    if not callable(model):
        fixed = _as_matrix(load_symmetric(read_square(model, "model")), p, "model")
        sample(key, fixed, 1)  # refuses a matrix that is not a covariance
    draw = functools.partial(_draw, model=model, p=p, n=n, **sampling)

    estimate = _Estimators(estimators, jax.ShapeDtypeStruct((n, p), jnp.result_type(float)))

    errors = []
    with progress_bar(progress, "monte carlo", " replicates", replicates) as tick:
        for start in range(0, replicates, chunk):
            index: Any = np.arange(start, start + chunk, dtype=np.int32)[:, None, None]
            if mesh is not None:
                index = jax.device_put(index, NamedSharding(mesh, P(mesh.axis_names)))
            X, truth, keys = run(draw, (index,), (key, fixed), entries=entries)
            errors.append(to_host(run(_score, (truth, keys, estimate(X)), loss=loss)))
            tick(min(chunk, replicates - start))
    columns = np.concatenate(errors)[:replicates].T
    return Results(dict(zip(estimators, columns, strict=True)), loss, n, p)
