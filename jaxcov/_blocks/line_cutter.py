"""Computes block norms and applies block multipliers for columns that lie along a line.

A multiplier is the factor by which the thresholding rule scales a block.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcov._blocks import line_norms, line_tiles
from jaxcov._blocks.cutter import Measurements, PerBlock, StoppingCriterion
from jaxcov._blocks.line_norms import Offsets
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import SLOTS, Layout, first_column
from jaxcov._linalg import banded, lanes
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul
from jaxcov._runtime import loops, sizes


def _row_multipliers(
    level: Float[Array, " slots"], size: int, first: Array, layout: Layout
) -> Float[Array, "3 p"]:
    """Return the multipliers of the three blocks that each matrix row crosses at one level.

    A multiplier is the factor by which the thresholding rule scales a block. A level is the set of
    all blocks of one size.

    Args:
        level: The multipliers of the level's blocks.
        size: The side length of those blocks.
        first: The position of the matrix's first row within the shifted partition.
        layout: The sizes and positions of all blocks.
    """
    # An odd block row has no third block, and gets a zero.
    by_slot = jnp.pad(lanes.deinterleaved(level, SLOTS), [(0, 1), (0, 0)])
    if layout.shifts > 1:  # a TPU would loop over a batch of slices, but can gather whole rows
        block_row = (first + jnp.arange(layout.p, dtype=jnp.int32)) // size
        return banded.take(by_slot.T.reshape(-1, 3), block_row).T
    by_block_row = by_slot.reshape(2, 3, -1).swapaxes(0, 1)
    by_row = jax.vmap(lanes.interleaved)(jnp.repeat(by_block_row, size, axis=1))
    return lax.dynamic_slice_in_dim(by_row, first, layout.p, axis=1)


@dataclasses.dataclass(frozen=True)
class LineCutter:
    """Maps between a band matrix and its blocks, for columns that lie along a line.

    Attributes:
        offsets: How many columns before the band's first column each shifted partition starts. They
            equal ``layout.offsets``, unless the band is one device's shard of a larger band.
    """

    layout: Layout
    offsets: Offsets

    def sides(self, dtype: DTypeLike) -> PerBlock:
        return line_norms.sides_of(self.layout, dtype)

    def measure(self, band: Band, options: Options, bar: StoppingCriterion | None) -> Measurements:
        measure = line_tiles.measure if sizes.now().wide else line_norms.measure
        return measure(band, self.layout, self.offsets, options, bar)

    def sums(self, band: Band) -> PerBlock:
        layout = self.layout
        zeros = loops.vary_like(jnp.zeros((layout.shifts, layout.slots), band.dtype), band)
        _, transposed_spread = jax.vjp(self.spread, zeros)
        (means,) = transposed_spread(band[:, : layout.width])
        return layout.shifts * means

    def spread(self, multipliers: PerBlock) -> Band:
        layout = self.layout
        if layout.shifts == 1:
            return self._spread_one(multipliers[0], self.offsets[0])

        device_sizes = sizes.now()
        max_shifts = device_sizes.at_once(device_sizes.batch, layout.p * layout.width)
        if device_sizes.wide and max_shifts >= layout.shifts:
            return jnp.mean(jax.vmap(self._spread_one)(multipliers, self.offsets), axis=0)

        def add(total: Band, shift: tuple[Array, Array]) -> tuple[Band, None]:
            return total + self._spread_one(*shift), None

        zeros = jnp.zeros((layout.p, layout.width), multipliers.dtype)
        total, _ = loops.scan(add, zeros, (multipliers, self.offsets))
        return total / layout.shifts

    def _spread_one(self, multipliers: Float[Array, " slots"], offset: Array) -> Band:
        """Expand the block multipliers of one shifted partition to a band of per-entry values.

        A multiplier is the factor by which the thresholding rule scales a block. The partition
        starts ``offset`` columns before the band's first column.
        """
        if sizes.now().wide:
            return self._spread_by_rows(multipliers, offset)
        return self._spread_by_cells(multipliers, offset)

    def _spread_by_rows(self, multipliers: Float[Array, " slots"], offset: Array) -> Band:
        """Expand block multipliers to a band of per-entry values, on an accelerator.

        A multiplier is the factor by which the thresholding rule scales a block. A row crosses at
        most three blocks of each size, and each entry selects among their multipliers.
        """
        layout = self.layout
        row = jnp.arange(layout.p, dtype=jnp.int32)[:, None] + offset
        lag = jnp.arange(layout.width, dtype=jnp.int32)[None, :]
        band = jnp.zeros((layout.p, layout.width), multipliers.dtype)
        by_level = jnp.split(multipliers, layout.level_starts[1:-1])
        for size, level in zip(layout.sizes, by_level, strict=False):
            crossed = _row_multipliers(level, size, offset % (2 * size), layout)
            column = row % size + lag - first_column(size, layout.k0)
            for block, multiplier in enumerate([*crossed, jnp.zeros_like(crossed[0])]):
                band = jnp.where(column >= block * size, multiplier[:, None], band)
        return jnp.where(row % layout.k0 + lag < layout.k0, 1, band)

    def _spread_by_cells(self, multipliers: Float[Array, " slots"], offset: Array) -> Band:
        """Expand block multipliers to a band of per-entry values, on a CPU.

        A multiplier is the factor by which the thresholding rule scales a block. Every block is a
        union of cells, which are squares of the smallest block size ``k0``, so the multiplier is
        looked up once per cell.
        """
        k0 = self.layout.k0
        width = self.layout.width
        first_row, inset = jnp.divmod(offset, k0)
        cells = self._cells(multipliers, first_row)
        cell_rows, cell_distances = cells.shape

        # Entry d of row a of a cell lies (a + d) // k0 cells to the right. Selecting it by
        # multiplying with a 0/1 matrix is three times as fast as any gather or reshape.
        if k0 > 1:
            a, d = jnp.divmod(jnp.arange(k0 * width, dtype=jnp.int32), width)
            distance = jnp.arange(cell_distances, dtype=jnp.int32)
            picks = ((a + d) // k0)[None, :] == distance[:, None]
            cells = matmul(cells, picks.astype(cells.dtype))
        rows = cells.reshape(cell_rows, k0, width).reshape(cell_rows * k0, width)
        return lax.dynamic_slice_in_dim(rows, inset, self.layout.p)

    def _cells(self, multipliers: Float[Array, " slots"], first_row: Array) -> Band:
        """Return a band with the multiplier of each ``k0 x k0`` cell, from cell row ``first_row``.

        A cell is a square of matrix entries of the smallest block size ``k0``, and its multiplier
        is the factor by which thresholding scales the block that contains it. Measured in cells,
        the partition is the one with ``k0 = 1``.
        """
        layout = self.layout
        k0 = layout.k0
        row = first_row + jnp.arange((layout.p + 2 * k0 - 2) // k0, dtype=jnp.int32)[:, None]
        distance = jnp.arange((layout.width + 2 * k0 - 2) // k0, dtype=jnp.int32)[None, :]
        no_block = len(multipliers)
        slot = jnp.full((row.size, distance.size), no_block, jnp.int32)
        for level, start in enumerate(layout.level_starts[:-1]):
            block_row = row >> level
            odd = block_row & 1
            column = (row + distance - (block_row << level) - first_column(1 << level, 1)) >> level
            pair = (block_row >> 1) - (first_row >> (level + 1))
            in_level = (column >= 0) & (column < 3 - odd)
            slot = jnp.where(in_level, start + SLOTS * pair + 3 * odd + column, slot)
        found = jnp.pad(multipliers, (0, 1)).at[slot].get(mode="clip")
        return jnp.where(distance == 0, 1, found)
