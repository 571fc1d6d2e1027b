"""The norms of a line's blocks as an accelerator finds them, with several levels in one batch.

A TPU multiplies a small block no faster than a large one, and its compiler takes seconds over each
batched product. So the levels share *tiles* as large as the largest blocks: a tile holds a level's
consecutive blocks along its diagonal, and zeros elsewhere. Those blocks already lie along a
diagonal of the covariance, so a tile is a dense square of it with the rest masked out.

The work is cut into *stretches*, each the rows of one pair of the largest blocks. For each level a
stretch has ten tiles, which hold the blocks in this order::

    0, 1     the first block of each block row
    2, 3     its second
    4        the third blocks, which only even block rows have
    5, 6     the diagonal blocks of the rows
    7, 8, 9  the diagonal blocks of the columns
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._blocks.cutter import Bar, Measurements, Norms, PerBlock, Sized, scale_of
from jaxcov._blocks.line_norms import Offsets, sides_of
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import SLOT_COLUMN, SLOT_ROW, SLOTS, Layout, first_column
from jaxcov._linalg import banded, lanes
from jaxcov._linalg.banded import Band
from jaxcov._linalg.norms import bound_until, norm_changes
from jaxcov._linalg.numerics import symmetrize
from jaxcov._linalg.packing import AlongDiagonal, Packed, PerCell
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import in_runs, map_chunks

# Where each kind of block starts among a stretch's tiles.
_THIRDS = 4
_ROWS = 5
_COLUMNS = 7
_TILES = 10

# A value for each slot of each stretch, level after level.
PerStretch = Float[Array, "stretches slots"]
# Squaring finds spectral norms, for which ``d`` is only the side.
_Found = Sized | Measurements


@dataclasses.dataclass(frozen=True)
class _Levels:
    """Consecutive levels of a layout that share tiles, by the sides of their blocks."""

    layout: Layout
    sides: tuple[int, ...]

    @property
    def tile(self) -> int:
        """The side of a tile."""
        return self.sides[-1]

    @property
    def packing(self) -> AlongDiagonal:
        """How the blocks lie in the tiles."""
        return AlongDiagonal(self.sides, cell=self.sides[0])

    def columns_tile(self, side: int) -> int:
        """The tile in which a level's columns start, counted from ``3 k0`` before the stretch."""
        return 3 * side // self.tile

    def slots(self, side: int) -> int:
        """How many slots a level has in one stretch."""
        return SLOTS * self.tile // side

    def lead(self, side: int, offset: Array) -> Array:
        """How many slots of a level the first stretch has before the layout's first."""
        return SLOTS * (offset % (2 * self.tile) // (2 * side))


def _groups(layout: Layout) -> list[_Levels]:
    """The levels that fit a TPU's matrix unit, and then each larger one by itself."""
    small = tuple(side for side in layout.sizes if side <= sizes.LANES)
    large = [(side,) for side in layout.sizes[len(small) :]]
    return [_Levels(layout, sides) for sides in [small, *large] if sides]


def _tiles_of(band: Band, corner: Array, levels: _Levels) -> Float[Array, "levels 10 tile tile"]:
    """The tiles of the stretch that starts at this row."""
    tile = levels.tile
    k0 = levels.layout.k0
    reach = first_column(tile, k0) + 3 * tile
    rows = corner + jnp.arange(2 * tile).reshape(2, tile)
    # Side by side, all are unskewed at once. Each spills only below the next one's diagonal.
    near = banded.widen(band[:, :tile], tile)
    later = [banded.rows_at(near, rows - 3 * k0 + 2 * tile * k) for k in range(3)]
    parts = [*later, banded.rows_at(band[:, :reach], rows)]
    skewed = jnp.concatenate(parts, axis=2)
    dense = jax.vmap(lambda part: banded.unskew(part, 3 * tile + reach))(skewed)
    strips = dense[:, :, 3 * tile :]
    squares = jnp.concatenate(jnp.split(dense[:, :, : 4 * tile], 4, axis=2))
    of_columns, of_rows = jnp.split(symmetrize(squares), [6])

    def of_level(side: int) -> Array:
        lefts = first_column(side, k0) + side * np.arange(3)
        first, second, third = (strips[:, :, x : x + tile] if x else of_rows for x in lefts)
        # The second tile's third blocks move down the diagonal, into the first one's odd rows.
        moved = jnp.pad(third[1:], [(0, 0), (side, 0), (side, 0)])[:, :tile, :tile]
        is_odd = np.arange(tile)[None, :, None] // side % 2 == 1
        thirds = jnp.where(is_odd, moved, third[:1])
        own_columns = of_columns[levels.columns_tile(side) :][:3]
        return jnp.concatenate([first, second, thirds, of_rows, own_columns])

    return levels.packing.masked(jnp.stack([of_level(side) for side in levels.sides]))


class _Places(NamedTuple):
    """For each slot of a stretch, a cell of each of the three blocks that its test needs."""

    own: NDArray[np.int64]
    of_rows: NDArray[np.int64]
    of_columns: NDArray[np.int64]

    @classmethod
    def of(cls, levels: _Levels) -> "_Places":
        tile = levels.tile

        def of_level(level: int, side: int) -> _Places:
            pair = 2 * side * np.arange(tile // side)[:, None]
            row = pair + side * SLOT_ROW
            column = pair + side * (SLOT_COLUMN + 3) - tile * levels.columns_tile(side)
            in_row = SLOT_COLUMN - SLOT_ROW
            third = _THIRDS * tile + row % tile + side * (row // tile)
            start = level * _TILES * tile
            return cls(
                own=start + np.where(in_row == 2, third, row + 2 * tile * in_row),
                of_rows=start + _ROWS * tile + row,
                of_columns=start + _COLUMNS * tile + column,
            )

        entries = [of_level(level, side) for level, side in enumerate(levels.sides)]
        return jax.tree.map(lambda *x: np.concatenate(x).ravel() // levels.packing.cell, *entries)

    def sized(self, norms: PerCell) -> Sized:
        """Each stretch's slots, from the norms of the blocks in its tiles."""
        scale = scale_of(_read(norms, self.of_rows), _read(norms, self.of_columns))
        return Sized(_read(norms, self.own), scale)

    def measured(self, norms: Norms) -> Measurements:
        """`sized`, with each block's ``d``."""
        d = _read(norms.sqrt_d, self.of_rows) * _read(norms.sqrt_d, self.of_columns)
        return Measurements(*self.sized(norms.norm), d)


def _read(values: PerCell, places: NDArray[np.int64]) -> PerStretch:
    """The values at these places of each stretch, taken as whole rows of their transpose."""
    levels, _, cells = values.shape
    by_stretch = values.reshape(levels, -1, _TILES * cells)
    return by_stretch.mT.reshape(levels * _TILES * cells, -1)[places].T


def _by_stretch(values: Float[Array, " slots"], offset: Array, levels: _Levels) -> PerStretch:
    """Some levels of one shift's values, with infinity where the layout has no slot."""
    layout = levels.layout
    stretches = layout.pairs(levels.tile)
    every_level = dict(zip(layout.sizes, jnp.split(values, layout.level_starts[1:-1]), strict=True))
    parts = []
    for side in levels.sides:
        each = levels.slots(side)
        padded = jnp.pad(every_level[side], (each, stretches * each), constant_values=jnp.inf)
        moved = lax.dynamic_slice_in_dim(padded, each - levels.lead(side, offset), stretches * each)
        parts.append(lanes.deinterleaved(moved, each).T)
    return jnp.hstack(parts)


def _by_level(values: PerStretch, offset: Array, levels: _Levels) -> Float[Array, " slots"]:
    """The inverse of `_by_stretch`."""
    ends = np.cumsum([levels.slots(side) for side in levels.sides])
    parts = []
    for side, part in zip(levels.sides, jnp.split(values, ends[:-1], axis=1), strict=True):
        count = SLOTS * levels.layout.pairs(side)
        padded = jnp.pad(lanes.interleaved(part.T), (0, count))
        parts.append(lax.dynamic_slice_in_dim(padded, levels.lead(side, offset), count))
    return jnp.concatenate(parts)


def _of_tiles(tiles: Packed, levels: _Levels, options: Options, bar: Bar | None) -> _Found:
    """Measure some stretches, whose slots the bar has."""
    packing = levels.packing
    places = _Places.of(levels)
    if not options.by_squaring:
        return places.measured(packing.each(lambda blocks: Norms.of(blocks, options), tiles))

    def unsettled(lower: PerCell, upper: PerCell) -> Array:
        assert bar is not None
        return bar.is_open(places.sized(lower), places.sized(upper))

    norms = bound_until(tiles, None if bar is None else unsettled, packing)
    if bar is None or bar.graded:
        norms += packing.each(norm_changes, tiles)
    return places.sized(norms)


def _of_levels(
    band: Band, levels: _Levels, offsets: Offsets, options: Options, bar: Bar | None
) -> _Found:
    """Measure the levels that share tiles, a bounded number of stretches at a time."""
    tile = levels.tile
    shifts = len(offsets)
    count = levels.layout.pairs(tile) * shifts
    if bar is not None:
        by_stretch = jax.vmap(lambda x, offset: _by_stretch(x, offset, levels), out_axes=1)
        bar = bar._replace(ratio=by_stretch(bar.ratio, offsets).reshape(count, -1))

    def of_stretches(index: Array) -> _Found:
        stretch, shift = jnp.divmod(index, shifts)
        corners = 2 * tile * stretch - offsets[shift] % (2 * tile)
        # Given the whole band, a TPU would rearrange all of it for each chunk.
        length = min(2 * tile * (len(index) // shifts + 7), len(band))
        top = jnp.clip(2 * tile * stretch[0] - 5 * tile, 0, len(band) - length)
        nearby = lax.dynamic_slice_in_dim(band, top, length)
        tiles = jax.vmap(lambda x: _tiles_of(nearby, x - top, levels), out_axes=1)(corners)
        own_bar = None if bar is None else bar._replace(ratio=bar.ratio[index])
        return _of_tiles(tiles.reshape(len(tiles), -1, tile, tile), levels, options, own_bar)

    def by_shift(values: PerStretch) -> PerBlock:
        values = values.reshape(-1, shifts, values.shape[1])
        return jax.vmap(lambda x, offset: _by_level(x, offset, levels), (1, 0))(values, offsets)

    tiles = len(levels.sides) * _TILES
    found = in_runs(
        lambda length: map_chunks(of_stretches, (jnp.arange(count),), length),
        count,
        entries=2 * tiles * tile**2,
        on_tpu=tiles * sizes.padded(tile, tile),
    )
    return jax.tree.map(by_shift, found)


def measure(
    band: Band, layout: Layout, offsets: Offsets, options: Options, bar: Bar | None
) -> Measurements:
    """Measure every block: exactly or, given a bar, at least well enough to settle it."""
    groups = [_of_levels(band, levels, offsets, options, bar) for levels in _groups(layout)]
    found = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *groups)
    if isinstance(found, Sized):
        return Measurements(found.norm, found.scale, d=sides_of(layout, band.dtype))
    return found
