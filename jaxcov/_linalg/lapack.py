"""Dense matrix factorisations and triangular solves that cannot deadlock under ``vmap``.

On a CPU, a batched LAPACK call distributes its matrices over XLA's thread pool and blocks until
they are done (``jaxlib/cpu/lapack_kernels.cc``). If independent calls occupy every thread, they
deadlock. The computations for different block sizes, folds and user-supplied estimators are such
independent calls. Under ``vmap``, these functions therefore process one matrix at a time on a CPU.
Other backends use the batched kernel.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._linalg.numerics import fixed_noise, magnitude, matmul, nan_unless, symmetrize
from jaxcov._runtime import loops
from jaxcov._runtime.primitives import primitive

_lapack = functools.partial(primitive, looped_on_cpu=True)

# For matrices larger than this, JAX's eigensolver for a TPU splits the spectrum recursively.
_LARGEST_UNSPLIT = 256
# An eigendecomposition is accepted if ``‖A V - V Λ‖ / ‖A‖`` is below this, in the Frobenius norm.
_MAX_RESIDUAL = 2e-5
_MAX_ATTEMPTS = 4


class Eigensystem(NamedTuple):
    """The eigenvalues of a symmetric matrix in ascending order, and its eigenvectors as columns."""

    values: Float[Array, " m"]
    vectors: Float[Array, "m m"]


class _Attempt(NamedTuple):
    """The number of eigendecompositions tried, the latest one, and whether it is accurate."""

    number: Array
    found: Eigensystem
    is_accurate: Array


def _checked_eigh(a: Array) -> Eigensystem:
    """Compute the eigendecomposition of the symmetric matrix that has the lower triangle of ``a``.

    JAX's eigensolver for a TPU splits the spectrum of a large matrix at the median of its diagonal.
    The result is wrong if that median is an eigenvalue, as it can be with constant columns. The
    residual is therefore estimated from a product with one vector. If it is large, the matrix is
    decomposed again after a Householder reflection, which changes the diagonal but no eigenvalue.
    """
    m = len(a)
    if m <= _LARGEST_UNSPLIT:
        return Eigensystem(*jnp.linalg.eigh(a, symmetrize_input=False))
    a = symmetrize(a.T)
    noise = fixed_noise(m, _MAX_ATTEMPTS, a.dtype)
    directions = noise / jnp.linalg.norm(noise, axis=0, keepdims=True)
    probe = directions[:, 0]
    allowed = _MAX_RESIDUAL * jnp.linalg.norm(a) / math.sqrt(m)

    def attempt(last: _Attempt) -> _Attempt:
        # The reflection is I - 2 u uᵀ, and u is zero in the first attempt.
        u = jnp.where(last.number == 0, 0, directions[:, last.number])
        image = matmul(a, u)
        w = 2 * (image - matmul(u, image) * u)
        reflected = a - (jnp.outer(u, w) + jnp.outer(w, u))
        values, vectors = jnp.linalg.eigh(reflected, symmetrize_input=False)
        vectors -= 2 * jnp.outer(u, matmul(u, vectors))
        residual = matmul(a, matmul(vectors, probe)) - matmul(vectors, values * probe)
        is_accurate = jnp.linalg.norm(residual) <= allowed
        return _Attempt(last.number + 1, Eigensystem(values, vectors), is_accurate)

    def is_unfinished(last: _Attempt) -> Array:
        return ~last.is_accurate & (last.number < _MAX_ATTEMPTS)

    nothing = Eigensystem(jnp.zeros_like(probe), jnp.zeros_like(a))
    start = _Attempt(jnp.int32(0), nothing, is_accurate=jnp.array(False))
    return loops.while_loop(is_unfinished, attempt, start).found


def _symmetric_eigh(a: Array) -> Array:
    """Return the eigenvalues of ``a`` as the first row of an array, above the eigenvectors.

    The two are stacked because `primitive` supports only one result.
    """
    values, vectors = _checked_eigh(a)
    return jnp.concatenate([values[None, :], vectors])


# These three primitives have no derivative rule. The code that uses them supplies one that stays
# finite when eigenvalues or singular values are repeated. It also scales the largest entry to about
# 1, which LAPACK would do by itself but a TPU's solvers do not.
singular_values = _lapack("svd", lambda a: lax.linalg.svd(a, compute_uv=False), like=jnp.diagonal)
eigenvalues = _lapack("eigvalsh", lambda a: _checked_eigh(a).values, like=jnp.diagonal)
_eigh = _lapack("eigh", _symmetric_eigh, like=lambda a: jnp.pad(a, [(1, 0), (0, 0)]))


def eigh(a: Float[Array, "m m"]) -> Eigensystem:
    """Compute the eigendecomposition of a symmetric matrix, rescaled to avoid overflow.

    If the matrix has a non-finite entry, it is not passed to LAPACK, and the eigenvalues are NaN.
    No gradient flows through this function.
    """
    a = lax.stop_gradient(a)
    finite = jnp.all(jnp.isfinite(a))
    scale = magnitude(a)
    stacked = _eigh(jnp.where(finite, a / scale, 0))
    return Eigensystem(values=nan_unless(finite, stacked[0] * scale), vectors=stacked[1:])


def _thin_svd(a: Array) -> Array:
    """Return the singular values of ``a`` as the first row of an array, above its right vectors."""
    _, values, transposed = lax.linalg.svd(a, full_matrices=False)
    return jnp.concatenate([values[None, :], transposed.T])


_svd = _lapack(
    "thin_svd", _thin_svd, like=lambda a: jnp.pad(a.T[:, : min(a.shape)], [(1, 0), (0, 0)])
)


def right_singular_system(a: Float[Array, "n p"]) -> tuple[Array, Array]:
    """Return the singular values of ``a`` in descending order, and its right vectors as columns.

    If the matrix has a non-finite entry, it is not passed to LAPACK, and the values are NaN.
    Differentiating this function raises an error.
    """
    finite = jnp.all(jnp.isfinite(a))
    stacked = _svd(jnp.where(finite, a, 0))
    return nan_unless(finite, stacked[0]), stacked[1:]


def _substitution(transpose: bool) -> Callable[..., Array]:
    # LAPACK stores by columns, so solving the transposed system needs no copies.
    solve = functools.partial(lax.linalg.triangular_solve, transpose_a=transpose)
    name = "backward" if transpose else "forward"
    return _lapack(name, lambda lower, b: solve(lower.T, b.T).T, like=lambda a, b: a[:, :1] * b)


_forward = _substitution(transpose=False)
_backward = _substitution(transpose=True)


def solve_lower(
    lower: Float[Array, "m m"], b: Float[Array, "m k"], transpose: bool = False
) -> Float[Array, "m k"]:
    """Solve the triangular system ``lower @ x = b``, or ``lower.T @ x = b`` if ``transpose``."""
    if b.size == 0:
        return b
    lower, b = loops.vary_like((lower, b))
    substitute = _backward if transpose else _forward
    substitute_transposed = _forward if transpose else _backward
    return lax.custom_linear_solve(
        lambda x: matmul(lower.T if transpose else lower, x),
        b,
        solve=lambda _, rhs: substitute(lower, rhs),
        transpose_solve=lambda _, rhs: substitute_transposed(lower, rhs),
    )


def _factor_or_fail(a: Array) -> Array:
    lower = lax.linalg.cholesky(a, symmetrize_input=False)
    return jnp.where(jnp.all(jnp.diagonal(lower) > 0), lower, -jnp.eye(len(a), dtype=a.dtype))


def factor_tangent(lower: Array, _: Array, change: Array) -> Array:
    """Return the derivative of the Cholesky factor ``lower`` as its matrix moves by ``change``."""
    inner = solve_lower(lower, solve_lower(lower, change).T)
    return matmul(lower, jnp.tril(inner) / (1 + jnp.eye(len(lower), dtype=lower.dtype)))


_cholesky = _lapack("cholesky", _factor_or_fail, like=jnp.negative, derivative=factor_tangent)


def cholesky(a: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Return the lower Cholesky factor of ``a``, or ``-I`` if ``a`` is not positive definite.

    Use `succeeded` to test the result. Failure is not marked by NaN, because NaN would spread to
    the gradients of the other matrices in the same batch or sum.
    """
    return _cholesky(a)


def succeeded(lower: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Return whether a result of `cholesky` is a valid factor, and not the failure marker."""
    return lower[0, 0] > 0


def is_definite(pivots: Array, variances: Array) -> Array:
    """Return whether a matrix is positive definite to working precision, from its Cholesky factor.

    ``pivots`` is the diagonal of the factor, and ``variances`` is the diagonal of the matrix. Every
    pivot must exceed ``sqrt(8 * eps * variance)``, because rounding error can give a duplicated
    column a slightly positive pivot.
    """
    return jnp.all(pivots > jnp.sqrt(8 * jnp.finfo(pivots.dtype).eps) * jnp.sqrt(variances))
