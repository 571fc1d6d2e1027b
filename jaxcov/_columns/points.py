"""Defines `Points`, the public geometry for columns that are measured at scattered sites."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.fill_values import with_fill_masked
from jaxcov._columns.forms import Form, is_xarray
from jaxcov._columns.geometry import Fields, Geometry, Indices
from jaxcov._columns.labels import Labels, Order, align, is_null, reordered
from jaxcov._columns.sites import Coordinates, Sites, remote_sites
from jaxcov._runtime.tracing import is_traced

# A latitude up to this many degrees beyond ±90 is treated as rounding error and clipped. The
# spacing of float32 values is 8e-6 there.
_POLE_TOLERANCE = 1e-4


def _read_coordinates(given: Any, name: str) -> Coordinates:
    """Convert the argument ``name`` to a float array, and raise unless all values are finite."""
    if is_traced(given):
        raise TypeError(
            f"The values of {name} determine array shapes, so create the Points outside jit."
        )
    if np.ma.is_masked(with_fill_masked(given)):
        raise ValueError(
            f"{name} must be finite, but some are masked or fill values. Drop those columns."
        )
    values = np.asarray(given)
    has_text = values.dtype == object and any(isinstance(x, str) for x in values.flat)
    if has_text or values.dtype.kind not in "iufO":
        raise TypeError(f"{name} must be numbers, got {values.dtype}. Give dates as day numbers.")
    try:
        values = values.astype(float)
    except TypeError:
        raise ValueError(f"{name} must be finite numbers, with none missing.") from None
    bad = ~np.isfinite(values)
    if bad.any():
        site = np.argwhere(np.atleast_1d(bad))[0][0]
        raise ValueError(f"{name} must be finite, but site {site} has {values[bad][0]}.")
    return values


def _group_of(label: Any, labels: set[Any]) -> Any:
    """Return the string form of a numeric group label if ``labels`` has it, and else the label.

    This merges the groups 2 and "2". A long column of chromosome names can contain both, because
    file readers infer the type of each chunk separately.
    """
    if not isinstance(label, numbers.Real):
        return label
    spellings = [str(label)]
    if label % 1 == 0:
        spellings += [str(math.floor(label)), f"{math.floor(label)}.0"]
    return next((text for text in spellings if text in labels), label)


def _read_groups(groups: Any, labels: Labels | None, p: int) -> Indices:
    """Validate the ``groups`` argument, and return an integer group code for each of ``p`` sites.

    If ``groups`` has an index, it is first aligned to ``labels``, the labels of the sites.
    """
    if groups is None:
        return np.zeros(p, np.int32)
    values = np.asarray(groups, object)
    if values.shape != (p,):
        raise ValueError(f"groups must have {p} labels, one per site; got shape {values.shape}.")
    names = reordered(values, align(labels, Labels.along(groups, -1), "groups")).tolist()
    if np.ma.is_masked(with_fill_masked(groups)) or any(map(is_null, names)):
        raise ValueError("groups has a missing label. Assign every site to a group.")
    distinct = set(names)
    group_of = {name: _group_of(name, distinct) for name in distinct}
    codes = {group: code for code, group in enumerate(sorted(set(group_of.values()), key=str))}
    return np.array([codes[group_of[name]] for name in names], np.int32)


def _clip_latitudes(latitude: Coordinates, longitude: Coordinates) -> Coordinates:
    """Clip latitudes to [-90, 90], and raise if any is outside by more than rounding error.

    ``longitude`` is used only to suggest, in the error, that the two arguments were swapped.
    """
    furthest = latitude[np.abs(latitude).argmax()]
    if abs(furthest) > 90 + _POLE_TOLERANCE:
        hint = ""
        if np.abs(longitude).max() <= 90 + _POLE_TOLERANCE:
            hint = " The two arguments look swapped: longitude comes first."
        raise ValueError(f"latitude must be from -90 to 90, got {furthest:g}.{hint}")
    return np.clip(latitude, -90, 90)


def _order_for(columns: Labels | None, own: Labels | None) -> Order | None:
    """Return the position of each of a table's column labels among the site labels ``own``.

    The result is ``None`` if the sites are to be matched to the columns by position.
    """
    if columns is None or own is None:
        return None
    # A default index 0, 1, 2, ... is probably not meant as labels, unless the columns have it too.
    if own.are_positions and not own.has_same_labels(columns):
        return None
    return align(columns, own, "the geometry")


def _axes_by_std(coordinates: Coordinates) -> list[int]:
    """Return the indices of the coordinate axes, by decreasing standard deviation of the sites."""
    std = np.std(coordinates / (np.abs(coordinates).max() or 1), axis=0)
    return np.argsort(-np.round(std, 9), kind="stable").tolist()


def _order_along(axis: int, coordinates: Coordinates, groups: Indices) -> NDArray[np.intp]:
    """Return the indices that sort the sites by group, and then by the coordinate ``axis``."""
    return np.lexsort((*coordinates.T, coordinates[:, axis], groups))


class _SortingAxes(NamedTuple):
    """Two choices of the coordinate axis by which to sort the sites.

    Attributes:
        of_all: The axis with the largest standard deviation over all sites. Block thresholding uses
            the order along this axis.
        of_bulk: The axis with the largest standard deviation when remote sites (the few that lie
            far from all others) are left out. Sorting along this axis gives the narrower band.
    """

    of_all: int
    of_bulk: int


def _is_sorted(coordinate: Coordinates, groups: Indices) -> bool:
    """Return whether the sites are sorted by group, and by ``coordinate`` within each group."""
    group_steps = np.diff(groups)
    within_group = (group_steps == 0) & (np.diff(coordinate) >= 0)
    return bool(np.all((group_steps > 0) | within_group))


class Points(Geometry):
    """A geometry whose columns are scattered sites: weather stations, depths, or genetic loci.

    Args:
        coordinates: The position of each column's site, with shape ``(p,)``, or ``(p, d)`` with
            ``d`` up to 3. All coordinates must be in the same unit. The sites may be in any order,
            and may repeat. A pandas or xarray index is aligned to the column labels of the data.
        groups: A group label for each site, such as its chromosome. Sites in different groups are
            treated as infinitely far apart, so only factors can give them a nonzero covariance. A
            number and its string form, such as 2 and "2", denote the same group.

    Attributes:
        coordinates: The positions, with shape ``(p, d)``. For `on_sphere`, these are Cartesian
            coordinates in three dimensions, scaled so that one degree of arc has length 1.
        groups: The integer code of each site's group.

    Examples:
        >>> depths = jaxcov.Points(np.sqrt(np.arange(100)))
        >>> jaxcov.fit(X, 1.0, shrinkage=0.5, target={"sample, radius 2": 1}, geometry=depths).shape
        (100, 100)
    """

    coordinates: Coordinates
    groups: Indices
    _space: Sites
    _labels: tuple[Labels | None, Labels | None]  # the labels of the coordinates and of the groups

    def __init__(self, coordinates: Any, *, groups: Any = None) -> None:
        values = _read_coordinates(coordinates, "coordinates")
        if not values.size or values.ndim not in (1, 2) or values[0].size > 3:
            hint = " It looks transposed." if values.ndim == 2 and 0 < len(values) <= 3 else ""
            raise ValueError(
                "coordinates must have shape (p,) or (p, d) with d up to 3, "
                f"got {values.shape}.{hint}"
            )
        labels = Labels.along(coordinates, -values.ndim)
        self._read(values.reshape(len(values), -1), labels, groups)
        self._keep_form(coordinates)

    def _keep_form(self, coordinates: Any) -> Self:
        """Record the sites' dimension if ``coordinates`` is an xarray, and return ``self``."""
        form = Form.of(coordinates, coordinates.dims[:1]) if is_xarray(coordinates) else None
        if form is not None and form.are_named:
            self._set(_form=form)
        return self

    @property
    def _column_labels(self) -> Labels | None:
        coordinate_labels, _ = self._labels
        return coordinate_labels

    def _unlabelled(self) -> Self:
        is_labelled = any(self._labels) or self._form is not None
        return self._with(_labels=(None, None), _form=None) if is_labelled else self

    @classmethod
    def _blank(cls) -> Self:
        """Return an uninitialized instance, to be filled in by `_read` or `_place`."""
        return cls.__new__(cls)

    def _read(self, coordinates: Coordinates, labels: Labels | None, groups: Any) -> Self:
        """Initialize the instance from validated coordinates, their labels and raw ``groups``.

        ``groups`` is the user's argument, and is validated here. Returns ``self``.
        """
        codes = _read_groups(groups, labels, len(coordinates))
        group_labels = labels or Labels.along(groups, -1)
        return self._place(coordinates, codes, (labels, group_labels))

    def _place(
        self,
        coordinates: Coordinates,
        groups: Indices,
        labels: Sequence[Labels | None],
        order: NDArray[np.integer] | None = None,
    ) -> Self:
        """Initialize the instance from validated coordinates and group codes, and return ``self``.

        The sites are sorted by group and then by the coordinate that varies most, unless that
        permutation is passed as ``order``. A given order is not recomputed, because a stored band
        depends on how its ties were broken. ``labels`` holds the labels of the coordinates and the
        labels of the groups.
        """
        axes = _axes_by_std(coordinates)
        if order is None:
            order = _order_along(axes[0], coordinates, groups)
        sorted_along = [
            axis for axis in axes if _is_sorted(coordinates[order, axis], groups[order])
        ]
        if not sorted_along:
            raise ValueError("the stored order of the sites is not sorted along any coordinate")
        self._set(
            coordinates=coordinates,
            groups=groups,
            _order=order.astype(np.int32),
            _labels=tuple(None if own is None else own.unpacked() for own in labels),
            _space=Sites(coordinates[order], groups[order], along=sorted_along[0]),
        )
        return self

    @classmethod
    def on_sphere(cls, longitude: Any, latitude: Any, *, groups: Any = None) -> "Points":
        """Create a geometry of sites on a globe, from longitudes and latitudes in degrees.

        Distances are measured along chords, and are approximately degrees of arc for nearby sites.
        """
        lon = _read_coordinates(longitude, "longitude")
        lat = _read_coordinates(latitude, "latitude")
        if lon.ndim != 1 or lon.shape != lat.shape or not lon.size:
            raise ValueError(
                "longitude and latitude must both have shape (p,), "
                f"got {lon.shape} and {lat.shape}."
            )
        lat = _clip_latitudes(lat, lon)
        if str(getattr(longitude, "name", "")).lower() in ("lat", "latitude"):
            raise ValueError(
                f"longitude is named {longitude.name!r}, so the two arguments look swapped. "
                "Pass longitude first, and latitude second."
            )
        labels = Labels.along(longitude, -1)
        lon = np.radians(lon % 360)
        lat = np.radians(reordered(lat, align(labels, Labels.along(latitude, -1), "latitude")))
        space = np.degrees([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
        return cls._blank()._read(space.round(12), labels, groups)._keep_form(longitude)

    @functools.cached_property
    def _are_on_sphere(self) -> bool:
        """Whether all sites lie on the sphere that `on_sphere` uses, whose radius is 180 / π."""
        if self.coordinates.shape[1] != 3:
            return False
        return np.allclose(np.hypot.reduce(self.coordinates, axis=1), np.degrees(1))

    @property
    def _fields(self) -> Fields:
        return self.coordinates, self.groups, self._order

    def _selected(self, kept: Indices) -> "Points":
        _, groups = np.unique(self.groups[kept], return_inverse=True)
        labels = [None if x is None else x.at(kept) for x in self._labels]
        order = np.argsort(self._places[kept])
        return self._blank()._place(self.coordinates[kept], groups.astype(np.int32), labels, order)

    def _embedding(self) -> tuple[Coordinates, Indices]:
        return self.coordinates, self.groups

    def _for_labels(self, labels: Labels | None) -> Self:
        coordinate_labels, group_labels = self._labels
        site_order = _order_for(labels, coordinate_labels)
        group_order = _order_for(labels, group_labels)
        if site_order is None and group_order is None:
            return self
        coordinates = reordered(self.coordinates, site_order, axis=-2)
        groups = reordered(self.groups, group_order)
        return self._blank()._place(coordinates, groups, (labels, labels))

    @functools.cached_property
    def _sorting_axes(self) -> _SortingAxes:
        bulk = self.coordinates[~remote_sites(self.coordinates)]
        return _SortingAxes(_axes_by_std(self.coordinates)[0], _axes_by_std(bulk)[0])

    def _sorted_for(self, *, blocks: bool) -> Self:
        axes = self._sorting_axes
        wanted = axes.of_all if blocks else axes.of_bulk
        if axes.of_all == axes.of_bulk or self._space.along == wanted:
            return self
        order = _order_along(wanted, self.coordinates, self.groups)
        return (
            self._blank()
            ._place(self.coordinates, self.groups, self._labels, order)
            ._with(_form=self._form)
        )

    @property
    def _misleading_remote_site(self) -> int | None:
        axes = self._sorting_axes
        if axes.of_all == axes.of_bulk or self._space.along == axes.of_bulk:
            return None
        coordinate = self.coordinates[:, axes.of_all]
        return int(np.argmax(np.abs(coordinate - np.median(coordinate))))

    def __repr__(self) -> str:
        p, d = self.coordinates.shape
        dimensions = "1 dimension" if d == 1 else f"{d} dimensions"
        groups = f", {self.groups.max() + 1} groups" if self.groups.any() else ""
        return f"Points({p} sites in {dimensions}{groups})"
