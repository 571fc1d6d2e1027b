"""Pools a covariance matrix by averaging along its diagonals, for nearly stationary data.

The result is a weighted mean of shifted copies of the matrix, reflected at its ends, so it remains
positive semi-definite. The *span* is the shift at which the weights fall to zero.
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

# The spans grow by factors of four, and a weighted mean of two approximates any span between them.
# The residual covariance after removing factors is pooled with one span only.
_SPANS = (5, 21, 81)
_SPAN_AFTER_FACTORS = 41
# On a grid a given span covers many more cells, so the spans are shorter. A grid is also pooled
# along one axis at a time.
_GRID_SPANS = (2, 5, 21)
_GRID_SPAN_AFTER_FACTORS = 5
_ONE_AXIS_SPANS = (9, math.inf)
# Encodes an infinite span, which averages over a whole axis, in an array of traced integers.
_WHOLE_AXIS = 0


def _mirrored(index: Array, p: Size) -> Array:
    """Reflect indices that lie outside ``[0, p)`` back into that range."""
    period = jnp.maximum(2 * p - 2, 1)
    index = jnp.abs(index) % period
    return jnp.minimum(index, period - index)


def _triangular_weights(
    span: Array, longest: int, tile: int, dtype: DTypeLike
) -> tuple[Array, Array]:
    """Return the triangular averaging weights for ``tile`` consecutive positions.

    Returns:
        The neighbouring positions, from ``-longest`` to ``tile + longest - 1``, and a matrix whose
            row ``i`` gives position ``j`` the weight ``max(span - |i - j|, 0) / span²``.
    """
    near = jnp.arange(-longest, tile + longest)
    weights = jnp.maximum(span - jnp.abs(near[None, :] - jnp.arange(tile)[:, None]), 0)
    return near, weights.astype(dtype) / jnp.square(nonzero(span).astype(dtype))


def _pool_line(band: Band, span: Array, p: Size, longest: int) -> Band:
    """Average a band along its diagonals, with triangular weights that reach zero at ``span``.

    ``longest`` is a static upper bound on ``span``. The average is computed as a matrix product,
    because running sums would suffer from cancellation.
    """
    rows, width = band.shape
    tile = min(sizes.now().tile_within_budget(width), rows)
    near, weights = _triangular_weights(span, longest, tile, band.dtype)
    lag = jnp.arange(width)[None, :]

    def rows_from(top: Array) -> Array:
        # Reflect once per column. XLA would otherwise do an integer division for each entry.
        columns = opaque(_mirrored(top + jnp.arange(-longest, tile + longest + width), p))
        i = columns[: len(near), None]
        j = banded.take(columns, longest + near[:, None] + lag)
        mean = matmul(weights, banded.entries(band, i, j))
        return jnp.where(top + jnp.arange(tile)[:, None] + lag < p, mean, 0)

    tiles = map_independent(rows_from, jnp.arange(0, rows, tile), len(near) * width)
    return tiles.reshape(-1, width)[:rows]


def _lags_within(axis: Axis, extent: int) -> range:
    """Return the signed lags of cells whose internal indices differ by less than ``extent``.

    The internal index equals the position along the axis, except on a periodic axis, whose cells
    are stored in the order first, last, second, second last and so on.
    """
    if axis.kind != "circle":
        return range(1 - extent, extent)
    if extent == axis.size:
        return range(-(axis.size // 2), axis.size - axis.size // 2)
    lag_limit = (extent + 1) // 2  # the internal order of a circle doubles each lag
    return range(1 - lag_limit, lag_limit)


class _CroppedAxis(NamedTuple):
    """One axis of the bounding box of a grid's unmasked cells.

    Attributes:
        axis: The axis of the bounding box.
        extent: An exclusive upper bound on the difference between the storage indices of two cells
            whose covariance is needed.
        whole: The corresponding axis of the full grid.
        start: The position along ``whole`` at which the box starts.
    """

    axis: Axis
    extent: int
    whole: Axis
    start: int

    def wrap_or_reflect(self, position: Array) -> Array:
        """Map positions beyond the full axis into it: wrap on a circle, or else reflect."""
        if self.whole.kind == "circle":
            return position % self.whole.size
        return _mirrored(position + self.start, self.whole.size) - self.start


def _pool_axis(pairs: Array, cropped: _CroppedAxis, spans: list[int], which: Array) -> Array:
    """Average covariances over shifts along one grid axis, with the span ``spans[which]``.

    The span is the shift at which the averaging weights reach zero. ``pairs`` has one row for each
    pair of nearby cells along that axis, as in the module `windows`. For the span `_WHOLE_AXIS`,
    the result is the mean along each diagonal, with zeros beyond the ends. Reflection is not used
    there, because it would cancel any time lead of one channel over another.
    """
    axis = cropped.axis
    extent = cropped.extent
    size = axis.size
    is_circle = axis.kind == "circle"
    rest = pairs.shape[1]
    span = value_of_base(spans, which)
    longest = max(spans)
    tile = min(sizes.now().tile, size)
    lags = _lags_within(axis, extent)
    near, weights = _triangular_weights(span, longest, tile, pairs.dtype)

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
            i = cropped.wrap_or_reflect(top + near)
            j = cropped.wrap_or_reflect(top + near + lag)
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
    """Average a grid's covariance band over shifts within ``spans[which]``, one axis at a time.

    A span is the shift at which the averaging weights reach zero.
    """
    box, starts = lattice.crop
    tensor = windows.from_band(band, box)
    cropped_axes = map(_CroppedAxis, box.axes, box.extents, lattice.axes, starts)
    by_axis = zip(*(lattice.per_axis(span, otherwise=1) for span in spans), strict=True)
    for cropped, own in zip(cropped_axes, by_axis, strict=True):
        size = cropped.axis.size
        pairs = tensor.reshape(size * windows.window(size, cropped.extent), -1)
        longest = cropped.whole.size
        finite = [_WHOLE_AXIS if span == math.inf else int(min(span, longest)) for span in own]
        # Transposing brings the next axis to the front. The last transpose restores the order.
        tensor = _pool_axis(pairs, cropped, finite, which).T
    return windows.to_band(tensor, box, band.shape[1])


def _spans_on_lattice(lattice: Lattice) -> tuple[list[PerAxis], int]:
    """Return the pooling spans that tuning tries on a grid.

    Pooling averages a covariance matrix along its diagonals, and its span is the shift at which the
    averaging weights reach zero. The second result is the single span that is used after factors
    have been removed.
    """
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
    """Computes target matrices by averaging covariances or correlations along the diagonals.

    The averages are tapered for use in the shrinkage target. When the correlations are averaged,
    each column keeps its own variance.
    """

    names = ("correlation", "covariance")
    has_spans = True

    def refusal(self, base: Base, space: Space | None) -> str | None:
        if isinstance(space, Lattice):
            return refusal_on_axes(base.span, space, unordered=(1,))
        if isinstance(space, Sites) and space.coordinates.shape[1] > 1:
            return (
                "pooling needs a direction to average along, which sites with several coordinates "
                "do not have. Use a part without 'over' in its name"
            )
        if not isinstance(base.span, int):
            return (
                "a span of 'all', or one span per axis, needs a Grid as the geometry, but the "
                "columns lie on a plain line"
            )
        return None

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        spans: Sequence[PerAxis] = _SPANS
        after_factors = _SPAN_AFTER_FACTORS
        if isinstance(space, Lattice):
            if space.is_thin:  # nearly all the work would be spent on masked cells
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
        # Residual variances below this floor are rounding error, and so are their correlations.
        variance = jnp.maximum(band[:, 0], 1000 * jnp.finfo(band.dtype).eps * sample.S[:, 0])
        inverse_std = jnp.where(on_correlation, banded.inverse_scale(variance), 1)
        scaled = band * banded.outer(inverse_std, width)

        if isinstance(sample.space, Lattice):
            mean = _pool_lattice(scaled, sample.space, spans, which)
            # Masked and constant cells count as zeros, so divide by the total weight of the others.
            diagonal = sample.space.within([1] * len(sample.space.axes))
            share = _pool_lattice(jnp.sign(variance)[:, None], diagonal, spans, which)[:, 0]
            rescale = banded.inverse_scale(share) * jnp.where(
                on_correlation, safe_sqrt(variance), 1
            )
            return mean * banded.outer(rescale, width)

        counts = [span for span in spans if isinstance(span, int)]
        assert len(counts) == len(spans), "spans on a line must be integers"
        span = value_of_base(counts, which)
        mean = _pool_line(scaled, span, sample.p, longest=max(counts))
        # Constant columns count as zeros in the mean, so rescale the mean correlation to a unit
        # diagonal.
        rescale = safe_sqrt(variance) * lax.rsqrt(
            jnp.maximum(mean[:, 0], 0.1 / span.astype(band.dtype))
        )
        return mean * banded.outer(jnp.where(on_correlation, rescale, 1), width)
