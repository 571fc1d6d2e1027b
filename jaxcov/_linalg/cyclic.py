"""Cyclic reduction: a block-tridiagonal matrix factored in logarithmic depth.

Each stage eliminates every other tile, all at once, and leaves a block-tridiagonal matrix of half
the size. That is a Cholesky factorisation of the matrix with its tiles reordered, so it is as
stable, and takes about 2.7 times the flops. Its root ``L`` is not triangular.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._linalg import banded, lapack
from jaxcov._linalg.band_cholesky import Tiles, Vectors, cut, join
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, symmetrize

Squares = Float[Array, "tiles size size"]


class Stage(NamedTuple):
    """The even tiles' factors, and ``L⁻¹`` times their couplings to the odd tiles on each side."""

    lower: Squares
    before: Squares  # one for each even tile but the first
    after: Squares  # one for each odd tile


class Reduction(NamedTuple):
    """``L`` in ``L Lᵀ``. The last tile is padded with the identity."""

    stages: tuple[Stage, ...]
    definite: Bool[Array, ""]

    def _by_tiles(self, f: Callable[..., Tiles], b: Vectors) -> Vectors:
        size = self.stages[0].lower.shape[1]
        return join(f(self.stages, cut(b, -(-len(b) // size), size)), len(b))

    def logdet(self) -> Float[Array, ""]:
        """The log-determinant of ``L Lᵀ``."""
        pivots = [jnp.diagonal(stage.lower, axis1=1, axis2=2) for stage in self.stages]
        return 2 * jnp.sum(jnp.log(jnp.abs(jnp.concatenate(pivots))))

    def solve(self, b: Vectors) -> Vectors:
        """``L⁻¹ b``."""
        return self._by_tiles(_solve_factor, b)

    def solve_transposed(self, b: Vectors) -> Vectors:
        """``L⁻ᵀ b``."""
        return self._by_tiles(_solve_transposed, b)

    def multiply(self, z: Vectors) -> Vectors:
        """``L z``."""
        return self._by_tiles(_multiply_factor, z)


_solve_lower = jax.vmap(lapack.solve_lower)
_solve_upper = jax.vmap(functools.partial(lapack.solve_lower, transpose=True))


def _fitted(x: Array, count: int, first: int = 0) -> Array:
    return jnp.pad(x, [(first, count - first - len(x)), (0, 0), (0, 0)])


def _to_odd(stage: Stage, z: Tiles) -> Tiles:
    """What the even tiles' ``z`` add to the odd tiles."""
    odd = len(stage.after)
    return matmul(stage.after.mT, z[:odd]) + _fitted(matmul(stage.before.mT, z[1:]), odd)


def _interleaved(even: Tiles, odd: Tiles) -> Tiles:
    both = jnp.stack([even, _fitted(odd, len(even))], axis=1)
    return both.reshape(2 * len(even), *even.shape[1:])[: len(even) + len(odd)]


def _tiles_of(band: Band, size: int) -> tuple[Squares, Squares]:
    """The tiles on the diagonal, and those to their right."""
    p, tiles = len(band), -(-len(band) // size)
    rows = cut(banded.widen(band, size + 1), tiles, size)
    strips = jax.vmap(banded.unskew)(rows)
    padding = jnp.arange(tiles * size).reshape(tiles, size, 1) >= p
    identity = (padding & jnp.eye(size, dtype=bool)[None]).astype(band.dtype)
    return jax.vmap(symmetrize)(strips[:, :, :size]) + identity, strips[:-1, :, size:]


def reduce(band: Band, size: int) -> Reduction:
    """Factor a band in tiles of this size, which its width exceeds by at most one."""
    diagonal, coupling = _tiles_of(band, size)
    variances, stages, definite = jnp.diagonal(diagonal, axis1=1, axis2=2), [], jnp.array(True)
    while len(diagonal):
        lower, odd = jax.vmap(lapack.cholesky)(diagonal[::2]), len(diagonal) // 2
        definite &= lapack.is_definite(jnp.diagonal(lower, axis1=1, axis2=2), variances[::2])
        # One call for both sides: two independent ones could deadlock a CPU.
        sides = [_fitted(coupling[1::2].mT, len(lower), 1), _fitted(coupling[::2], len(lower))]
        before, after = jnp.split(_solve_lower(lower, jnp.concatenate(sides, axis=2)), 2, axis=2)
        before, after = before[1:], after[:odd]
        stages.append(Stage(lower, before, after))
        used = matmul(after.mT, after) + _fitted(matmul(before.mT, before), odd)
        diagonal, variances = diagonal[1::2] - used, variances[1::2]
        coupling = -matmul(before[: max(odd - 1, 0)].mT, after[1:])
    return Reduction(tuple(stages), definite)


def _solve_factor(stages: tuple[Stage, ...], b: Tiles) -> Tiles:
    """``L⁻¹ b``, with each tile's part in that tile's place."""
    z = _solve_lower(stages[0].lower, b[::2])
    if len(stages) == 1:
        return z
    return _interleaved(z, _solve_factor(stages[1:], b[1::2] - _to_odd(stages[0], z)))


def _solve_transposed(stages: tuple[Stage, ...], b: Tiles) -> Tiles:
    """``L⁻ᵀ b``."""
    lower, before, after = stages[0]
    if len(stages) == 1:
        return _solve_upper(lower, b)
    odd = _solve_transposed(stages[1:], b[1::2])
    known = _fitted(matmul(after, odd), len(lower))
    known += _fitted(matmul(before, odd[: len(before)]), len(lower), 1)
    return _interleaved(_solve_upper(lower, b[::2] - known), odd)


def _multiply_factor(stages: tuple[Stage, ...], z: Tiles) -> Tiles:
    """``L z``."""
    even = matmul(stages[0].lower, z[::2])
    if len(stages) == 1:
        return even
    return _interleaved(even, _multiply_factor(stages[1:], z[1::2]) + _to_odd(stages[0], z[::2]))
