"""The Kronecker product of one matrix for each axis of a grid, by sweeps of maximum likelihood."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._columns import windows
from jaxcov._columns.geometry import Space
from jaxcov._columns.grid import Lattice
from jaxcov._linalg import banded, lapack
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero, safe_sqrt
from jaxcov._runtime import loops
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, traced

_SWEEPS = 4
# The share of each diagonal entry that is added to it, so that every axis's matrix has a root.
_RIDGE = 1e-4
# Each axis has a dense matrix.
_LONGEST = 1024


def _along(matrix: Array, cells: Array, axis: int) -> Array:
    return jnp.moveaxis(matmul(jnp.moveaxis(cells, axis, -1), matrix.T), -1, axis)


def _matrices(cells: Array, lattice: Lattice) -> list[Array]:
    """Each in turn is the best given the others. Patches count as more rows."""
    cells = cells.reshape(
        -1, *(shape := [axis.size for axis in lattice.axes if axis.kind != "apart"])
    )

    def sweep(_: Array, state: tuple[list[Array], list[Array]]) -> Any:
        matrices, whiteners = map(list, state)
        for number, size in enumerate(shape):
            white = cells
            for other in set(range(len(shape))) - {number}:
                white = _along(whiteners[other], white, other + 1)
            white = jnp.moveaxis(white, number + 1, 0).reshape(size, -1)
            C = matmul(white, white.T) * (size / math.prod(lattice.shape))
            C += jnp.diag(_RIDGE * jnp.diagonal(C) + (jnp.diagonal(C) == 0).astype(C.dtype) * 1e-30)
            scale = lax.rsqrt(jnp.diagonal(C))
            lower = lapack.cholesky(C * scale[:, None] * scale[None, :])
            matrices[number], whiteners[number] = C, lapack.solve_lower(lower, jnp.diag(scale))
        return matrices, whiteners

    start = [jnp.eye(size, dtype=cells.dtype) for size in shape]
    return loops.fori_loop(_SWEEPS, sweep, (start, start))[0]


class Separable(Family):
    """For the covariances, or else for the correlations, with each column's own variance."""

    names, needs_rows = ("separable correlation", "separable covariance"), True

    def refusal(self, base: Base, space: Space | None) -> str | None:
        if not isinstance(space, Lattice) or sum(axis.kind != "apart" for axis in space.axes) < 2:
            return "it needs a Grid of two or more axes"
        if max(space.shape) > _LONGEST:
            return f"it has a matrix for each axis, so none may be longer than {_LONGEST}"
        return "it is made from the rows with their factors in" if base.factors else None

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        return (base for base in map(Base, self.names) if not self.refusal(base, space))

    def keeps_variances(self, base: Base) -> bool:
        return base.family == self.names[0]

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        lattice, rows, variance, width = sample.space, sample.rows, band[:, 0], band.shape[1]
        assert isinstance(lattice, Lattice) and rows is not None
        on_correlation = traced(list(map(self.keeps_variances, bases)), which) > 0
        mean = jnp.sum(variance / len(variance))
        size = jnp.where(on_correlation, jnp.sign(variance), variance / nonzero(mean))
        rows *= banded.inverse_scale(variance)[None, :]
        rows *= (banded.inverse_scale(jnp.sum(rows * rows, axis=0)) * safe_sqrt(size))[None, :]
        matrices = _matrices(windows.in_box(rows, lattice), lattice)
        pairs, inside = windows.indices(lattice, width)
        entries = (
            banded.take(x, i, j) for x, (i, j) in zip(matrices[::-1], pairs[::-1], strict=False)
        )
        product = jnp.where(inside, functools.reduce(jnp.multiply, entries), 0)
        # Cells that are masked or constant counted as zeros.
        share = jnp.sum(jnp.sign(variance)) / math.prod(lattice.shape)
        own = safe_sqrt(variance) * banded.inverse_scale(product[:, 0])
        return product * banded.outer(
            jnp.where(on_correlation, own, safe_sqrt(mean / nonzero(share))), width
        )
