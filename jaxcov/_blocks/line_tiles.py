"""Computes block norms on an accelerator, for columns along a line, with several sizes per batch.

A TPU multiplies a small block no faster than a large one, and takes seconds to compile each batched
product. The levels (the sets of blocks of one size) therefore share square *tiles* as large as the
largest blocks. A tile holds consecutive blocks of one level along its diagonal, and zeros
elsewhere. Those blocks already lie along a diagonal of the covariance matrix, so a tile is a dense
submatrix with the other entries masked out.

The rows are divided into *stretches*, each of which is two block rows of the largest blocks. For
each level a stretch has ten tiles, which hold the blocks in this order::

    0, 1     the first block of each block row
    2, 3     the second block of each block row
    4        the third blocks, which only even block rows have
    5, 6     the diagonal blocks of the row intervals
    7, 8, 9  the diagonal blocks of the column intervals

An interval is the range of rows, or of columns, of a block.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._blocks.cutter import Measurements, Norms, PerBlock, Sized, StoppingCriterion, scale_of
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

# One value for each block of each stretch, with the levels concatenated along the second axis.
PerStretch = Float[Array, "stretches slots"]
# Repeated squaring gives spectral norms, for which ``d`` is the side length and is not computed.
_Found = Sized | Measurements


@dataclasses.dataclass(frozen=True)
class _Levels:
    """A group of consecutive block sizes (levels) whose norms are computed in one batch.

    ``sides`` lists the block sizes. Blocks of all these sizes are packed along the diagonals of
    square matrices of one common size, called tiles.
    """

    layout: Layout
    sides: tuple[int, ...]

    @property
    def tile(self) -> int:
        """The side length of a tile, which is the largest block size in the group.

        A tile is a square matrix with several blocks of one size packed along its diagonal.
        """
        return self.sides[-1]

    @property
    def packing(self) -> AlongDiagonal:
        """The arrangement of the blocks of each size along the diagonals of the tiles.

        The tiles are equally sized square matrices, which are multiplied in one batch.
        """
        return AlongDiagonal(self.sides, cell=self.sides[0])

    def columns_tile(self, side: int) -> int:
        """Return the index of the tile in which the columns of the blocks of size ``side`` start.

        The matrix rows are processed in runs of ``2 * tile``, called stretches. Here the tiles are
        consecutive ranges of ``tile`` columns, counted from ``3 * k0`` columns before the first row
        of the stretch.
        """
        return 3 * side // self.tile

    def slots(self, side: int) -> int:
        """Return the number of blocks of size ``side`` in a run of ``2 * tile`` matrix rows.

        ``tile`` is the largest block size in this group.
        """
        return SLOTS * self.tile // side

    def lead(self, side: int, offset: Array) -> Array:
        """Return how many blocks of size ``side`` precede the first one in the per-block arrays.

        The matrix rows are processed in runs of twice the largest block size, called stretches. In
        the partition shifted by ``offset``, the first stretch can start above the matrix. It may
        then begin with small blocks that lie outside the matrix and are not stored.
        """
        return SLOTS * (offset % (2 * self.tile) // (2 * side))


def _groups(layout: Layout) -> list[_Levels]:
    """Group the block sizes: those that fit a TPU's matrix unit together, and the others alone."""
    small = tuple(side for side in layout.sizes if side <= sizes.LANES)
    large = [(side,) for side in layout.sizes[len(small) :]]
    return [_Levels(layout, sides) for sides in [small, *large] if sides]


