"""The extreme eigenvalues of a large symmetric matrix, without its whole spectrum.

Lanczos can miss an eigenvalue whose vector is orthogonal to its start. In a simulation that has
probability zero, because the start is drawn at random, independently of the matrix.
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

_STEPS = {4: 48, 8: 96}  # by bytes in a float
# The result has settled if it was already reached so many steps before the end.
_LAST_STEPS = 8


def _end(A: Matrix, least: bool) -> Float[Array, ""]:
    """The least eigenvalue, or else the one that is furthest from zero."""
    # LAPACK may not return on NaN, so the caller checks for it.
    values = lapack.eigenvalues(jnp.where(jnp.isfinite(A), A, 0))
    lowest = values[0]
    highest = values[-1]
    if least:
        return lowest
    return jnp.where(highest > -lowest, highest, lowest)


def _reaches(A: Matrix, value: Array, downward: bool | Array) -> Array:
    """Whether an eigenvalue comes within rounding of ``value``, which a factorisation can tell."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    gap = jnp.where(downward, 1, -1) * (A - value * identity)
    slack = TOLERANCE[A.dtype.itemsize] * jnp.abs(value) * identity
    return ~lapack.succeeded(lapack.cholesky(gap - slack))


class _Vectors(NamedTuple):
    """The last Lanczos vector, and the next before it is normalised."""

    previous: Array
    residual: Array


def _tridiagonal(A: Matrix, scale: Array, start: Array, steps: int) -> Matrix:
    """``A / scale`` in the basis of so many Lanczos vectors."""

    # Lost orthogonality only repeats eigenvalues already found, so nothing is reorthogonalised.
    def step(vectors: _Vectors, _: None) -> tuple[_Vectors, tuple[Array, Array]]:
        beta = jnp.sqrt(matmul(vectors.residual, vectors.residual))
        v = vectors.residual / nonzero(beta)
        w = matmul(A, v) / scale - beta * vectors.previous
        alpha = matmul(w, v)
        return _Vectors(previous=v, residual=w - alpha * v), (alpha, beta)

    first = _Vectors(previous=jnp.zeros_like(start), residual=start)
    _, (alpha, beta) = loops.scan(step, first, length=steps)
    return jnp.diag(alpha) + jnp.diag(beta[1:], -1) + jnp.diag(beta[1:], 1)


class _Eigenvalue(NamedTuple):
    """An eigenvalue, and whether it can be trusted."""

    is_settled: Array
    value: Array


def _by_lanczos(A: Matrix, key: Array, steps: int, least: bool) -> Float[Array, ""]:
    """`_end` by Lanczos, or exactly if that was still moving in its last steps."""
    scale = magnitude(A)
    start = jax.random.uniform(key, (len(A),), A.dtype, -1, 1)
    T = _tridiagonal(A, scale, start, steps)
    value = _end(T, least)
    earlier = T[:-_LAST_STEPS, :-_LAST_STEPS]
    is_settled = _reaches(earlier, value, downward=least or value < 0)

    def exactly(_: _Eigenvalue) -> _Eigenvalue:
        return _Eigenvalue(is_settled=jnp.array(True), value=_end(A, least))

    # A loop that runs at most once solves only when needed, where a cond under vmap always would.
    guess = _Eigenvalue(is_settled, value * scale)
    return loops.while_loop(lambda found: ~found.is_settled, exactly, guess).value


def extreme(A: Matrix, key: Array, *, least: bool = False) -> Float[Array, ""]:
    """The largest absolute eigenvalue, or else the ``least`` eigenvalue."""
    steps = _STEPS[A.dtype.itemsize]
    value = _end(A, least) if len(A) <= 2 * steps else _by_lanczos(A, key, steps, least)
    return value if least else jnp.abs(value)
