"""Draw data with a given covariance, by multiplying white noise by its Cholesky factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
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
    custom_noise,
    named_noise,
    noise_function,
    read_df,
    read_noise,
)
from jaxcov.simulate._user_functions import Mode

# A singular matrix is factored with a multiple of its diagonal added. These are the smallest and
# the largest multiple that are tried, in machine epsilons, and the ratio of successive tries.
_MIN_JITTER = 4
_MAX_JITTER = 1024
_JITTER_STEP = 4


class _Attempt(NamedTuple):
    """The state of the search for a Cholesky factor of ``Sigma + jitter * diag(Sigma)``.

    Attributes:
        jitter: The multiple that gave ``lower``.
        lower: The latest result of `lapack.cholesky`.
        next_jitter: The multiple to try next.
        is_done: Whether the search has ended.
    """

    jitter: Array
    lower: Matrix
    next_jitter: Array
    is_done: Array


def _cholesky_with_jitter(Sigma: Matrix) -> Array:
    """Return the Cholesky factor of ``Sigma + J``, above a row with the diagonal matrix ``J``.

    ``J`` is zero if ``Sigma`` is positive definite. Otherwise it is twice the least jitter that
    suffices, so that ``Sigma + J`` is not nearly singular itself.
    """
    eps = float(jnp.finfo(Sigma.dtype).eps)
    variance = jnp.diagonal(Sigma)

    def attempt(last: _Attempt) -> _Attempt:
        jitter = last.next_jitter
        lower = lapack.cholesky(Sigma + jnp.diag(jitter * variance))
        succeeded = lapack.succeeded(lower)
        is_final = (jitter == 0) | lapack.succeeded(last.lower)
        larger = jnp.maximum(_JITTER_STEP * jitter, _MIN_JITTER * eps)
        return _Attempt(
            jitter=jitter,
            lower=lower,
            next_jitter=jnp.where(succeeded, 2 * jitter, larger),
            is_done=jnp.where(succeeded, is_final, jitter >= _MAX_JITTER * eps),
        )

    zero = jnp.zeros((), Sigma.dtype)
    start = _Attempt(zero, jnp.full_like(Sigma, -1), zero, is_done=jnp.array(False))
    found = loops.while_loop(lambda last: ~last.is_done, attempt, start)
    return jnp.vstack([found.lower, found.jitter * variance])


def _with_row_of_zeros(matrix: Matrix) -> Array:
    return jnp.pad(matrix, [(0, 1), (0, 0)])


def _factor_tangent(stacked: Array, Sigma: Matrix, change: Matrix) -> Array:
    return _with_row_of_zeros(lapack.factor_tangent(stacked[:-1], Sigma, change))


_factor = primitive(
    "root", _cholesky_with_jitter, like=_with_row_of_zeros, derivative=_factor_tangent
)


def _jitter_correction(lower: Matrix, jitter: Float[Array, " p"]) -> Matrix:
    """Return ``J L⁻ᵀ``, where ``L Lᵀ = Sigma + J``, without solving anything if ``J`` is zero."""

    def solve(_: tuple[Array, Matrix]) -> tuple[Array, Matrix]:
        return jnp.array(False), lapack.solve_lower(lower, jnp.diag(jitter)).T

    # This loop runs at most once, whereas a cond would run both branches under vmap.
    start = (jnp.any(jitter > 0), jnp.zeros_like(lower))
    _, correction = loops.while_loop(lambda state: state[0], solve, start)
    return correction


def _square_root(Sigma: Matrix) -> Matrix:
    """Return ``F`` such that ``F Fᵀ = Sigma``, or NaN if ``Sigma`` is not positive semi-definite.

    ``F`` is the Cholesky factor if there is one. A singular matrix has ``F = Sigma L⁻ᵀ``, where
    ``L Lᵀ = Sigma + J`` for a diagonal ``J`` of the order of the rounding error. Unlike ``L``, that
    ``F`` adds no variance in the null space of ``Sigma``.
    """
    is_constant = jnp.all(Sigma == 0, axis=1)
    stacked = _factor(Sigma + jnp.diag(is_constant.astype(Sigma.dtype)))
    lower = stacked[:-1]
    root = lower - _jitter_correction(*lax.stop_gradient((lower, stacked[-1])))
    return nan_unless(lapack.succeeded(lower), jnp.where(is_constant[:, None], 0, root))


def correlate(Sigma: Matrix, noise: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """Return ``L z`` for each row ``z`` of ``noise``, where ``Sigma = L Lᵀ``.

    The result is NaN if ``Sigma`` is not positive semi-definite.
    """
    return matmul(noise, _square_root(Sigma).T)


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
    elif noise_function(noise, [batchable(random_key(key))], shape).mode is Mode.COMPILED:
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
            ``Sigma``: ``"gaussian"``, ``"uniform"`` (bounded, so sub-Gaussian), ``"student_t"``
            (independent entries), ``"multivariate_t"`` (Gaussian rows, each divided by one random
            scale), or a function of ``(key, shape)`` that draws uncorrelated entries of mean 0 and
            variance 1.
        df: The degrees of freedom of the two t distributions.

    Examples:
        >>> simulate.sample(jax.random.key(0), jnp.eye(3), 10, noise="uniform").shape
        (10, 3)
    """
    matrix = load_symmetric(read_square(Sigma, "Sigma"))
    n = whole_number("n", n)
    noise = read_noise(noise)
    df = read_df(df, noise)
    if isinstance(noise, str):
        keys = key_per_member(key, matrix.shape[:-2])
        X = run(_draw_rows, (matrix, keys), n=n, noise=noise, df=df)
    else:
        X = _rows_from_custom_noise(key, matrix, n, noise)
    if not is_traced(X) and to_host(run(_failed, (X,))).any():
        raise ValueError(
            "Sigma is not positive semi-definite. Use jaxcov.project_psd(Sigma) to get the nearest "
            "matrix that is. If the variances differ by orders of magnitude, give project_psd a "
            "floor of about 1e-6 times the largest one, which covers its rounding errors."
        )
    return X
