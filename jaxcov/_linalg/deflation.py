"""Deflation: projecting out dominant eigenvectors, so that small eigenvalues can be computed.

The error of an eigensolver is about machine epsilon times the largest eigenvalue. If some columns
have much larger variances than the others, this error exceeds the smaller eigenvalues, even though
the matrix entries determine them accurately. The dominant eigenvectors are therefore *locked*: they
are refined until even their tiny entries are accurate, and are then projected out. The error for
the remaining matrix is relative to its own, smaller norm.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcov._linalg import lapack
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.numerics import matmul, nonzero
from jaxcov._runtime import loops

Product = Callable[[Vectors], Vectors]

# Each projection leaves a residue of about machine epsilon times the component that it removed.
# Three projections cover the whole range of float32.
_PROJECTIONS = 3
# One step of power iteration changes an eigenvector by less than this, unless its eigenvalue is
# dominated by rounding error.
_MAX_CORRECTION = 1e-2


def without(locked: Vectors, V: Vectors) -> Vectors:
    """Project the columns of ``V`` onto the orthogonal complement of the columns of ``locked``.

    The nonzero columns of ``locked`` must be orthonormal.
    """

    def project(_: Array, V: Vectors) -> Vectors:
        return V - matmul(locked, matmul(V.T, locked).T)

    return loops.fori_loop(_PROJECTIONS, project, V)


def lock(times: Product, locked: Vectors, V: Vectors, values: Array, chosen: Array) -> Vectors:
    """Refine and orthonormalise selected eigenvectors, so that they can be projected out.

    One step of power iteration reduces a vector's error along each smaller eigenvector by the ratio
    of the two eigenvalues.

    Args:
        times: A function that multiplies the matrix by a set of column vectors.
        locked: The eigenvectors that have already been projected out. The selected vectors must be
            orthogonal to them.
        V: Approximate eigenvectors, as columns.
        values: The eigenvalue of each column of ``V``.
        chosen: Whether to refine each column of ``V``. The other columns of the result are zero.
    """
    V = jnp.where(chosen[None, :], V, 0)
    stepped = without(locked, times(V)) / nonzero(values)[None, :]
    is_near = jnp.linalg.norm(stepped - V, axis=0) < _MAX_CORRECTION
    V = jnp.where(is_near[None, :], stepped, V)
    gram = matmul(V.T, V) + jnp.diag((~chosen).astype(V.dtype))
    return lapack.solve_lower(lapack.cholesky(gram), V.T).T


def least_variance(variances: Array) -> Array:
    """Return the smallest positive variance, or zero if all the variances are zero."""
    return jnp.min(jnp.where(variances > 0, variances, jnp.max(variances)))


def own_scales(variances: Array, V: Vectors) -> Array:
    """Return the weighted mean variance ``sum(|variances| * v²)`` for each column ``v`` of ``V``.

    The columns are eigenvectors of a matrix whose diagonal is ``variances``. Rounding the entries
    of that matrix changes the eigenvalue of ``v`` by about machine epsilon times this scale. The
    result is at least the smallest positive variance, because an eigenvector on constant variables
    has nothing to be resolved.
    """
    scales = jnp.sum(jnp.abs(variances)[:, None] * V * V, axis=0)
    return jnp.maximum(scales, least_variance(variances))
