"""Rows with a given covariance, from Gaussian, bounded or heavy-tailed noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._input.table import read_square
from jaxcov._input.to_device import load_symmetric
from jaxcov._linalg import lapack
from jaxcov._linalg.numerics import matmul, nan_unless
from jaxcov._runtime import loops
from jaxcov._runtime.arguments import one_of, real_number, whole_number
from jaxcov._runtime.batches import one_key_each
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.primitives import primitive
from jaxcov._runtime.tracing import is_traced

NOISES = ("gaussian", "uniform", "student_t")
DEFAULT_DF = 5.0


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
