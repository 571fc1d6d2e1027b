"""Define the jaxcov calls, or workloads, that ``compilers.py`` compiles for a TPU or GPU."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from shared import ar_data

import jaxcov
from jaxcov import simulate


class Workload(NamedTuple):
    """A function of one float32 array, and the shape of that array."""

    function: Callable[[Array], object]
    shape: tuple[int, ...]


def dense_covariance(X: Array) -> Array:
    """Compute the sample covariance by one product, at the full float32 precision jaxcov uses."""
    centred = X - jnp.mean(X, axis=-2, keepdims=True)
    return jnp.matmul(centred.mT, centred, precision="highest") / (X.shape[-2] - 1)


def estimate(X: Array) -> Array:
    return jaxcov.estimate(X, 1.0)


def fit(X: Array) -> jaxcov.Estimate:
    return jaxcov.fit(X, 1.0)


def gradient(X: Array) -> Array:
    def loss(lambda0: Array) -> Array:
        return jaxcov.held_out_loss(lambda0, X[:160], X[160:], shrinkage=0.3)

    return jax.grad(loss)(X[0, 0])  # an arbitrary λ₀ that is unknown at compile time


def auto(X: Array) -> Array:
    return jaxcov.estimate(X, "auto")


def unordered(X: Array) -> Array:
    return jaxcov.estimate(X, "auto", geometry=jaxcov.Unordered())


def solve(X: Array) -> Array:
    return jaxcov.fit(X, 1.0, shrinkage=0.5).solve(X[0])


def grid(X: Array) -> jaxcov.Estimate:
    return jaxcov.fit(X, 1.0, geometry=jaxcov.Grid(X.shape[1:]))


def pooled_grid(X: Array) -> jaxcov.Estimate:
    target = {"covariance over 5, taper 8": 1.0}
    return jaxcov.fit(X, 1.0, geometry=jaxcov.Grid(X.shape[1:]), shrinkage=1.0, target=target)


def eager_auto(n: int = 200, p: int = 365) -> Callable[[], object]:
    """Return a call that tunes outside `jit`, on data that is already on the device."""
    return functools.partial(auto, jnp.asarray(ar_data(n, p, rho=0.8)))


def tuned_blocks(X: Array) -> Array:
    return jaxcov.estimate(X, jaxcov.select_lambda0(X))


def study(size: int = 400, replicates: int = 200) -> Callable[[], object]:
    """Return a call that runs setting 1 of the paper's study with three estimators.

    The default size, n = p = 400, is the largest in the paper.
    """
    estimators = {
        "block": functools.partial(jaxcov.estimate, lambda0=6),
        "tapering": functools.partial(jaxcov.tapering, k=jaxcov.tapering_bandwidth(size, 1)),
        "tuned": tuned_blocks,
    }
    return functools.partial(
        simulate.study,
        jax.random.key(0),
        models={"setting 1": simulate.setting1},
        sizes=[(size, size)],
        estimators=estimators,
        replicates=replicates,
        progress=False,
    )


# The baseline workload: compilation times are also reported as multiples of its time.
YARDSTICK = "yardstick"

# Each of these workloads is compiled as one program, as under a user's `jit`.
TRACED = {
    YARDSTICK: Workload(dense_covariance, (500, 5000)),
    "estimate": Workload(estimate, (500, 5000)),
    "fit": Workload(fit, (500, 5000)),
    "wide_yardstick": Workload(dense_covariance, (500, 20_000)),
    "wide_fit": Workload(fit, (500, 20_000)),
    "batch_yardstick": Workload(dense_covariance, (200, 400, 400)),
    "batch": Workload(estimate, (200, 400, 400)),
    "gradient": Workload(gradient, (200, 365)),
    "auto": Workload(auto, (200, 365)),
    "unordered": Workload(unordered, (200, 365)),
    "solve": Workload(solve, (200, 100_000)),
    "million": Workload(fit, (200, 1_000_000)),
    "many": Workload(fit, (600, 30, 2500)),
    "grid": Workload(grid, (200, 64, 64)),
    "pooled_grid": Workload(pooled_grid, (50, 64, 64)),
}

# Each of these functions returns a call that launches several programs from Python.
EAGER = {"study": study, "eager_auto": eager_auto}
