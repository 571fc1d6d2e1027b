"""Defines `Form`, which records the xarray dimensions and coordinates of a data set's columns."""

import dataclasses
import datetime
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas
    import xarray


def is_xarray(X: Any) -> bool:
    """Return whether ``X`` is an ``xarray.DataArray`` or behaves like one.

    Checking for ``dims`` alone is not enough, because an HDF5 array has that attribute too.
    """
    return all(hasattr(X, name) for name in ("dims", "ndim", "transpose"))


def coordinates_of(X: Any) -> Mapping[Hashable, Any]:
    """Return the coordinates of an xarray, or an empty mapping for a bare ``xarray.Variable``."""
    return getattr(X, "coords", {})


def index_of(X: Any, dim: Hashable) -> "pandas.Index | None":
    """Return the coordinate that has the name of the dimension ``dim``, as a pandas index.

    The result is ``None`` if the xarray has no such coordinate.
    """
    coordinates = coordinates_of(X)
    if dim not in coordinates or coordinates[dim].dims != (dim,):
        return None
    # `X.get_index` fails for an index that computes its coordinates, and is not a pandas index.
    index = getattr(getattr(X, "xindexes", {}).get(dim), "index", None)
    if hasattr(index, "get_loc"):
        return X.get_index(dim)
    import pandas

    return pandas.Index(coordinates[dim].values, name=dim, tupleize_cols=False)


class Coordinate(NamedTuple):
    """One coordinate of an xarray, with its values flattened in the C order of its dimensions."""

    name: Hashable
    dims: tuple[Hashable, ...]
    values: tuple[Hashable, ...]


def _is_label(value: object) -> bool:
    """Return whether an item of an array of objects can be compared and saved as a label."""
    kinds = (str, bytes, int, float, np.number, datetime.date, datetime.time, datetime.timedelta)
    is_of_pandas = type(value).__name__ in ("Period", "Interval", "NAType")
    return value is None or isinstance(value, kinds) or is_of_pandas


def _as_labels(values: np.ndarray) -> tuple[Hashable, ...] | None:
    """Convert a coordinate's values to labels, or return ``None`` if they cannot serve as such."""
    if values.dtype.kind in "mM":
        import pandas

        return tuple(pandas.Index(values))
    if values.dtype.kind == "O":
        # The dates of a climate model's calendar cannot be saved, but their text can.
        items = tuple(str(x) if hasattr(x, "calendar") else x for x in values)
        return items if all(map(_is_label, items)) else None
    return tuple(values.tolist()) if values.dtype.kind in "biufSUT" else None


def _sufficient(coordinates: list[Coordinate]) -> list[Coordinate]:
    """Choose the coordinates that label a dimension without an index.

    Numbers and text are used alone if they tell all positions apart, so that stations, for example,
    still match if the dates of their last reports differ. Otherwise every coordinate is used.
    """
    plain = [x for x in coordinates if all(isinstance(v, (str, int, float)) for v in x.values)]
    if any(len(x.dims) > 1 for x in plain):
        return plain
    keys = list(zip(*(x.values for x in plain), strict=True))
    return plain if plain and len(set(keys)) == len(keys) else coordinates


