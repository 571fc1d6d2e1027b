"""Symmetric band matrices, stored by diagonals: ``band[i, d]`` is entry ``(i, i + d)``.

Positions with ``i + d >= p`` hold zeros. The form knows nothing of blocks, so one band serves every
level and shift, narrows by slicing, and splits across devices by rows.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcov._linalg import shear
from jaxcov._linalg.numerics import matmul, nonzero, opaque, safe_sqrt, symmetrize
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_independent

Band = Float[Array, "p width"]


def take(array: Array, *index: Array) -> Array:
    """``array[index]``, with indices out of range on either side moved to the nearest end."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def entries(band: Band, i: Int[Array, "..."], j: Int[Array, "..."]) -> Array:
    """The entries ``(i, j)``, broadcast together; zero outside the band and outside the matrix."""
    p, width = band.shape
    row = jnp.minimum(i, j)
    distance = jnp.abs(i - j)
    return jnp.where((row >= 0) & (row < p) & (distance < width), take(band, row, distance), 0)


def unskew(band: Float[Array, "rows width"], columns: int) -> Float[Array, "rows columns"]:
    """Rows of a band as so many columns of a dense strip: ``strip[a, a + d] = band[a, d]``."""
    if sizes.now().wide:
        return shear.lowered(band.T, columns).T
    rows, width = band.shape
    length = max(rows + width - 1, columns)
    flat = jnp.pad(band, [(0, 0), (0, length + 1 - width)]).reshape(-1)
    return flat[:-rows].reshape(rows, length)[:, :columns]


def skew(strip: Float[Array, "rows columns"], width: int) -> Float[Array, "rows width"]:
    """The band of a matrix, or of its first rows, without picking out single entries."""
    if sizes.now().wide:
        # Fused with the product that made the strip, it takes a TPU five times as long to compile.
        return shear.raised(opaque(strip).T, width).T
    rows, columns = strip.shape
    flat = jnp.pad(strip, [(0, 0), (0, width)]).reshape(-1)
    return jnp.pad(flat, (0, rows)).reshape(rows, columns + width + 1)[:, :width]


def rows_at(band: Band, index: Array) -> Array:
    """Whole rows of a band; zeros outside the matrix."""
    inside = (index >= 0) & (index < len(band))
    return jnp.where(inside[..., None], take(band, index), 0)


def _upper_strip(band: Band, top: int | Array, rows: int, start: int, stop: int) -> Array:
    """The upper triangle in some rows, from column ``top + start`` up to ``top + stop``."""
    if stop <= 0:
        return jnp.zeros((rows, stop - start), band.dtype)
    strip = unskew(rows_at(band[:, :stop], top + jnp.arange(rows)), stop)
    return jnp.pad(strip, [(0, 0), (max(-start, 0), 0)])[:, max(start, 0) :]


def block(band: Band, top: int | Array, shape: tuple[int, int], right: int = 0) -> Array:
    """The dense block whose corner is ``(top, top + right)``; zero outside the matrix.

    A CPU is quickest to pick its entries out. A TPU is slow at that, and moves whole rows.
    """
    rows, columns = shape
    i = jnp.arange(rows)[:, None]
    j = right + jnp.arange(columns)[None, :]
    if not sizes.now().wide:
        return entries(band, top + i, top + j)
    upper = _upper_strip(band, top, rows, right, right + columns)
    if right >= rows - 1:
        return upper
    if (right, columns) == (0, rows):
        return symmetrize(upper)
    lower = _upper_strip(band, top + right, columns, -right, rows - right).T
    return jnp.where(i <= j, upper, lower)


def blocks(
    band: Band, corner: Array, tops: np.ndarray, lefts: np.ndarray, size: int
) -> Float[Array, "k size size"]:
    """Square blocks at these offsets from ``(corner, corner)``, picked out entry by entry."""
    within = jnp.arange(size, dtype=jnp.int32)
    top = corner + jnp.asarray(tops)[:, None, None]
    left = corner + jnp.asarray(lefts)[:, None, None]
    return entries(band, top + within[None, :, None], left + within[None, None, :])


def from_strip(
    strip: Float[Array, "rows columns"], width: int, top: int | Array, left: int | Array
) -> Float[Array, "rows width"]:
    """The band of a strip whose diagonal passes through ``(top, left)``, entry by entry."""
    rows, columns = strip.shape
    i = jnp.arange(rows)[:, None]
    j = left + i + jnp.arange(width)[None, :]
    return jnp.where(j < columns, take(strip, top + i, j), 0)


def from_dense(matrix: Float[Array, "p p"], width: int) -> Band:
    """The band of a matrix."""
    if sizes.now().wide:
        return skew(matrix, width)
    return from_strip(matrix, width, top=0, left=0)


def _dense_by_rows(band: Band) -> Float[Array, "p p"]:
    """The whole matrix, by writing each row of the band into zeros."""
    p, width = band.shape
    span = 2 * width - 1
    i = jnp.arange(p, dtype=jnp.int32)[:, None]
    left = jnp.clip(i - (width - 1), 0, p - span)
    rows = entries(band, i, left + jnp.arange(span, dtype=jnp.int32)[None, :])
    windows = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
    zeros = jnp.zeros((p, p), band.dtype)
    return lax.scatter(zeros, jnp.hstack([i, left]), rows, windows, unique_indices=True)


