"""Applies tapers to the covariance matrix of a grid, as products of one taper for each axis."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._columns import windows
from jaxcov._columns.geometry import Indices, PerAxis
from jaxcov._columns.lattice import Axis, IndexArray, Lattice
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, opaque, permuted
from jaxcov._targets.tapers import curves
from jaxcov._targets.tapers.on_line import OnLine
from jaxcov._targets.tapers.taper import Bands, Taper, Tapers, TaperShares, doubling_widths

# Tuning tries every combination of per-axis taper lengths. If there are more combinations than
# this, the lengths grow by factors of four instead of two.
_MOST_PRODUCTS = 350
# Entries with the same lag on every axis are stored together, in buckets of this size.
_BUCKET = 32
# A taper is wrapped around a circle no more than this many times.
_MOST_TURNS = 1000

InBuckets = Float[Array, "buckets bases entries"]


class _Buckets(NamedTuple):
    """Index tables that sort a band's entries into fixed-size buckets by their lags.

    All entries of a bucket are in one *class*: they have the same lag on every axis. The gradient
    for a taper is then a sum within buckets, which avoids XLA's scatter of one entry at a time.

    Attributes:
        entries: For each position in each bucket, the index into the flattened band. Padding has an
            out-of-range index.
        classes: The class of each bucket.
        slots: For each entry of the flattened band, its position in the buckets. Entries that are
            not stored have an out-of-range position.
    """

    entries: Indices
    classes: Indices
    slots: Indices


def refusal_on_axes(value: PerAxis, lattice: Lattice, unordered: Sequence[float]) -> str | None:
    """Return the reason why a taper length or pooling span is invalid for a grid, or ``None``.

    ``unordered`` lists the values that are allowed on an unordered axis.

    Pooling averages a covariance matrix along its diagonals, and its span is the shift at which the
    averaging weights reach zero.
    """
    if not isinstance(value, tuple):
        return None
    if len(value) != lattice.dimensions:
        return f"the grid has {lattice.dimensions} axes, so give one size per axis"
    for axis, size in zip(lattice.axes, lattice.per_axis(value, 1), strict=True):
        if axis.kind == "unordered" and size not in unordered:
            allowed = " or ".join("all" if x == math.inf else str(x) for x in unordered)
            return f"axis {axis.number} is unordered, so its size in the name must be {allowed}"
    return None


def _candidate_widths(axis: Axis, side: int, taper_length: float, dense: bool) -> list[float]:
    """Return the taper lengths that tuning tries along one axis of a grid.

    Args:
        axis: The axis.
        side: The number of cells along the axis in the subgrids that tuning uses.
        taper_length: The longest taper allowed.
        dense: Whether the band may hold the whole matrix.
    """
    if not axis.ordered:
        return [1, math.inf]
    if dense or (axis.size <= taper_length and side == axis.size):
        return doubling_widths(side, dense=True)
    past_twice_the_side = 1 << (2 * side - 1).bit_length()
    return doubling_widths(int(min(taper_length, past_twice_the_side)), dense=False)


def _weights_along(axis: Axis, lags: int, width: float, flat: bool) -> NDArray[np.float64]:
    """Return the weights of a taper of length ``width`` at lags 0 to ``lags - 1`` along an axis."""
    if not axis.ordered:
        links_cells = width > 1 and axis.kind != "apart"
        return np.array([1.0, float(links_cells)])
    turns = 0
    if axis.kind == "circle" and not flat and width < math.inf:
        turns = math.ceil(min(width / axis.size, _MOST_TURNS))
    lag = np.arange(lags) + axis.size * np.arange(-turns, turns + 1)[:, None]
    weights = curves.by_lag(np.abs(lag) / width, flat).sum(axis=0)
    return weights / weights[0]


class OnLattice(Tapers[Lattice, InBuckets]):
    """Tapers for a grid, stored as one weight per *class* of entries with equal per-axis lags."""

    def __init__(self, tapers: Sequence[Taper], space: Lattice, p: int) -> None:
        self._widths = [
            space.per_axis(taper.width, otherwise=1 if taper.is_diagonal else math.inf)
            for taper in tapers
        ]
        widest = np.max(self._widths, axis=0).tolist()
        # The number of distinct lags on each axis. The last one represents all longer lags too.
        self._lags = [
            int(min(width + 1, axis.size)) if axis.ordered else 2
            for axis, width in zip(space.crop.lattice.axes, widest, strict=True)
        ]
        super().__init__(tapers, space.within_widths(widest), p)
        self.width = self.space.width

    @staticmethod
    def refusal(taper: Taper, space: Lattice) -> str | None:
        if taper.by:
            return OnLine.refusal(taper, None)
        return refusal_on_axes(taper.width, space, unordered=(1, math.inf))

    @staticmethod
    def candidates(
        space: Lattice, in_patches: Lattice, taper_length: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        sides = in_patches.crop.lattice.shape[-len(space.axes) :]
        by_axis = [
            _candidate_widths(axis, side, taper_length, dense)
            for axis, side in zip(space.crop.lattice.axes, sides, strict=True)
        ]
        if math.prod(map(len, by_axis)) > _MOST_PRODUCTS:
            by_axis = [[*widths[:-1:2], widths[-1]] for widths in by_axis]
        for widths in itertools.product(*by_axis):
            if set(widths) in ({1}, {math.inf}):
                yield Taper(widths[0])
            else:
                yield Taper(space.for_user(widths))

    @staticmethod
    def exceeds_limit(taper: Taper, space: Lattice, in_patches: Lattice, diagonals: int) -> bool:
        sides = in_patches.crop.lattice.shape[-len(space.axes) :]
        widths = space.per_axis(taper.width, math.inf)
        by_axis = zip(space.crop.lattice.axes, sides, widths, strict=True)
        return any(
            axis.ordered and side < axis.size and width > 2 * side for axis, side, width in by_axis
        )

    def _table(self, dtype: DTypeLike) -> np.ndarray:
        """Return the weights, with a row per taper and a column per combination of lags.

        The weights are the values of the tapers, and a combination has one lag for each grid axis.
        """
        rows = []
        for taper, widths in zip(self.tapers, self._widths, strict=True):
            by_axis = [
                _weights_along(axis, lags, width, taper.flat)
                for axis, lags, width in zip(self.space.axes, self._lags, widths, strict=True)
            ]
            rows.append(functools.reduce(np.multiply.outer, by_axis).ravel())
        return np.array(rows, dtype)

    def _classes(self, pairs: Sequence[tuple[IndexArray, IndexArray]]) -> IndexArray:
        """Encode the per-axis lags of each matrix entry as a single integer, its class.

        ``pairs`` holds, for each axis, the indices of the entry's two cells.
        """
        xp = jnp if isinstance(pairs[0][0], Array) else np
        classes = xp.zeros((), np.int32)
        for axis, lags, (i, j) in zip(self.space.axes, self._lags, pairs, strict=True):
            lag = xp.abs(axis.position(i) - axis.position(j))
            if axis.kind == "circle":
                lag = xp.minimum(lag, axis.size - lag)
            classes = classes * lags + xp.minimum(lag, lags - 1)
        return classes

    def profiles(self, shares: TaperShares) -> Array:
        return matmul(shares, opaque(jnp.asarray(self._table(shares.dtype))))

    def apply(self, band: Band, profile: Array) -> Band:
        pairs, _ = windows.indices(self.space, self.width)
        return band * banded.take(profile, self._classes(pairs))

    @functools.cached_property
    def _buckets(self) -> _Buckets:
        size = self.p * self.width
        row, lag = np.divmod(np.arange(size), self.width)
        column = np.minimum(row + lag, self.p - 1)
        cells = np.arange(self.p) if self.space.cells is None else self.space.cells
        indices = np.unravel_index(cells, self.space.shape)
        classes = self._classes([(index[row], index[column]) for index in indices])

        # Store only the entries at which some taper is nonzero, sorted by class.
        has_weight = self._table(float).any(axis=0)
        used = np.flatnonzero((row + lag < self.p) & np.take(has_weight, classes))
        used = used[np.argsort(classes[used], kind="stable")]
        distinct, firsts, counts = np.unique(classes[used], return_index=True, return_counts=True)

        # Each class starts a new bucket.
        buckets = -(-counts // _BUCKET)
        first_slots = _BUCKET * (np.cumsum(buckets) - buckets)
        used_slots = np.arange(len(used)) + np.repeat(first_slots - firsts, counts)

        entries = np.full(buckets.sum() * _BUCKET, size, np.int32)
        entries[used_slots] = used
        slots = np.full(size, len(entries), np.int32)
        slots[used] = used_slots
        return _Buckets(entries, np.repeat(distinct, buckets).astype(np.int32), slots)

    def store(self, bands: Bands) -> InBuckets:
        by_class = jax.vmap(lambda band: permuted(band.ravel(), self._buckets.entries))(bands)
        return by_class.reshape(len(bands), -1, _BUCKET).swapaxes(0, 1)

    def blend(self, stored: InBuckets, shares: TaperShares) -> Band:
        weights = self.profiles(shares).T[opaque(jnp.asarray(self._buckets.classes))]
        by_class = matmul(weights[:, None, :], stored)
        return permuted(by_class.ravel(), self._buckets.slots).reshape(self.p, self.width)
