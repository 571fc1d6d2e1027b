"""Between a band and its blocks: cut each level out as a padded batch; spread factors back."""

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
from jaxcov._linalg.norms import frobenius_norm, spectral_norm, trace
from jaxcov._linalg.numerics import matmul, nonzero
from jaxcov._runtime import loops
from jaxcov._runtime.batches import map_chunks
from jaxcov._runtime.devices import on_cpu

Offsets = Int[Array, " shifts"]
PerBlock = Float[Array, "shifts slots"]


def _block_norms(blocks: Float[Array, "blocks size size"], options: Options) -> tuple[Array, Array]:
    if options.norm == "spectral":
        norms = spectral_norm(blocks, options.method)
        return norms, jnp.full_like(norms, blocks.shape[-1] ** 0.5)
    norms = frobenius_norm(blocks)
    per_norm = lax.stop_gradient(1 / nonzero(norms))  # keeps the quotient's derivative in range
    return norms, trace(blocks) * per_norm / nonzero(norms * per_norm)


def block_norms(
    band: Band, top: Int[Array, "*blocks"], left: Int[Array, "*blocks"], size: int, options: Options
) -> tuple[Array, Array]:
    """The norms of the blocks with these corners, and for diagonal ones the root of their ``d``."""
    within = jnp.arange(size, dtype=jnp.int32)

    def of_batch(top: Array, left: Array) -> tuple[Array, Array]:
        i = top[:, None, None] + within[None, :, None]
        j = left[:, None, None] + within[None, None, :]
        return _block_norms(banded.entries(band, i, j), options)

    # Squaring goes on until a batch's slowest block is done, so a CPU wants small batches that stay
    # in its cache. An accelerator gets 256 MiB at a time, and the SVD its whole level.
    limit = top.size if options.method == "svd" else (2**15 if on_cpu() else 2**26) // size**2
    norms, root_d = map_chunks(of_batch, (top.ravel(), left.ravel()), limit)
    return norms.reshape(top.shape), root_d.reshape(top.shape)


def _measure_level(
    band: Band, size: int, layout: Layout, offsets: Offsets, options: Options
) -> tuple[Array, Array]:
    # Each pair gives nine blocks: its five slots, then the diagonal blocks of its two row intervals
    # and of its first two column intervals, which above level 0 are off the row grid.
    first = first_column(size, layout.k0)
    diagonal = [0, size, first, first + size]
    tops = np.array([[[*(size * SLOT_ROW), *diagonal]]], np.int32)
    lefts = np.array([[[*(first + size * SLOT_COLUMN), *diagonal]]], np.int32)
    pair = jnp.arange(layout.pairs(size), dtype=jnp.int32)[None, :, None]
    corner = 2 * size * pair - offsets[:, None, None] % (2 * size)
    return block_norms(band, corner + tops, corner + lefts, size, options)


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


def _spread_one(factors: Float[Array, " slots"], offset: Array, layout: Layout) -> Band:
    # Every block is a union of k0 x k0 cells, so factors are looked up once a cell. In units of
    # cells the partition is the one with k0 = 1.
    k0, width = layout.k0, layout.width
    first_row, inset = jnp.divmod(offset, k0)
    row = first_row + jnp.arange((layout.p + 2 * k0 - 2) // k0, dtype=jnp.int32)[:, None]
    distance = jnp.arange((width + 2 * k0 - 2) // k0, dtype=jnp.int32)[None, :]
    index = jnp.full((row.size, distance.size), len(factors), jnp.int32)
    for level, start in enumerate(layout.level_starts[:-1]):
        block_row = row >> level
        odd = block_row & 1
        column = (row + distance - (block_row << level) - first_column(1 << level, 1)) >> level
        pair = (block_row >> 1) - (first_row >> (level + 1))
        slot = start + SLOTS * pair + 3 * odd + column
        index = jnp.where((column >= 0) & (column < 3 - odd), slot, index)
    cells = jnp.where(distance == 0, 1, jnp.pad(factors, (0, 1)).at[index].get(mode="clip"))

    # Entry d of a cell's row a lies (a + d) // k0 cells to the right. Picking that out by a product
    # with zeros and ones is three times as fast as any gather or reshape.
    a, d = jnp.divmod(jnp.arange(k0 * width, dtype=jnp.int32)[None, :], width)
    rows = cells if k0 == 1 else matmul(cells, ((a + d) // k0 == distance.T).astype(cells.dtype))
    rows = rows.reshape(row.size, k0, width)
    return lax.dynamic_slice_in_dim(rows.reshape(row.size * k0, width), inset, layout.p)


def spread(factors: PerBlock, layout: Layout, offsets: Offsets) -> Band:
    """Each entry's factor, averaged over the shifts. Diagonal blocks are kept whole."""
    if layout.shifts == 1:
        return _spread_one(factors[0], offsets[0], layout)

    def add(total: Array, shift: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _spread_one(*shift, layout), None

    zeros = jnp.zeros((layout.p, layout.width), factors.dtype)
    return loops.scan(add, zeros, (factors, offsets))[0] / layout.shifts
