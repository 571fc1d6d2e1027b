"""Entries averaged along their diagonals, for structure that changes slowly with position.

The average is one of shifted copies of the matrix, mirrored at its ends, so it stays semi-definite.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcov._columns import windows
from jaxcov._columns.geometry import PerAxis, Space
from jaxcov._columns.lattice import Axis, Lattice
from jaxcov._columns.sites import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero, opaque, safe_sqrt
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.tracing import Size
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, value_of_base
from jaxcov._targets.tapers.on_lattice import refusal_on_axes

# Spans quadruple, so that a mix reaches any between. What the factors leave gets one span only.
_SPANS = (5, 21, 81)
_SPAN_AFTER_FACTORS = 41
# A grid has many neighbours at each step. It is also pooled along one axis at a time.
_GRID_SPANS = (2, 5, 21)
_GRID_SPAN_AFTER_FACTORS = 5
_ONE_AXIS_SPANS = (9, math.inf)
# Stands for a span of a whole axis, among spans that are traced integers.
_WHOLE_AXIS = 0


def _mirrored(index: Array, p: Size) -> Array:
    """Indices past either end of ``p`` columns, reflected back inside."""
    period = jnp.maximum(2 * p - 2, 1)
    index = jnp.abs(index) % period
    return jnp.minimum(index, period - index)


def _triangles(span: Array, longest: int, tile: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """The places near a tile, and for each of the tile's own, their triangular weights."""
    near = jnp.arange(-longest, tile + longest)
    weights = jnp.maximum(span - jnp.abs(near[None, :] - jnp.arange(tile)[:, None]), 0)
    return near, weights.astype(dtype) / jnp.square(nonzero(span).astype(dtype))


def _pool_line(band: Band, span: Array, p: Size, longest: int) -> Band:
    """Average a line's band along its diagonals. Running sums would cancel, so this multiplies."""
    rows, width = band.shape
    tile = min(sizes.now().tile_within_budget(width), rows)
    near, weights = _triangles(span, longest, tile, band.dtype)
    lag = jnp.arange(width)[None, :]

    def rows_from(top: Array) -> Array:
        # Once for each column: XLA would otherwise divide for each entry.
        columns = opaque(_mirrored(top + jnp.arange(-longest, tile + longest + width), p))
        i = columns[: len(near), None]
        j = banded.take(columns, longest + near[:, None] + lag)
        mean = matmul(weights, banded.entries(band, i, j))
        return jnp.where(top + jnp.arange(tile)[:, None] + lag < p, mean, 0)

    tiles = map_independent(rows_from, jnp.arange(0, rows, tile), len(near) * width)
    return tiles.reshape(-1, width)[:rows]