def _tiles_of(band: Band, corner: Array, levels: _Levels) -> Float[Array, "levels 10 tile tile"]:
    """Extract all blocks in the two largest block rows from row ``corner``, packed into tiles.

    A tile is a square matrix with several blocks of one size packed along its diagonal. There are
    ten tiles for each block size, and the module docstring lists the blocks that each one holds.
    """
    tile = levels.tile
    k0 = levels.layout.k0
    strip_width = first_column(tile, k0) + 3 * tile
    rows = corner + jnp.arange(2 * tile).reshape(2, tile)
    # Concatenate the pieces to convert them from band to dense form in one call. Each piece
    # overflows only into the area below the next one's diagonal.
    near = banded.widen(band[:, :tile], tile)
    later = [banded.rows_at(near, rows - 3 * k0 + 2 * tile * k) for k in range(3)]
    parts = [*later, banded.rows_at(band[:, :strip_width], rows)]
    skewed = jnp.concatenate(parts, axis=2)
    dense = jax.vmap(lambda part: banded.unskew(part, 3 * tile + strip_width))(skewed)
    strips = dense[:, :, 3 * tile :]
    squares = jnp.concatenate(jnp.split(dense[:, :, : 4 * tile], 4, axis=2))
    of_columns, of_rows = jnp.split(symmetrize(squares), [6])

    def of_level(side: int) -> Array:
        lefts = first_column(side, k0) + side * np.arange(3)
        first, second, third = (strips[:, :, x : x + tile] if x else of_rows for x in lefts)
        # Move the second tile's third blocks down the diagonal, into the first tile's odd block
        # rows.
        moved = jnp.pad(third[1:], [(0, 0), (side, 0), (side, 0)])[:, :tile, :tile]
        is_odd = np.arange(tile)[None, :, None] // side % 2 == 1
        thirds = jnp.where(is_odd, moved, third[:1])
        own_columns = of_columns[levels.columns_tile(side) :][:3]
        return jnp.concatenate([first, second, thirds, of_rows, own_columns])

    return levels.packing.masked(jnp.stack([of_level(side) for side in levels.sides]))


class _NormIndices(NamedTuple):
    """Indices that locate the three norms that the test of each block ``S[I, J]`` needs.

    The norms are computed for blocks packed along the diagonals of square matrices (tiles), and
    come out in that packed order. The indices refer to the flattened norms of one run of
    consecutive matrix rows (a stretch), and are the same for every such run.

    Attributes:
        own: The index of the norm of ``S[I, J]``.
        of_rows: The index of the norm of ``S[I, I]``.
        of_columns: The index of the norm of ``S[J, J]``.
    """

    own: NDArray[np.int64]
    of_rows: NDArray[np.int64]
    of_columns: NDArray[np.int64]

    @classmethod
    def of(cls, levels: _Levels) -> "_NormIndices":
        tile = levels.tile

        def of_level(level: int, side: int) -> _NormIndices:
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
        """Return the norm and scale of each tested block, given the norms within the tiles.

        ``norms`` holds the norms of all blocks in the order in which they are packed along the
        diagonals of square matrices (tiles). The scale of a block ``S[I, J]`` is
        ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
        """
        scale = scale_of(_read(norms, self.of_rows), _read(norms, self.of_columns))
        return Sized(_read(norms, self.own), scale)

    def measured(self, norms: Norms) -> Measurements:
        """Return the norm, scale and side ``d`` of each tested block, given the tiles' norms.

        ``norms`` holds the norms of all blocks in the order in which they are packed along the
        diagonals of square matrices (tiles). The scale of a block ``S[I, J]`` is
        ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
        """
        d = _read(norms.sqrt_d, self.of_rows) * _read(norms.sqrt_d, self.of_columns)
        return Measurements(*self.sized(norms.norm), d)


def _read(values: PerCell, places: NDArray[np.int64]) -> PerStretch:
    """Gather the values at the indices ``places`` within each stretch of rows.

    A stretch is a run of consecutive matrix rows whose blocks are processed together, and
    ``values`` has results for those blocks. The array is transposed first, so that whole rows are
    gathered instead of single entries.
    """
    levels, _, cells = values.shape
    by_stretch = values.reshape(levels, -1, _TILES * cells)
    return by_stretch.mT.reshape(levels * _TILES * cells, -1)[places].T


