"""The norms of a line's blocks as a CPU finds them: each level is cut out as one padded batch.

A level is taken a *pair* of block rows at a time, as `partition` describes. Each pair is cut as its
five slots, then the diagonal blocks of its two row intervals, then those of its column intervals,
which above level 0 are off the row grid.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxcov._blocks.cutter import Bar, Measurements, Norms, PerBlock, Sized, scale_of
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import SLOT_COLUMN, SLOT_ROW, SLOTS, Layout, first_column
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.norms import bound_until, norm_changes
from jaxcov._linalg.numerics import safe_sqrt
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_chunks

Offsets = Int[Array, " shifts"]

# Where the diagonal blocks of the row intervals, and of the column intervals, start in a pair.
_ROWS = SLOTS
_COLUMNS = SLOTS + 2


def _corners(size: int, pairs: int, offsets: Offsets) -> Int[Array, " shifts*pairs"]:
    """The first row of each pair, shift after shift."""
    pair = jnp.arange(pairs, dtype=jnp.int32)[None, :]
    return (2 * size * pair - offsets[:, None] % (2 * size)).ravel()


def sides_of(layout: Layout, dtype: DTypeLike) -> PerBlock:
    """The side of each slot's block."""
    slot = jnp.arange(layout.slots, dtype=jnp.int32)
    level = jnp.zeros_like(slot)
    for start in layout.level_starts[1:-1]:
        level += (slot >= start).astype(jnp.int32)
    sides = (layout.k0 << level).astype(dtype)
    return jnp.broadcast_to(sides, (layout.shifts, layout.slots))


def _cut(
    band: Band, corners: Array, size: int, k0: int, column_intervals: int
) -> Float[Array, "blocks size size"]:
    """The blocks of the pairs at these corners, with so many of their three column intervals."""
    first = first_column(size, k0)
    diagonal = [0, size, *(first + size * k for k in range(column_intervals))]
    tops = np.array([*(size * SLOT_ROW), *diagonal], np.int32)
    lefts = np.array([*(first + size * SLOT_COLUMN), *diagonal], np.int32)
    blocks = jax.vmap(lambda corner: banded.blocks(band, corner, tops, lefts, size))(corners)
    return blocks.reshape(-1, size, size)


def _pairs_at_once(size: int) -> int:
    present = sizes.now()
    return present.at_once(present.blocks, 10 * max(size, 8) ** 2)


def _exact_level(
    band: Band, size: int, layout: Layout, offsets: Offsets, options: Options
) -> Norms:
    """The norms of one level, by shift, pair and block."""

    def of_pairs(corners: Array) -> Norms:
        norms = Norms.of(_cut(band, corners, size, layout.k0, column_intervals=2), options)
        return jax.tree.map(lambda x: x.reshape(len(corners), -1), norms)

    corners = _corners(size, layout.pairs(size), offsets)
    at_once = _pairs_at_once(size)
    if options.method == "svd":
        at_once = len(corners)  # the definition: one batched SVD a level
    norms = map_chunks(of_pairs, (corners,), at_once)
    return jax.tree.map(lambda x: x.reshape(layout.shifts, layout.pairs(size), -1), norms)


def _exact(band: Band, layout: Layout, offsets: Offsets, options: Options) -> Measurements:
    """Measure every block of every level and shift."""
    levels = [_exact_level(band, size, layout, offsets, options) for size in layout.sizes]
    norm, sqrt_d = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *levels)

    def of_rows(values: Array) -> Array:
        return values[..., _ROWS + SLOT_ROW]

    def of_columns(values: Array) -> Array:
        # The third interval is the next pair's first. After a level's last pair it is empty, so
        # whatever is found there meets only blocks of zeros.
        own = values[..., _COLUMNS:]
        third = jnp.roll(own[..., :1], -1, axis=1)
        return jnp.concatenate([own, third], axis=-1)[..., SLOT_COLUMN]

    found = Measurements(
        norm=norm[..., :SLOTS],
        scale=scale_of(of_rows(norm), of_columns(norm)),
        d=of_rows(sqrt_d) * of_columns(sqrt_d),
    )
    return jax.tree.map(lambda x: x.reshape(layout.shifts, -1), found)


def _by_slot(norms: Float[Array, " blocks"], pairs: int) -> Sized:
    """Each pair's slots, from the norms of pairs that were cut with all three column intervals."""
    norms = norms.reshape(pairs, -1)
    roots = safe_sqrt(norms)
    first_row = roots[:, _ROWS : _ROWS + 1]
    second_row = roots[:, _ROWS + 1 : _COLUMNS]
    columns = roots[:, _COLUMNS:]
    scale = jnp.hstack([first_row * columns, second_row * columns[:, 1:]])
    return Sized(norms[:, :SLOTS], scale)


def _bounded_level(band: Band, size: int, layout: Layout, offsets: Offsets, bar: Bar) -> Sized:
    """Upper bounds for one level, whose slots the bar has, on the right side of that bar.

    Rough bounds settle that for most blocks, at a third of the cost of exact norms.
    """
    # The blocks of the last pairs lie wholly to the right of the matrix.
    pairs = max(layout.pairs(size, less=first_column(size, layout.k0)), 1)
    corners = _corners(size, pairs, offsets)
    # Under a vmap over an explicit mesh, one reshape may merge axes or split them, but not both.
    ratios = bar.ratio[:, : SLOTS * pairs].ravel().reshape(-1, SLOTS)

    def of_pairs(index: Array) -> Sized:
        own_bar = bar._replace(ratio=ratios[index])

        def unsettled(lower: Array, upper: Array) -> Array:
            return own_bar.is_open(_by_slot(lower, len(index)), _by_slot(upper, len(index)))

        blocks = _cut(band, corners[index], size, layout.k0, column_intervals=3)
        norms = bound_until(blocks, unsettled)
        if bar.graded:
            norms += norm_changes(blocks)
        return _by_slot(norms, len(index))

    def by_shift(values: Array) -> PerBlock:
        values = values.ravel().reshape(layout.shifts, -1)
        return jnp.pad(values, [(0, 0), (0, bar.ratio.shape[1] - values.shape[1])])

    found = map_chunks(of_pairs, (jnp.arange(len(corners)),), _pairs_at_once(size))
    return jax.tree.map(by_shift, found)


def _bounded(band: Band, layout: Layout, offsets: Offsets, bar: Bar) -> Sized:
    """`_bounded_level` for every level."""
    by_level = jnp.split(bar.ratio, layout.level_starts[1:-1], axis=1)
    levels = [
        _bounded_level(band, size, layout, offsets, bar._replace(ratio=ratio))
        for size, ratio in zip(layout.sizes, by_level, strict=True)
    ]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *levels)


def measure(
    band: Band, layout: Layout, offsets: Offsets, options: Options, bar: Bar | None
) -> Measurements:
    """Measure every block: exactly or, given a bar, at least well enough to settle it."""
    if bar is None:
        return _exact(band, layout, offsets, options)
    return Measurements(*_bounded(band, layout, offsets, bar), d=sides_of(layout, band.dtype))
