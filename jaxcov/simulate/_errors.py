"""Distances between an estimate and the truth. NaN marks an estimate for which one is undefined."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov import _lapack, _norms
from jaxcov._numerics import magnitude, matmul, nan_unless, nonzero

Matrix = Float[Array, "p p"]

# Up to this side, squaring costs no more than Lanczos.
_SMALL = 128
_LANCZOS_STEPS = {4: 64, 8: 128}  # by bytes in a float


def _lanczos(A: Matrix, key: Array) -> tuple[Array, Array]:
    """A symmetric matrix's spectral norm after most of the steps, and after all of them."""
    steps = _LANCZOS_STEPS[A.dtype.itemsize]

    # Lost orthogonality only repeats eigenvalues already found, so nothing is reorthogonalised.
    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, residual = state
        beta = jnp.sqrt(jnp.sum(residual * residual))
        v = residual / nonzero(beta)
        w = matmul(A, v) - beta * previous
        alpha = jnp.sum(w * v)
        return (v, w - alpha * v), jnp.stack([alpha, beta])

    start = jax.random.normal(key, A.shape[:1], A.dtype)
    alpha, beta = lax.scan(step, (jnp.zeros_like(start), start), length=steps)[1].T
    T = jnp.nan_to_num(jnp.diag(alpha) + jnp.diag(beta[1:], -1) + jnp.diag(beta[1:], 1))
    early = steps - steps // 8
    return jnp.max(jnp.abs(_lapack.eigenvalues(T[:early, :early]))), jnp.max(
        jnp.abs(_lapack.eigenvalues(T))
    )


def _spectral_norm(A: Matrix, key: Array) -> Array:
    """Lanczos is safe here, because its random start is drawn independently of the matrix."""

    def by_squaring() -> Array:
        return _norms.spectral_norm(A[None], "auto")[0]

    if len(A) <= _SMALL:
        return by_squaring()
    scale, tolerance = magnitude(A), _norms.TOLERANCE[A.dtype.itemsize]
    early, norm = _lanczos(A / scale, key)
    settled = (norm - early <= tolerance * norm) & jnp.all(jnp.abs(A - A.T) <= tolerance * scale)
    # A loop that runs at most once: under vmap a cond would square every matrix.
    return lax.while_loop(
        lambda state: ~state[0], lambda _: (jnp.array(True), by_squaring()), (settled, norm * scale)
    )[1]


def _spectral(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    return _spectral_norm(estimate - truth, key)


def _frobenius(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    return _norms.frobenius_norm((estimate - truth)[None])[0]


def _factors(*matrices: Matrix) -> tuple[Array, Array]:
    """Cholesky factors, and whether all the matrices are positive definite."""
    stack = jnp.stack(matrices)
    lower = jax.vmap(_lapack.cholesky)(stack)
    pivots, variances = (jnp.diagonal(x, axis1=1, axis2=2) for x in (lower, stack))
    return lower, _lapack.is_definite(pivots, variances)


def _kullback_leibler(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    (guess, actual), definite = _factors(estimate, truth)
    ratio = _lapack.solve_lower(guess, actual)
    divergence = (jnp.sum(ratio * ratio) - len(ratio)) / 2 - jnp.sum(jnp.log(jnp.diagonal(ratio)))
    return nan_unless(definite, divergence)


def _precision(estimate: Matrix, truth: Matrix, key: Array) -> Array:
    lower, definite = _factors(estimate, truth)
    roots = jax.vmap(_lapack.solve_lower, (0, None))(lower, jnp.eye(len(truth), dtype=truth.dtype))
    guess, actual = matmul(roots.mT, roots)
    return nan_unless(definite, _spectral_norm(guess - actual, key))


ERRORS: dict[str, Callable[[Matrix, Matrix, Array], Array]] = {
    "spectral": _spectral,
    "frobenius": _frobenius,
    "kl": _kullback_leibler,
    "precision": _precision,
}
