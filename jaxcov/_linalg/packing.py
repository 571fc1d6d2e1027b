"""Layouts of blocks in a batch of matrices: one block per matrix, or several along each diagonal.

The product of block-diagonal matrices consists of the products of their blocks. Blocks of several
sizes can therefore share one batched matrix product, and only reductions and scalings need to treat
the blocks separately.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._linalg.numerics import magnitude, nonzero
from jaxcov._runtime import sizes


class Packing(Protocol):
    """An interface for per-block reductions and scaling of blocks stored in a batch of matrices."""

    def largest(self, matrices: Array) -> Array:
        """Return the largest absolute entry of each block, or 1 for a block of zeros."""

    def total(self, matrices: Array) -> Array:
        """Return the sum of the entries of each block."""

    def trace(self, matrices: Array) -> Array:
        """Return the trace of each block."""

    def divide(self, matrices: Array, by: Array) -> Array:
        """Divide each block by the corresponding element of ``by``."""


class OneEach:
    """The block layout (`Packing`) in which each matrix of the batch is a single block."""

    def largest(self, matrices: Float[Array, "count rows columns"]) -> Float[Array, " count"]:
        return magnitude(matrices)

    def total(self, matrices: Float[Array, "count rows columns"]) -> Float[Array, " count"]:
        return jnp.sum(matrices, axis=(1, 2))

    def trace(self, matrices: Float[Array, "count size size"]) -> Float[Array, " count"]:
        count, size, _ = matrices.shape
        if sizes.now().wide:
            return jnp.trace(matrices, axis1=1, axis2=2)
        flat = matrices.reshape(count, size * size)  # so that a CPU reads only the diagonal
        return jnp.sum(lax.slice_in_dim(flat, 0, size * size, size + 1, axis=1), axis=1)

    def divide(self, matrices: Float[Array, "count rows columns"], by: Array) -> Array:
        return matrices / by[:, None, None]


ONE_EACH = OneEach()

Packed = Float[Array, "kinds count size size"]
PerCell = Float[Array, "kinds count cells"]
T = TypeVar("T")
Reduce = Callable[..., Array]


class AlongDiagonal(NamedTuple):
    """The block layout (`Packing`) in which each matrix holds several blocks along its diagonal.

    The first array axis indexes *kinds* of matrices, and all blocks of one kind have the same side.
    The diagonal is divided into *cells* of equal length, and every side is a whole number of cells.
    A per-block value, such as a trace, is stored once for each cell that the block covers.

    Attributes:
        sides: The side of the blocks, for each kind of matrix.
        cell: The length of a cell.
    """

    sides: tuple[int, ...]
    cell: int

    def _same_block(self, cells: int) -> NDArray[np.bool_]:
        """Return, for each block size, whether each pair of diagonal cells is in one block.

        The diagonal of each matrix is divided into ``cells`` segments of equal length, and every
        block covers a whole number of them.
        """
        block = self.cell * np.arange(cells) // np.array(self.sides)[:, None]
        return block[:, None, :, None] == block[:, None, None, :]

    def _in_own_block(self, by_column: Float[Array, "kinds count size"], reduce: Reduce) -> PerCell:
        by_cell = reduce(by_column.reshape(*by_column.shape[:-1], -1, self.cell), axis=-1)
        same_block = self._same_block(by_cell.shape[-1])
        return reduce(jnp.where(same_block, by_cell[..., None], 0), axis=-2)

    def masked(self, matrices: Packed) -> Packed:
        """Return the matrices with all entries outside their diagonal blocks set to zero."""
        block = jnp.asarray(np.arange(matrices.shape[-1]) // np.array(self.sides)[:, None])
        return jnp.where(block[:, None, :, None] == block[:, None, None, :], matrices, 0)

    def each(self, f: Callable[[Float[Array, "blocks side side"]], T], matrices: Packed) -> T:
        """Apply ``f`` to the diagonal blocks of ``matrices``, with one call for each block size.

        ``f`` takes a batch of blocks and returns one value per block, or a pytree of such values.
        In the result, each value is repeated for every cell (segment of the diagonal, of length
        `cell`) that its block covers.
        """
        _, count, size, _ = matrices.shape

        def of_kind(kind: Array, side: int) -> T:
            blocks = jnp.sum(kind.reshape(count, size, -1, side), axis=2)
            values = f(blocks.reshape(-1, side, side))
            return jax.tree.map(lambda x: x.reshape(count, -1).repeat(side // self.cell, 1), values)

        kinds = [of_kind(kind, side) for kind, side in zip(matrices, self.sides, strict=True)]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *kinds)

    def largest(self, matrices: Packed) -> PerCell:
        magnitudes = jnp.where(jnp.isnan(matrices), jnp.inf, jnp.abs(matrices))  # max may skip NaN
        return nonzero(self._in_own_block(jnp.max(magnitudes, axis=-2), jnp.max))

    def total(self, matrices: Packed) -> PerCell:
        return self._in_own_block(jnp.sum(matrices, axis=-2), jnp.sum)

    def trace(self, matrices: Packed) -> PerCell:
        on_diagonal = jnp.eye(matrices.shape[-1], dtype=bool)[None, None]
        return self.total(jnp.where(on_diagonal, matrices, 0))

    def divide(self, matrices: Packed, by: PerCell) -> Packed:
        return matrices / jnp.repeat(by, self.cell, axis=-1)[..., None, :]
