"""`Stretch`: one device's rows of a band, as a smaller problem whose partition starts elsewhere."""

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
    """The rows of a band that one device owns, and the margins that their blocks need.

    Attributes:
        layout: That of the whole matrix.
        devices: The mesh axes that split the band's rows.
        own: How many rows each device has.
        margin_after: How many rows it borrows from its right.
    """

    layout: Layout
    devices: Axes
    own: int
    margin_after: int

    @property
    def _before(self) -> int:
        """How many rows it borrows from its left: those of one largest block."""
        return max(self.layout.sizes, default=self.layout.k0)

    @property
    def _zeros_after(self) -> int:
        """How many rows of zeros complete its last pairs of block rows."""
        return 4 * self._before

    @property
    def _start(self) -> Array:
        """The first row that this device owns."""
        return self.own * lax.axis_index(self.devices)

    @property
    def cutter(self) -> LineCutter:
        """The cutter of a band that has been `extended`."""
        p = self._before + self.own + self.margin_after + self._zeros_after
        local = dataclasses.replace(self.layout, p=p, whole=self.layout.p)
        return LineCutter(local, jnp.asarray(self.layout.offsets) + (self._start - self._before))

    def extended(self, own_rows: Array) -> Array:
        """This device's rows of a band, with their margins."""
        before = halo(own_rows, self._before, 0, self.devices, -1)
        after = halo(own_rows, self.margin_after, 0, self.devices, 1)
        return jnp.pad(jnp.concatenate([before, own_rows, after]), [(0, self._zeros_after), (0, 0)])

    def without_margins(self, rows: Array) -> Array:
        """The inverse of `extended`."""
        return rows[self._before : self._before + self.own]

    def of_all_blocks(self, values: PerBlock) -> PerBlock:
        """A value for every block of the whole matrix, each from the device that owns it."""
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
