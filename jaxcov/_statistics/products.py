"""Computes the band of a cross-product matrix such as ``Xᵀ X``, without forming all of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, opaque, two_sum
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import in_runs, map_chunks
from jaxcov._statistics.centres import Centre, Rows, about, counted
from jaxcov._statistics.data import Data

# A function that maps some columns of the data, and their means, to one operand of a product.
Side = Callable[[Data, Centre], Rows]

# A float32 sum of up to this many products is accurate in any order of summation. Data with more
# rows is summed in chunks.
ROWS_PER_SUM = 4096


def _where_present(data: Data, x: Array) -> Rows:
    present = counted(data._replace(weights=None))
    return x if present is None else jnp.where(present, x, 0)


def centred(data: Data, centre: Centre) -> Rows:
    """Subtract ``centre`` from the data, and set missing values and masked rows to zero."""
    return _where_present(data, about(centre, data.values))


def ones(data: Data, centre: Centre) -> Rows:
    """Return an indicator matrix that is 1 for observed values in unmasked rows, and else 0."""
    return _where_present(data, jnp.ones_like(data.values))


class _Operands(NamedTuple):
    """The two operands of ``Aᵀ diag(weights) B``, computed on demand for a range of columns.

    ``A`` is ``first(data, centre)`` and ``B`` is ``second(data, centre)``.
    """

    data: Data
    centre: Centre
    first: Side
    second: Side

    def _window(self, side: Side, left: int | Array, count: int) -> Rows:
        def columns(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, left, count, 1)

        return side(self.data.pick_columns(columns), columns(self.centre))

    def of_first(self, left: int | Array, count: int) -> Rows:
        """Return ``count`` columns of the first operand, from ``left``, times the row weights.

        The operands are the matrices ``A`` and ``B`` of the product ``Aᵀ diag(weights) B``.
        """
        rows = self._window(self.first, left, count)
        return rows if self.data.weights is None else rows * self.data.weights.each[:, None]

    def of_second(self, left: int | Array, count: int) -> Rows:
        """Return ``count`` columns of the second operand, starting at column ``left``.

        The operands are the matrices ``A`` and ``B`` of the product ``Aᵀ diag(weights) B``.
        """
        return self._window(self.second, left, count)


def _from_full_product(operands: _Operands, width: int) -> Band:
    """Compute the full ``p x p`` product of the operands, and return its first diagonals.

    The operands are the matrices ``A`` and ``B`` of the product ``Aᵀ diag(weights) B``.
    """
    p = operands.data.values.shape[1]
    return banded.from_dense(matmul(operands.of_first(0, p).T, operands.of_second(0, p)), width)


def _band_on_cpu(operands: _Operands, width: int, period: int) -> Band:
    """Compute the band of ``Aᵀ diag(weights) B`` on a CPU, in strips of rows that fit the cache.

    ``operands`` supplies ``A``, ``B`` and the weights. `band_of` explains ``period``.
    """
    n, p = operands.data.values.shape
    device_sizes = sizes.now()
    tile = max(device_sizes.tile // period, 1) * period
    span = 16 * math.ceil((tile + width - period) / 16)  # a multiple of the SIMD width
    # Use the full product if tiling would save little work, or if the product is small, since the
    # narrow bands of a simulation study can then share it.
    if p <= span + tile or (p <= 4 * tile and period < tile):
        return _from_full_product(operands, width)

    def rows_from(top: Array) -> Array:
        # The last windows are moved left to end at column p, so that X needs no padded copy.
        row = jnp.minimum(top, p - tile)
        column = jnp.minimum(top, p - span)
        strip = matmul(operands.of_first(row, tile).T, operands.of_second(column, span))
        return banded.from_strip(strip, width, top - row, top - column)

    at_once = device_sizes.at_once(device_sizes.products, n * span)
    tiles = map_chunks(jax.vmap(rows_from), (jnp.arange(0, p, tile),), at_once)
    return tiles.reshape(-1, width)[:p]


def _in_tile_batches(operands: _Operands, width: int, tile: int, max_tiles: int) -> Band:
    """Compute the band of ``Aᵀ diag(weights) B`` by batched multiplication of tiles of columns.

    ``operands`` supplies ``A``, ``B`` and the weights. A tile is a run of ``tile`` consecutive
    columns, and each batch has at most ``max_tiles`` consecutive tiles.
    """
    n, p = operands.data.values.shape
    across = _tiles_spanned(width, tile)
    tiles = math.ceil(p / tile)
    runs = math.ceil(tiles / max_tiles)
    run = math.ceil(tiles / runs)

    def in_tiles(
        window: Callable[[int | Array, int], Rows], left: int | Array, count: int
    ) -> Array:
        """Return ``count`` tiles of an operand from column ``left``, padded with zero columns.

        A tile is a run of ``tile`` consecutive columns. ``window(start, length)`` returns columns
        of the operand, which is one of the two matrices being multiplied.
        """
        length = min(count * tile, p)
        start = jnp.minimum(left, p - length)  # moved left, so that X needs no padded copy
        rows = jnp.pad(window(start, length), [(0, 0), (0, (count + across) * tile - length)])
        rows = lax.dynamic_slice_in_dim(rows, left - start, count * tile, 1)
        return opaque(rows.reshape(n, count, tile).swapaxes(0, 1))

    def rows_from(left: int | Array) -> Array:
        first = in_tiles(operands.of_first, left, run)
        second = in_tiles(operands.of_second, left, run + across - 1)

        def squares(later: Array) -> Array:
            return matmul(lax.dynamic_slice_in_dim(second, later, run).mT, first)

        strips = lax.map(squares, jnp.arange(across)).swapaxes(0, 1).reshape(run, -1, tile).mT
        return jax.vmap(lambda strip: banded.skew(strip, width))(strips).reshape(-1, width)

    if run * tile >= p:
        return rows_from(0)[:p]

    def write(step: Array, band: Band) -> Band:
        top = jnp.minimum(step * run * tile, p - run * tile)  # the last batch overlaps
        return lax.dynamic_update_slice_in_dim(band, rows_from(top), top, 0)

    return loops.fori_loop(runs, write, jnp.zeros((p, width), operands.centre.dtype))


def _tiles_spanned(width: int, tile: int) -> int:
    """Return how many tiles of columns a band of ``width`` diagonals spans in one tile of rows.

    A tile is a run of ``tile`` consecutive rows or columns.
    """
    return 1 + math.ceil((width - 1) / tile)


def _band_on_accelerator(operands: _Operands, width: int) -> Band:
    """Compute the band of ``Aᵀ diag(weights) B`` on an accelerator, in large batched products.

    ``operands`` supplies ``A``, ``B`` and the weights. Each batch multiplies many runs of
    consecutive columns (tiles).
    """
    n, p = operands.data.values.shape
    tile = sizes.now().tile_within_budget(width)
    across = _tiles_spanned(width, tile)
    if p <= (across + 1) * tile:
        return _from_full_product(operands, width)
    rows = 2 * (n + across * tile)  # in both operands, their product and its copy
    return in_runs(
        lambda max_tiles: _in_tile_batches(operands, width, tile, max_tiles),
        math.ceil(p / tile),
        entries=rows * tile,
        on_tpu=2 * sizes.padded(rows, tile),
    )


def _in_tiles(operands: _Operands, width: int, period: int) -> Band:
    if sizes.now().wide:
        return _band_on_accelerator(operands, width)
    return _band_on_cpu(operands, width, period)


class _Total(NamedTuple):
    """A running sum of bands, and its accumulated rounding error, for compensated summation."""

    band: Band
    lost: Band


def band_of(
    data: Data,
    centre: Centre,
    width: int,
    first: Side = centred,
    second: Side = centred,
    period: int = 1,
) -> Band:
    """Compute the first ``width`` diagonals of ``Aᵀ diag(weights) B``.

    ``A`` is ``first(data, centre)`` and ``B`` is ``second(data, centre)``. By default both are the
    centred data, so that the result is the band of the scatter matrix about ``centre``.

    With ``period > 1``, the rows of the result are taken in groups of ``period``, and each group is
    needed only up to the last column in the band of its first row. The entries further right may be
    zero. This saves a quarter of the work.
    """
    n, p = data.values.shape
    operands = _Operands(data, centre, first, second)
    if n <= ROWS_PER_SUM:
        return _in_tiles(operands, width, period)
    parts = math.ceil(n / ROWS_PER_SUM)
    count = math.ceil(n / parts)

    def accumulate(step: Array, total: _Total) -> _Total:
        top = jnp.minimum(step * count, n - count)  # the last chunk overlaps the one before
        part = data.pick_rows(lambda x: lax.dynamic_slice_in_dim(x, top, count))
        part = part.only(top + jnp.arange(count) >= step * count)
        band = _in_tiles(operands._replace(data=part), width, period)
        return _Total(*two_sum(total.band, band + total.lost))

    zeros = jnp.zeros((p, width), centre.dtype)
    return loops.fori_loop(parts, accumulate, _Total(zeros, zeros)).band


def gram(rows: Rows, width: int) -> Band:
    """Compute the first ``width`` diagonals of the Gram matrix ``rowsᵀ rows``."""
    return band_of(Data(rows), jnp.zeros((2, rows.shape[1]), rows.dtype), width)
