"""Applies the block partition to a band matrix whose rows are sharded across devices.

Each device treats its rows as a smaller problem, in which the partition has a different offset.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._blocks.cutter import PerBlock
from jaxcov._blocks.line_cutter import LineCutter
from jaxcov._blocks.partition import SLOTS, Layout
from jaxcov._linalg import banded
from jaxcov._runtime.devices import Axes
from jaxcov._runtime.meshes import halo


@dataclasses.dataclass(frozen=True)
class Stretch:
    """One device's shard of the rows of a band, with the halo rows that its blocks need.

    Halo rows are copies of adjacent rows that belong to the neighbouring devices.

    Attributes:
        layout: The sizes and positions of the blocks of the whole matrix.
        devices: The mesh axes along which the rows of the band are sharded.
        own: The number of rows on each device.
        margin_after: The number of halo rows that a device receives from the devices after it.
    """

    layout: Layout
    devices: Axes
    own: int
    margin_after: int

    @property
    def _before(self) -> int:
        """The number of halo rows before this device's rows, which is the largest block size.

        Halo rows are copies of adjacent rows that belong to the neighbouring devices.
        """
        return max(self.layout.sizes, default=self.layout.k0)

    @property
    def _zeros_after(self) -> int:
        """The number of zero rows that are appended to complete the last pairs of block rows.

        The partition repeats every two block rows, and its blocks are processed in such pairs.
        """
        return 4 * self._before

    @property
    def _start(self) -> Array:
        """The index, in the whole matrix, of this device's first row."""
        return self.own * lax.axis_index(self.devices)

    @property
    def cutter(self) -> LineCutter:
        """The `LineCutter` for this device's rows, after `extended` has added the halo rows.

        A `LineCutter` maps between a band and its blocks. Halo rows are copies of adjacent rows
        that belong to the neighbouring devices.
        """
        p = self._before + self.own + self.margin_after + self._zeros_after
        local = dataclasses.replace(self.layout, p=p, whole=self.layout.p)
        return LineCutter(local, jnp.asarray(self.layout.offsets) + (self._start - self._before))

    def extended(self, own_rows: Array) -> Array:
        """Add halo rows from the neighbouring devices, and zero padding, to this device's rows."""
        before = halo(own_rows, self._before, 0, self.devices, -1)
        after = halo(own_rows, self.margin_after, 0, self.devices, 1)
        return jnp.pad(jnp.concatenate([before, own_rows, after]), [(0, self._zeros_after), (0, 0)])

    def without_margins(self, rows: Array) -> Array:
        """Remove the neighbouring devices' rows and the zero padding that `extended` added."""
        return rows[self._before : self._before + self.own]

    def of_all_blocks(self, values: PerBlock) -> PerBlock:
        """Gather the devices' per-block ``values`` into one array for the whole matrix.

        The partition repeats every two block rows. Each value comes from the device that holds the
        first row of the block's pair of block rows.
        """
        layout = self.layout
        cutter = self.cutter
        offsets = layout.offsets[:, None]
        shift = jnp.arange(layout.shifts)[:, None, None]
        by_level = [values[:, :0]]
        for size, first_slot in zip(layout.sizes, cutter.layout.level_starts, strict=False):
            pair = jnp.arange(layout.pairs(size))[None, :]
            top = jnp.clip(2 * size * pair - offsets % (2 * size), 0, layout.p - 1)
            is_own = (top >= self._start) & (top < self._start + self.own)
            local_pair = pair + offsets // (2 * size) - cutter.offsets[:, None] // (2 * size)
            slot = first_slot + SLOTS * local_pair[..., None] + jnp.arange(SLOTS)[None, None, :]
            found = jnp.where(is_own[..., None], banded.take(values, shift, slot), 0)
            by_level.append(found.reshape(layout.shifts, -1))
        return lax.psum(jnp.concatenate(by_level, axis=1), self.devices)
