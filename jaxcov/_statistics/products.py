"""Bands of products of columns, summed over rows, without forming ``p x p``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, two_sum
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_chunks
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


def _in_tiles(
    data: Data, centre: Centre, width: int, first: Side, second: Side, period: int
) -> Band:
    n, p = data.values.shape
    tile = max((present := sizes.now()).tile_within_budget(width) // period, 1) * period
    span = -(-(tile + width - period) // 16) * 16  # whole vector registers

    def side(f: Side, left: int | Array, count: int) -> Rows:
        def window(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, left, count, 1)

        return f(data.pick_columns(window), window(centre))

    def weighted(x: Rows) -> Rows:
        return x if data.weights is None else x * data.weights.each[:, None]

    # Tiles would save little, or the product is small and a study's narrow bands can share it.
    if p <= span + tile or (p <= 4 * tile and period < tile):
        return banded.from_dense(matmul(weighted(side(first, 0, p)).T, side(second, 0, p)), width)

    def rows_from(top: Array) -> Array:
        # The last windows slide back to end at column p, so that X needs no padded copy.
        row, column = jnp.minimum(top, p - tile), jnp.minimum(top, p - span)
        strip = matmul(weighted(side(first, row, tile)).T, side(second, column, span))
        return banded.from_dense(strip, width, top - row, top - column)

    at_once = present.at_once(present.products, (n + tile * present.wide) * span)
    tiles = map_chunks(jax.vmap(rows_from), (jnp.arange(0, p, tile),), at_once)
    return tiles.reshape(-1, width)[:p]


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
    if n <= ROWS_PER_SUM:
        return _in_tiles(data, centre, width, first, second, period)
    parts = -(-n // ROWS_PER_SUM)
    rows = -(-n // parts)

    def accumulate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        top = jnp.minimum(step * rows, n - rows)
        part = data.pick_rows(lambda x: lax.dynamic_slice_in_dim(x, top, rows))
        part = part.only(top + jnp.arange(rows) >= step * rows)
        total, lost = state
        return two_sum(total, _in_tiles(part, centre, width, first, second, period) + lost)

    return loops.fori_loop(parts, accumulate, (jnp.zeros((p, width), centre.dtype),) * 2)[0]


def gram(rows: Rows, width: int) -> Band:
    """The band of ``rowsᵀ rows``."""
    return band_of(Data(rows), jnp.zeros((2, rows.shape[1]), rows.dtype), width)
