"""Computes block norms and applies block multipliers for columns that lie on a grid.

A block on a grid is the Cartesian product of one block for each axis. Blocks with the same side
length are processed as one padded batch. The multipliers (the factors by which the thresholding
rule scales the blocks) form a tensor with one dimension per grid axis, indexed by that axis's
*slots* (positions for blocks; see `AxisBlocks`).
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcov._blocks.axis_partition import COLUMN_END, ROW_END, AxisBlocks
from jaxcov._blocks.cutter import Measurements, Norms, PerBlock, StoppingCriterion, scale_of
from jaxcov._blocks.grid_partition import GridLayout, Levels
from jaxcov._blocks.options import Options
from jaxcov._columns import windows
from jaxcov._columns.grid import Lattice
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import opaque
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_chunks


def _table(values: np.ndarray, dtype: DTypeLike | None = None) -> Array:
    """Convert a NumPy table to a JAX array that is hidden from XLA's slow constant folding."""
    return opaque(jnp.asarray(values, dtype))


def _outer_product(per_axis: Sequence[Array]) -> Array:
    """Return the outer product of one vector per grid axis, for each shifted partition.

    Each array in ``per_axis`` has one row for each shifted copy of the block partition.
    """
    factors = []
    for number, vectors in enumerate(per_axis):
        shape = [1] * len(per_axis)
        shape[number] = -1
        factors.append(vectors.reshape(len(vectors), *shape))
    return functools.reduce(jnp.multiply, factors)


def _slots_of_pairs(axis: AxisBlocks, shift: Array, first: Array, second: Array) -> Array:
    """Return the number of the block that contains each index pair ``(first, second)``.

    The indices are along one axis of the grid, and ``shift`` selects the shifted partition.
    """
    offset = jnp.asarray(axis.offsets)[shift] % axis.unit
    first = (first + offset) // axis.unit
    second = (second + offset) // axis.unit
    no_step = axis.lookup.shape[2] // 2
    return banded.take(_table(axis.lookup)[shift], first, second - first + no_step)


