"""Cholesky factorisation of a symmetric band matrix, treated as a block-tridiagonal matrix.

The matrix is divided into square tiles whose side is at least the bandwidth. Each diagonal tile is
then coupled only to its neighbours, through one corner of the off-diagonal tile. The Cholesky
factor is block-bidiagonal, and every operation is a single scan over the tiles.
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
    """One diagonal tile of a banded Cholesky factor, with its coupling and right-hand side.

    The factor is divided into square submatrices called tiles. ``lower`` is a tile on the diagonal,
    ``coupling`` is the transposed nonzero corner of the tile below it, and ``b`` holds the matching
    rows of the right-hand side of a linear system.
    """

    lower: Float[Array, "size size"]
    coupling: Float[Array, "overlap overlap"]
    b: Float[Array, "size k"]


class Triangular(NamedTuple):
    """The lower-triangular Cholesky factor ``L`` of a band matrix ``L Lᵀ``, stored in tiles.

    The tiles are the equally sized square submatrices into which the matrix is divided.

    Attributes:
        lower: The diagonal tiles of ``L``. The last tile is padded with the identity.
        coupling: For each tile ``k``, the transpose of the corner of ``L`` that lies in the first
            rows of tile ``k + 1`` and the last columns of tile ``k``.
        definite: Whether the matrix is positive definite. If not, the factor is meaningless.
    """

    lower: Float[Array, "tiles size size"]
    coupling: Float[Array, "tiles overlap overlap"]
    definite: Bool[Array, ""]

    def logdet(self) -> Float[Array, ""]:
        """Return the log-determinant of ``L Lᵀ``."""
        return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.lower, axis1=1, axis2=2))))

    def solve(self, b: Vectors) -> Vectors:
        """Return ``L⁻¹ b``, computed by forward substitution."""
        return _substitute(self, b, reverse=False)

    def solve_transposed(self, b: Vectors) -> Vectors:
        """Return ``L⁻ᵀ b``, computed by back substitution."""
        return _substitute(self, b, reverse=True)

    def multiply(self, z: Vectors) -> Vectors:
        """Return the product ``L z``."""
        tiles, size, _ = self.lower.shape
        uncoupled = size - self.coupling.shape[1]
        parts = cut(z, tiles, size)
        carried = matmul(self.coupling[:-1].mT, parts[:-1, uncoupled:])
        from_above = jnp.pad(carried, [(1, 0), (0, uncoupled), (0, 0)])
        return join(matmul(self.lower, parts) + from_above, len(z))

    def squared_norms(self, rows: Callable[[Array, int], Array], p: int) -> Float[Array, " n"]:
        """Return ``‖L⁻¹ x‖²`` for each row ``x`` of an ``n x p`` matrix that is read in slices.

        ``rows(left, count)`` must return the columns ``left`` to ``left + count - 1`` of the
        matrix, so that the whole matrix is never held in memory. ``L`` is this Cholesky factor.
        """
        tiles, size, _ = self.lower.shape

        def step(known: Array, tile: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            lower, coupling, top = tile
            # The last slice starts early so that it stays in bounds, and is then realigned.
            left = jnp.minimum(top, p - size)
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
        """Return ``‖L⁻¹ x‖²`` for each column ``x`` of the symmetric band matrix ``band``.

        ``band`` must have the same bandwidth as this Cholesky factor ``L``. The entries of ``x``
        where ``kept`` is false are treated as zero.

        ``L`` is stored in tiles, which are square submatrices at least as wide as the band. Each
        column of ``band`` is thus zero beyond the tile that follows its diagonal entry. The
        contribution of all later rows to the norm therefore depends only on one corner of an
        inverse matrix, which a scan carries from the last tile to the first.
        """
        tiles, size, _ = self.lower.shape
        overlap = self.coupling.shape[1]
        last = slice(size - overlap, size)
        eye = jnp.eye(size, overlap, dtype=band.dtype)

        def step(corner: Array, tile: Array) -> tuple[Array, Array]:
            top = size * tile
            earlier = jnp.maximum(tile - 1, 0)
            strip = banded.block(band, top, (size, size + 2 * overlap), right=-overlap)
            is_kept = banded.take(kept, top - overlap + jnp.arange(size + 2 * overlap))
            x = jnp.where(is_kept[:, None], strip.T, 0)
            above = lapack.solve_lower(self.lower[earlier][last, last], x[:overlap])
            known = jnp.pad(matmul(self.coupling[earlier].T, above), [(0, 0), (0, overlap)])
            own_rows = jnp.hstack([x[overlap : overlap + size], eye])
            known, z = _forward(known, _Tile(self.lower[tile], self.coupling[tile], own_rows))
            rest = jnp.pad(x[overlap + size :], [(0, 0), (0, overlap)]) - known
            below = matmul(corner, rest)
            squares = jnp.sum(z * z, axis=0) + jnp.sum(rest * below, axis=0)
            corner = matmul(z[:, size:].T, z[:, size:]) + matmul(rest[:, size:].T, below[:, size:])
            return corner, jnp.sum(above * above, axis=0) + squares[:size]

        start = jnp.zeros((overlap, overlap), band.dtype)
        _, by_tile = loops.scan(step, start, jnp.arange(tiles), reverse=True)
        return by_tile.ravel()[: len(band)]


def cut(x: Array, tiles: int, size: int) -> Tiles:
    """Split the rows of ``x`` into ``tiles`` groups of ``size`` rows, padded with zeros."""
    return jnp.pad(x, [(0, tiles * size - len(x)), (0, 0)]).reshape(tiles, size, x.shape[1])


def join(x: Tiles, p: int) -> Vectors:
    """Concatenate the groups of rows that `cut` made, and return the first ``p`` rows."""
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])[:p]


def triangular_cholesky(band: Band) -> Triangular:
    """Compute the lower-triangular Cholesky factor of a symmetric band matrix.

    If the matrix is not positive definite, the result has ``definite=False``, and its entries are
    finite but meaningless.
    """
    p, width = band.shape
    # Narrow bands get larger tiles than they need, so that the scan has fewer steps.
    tiles = max(p // max(width - 1, sizes.CPU.factor_tile), 1)
    size = math.ceil(p / tiles)
    tiles = math.ceil(p / size)
    overlap = width - 1 if tiles > 1 else 0
    last = slice(size - overlap, size)

    def step(above: Array, tile: tuple[Array, Array]) -> tuple[Array, Triangular]:
        rows, top = tile
        diagonal = jnp.where(top + jnp.arange(size) < p, rows[:, 0], 1)
        strip = banded.unskew(banded.with_diagonal(rows, diagonal), size + overlap)
        used = jnp.pad(matmul(above.T, above), (0, size - overlap))
        lower = lapack.cholesky(symmetrize(strip[:, :size]) - used)
        coupling = lapack.solve_lower(lower[last, last], strip[last, size : size + overlap])
        definite = lapack.is_definite(jnp.diagonal(lower), diagonal)
        return coupling, Triangular(lower, coupling, definite)

    start = jnp.zeros((overlap, overlap), band.dtype)
    _, factor = loops.scan(step, start, (cut(band, tiles, size), size * jnp.arange(tiles)))
    return factor._replace(definite=jnp.all(factor.definite))


def _forward(known: Array, tile: _Tile) -> tuple[Array, Array]:
    """Perform one tile of the forward substitution ``L⁻¹ b``.

    ``known`` is the contribution of the previous tile's solution to the first rows of this tile.
    The result is the corresponding contribution to the next tile, and this tile's solution.

    The Cholesky factor ``L`` is divided into square submatrices (tiles), and ``tile`` holds one
    diagonal tile with its rows of ``b``.
    """
    lower, coupling, b = tile
    uncoupled = len(lower) - len(coupling)
    z = lapack.solve_lower(lower, b - jnp.pad(known, [(0, uncoupled), (0, 0)]))
    return matmul(coupling.T, z[uncoupled:]), z


def _backward(below: Array, tile: _Tile) -> tuple[Array, Array]:
    """Perform one tile of the back substitution ``L⁻ᵀ b``.

    ``below`` holds the first rows of the next tile's solution. The result is the first rows of this
    tile's solution, and this tile's whole solution.

    The Cholesky factor ``L`` is divided into square submatrices (tiles), and ``tile`` holds one
    diagonal tile with its rows of ``b``.
    """
    lower, coupling, b = tile
    known = jnp.pad(matmul(coupling, below), [(len(lower) - len(coupling), 0), (0, 0)])
    x = lapack.solve_lower(lower, b - known, transpose=True)
    return x[: len(coupling)], x


def _substitute(factor: Triangular, b: Vectors, reverse: bool) -> Vectors:
    start = jnp.zeros((factor.coupling.shape[1], b.shape[1]), b.dtype)
    count, size, _ = factor.lower.shape
    tiles = _Tile(factor.lower, factor.coupling, cut(b, count, size))
    _, solved = loops.scan(_backward if reverse else _forward, start, tiles, reverse=reverse)
    return join(solved, len(b))