def _dense_by_repeating(band: Band) -> Float[Array, "p p"]:
    """The whole matrix, written in one pass.

    No column has entries in more than ``period`` rows. So the matrix folds into so many rows with
    no two entries in one place, and is copies of those, with zeros outside the band.
    """
    p, width = band.shape
    period = sizes.LANES * math.ceil((2 * width - 1) / sizes.LANES)
    copies = math.ceil(p / period)
    above = shear.lowered(band, p)[:, :0:-1]
    columns = jnp.hstack([above, band]).T  # each from its entry width - 1 above the diagonal
    columns = jnp.pad(columns, [(0, 0), (0, copies * period - p)])

    def folded(square: Array) -> Array:
        first, second = jnp.split(shear.lowered(square, 2 * period), 2)
        return jnp.roll(first + second, 1 - width, axis=0)

    squares = columns.reshape(-1, copies, period)
    rows = jax.vmap(folded, 1, 1)(squares).reshape(period, -1)[:, :p]
    index = jnp.arange(p, dtype=jnp.int32)
    in_band = jnp.abs(index[:, None] - index[None, :]) < width
    return jnp.where(in_band, jnp.tile(rows, (copies, 1))[:p], 0)


def to_dense(band: Band) -> Float[Array, "p p"]:
    """The whole matrix."""
    p, width = band.shape
    if p < 2 * max(2 * width - 1, sizes.CPU.tile):
        return symmetrize(unskew(band, p)) if sizes.now().wide else block(band, 0, (p, p))
    return _dense_by_repeating(band) if sizes.now().wide else _dense_by_rows(band)


def product_with(band: Band, often: bool = False) -> Callable[[Array], Array]:
    """``v -> matrix @ v``. If it will be used ``often``, its dense strips are cut out only once."""
    p, width = band.shape
    tile = min(sizes.now().tile_within_budget(width), p)
    span = tile + 2 * width - 2
    tops = jnp.arange(0, p, tile)

    def strip_from(top: Array) -> Array:
        return block(band, top, (tile, span), right=1 - width)

    strips = map_independent(strip_from, tops, span * tile) if often else None

    def times(v: Float[Array, "p k"]) -> Float[Array, "p k"]:
        v = v.astype(jnp.promote_types(band.dtype, v.dtype))

        def of_tile(item: tuple[Array, Array | None]) -> Array:
            top, strip = item
            if strip is None:
                strip = strip_from(top)
            return matmul(strip.astype(v.dtype), take(v, top + 1 - width + jnp.arange(span)))

        tiles = map_independent(of_tile, (tops, strips), span * (tile + v.shape[1]))
        return tiles.reshape(len(tops) * tile, v.shape[1])[:p]

    return times


def multiply(band: Band, v: Float[Array, "p k"]) -> Float[Array, "p k"]:
    """The matrix times ``v``."""
    return product_with(band)(v)


def partners(v: Float[Array, " p"], width: int) -> Band:
    """``v[j]`` at each entry ``(i, j)`` of a band."""
    p = len(v)
    if sizes.now().wide:
        lanes = min(width, sizes.LANES)
        first = shear.raised(jnp.broadcast_to(v[:, None], (p, lanes)), p + width - lanes)
        lefts = range(0, width, lanes)
        first = jnp.pad(first, [(0, lanes), (0, 0)])
        return jnp.hstack([first[left : left + p] for left in lefts])[:, :width]
    return take(jnp.pad(v, (0, 1)), jnp.arange(p)[:, None] + jnp.arange(width)[None, :])


def outer(v: Float[Array, " p"], width: int) -> Band:
    """The band of ``v vᵀ``."""
    return v[:, None] * partners(v, width)


def with_diagonal(band: Band, diagonal: Float[Array, " p"]) -> Band:
    """The band with its main diagonal replaced."""
    return jnp.where(jnp.arange(band.shape[1])[None, :] == 0, diagonal[:, None], band)


def inverse_scale(variance: Float[Array, " p"]) -> Float[Array, " p"]:
    """One over each standard deviation; zero for a constant variable."""
    return jnp.where(variance == 0, 0, 1 / nonzero(safe_sqrt(variance)))


def fill_constant(variance: Float[Array, " p"]) -> Float[Array, " p"]:
    """Give constant variables a millionth of the least other variance, or 1e-6 if there is none."""
    least = jnp.min(jnp.where(variance > 0, variance, jnp.inf))
    tiny = jnp.maximum(1e-6 * jnp.where(least < jnp.inf, least, 1), jnp.finfo(variance.dtype).tiny)
    return jnp.where(variance == 0, tiny, variance)


def correlation(band: Band) -> Band:
    """The band on the correlation scale. A constant variable's row and column stay zero."""
    # The second scaling is by 1. It carries the derivative, which the first could overflow.
    fixed = lax.stop_gradient(inverse_scale(band[:, 0]))
    width = band.shape[1]
    return band * outer(fixed, width) * outer(inverse_scale(band[:, 0] * fixed * fixed), width)


def inner(a: Band, b: Band) -> Float[Array, ""]:
    """The sum of the entrywise products of two whole matrices."""
    by_diagonal = jnp.sum(a * b, axis=0)
    return 2 * jnp.sum(by_diagonal) - by_diagonal[0]


def widen(band: Band, width: int) -> Band:
    """The same matrix, stored with ``width`` diagonals."""
    return jnp.pad(band, [(0, 0), (0, width - band.shape[1])])
