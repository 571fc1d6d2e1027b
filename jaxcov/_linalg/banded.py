"""Symmetric band matrices, stored by diagonals: ``band[i, d]`` is entry ``(i, i + d)``.

Positions with ``i + d >= p`` hold zeros. The form knows nothing of blocks, so one band serves every
level and shift, narrows by slicing, and splits across devices by rows.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcov._linalg.numerics import matmul, nonzero, safe_sqrt
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.tracing import is_traced

Band = Float[Array, "p width"]


def take(array: Array, *index: Array) -> Array:
    """``array[index]``, with indices out of range on either side moved to the nearest end."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def entries(band: Band, i: Int[Array, "..."], j: Int[Array, "..."]) -> Array:
    """The entries ``(i, j)``, broadcast together; zero outside the band and outside the matrix."""
    p, width = band.shape
    row, distance = jnp.minimum(i, j), jnp.abs(i - j)
    return jnp.where((row >= 0) & (row < p) & (distance < width), take(band, row, distance), 0)


def unskew(band: Float[Array, "rows width"]) -> Float[Array, "rows columns"]:
    """Rows of a band as a dense strip: ``strip[a, a + d] = band[a, d]``."""
    rows, width = band.shape
    flat = jnp.pad(band, [(0, 0), (0, rows)]).reshape(-1)
    return flat[:-rows].reshape(rows, rows + width - 1)


def skew(strip: Float[Array, "rows columns"], width: int) -> Float[Array, "rows width"]:
    """The band of a matrix, or of its first rows, by reshapes alone."""
    rows, columns = strip.shape
    flat = jnp.pad(strip, [(0, 0), (0, width)]).reshape(-1)
    return jnp.pad(flat, (0, rows)).reshape(rows, columns + width + 1)[:, :width]


def _strip(band: Band, top: int | Array, rows: int, start: int, stop: int) -> Array:
    """The upper triangle in some rows, from column ``top + start`` up to ``top + stop``."""
    if stop <= 0:
        return jnp.zeros((rows, stop - start), band.dtype)
    i = top + jnp.arange(rows)
    part = jnp.where(((i >= 0) & (i < len(band)))[:, None], take(band[:, :stop], i), 0)
    strip = unskew(part)[:, :stop]
    strip = jnp.pad(strip, [(0, 0), (max(-start, 0), stop - strip.shape[1])])
    return strip[:, max(start, 0) :]


def block(band: Band, top: int | Array, shape: tuple[int, int], right: int = 0) -> Array:
    """The dense block whose corner is ``(top, top + right)``; zero outside the matrix.

    A CPU is quickest to pick its entries out. A TPU is slow at that, and gets whole rows reshaped.
    """
    rows, columns = shape
    i, j = jnp.arange(rows)[:, None], right + jnp.arange(columns)[None, :]
    if not sizes.now().wide:
        return entries(band, top + i, top + j)
    upper = _strip(band, top, rows, right, right + columns)
    if right >= rows - 1:
        return upper
    return jnp.where(i <= j, upper, _strip(band, top + right, columns, -right, rows - right).T)


def blocks(
    band: Band, corner: Array, tops: Any, lefts: Any, size: int
) -> Float[Array, "k size size"]:
    """Square blocks at these static offsets from ``(corner, corner)``."""
    if sizes.now().wide:
        places = zip(tops.tolist(), lefts.tolist(), strict=True)
        return jnp.stack([block(band, corner + i, (size, size), j - i) for i, j in places])
    within = jnp.arange(size, dtype=jnp.int32)
    i, j = (corner + jnp.asarray(x)[:, None, None] for x in (tops, lefts))
    return entries(band, i + within[None, :, None], j + within[None, None, :])


def from_dense(
    strip: Float[Array, "rows columns"], width: int, top: int | Array = 0, left: int | Array = 0
) -> Float[Array, "rows width"]:
    """The band of a matrix, or of a strip of one whose diagonal passes through ``(top, left)``."""
    rows, columns = strip.shape
    if sizes.now().wide:
        if is_traced(top, left) or top or left:
            room = jnp.pad(strip, [(0, rows), (0, columns)])
            strip = lax.dynamic_slice(room, (top, left), strip.shape)
        return skew(strip, width)
    i = jnp.arange(rows)[:, None]
    j = left + i + jnp.arange(width)[None, :]
    return jnp.where(j < columns, take(strip, top + i, j), 0)


def to_dense(band: Band) -> Float[Array, "p p"]:
    """The whole matrix. A CPU writes a narrow band's rows into zeros, and picks out no others."""
    p, width = band.shape
    span = 2 * width - 1
    if sizes.now().wide or p < 2 * max(span, sizes.CPU.tile):
        return block(band, 0, (p, p))
    i = jnp.arange(p, dtype=jnp.int32)[:, None]
    left = jnp.clip(i - (width - 1), 0, p - span)
    rows = entries(band, i, left + jnp.arange(span, dtype=jnp.int32)[None, :])
    windows = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
    zeros, corners = jnp.zeros((p, p), band.dtype), jnp.hstack([i, left])
    return lax.scatter(zeros, corners, rows, windows, unique_indices=True)


def product_with(band: Band, often: bool = False) -> Callable[[Array], Array]:
    """``v -> matrix @ v``. If it will be used ``often``, its dense strips are cut out only once."""
    p, width = band.shape
    tile = min(sizes.now().tile_within_budget(width), p)
    span, tops = tile + 2 * width - 2, jnp.arange(0, p, tile)

    def strip(top: Array) -> Array:
        return block(band, top, (tile, span), right=1 - width)

    strips = map_independent(strip, tops, span * tile) if often else None

    def times(v: Float[Array, "p k"]) -> Float[Array, "p k"]:
        v = v.astype(jnp.promote_types(band.dtype, v.dtype))

        def of_tile(item: tuple[Array, Array | None]) -> Array:
            own = strip(item[0]) if item[1] is None else item[1]
            return matmul(own.astype(v.dtype), take(v, item[0] + 1 - width + jnp.arange(span)))

        tiles = map_independent(of_tile, (tops, strips), span * (tile + v.shape[1]))
        return tiles.reshape(len(tops) * tile, v.shape[1])[:p]

    return times


def multiply(band: Band, v: Float[Array, "p k"]) -> Float[Array, "p k"]:
    """The matrix times ``v``."""
    return product_with(band)(v)


def partners(v: Float[Array, " p"], width: int) -> Band:
    """``v[j]`` at each entry ``(i, j)`` of a band."""
    p = len(v)
    if sizes.now().wide:  # each copy of v starts one place further to the left
        return (
            jnp.tile(jnp.pad(v, (0, width)), width + 1)[: width * (p + width + 1)]
            .reshape(width, -1)[:, :p]
            .T
        )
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
