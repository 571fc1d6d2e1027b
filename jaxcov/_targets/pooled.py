"""Entries averaged along their diagonals, for structure that changes slowly with position.

The average is one of shifted copies of the matrix, mirrored at its ends, so it stays semi-definite.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, safe_sqrt
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.tracing import Size


def _mirrored(index: Array, p: Size) -> Array:
    period = jnp.maximum(2 * p - 2, 1)
    index = jnp.abs(index) % period
    return jnp.minimum(index, period - index)


def _averaged(band: Band, span: Array, p: Size, longest: int) -> Band:
    """With triangular weights; by products, since running sums would cancel in float32."""
    rows, width = band.shape
    tile = min(sizes.now().tile_within_budget(width), rows)
    near, lag = jnp.arange(-longest, tile + longest), jnp.arange(width)[None, :]
    weights = jnp.maximum(span - jnp.abs(near[None, :] - jnp.arange(tile)[:, None]), 0)
    weights = weights.astype(band.dtype) / jnp.square(span.astype(band.dtype))

    def rows_from(top: Array) -> Array:
        i = top + near[:, None]
        mean = matmul(weights, banded.entries(band, _mirrored(i, p), _mirrored(i + lag, p)))
        return jnp.where(top + jnp.arange(tile)[:, None] + lag < p, mean, 0)

    tiles = map_independent(rows_from, jnp.arange(0, rows, tile), len(near) * width)
    return tiles.reshape(-1, width)[:rows]


def pool(
    band: Band, least: Array, on_correlation: Array, span: Array, p: Size, longest: int
) -> Band:
    """Pool the covariances, or else the correlations, keeping each column's own variance.

    Args:
        band: What to pool.
        least: Variances below these are rounding, and so are their correlations.
        on_correlation: Which of the two to pool.
        span: How far to pool.
        p: How many columns are real.
        longest: A static bound on ``span``.
    """
    width, variance = band.shape[1], jnp.maximum(band[:, 0], least)
    down = jnp.where(on_correlation, banded.inverse_scale(variance), 1)
    mean = _averaged(band * banded.outer(down, width), span, p, longest)
    # Constant columns count as zeros in the mean, and the diagonal must come back to 1.
    up = safe_sqrt(variance) * lax.rsqrt(jnp.maximum(mean[:, 0], 0.1 / span.astype(band.dtype)))
    return mean * banded.outer(jnp.where(on_correlation, up, 1), width)
