"""The calls that `compilers.py` compiles."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from shared import ar_data

import jaxcov
from jaxcov import simulate


class Work(NamedTuple):
    """A function of one float32 array of this shape."""

    function: Callable[[Array], object]
    shape: tuple[int, ...]


def dense_covariance(X: Array) -> Array:
    """The sample covariance by one product, in the full float32 that jaxcov also asks for."""
    centred = X - jnp.mean(X, axis=-2, keepdims=True)
    return jnp.matmul(centred.mT, centred, precision="highest") / (X.shape[-2] - 1)


def estimate(X: Array) -> Array:
    return jaxcov.estimate(X, 1.0)


def fit(X: Array) -> jaxcov.Estimate:
    return jaxcov.fit(X, 1.0)


def gradient(X: Array) -> Array:
    def loss(lambda0: Array) -> Array:
        return jaxcov.held_out_loss(lambda0, X[:160], X[160:], shrinkage=0.3)

    return jax.grad(loss)(X[0, 0])  # any λ₀ that the compiler cannot know


def auto(X: Array) -> Array:
    return jaxcov.estimate(X, "auto")


def solve(X: Array) -> Array:
    return jaxcov.fit(X, 1.0, shrinkage=0.5).solve(X[0])


def grid(X: Array) -> jaxcov.Estimate:
    return jaxcov.fit(X, 1.0, geometry=jaxcov.Grid(X.shape[1:]))


def pooled_grid(X: Array) -> jaxcov.Estimate:
    target = {"covariance over 5, taper 8": 1.0}
    return jaxcov.fit(X, 1.0, geometry=jaxcov.Grid(X.shape[1:]), shrinkage=1.0, target=target)


def eager_auto(n: int = 200, p: int = 365) -> Callable[[], object]:
    """Tuning as Python drives it, on rows that are already on the device."""
    return functools.partial(auto, jnp.asarray(ar_data(n, p, rho=0.8)))


def study(size: int = 400, replicates: int = 200) -> Callable[[], object]:
    """The paper's largest panel in its first setting, with one of its tapering estimators."""
    estimators = {
        "block": functools.partial(jaxcov.estimate, lambda0=6),
        "tapering": functools.partial(jaxcov.tapering, k=jaxcov.tapering_bandwidth(size, 1)),
    }
    return functools.partial(
        simulate.monte_carlo,
        jax.random.key(0),
        simulate.setting1,
        n=size,
        p=size,
        estimators=estimators,
        replicates=replicates,
        progress=False,
    )


# Times to compile are given as multiples of this work's.
YARDSTICK = "yardstick"

# Each of these is compiled whole, as under a user's `jit`.
TRACED = {
    YARDSTICK: Work(dense_covariance, (500, 5000)),
    "estimate": Work(estimate, (500, 5000)),
    "fit": Work(fit, (500, 5000)),
    "wide_yardstick": Work(dense_covariance, (500, 20_000)),
    "wide_fit": Work(fit, (500, 20_000)),
    "batch_yardstick": Work(dense_covariance, (200, 400, 400)),
    "batch": Work(estimate, (200, 400, 400)),
    "gradient": Work(gradient, (200, 365)),
    "auto": Work(auto, (200, 365)),
    "solve": Work(solve, (200, 100_000)),
    "million": Work(fit, (200, 1_000_000)),
    "many": Work(fit, (600, 30, 2500)),
    "grid": Work(grid, (200, 64, 64)),
    "pooled_grid": Work(pooled_grid, (50, 64, 64)),
}

# Each of these prepares a call that launches several programs from Python.
EAGER = {"study": study, "eager_auto": eager_auto}
