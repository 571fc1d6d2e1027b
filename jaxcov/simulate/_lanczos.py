"""Compute an extreme eigenvalue of a large symmetric matrix by the Lanczos method.

The Lanczos method can miss an eigenvalue whose eigenvector is orthogonal to the starting vector. In
a simulation that has probability zero, because the starting vector is drawn at random,
independently of the matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import lapack
from jaxcov._linalg.norms import TOLERANCE
from jaxcov._linalg.numerics import magnitude, matmul, nonzero
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime import loops

_STEPS = {4: 48, 8: 96}  # the number of Lanczos steps, by the size of the dtype in bytes
# The iteration has converged if omitting this many final steps gives the same eigenvalue.
_LAST_STEPS = 8


def _exact_extreme(A: Matrix, least: bool) -> Float[Array, ""]:
    """Compute an extreme eigenvalue of ``A`` from all its eigenvalues.

    Returns the smallest eigenvalue if ``least`` is true, and otherwise the eigenvalue of largest
    magnitude, with its sign.
    """
    # LAPACK may hang on NaN, so non-finite entries are zeroed here. The caller checks for them.
    A = jnp.where(jnp.isfinite(A), A, 0)
    # A TPU's eigensolver does not rescale its input. Dividing by a power of two rounds nothing.
    largest = magnitude(A)
    mantissa, _ = jnp.frexp(largest)
    scale = largest / (2 * mantissa)
    values = lapack.eigenvalues(A / scale) * scale
    lowest = values[0]
    highest = values[-1]
    if least:
        return lowest
    return jnp.where(highest > -lowest, highest, lowest)


def _has_eigenvalue_beyond(A: Matrix, value: Array, downward: bool | Array) -> Array:
    """Return whether ``A`` has an eigenvalue beyond ``value``, or within rounding error of it.

    "Beyond" means below if ``downward`` is true, and above otherwise. The test is whether a
    Cholesky factorisation of the shifted matrix fails.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)
    difference = jnp.where(downward, 1, -1) * (A - value * identity)
    slack = TOLERANCE[A.dtype.itemsize] * jnp.abs(value) * identity
    return ~lapack.succeeded(lapack.cholesky(difference - slack))


class _Vectors(NamedTuple):
    """The state of the Lanczos iteration: the latest vector, and the unnormalised next vector."""

    previous: Array
    residual: Array


def _tridiagonal(A: Matrix, scale: Array, start: Array, steps: int) -> Matrix:
    """Run ``steps`` Lanczos steps on ``A / scale``, and return the tridiagonal matrix."""

    # The vectors are not reorthogonalised, because a loss of orthogonality only duplicates
    # eigenvalues that have already been found.
    def step(vectors: _Vectors, _: None) -> tuple[_Vectors, tuple[Array, Array]]:
        beta = jnp.sqrt(matmul(vectors.residual, vectors.residual))
        v = vectors.residual / nonzero(beta)
        w = matmul(A, v) / scale - beta * vectors.previous
        alpha = matmul(w, v)
        return _Vectors(previous=v, residual=w - alpha * v), (alpha, beta)

    first = _Vectors(previous=jnp.zeros_like(start), residual=start)
    _, (alpha, beta) = loops.scan(step, first, length=steps)
    return jnp.diag(alpha) + jnp.diag(beta[1:], -1) + jnp.diag(beta[1:], 1)


class Eigenvalue(NamedTuple):
    """An approximate eigenvalue, and whether the iteration that produced it has converged."""

    converged: Array
    value: Array


def extreme(A: Matrix, key: Array, *, least: bool = False, exact: bool = False) -> Eigenvalue:
    """Return the eigenvalue of ``A`` with the largest magnitude, or the smallest if ``least``.

    The Lanczos method is used unless ``A`` is small or ``exact`` is true.
    """
    steps = _STEPS[A.dtype.itemsize]
    if exact or len(A) <= 2 * steps:
        return Eigenvalue(converged=jnp.array(True), value=_exact_extreme(A, least))
    scale = magnitude(A)
    start = jax.random.uniform(key, (len(A),), A.dtype, -1, 1)
    T = _tridiagonal(A, scale, start, steps)
    value = _exact_extreme(T, least)
    earlier = T[:-_LAST_STEPS, :-_LAST_STEPS]
    converged = _has_eigenvalue_beyond(earlier, value, downward=least or value < 0)
    return Eigenvalue(converged, value * scale)


def least_eigenvalue(A: Matrix, key: Array) -> Float[Array, ""]:
    """Return the smallest eigenvalue of ``A``, exactly if the Lanczos method does not converge."""
    # This loop runs at most once. Unlike a cond, which runs both branches under vmap, it computes
    # the exact eigenvalues only when they are needed.
    return loops.while_loop(
        lambda found: ~found.converged,
        lambda _: extreme(A, key, least=True, exact=True),
        extreme(A, key, least=True),
    ).value
