"""Entries averaged along their diagonals, for structure that changes slowly with position.

The average is one of shifted copies of the matrix, mirrored at its ends, so it stays semi-definite.
"""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, safe_sqrt
from jaxcov._runtime import sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.tracing import Size
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, traced

# Spans quadruple, so that a mix reaches any between. What the factors leave gets one span only.
_SPANS, _SPAN_AFTER_FACTORS = (5, 21, 81), 41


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


class Pooled(Family):
    """Pools the covariances, or else the correlations, which keeps each column's own variance."""

    names, has_spans = ("correlation", "covariance"), True

    def candidates(self, ranks: Sequence[int]) -> Iterator[Base]:
        yield from (Base(name, span) for name in self.names for span in _SPANS)
        yield from (Base("correlation", _SPAN_AFTER_FACTORS, rank) for rank in ranks)

    def keeps_variances(self, base: Base) -> bool:
        return base.family == "correlation"

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        spans, width = [base.span for base in bases], band.shape[1]
        span, on_correlation = (
            traced(spans, which),
            traced(list(map(self.keeps_variances, bases)), which) > 0,
        )
        # Variances that the factors leave below this are rounding, and so are their correlations.
        variance = jnp.maximum(band[:, 0], 1000 * jnp.finfo(band.dtype).eps * sample.S[:, 0])
        down = jnp.where(on_correlation, banded.inverse_scale(variance), 1)
        mean = _averaged(band * banded.outer(down, width), span, sample.p, max(spans))
        # Constant columns count as zeros in the mean, and the diagonal must come back to 1.
        up = safe_sqrt(variance) * lax.rsqrt(jnp.maximum(mean[:, 0], 0.1 / span.astype(band.dtype)))
        return mean * banded.outer(jnp.where(on_correlation, up, 1), width)
