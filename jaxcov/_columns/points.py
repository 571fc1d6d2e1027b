"""`Points`: columns at scattered sites, as the user describes them."""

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

# A latitude this many degrees past a pole is the pole: float32 steps by 8e-6 there.
_PAST_THE_POLE = 1e-4


def _read_coordinates(given: Any, name: str) -> Coordinates:
    """An argument as finite floats, in whatever shape it has."""
    if is_traced(given):
        raise TypeError(f"{name} set array shapes, so make the Points outside jit.")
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
    """The label that a site's group goes by: a number's text, if that is among the ``labels``.

    A long column of chromosomes is read in pieces, and so may come with both 2 and "2".
    """
    if not isinstance(label, numbers.Real):
        return label
    spellings = [str(label)]
    if label % 1 == 0:
        spellings += [str(math.floor(label)), f"{math.floor(label)}.0"]
    return next((text for text in spellings if text in labels), label)


def _read_groups(groups: Any, labels: Labels | None, p: int) -> Indices:
    """The number of each site's group, for ``p`` sites with these labels."""
    if groups is None:
        return np.zeros(p, np.int32)
    values = np.asarray(groups, object)
    if values.shape != (p,):
        raise ValueError(f"groups must have {p} labels, one a site; got shape {values.shape}.")
    names = reordered(values, align(labels, Labels.along(groups, -1), "groups")).tolist()
    if np.ma.is_masked(with_fill_masked(groups)) or any(map(is_null, names)):
        raise ValueError("groups has a missing label. Give every site one.")
    distinct = set(names)
    group_of = {name: _group_of(name, distinct) for name in distinct}
    codes = {group: code for code, group in enumerate(sorted(set(group_of.values()), key=str))}
    return np.array([codes[group_of[name]] for name in names], np.int32)


def _within_poles(latitude: Coordinates, longitude: Coordinates) -> Coordinates:
    """Latitudes from -90 to 90. Those that are past a pole by more than rounding are refused."""
    furthest = latitude[np.abs(latitude).argmax()]
    if abs(furthest) > 90 + _PAST_THE_POLE:
        hint = ""
        if np.abs(longitude).max() <= 90 + _PAST_THE_POLE:
            hint = " They look swapped: longitude comes first."
        raise ValueError(f"latitude must be from -90 to 90, got {furthest:g}.{hint}")
    return np.clip(latitude, -90, 90)


def _order_for(columns: Labels | None, own: Labels | None) -> Order | None:
    """Where each of a table's columns is among sites labelled ``own``; ``None`` for by position."""
    if columns is None or own is None:
        return None
    # An index of 0, 1, 2 was most likely never meant, unless the columns have it too.
    if own.are_positions and not own.has_those_of(columns):
        return None
    return align(columns, own, "the geometry")


def _axes_by_spread(coordinates: Coordinates) -> list[int]:
    """The numbers of the coordinates, from the one along which the sites spread most."""
    spread = np.std(coordinates / (np.abs(coordinates).max() or 1), axis=0)
    return np.argsort(-np.round(spread, 9), kind="stable").tolist()


def _order_along(axis: int, coordinates: Coordinates, groups: Indices) -> NDArray[np.intp]:
    """The sites by group, and within one by a coordinate."""
    return np.lexsort((*coordinates.T, coordinates[:, axis], groups))


class _SortingAxes(NamedTuple):
    """The coordinate that varies most: among all the sites, and among those that are no outposts.

    The blocks follow the order along the first. The second gives the narrower band.
    """

    of_all: int
    of_bulk: int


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
            factors link them. A number and its text, such as 2 and "2", are one group.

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
    _space: Sites
    _labels: tuple[Labels | None, Labels | None]  # of the coordinates, and of the groups

    def __init__(self, coordinates: Any, *, groups: Any = None) -> None:
        values = _read_coordinates(coordinates, "coordinates")
        if not values.size or values.ndim not in (1, 2) or values[0].size > 3:
            hint = " It looks transposed." if values.ndim == 2 and 0 < len(values) <= 3 else ""
            raise ValueError(
                f"coordinates must be (p,) or (p, d) with d up to 3, got {values.shape}.{hint}"
            )
        labels = Labels.along(coordinates, -values.ndim)
        self._read(values.reshape(len(values), -1), labels, groups)
        self._keep_form(coordinates)

    def _keep_form(self, coordinates: Any) -> Self:
        """Note the dimension along which an xarray has the sites."""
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
        """Points with no sites yet, for `_read` or `_place` to fill in."""
        return cls.__new__(cls)

    def _read(self, coordinates: Coordinates, labels: Labels | None, groups: Any) -> Self:
        """Fill in checked coordinates that have these labels, and the user's ``groups``."""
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
        """Fill in checked sites, and sort them unless their internal ``order`` is given.

        That order is kept and not derived again, since a stored band depends on every tie in it.
        """
        axes = _axes_by_spread(coordinates)
        if order is None:
            order = _order_along(axes[0], coordinates, groups)
        sorted_along = [axis for axis in axes if _rises(coordinates[order, axis], groups[order])]
        if not sorted_along:
            raise ValueError("its order does not sort its sites")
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
        """Sites on a globe, in degrees. Distances are chords: for near sites, degrees of arc."""
        lon = _read_coordinates(longitude, "longitude")
        lat = _read_coordinates(latitude, "latitude")
        if lon.ndim != 1 or lon.shape != lat.shape or not lon.size:
            raise ValueError(
                f"longitude and latitude must be (p,) each, got {lon.shape} and {lat.shape}."
            )
        lat = _within_poles(lat, lon)
        if str(getattr(longitude, "name", "")).lower() in ("lat", "latitude"):
            raise ValueError(f"longitude is named {longitude.name!r}, so the two look swapped.")
        labels = Labels.along(longitude, -1)
        lon = np.radians(lon % 360)
        lat = np.radians(reordered(lat, align(labels, Labels.along(latitude, -1), "latitude")))
        space = np.degrees([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
        return cls._blank()._read(space.round(12), labels, groups)._keep_form(longitude)

    @functools.cached_property
    def _are_on_sphere(self) -> bool:
        """Whether the sites lie on the sphere of `on_sphere`, whose radius is a radian."""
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
        return _SortingAxes(_axes_by_spread(self.coordinates)[0], _axes_by_spread(bulk)[0])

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
