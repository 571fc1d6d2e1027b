"""Operations on symmetric band matrices that are stored by diagonals.

In this *band storage*, ``band[i, d]`` is the matrix entry ``(i, i + d)``, and positions with
``i + d >= p`` hold zeros. The format does not depend on the block partition, so one band serves all
block sizes and all shifts of the partition. A band can be narrowed by slicing its columns, and
sharded across devices by rows.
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
    """Return ``array[index]``, with negative and too large indices clipped to the valid range."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def entries(band: Band, i: Int[Array, "..."], j: Int[Array, "..."]) -> Array:
    """Return the entries ``(i, j)`` of a symmetric band matrix, broadcasting ``i`` against ``j``.

    Entries outside the band or outside the matrix are zero.
    """
    p, width = band.shape
    row = jnp.minimum(i, j)
    distance = jnp.abs(i - j)
    return jnp.where((row >= 0) & (row < p) & (distance < width), take(band, row, distance), 0)


def unskew(band: Float[Array, "rows width"], columns: int) -> Float[Array, "rows columns"]:
    """Convert rows in band storage to a dense strip, with ``strip[a, a + d] = band[a, d]``.

    The strip has ``columns`` columns, and its other entries are zero.
    """
    if sizes.now().wide:
        return shear.lowered(band.T, columns).T
    rows, width = band.shape
    length = max(rows + width - 1, columns)
    flat = jnp.pad(band, [(0, 0), (0, length + 1 - width)]).reshape(-1)
    return flat[:-rows].reshape(rows, length)[:, :columns]


def skew(strip: Float[Array, "rows columns"], width: int) -> Float[Array, "rows width"]:
    """Convert a dense matrix, or its first rows, to band storage: ``band[a, d] = strip[a, a + d]``.

    The conversion uses reshapes or row shifts, and never gathers single entries.
    """
    if sizes.now().wide:
        # Prevent fusion with the product that made the strip, which makes compilation for a TPU
        # five times slower.
        return shear.raised(opaque(strip).T, width).T
    rows, columns = strip.shape
    flat = jnp.pad(strip, [(0, 0), (0, width)]).reshape(-1)
    return jnp.pad(flat, (0, rows)).reshape(rows, columns + width + 1)[:, :width]


def rows_at(band: Band, index: Array) -> Array:
    """Return the rows ``band[index]``, with rows of zeros for indices that are out of range."""
    inside = (index >= 0) & (index < len(band))
    return jnp.where(inside[..., None], take(band, index), 0)


def _upper_strip(band: Band, top: int | Array, rows: int, start: int, stop: int) -> Array:
    """Return a dense block of the upper triangle of a band matrix, with zeros below the diagonal.

    The block covers the rows ``top:top + rows`` and the columns ``top + start:top + stop``.
    """
    if stop <= 0:
        return jnp.zeros((rows, stop - start), band.dtype)
    strip = unskew(rows_at(band[:, :stop], top + jnp.arange(rows)), stop)
    return jnp.pad(strip, [(0, 0), (max(-start, 0), 0)])[:, max(start, 0) :]


