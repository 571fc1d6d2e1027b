"""Weights that fall with distance, on each kind of space.

Parzen's window is a positive definite function on a line, and so are its products on a grid and its
wrapped form on a circle. At sites, Gaspari and Cohn's function and ``(1 - u)²`` are. By Schur's
theorem each keeps a matrix semi-definite. The flat-topped one of Cai, Zhang and Zhou does not, and
has less bias.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._columns import windows
from jaxcov._columns.geometry import Indices, Space
from jaxcov._columns.grid import Axis, Lattice
from jaxcov._columns.points import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, opaque, permuted

RADIUS, ROUGH = "radius", "rough radius"
# A grid's tapers are products, so with more than this many their widths quadruple.
_MOST_PRODUCTS = 350
# Entries with the same lags are stored together, this many to a row.
_BUCKET = 32


class Taper(NamedTuple):
    """Zero from ``width`` on: in columns, along each axis if it is a tuple, or ``by`` distance."""

    width: Any = 1
    flat: bool = False
    by: str = ""

    @property
    def is_diagonal(self) -> bool:
        """Whether it leaves nothing else."""
        return self.width == 1 and not self.by

    @property
    def has_a_flat_form(self) -> bool:
        """Whether a flat top makes another taper of it."""
        return self.by == RADIUS if self.by else bool(set(np.ravel(self.width)) - {1, math.inf})

    def roughness(self, space: Space | None) -> float:
        """About how far it lifts the least eigenvalues of smooth data."""
        steps = 2 * self.width / space.reaches[0] if self.by and space else self.width
        return float(np.sum(np.power(steps, -1.0 if self.by == ROUGH else -3.0)))


def _window(xp: Any, u: Any, flat: bool, by: str = "") -> Any:
    """The weight at this share of the width."""
    u = xp.minimum(u, 1)
    if flat or by == ROUGH:
        return xp.minimum(2 - 2 * u, 1) if flat else (1 - u) ** 2
    if not by:
        return xp.where(u < 0.5, 1 - 6 * u * u * (1 - u), 2 * (1 - u) ** 3)
    near, far = 2 * u, xp.maximum(2 * u, 1)
    inner = 1 - near * near * (20 - near * (7.5 + near * (6 - 3 * near))) / 12
    return xp.where(u < 0.5, inner, (2 - far) ** 4 * (far * (far + 2) - 0.5) / (12 * far))


def parzen(width: float, diagonals: int) -> NDArray[np.float64]:
    """The weight of each diagonal."""
    return _window(np, np.arange(diagonals) / width, flat=False)


def _doubling(most: int, dense: bool) -> list[float]:
    """Widths that double, so that a mix reaches any between."""
    widths: list[float] = [2**k for k in range(most.bit_length() + 1) if 2**k < most]
    return [*widths, 2 * widths[-1], math.inf] if dense and widths else [*widths, most]


def refusal_on_axes(value: Any, lattice: Lattice, unordered: Sequence[float]) -> str | None:
    """Why a width or a span does not suit a grid, if so."""
    if not isinstance(value, tuple):
        return None
    if len(value) != lattice.dimensions:
        return f"the grid has {lattice.dimensions} axes"
    each = zip(lattice.axes, lattice.per_axis(value, 1), strict=True)
    bad = [axis.number for axis, x in each if axis.kind == "unordered" and x not in unordered]
    allowed = " or ".join("all" if x == math.inf else str(x) for x in unordered)
    return f"axis {bad[0]} is unordered, so it takes {allowed}" if bad else None


class Tapers:
    """Some tapers on a plain line, where each has one weight for each diagonal.

    Attributes:
        width: How many diagonals they leave.
        space: What the bases need to cover.
    """

    def __init__(self, tapers: Sequence[Taper], space: Any, p: int) -> None:
        self.tapers, self.space, self.p = tapers, space, p
        self.width = int(min(max(map(self._diagonals, tapers)), p))

    @staticmethod
    def refusal(taper: Taper, space: Any) -> str | None:
        """Why a taper does not suit these columns, if so."""
        if taper.by:
            return "a radius needs Points"
        return (
            "such a width needs a Grid, and not a plain line"
            if isinstance(taper.width, tuple)
            else None
        )

    @staticmethod
    def candidates(
        space: Any, seen: Any, reach: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        """Those that tuning weighs, the diagonal first, if it has ``seen`` only some of a space.

        ``reach`` is the longest allowed, and ``diagonals`` how many that takes in what was seen.
        """
        return map(Taper, _doubling(diagonals, dense))

    def _diagonals(self, taper: Taper) -> float:
        return taper.width

    def profiles(self, shares: Float[Array, "bases tapers"]) -> Array:
        """Each base's tapers added up, in a form for `apply`."""
        table = [_window(np, np.arange(self.width) / x.width, x.flat) for x in self.tapers]
        return matmul(shares, np.array(table, shares.dtype))

    def apply(self, band: Band, profile: Array) -> Band:
        """A base times one of those."""
        return band * profile[None, :]

    def store(self, bands: Float[Array, "bases p width"]) -> Any:
        """The bases in the form in which `blend` is quickest."""
        return tuple(bands)

    def blend(self, stored: Any, shares: Float[Array, "bases tapers"]) -> Band:
        """The sum of all bases times their tapers."""
        # Written out, this is one pass; a CPU is ten times slower to sum along the first axis.
        return functools.reduce(jnp.add, map(self.apply, stored, self.profiles(shares)))


