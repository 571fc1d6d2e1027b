"""Computes block norms on a CPU, for columns along a line, in one padded batch per size.

Each level (the blocks of one size) is processed in *pairs* of block rows, as `partition` describes.
For each pair we extract its five blocks, then the diagonal blocks of its two row intervals, and
then the diagonal blocks of its column intervals. Above level 0, the column intervals are not
aligned with the row intervals. An interval is the range of rows, or of columns, of a block.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxcov._blocks.cutter import Measurements, Norms, PerBlock, Sized, StoppingCriterion, scale_of
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import SLOT_COLUMN, SLOT_ROW, SLOTS, Layout, first_column
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.norms import bound_until, norm_changes
from jaxcov._linalg.numerics import safe_sqrt
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_chunks

Offsets = Int[Array, " shifts"]

# Among the blocks extracted for a pair of block rows, the positions of the first diagonal block of
# the row intervals, and of the first of the column intervals.
_ROWS = SLOTS
_COLUMNS = SLOTS + 2


def _corners(size: int, pairs: int, offsets: Offsets) -> Int[Array, " shifts*pairs"]:
    """Return the first row of each pair of block rows, concatenated over the shifted partitions.

    The partition into blocks of side ``size`` repeats every two block rows. Each shifted copy of it
    starts ``offsets[j]`` rows before the matrix, and has ``pairs`` such pairs.
    """
    pair = jnp.arange(pairs, dtype=jnp.int32)[None, :]
    return (2 * size * pair - offsets[:, None] % (2 * size)).ravel()


def sides_of(layout: Layout, dtype: DTypeLike) -> PerBlock:
    """Return the side length of every block in ``layout``, ignoring truncation at the edges."""
    slot = jnp.arange(layout.slots, dtype=jnp.int32)
    level = jnp.zeros_like(slot)
    for start in layout.level_starts[1:-1]:
        level += (slot >= start).astype(jnp.int32)
    sides = (layout.k0 << level).astype(dtype)
    return jnp.broadcast_to(sides, (layout.shifts, layout.slots))


def _extract_blocks(
    band: Band, corners: Array, size: int, k0: int, column_intervals: int
) -> Float[Array, "blocks size size"]:
    """Extract the blocks of the pairs of block rows that start at the rows ``corners``.

    The partition into blocks of side ``size`` repeats every two block rows. An interval is the
    range of rows, or of columns, of a block. Each pair gives its five blocks, the diagonal blocks
    of its two row intervals, and the diagonal blocks of the first ``column_intervals`` of its three
    column intervals.
    """
    first = first_column(size, k0)
    diagonal = [0, size, *(first + size * k for k in range(column_intervals))]
    tops = np.array([*(size * SLOT_ROW), *diagonal], np.int32)
    lefts = np.array([*(first + size * SLOT_COLUMN), *diagonal], np.int32)
    blocks = jax.vmap(lambda corner: banded.blocks(band, corner, tops, lefts, size))(corners)
    return blocks.reshape(-1, size, size)


def _pairs_at_once(size: int) -> int:
    device_sizes = sizes.now()
    return device_sizes.at_once(device_sizes.blocks, 10 * max(size, 8) ** 2)


def _exact_level(
    band: Band, size: int, layout: Layout, offsets: Offsets, options: Options
) -> Norms:
    """Compute the exact norms of the blocks of side ``size``.

    The result is indexed by shifted partition, by pair of block rows (the unit in which the
    partition repeats), and by block within the pair.
    """

    def of_pairs(corners: Array) -> Norms:
        norms = Norms.of(
            _extract_blocks(band, corners, size, layout.k0, column_intervals=2), options
        )
        return jax.tree.map(lambda x: x.reshape(len(corners), -1), norms)

    corners = _corners(size, layout.pairs(size), offsets)
    at_once = _pairs_at_once(size)
    if options.method == "svd":
        at_once = len(corners)  # follow the definition: one batched SVD per level
    norms = map_chunks(of_pairs, (corners,), at_once)
    return jax.tree.map(lambda x: x.reshape(layout.shifts, layout.pairs(size), -1), norms)


def _exact(band: Band, layout: Layout, offsets: Offsets, options: Options) -> Measurements:
    """Compute the exact norm, scale and side length of every block of every shifted partition.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    levels = [_exact_level(band, size, layout, offsets, options) for size in layout.sizes]
    norm, sqrt_d = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *levels)

    def of_rows(values: Array) -> Array:
        return values[..., _ROWS + SLOT_ROW]

    def of_columns(values: Array) -> Array:
        # The third column interval is the first of the next pair. For the last pair of a level it
        # is empty, so the value that is rolled in is used only for blocks of zeros.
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
    """Return the norm and scale of the five blocks in each pair of block rows.

    ``norms`` holds the norms of the blocks from `_extract_blocks` with ``column_intervals=3``.

    The partition into blocks repeats every two block rows, and such a pair has five blocks. The
    scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    norms = norms.reshape(pairs, -1)
    sqrt_norms = safe_sqrt(norms)
    first_row = sqrt_norms[:, _ROWS : _ROWS + 1]
    second_row = sqrt_norms[:, _ROWS + 1 : _COLUMNS]
    columns = sqrt_norms[:, _COLUMNS:]
    scale = jnp.hstack([first_row * columns, second_row * columns[:, 1:]])
    return Sized(norms[:, :SLOTS], scale)


def _bounded_level(
    band: Band, size: int, layout: Layout, offsets: Offsets, bar: StoppingCriterion
) -> Sized:
    """Compute upper bounds on the norms and scales of the blocks of side ``size``.

    The bounds give the same test result as the exact values, for the thresholds in ``bar``, which
    covers this block size only. Loose bounds suffice for most blocks, and cost a third as much as
    exact norms.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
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

        blocks = _extract_blocks(band, corners[index], size, layout.k0, column_intervals=3)
        norms = bound_until(blocks, unsettled)
        if bar.graded:
            norms += norm_changes(blocks)
        return _by_slot(norms, len(index))

    def by_shift(values: Array) -> PerBlock:
        values = values.ravel().reshape(layout.shifts, -1)
        return jnp.pad(values, [(0, 0), (0, bar.ratio.shape[1] - values.shape[1])])

    found = map_chunks(of_pairs, (jnp.arange(len(corners)),), _pairs_at_once(size))
    return jax.tree.map(by_shift, found)


def _bounded(band: Band, layout: Layout, offsets: Offsets, bar: StoppingCriterion) -> Sized:
    """Compute bounds on all blocks' norms and scales, tight enough to decide which are kept.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    by_level = jnp.split(bar.ratio, layout.level_starts[1:-1], axis=1)
    levels = [
        _bounded_level(band, size, layout, offsets, bar._replace(ratio=ratio))
        for size, ratio in zip(layout.sizes, by_level, strict=True)
    ]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *levels)


def measure(
    band: Band, layout: Layout, offsets: Offsets, options: Options, bar: StoppingCriterion | None
) -> Measurements:
    """Compute the norm, scale and side length of every block of ``band``, on a CPU.

    With a stopping criterion ``bar``, the results may be bounds that are only tight enough to
    decide each block's test. Otherwise they are exact.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    if bar is None:
        return _exact(band, layout, offsets, options)
    return Measurements(*_bounded(band, layout, offsets, bar), d=sides_of(layout, band.dtype))
