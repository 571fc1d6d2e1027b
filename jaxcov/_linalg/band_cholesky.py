"""Cholesky factorisation of a band matrix, seen as a block-tridiagonal one.

Cut into tiles at least as large as the band is wide, each tile touches only its neighbours, and
only in a corner. The factor is then block-bidiagonal, and every operation is one scan over tiles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._linalg import banded, lapack
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, symmetrize
from jaxcov._runtime import loops, sizes

Vectors = Float[Array, "p k"]
Tiles = Float[Array, "tiles size k"]


class _Tile(NamedTuple):
    """One tile of a `Triangular`, with its rows of a right-hand side."""

    lower: Float[Array, "size size"]
    coupling: Float[Array, "reach reach"]
    b: Float[Array, "size k"]


class Triangular(NamedTuple):
    """``L`` in ``L Lᵀ``. The last tile is padded with the identity."""

    lower: Float[Array, "tiles size size"]
    # Transposed, the corner of L that ties tile k + 1's first rows to tile k's last columns.
    coupling: Float[Array, "tiles reach reach"]
    definite: Bool[Array, ""]

    def logdet(self) -> Float[Array, ""]:
        """The log-determinant of ``L Lᵀ``."""
        return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.lower, axis1=1, axis2=2))))

    def solve(self, b: Vectors) -> Vectors:
        """``L⁻¹ b``."""
        return _sweep(self, b, reverse=False)

    def solve_transposed(self, b: Vectors) -> Vectors:
        """``L⁻ᵀ b``."""
        return _sweep(self, b, reverse=True)

    def multiply(self, z: Vectors) -> Vectors:
        """``L z``."""
        tiles, size, _ = self.lower.shape
        spare = size - self.coupling.shape[1]
        parts = cut(z, tiles, size)
        carried = matmul(self.coupling[:-1].mT, parts[:-1, spare:])
        from_above = jnp.pad(carried, [(1, 0), (0, spare), (0, 0)])
        return join(matmul(self.lower, parts) + from_above, len(z))

    def squared_norms(self, rows: Callable[[Array, int], Array], p: int) -> Float[Array, " n"]:
        """``‖L⁻¹ x‖²`` for many ``x``, without ever holding them all.

        ``rows(left, count)`` gives ``count`` entries of each, from entry ``left`` on.
        """
        tiles, size, _ = self.lower.shape

        def step(known: Array, tile: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            lower, coupling, top = tile
            left = jnp.minimum(top, p - size)  # the last tile slides back, then moves into place
            part = jnp.pad(rows(left, size).T, [(0, size), (0, 0)])
            in_place = lax.dynamic_slice_in_dim(part, top - left, size)
            known, z = _forward(known, _Tile(lower, coupling, in_place))
            return known, jnp.sum(z * z, axis=0)

        n = jax.eval_shape(lambda: rows(jnp.array(0), size)).shape[0]
        start = jnp.zeros((self.coupling.shape[1], n), self.lower.dtype)
        steps = (self.lower, self.coupling, size * jnp.arange(tiles))
        _, by_tile = loops.scan(step, start, steps)
        return jnp.sum(by_tile, axis=0)

    def squared_norms_of(self, band: Band, kept: Bool[Array, " p"]) -> Float[Array, " p"]:
        """``‖L⁻¹ x‖²`` for each column ``x`` of a matrix as wide as ``L``, in its ``kept`` rows.

        ``x`` ends one tile further down, and all that follows is summed up in a corner of the
        inverse, which is carried upward.
        """
        tiles, size, _ = self.lower.shape
        reach = self.coupling.shape[1]
        last = slice(size - reach, size)
        eye = jnp.eye(size, reach, dtype=band.dtype)

        def step(corner: Array, tile: Array) -> tuple[Array, Array]:
            top = size * tile
            earlier = jnp.maximum(tile - 1, 0)
            strip = banded.block(band, top, (size, size + 2 * reach), right=-reach)
            is_kept = banded.take(kept, top - reach + jnp.arange(size + 2 * reach))
            x = jnp.where(is_kept[:, None], strip.T, 0)
            above = lapack.solve_lower(self.lower[earlier][last, last], x[:reach])
            known = jnp.pad(matmul(self.coupling[earlier].T, above), [(0, 0), (0, reach)])
            own_rows = jnp.hstack([x[reach : reach + size], eye])
            known, z = _forward(known, _Tile(self.lower[tile], self.coupling[tile], own_rows))
            rest = jnp.pad(x[reach + size :], [(0, 0), (0, reach)]) - known
            below = matmul(corner, rest)
            squares = jnp.sum(z * z, axis=0) + jnp.sum(rest * below, axis=0)
            corner = matmul(z[:, size:].T, z[:, size:]) + matmul(rest[:, size:].T, below[:, size:])
            return corner, jnp.sum(above * above, axis=0) + squares[:size]

        start = jnp.zeros((reach, reach), band.dtype)
        _, by_tile = loops.scan(step, start, jnp.arange(tiles), reverse=True)
        return by_tile.ravel()[: len(band)]


def cut(x: Array, tiles: int, size: int) -> Tiles:
    """The rows in tiles, padded with zeros."""
    return jnp.pad(x, [(0, tiles * size - len(x)), (0, 0)]).reshape(tiles, size, x.shape[1])


def join(x: Tiles, p: int) -> Vectors:
    """The first ``p`` rows of the tiles."""
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])[:p]


def triangular_cholesky(band: Band) -> Triangular:
    """Factor a band. If it is not positive definite, the factor is finite but meaningless."""
    p, width = band.shape
    # Narrow bands get larger tiles than they need, so that the scan has fewer steps.
    tiles = max(p // max(width - 1, sizes.CPU.factor_tile), 1)
    size = math.ceil(p / tiles)
    tiles = math.ceil(p / size)
    reach = width - 1 if tiles > 1 else 0
    last = slice(size - reach, size)

    def step(above: Array, tile: tuple[Array, Array]) -> tuple[Array, Triangular]:
        rows, top = tile
        diagonal = jnp.where(top + jnp.arange(size) < p, rows[:, 0], 1)
        strip = banded.unskew(banded.with_diagonal(rows, diagonal), size + reach)
        used = jnp.pad(matmul(above.T, above), (0, size - reach))
        lower = lapack.cholesky(symmetrize(strip[:, :size]) - used)
        coupling = lapack.solve_lower(lower[last, last], strip[last, size : size + reach])
        definite = lapack.is_definite(jnp.diagonal(lower), diagonal)
        return coupling, Triangular(lower, coupling, definite)

    start = jnp.zeros((reach, reach), band.dtype)
    _, root = loops.scan(step, start, (cut(band, tiles, size), size * jnp.arange(tiles)))
    return root._replace(definite=jnp.all(root.definite))


def _forward(known: Array, tile: _Tile) -> tuple[Array, Array]:
    """One tile of ``L⁻¹ b``. ``known`` is what the tile above accounts for in its first rows."""
    lower, coupling, b = tile
    spare = len(lower) - len(coupling)
    z = lapack.solve_lower(lower, b - jnp.pad(known, [(0, spare), (0, 0)]))
    return matmul(coupling.T, z[spare:]), z


def _backward(below: Array, tile: _Tile) -> tuple[Array, Array]:
    """One tile of ``L⁻ᵀ b``. ``below`` is the first rows of the next tile's solution."""
    lower, coupling, b = tile
    known = jnp.pad(matmul(coupling, below), [(len(lower) - len(coupling), 0), (0, 0)])
    x = lapack.solve_lower(lower, b - known, transpose=True)
    return x[: len(coupling)], x


def _sweep(root: Triangular, b: Vectors, reverse: bool) -> Vectors:
    start = jnp.zeros((root.coupling.shape[1], b.shape[1]), b.dtype)
    count, size, _ = root.lower.shape
    tiles = _Tile(root.lower, root.coupling, cut(b, count, size))
    _, solved = loops.scan(_backward if reverse else _forward, start, tiles, reverse=reverse)
    return join(solved, len(b))
