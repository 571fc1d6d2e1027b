"""Dense factorisations that are safe to batch.

On the CPU, a batched LAPACK call spreads its matrices over XLA's thread pool and blocks until they
are done (``jaxlib/cpu/lapack_kernels.cc``). When independent calls take every thread, they all wait
for ever. Levels, folds and a user's own estimators are such calls, so under ``vmap`` these
functions take one matrix at a time on the CPU. Other backends get the batched kernel.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._linalg.numerics import magnitude, matmul, nan_unless
from jaxcov._runtime import loops
from jaxcov._runtime.primitives import primitive

_lapack = functools.partial(primitive, looped_on_cpu=True)


class Eigensystem(NamedTuple):
    """A symmetric matrix's eigenvalues, rising, and their vectors as columns."""

    values: Float[Array, " m"]
    vectors: Float[Array, "m m"]


def _symmetric_eigh(a: Array) -> Array:
    """The eigenvalues as a row above the eigenvectors, since a primitive of ours has one result."""
    values, vectors = jnp.linalg.eigh(a, symmetrize_input=False)
    return jnp.concatenate([values[None, :], vectors])


# These three have no derivative: callers supply one that survives repeated values.
singular_values = _lapack("svd", lambda a: lax.linalg.svd(a, compute_uv=False), like=jnp.diagonal)
eigenvalues = _lapack(
    "eigvalsh", lambda a: jnp.linalg.eigvalsh(a, symmetrize_input=False), like=jnp.diagonal
)
_eigh = _lapack("eigh", _symmetric_eigh, like=lambda a: jnp.pad(a, [(1, 0), (0, 0)]))


def eigh(a: Float[Array, "m m"]) -> Eigensystem:
    """Eigenvalues and eigenvectors at any scale. NaN in, NaN out: LAPACK never sees it."""
    a = lax.stop_gradient(a)
    finite = jnp.all(jnp.isfinite(a))
    scale = magnitude(a)
    stacked = _eigh(jnp.where(finite, a / scale, 0))
    return Eigensystem(values=nan_unless(finite, stacked[0] * scale), vectors=stacked[1:])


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
    """Solve with a lower-triangular matrix or with its transpose."""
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
    """How a Cholesky factor moves with its matrix."""
    inner = solve_lower(lower, solve_lower(lower, change).T)
    return matmul(lower, jnp.tril(inner) / (1 + jnp.eye(len(lower), dtype=lower.dtype)))


_cholesky = _lapack("cholesky", _factor_or_fail, like=jnp.negative, derivative=factor_tangent)


def cholesky(a: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower Cholesky factor, or minus the identity if there is none.

    The sign marks the failure, and `succeeded` reads it. NaN in its place would leak into the
    gradients of whatever else is in the same batch or sum.
    """
    return _cholesky(a)


def succeeded(lower: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Whether a result of `cholesky` is a factor, and not the mark of a failure."""
    return lower[0, 0] > 0


def is_definite(pivots: Array, variances: Array) -> Array:
    """Whether a factor's diagonal shows its matrix to be positive definite to working precision.

    A duplicated column can leave a pivot a few roundings above zero, which counts as zero.
    """
    return jnp.all(pivots > jnp.sqrt(8 * jnp.finfo(pivots.dtype).eps) * jnp.sqrt(variances))