class _OnLattice(Tapers):
    """Each has one weight for each *class* of entries: those with the same lag on every axis."""

    space: Lattice

    def __init__(self, tapers: Sequence[Taper], space: Lattice, p: int) -> None:
        self.tapers, self.p = tapers, p
        self._widths = [space.per_axis(x.width, 1 if x.is_diagonal else math.inf) for x in tapers]
        widest = np.max(self._widths, axis=0).tolist()
        self.space = space.within([x.extent(w) for x, w in zip(space.axes, widest, strict=True)])
        self.width = self.space.width
        self._lags = [
            int(min(w + 1, x.size)) if x.ordered else 2
            for x, w in zip(space.axes, widest, strict=True)
        ]

    @staticmethod
    def refusal(taper: Taper, space: Lattice) -> str | None:
        if taper.by:
            return Tapers.refusal(taper, space)
        return refusal_on_axes(taper.width, space, unordered=(1, math.inf))

    @staticmethod
    def candidates(
        space: Lattice, seen: Lattice, reach: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        def widths(axis: Axis, side: int) -> list[float]:
            if not axis.ordered:
                return [1, math.inf]
            if dense or (axis.size <= reach and side == axis.size):
                return _doubling(side, True)
            return _doubling(int(min(reach, 1 << (2 * side - 1).bit_length())), False)

        each = list(map(widths, space.axes, seen.shape[-len(space.axes) :]))
        if math.prod(map(len, each)) > _MOST_PRODUCTS:
            each = [[*x[:-1:2], x[-1]] for x in each]
        for one in itertools.product(*each):
            same = set(one) in ({1}, {math.inf})
            yield Taper(one[0] if same else space.for_user(one))

    def _table(self, dtype: Any) -> NDArray[Any]:
        def along(axis: Axis, lags: int, width: float, flat: bool) -> NDArray[Any]:
            if not axis.ordered:
                return np.array([1, width > 1 and axis.kind != "apart"])
            wraps = axis.kind == "circle" and not flat and width < math.inf
            turns = math.ceil(min(width / axis.size, 1000)) if wraps else 0
            lag = np.arange(lags) + axis.size * np.arange(-turns, turns + 1)[:, None]
            weights = _window(np, np.abs(lag) / width, flat).sum(axis=0)
            return weights / weights[0]

        each = (
            map(functools.partial(along, flat=x.flat), self.space.axes, self._lags, widths)
            for x, widths in zip(self.tapers, self._widths, strict=True)
        )
        return np.array([functools.reduce(np.multiply.outer, x).ravel() for x in each], dtype)

    def _classes(self, xp: Any, pairs: Sequence[tuple[Any, Any]]) -> Any:
        number = 0
        for axis, lags, (i, j) in zip(self.space.axes, self._lags, pairs, strict=True):
            lag = xp.abs(axis.position(i) - axis.position(j))
            lag = xp.minimum(lag, axis.size - lag) if axis.kind == "circle" else lag
            number = number * lags + xp.minimum(lag, lags - 1)
        return number

    def profiles(self, shares: Float[Array, "bases tapers"]) -> Array:
        return matmul(shares, opaque(jnp.asarray(self._table(shares.dtype))))

    def apply(self, band: Band, profile: Array) -> Band:
        pairs, _ = windows.indices(self.space, self.width)
        return band * banded.take(profile, self._classes(jnp, pairs))

    @functools.cached_property
    def _buckets(self) -> tuple[Indices, Indices, Indices]:
        """Rows of entries of one class: their places in the band, their classes, and the way back.

        A taper's gradient is then a sum along rows, where XLA would scatter one entry at a time.
        """
        cells = np.arange(self.p) if self.space.cells is None else self.space.cells
        i, lag = np.divmod(np.arange(size := self.p * self.width), self.width)
        at, j = np.unravel_index(cells, self.space.shape), np.minimum(i + lag, self.p - 1)
        classes = self._classes(np, [(x[i], x[j]) for x in at])
        used = np.flatnonzero((i + lag < self.p) & np.take(self._table(float).any(axis=0), classes))
        used = used[np.argsort(classes[used], kind="stable")]
        kinds, firsts, counts = np.unique(classes[used], return_index=True, return_counts=True)
        rows = -(-counts // _BUCKET)
        padding = _BUCKET * (np.cumsum(rows) - rows) - firsts
        slots = np.arange(len(used)) + np.repeat(padding, counts)
        places = np.full(rows.sum() * _BUCKET, size, np.int32)
        back = np.full(size, len(places), np.int32)
        places[slots], back[used] = used, slots
        return places, np.repeat(kinds, rows).astype(np.int32), back

    def store(self, bands: Float[Array, "bases p width"]) -> Any:
        by_class = jax.vmap(lambda band: permuted(band.ravel(), self._buckets[0]))(bands)
        return by_class.reshape(len(bands), -1, _BUCKET).swapaxes(0, 1)

    def blend(self, stored: Any, shares: Float[Array, "bases tapers"]) -> Band:
        _, classes, back = self._buckets
        weights = self.profiles(shares).T[opaque(jnp.asarray(classes))]
        by_class = matmul(weights[:, None, :], stored)
        return permuted(by_class.ravel(), back).reshape(self.p, self.width)


class _AtSites(Tapers):
    """Each is a function of distance, or on one axis of the count of columns between."""

    space: Sites

    @staticmethod
    def refusal(taper: Taper, space: Sites) -> str | None:
        if taper.by or taper.width in (1, math.inf):
            return None
        scattered = space.coordinates.shape[1] > 1
        return "scattered sites take a radius" if scattered else Tapers.refusal(taper, space)

    @staticmethod
    def candidates(
        space: Sites, seen: Sites, reach: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        on_a_line = space.coordinates.shape[1] == 1
        most = diagonals if dense else min(diagonals, space.diagonals(reach))
        yield from map(Taper, _doubling(most, dense) if on_a_line else [1, *[math.inf] * dense])
        radii = [x for x in space.reaches if x <= reach]
        enough = next(
            (k for k, x in enumerate(radii) if seen.diagonals(x / 4) >= diagonals), len(radii)
        )
        yield from (Taper(x, by=by) for by in (RADIUS, ROUGH) for x in radii[: enough + 1])

    def _diagonals(self, taper: Taper) -> float:
        return (
            self.space.diagonals(taper.width)
            if taper.by
            else min(taper.width, self.space.diagonals(math.inf))
        )

    def _each(self, dtype: Any) -> Iterator[Array]:
        distance = windows.distances(self.space, self.width, dtype)
        lag = np.arange(self.width)[None, :]
        for width, flat, by in self.tapers:
            if by:
                yield _window(jnp, distance * (self.space.reaches[0] / width), flat, by)
            else:
                yield jnp.broadcast_to(_window(np, lag / width, flat).astype(dtype), distance.shape)

    def _in_groups(self, band: Band) -> Band:
        return jnp.where(windows.same_group(self.space, self.width), band, 0)

    def profiles(self, shares: Float[Array, "bases tapers"]) -> Array:
        return shares

    def apply(self, band: Band, profile: Array) -> Band:
        return self._in_groups(band) * functools.reduce(
            jnp.add, map(jnp.multiply, profile, self._each(band.dtype))
        )

    def store(self, bands: Float[Array, "bases p width"]) -> Any:
        each = jnp.stack([self._in_groups(x).ravel() for x in self._each(bands.dtype)])
        return tuple(bands), each

    def blend(self, stored: Any, shares: Float[Array, "bases tapers"]) -> Band:
        bands, profiles = stored[0], matmul(shares, stored[1]).reshape(-1, self.p, self.width)
        return functools.reduce(jnp.add, map(jnp.multiply, bands, profiles))


def tapers_for(space: Space | None) -> type[Tapers]:
    """The kind of tapers that these columns have."""
    return Tapers if space is None else _OnLattice if isinstance(space, Lattice) else _AtSites
