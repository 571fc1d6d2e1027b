"""Bands of products of columns, summed over rows, without forming ``p x p``."""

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

# Turns some columns of the data, and their centre, into one factor of a product.
Side = Callable[[Data, Centre], Rows]

# A float32 sum of this many products is accurate however it is ordered; more are added in parts.
ROWS_PER_SUM = 4096


def _where_present(data: Data, x: Array) -> Rows:
    present = counted(data._replace(weights=None))
    return x if present is None else jnp.where(present, x, 0)


def centred(data: Data, centre: Centre) -> Rows:
    """The values about the centre, and zeros where there are none."""
    return _where_present(data, about(centre, data.values))


def ones(data: Data, centre: Centre) -> Rows:
    """Ones where there are values."""
    return _where_present(data, jnp.ones_like(data.values))


class _Factors(NamedTuple):
    """The two factors of ``firstᵀ diag(weights) second``, made a window of columns at a time."""

    data: Data
    centre: Centre
    first: Side
    second: Side

    def _window(self, side: Side, left: int | Array, count: int) -> Rows:
        def columns(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, left, count, 1)

        return side(self.data.pick_columns(columns), columns(self.centre))

    def of_first(self, left: int | Array, count: int) -> Rows:
        """Columns of the first factor, times the weights."""
        rows = self._window(self.first, left, count)
        return rows if self.data.weights is None else rows * self.data.weights.each[:, None]

    def of_second(self, left: int | Array, count: int) -> Rows:
        """Columns of the second factor."""
        return self._window(self.second, left, count)


def _at_once(factors: _Factors, width: int) -> Band:
    """The band, from the whole product."""
    p = factors.data.values.shape[1]
    return banded.from_dense(matmul(factors.of_first(0, p).T, factors.of_second(0, p)), width)


def _tile_by_tile(factors: _Factors, width: int, period: int) -> Band:
    """The band as a CPU makes it: from one strip of the product at a time, in its cache."""
    n, p = factors.data.values.shape
    present = sizes.now()
    tile = max(present.tile // period, 1) * period
    span = 16 * math.ceil((tile + width - period) / 16)  # whole vector registers
    # Tiles would save little, or the product is small and a study's narrow bands can share it.
    if p <= span + tile or (p <= 4 * tile and period < tile):
        return _at_once(factors, width)

    def rows_from(top: Array) -> Array:
        # The last windows slide back to end at column p, so that X needs no padded copy.
        row = jnp.minimum(top, p - tile)
        column = jnp.minimum(top, p - span)
        strip = matmul(factors.of_first(row, tile).T, factors.of_second(column, span))
        return banded.from_strip(strip, width, top - row, top - column)

    at_once = present.at_once(present.products, n * span)
    tiles = map_chunks(jax.vmap(rows_from), (jnp.arange(0, p, tile),), at_once)
    return tiles.reshape(-1, width)[:p]


def _in_runs(factors: _Factors, width: int, tile: int, longest: int) -> Band:
    """The band from runs of aligned tiles, with at most so many in each batched product."""
    n, p = factors.data.values.shape
    across = _tiles_met(width, tile)
    tiles = math.ceil(p / tile)
    runs = math.ceil(tiles / longest)
    run = math.ceil(tiles / runs)

    def in_tiles(
        window: Callable[[int | Array, int], Rows], left: int | Array, count: int
    ) -> Array:
        """So many tiles of a factor from this column on, with zeros past its last."""
        length = min(count * tile, p)
        start = jnp.minimum(left, p - length)  # sliding back, so that X needs no padded copy
        rows = jnp.pad(window(start, length), [(0, 0), (0, (count + across) * tile - length)])
        rows = lax.dynamic_slice_in_dim(rows, left - start, count * tile, 1)
        return opaque(rows.reshape(n, count, tile).swapaxes(0, 1))

    def rows_from(left: int | Array) -> Array:
        first = in_tiles(factors.of_first, left, run)
        second = in_tiles(factors.of_second, left, run + across - 1)

        def squares(later: Array) -> Array:
            return matmul(lax.dynamic_slice_in_dim(second, later, run).mT, first)

        strips = lax.map(squares, jnp.arange(across)).swapaxes(0, 1).reshape(run, -1, tile).mT
        return jax.vmap(lambda strip: banded.skew(strip, width))(strips).reshape(-1, width)

    if run * tile >= p:
        return rows_from(0)[:p]

    def write(step: Array, band: Band) -> Band:
        top = jnp.minimum(step * run * tile, p - run * tile)  # the last run slides back
        return lax.dynamic_update_slice_in_dim(band, rows_from(top), top, 0)

    return loops.fori_loop(runs, write, jnp.zeros((p, width), factors.centre.dtype))


def _tiles_met(width: int, tile: int) -> int:
    """How many tiles of columns the band meets in one tile of rows."""
    return 1 + math.ceil((width - 1) / tile)


def _side_by_side(factors: _Factors, width: int) -> Band:
    """The band as an accelerator makes it."""
    n, p = factors.data.values.shape
    tile = sizes.now().tile_within_budget(width)
    across = _tiles_met(width, tile)
    if p <= (across + 1) * tile:
        return _at_once(factors, width)
    rows = 2 * (n + across * tile)  # of both factors, of their product and of its copy
    return in_runs(
        lambda longest: _in_runs(factors, width, tile, longest),
        math.ceil(p / tile),
        entries=rows * tile,
        on_tpu=2 * sizes.padded(rows, tile),
    )


def _in_tiles(factors: _Factors, width: int, period: int) -> Band:
    if sizes.now().wide:
        return _side_by_side(factors, width)
    return _tile_by_tile(factors, width, period)


class _Total(NamedTuple):
    """A running sum, and what rounding has taken from it."""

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
    """The band of ``firstᵀ diag(weights) second``: by default, of the scatter about a centre.

    With a ``period``, each run of so many rows is wanted only as far right as its first reaches.
    That is a quarter less work, and the other entries may be zero.
    """
    n, p = data.values.shape
    factors = _Factors(data, centre, first, second)
    if n <= ROWS_PER_SUM:
        return _in_tiles(factors, width, period)
    parts = math.ceil(n / ROWS_PER_SUM)
    count = math.ceil(n / parts)

    def accumulate(step: Array, total: _Total) -> _Total:
        top = jnp.minimum(step * count, n - count)  # the last part slides back
        part = data.pick_rows(lambda x: lax.dynamic_slice_in_dim(x, top, count))
        part = part.only(top + jnp.arange(count) >= step * count)
        band = _in_tiles(factors._replace(data=part), width, period)
        return _Total(*two_sum(total.band, band + total.lost))

    zeros = jnp.zeros((p, width), centre.dtype)
    return loops.fori_loop(parts, accumulate, _Total(zeros, zeros)).band


def gram(rows: Rows, width: int) -> Band:
    """The band of ``rowsᵀ rows``."""
    return band_of(Data(rows), jnp.zeros((2, rows.shape[1]), rows.dtype), width)
