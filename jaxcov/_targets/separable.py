"""Fits a separable covariance, a Kronecker product of one matrix for each axis of a grid.

The matrices are estimated by alternating maximum likelihood.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._columns import windows
from jaxcov._columns.geometry import Space
from jaxcov._columns.lattice import Lattice
from jaxcov._linalg import banded, lapack
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero, safe_sqrt
from jaxcov._runtime import loops
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, value_of_base

_SWEEPS = 4
# The fraction by which each diagonal entry is increased, so that every axis's matrix has a Cholesky
# factor.
_RIDGE = 1e-4
# The maximum length of an axis, since each axis needs a dense matrix.
_MAX_AXIS_LENGTH = 1024


class _Estimates(NamedTuple):
    """Each axis's current covariance ``C``, and a whitening matrix ``W`` with ``W C Wᵀ = I``."""

    matrices: list[Array]
    whiteners: list[Array]


def _multiply_along(matrix: Array, cells: Array, axis: int) -> Array:
    """Multiply ``matrix`` with every vector that lies along the given axis of ``cells``."""
    return jnp.moveaxis(matmul(jnp.moveaxis(cells, axis, -1), matrix.T), -1, axis)


def _whitener(C: Array) -> Array:
    """Return the inverse of the Cholesky factor of ``C``, computed on the correlation scale."""
    scale = lax.rsqrt(jnp.diagonal(C))
    lower = lapack.cholesky(C * scale[:, None] * scale[None, :])
    return lapack.solve_lower(lower, jnp.diag(scale))


def _axis_matrices(rows: Array, lattice: Lattice) -> list[Array]:
    """Estimate one covariance matrix per grid axis, by alternating maximum likelihood.

    The matrices cover the box ``lattice.crop``, which contains all unmasked cells. If the grid
    ``lattice`` consists of several patches (subgrids used for tuning), they are treated as further
    observations.
    """
    box = lattice.crop.lattice
    shape = [axis.size for axis in box.axes if axis.kind != "apart"]
    whole_shape = lattice.shape[-len(shape) :]
    cells = windows.in_box(rows, box).reshape(-1, *shape)

    def sweep(_: Array, before: _Estimates) -> _Estimates:
        matrices = list(before.matrices)
        whiteners = list(before.whiteners)
        for axis, size in enumerate(shape):
            white = cells
            for other in range(len(shape)):
                if other != axis:
                    white = _multiply_along(whiteners[other], white, other + 1)
            white = jnp.moveaxis(white, axis + 1, 0).reshape(size, -1)
            C = matmul(white, white.T) * (whole_shape[axis] / math.prod(lattice.shape))
            diagonal = jnp.diagonal(C)
            C += jnp.diag(_RIDGE * diagonal + (diagonal == 0).astype(C.dtype) * 1e-30)
            matrices[axis] = C
            whiteners[axis] = _whitener(C)
        return _Estimates(matrices, whiteners)

    identities = [jnp.eye(size, dtype=cells.dtype) for size in shape]
    return loops.fori_loop(_SWEEPS, sweep, _Estimates(identities, identities)).matrices


def _kronecker_band(matrices: list[Array], lattice: Lattice, width: int) -> Band:
    """Return the first ``width`` diagonals of the Kronecker product of the per-axis matrices."""
    pairs, inside = windows.indices(lattice, width)
    # Start from the last axis, because a leading axis that indexes patches has no matrix.
    entries = (
        banded.take(matrix, i, j)
        for matrix, (i, j) in zip(reversed(matrices), reversed(pairs), strict=False)
    )
    return jnp.where(inside, functools.reduce(jnp.multiply, entries), 0)


class Separable(Family):
    """Computes target matrices by fitting a Kronecker product to covariances or correlations.

    The product has one matrix per grid axis, and is tapered for use in the shrinkage target. When
    it is fitted to the correlations, each column keeps its own variance.
    """

    names = ("separable correlation", "separable covariance")
    needs_rows = True

    def refusal(self, base: Base, space: Space | None) -> str | None:
        if not isinstance(space, Lattice) or sum(axis.kind != "apart" for axis in space.axes) < 2:
            return "a separable part needs a Grid of two or more axes"
        if max(space.crop.lattice.shape) > _MAX_AXIS_LENGTH:
            return (
                "a separable part stores a dense matrix for each axis, so no axis may be longer "
                f"than {_MAX_AXIS_LENGTH} cells"
            )
        if base.factors:
            return "a separable part cannot have factors, so remove them from its name"
        return None

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        if isinstance(space, Lattice) and space.is_thin:
            return iter(())
        return (base for base in map(Base, self.names) if not self.refusal(base, space))

    def keeps_variances(self, base: Base) -> bool:
        return base.family == "separable correlation"

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        lattice = sample.space
        assert isinstance(lattice, Lattice) and sample.rows is not None
        variance = band[:, 0]
        width = band.shape[1]
        on_correlation = value_of_base([self.keeps_variances(base) for base in bases], which) > 0

        # Scale each column so that its sum of squares is 1, or else variance / mean variance.
        mean_variance = jnp.sum(variance / len(variance))
        wanted = jnp.where(on_correlation, jnp.sign(variance), variance / nonzero(mean_variance))
        rows = sample.rows * banded.inverse_scale(variance)[None, :]
        rows *= (banded.inverse_scale(jnp.sum(rows * rows, axis=0)) * safe_sqrt(wanted))[None, :]

        matrices = _axis_matrices(rows, lattice)
        product = _kronecker_band(matrices, lattice.crop.lattice, width)

        # Masked and constant cells were counted as zeros, so correct for their fraction.
        share = jnp.sum(jnp.sign(variance)) / math.prod(lattice.shape)
        own_scale = safe_sqrt(variance) * banded.inverse_scale(product[:, 0])
        common_scale = safe_sqrt(mean_variance / nonzero(share))
        return product * banded.outer(jnp.where(on_correlation, own_scale, common_scale), width)
