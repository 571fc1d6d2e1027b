"""Entries averaged along their diagonals, for structure that changes slowly with position.

The average is one of shifted copies of the matrix, mirrored at its ends, so it stays semi-definite.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._columns import windows
from jaxcov._columns.geometry import Space
from jaxcov._columns.grid import Axis, Lattice
from jaxcov._columns.points import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero, opaque, safe_sqrt
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.tracing import Size
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, traced
from jaxcov._targets.tapers import refusal_on_axes

# Spans quadruple, so that a mix reaches any between. What the factors leave gets one span only.
_SPANS, _SPAN_AFTER_FACTORS = (5, 21, 81), 41
# A grid has many neighbours at each step. It is also pooled along one axis at a time.
_GRID_SPANS, _ONE_AXIS = (2, 5, 21), (9, math.inf)


def _mirrored(index: Array, p: Size) -> Array:
    period = jnp.maximum(2 * p - 2, 1)
    index = jnp.abs(index) % period
    return jnp.minimum(index, period - index)


def _triangles(span: Array, longest: int, tile: int, dtype: Any) -> tuple[Array, Array]:
    """The places near a tile, and their weights for each of its own."""
    near = jnp.arange(-longest, tile + longest)
    weights = jnp.maximum(span - jnp.abs(near[None, :] - jnp.arange(tile)[:, None]), 0)
    return near, weights.astype(dtype) / jnp.square(nonzero(span).astype(dtype))


def _on_line(band: Band, span: Array, p: Size, longest: int) -> Band:
    """With triangular weights; by products, since running sums would cancel in float32."""
    rows, width = band.shape
    tile = min(sizes.now().tile_within_budget(width), rows)
    (near, weights), lag = _triangles(span, longest, tile, band.dtype), jnp.arange(width)[None, :]

    def rows_from(top: Array) -> Array:
        # Once for each column: XLA would otherwise divide for each entry.
        columns = opaque(_mirrored(top + jnp.arange(-longest, tile + longest + width), p))
        i, j = columns[: len(near), None], banded.take(columns, longest + near[:, None] + lag)
        mean = matmul(weights, banded.entries(band, i, j))
        return jnp.where(top + jnp.arange(tile)[:, None] + lag < p, mean, 0)

    tiles = map_independent(rows_from, jnp.arange(0, rows, tile), len(near) * width)
    return tiles.reshape(-1, width)[:rows]


def _along_axis(pairs: Array, axis: Axis, extent: int, spans: list[int], which: Array) -> Array:
    """Pool the first axis of a tensor of `windows`. A span of 0 is the whole axis.

    That is the mean along each diagonal with zeros past the ends: mirrored copies would cancel any
    lead of one channel over another.
    """
    size, circle, rest = axis.size, axis.kind == "circle", pairs.shape[1]
    span, longest, tile = traced(spans, which), max(spans), min(sizes.now().tile, size)
    reach = (extent + 1) // 2 if circle else extent  # a circle's extent is in folded steps
    first, stop = (
        (-(size // 2), size - size // 2) if circle and extent == size else (1 - reach, reach)
    )
    near, weights = _triangles(span, longest, tile, pairs.dtype)

    def entries(i: Array, j: Array) -> Array:
        number, found = windows.pair_number(axis.folded(i), axis.folded(j), size, extent)
        return jnp.where((found & (j >= 0) & (j < size))[:, None], banded.take(pairs, number), 0)

    def at_lag(lag: Array) -> Array:
        def whole() -> Array:
            i, ones = jnp.arange(size), jnp.full(size, 1 / size, pairs.dtype)
            mean = matmul(ones, entries(i, (i + lag) % size if circle else i + lag))
            return jnp.broadcast_to(mean, (size, rest))

        def rows_from(top: Array) -> Array:
            ends = (
                x % size if circle else _mirrored(x, size) for x in (top + near, top + near + lag)
            )
            return matmul(weights, entries(*ends))

        def nearby() -> Array:
            tiles = map_independent(rows_from, jnp.arange(0, size, tile), len(near) * rest)
            return tiles.reshape(-1, rest)[:size]

        return loops.cond(span == 0, whole, nearby)

    def pooled() -> Array:
        means = map_independent(at_lag, jnp.arange(first, stop), 2 * (size + 2 * longest) * rest)
        i, j = map(axis.position, windows.pairs_along(size, extent))
        lag = ((j - i + size // 2) % size - size // 2 if circle else j - i) - first
        found = banded.take(means.reshape(-1, rest), opaque(lag * size + i))
        return jnp.where(((lag >= 0) & (lag < stop - first))[:, None], found, 0)

    return loops.cond(set(spans) == {1} or span == 1, lambda: pairs, pooled)


def _on_lattice(band: Band, lattice: Lattice, spans: Sequence[Any], which: Array) -> Band:
    tensor = windows.from_band(band, lattice)
    by_axis = zip(*(lattice.per_axis(span, 1) for span in spans), strict=True)
    for axis, extent, each in zip(lattice.axes, lattice.extents, by_axis, strict=True):
        pairs = tensor.reshape(axis.size * windows.window(axis.size, extent), -1)
        finite = [0 if span == math.inf else int(min(span, axis.size)) for span in each]
        # Transposing brings the next axis to the front, and at last the first again.
        tensor = _along_axis(pairs, axis, extent, finite, which).T
    return windows.to_band(tensor, lattice, band.shape[1])


class Pooled(Family):
    """Pools the covariances, or else the correlations, which keeps each column's own variance."""

    names, has_spans = ("correlation", "covariance"), True

    def refusal(self, base: Base, space: Space | None) -> str | None:
        if isinstance(space, Lattice):
            return refusal_on_axes(base.span, space, unordered=(1,))
        if isinstance(space, Sites) and space.coordinates.shape[1] > 1:
            return "scattered sites have no direction to pool along"
        return (
            None if isinstance(base.span, int) else "such a span needs a Grid, and not a plain line"
        )

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        spans: list[Any] = list(_SPANS)
        after_factors = _SPAN_AFTER_FACTORS
        if isinstance(space, Lattice):
            ordered = [axis for axis in space.axes if axis.ordered]
            longest, several = max((axis.size for axis in ordered), default=0), len(ordered) > 1
            spans = [x for x in (_GRID_SPANS if several else (2, *_SPANS)) if x < 4 * longest]
            after_factors = _GRID_SPANS[1] if several else after_factors
            for axis, span in itertools.product(ordered, _ONE_AXIS if several else [math.inf]):
                if span == math.inf or span < axis.size:
                    spans.append(space.for_user([span if x is axis else 1 for x in space.axes]))
        bases = [Base(name, span) for name in self.names for span in spans]
        bases += [Base("correlation", after_factors, rank) for rank in ranks if spans]
        return (base for base in bases if not self.refusal(base, space))

    def keeps_variances(self, base: Base) -> bool:
        return base.family == "correlation"

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        spans, width, space = [base.span for base in bases], band.shape[1], sample.space
        on_correlation = traced(list(map(self.keeps_variances, bases)), which) > 0
        # Variances that the factors leave below this are rounding, and so are their correlations.
        variance = jnp.maximum(band[:, 0], 1000 * jnp.finfo(band.dtype).eps * sample.S[:, 0])
        scaled = band * banded.outer(
            jnp.where(on_correlation, banded.inverse_scale(variance), 1), width
        )
        if isinstance(space, Lattice):
            # Masked and constant cells count as zeros, so the mean is divided by the others' share.
            mean = _on_lattice(scaled, space, spans, which)
            diagonal = space.within([1] * len(space.axes))
            share = _on_lattice(jnp.sign(variance)[:, None], diagonal, spans, which)[:, 0]
            up = banded.inverse_scale(share) * jnp.where(on_correlation, safe_sqrt(variance), 1)
            return mean * banded.outer(up, width)
        span = traced(spans, which)
        mean = _on_line(scaled, span, sample.p, max(spans))
        # Constant columns count as zeros in the mean, and the diagonal must come back to 1.
        up = safe_sqrt(variance) * lax.rsqrt(jnp.maximum(mean[:, 0], 0.1 / span.astype(band.dtype)))
        return mean * banded.outer(jnp.where(on_correlation, up, 1), width)
