"""Between a band and its blocks: cut each level out as a padded batch; spread multipliers back."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import SLOT_COLUMN, SLOT_ROW, SLOTS, Layout, first_column
from jaxcov._blocks.rules import Evidence, evidence
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.norms import bound_until, frobenius_norm, norm_changes, spectral_norm, trace
from jaxcov._linalg.numerics import matmul, nonzero, safe_sqrt
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_chunks

Offsets = Int[Array, " shifts"]
PerBlock = Float[Array, "shifts slots"]

# How far rounding may move a bound on a norm.
_MARGIN = 2e-5


def block_norms(blocks: Float[Array, "blocks size size"], options: Options) -> tuple[Array, Array]:
    """The blocks' norms, and for diagonal ones the root of their ``d``."""
    if options.norm == "spectral":
        norms = spectral_norm(blocks, options.method)
        return norms, jnp.full_like(norms, blocks.shape[-1] ** 0.5)
    norms = frobenius_norm(blocks)
    per_norm = lax.stop_gradient(1 / nonzero(norms))  # keeps the quotient's derivative in range
    return norms, trace(blocks) * per_norm / nonzero(norms * per_norm)


def _corners(size: int, pairs: int, offsets: Offsets) -> Int[Array, " shifts*pairs"]:
    pair = jnp.arange(pairs, dtype=jnp.int32)[None, :]
    return (2 * size * pair - offsets[:, None] % (2 * size)).ravel()


def _cut(
    band: Band, corners: Array, size: int, k0: int, intervals: int
) -> Float[Array, "blocks size size"]:
    """For each pair of block rows: its five slots, then the diagonal blocks that their tests need.

    Those are of its two row intervals, and of its first ``intervals`` column intervals, which above
    level 0 are off the row grid.
    """
    first, shape = first_column(size, k0), (size, size)
    diagonal = [0, size, *(first + size * k for k in range(intervals))]
    tops = np.array([*(size * SLOT_ROW), *diagonal], np.int32)
    lefts = np.array([*(first + size * SLOT_COLUMN), *diagonal], np.int32)
    blocks = jax.vmap(lambda corner: banded.blocks(band, corner, tops, lefts, size))(corners)
    return blocks.reshape(-1, *shape)


def _pairs_at_once(size: int) -> int:
    present = sizes.now()
    return present.at_once(present.blocks, (4 if present.wide else 1) * 10 * max(size, 8) ** 2)


def _measure_level(
    band: Band, size: int, layout: Layout, offsets: Offsets, options: Options
) -> tuple[Array, ...]:
    def of_pairs(corners: Array) -> tuple[Array, ...]:
        found = block_norms(_cut(band, corners, size, layout.k0, intervals=2), options)
        return tuple(x.reshape(len(corners), -1) for x in found)

    corners = _corners(size, layout.pairs(size), offsets)
    whole = options.method == "svd" and not sizes.now().wide  # the definition, a level at a time
    norms, root_d = map_chunks(
        of_pairs, (corners,), len(corners) if whole else _pairs_at_once(size)
    )
    return tuple(x.reshape(layout.shifts, layout.pairs(size), -1) for x in (norms, root_d))


def measure(band: Band, layout: Layout, offsets: Offsets, options: Options) -> Evidence:
    """The evidence for every block of every level and shift of a sample covariance's band."""
    if not layout.levels:
        return Evidence(*[jnp.zeros((layout.shifts, 0), band.dtype)] * 3)
    if options.standardize:
        band = banded.correlation(band)
    levels = [_measure_level(band, size, layout, offsets, options) for size in layout.sizes]
    norms, root_d = (jnp.concatenate(parts, axis=1) for parts in zip(*levels, strict=True))

    def of_rows(x: Array) -> Array:
        return x[..., SLOTS + SLOT_ROW]

    def of_columns(x: Array) -> Array:
        # The third interval is the next pair's first. After a level's last pair it is empty, so
        # whatever is found there meets only blocks of zeros.
        third = jnp.roll(x[..., -2:-1], -1, axis=1)
        return jnp.concatenate([x[..., -2:], third], axis=-1)[..., SLOT_COLUMN]

    d = of_rows(root_d) * of_columns(root_d)
    blocks = evidence(norms[..., :SLOTS], of_rows(norms), of_columns(norms), d)
    return jax.tree.map(lambda x: x.reshape(layout.shifts, -1), blocks)


def slot_sizes(layout: Layout, dtype: Any) -> PerBlock:
    """Each block's side."""
    starts, slot = layout.level_starts[1:-1], jnp.arange(layout.level_starts[-1], dtype=jnp.int32)
    level = sum(((slot >= start).astype(jnp.int32) for start in starts), jnp.zeros_like(slot))
    return jnp.broadcast_to((layout.k0 << level).astype(dtype), (layout.shifts, len(slot)))


