"""Taking dominant eigenvectors out of a matrix, so that its small eigenvalues can be found.

An eigensolver errs by a rounding of the largest eigenvalue. If some columns are in far larger units
than the rest, that is more than the later eigenvalues, though the entries determine those well. So
the dominant vectors are *locked*: made accurate even in their tiny entries, and projected out. What
is left is a matrix of its own scale.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcov._linalg import lapack
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.numerics import matmul, nonzero
from jaxcov._runtime import loops

Product = Callable[[Vectors], Vectors]

# Each projection leaves a rounding of what it took out. Three span the range of float32.
_PROJECTIONS = 3
# A product moves an eigenvector less than this, unless its eigenvalue is all rounding.
_MOST_MOVE = 1e-2


def without(locked: Vectors, V: Vectors) -> Vectors:
    """``V`` less its parts along ``locked``, whose columns are orthonormal or zero."""

    def project(_: Array, V: Vectors) -> Vectors:
        return V - matmul(locked, matmul(V.T, locked).T)

    return loops.fori_loop(_PROJECTIONS, project, V)


def lock(times: Product, locked: Vectors, V: Vectors, values: Array, chosen: Array) -> Vectors:
    """The ``chosen`` eigenvectors in ``V``, made fit to project out; zeros for the other columns.

    They must be orthogonal to those that are already ``locked``. One product shrinks their errors
    along each lesser eigenvector by the ratio of the eigenvalues.
    """
    V = jnp.where(chosen[None, :], V, 0)
    stepped = without(locked, times(V)) / nonzero(values)[None, :]
    is_near = jnp.linalg.norm(stepped - V, axis=0) < _MOST_MOVE
    V = jnp.where(is_near[None, :], stepped, V)
    gram = matmul(V.T, V) + jnp.diag((~chosen).astype(V.dtype))
    return lapack.solve_lower(lapack.cholesky(gram), V.T).T


def least_variance(variances: Array) -> Array:
    """The least variance above zero, or zero if there is none."""
    return jnp.min(jnp.where(variances > 0, variances, jnp.max(variances)))


def own_scales(variances: Array, V: Vectors) -> Array:
    """For each vector, the mean variance of the columns that it lies on.

    Rounding the matrix's entries moves an eigenvalue by about a rounding of this. Constant columns
    have nothing to find, so a vector on them gets the least variance of the others.
    """
    scales = jnp.sum(jnp.abs(variances)[:, None] * V * V, axis=0)
    return jnp.maximum(scales, least_variance(variances))
