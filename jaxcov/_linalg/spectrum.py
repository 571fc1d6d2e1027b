"""Eigenvalue clipping, inversion and square roots of dense symmetric matrices.

The derivatives of eigenvectors are NaN wherever eigenvalues are repeated, as in the identity
matrix. All derivatives of clipping, of any order, are therefore derived from the derivative of the
projector onto the eigenvectors with positive eigenvalues.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov._linalg import banded, lapack
from jaxcov._linalg.numerics import magnitude, matmul, nan_unless, safe_sqrt, symmetrize
from jaxcov._runtime import loops
from jaxcov._runtime.primitives import primitive
from jaxcov._runtime.tracing import Scalar

Matrix = Float[Array, "p p"]


def _compose(vectors: Matrix, values: Float[Array, " p"]) -> Matrix:
    """Return the symmetric matrix ``vectors @ diag(values) @ vectors.T``."""
    return symmetrize(matmul(vectors * values[None, :], vectors.T))


def _project(M: Matrix) -> Matrix:
    """Return the orthogonal projector onto the eigenvectors of ``M`` with positive eigenvalues."""
    values, vectors = lapack.eigh(M)
    return _compose(vectors, nan_unless(jnp.isfinite(values), (values > 0).astype(M.dtype)))


def _projector_tangent(projector: Matrix, M: Matrix, change: Matrix) -> Matrix:
    # The projector P satisfies P M = M P. Differentiating this gives a Lyapunov equation in |M|.
    values, vectors = lapack.eigh(M)
    sums = jnp.abs(values)[:, None] + jnp.abs(values)[None, :]
    sums = jnp.maximum(sums, jnp.finfo(M.dtype).eps * magnitude(M))
    absolute = 2 * matmul(projector, M) - M
    across = matmul(projector, change - matmul(change, projector))
    back = matmul(change - matmul(projector, change), projector)

    def lyapunov(X: Matrix) -> Matrix:
        return matmul(absolute, X) + matmul(X, absolute)

    def solve(_: Callable[[Matrix], Matrix], B: Matrix) -> Matrix:
        in_eigenbasis = matmul(matmul(vectors.T, B), vectors)
        return matmul(matmul(vectors, in_eigenbasis / sums), vectors.T)

    return lax.custom_linear_solve(lyapunov, across + back, solve, symmetric=True)


_projector = primitive("projector", _project, like=jnp.negative, derivative=_projector_tangent)


def _inverse(lower: Matrix) -> Matrix:
    """Return the inverse of ``lower @ lower.T``, given its Cholesky factor ``lower``."""
    half = lapack.solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))
    return symmetrize(matmul(half.T, half))


def _clipping(invert: bool) -> Callable[[Array], Matrix]:
    """Build the JAX primitive that clips a matrix's eigenvalues, and inverts it if ``invert``.

    The primitive takes the matrix with one extra row that holds the eigenvalue floor, because
    `primitive` supports derivatives only for functions of one argument.
    """

    def by_eigenvalues(A: Matrix, floor: Array) -> Matrix:
        # Sort the variables by decreasing variance, which makes small eigenvalues more accurate.
        order = jnp.argsort(-jnp.abs(jnp.diagonal(A)))
        values, vectors = lapack.eigh(A[order][:, order])
        vectors = vectors[jnp.argsort(order)]
        if invert:
            return _compose(vectors, 1 / jnp.maximum(values, floor))
        return symmetrize(A) + _compose(vectors, jnp.maximum(floor - values, 0))

    def clipped(stacked: Array) -> Matrix:
        A = stacked[:-1]
        floor = stacked[-1]
        # A Cholesky factorisation of A - floor * I shows whether any eigenvalue needs clipping,
        # regardless of the units of the columns.
        rounding = 0 if invert else 8 * math.sqrt(len(A)) * jnp.finfo(A.dtype).eps * jnp.diagonal(A)
        empty = jnp.all(A == 0, axis=0) & (floor == 0)
        lowered = A + jnp.diag(jnp.where(empty, 1, rounding - floor))
        above = lapack.succeeded(lapack.cholesky(lowered))
        return loops.cond(
            above & jnp.all(jnp.isfinite(A)),
            lambda: _inverse(lapack.cholesky(A)) if invert else symmetrize(A),
            lambda: by_eigenvalues(A, floor),
        )

    def tangent(result: Matrix, stacked: Array, change: Array) -> Matrix:
        def by_projector(stacked: Array) -> Matrix:
            floor = jnp.diag(stacked[-1])
            return floor + matmul(stacked[:-1] - floor, _projector(stacked[:-1] - floor))

        _, moved = jax.jvp(by_projector, (stacked,), (change,))
        return symmetrize(-matmul(matmul(result, moved), result) if invert else moved)

    name = "clipped_inverse" if invert else "clipped"
    return primitive(name, clipped, like=lambda stacked: stacked[1:], derivative=tangent)


_clipped = _clipping(invert=False)
_clipped_inverse = _clipping(invert=True)


def clip(A: Matrix, floor: Scalar, *, invert: bool = False) -> Matrix:
    """Return the symmetric matrix ``A`` with all eigenvalues below ``floor`` raised to ``floor``.

    If ``invert`` is true, return the inverse of that matrix. A negative ``floor`` gives NaN.
    """
    floors = jnp.broadcast_to(jnp.asarray(floor, A.dtype), (1, len(A)))
    operation = _clipped_inverse if invert else _clipped
    return nan_unless(floors[0, 0] >= 0, operation(jnp.concatenate([A, floors])))


def invert_correlation(A: Matrix, floor: Scalar) -> Matrix:
    """Invert the covariance ``A`` after clipping the eigenvalues of its correlation matrix.

    Eigenvalues of the correlation matrix below ``floor`` are raised to ``floor``. The inverse is
    then scaled back to the units of ``A``.
    """
    scale = jax.lax.rsqrt(banded.fill_constant(jnp.diagonal(A)))
    scales = scale[:, None] * scale[None, :]
    correlation = jnp.where(jnp.eye(len(A), dtype=bool), 1, A * scales)
    return clip(nan_unless(jnp.all(jnp.isfinite(A)), correlation), floor, invert=True) * scales


def invert(A: Matrix, floor: Scalar | None) -> Matrix:
    """Invert the symmetric matrix ``A``, with a fallback if it is not positive definite.

    The fallback is `invert_correlation`, which raises the eigenvalues of the correlation matrix to
    at least ``floor``. If ``floor`` is ``None``, the fallback is a matrix of NaN.
    """
    lower = lapack.cholesky(A)
    inverse = _inverse(lower)
    definite = lapack.is_definite(jnp.diagonal(lower), jnp.diagonal(A))
    if floor is None:
        return nan_unless(definite, inverse)
    return loops.cond(definite, lambda: inverse, lambda: invert_correlation(A, floor))


def square_root(products: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Return ``L`` such that ``L Lᵀ`` equals the positive semi-definite matrix ``products``.

    ``L`` comes from an eigendecomposition, and is not triangular.
    """
    scale = banded.inverse_scale(jnp.diagonal(products))
    values, vectors = lapack.eigh(products * scale[:, None] * scale[None, :])
    L = vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]
    return L * safe_sqrt(jnp.diagonal(products))[:, None]
