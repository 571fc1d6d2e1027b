"""Converts column labels and geometries to and from the header and arrays of a saved file."""

import math
from typing import Any

import numpy as np

from jaxcov._columns.columns import Columns
from jaxcov._columns.forms import Coordinate, Form
from jaxcov._columns.geometry import Geometry, Unordered
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels
from jaxcov._columns.points import Points
from jaxcov._input.table import omits
from jaxcov._runtime.arguments import one_of
from jaxcov._storage import label_codes
from jaxcov._storage.archive import Arrays, Header
from jaxcov._storage.contents import Contents, Record


def geometry_record(geometry: Geometry) -> Record:
    """Convert a geometry to the header entries and arrays that are saved."""
    if isinstance(geometry, Grid):
        header = {
            "kind": "Grid",
            "shape": geometry.shape,
            "periodic": geometry.periodic,
            "unordered": geometry.unordered,
        }
        return Record(header, {"order": geometry._order, "mask": geometry.mask})
    if isinstance(geometry, Unordered):
        return Record({"kind": "Unordered"}, {})
    assert isinstance(geometry, Points)
    return Record(
        {"kind": "Points"},
        {"order": geometry._order, "coordinates": geometry.coordinates, "groups": geometry.groups},
    )


def _grid_from(header: Header, arrays: Arrays, labels: Labels | None) -> Grid:
    order = arrays.pop("order")
    grid = Grid(
        header["shape"],
        periodic=header["periodic"],
        unordered=header["unordered"],
        mask=arrays.pop("mask", None),
    )
    if len(grid) != order.size or not np.array_equal(grid._order, order):
        raise ValueError("its stored column order does not match its geometry")
    grid._set(_labels=None if grid.mask is None else labels)
    return grid


def _points_from(arrays: Arrays, labels: Labels | None) -> Points:
    order = arrays.pop("order")
    groups = arrays.pop("groups")
    points = Points(arrays.pop("coordinates"))
    are_numbers = groups.dtype.kind == order.dtype.kind == "i" and groups.shape == (len(points),)
    if not (are_numbers and np.array_equal(np.sort(order), np.arange(len(points)))):
        raise ValueError("its stored column order does not match its geometry")
    return points._place(points.coordinates, groups.astype(np.int32), (labels, labels), order)


def geometry_from(header: Header, arrays: Arrays, labels: Labels | None = None) -> Geometry:
    """Rebuild a geometry from a saved header and arrays.

    The arrays that are used are removed from ``arrays``. ``labels`` are the column labels, if any.
    """
    kind = one_of("The geometry's kind", header["kind"], ("Grid", "Points", "Unordered"))
    if kind == "Unordered":
        return Unordered()
    if kind == "Grid":
        return _grid_from(header, arrays, labels)
    return _points_from(arrays, labels)


def _form_record(form: Form) -> Header:
    """Convert the dimensions and coordinates of xarray input to entries of the JSON header."""
    return {
        "dims": label_codes.encode(form.dims),
        "shape": form.shape,
        "coordinates": [label_codes.encode(tuple(x)) for x in form.coordinates],
        "stacked": label_codes.encode(form.stacked),
    }


def _tuple_from(code: label_codes.Code) -> tuple[Any, ...]:
    items = label_codes.decode(code)
    if not isinstance(items, tuple):
        raise ValueError(f"its xarray metadata has {code!r} where a tuple is expected")
    return items


def _form_from(header: Header, shapes: list[tuple[int, ...]]) -> Form:
    """Rebuild the dimensions and coordinates of xarray input from a saved header.

    Raise ``ValueError`` if the stored shape is not in ``shapes``, or does not match the
    coordinates.
    """
    form = Form(
        dims=_tuple_from(header["dims"]),
        shape=tuple(header["shape"]),
        coordinates=tuple(Coordinate(*_tuple_from(code)) for code in header["coordinates"]),
        stacked=_tuple_from(header["stacked"]),
    )
    sizes = dict(zip(form.dims, form.shape, strict=True))
    counts = [(len(x.values), math.prod(sizes[dim] for dim in x.dims)) for x in form.coordinates]
    if form.shape not in shapes or any(found != wanted for found, wanted in counts):
        raise ValueError("its xarray dimensions and coordinates do not match its columns")
    return form


def columns_record(columns: Columns) -> Record:
    """Convert column metadata (labels, NaN policy, xarray coordinates and geometry) for saving."""
    labels = columns.labels
    header: Header = {"nan_policy": "omit" if columns.omit else "raise", "columns": None}
    if labels is not None:
        header["columns"] = [label_codes.encode(label) for label in labels.values]
        if labels.names:
            header["column_levels"] = [label_codes.encode(name) for name in labels.names]
        if labels.implied:
            header["columns_are_implied"] = True
    if columns.form is not None:
        header["form"] = _form_record(columns.form)
    if columns.geometry is None:
        return Record(header, {})
    geometry = geometry_record(columns.geometry)
    return Record(header | {"version": 2, "geometry": geometry.header}, geometry.arrays)


def _labels_from(header: Header, p: int) -> Labels | None:
    codes = header["columns"]
    if codes is None:
        return None
    if not isinstance(codes, list) or len(codes) != p:
        raise ValueError(f"it has {p} columns, but does not have a list of {p} labels")
    levels = header.get("column_levels")
    names = tuple(map(label_codes.decode, levels)) if levels else None
    return Labels(tuple(map(label_codes.decode, codes)), names, "columns_are_implied" in header)


def columns_from(header: Header, contents: Contents) -> Columns:
    """Rebuild the column metadata (labels, NaN policy, coordinates, geometry) of a saved file."""
    labels = _labels_from(header, contents.p)
    geometry = None
    if header["version"] == 2 or (header["version"] > 2 and "geometry" in header):
        geometry = geometry_from(header["geometry"], contents.left, labels)
        if not geometry._suits(contents.p):
            raise ValueError(f"it has {contents.p} columns, but its geometry has {len(geometry)}")
    form = None
    if "form" in header:
        shapes = [(contents.p,), *([geometry.shape] if isinstance(geometry, Grid) else [])]
        form = _form_from(header["form"], shapes)
    return Columns(labels, omits(header["nan_policy"]), geometry, form)
