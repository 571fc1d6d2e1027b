"""Cyclic reduction: a block-tridiagonal matrix factored in logarithmic depth.

Each stage eliminates every other tile that is left, and leaves a block-tridiagonal matrix of half
the size. That is a Cholesky factorisation of the matrix with its tiles reordered, so it is as
stable, and takes about 2.7 times the flops. Its root ``L`` is not triangular.

The stages are cut into steps of one shape, so that one loop runs them and is compiled only once.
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

# A step takes this share of the tiles. Wider steps waste more on the late stages, which have few.
_SHARE = 1 / 8


class _Step(NamedTuple):
    """Some tiles of one stage. A number past the last tile's stands for none.

    Attributes:
        own: The tiles that the step eliminates.
        around: The tiles that are left before, between and after those.
    """

    own: Int[Array, " count"]
    around: Int[Array, " count+1"]


def _steps(tiles: int, entries: int) -> _Step:
    """Every step in order, along a first axis. The work on one tile has so many entries."""
    present = sizes.now()
    count = min(math.ceil(_SHARE * tiles), present.at_once(present.batch, entries))
    runs = []
    for stage in range(tiles.bit_length()):
        apart = 2**stage
        for first in range(apart - 1, tiles, 2 * apart * count):
            runs.append(first + apart * np.arange(-1, 2 * count, dtype=np.int64))
    index = np.array(runs)
    nowhere = tiles + np.arange(2 * count + 1)
    index = np.where((index >= 0) & (index < tiles), index, nowhere).astype(np.int32)
    return _Step(own=jnp.asarray(index[:, 1::2]), around=jnp.asarray(index[:, ::2]))


def _get(x: Tiles, index: Array) -> Tiles:
    return x.at[index].get(mode="fill", fill_value=0, unique_indices=True)


def _set(x: Tiles, index: Array, values: Tiles) -> Tiles:
    return x.at[index].set(values, mode="drop", unique_indices=True)


def _update(x: Tiles, step: _Step, own: Tiles, before: Tiles, after: Tiles) -> Tiles:
    """``x`` with a step's ``own`` tiles replaced, and something added on each side of them."""
    added = jnp.pad(before, [(0, 1), (0, 0), (0, 0)]) + jnp.pad(after, [(1, 0), (0, 0), (0, 0)])
    values = jnp.concatenate([own, _get(x, step.around) + added])
    return _set(x, jnp.concatenate([step.own, step.around]), values)


def _get_squares(x: Squares, index: Array) -> Squares:
    """`_get`, with the identity where there is no tile."""
    eye = jnp.eye(x.shape[1], dtype=x.dtype)[None]
    return jnp.where((index < len(x))[:, None, None], banded.take(x, index), eye)


_solve_lower = jax.vmap(lapack.solve_lower)
_solve_upper = jax.vmap(functools.partial(lapack.solve_lower, transpose=True))


