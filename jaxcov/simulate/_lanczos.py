"""The extreme eigenvalues of a large symmetric matrix, without its whole spectrum.

Lanczos can miss an eigenvalue whose vector is orthogonal to its start. In a simulation that has
probability zero, because the start is drawn at random, independently of the matrix.
"""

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


def _end(A: Matrix, least: bool) -> Float[Array, ""]:
    """The least eigenvalue, or else the one that is furthest from zero."""
    # LAPACK may not return on NaN, so the caller checks for it.
    values = lapack.eigenvalues(jnp.where(jnp.isfinite(A), A, 0))
    return values[0] if least else jnp.where(values[-1] > -values[0], values[-1], values[0])


def _reaches(A: Matrix, value: Array, downward: bool | Array) -> Array:
    """Whether an eigenvalue comes within rounding of ``value``, which a factorisation can tell."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    gap = jnp.where(downward, 1, -1) * (A - value * identity)
    slack = TOLERANCE[A.dtype.itemsize] * jnp.abs(value) * identity
    return lapack.cholesky(gap - slack)[0, 0] < 0


def _tridiagonal(A: Matrix, scale: Array, start: Array, steps: int) -> Array:
    # Lost orthogonality only repeats eigenvalues already found, so nothing is reorthogonalised.
    def step(
        state: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        previous, residual = state
        beta = jnp.sqrt(matmul(residual, residual))
        v = residual / nonzero(beta)
        w = matmul(A, v) / scale - beta * previous
        alpha = matmul(w, v)
        return (v, w - alpha * v), (alpha, beta)

    alpha, beta = loops.scan(step, (jnp.zeros_like(start), start), length=steps)[1]
    return jnp.diag(alpha) + jnp.diag(beta[1:], -1) + jnp.diag(beta[1:], 1)


def _by_lanczos(A: Matrix, key: Array, steps: int, least: bool) -> Float[Array, ""]:
    scale = magnitude(A)
    T = _tridiagonal(A, scale, jax.random.uniform(key, A.shape[:1], A.dtype, -1, 1), steps)
    value = _end(T, least)
    # If it was still moving in the last steps, solve exactly. A loop that runs at most once does so
    # only when needed, where a cond under vmap would do it always.
    state = (_reaches(T[:-8, :-8], value, downward=least or value < 0), value * scale)
    return loops.while_loop(lambda s: ~s[0], lambda _: (jnp.array(True), _end(A, least)), state)[1]


def extreme(A: Matrix, key: Array, *, least: bool = False) -> Float[Array, ""]:
    """The largest absolute eigenvalue, or else the ``least`` eigenvalue."""
    steps = _STEPS[A.dtype.itemsize]
    value = _end(A, least) if len(A) <= 2 * steps else _by_lanczos(A, key, steps, least)
    return value if least else jnp.abs(value)
