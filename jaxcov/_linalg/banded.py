"""Symmetric band matrices, stored by diagonals: ``band[i, d]`` is entry ``(i, i + d)``.

Positions with ``i + d >= p`` hold zeros. The form knows nothing of blocks, so one band serves every
level and shift, narrows by slicing, and splits across devices by rows.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcov._linalg.numerics import matmul, nonzero, safe_sqrt
from jaxcov._runtime.devices import on_cpu

Band = Float[Array, "p width"]


def tile_rows(width: int) -> int:
    """Rows in a tile. Its product wastes ``rows / width`` of its work; small ones run slowly."""
    return 128 if on_cpu() else max(1024, width)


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


def skew(matrix: Float[Array, "p p"], width: int) -> Band:
    """The band of a whole matrix, by reshapes alone."""
    p = len(matrix)
    flat = jnp.pad(matrix, [(0, 0), (0, width)]).reshape(-1)
    return jnp.pad(flat, (0, p)).reshape(p, p + width + 1)[:, :width]


def from_dense(
    strip: Float[Array, "rows columns"], width: int, top: int | Array = 0, left: int | Array = 0
) -> Float[Array, "rows width"]:
    """The band of a matrix, or of a strip of one whose diagonal passes through ``(top, left)``."""
    rows, columns = strip.shape
    i = jnp.arange(rows)[:, None]
    j = left + i + jnp.arange(width)[None, :]
    return jnp.where(j < columns, take(strip, top + i, j), 0)


def to_dense(band: Band) -> Float[Array, "p p"]:
    """The whole matrix."""
    index = jnp.arange(len(band))
    return entries(band, index[:, None], index[None, :])


def multiply(band: Band, v: Float[Array, "p k"]) -> Float[Array, "p k"]:
    """The matrix times ``v``."""
    p, width = band.shape
    tile = min(tile_rows(width), p)
    tiles = -(-p // tile)
    v = v.astype(jnp.promote_types(band.dtype, v.dtype))

    def strip_times_v(top: Array) -> Array:
        i = top + jnp.arange(tile)
        j = top + jnp.arange(1 - width, tile + width - 1)
        return matmul(entries(band, i[:, None], j[None, :]).astype(v.dtype), take(v, j))

    return lax.map(strip_times_v, tile * jnp.arange(tiles)).reshape(tiles * tile, v.shape[1])[:p]


def partners(v: Float[Array, " p"], width: int) -> Band:
    """``v[j]`` at each entry ``(i, j)`` of a band."""
    j = jnp.arange(len(v))[:, None] + jnp.arange(width)[None, :]
    return take(jnp.pad(v, (0, 1)), j)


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