def block(band: Band, top: int | Array, shape: tuple[int, int], right: int = 0) -> Array:
    """Extract the dense block of a band matrix whose top left entry is ``(top, top + right)``.

    Entries outside the matrix are zero. On a CPU the entries are gathered individually, which is
    fastest there. Gathers are slow on a TPU, so accelerators shift whole rows instead.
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
    """Extract several dense ``size x size`` blocks of a band matrix by gathering their entries.

    The top left entry of block ``k`` is ``(corner + tops[k], corner + lefts[k])``.
    """
    within = jnp.arange(size, dtype=jnp.int32)
    top = corner + jnp.asarray(tops)[:, None, None]
    left = corner + jnp.asarray(lefts)[:, None, None]
    return entries(band, top + within[None, :, None], left + within[None, None, :])


def from_strip(
    strip: Float[Array, "rows columns"], width: int, top: int | Array, left: int | Array
) -> Float[Array, "rows width"]:
    """Gather ``width`` diagonals of a dense strip of a matrix into band storage.

    The matrix's main diagonal passes through ``strip[top, left]``, so the result is
    ``band[i, d] = strip[top + i, left + i + d]``, or zero beyond the strip's last column.
    """
    rows, columns = strip.shape
    i = jnp.arange(rows)[:, None]
    j = left + i + jnp.arange(width)[None, :]
    return jnp.where(j < columns, take(strip, top + i, j), 0)


def from_dense(matrix: Float[Array, "p p"], width: int) -> Band:
    """Return the first ``width`` upper diagonals of a dense matrix, in band storage."""
    if sizes.now().wide:
        return skew(matrix, width)
    return from_strip(matrix, width, top=0, left=0)


def _dense_by_rows(band: Band) -> Float[Array, "p p"]:
    """Convert a band matrix to a dense matrix by scattering its rows into a matrix of zeros."""
    p, width = band.shape
    span = 2 * width - 1
    i = jnp.arange(p, dtype=jnp.int32)[:, None]
    left = jnp.clip(i - (width - 1), 0, p - span)
    rows = entries(band, i, left + jnp.arange(span, dtype=jnp.int32)[None, :])
    windows = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
    zeros = jnp.zeros((p, p), band.dtype)
    return lax.scatter(zeros, jnp.hstack([i, left]), rows, windows, unique_indices=True)


def _dense_by_repeating(band: Band) -> Float[Array, "p p"]:
    """Convert a band matrix to a dense matrix in one pass, without a scatter.

    The nonzero entries of each column lie within ``period`` consecutive rows, where ``period`` is
    at least ``2 * width - 1`` for a band of ``width`` stored diagonals. Taking row indices modulo
    ``period`` therefore folds the matrix into ``period`` rows without collisions. The dense matrix
    is a vertical stack of copies of those rows, with the entries outside the band set to zero.
    """
    p, width = band.shape
    period = sizes.LANES * math.ceil((2 * width - 1) / sizes.LANES)
    copies = math.ceil(p / period)
    above = shear.lowered(band, p)[:, :0:-1]
    # Each column starts at the entry that is `width - 1` rows above the diagonal.
    columns = jnp.hstack([above, band]).T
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
    """Convert a symmetric matrix from band storage to a dense ``p x p`` array."""
    p, width = band.shape
    if p < 2 * max(2 * width - 1, sizes.CPU.tile):
        return symmetrize(unskew(band, p)) if sizes.now().wide else block(band, 0, (p, p))
    return _dense_by_repeating(band) if sizes.now().wide else _dense_by_rows(band)


def product_with(band: Band, often: bool = False) -> Callable[[Array], Array]:
    """Return a function that multiplies the symmetric band matrix ``band`` by a matrix ``v``.

    Pass ``often=True`` if the function will be called many times. The product multiplies dense
    strips of consecutive matrix rows, which are then extracted from the band once, instead of on
    every call.
    """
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
    """Return the product of the symmetric band matrix ``band`` and the dense matrix ``v``."""
    return product_with(band)(v)


def partners(v: Float[Array, " p"], width: int) -> Band:
    """Return the array ``result[i, d] = v[i + d]`` with ``width`` columns, zero if ``i + d >= p``.

    In band storage, this places ``v[j]`` at each matrix entry ``(i, j)``.
    """
    p = len(v)
    if sizes.now().wide:
        lanes = min(width, sizes.LANES)
        first = shear.raised(jnp.broadcast_to(v[:, None], (p, lanes)), p + width - lanes)
        lefts = range(0, width, lanes)
        first = jnp.pad(first, [(0, lanes), (0, 0)])
        return jnp.hstack([first[left : left + p] for left in lefts])[:, :width]
    return take(jnp.pad(v, (0, 1)), jnp.arange(p)[:, None] + jnp.arange(width)[None, :])


def outer(v: Float[Array, " p"], width: int) -> Band:
    """Return the first ``width`` diagonals of the outer product ``v vᵀ``, in band storage."""
    return v[:, None] * partners(v, width)


def with_diagonal(band: Band, diagonal: Float[Array, " p"]) -> Band:
    """Return a copy of a band matrix with its main diagonal replaced by ``diagonal``."""
    return jnp.where(jnp.arange(band.shape[1])[None, :] == 0, diagonal[:, None], band)


def inverse_scale(variance: Float[Array, " p"]) -> Float[Array, " p"]:
    """Return ``1 / sqrt(variance)``, or zero where the variance is zero."""
    return jnp.where(variance == 0, 0, 1 / nonzero(safe_sqrt(variance)))


def fill_constant(variance: Float[Array, " p"]) -> Float[Array, " p"]:
    """Replace each zero variance by 1e-6 times the smallest positive variance.

    If no variance is positive, zeros are replaced by 1e-6.
    """
    least = jnp.min(jnp.where(variance > 0, variance, jnp.inf))
    tiny = jnp.maximum(1e-6 * jnp.where(least < jnp.inf, least, 1), jnp.finfo(variance.dtype).tiny)
    return jnp.where(variance == 0, tiny, variance)


def correlation(band: Band) -> Band:
    """Convert a covariance matrix in band storage to a correlation matrix in band storage.

    The row and column of a variable with zero variance stay zero.
    """
    # The first scaling is not differentiated, because its derivative could overflow. The second
    # scaling has the value 1, and supplies the derivative.
    fixed = lax.stop_gradient(inverse_scale(band[:, 0]))
    width = band.shape[1]
    return band * outer(fixed, width) * outer(inverse_scale(band[:, 0] * fixed * fixed), width)


def inner(a: Band, b: Band) -> Float[Array, ""]:
    """Return the Frobenius inner product of two symmetric band matrices, over both triangles."""
    by_diagonal = jnp.sum(a * b, axis=0)
    return 2 * jnp.sum(by_diagonal) - by_diagonal[0]


def widen(band: Band, width: int) -> Band:
    """Pad a band matrix with diagonals of zeros, so that it has ``width`` stored diagonals."""
    return jnp.pad(band, [(0, 0), (0, width - band.shape[1])])
