"""Draw data with a given covariance, by multiplying white noise by its Cholesky factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._input.table import read_square
from jaxcov._input.to_device import load_symmetric
from jaxcov._linalg import lapack
from jaxcov._linalg.numerics import matmul, nan_unless
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime import loops
from jaxcov._runtime.arguments import random_key, whole_number
from jaxcov._runtime.batches import batchable, key_per_member
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run, trace_and_compile
from jaxcov._runtime.primitives import primitive
from jaxcov._runtime.tracing import is_traced
from jaxcov.simulate._noise import (
    DEFAULT_DF,
    NoiseFunction,
    NoiseSummary,
    can_compile,
    custom_noise,
    named_noise,
    read_df,
    read_noise,
)


class _Attempt(NamedTuple):
    """The number of Cholesky factorisations attempted so far, and the latest factor."""

    tried: Array
    lower: Matrix


def _cholesky_with_jitter(Sigma: Matrix) -> Matrix:
    """Return the Cholesky factor of ``Sigma``, retrying once with jitter added to the diagonal."""
    variance = jnp.diagonal(Sigma)
    jitter = 1000 * jnp.finfo(Sigma.dtype).eps * variance + jnp.where(variance == 0, 1, 0)

    def must_try(last: _Attempt) -> Array:
        return (last.tried < 2) & ~lapack.succeeded(last.lower)

    def attempt(last: _Attempt) -> _Attempt:
        return _Attempt(last.tried + 1, lapack.cholesky(Sigma + jnp.diag(last.tried * jitter)))

    start = _Attempt(tried=jnp.zeros((), Sigma.dtype), lower=jnp.full_like(Sigma, -1))
    return loops.while_loop(must_try, attempt, start).lower


_factor = primitive(
    "root", _cholesky_with_jitter, like=jnp.negative, derivative=lapack.factor_tangent
)


def _semidefinite_cholesky(Sigma: Matrix) -> Matrix:
    """Return a Cholesky factor of ``Sigma``, or NaN if ``Sigma`` is not positive semi-definite.

    If ``Sigma`` is singular, its diagonal is first increased by a small multiple of the rounding
    error. The rows of the factor for variables with zero variance are zero.
    """
    lower = _factor(Sigma)
    is_constant = jnp.diagonal(Sigma) == 0
    return nan_unless(lapack.succeeded(lower), jnp.where(is_constant[:, None], 0, lower))


def correlate(Sigma: Matrix, noise: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """Return ``L z`` for each row ``z`` of ``noise``, where ``Sigma = L Lᵀ``.

    The result is NaN if ``Sigma`` is not positive semi-definite.
    """
    return matmul(noise, _semidefinite_cholesky(Sigma).T)


def _draw_rows(Sigma: Matrix, key: Array, *, n: int, noise: str, df: float) -> Array:
    return correlate(Sigma, named_noise(noise, df, key, (n, len(Sigma)), Sigma.dtype))


def _correlate_and_summarise(
    Sigma: Matrix, noise: Float[Array, "n p"]
) -> tuple[Array, NoiseSummary]:
    noise = noise.astype(Sigma.dtype)
    return correlate(Sigma, noise), NoiseSummary.of(noise)


def _rows_from_custom_noise(key: Array, Sigma: Array, n: int, noise: NoiseFunction) -> Array:
    """Draw ``n`` rows with the validated covariance ``Sigma``, using the user's noise function."""
    batch = Sigma.shape[:-2]
    shape = (n, Sigma.shape[-1])
    keys = key_per_member(key, batch)

    def draw(Sigma: Matrix, key: Array) -> tuple[Array, NoiseSummary]:
        return _correlate_and_summarise(Sigma, custom_noise(noise, key, shape))

    if not batch:  # the function is called only once, so it need not be traceable
        X, summary = run(_correlate_and_summarise, (Sigma, custom_noise(noise, keys, shape)))
    elif can_compile(noise, batchable(random_key(key)), shape):
        X, summary = trace_and_compile(draw, (Sigma, keys))(Sigma, keys)
    else:
        each = [custom_noise(noise, keys[index], shape) for index in np.ndindex(batch)]
        X, summary = run(_correlate_and_summarise, (Sigma, jnp.stack(each).reshape(batch + shape)))
    if not is_traced(summary):
        summary.check(n)
    return X


def _failed(X: Array) -> Array:
    return jnp.isnan(X[0, 0])


def sample(
    key: Array,
    Sigma: Any,
    n: int,
    *,
    noise: str | NoiseFunction = "gaussian",
    df: float = DEFAULT_DF,
) -> Float[Array, "*batch n p"]:
    """Draw ``n`` rows with mean zero and covariance ``Sigma``.

    Args:
        key: A JAX random key.
        Sigma: Positive semi-definite matrices of shape ``(..., p, p)``.
        n: The number of rows.
        noise: The distribution of the white noise that is multiplied by the Cholesky factor of
            ``Sigma``: ``"gaussian"``, ``"uniform"`` (bounded, so sub-Gaussian), ``"student_t"``, or
            a function of ``(key, shape)`` that draws uncorrelated entries of mean 0 and variance 1.
        df: The degrees of freedom of ``"student_t"``.

    Examples:
        >>> simulate.sample(jax.random.key(0), jnp.eye(3), 10, noise="uniform").shape
        (10, 3)
    """
    matrix = load_symmetric(read_square(Sigma, "Sigma"))
    n = whole_number("n", n)
    df = read_df(df)
    noise = read_noise(noise)
    if isinstance(noise, str):
        keys = key_per_member(key, matrix.shape[:-2])
        X = run(_draw_rows, (matrix, keys), n=n, noise=noise, df=df)
    else:
        X = _rows_from_custom_noise(key, matrix, n, noise)
    if not is_traced(X) and to_host(run(_failed, (X,))).any():
        raise ValueError(
            "Sigma is not positive semi-definite. Use jaxcov.project_psd(Sigma) to get the nearest "
            "matrix that is."
        )
    return X
