"""`Points`, and their `Sites` in the internal order."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import ALL_PATCHES, PATCH, Geometry, Indices, Space, spread_evenly
from jaxcov._columns.labels import Labels, align, is_null, reordered
from jaxcov._runtime.tracing import is_traced

Coordinates = NDArray[np.float64]


@jax.tree_util.register_static
class Sites(Space):
    """Sites sorted by group, and within one along a coordinate.

    Attributes:
        along: That coordinate.
    """

    coordinates: Coordinates
    groups: Indices
    along: int

    def __init__(self, coordinates: Coordinates, groups: Any, along: int, copies: int = 1) -> None:
        self._set(coordinates=coordinates, groups=groups.astype(np.int32), along=along)
        self._set(p=len(groups), copies=copies)

    @property
    def _fields(self) -> tuple[Any, ...]:
        return self.coordinates, self.groups, self.along, self.copies

    @functools.cached_property
    def _span(self) -> float:
        return float(np.linalg.norm(np.ptp(self.coordinates, axis=0)))

    @functools.cached_property
    def reaches(self) -> Sequence[float]:
        from scipy.spatial import KDTree

        distinct = np.unique(np.c_[self.coordinates, 2 * self._span * self.groups], axis=0)
        gaps = KDTree(distinct).query(distinct, [2])[0]
        if not (gaps := gaps[gaps < 1.5 * self._span]).size:
            return [1.0]
        step = float(np.median(gaps))
        count = min(math.ceil(math.log2(4 * self._span / step)), 40)
        return [float(f"{step * 2**k:.3g}") for k in range(1, max(count, 2))]

    def diagonals(self, reach: float) -> int:
        starts, widest = np.flatnonzero(np.diff(self.groups)) + 1, 1
        for x in np.split(self.coordinates[:, self.along], starts):
            x = np.maximum.accumulate(x)  # sorted already, but for rounding
            widest = max(widest, np.max(np.searchsorted(x, x + reach) - np.arange(len(x))))
        return int(widest)

    def patches(self, diagonals: int) -> tuple[Indices, "Sites"]:
        size = min(PATCH, diagonals, self.p)
        count = min(ALL_PATCHES // size, -(-self.p // size), 24)

        def around(centre: int) -> NDArray[np.intp]:
            first = min(max(centre - diagonals // 2, 0), max(self.p - diagonals, 0))
            near = np.arange(first, min(first + diagonals, self.p))
            distance = np.linalg.norm(self.coordinates[near] - self.coordinates[centre], axis=1)
            return np.sort(
                near[np.lexsort((distance, np.abs(self.groups[near] - self.groups[centre])))[:size]]
            )

        columns = np.concatenate([around(centre) for centre in spread_evenly(count, self.p)])
        starts = (np.diff(self.groups[columns], prepend=0) != 0) | (
            np.arange(len(columns)) % size == 0
        )
        return columns.astype(np.int32), Sites(
            self.coordinates[columns], np.cumsum(starts), self.along, count
        )


def _read_coordinates(given: Any, name: str) -> Coordinates:
    if is_traced(given):
        raise TypeError(f"{name} set array shapes, so make the Points outside jit.")
    if np.ma.is_masked(given):
        raise ValueError(f"{name} must be finite, but some are masked. Drop those columns.")
    values = np.asarray(given)
    if values.dtype.kind not in "iufO" or any(
        isinstance(x, str) for x in values.flat if values.dtype == object
    ):
        raise TypeError(f"{name} must be numbers, got {values.dtype}. Give dates as day numbers.")
    try:
        values = values.astype(float)
    except TypeError:
        raise ValueError(f"{name} must be finite numbers, with none missing.") from None
    if values.size and not (finite := np.isfinite(values)).all():
        site, value = np.argwhere(~finite)[0][0], values[~finite][0]
        raise ValueError(f"{name} must be finite, but site {site} has {value}.")
    return values


def _read_groups(groups: Any, labels: Labels | None, p: int) -> Indices:
    if groups is None:
        return np.zeros(p, np.int32)
    if (values := np.asarray(groups, object)).shape != (p,):
        raise ValueError(f"groups must have {p} labels, one a site; got shape {values.shape}.")
    names = reordered(values, align(labels, Labels.along(groups, -1), "groups")).tolist()
    if np.ma.is_masked(groups) or any(map(is_null, names)):
        raise ValueError("groups has a missing label. Give every site one.")
    codes = {name: code for code, name in enumerate(sorted(set(names), key=str))}
    return np.array([codes[name] for name in names], np.int32)


def _axes_by_spread(coordinates: Coordinates) -> list[int]:
    """The numbers of the coordinates, from the one along which the sites spread most."""
    spread = np.std(coordinates / (np.abs(coordinates).max() or 1), axis=0)
    return np.argsort(-np.round(spread, 9), kind="stable").tolist()


def _rises(coordinate: Coordinates, groups: Indices) -> bool:
    """Whether sites are sorted by group, and within each group by this coordinate."""
    group_steps = np.diff(groups)
    within_group = (group_steps == 0) & (np.diff(coordinate) >= 0)
    return bool(np.all((group_steps > 0) | within_group))


class Points(Geometry):
    """Columns at scattered sites: weather stations, depths, or positions along chromosomes.

    Args:
        coordinates: ``p`` positions, or ``p x d`` with ``d`` up to 3, in one unit. They may be in
            any order, and repeat. A pandas or xarray index is aligned to the table's columns.
        groups: A label for each site. Sites of different groups are infinitely far apart, so only
            factors link them.

    Attributes:
        coordinates: They are ``p x d``. On the sphere they are in space, in degrees of its surface.
        groups: The number of each site's group.

    Examples:
        >>> depths = jaxcov.Points(np.sqrt(np.arange(100)))
        >>> jaxcov.fit(X, 1.0, shrinkage=0.5, target={"sample, radius 2": 1}, geometry=depths).shape
        (100, 100)
    """

    coordinates: Coordinates
    groups: Indices
    _labels: tuple[Labels | None, Labels | None]  # of the coordinates, and of the groups

    def __init__(self, coordinates: Any, *, groups: Any = None) -> None:
        values = _read_coordinates(coordinates, "coordinates")
        if not values.size or values.ndim not in (1, 2) or values[0].size > 3:
            hint = " It looks transposed." * (values.ndim == 2 and 0 < len(values) <= 3)
            raise ValueError(
                f"coordinates must be (p,) or (p, d) with d up to 3, got {values.shape}.{hint}"
            )
        self._read(values.reshape(len(values), -1), Labels.along(coordinates, -values.ndim), groups)

    def _read(self, coordinates: Coordinates, labels: Labels | None, groups: Any) -> Self:
        numbers = _read_groups(groups, labels, len(coordinates))
        return self._place(coordinates, numbers, (labels, labels or Labels.along(groups, -1)))

    def _place(
        self, coordinates: Coordinates, groups: Indices, labels: Sequence[Any], order: Any = None
    ) -> Self:
        """The internal order is kept, not derived: a stored band depends on every tie in it."""
        axes = _axes_by_spread(coordinates)
        if order is None:
            order = np.lexsort((*coordinates.T, coordinates[:, axes[0]], groups))
        sorted_along = [axis for axis in axes if _rises(coordinates[order, axis], groups[order])]
        if not sorted_along:
            raise ValueError("its order does not sort its sites")
        along = sorted_along[0]
        self._set(coordinates=coordinates, groups=groups, _order=order.astype(np.int32))
        self._set(_labels=tuple(x and x.unpacked() for x in labels))
        self._set(_space=Sites(coordinates[order], groups[order], along))
        return self

    @classmethod
    def on_sphere(cls, longitude: Any, latitude: Any, *, groups: Any = None) -> "Points":
        """Sites on a globe, in degrees. Distances are chords: for near sites, degrees of arc."""
        lon = _read_coordinates(longitude, "longitude")
        lat = _read_coordinates(latitude, "latitude")
        if lon.ndim != 1 or lon.shape != lat.shape or not lon.size:
            raise ValueError(
                f"longitude and latitude must be (p,) each, got {lon.shape} and {lat.shape}."
            )
        if np.abs(lat).max() > 90:
            hint = " They look swapped: longitude comes first." * bool(np.abs(lon).max() <= 90)
            raise ValueError(
                f"latitude must be from -90 to 90, got {lat[np.abs(lat).argmax()]:g}.{hint}"
            )
        if str(getattr(longitude, "name", "")).lower() in ("lat", "latitude"):
            raise ValueError(f"longitude is named {longitude.name!r}, so the two look swapped.")
        labels = Labels.along(longitude, -1)
        lon = np.radians(lon % 360)
        lat = np.radians(reordered(lat, align(labels, Labels.along(latitude, -1), "latitude")))
        space = np.degrees([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
        return cls.__new__(cls)._read(space.round(12), labels, groups)

    @property
    def _fields(self) -> tuple[Any, ...]:
        return self.coordinates, self.groups, self._order

    def _selected(self, kept: Indices) -> "Points":
        _, groups = np.unique(self.groups[kept], return_inverse=True)
        labels = [None if x is None else x.at(kept) for x in self._labels]
        order = np.argsort(self._places[kept])
        points = type(self).__new__(type(self))
        return points._place(self.coordinates[kept], groups.astype(np.int32), labels, order)

    def _embedding(self) -> tuple[Coordinates, Indices]:
        return self.coordinates, self.groups

    def _for_labels(self, labels: Labels | None) -> Self:
        def order(own: Labels | None) -> Any:
            # An index of 0, 1, 2 was most likely never meant, unless the columns have it too.
            meant = own and labels and (not own.are_positions or own.has_those_of(labels))
            return align(labels, own, "the geometry") if meant else None

        sites, groups = map(order, self._labels)
        if sites is None and groups is None:
            return self
        moved = reordered(self.coordinates, sites, -2), reordered(self.groups, groups)
        return type(self).__new__(type(self))._place(*moved, (labels, labels))

    def __repr__(self) -> str:
        p, d = self.coordinates.shape
        groups = f", {self.groups.max() + 1} groups" if self.groups.any() else ""
        return f"Points({p} sites in {d} dimension{'s' * (d > 1)}{groups})"
