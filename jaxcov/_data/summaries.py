"""The mean and the band of the scatter matrix of some rows, and how two such summaries merge.

A mean is held as a *centre*: two rows, a rounded value and what the rounding lost. In float32 that
is 48 bits, enough to subtract a mean of 1e9 from data whose spread is 1.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero, opaque, two_sum
from jaxcov._runtime import loops
from jaxcov._runtime.batches import map_chunks
from jaxcov._runtime.devices import on_cpu
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import Scalar

Centre = Float[Array, "2 p"]
Rows = Float[Array, "n p"]
Summary = tuple[Band, Centre]  # the band of the scatter matrix, and the mean
Mask = Bool[Array, " n"]

# A float32 sum of this many products is accurate however it is ordered; more are added in parts.
ROWS_PER_SUM = 4096


def add(centre: Centre, other: Centre) -> Centre:
    """The sum of two centres, itself accurate to two floats."""
    high, lost = two_sum(centre[0], other[0])
    return jnp.stack(two_sum(high, lost + (centre[1] + other[1])))


def difference(centre: Centre, other: Centre) -> Float[Array, " p"]:
    """``centre - other``, free of cancellation."""
    centre, other = opaque(centre), opaque(other)
    return (centre[0] - other[0]) + (centre[1] - other[1])


def about(centre: Centre, X: Rows, lost: Rows | None = None) -> Rows:
    """``X + lost - centre``, where ``lost`` is what rounding took from each entry of ``X``."""
    centre = opaque(centre)
    return (X - centre[:1]) - (centre[1:] if lost is None else centre[1:] - lost)


def around(centre: Centre, deviations: Rows) -> Rows:
    """``centre + deviations``, rounded once."""
    centre = opaque(centre)
    return (deviations + centre[1:]) + centre[:1]


@compiled
def rounded(centre: Float[Array, "*batch 2 p"]) -> Float[Array, "*batch p"]:
    """The mean as one float."""
    return jnp.sum(centre, axis=-2)


def deviations(values: Rows, base: Centre | None, centre: Centre) -> Rows:
    """``values + base - centre``, where ``base`` was taken off the values before rounding."""
    if base is None:
        return about(centre, values)
    return values + difference(base, centre)[None, :]


def find_centre(X: Rows, mask: Mask | None) -> Centre:
    """The mean of the chosen rows, as one of them and the mean distance from it.

    A constant column is then exactly zero once centred.
    """
    n, p = X.shape
    origin = X[0] if mask is None else X[jnp.argmax(mask)]
    count = n if mask is None else nonzero(jnp.sum(mask, dtype=X.dtype))
    tile = min(p, 512) if on_cpu() else p  # a CPU sums down long rows ten times slower

    def fill(step: Array, total: Array) -> Array:
        left = jnp.minimum(step * tile, p - tile)
        part = lax.dynamic_slice_in_dim(X, left, tile, 1)
        part -= lax.dynamic_slice_in_dim(origin, left, tile)[None, :]
        part = part if mask is None else jnp.where(mask[:, None], part, 0)
        return lax.dynamic_update_slice_in_dim(total, jnp.sum(part, axis=0), left, 0)

    return jnp.stack([origin, loops.fori_loop(-(-p // tile), fill, jnp.zeros_like(origin)) / count])


def _products(X: Rows, centre: Centre, mask: Mask | None, width: int) -> Band:
    p = X.shape[1]
    tile = min(banded.tile_rows(width), p)
    span = -(-(tile + width - 1) // 16) * 16  # whole vector registers

    def centred(left: int | Array, count: int) -> Array:
        columns, mean = (lax.dynamic_slice_in_dim(x, left, count, 1) for x in (X, centre))
        columns = about(mean, columns)
        return columns if mask is None else jnp.where(mask[:, None], columns, 0)

    if p <= span + 2 * tile:
        whole = centred(0, p)
        return banded.from_dense(matmul(whole.T, whole), width)

    def rows_from(top: Array) -> Array:
        # The last windows slide back to end at column p, so that X needs no padded copy.
        first_row, first_column = jnp.minimum(top, p - tile), jnp.minimum(top, p - span)
        strip = matmul(centred(first_row, tile).T, centred(first_column, span))
        return banded.from_dense(strip, width, top - first_row, top - first_column)

    at_once = (2**20 if on_cpu() else 2**26) // (len(X) * span)
    tiles = map_chunks(jax.vmap(rows_from), (jnp.arange(0, p, tile),), at_once)
    return tiles.reshape(-1, width)[:p]


def scatter_about(X: Rows, centre: Centre, mask: Mask | None, width: int) -> Band:
    """The band of ``(X - centre)ᵀ (X - centre)`` over the chosen rows, tile by tile."""
    n, p = X.shape
    if n <= ROWS_PER_SUM:
        return _products(X, centre, mask, width)
    parts = -(-n // ROWS_PER_SUM)
    rows = -(-n // parts)

    def accumulate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        top = jnp.minimum(step * rows, n - rows)
        fresh = top + jnp.arange(rows) >= step * rows
        chosen = fresh if mask is None else fresh & lax.dynamic_slice_in_dim(mask, top, rows)
        total, lost = state
        part = _products(lax.dynamic_slice_in_dim(X, top, rows), centre, chosen, width)
        return two_sum(total, part + lost)

    return loops.fori_loop(parts, accumulate, (jnp.zeros((p, width), X.dtype),) * 2)[0]


def summarize(X: Rows, base: Centre | None, mask: Mask | None, width: int) -> Summary:
    """The scatter band and the centre of the chosen rows of ``X + base``."""
    centre = find_centre(X, mask)
    return scatter_about(X, centre, mask, width), centre if base is None else add(base, centre)


def merge(first: Summary, second: Summary, m: Scalar, n: Scalar) -> tuple[Summary, Band]:
    """Pool summaries of ``m`` and ``n`` rows (Chan, Golub and LeVeque), and say what was lost."""
    (scatter, centre), (other_scatter, other_centre) = first, second
    gap = difference(other_centre, centre)
    share = n / (m + n)
    between = banded.outer(gap, scatter.shape[1]) * (m * share)
    total, lost = two_sum(scatter, other_scatter + between)
    return (total, add(centre, jnp.stack([gap * share, jnp.zeros_like(gap)]))), lost


def covariance(scatter: Band, centre: Centre, n: Scalar, assume_centered: bool) -> Band:
    """The band of the sample covariance."""
    if assume_centered:
        return scatter / n + banded.outer(centre[0] + centre[1], scatter.shape[1])
    return scatter / (n - 1)


def gram(rows: Rows, width: int) -> Band:
    """The band of ``rowsᵀ rows``."""
    return scatter_about(rows, jnp.zeros((2, rows.shape[1]), rows.dtype), None, width)
