"""`LineCutter`: between a band and the paper's blocks on one line of columns."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcov._blocks import line_norms
from jaxcov._blocks.cutter import Bar, Measurements, PerBlock
from jaxcov._blocks.line_norms import Offsets
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import SLOTS, Layout, first_column
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul
from jaxcov._runtime import loops, sizes


@dataclasses.dataclass(frozen=True)
class LineCutter:
    """The `Cutter` of a `Layout`.

    Attributes:
        offsets: How many columns before the band's first each shifted partition starts. They are
            the layout's own, unless the band is one device's stretch of a larger one.
    """

    layout: Layout
    offsets: Offsets

    def sides(self, dtype: DTypeLike) -> PerBlock:
        layout = self.layout
        slot = jnp.arange(layout.slots, dtype=jnp.int32)
        level = jnp.zeros_like(slot)
        for start in layout.level_starts[1:-1]:
            level += (slot >= start).astype(jnp.int32)
        sides = (layout.k0 << level).astype(dtype)
        return jnp.broadcast_to(sides, (layout.shifts, layout.slots))

    def measure(self, band: Band, options: Options, bar: Bar | None) -> Measurements:
        if bar is None:
            return line_norms.exact(band, self.layout, self.offsets, options)
        norm, scale = line_norms.bounded(band, self.layout, self.offsets, bar)
        return Measurements(norm, scale, d=self.sides(band.dtype))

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

        present = sizes.now()
        room = present.at_once(present.batch, layout.p * layout.width)
        if present.wide and room >= layout.shifts:
            return jnp.mean(jax.vmap(self._spread_one)(multipliers, self.offsets), axis=0)

        def add(total: Band, shift: tuple[Array, Array]) -> tuple[Band, None]:
            return total + self._spread_one(*shift), None

        zeros = jnp.zeros((layout.p, layout.width), multipliers.dtype)
        total, _ = loops.scan(add, zeros, (multipliers, self.offsets))
        return total / layout.shifts

    def _spread_one(self, multipliers: Float[Array, " slots"], offset: Array) -> Band:
        """`spread` for one shift. Every block is a union of *cells* of ``k0 x k0`` entries."""
        k0 = self.layout.k0
        width = self.layout.width
        first_row, inset = jnp.divmod(offset, k0)
        cells = self._cells(multipliers, first_row)
        cell_rows, cell_distances = cells.shape

        # Entry d of a cell's row a lies (a + d) // k0 cells to the right. Picking that out by a
        # product with zeros and ones is three times as fast as any gather or reshape.
        if k0 > 1:
            a, d = jnp.divmod(jnp.arange(k0 * width, dtype=jnp.int32), width)
            distance = jnp.arange(cell_distances, dtype=jnp.int32)
            picks = ((a + d) // k0)[None, :] == distance[:, None]
            cells = matmul(cells, picks.astype(cells.dtype))
        rows = cells.reshape(cell_rows, k0, width).reshape(cell_rows * k0, width)
        return lax.dynamic_slice_in_dim(rows, inset, self.layout.p)

    def _cells(self, multipliers: Float[Array, " slots"], first_row: Array) -> Band:
        """The multiplier of each cell, as a band. In cells the partition is the one with k0 = 1."""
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
