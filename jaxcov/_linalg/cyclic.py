"""Factorisation of a block-tridiagonal matrix by cyclic reduction, in logarithmic depth.

The matrix is divided into square submatrices called tiles. Each stage eliminates every second
remaining tile, which leaves a block-tridiagonal matrix of half the size. This is a Cholesky
factorisation of the matrix with its tiles reordered, so it is equally stable. It takes about 2.7
times as many flops, and its factor ``L`` is not triangular.

The stages are divided into steps of equal shape, so that a single loop runs all of them and its
body is compiled only once.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov._linalg import banded, lapack
from jaxcov._linalg.band_cholesky import Tiles, Vectors, cut, join
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, symmetrize
from jaxcov._runtime import loops, sizes

Squares = Float[Array, "tiles size size"]

# The fraction of the tiles that one step eliminates. Larger steps waste more work in the late
# stages, which have few tiles.
_STEP_FRACTION = 1 / 8


class _Step(NamedTuple):
    """The indices of the tiles that take part in one step of cyclic reduction.

    The matrix is block-tridiagonal, and its square diagonal blocks are called tiles. An index
    beyond the last tile is padding, and refers to no tile.

    Attributes:
        eliminated: The tiles that the step eliminates.
        around: The remaining tiles that lie before, between and after the eliminated tiles.
    """

    eliminated: Int[Array, " count"]
    around: Int[Array, " count+1"]


def _steps(tiles: int, entries: int) -> _Step:
    """Return the tile indices of all steps of cyclic reduction, stacked in order along axis 0.

    ``tiles`` is the number of tiles, the square diagonal blocks of the block-tridiagonal matrix.
    ``entries`` is the number of array elements needed to process one tile, which limits the number
    of tiles in a step.
    """
    current = sizes.now()
    count = min(math.ceil(_STEP_FRACTION * tiles), current.at_once(current.batch, entries))
    steps = []
    for stage in range(tiles.bit_length()):
        stride = 2**stage
        for first in range(stride - 1, tiles, 2 * stride * count):
            steps.append(first + stride * np.arange(-1, 2 * count, dtype=np.int64))
    index = np.array(steps)
    padding = tiles + np.arange(2 * count + 1)
    index = np.where((index >= 0) & (index < tiles), index, padding).astype(np.int32)
    return _Step(eliminated=jnp.asarray(index[:, 1::2]), around=jnp.asarray(index[:, ::2]))


def _get(x: Tiles, index: Array) -> Tiles:
    return x.at[index].get(mode="fill", fill_value=0, unique_indices=True)


def _set(x: Tiles, index: Array, values: Tiles) -> Tiles:
    return x.at[index].set(values, mode="drop", unique_indices=True)


def _update(x: Tiles, step: _Step, eliminated: Tiles, before: Tiles, after: Tiles) -> Tiles:
    """Return ``x`` with the tiles that ``step`` eliminates replaced, and their neighbours updated.

    ``x`` has one entry for each tile (diagonal block of the block-tridiagonal matrix), and ``step``
    is one step of cyclic reduction. The eliminated tiles are set to ``eliminated``. ``before`` is
    added to the preceding neighbour of each, and ``after`` to the following neighbour.
    """
    added = jnp.pad(before, [(0, 1), (0, 0), (0, 0)]) + jnp.pad(after, [(1, 0), (0, 0), (0, 0)])
    values = jnp.concatenate([eliminated, _get(x, step.around) + added])
    return _set(x, jnp.concatenate([step.eliminated, step.around]), values)


def _get_squares(x: Squares, index: Array) -> Squares:
    """Return the square matrices ``x[index]``, with the identity for each index past the end."""
    eye = jnp.eye(x.shape[1], dtype=x.dtype)[None]
    return jnp.where((index < len(x))[:, None, None], banded.take(x, index), eye)


_solve_lower = jax.vmap(lapack.solve_lower)
_solve_upper = jax.vmap(functools.partial(lapack.solve_lower, transpose=True))


class Cyclic(NamedTuple):
    """A non-triangular factor ``L`` of a band matrix ``L Lᵀ``, computed by cyclic reduction.

    The matrix is divided into square submatrices called tiles, and the last diagonal tile is padded
    with the identity.

    Attributes:
        lower: The Cholesky factor of each diagonal tile at the time of its elimination.
        before: For each tile, the inverse of ``lower`` times the off-diagonal tile that couples it
            to its preceding neighbour.
        after: The same product for the following neighbour.
        definite: Whether the matrix is positive definite. If not, the other fields are meaningless.
    """

    lower: Squares
    before: Squares
    after: Squares
    definite: Bool[Array, ""]

    def logdet(self) -> Float[Array, ""]:
        """Return the log-determinant of ``L Lᵀ``."""
        return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.lower, axis1=1, axis2=2))))

    def solve(self, b: Vectors) -> Vectors:
        """Return ``L⁻¹ b``, where ``L`` is this factor from cyclic reduction.

        The rows of the result are in their original order, and not in the order of elimination.
        """

        def forward(x: Tiles, step: _Step) -> Tiles:
            z = _solve_lower(_get_squares(self.lower, step.eliminated), _get(x, step.eliminated))
            return _update(x, step, z, *self._neighbour_terms(step, -z))

        return self._sweep(forward, b, reverse=False)

    def solve_transposed(self, b: Vectors) -> Vectors:
        """Return ``L⁻ᵀ b``, computed by running the elimination steps in reverse."""

        def backward(x: Tiles, step: _Step) -> Tiles:
            around = _get(x, step.around)
            neighbours = jnp.concatenate([around[:-1], around[1:]], axis=1)
            rest = _get(x, step.eliminated) - matmul(self._couplings(step), neighbours)
            return _set(
                x, step.eliminated, _solve_upper(_get_squares(self.lower, step.eliminated), rest)
            )

        return self._sweep(backward, b, reverse=True)

    def multiply(self, z: Vectors) -> Vectors:
        """Return the product ``L z``, computed by reversing the steps of `solve`."""

        def undo(x: Tiles, step: _Step) -> Tiles:
            eliminated = _get(x, step.eliminated)
            product = matmul(_get(self.lower, step.eliminated), eliminated)
            return _update(x, step, product, *self._neighbour_terms(step, eliminated))

        return self._sweep(undo, z, reverse=True)

    def _couplings(self, step: _Step) -> Float[Array, "count size 2*size"]:
        return jnp.concatenate(
            [_get(self.before, step.eliminated), _get(self.after, step.eliminated)], axis=2
        )

    def _neighbour_terms(self, step: _Step, eliminated: Tiles) -> list[Tiles]:
        """Return what a step's eliminated tiles add to their neighbours' rows of ``L z``.

        ``L`` is this factor, and a tile is a group of consecutive rows that cyclic reduction
        eliminates together. ``eliminated`` holds the rows of ``z`` in those tiles. The two results
        are for the preceding and the following neighbours.
        """
        return jnp.split(matmul(self._couplings(step).mT, eliminated), 2, axis=1)

    def _sweep(self, f: Callable[[Tiles, _Step], Tiles], b: Vectors, reverse: bool) -> Vectors:
        tiles, size, _ = self.lower.shape
        steps = _steps(tiles, entries=4 * size * (size + b.shape[1]))
        start = cut(b, tiles, size)
        end, _ = loops.scan(lambda x, step: (f(x, step), None), start, steps, reverse=reverse)
        return join(end, len(b))


def _tiles_of(band: Band, size: int) -> tuple[Squares, Squares]:
    """Split a band matrix into its dense diagonal tiles and the tiles directly to their right.

    The tiles are square submatrices of side ``size``.
    """
    p = len(band)
    tiles = math.ceil(p / size)
    strips = jax.vmap(lambda rows: banded.unskew(rows, 2 * size))(cut(band, tiles, size))
    padding = jnp.arange(tiles * size).reshape(tiles, size, 1) >= p
    identity = (padding & jnp.eye(size, dtype=bool)[None]).astype(band.dtype)
    return symmetrize(strips[:, :, :size]) + identity, strips[:, :, size:]


def _eliminate(factor: Cyclic, step: _Step) -> tuple[Cyclic, None]:
    """Perform one step of cyclic reduction, which eliminates the tiles in ``step.eliminated``.

    The tiles are the square diagonal blocks of the block-tridiagonal matrix. For a tile that has
    not yet been eliminated, ``factor.lower`` holds the diagonal tile itself, and ``factor.after``
    holds its coupling to the next remaining tile.
    """
    size = factor.lower.shape[1]
    earlier = step.around[:-1]
    lower = jax.vmap(lapack.cholesky)(_get_squares(factor.lower, step.eliminated))
    # Solve for both neighbours in one call, because two independent calls could deadlock on a CPU.
    sides = [_get(factor.after, earlier).mT, _get(factor.after, step.eliminated)]
    solved = _solve_lower(lower, jnp.concatenate(sides, axis=2))
    before, after = jnp.split(solved, 2, axis=2)
    change = -matmul(solved.mT, solved)
    couplings = jnp.concatenate([after, change[:, :size, size:]])
    updated = factor._replace(
        lower=_update(factor.lower, step, lower, change[:, :size, :size], change[:, size:, size:]),
        before=_set(factor.before, step.eliminated, before),
        after=_set(factor.after, jnp.concatenate([step.eliminated, earlier]), couplings),
    )
    return updated, None


def reduce(band: Band, size: int) -> Cyclic:
    """Factor a symmetric band matrix by cyclic reduction, using square blocks of side ``size``.

    The band may have at most ``size + 1`` stored diagonals.
    """
    diagonal, coupling = _tiles_of(band, size)
    start = Cyclic(diagonal, jnp.zeros_like(diagonal), coupling, definite=jnp.array(True))
    factor, _ = loops.scan(_eliminate, start, _steps(len(diagonal), entries=12 * size**2))
    pivots = jnp.diagonal(factor.lower, axis1=1, axis2=2).ravel()[: len(band)]
    return factor._replace(definite=lapack.is_definite(pivots, band[:, 0]))