def _screen_level(
    band: Band, size: int, ratios: PerBlock, layout: Layout, offsets: Offsets, graded: bool
) -> PerBlock:
    # The blocks of the last pairs lie wholly to the right of the matrix.
    k0, slots = layout.k0, ratios.shape[1]
    pairs = max(layout.pairs(size, less=first_column(size, k0)), 1)
    # Under a vmap over an explicit mesh, one reshape may merge axes or split them, but not both.
    corners = _corners(size, pairs, offsets)
    ratios = ratios[:, : SLOTS * pairs].ravel().reshape(-1, SLOTS)

    def of_pairs(index: Array) -> Array:
        def relative(own: Array, diagonal: Array) -> Array:
            own, root = (x.reshape(len(index), -1) for x in (own, safe_sqrt(diagonal)))
            rows, columns = root[:, SLOTS : SLOTS + 2], root[:, SLOTS + 2 :]
            scale = jnp.hstack([rows[:, :1] * columns, rows[:, 1:] * columns[:, 1:]])
            per_scale = lax.stop_gradient(1 / nonzero(scale))  # keeps the derivative in range
            return own[:, :SLOTS] * per_scale / nonzero(scale * per_scale) * jnp.sign(scale)

        def unsettled(lower: Array, upper: Array) -> Array:
            passes = relative(lower * (1 - _MARGIN), upper) > ratios[index]
            may_pass = relative(upper * (1 + _MARGIN), lower) > ratios[index]
            return jnp.any(may_pass if graded else may_pass & ~passes)

        blocks = _cut(band, corners[index], size, k0, intervals=3)
        norms = bound_until(blocks, unsettled)
        norms = norms + norm_changes(blocks) if graded else norms
        return relative(norms, norms)

    found = map_chunks(of_pairs, (jnp.arange(len(corners)),), _pairs_at_once(size))
    return jnp.pad(found.ravel().reshape(layout.shifts, -1), [(0, 0), (0, slots - SLOTS * pairs)])


def screen(
    band: Band, ratios: PerBlock, layout: Layout, offsets: Offsets, graded: bool
) -> PerBlock:
    """Each block's ``‖S[I, J]‖ / sqrt(‖S[I, I]‖ ‖S[J, J]‖)``, on the right side of its ratio.

    Rough bounds on the three norms settle that for most blocks, at a third of the cost. For a
    ``graded`` rule, which shrinks the blocks that it keeps, those above their ratio are exact.
    """
    by_level = jnp.split(lax.stop_gradient(ratios), layout.level_starts[1:-1], axis=1)
    found = (
        _screen_level(band, size, x, layout, offsets, graded)
        for size, x in zip(layout.sizes, by_level, strict=True)
    )
    return jnp.concatenate(list(found), axis=1)


def _spread_one(multipliers: Float[Array, " slots"], offset: Array, layout: Layout) -> Band:
    # Every block is a union of k0 x k0 cells, so multipliers are looked up once a cell. In units of
    # cells the partition is the one with k0 = 1.
    k0, width = layout.k0, layout.width
    first_row, inset = jnp.divmod(offset, k0)
    row = first_row + jnp.arange((layout.p + 2 * k0 - 2) // k0, dtype=jnp.int32)[:, None]
    distance = jnp.arange((width + 2 * k0 - 2) // k0, dtype=jnp.int32)[None, :]
    index = jnp.full((row.size, distance.size), len(multipliers), jnp.int32)
    for level, start in enumerate(layout.level_starts[:-1]):
        block_row = row >> level
        odd = block_row & 1
        column = (row + distance - (block_row << level) - first_column(1 << level, 1)) >> level
        pair = (block_row >> 1) - (first_row >> (level + 1))
        slot = start + SLOTS * pair + 3 * odd + column
        index = jnp.where((column >= 0) & (column < 3 - odd), slot, index)
    cells = jnp.where(distance == 0, 1, jnp.pad(multipliers, (0, 1)).at[index].get(mode="clip"))

    # Entry d of a cell's row a lies (a + d) // k0 cells to the right. Picking that out by a product
    # with zeros and ones is three times as fast as any gather or reshape.
    a, d = jnp.divmod(jnp.arange(k0 * width, dtype=jnp.int32)[None, :], width)
    rows = cells if k0 == 1 else matmul(cells, ((a + d) // k0 == distance.T).astype(cells.dtype))
    rows = rows.reshape(row.size, k0, width)
    return lax.dynamic_slice_in_dim(rows.reshape(row.size * k0, width), inset, layout.p)


def spread(multipliers: PerBlock, layout: Layout, offsets: Offsets) -> Band:
    """Each entry's multiplier, averaged over the shifts. Diagonal blocks are kept whole."""
    if layout.shifts == 1:
        return _spread_one(multipliers[0], offsets[0], layout)

    def add(total: Array, shift: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _spread_one(*shift, layout), None

    present = sizes.now()
    if present.wide and present.at_once(present.batch, layout.p * layout.width) >= layout.shifts:
        return jnp.mean(
            jax.vmap(functools.partial(_spread_one, layout=layout))(multipliers, offsets), 0
        )
    zeros = jnp.zeros((layout.p, layout.width), multipliers.dtype)
    return loops.scan(add, zeros, (multipliers, offsets))[0] / layout.shifts


def block_sums(band: Band, layout: Layout, offsets: Offsets) -> PerBlock:
    """The sum of a band's entries in each block."""
    zeros = loops.vary_like(jnp.zeros((layout.shifts, layout.slots), band.dtype), band)
    _, pull_back = jax.vjp(lambda x: spread(x, layout, offsets), zeros)
    return layout.shifts * pull_back(band[:, : layout.width])[0]
