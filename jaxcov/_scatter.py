"""The mean and the band of the scatter matrix of some rows, and how two such summaries merge.

A mean is held as a *centre*: two rows, a rounded value and what the rounding lost. In float32 that
is 48 bits, enough to subtract a mean of 1e9 from data whose spread is 1.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov import _band
from jaxcov._band import Band
from jaxcov._numerics import Scalar, matmul, two_sum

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
    return (centre[0] - other[0]) + (centre[1] - other[1])


def deviations(values: Rows, base: Centre | None, centre: Centre) -> Rows:
    """``values + base - centre``, where ``base`` was taken off the values before rounding."""
    if base is None:
        return (values - centre[:1]) - centre[1:]
    return values + difference(base, centre)[None, :]


def find_centre(X: Rows, mask: Mask | None) -> Centre:
    """The mean of the chosen rows, as one of them and the mean distance from it.

    A constant column is then exactly zero once centred.
    """
    if mask is None:
        return jnp.stack([X[0], jnp.mean(X - X[:1], axis=0)])
    origin = X[jnp.argmax(mask)]
    total = jnp.sum(jnp.where(mask[:, None], X - origin[None, :], 0), axis=0)
    return jnp.stack([origin, total / jnp.sum(mask, dtype=X.dtype)])


def _products(X: Rows, centre: Centre, mask: Mask | None, width: int) -> Band:
    p = X.shape[1]
    tile = min(_band.tile_rows(width), p)
    span = tile + width - 1

    def centred(left: int | Array, count: int) -> Array:
        columns, mean = (lax.dynamic_slice_in_dim(x, left, count, 1) for x in (X, centre))
        columns = deviations(columns, None, mean)
        return columns if mask is None else jnp.where(mask[:, None], columns, 0)

    if p <= span + tile:
        whole = centred(0, p)
        return _band.from_dense(matmul(whole.T, whole), width)

    # The last windows slide back to end at column p, so that X needs no padded copy.
    def fill(step: Array, band: Array) -> Array:
        top = jnp.minimum(step * tile, p - tile)
        left = jnp.minimum(top, p - span)
        window = centred(left, span)
        strip = matmul(lax.dynamic_slice_in_dim(window, top - left, tile, 1).T, window)
        rows = _band.from_dense(strip, width, top - left)
        return lax.dynamic_update_slice_in_dim(band, rows, top, 0)

    return lax.fori_loop(0, -(-p // tile), fill, jnp.zeros((p, width), X.dtype))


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

    return lax.fori_loop(0, parts, accumulate, (jnp.zeros((p, width), X.dtype),) * 2)[0]


def summarize(X: Rows, base: Centre | None, mask: Mask | None, width: int) -> Summary:
    """The scatter band and the centre of the chosen rows of ``X + base``."""
    centre = find_centre(X, mask)
    return scatter_about(X, centre, mask, width), centre if base is None else add(base, centre)


def merge(first: Summary, second: Summary, m: Scalar, n: Scalar) -> tuple[Summary, Band]:
    """Pool summaries of ``m`` and ``n`` rows (Chan, Golub and LeVeque), and say what was lost."""
    (scatter, centre), (other_scatter, other_centre) = first, second
    gap = difference(other_centre, centre)
    share = n / (m + n)
    between = _band.outer(gap, scatter.shape[1]) * (m * share)
    total, lost = two_sum(scatter, other_scatter + between)
    return (total, add(centre, jnp.stack([gap * share, jnp.zeros_like(gap)]))), lost


def covariance(scatter: Band, centre: Centre, n: Scalar, assume_centered: bool) -> Band:
    """The band of the sample covariance."""
    if assume_centered:
        return scatter / n + _band.outer(centre[0] + centre[1], scatter.shape[1])
    return scatter / (n - 1)