def _lags_within(axis: Axis, extent: int) -> range:
    """The signed lags between cells whose internal indices differ by less than ``extent``."""
    if axis.kind != "circle":
        return range(1 - extent, extent)
    if extent == axis.size:
        return range(-(axis.size // 2), axis.size - axis.size // 2)
    reach = (extent + 1) // 2  # a circle's extent is in folded steps
    return range(1 - reach, reach)


class _Stretch(NamedTuple):
    """An ``axis`` of a `Crop`, which is the part of a ``whole`` one from its position ``start``."""

    axis: Axis
    extent: int
    whole: Axis
    start: int

    def brought_inside(self, position: Array) -> Array:
        """Positions past the ends of the whole axis, wrapped around it or mirrored."""
        if self.whole.kind == "circle":
            return position % self.whole.size
        return _mirrored(position + self.start, self.whole.size) - self.start


def _pool_axis(pairs: Array, stretch: _Stretch, spans: list[int], which: Array) -> Array:
    """Average the first axis of a tensor of `windows` over ``spans[which]``.

    Over the `_WHOLE_AXIS` it is the mean along each diagonal with zeros past the ends: mirrored
    copies would cancel any lead of one channel over another.
    """
    axis = stretch.axis
    extent = stretch.extent
    size = axis.size
    is_circle = axis.kind == "circle"
    rest = pairs.shape[1]
    span = value_of_base(spans, which)
    longest = max(spans)
    tile = min(sizes.now().tile, size)
    lags = _lags_within(axis, extent)
    near, weights = _triangles(span, longest, tile, pairs.dtype)

    def entries(i: Array, j: Array) -> Array:
        number, found = windows.pair_number(axis.folded(i), axis.folded(j), size, extent)
        found &= (jnp.minimum(i, j) >= 0) & (jnp.maximum(i, j) < size)
        return jnp.where(found[:, None], banded.take(pairs, number), 0)

    def means_at(lag: Array) -> Array:
        def over_whole_axis() -> Array:
            i = jnp.arange(size)
            equal_weights = jnp.full(size, 1 / size, pairs.dtype)
            j = (i + lag) % size if is_circle else i + lag
            return jnp.broadcast_to(matmul(equal_weights, entries(i, j)), (size, rest))

        def rows_from(top: Array) -> Array:
            i = stretch.brought_inside(top + near)
            j = stretch.brought_inside(top + near + lag)
            return matmul(weights, entries(i, j))

        def over_span() -> Array:
            tiles = map_independent(rows_from, jnp.arange(0, size, tile), len(near) * rest)
            return tiles.reshape(-1, rest)[:size]

        return loops.cond(span == _WHOLE_AXIS, over_whole_axis, over_span)

    def pooled() -> Array:
        work = 2 * (size + 2 * longest) * rest
        means = map_independent(means_at, jnp.arange(lags.start, lags.stop), work)
        first, second = windows.pairs_along(size, extent)
        i = axis.position(first)
        lag = axis.position(second) - i
        if is_circle:  # the shorter way round
            lag = (lag + size // 2) % size - size // 2
        place = lag - lags.start
        found = banded.take(means.reshape(-1, rest), opaque(place * size + i))
        return jnp.where(((place >= 0) & (place < len(lags)))[:, None], found, 0)

    if set(spans) == {1}:
        return pairs
    return loops.cond(span == 1, lambda: pairs, pooled)


def _pool_lattice(band: Band, lattice: Lattice, spans: Sequence[PerAxis], which: Array) -> Band:
    """Average a lattice's band over ``spans[which]``, one axis at a time."""
    box, starts = lattice.crop
    tensor = windows.from_band(band, box)
    stretches = map(_Stretch, box.axes, box.extents, lattice.axes, starts)
    by_axis = zip(*(lattice.per_axis(span, otherwise=1) for span in spans), strict=True)
    for stretch, own in zip(stretches, by_axis, strict=True):
        size = stretch.axis.size
        pairs = tensor.reshape(size * windows.window(size, stretch.extent), -1)
        longest = stretch.whole.size
        finite = [_WHOLE_AXIS if span == math.inf else int(min(span, longest)) for span in own]
        # Transposing brings the next axis to the front, and at last the first again.
        tensor = _pool_axis(pairs, stretch, finite, which).T
    return windows.to_band(tensor, box, band.shape[1])


def _spans_on_lattice(lattice: Lattice) -> tuple[list[PerAxis], int]:
    """The spans that tuning tries on a lattice, and the one for what the factors leave."""
    ordered = [axis for axis in lattice.axes if axis.ordered]
    longest = max((axis.size for axis in ordered), default=0)
    several = len(ordered) > 1

    on_all_axes = _GRID_SPANS if several else (2, *_SPANS)
    spans: list[PerAxis] = [span for span in on_all_axes if span < 4 * longest]
    on_one_axis = _ONE_AXIS_SPANS if several else (math.inf,)
    for axis in ordered:
        for span in on_one_axis:
            if span == math.inf or span < axis.size:
                only_here = [span if other is axis else 1 for other in lattice.axes]
                spans.append(lattice.for_user(only_here))
    return spans, _GRID_SPAN_AFTER_FACTORS if several else _SPAN_AFTER_FACTORS


class Pooled(Family):
    """Pools the covariances, or else the correlations, which keeps each column's own variance."""

    names = ("correlation", "covariance")
    has_spans = True

    def refusal(self, base: Base, space: Space | None) -> str | None:
        if isinstance(space, Lattice):
            return refusal_on_axes(base.span, space, unordered=(1,))
        if isinstance(space, Sites) and space.coordinates.shape[1] > 1:
            return "scattered sites have no direction to pool along"
        if not isinstance(base.span, int):
            return "such a span needs a Grid, and not a plain line"
        return None

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        spans: Sequence[PerAxis] = _SPANS
        after_factors = _SPAN_AFTER_FACTORS
        if isinstance(space, Lattice):
            if space.is_thin:  # nearly all the work would go to cells that do not exist
                return iter(())
            spans, after_factors = _spans_on_lattice(space.crop.lattice)
        bases = [Base(name, span) for name in self.names for span in spans]
        if spans:
            bases += [Base("correlation", after_factors, rank) for rank in ranks]
        return (base for base in bases if not self.refusal(base, space))

    def keeps_variances(self, base: Base) -> bool:
        return base.family == "correlation"

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        spans = [base.span for base in bases]
        width = band.shape[1]
        on_correlation = value_of_base([self.keeps_variances(base) for base in bases], which) > 0
        # Variances that the factors leave below this are rounding, and so are their correlations.
        variance = jnp.maximum(band[:, 0], 1000 * jnp.finfo(band.dtype).eps * sample.S[:, 0])
        down = jnp.where(on_correlation, banded.inverse_scale(variance), 1)
        scaled = band * banded.outer(down, width)

        if isinstance(sample.space, Lattice):
            mean = _pool_lattice(scaled, sample.space, spans, which)
            # Masked and constant cells count as zeros, so the mean is divided by the others' share.
            diagonal = sample.space.within([1] * len(sample.space.axes))
            share = _pool_lattice(jnp.sign(variance)[:, None], diagonal, spans, which)[:, 0]
            up = banded.inverse_scale(share) * jnp.where(on_correlation, safe_sqrt(variance), 1)
            return mean * banded.outer(up, width)

        counts = [span for span in spans if isinstance(span, int)]
        assert len(counts) == len(spans), "a line refuses other spans"
        span = value_of_base(counts, which)
        mean = _pool_line(scaled, span, sample.p, longest=max(counts))
        # Constant columns count as zeros in the mean, and the diagonal must come back to 1.
        up = safe_sqrt(variance) * lax.rsqrt(jnp.maximum(mean[:, 0], 0.1 / span.astype(band.dtype)))
        return mean * banded.outer(jnp.where(on_correlation, up, 1), width)