def _by_stretch(values: Float[Array, " slots"], offset: Array, levels: _Levels) -> PerStretch:
    """Regroup one shifted partition's per-block values, with one row for each stretch.

    A stretch is a run of consecutive matrix rows, twice as long as the side of the largest blocks
    in ``levels``. Only the block sizes in ``levels`` are included. Positions for which ``values``
    has no block are filled with infinity.
    """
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
    """Regroup per-block values from one row per stretch to one vector ordered by block size.

    A stretch is a run of consecutive matrix rows, twice as long as the side of the largest blocks
    in ``levels``. This inverts `_by_stretch`.
    """
    ends = np.cumsum([levels.slots(side) for side in levels.sides])
    parts = []
    for side, part in zip(levels.sides, jnp.split(values, ends[:-1], axis=1), strict=True):
        count = SLOTS * levels.layout.pairs(side)
        padded = jnp.pad(lanes.interleaved(part.T), (0, count))
        parts.append(lax.dynamic_slice_in_dim(padded, levels.lead(side, offset), count))
    return jnp.concatenate(parts)


def _measure_tiles(
    tiles: Packed, levels: _Levels, options: Options, bar: StoppingCriterion | None
) -> _Found:
    """Compute the norm and scale of each block that is packed in ``tiles``.

    If given, the stopping criterion ``bar`` must hold the thresholds of exactly these blocks.

    A tile is a square matrix with several blocks of one size packed along its diagonal. The scale
    of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    packing = levels.packing
    places = _NormIndices.of(levels)
    if not options.by_squaring:
        return places.measured(packing.each(lambda blocks: Norms.of(blocks, options), tiles))

    def unsettled(lower: PerCell, upper: PerCell) -> Array:
        assert bar is not None
        return bar.is_open(places.sized(lower), places.sized(upper))

    norms = bound_until(tiles, None if bar is None else unsettled, packing)
    if bar is None or bar.graded:
        norms += packing.each(norm_changes, tiles)
    return places.sized(norms)


def _measure_levels(
    band: Band, levels: _Levels, offsets: Offsets, options: Options, bar: StoppingCriterion | None
) -> _Found:
    """Compute the block norms and scales for a group of block sizes, in chunks to bound memory.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    tile = levels.tile
    shifts = len(offsets)
    count = levels.layout.pairs(tile) * shifts
    if bar is not None:
        by_stretch = jax.vmap(lambda x, offset: _by_stretch(x, offset, levels), out_axes=1)
        bar = bar._replace(ratio=by_stretch(bar.ratio, offsets).reshape(count, -1))

    def of_stretches(index: Array) -> _Found:
        stretch, shift = jnp.divmod(index, shifts)
        corners = 2 * tile * stretch - offsets[shift] % (2 * tile)
        # Slice out the nearby rows, or a TPU would rearrange the whole band for each chunk.
        length = min(2 * tile * (len(index) // shifts + 7), len(band))
        top = jnp.clip(2 * tile * stretch[0] - 5 * tile, 0, len(band) - length)
        nearby = lax.dynamic_slice_in_dim(band, top, length)
        tiles = jax.vmap(lambda x: _tiles_of(nearby, x - top, levels), out_axes=1)(corners)
        own_bar = None if bar is None else bar._replace(ratio=bar.ratio[index])
        return _measure_tiles(tiles.reshape(len(tiles), -1, tile, tile), levels, options, own_bar)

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
    band: Band, layout: Layout, offsets: Offsets, options: Options, bar: StoppingCriterion | None
) -> Measurements:
    """Compute the norm, scale and side length of every block of ``band``, on an accelerator.

    With a stopping criterion ``bar``, the results may be bounds that are only tight enough to
    decide each block's test. Otherwise they are exact.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    groups = [_measure_levels(band, levels, offsets, options, bar) for levels in _groups(layout)]
    found = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *groups)
    if isinstance(found, Sized):
        return Measurements(found.norm, found.scale, d=sides_of(layout, band.dtype))
    return found