@dataclasses.dataclass(frozen=True)
class Form:
    """The names, sizes and coordinates of some dimensions of an xarray, without its data.

    Attributes:
        coordinates: The coordinates that depend only on these dimensions. A dimension's index is
            the coordinate that has the dimension's name.
        stacked: If there is one dimension and it has a ``MultiIndex``, as after ``stack``, the
            names of the index's levels.
    """

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coordinates: tuple[Coordinate, ...]
    stacked: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, X: Any, dims: Sequence[Hashable]) -> "Form":
        """Record the names, sizes and coordinates of the dimensions ``dims`` of an xarray."""
        coordinates = []
        stacked: tuple[Hashable, ...] = ()
        for dim in dims:
            index = index_of(X, dim)
            if index is not None and index.nlevels > 1 and len(dims) == 1:
                stacked = tuple(index.names)
                levels = {name: index.get_level_values(name) for name in stacked}
                coordinates += [Coordinate(name, (dim,), tuple(x)) for name, x in levels.items()]
            elif index is not None:
                coordinates.append(Coordinate(dim, (dim,), tuple(index)))
        for name in sorted(set(coordinates_of(X)) - {*dims, *stacked}, key=str):
            variable = X.coords[name].variable
            along = tuple(dim for dim in dims if dim in variable.dims)
            if not along or len(along) < variable.ndim:
                continue
            values = _as_labels(np.transpose(variable.values, variable.get_axis_num(along)).ravel())
            if values is not None:
                coordinates.append(Coordinate(name, along, values))
        return cls(tuple(dims), tuple(X.sizes[dim] for dim in dims), tuple(coordinates), stacked)

    @property
    def are_named(self) -> bool:
        """Whether there are any coordinates, or any names other than xarray's default ``dim_0``."""
        has_default_names = all(str(dim).startswith("dim_") for dim in self.dims)
        return bool(self.coordinates) or not has_default_names

    @property
    def is_indexed(self) -> bool:
        """Whether at least one of the dimensions has an xarray index."""
        return bool(self.stacked) or any(x.name in self.dims for x in self.coordinates)

    def identifying(self) -> list[Coordinate]:
        """Return the coordinates whose values together identify each cell of these dimensions.

        For each dimension, this is its index if it has one, and otherwise its other coordinates. A
        dimension with neither gets the coordinate 0, 1, 2 and so on.
        """
        by_name = {x.name: x for x in self.coordinates}
        found = {name: by_name[name] for name in self.stacked}
        for dim, size in zip(self.dims, self.shape, strict=True):
            along = [x for x in self.coordinates if dim in x.dims]
            if dim in by_name or not along:
                found[dim] = by_name.get(dim, Coordinate(dim, (dim,), tuple(range(size))))
            elif not self.stacked:
                found |= {x.name: x for x in _sufficient(along)}
        return list(found.values())

    def _indices_into(self, coordinate: Coordinate) -> np.ndarray:
        """Return, for each cell in C order, the index of its value in ``coordinate.values``."""
        sizes = zip(self.dims, self.shape, strict=True)
        shape = [size if dim in coordinate.dims else 1 for dim, size in sizes]
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.shape).ravel()

    def cells(self) -> tuple[Hashable, ...]:
        """Return a label for each cell in C order, made of its `identifying` coordinate values."""
        levels = self.identifying()
        if len(levels) == len(self.dims) == 1:
            return levels[0].values
        if [level.dims for level in levels] == [(dim,) for dim in self.dims]:
            return tuple(itertools.product(*(level.values for level in levels)))
        by_level = [map(x.values.__getitem__, self._indices_into(x).tolist()) for x in levels]
        return tuple(zip(*by_level, strict=True)) if len(levels) > 1 else tuple(by_level[0])

    def at(self, places: Sequence[int] | np.ndarray) -> "Form":
        """Return this record of one xarray dimension, restricted to the positions ``places``."""
        coordinates = [
            x._replace(values=tuple(x.values[place] for place in places)) for x in self.coordinates
        ]
        return dataclasses.replace(self, shape=(len(places),), coordinates=tuple(coordinates))

    def holding(self, values: np.ndarray, leading: Sequence[Hashable]) -> "xarray.DataArray":
        """Wrap ``values`` in a ``DataArray`` with the dimensions and coordinates recorded here.

        Those dimensions are the last axes of ``values``, and ``leading`` names the other axes.
        """
        import pandas
        import xarray

        sizes = dict(zip(self.dims, self.shape, strict=True))
        coordinates: dict[Hashable, tuple[tuple[Hashable, ...], Any]] = {}
        for name, dims, labels in self.coordinates:
            flat = pandas.Index(labels, tupleize_cols=False)
            shaped = flat if len(dims) == 1 else flat.to_numpy().reshape([sizes[x] for x in dims])
            coordinates[name] = (dims, shaped)
        array = xarray.DataArray(values, dims=(*leading, *self.dims), coords=coordinates)
        return array.set_index(dict.fromkeys(self.dims, self.stacked)) if self.stacked else array