class Cyclic(NamedTuple):
    """``L`` in ``L Lᵀ``. The last tile is padded with the identity.

    Attributes:
        lower: The factor of each tile, as it was when it was eliminated.
        before: That factor's inverse, times the tile's coupling to its neighbour before it.
        after: The same for its neighbour after it.
        definite: Whether the matrix is positive definite. If not, the rest means nothing.
    """

    lower: Squares
    before: Squares
    after: Squares
    definite: Bool[Array, ""]

    def logdet(self) -> Float[Array, ""]:
        """The log-determinant of ``L Lᵀ``."""
        return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.lower, axis1=1, axis2=2))))

    def solve(self, b: Vectors) -> Vectors:
        """``L⁻¹ b``, with each tile's part in that tile's place."""

        def forward(x: Tiles, step: _Step) -> Tiles:
            z = _solve_lower(_get_squares(self.lower, step.own), _get(x, step.own))
            return _update(x, step, z, *self._passed_on(step, -z))

        return self._sweep(forward, b, reverse=False)

    def solve_transposed(self, b: Vectors) -> Vectors:
        """``L⁻ᵀ b``."""

        def backward(x: Tiles, step: _Step) -> Tiles:
            around = _get(x, step.around)
            neighbours = jnp.concatenate([around[:-1], around[1:]], axis=1)
            rest = _get(x, step.own) - matmul(self._couplings(step), neighbours)
            return _set(x, step.own, _solve_upper(_get_squares(self.lower, step.own), rest))

        return self._sweep(backward, b, reverse=True)

    def multiply(self, z: Vectors) -> Vectors:
        """``L z``, which undoes `solve` step by step."""

        def undo(x: Tiles, step: _Step) -> Tiles:
            own = _get(x, step.own)
            product = matmul(_get(self.lower, step.own), own)
            return _update(x, step, product, *self._passed_on(step, own))

        return self._sweep(undo, z, reverse=True)

    def _couplings(self, step: _Step) -> Float[Array, "count size 2*size"]:
        return jnp.concatenate([_get(self.before, step.own), _get(self.after, step.own)], axis=2)

    def _passed_on(self, step: _Step, own: Tiles) -> list[Tiles]:
        """What ``L`` makes of a step's ``own`` entries in the rows before them, and after."""
        return jnp.split(matmul(self._couplings(step).mT, own), 2, axis=1)

    def _sweep(self, f: Callable[[Tiles, _Step], Tiles], b: Vectors, reverse: bool) -> Vectors:
        tiles, size, _ = self.lower.shape
        steps = _steps(tiles, entries=4 * size * (size + b.shape[1]))
        start = cut(b, tiles, size)
        end, _ = loops.scan(lambda x, step: (f(x, step), None), start, steps, reverse=reverse)
        return join(end, len(b))


def _tiles_of(band: Band, size: int) -> tuple[Squares, Squares]:
    """The tiles on the diagonal, and those to their right."""
    p = len(band)
    tiles = math.ceil(p / size)
    strips = jax.vmap(lambda rows: banded.unskew(rows, 2 * size))(cut(band, tiles, size))
    padding = jnp.arange(tiles * size).reshape(tiles, size, 1) >= p
    identity = (padding & jnp.eye(size, dtype=bool)[None]).astype(band.dtype)
    return symmetrize(strips[:, :, :size]) + identity, strips[:, :, size:]


def _eliminate(root: Cyclic, step: _Step) -> tuple[Cyclic, None]:
    """One step. Until a tile's turn, `lower` holds the tile itself and `after` its coupling."""
    size = root.lower.shape[1]
    earlier = step.around[:-1]
    lower = jax.vmap(lapack.cholesky)(_get_squares(root.lower, step.own))
    # One call for both sides: two independent ones could deadlock a CPU.
    sides = [_get(root.after, earlier).mT, _get(root.after, step.own)]
    solved = _solve_lower(lower, jnp.concatenate(sides, axis=2))
    before, after = jnp.split(solved, 2, axis=2)
    change = -matmul(solved.mT, solved)
    couplings = jnp.concatenate([after, change[:, :size, size:]])
    following = root._replace(
        lower=_update(root.lower, step, lower, change[:, :size, :size], change[:, size:, size:]),
        before=_set(root.before, step.own, before),
        after=_set(root.after, jnp.concatenate([step.own, earlier]), couplings),
    )
    return following, None


def reduce(band: Band, size: int) -> Cyclic:
    """Factor a band in tiles of this size, which its width exceeds by at most one."""
    diagonal, coupling = _tiles_of(band, size)
    start = Cyclic(diagonal, jnp.zeros_like(diagonal), coupling, definite=jnp.array(True))
    root, _ = loops.scan(_eliminate, start, _steps(len(diagonal), entries=12 * size**2))
    pivots = jnp.diagonal(root.lower, axis1=1, axis2=2).ravel()[: len(band)]
    return root._replace(definite=lapack.is_definite(pivots, band[:, 0]))