@dataclasses.dataclass(frozen=True)
class GridCutter:
    """Maps between a band matrix and the blocks of a grid. It always computes exact norms."""

    layout: GridLayout

    def sides(self, dtype: DTypeLike) -> PerBlock:
        layout = self.layout
        per_axis = [_table(axis.slot_sides[None, :], dtype) for axis in layout.axes]
        sides = _outer_product(per_axis).reshape(1, -1)
        return jnp.broadcast_to(sides, (layout.shifts, layout.slots))

    def measure(self, band: Band, options: Options, bar: StoppingCriterion | None) -> Measurements:
        layout = self.layout
        found = self._norms_of_items(band, options)
        rows = self._norms_at_end(found, ROW_END)
        columns = self._norms_at_end(found, COLUMN_END)
        if options.norm == "spectral":
            row_cells = self._cells_at_end(ROW_END, band.dtype)
            d = jnp.maximum(row_cells, self._cells_at_end(COLUMN_END, band.dtype))
        else:
            d = rows.sqrt_d * columns.sqrt_d
        norm = found.norm[:, *(slice(axis.slots) for axis in layout.axes)]
        measurements = Measurements(norm, scale_of(rows.norm, columns.norm), d)
        return jax.tree.map(lambda x: x.reshape(layout.shifts, -1), measurements)

    def sums(self, band: Band) -> PerBlock:
        layout = self.layout
        zeros = loops.vary_like(jnp.zeros((layout.shifts, layout.slots), band.dtype), band)
        if layout.compact:
            # A block on the diagonal of the first axis has entries in both triangles.
            def in_both_triangles(multipliers: PerBlock) -> Band:
                upper = self._in_band(multipliers, on_diagonal=0)
                return upper + self._in_band(multipliers, on_diagonal=0, transposed=True)

            _, transposed = jax.vjp(in_both_triangles, zeros)
            (sums,) = transposed(banded.widen(band[:, : layout.width], layout.width))
            return sums
        _, transposed = jax.vjp(functools.partial(self._in_windows, on_diagonal=0), zeros)
        (sums,) = transposed(windows.from_band(band, self._covered_lattice))
        return sums

    def spread(self, multipliers: PerBlock) -> Band:
        if self.layout.compact:
            return self._in_band(multipliers, on_diagonal=1) / self.layout.shifts
        mean = self._in_windows(multipliers, on_diagonal=1) / self.layout.shifts
        return windows.to_band(mean, self._covered_lattice, self.layout.width)

    @property
    def _covered_lattice(self) -> Lattice:
        """The grid's geometry, restricted to the lags along each axis that the blocks cover."""
        return self.layout.space.within(self.layout.extents)

    def _cells_of(self, shift: Array, items: Sequence[Array], end: int, side: int) -> Array:
        """Return the flat cell indices of the rows or columns of some blocks, padded with -1.

        Args:
            shift: The shifted partition of each block.
            items: For each grid axis, the position of each block in that axis's `AxisBlocks`
                tables.
            end: `ROW_END` for the rows, or `COLUMN_END` for the columns.
            side: The number of indices per block, including padding.
        """
        rest = jnp.arange(side, dtype=jnp.int32)[None, :]
        cells = jnp.int32(0)
        inside = jnp.bool_(True)
        for axis, size, item in zip(self.layout.axes, self.layout.space.shape, items, strict=True):
            start, length = _table(axis.runs(end))[:, shift, item, None]
            rest, step = jnp.divmod(rest, jnp.maximum(length, 1))
            cells = cells * size + start + step
            inside &= length > 0
        return opaque(jnp.where(inside & (rest == 0), cells, -1))

    def _boxes_of(self, levels: Levels) -> list[list[slice]]:
        """Return the slices that select the blocks of one size from the tensor of all block norms.

        ``levels`` gives the number of the block size along each grid axis. The first list has one
        slice per axis for the blocks ``S[I, J]`` of that size. The second has the same for their
        diagonal blocks ``S[I, I]`` and ``S[J, J]``.
        """
        per_axis = list(zip(self.layout.axes, levels, strict=True))
        return [
            [axis.slots_of(level) for axis, level in per_axis],
            [axis.intervals_of(level) for axis, level in per_axis],
        ]

    def _norms_of_items(self, band: Band, options: Options) -> Norms:
        """Compute the norms of all blocks, and of the diagonal blocks that their tests need.

        The result is indexed by the shifted partition and, for each grid axis, by the block's
        position in that axis's tables, which list the tested blocks and then the diagonal blocks.
        """
        layout = self.layout
        device_sizes = sizes.now()
        counts = (layout.shifts, *(axis.items for axis in layout.axes))
        numbers = jnp.arange(math.prod(counts), dtype=jnp.int32).reshape(counts)

        def norms_of(chosen: Array, side: int) -> Array:
            shift, *items = jnp.unravel_index(chosen, counts)
            rows = self._cells_of(shift, items, ROW_END, side)
            columns = self._cells_of(shift, items, COLUMN_END, side)
            blocks = windows.entries(band, layout.space, rows[:, :, None], columns[:, None, :])
            return jnp.stack(Norms.of(blocks, options), axis=1)

        found = jnp.zeros((len(Norms._fields), *counts), band.dtype)
        for side, same_side in itertools.groupby(layout.levels, layout.side):
            boxes = [box for levels in same_side for box in self._boxes_of(levels)]
            in_boxes = [numbers[:, *box] for box in boxes]
            chosen = opaque(jnp.concatenate([x.ravel() for x in in_boxes]))
            copies = 8 if device_sizes.wide else 1
            at_once = device_sizes.at_once(device_sizes.blocks, copies * max(side, 8) ** 2)
            norms = map_chunks(functools.partial(norms_of, side=side), (chosen,), at_once)
            pieces = jnp.split(norms.T, np.cumsum([x.size for x in in_boxes])[:-1], axis=1)
            for box, piece, like in zip(boxes, pieces, in_boxes, strict=True):
                corner = (0, 0, *(run.start for run in box))
                in_box = piece.reshape(len(found), *like.shape)  # a box may be empty
                found = lax.dynamic_update_slice(found, in_box, corner)
        return Norms(*found)

    def _norms_at_end(self, of_items: Norms, end: int) -> Norms:
        """For each block ``S[I, J]``, look up the norms of ``S[I, I]`` or of ``S[J, J]``.

        ``end`` is `ROW_END` for the first, or `COLUMN_END` for the second. ``of_items`` is the
        result of `_norms_of_items`.
        """
        axes = self.layout.axes

        def by_slot(values: Array) -> Array:
            values = values[:, *(slice(axis.slots, None) for axis in axes)]
            for number, axis in enumerate(axes):
                take = functools.partial(jnp.take, axis=number, mode="clip")
                values = jax.vmap(take)(values, _table(axis.ends[end]))
            return values

        return jax.tree.map(by_slot, of_items)

    def _cells_at_end(self, end: int, dtype: DTypeLike) -> Array:
        """Return the number of rows (for `ROW_END`) or columns (for `COLUMN_END`) of each block."""
        return _outer_product([_table(axis.slot_lengths(end), dtype) for axis in self.layout.axes])

    def _by_slots(self, multipliers: Array, shift: Array, on_diagonal: float) -> Array:
        """Reshape one shifted partition's multipliers to a tensor with a dimension per grid axis.

        A multiplier is the factor by which the thresholding rule scales a block. Diagonal blocks
        get the value ``on_diagonal``. Each dimension is padded with one zero.
        """
        axes = self.layout.axes
        own = multipliers.reshape([axis.slots for axis in axes])
        flags = [_table(axis.is_diagonal, own.dtype)[shift][None] for axis in axes]
        own = jnp.where(_outer_product(flags)[0] > 0, on_diagonal, own)
        return jnp.pad(own, (0, 1))  # a slot for the pairs that are in no block

    def _in_windows(self, multipliers: PerBlock, on_diagonal: float) -> Array:
        """Return the multiplier of each pair of cells, summed over the shifted partitions.

        A multiplier is the factor by which the thresholding rule scales a block. The result is a
        tensor with one axis per grid axis, which enumerates the pairs of nearby cells as in the
        module `windows`. Diagonal blocks have the multiplier ``on_diagonal``.
        """
        lattice = self._covered_lattice

        def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            own, shift = step
            own = self._by_slots(own, shift, on_diagonal)
            for number, axis in enumerate(self.layout.axes):
                pairs = windows.pairs_along(lattice.shape[number], lattice.extents[number])
                slots = opaque(_slots_of_pairs(axis, shift, *pairs))
                own = jnp.take(own, slots, axis=number, mode="clip")
            return total + own, None

        steps = (multipliers, jnp.arange(self.layout.shifts))
        total, _ = loops.scan(add, jnp.zeros(windows.shape_of(lattice), multipliers.dtype), steps)
        return total

    def _in_band(self, multipliers: PerBlock, on_diagonal: float, transposed: bool = False) -> Band:
        """Return the multiplier of each entry of the band, summed over the shifted partitions.

        A multiplier is the factor by which the thresholding rule scales a block. With
        ``transposed``, entry ``(i, j)`` gets the multiplier of ``(j, i)``. Diagonal blocks have the
        multiplier ``on_diagonal``. This is slower per entry than `_in_windows`, but does no work
        for masked cells.
        """
        layout = self.layout
        pairs, inside = windows.indices(layout.space, layout.width)
        if transposed:
            pairs = [(second, first) for first, second in pairs]

        def add(total: Band, step: tuple[Array, Array]) -> tuple[Band, None]:
            own, shift = step
            per_axis = zip(layout.axes, pairs, strict=True)
            slots = [_slots_of_pairs(axis, shift, *pair) for axis, pair in per_axis]
            return total + banded.take(self._by_slots(own, shift, on_diagonal), *slots), None

        steps = (multipliers, jnp.arange(layout.shifts))
        total, _ = loops.scan(add, jnp.zeros(inside.shape, multipliers.dtype), steps)
        return jnp.where(inside, total, 0)
