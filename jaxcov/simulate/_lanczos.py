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


def _ends(A: Matrix) -> Float[Array, "2"]:
    # LAPACK may not return on NaN, so the caller checks for it.
    values = lapack.eigenvalues(jnp.where(jnp.isfinite(A), A, 0))
    return jnp.stack([values[0], values[-1]])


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


def extreme(A: Matrix, key: Array, *, least: bool = False) -> Float[Array, ""]:
    """The largest absolute eigenvalue, or else the ``least`` eigenvalue."""
    steps = _STEPS[A.dtype.itemsize]

    def pick(matrix: Matrix) -> Array:
        ends = _ends(matrix)
        return ends[0] if least else jnp.max(jnp.abs(ends))

    if len(A) <= 2 * steps:
        return pick(A)
    scale = magnitude(A)
    T = _tridiagonal(A, scale, jax.random.uniform(key, A.shape[:1], A.dtype, -1, 1), steps)
    early, value = pick(T[:-8, :-8]), pick(T)
    settled = jnp.abs(value - early) <= TOLERANCE[A.dtype.itemsize] * jnp.abs(value)
    # If it is still moving, solve exactly. A loop that runs at most once does so only when needed,
    # where a cond under vmap would do it always.
    state = (settled, value * scale)
    return loops.while_loop(lambda s: ~s[0], lambda _: (jnp.array(True), pick(A)), state)[1]
