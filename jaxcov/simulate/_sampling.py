"""Rows with a given covariance, from Gaussian, bounded or heavy-tailed noise, or from waves."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._columns.geometry import Geometry
from jaxcov._input.table import read_square
from jaxcov._input.to_device import load_symmetric
from jaxcov._linalg import lapack
from jaxcov._linalg.numerics import matmul, nan_unless
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.arguments import one_of, real_number, warn, whole_number
from jaxcov._runtime.batches import map_chunks, map_independent, one_key_each
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.primitives import primitive
from jaxcov._runtime.tracing import is_traced
from jaxcov.simulate._models import read_matern

NOISES = ("gaussian", "uniform", "student_t")
DEFAULT_DF = 5.0
_WAVES = 256


def check_noise(noise: str, df: float) -> dict[str, Any]:
    """The checked description of the noise, as keywords for `draw_rows`."""
    if real_number("df", df) <= 2:
        raise ValueError(f"df must be above 2, or the noise has no variance; got {df}.")
    return {"noise": one_of("noise", noise, NOISES), "df": float(df)}


def _nudged_root(Sigma: Float[Array, "p p"]) -> Float[Array, "p p"]:
    variance = jnp.diagonal(Sigma)
    nudge = 1000 * jnp.finfo(Sigma.dtype).eps * variance + jnp.where(variance == 0, 1, 0)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, lapack.cholesky(Sigma + jnp.diag(state[0] * nudge))

    start = (jnp.zeros((), Sigma.dtype), jnp.full_like(Sigma, -1))
    return loops.while_loop(lambda s: (s[0] < 2) & (s[1][0, 0] < 0), attempt, start)[1]


_factor = primitive("root", _nudged_root, like=jnp.negative, derivative=lapack.factor_tangent)


def _root(Sigma: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A Cholesky factor, or NaN. A singular matrix gets a few roundings added to its diagonal."""
    lower = _factor(Sigma)
    return nan_unless(lower[0, 0] > 0, jnp.where(jnp.diagonal(Sigma)[:, None] == 0, 0, lower))


def draw_rows(Sigma: Float[Array, "p p"], key: Array, *, n: int, noise: str, df: float) -> Array:
    """``n`` rows ``L z``, where ``Sigma = L Lᵀ`` and ``z`` is independent noise of variance 1."""
    shape, dtype = (n, len(Sigma)), Sigma.dtype
    if noise == "gaussian":
        z = jax.random.normal(key, shape, dtype)
    elif noise == "uniform":
        z = jax.random.uniform(key, shape, dtype, -math.sqrt(3), math.sqrt(3))
    else:
        z = jax.random.t(key, df, shape, dtype) * math.sqrt(1 - 2 / df)
    return matmul(z, _root(Sigma).T)


def _failed(X: Array) -> Array:
    return jnp.isnan(X[0, 0])


def sample(
    key: Array, Sigma: Any, n: int, *, noise: str = "gaussian", df: float = DEFAULT_DF
) -> Float[Array, "*batch n p"]:
    """Draw ``n`` rows with mean zero and covariance ``Sigma``.

    Args:
        key: A JAX random key.
        Sigma: Positive semi-definite matrices of shape ``(..., p, p)``.
        n: The number of rows.
        noise: The independent entries that are mixed by ``Sigma``'s Cholesky factor:
            ``"gaussian"``, ``"uniform"`` (bounded, so sub-Gaussian) or ``"student_t"``.
        df: The degrees of freedom of ``"student_t"``.

    Examples:
        >>> simulate.sample(jax.random.key(0), jnp.eye(3), 10, noise="uniform").shape
        (10, 3)
    """
    matrix = load_symmetric(read_square(Sigma, "Sigma"))
    keys = one_key_each(key, matrix.shape[:-2])
    X = run(draw_rows, (matrix, keys), n=whole_number("n", n), **check_noise(noise, df))
    if not is_traced(X) and to_host(run(_failed, (X,))).any():
        raise ValueError("Sigma is not positive semi-definite. jaxcov.project_psd makes it so.")
    return X


def _cos(turns: Array) -> Array:
    """``cos(2π turns)`` by its series, which a CPU sums several times faster than ``jnp.cos``."""
    square, total = (2 * math.pi * (turns - jnp.round(turns))) ** 2, jnp.ones_like(turns)
    for k in range(28, 0, -2):
        total = 1 - total * square * (1 / (k * (k - 1)))
    return total


def _waves(points: Array, group: Array, keys: Array, *, groups: int, smoothness: float) -> Array:
    """A row for each key. Matérn's spectrum is Student's t, with ``2 * smoothness`` degrees."""
    (p, d), dtype = points.shape, points.dtype
    df = 0 if smoothness == math.inf else int(2 * smoothness)

    def row(key: Array) -> Array:
        frequency_key, phase_key = jax.random.split(key)
        z = jax.random.normal(frequency_key, (d + df, _WAVES), dtype)
        frequency = z[:d] / jnp.sqrt(jnp.mean(z[d:] ** 2, axis=0)) if df else z
        phase = jax.random.uniform(phase_key, (groups, _WAVES), dtype)

        def at(i: Array) -> Array:
            return _cos(matmul(points[i], frequency / (2 * math.pi)) + phase[group[i]]).sum(axis=1)

        return map_chunks(at, (jnp.arange(p),), sizes.now().at_once(sizes.now().products, _WAVES))

    return map_independent(row, keys, p * _WAVES) * math.sqrt(2 / _WAVES)


def field(
    key: Array, geometry: Geometry, n: int, *, length: float, smoothness: float
) -> Float[Array, "n p"]:
    """Draw ``n`` independent rows with the covariance of `matern`, in time and memory linear in p.

    Each row is a sum of 256 random waves of its own. So its mean is zero and its covariance is
    exact, and it is nearly, not exactly, Gaussian.

    Examples:
        >>> grid = jaxcov.Grid((20, 30))
        >>> simulate.field(jax.random.key(0), grid, 5, length=3, smoothness=1.5).shape
        (5, 600)
    """
    points, group = read_matern(geometry, length, smoothness)
    keys = one_key_each(key, (whole_number("n", n),))
    # Each group is moved to the origin, where its phases lose the fewest digits.
    centres = np.stack([np.bincount(group, x) for x in points.T], 1) / np.bincount(group)[:, None]
    points = (points - centres[group]).astype(jnp.result_type(float))
    if (far := np.abs(points).max()) * np.finfo(points.dtype).eps > 0.1:
        warn(
            f"Some columns are {far:.2g} lengths from their centre, so {points.dtype} blurs their "
            "correlations. Use a larger length, or turn on jax_enable_x64."
        )
    return run(_waves, (points, group, keys), groups=len(centres), smoothness=float(smoothness))
