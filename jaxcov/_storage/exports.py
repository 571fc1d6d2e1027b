"""Registers the result types with ``jax.export``, so that functions using them can be saved."""

import dataclasses
import json
from typing import Any

import jax.export
import numpy as np

from jaxcov._blocks.grid_partition import GridLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.thresholding import Decisions, Deferred, Subject
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, Space
from jaxcov._columns.lattice import Axis, Lattice
from jaxcov._columns.sites import Sites
from jaxcov._estimate.blocks import BlockTests
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._linalg.band_cholesky import Triangular
from jaxcov._linalg.band_matrix import BandFactor, BandMatrix
from jaxcov._linalg.cyclic import Cyclic
from jaxcov._linalg.woodbury import Update
from jaxcov._statistics.data import Totals
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Pairs
from jaxcov._storage.column_records import geometry_from, geometry_record
from jaxcov._targets.family import Base
from jaxcov._targets.parts import Part
from jaxcov._targets.target import Target
from jaxcov._tuning.advice import Diagnosis
from jaxcov._tuning.result import Path, Tuning
from jaxcov._tuning.splits import Scheme

# The pytree node types in results: dataclasses in `_NODES`, and named tuples in `_TUPLES`.
_NODES = (Estimate, BlockTests, Subject, Cholesky, Moments, Tuning, Target)
_TUPLES = (
    Decisions, Deferred, BandMatrix, BandFactor, Triangular, Cyclic, Update, Totals, Pairs,
    Path, Diagnosis, Scheme,
)  # fmt: skip
# The types that occur in the static fields of those nodes, by name.
_STATIC: dict[str, type] = {
    kind.__name__: kind
    for kind in (Columns, Layout, GridLayout, Lattice, Sites, Axis, Options, Part, Base)
}


def _encode(x: Any) -> Any:
    """Convert a static field of a pytree node to a value that can be written as JSON."""
    if isinstance(x, Columns):
        # Labels are dropped, as they are whenever a function is traced.
        return ["Columns", None, x.omit, _encode(x.unlabelled().geometry), None]
    if isinstance(x, np.ndarray):
        return {"values": x.tolist(), "dtype": x.dtype.str}
    if isinstance(x, Geometry):
        record = geometry_record(x)
        arrays = {
            name: _encode(array) for name, array in record.arrays.items() if array is not None
        }
        return {"geometry": record.header, **arrays}
    if isinstance(x, Space):
        fields = x._fields
    elif isinstance(x, tuple):
        fields = x
    elif dataclasses.is_dataclass(x):
        fields = tuple(getattr(x, field.name) for field in dataclasses.fields(x))
    else:
        return x
    return [type(x).__name__, *map(_encode, fields)]


def _decode(code: Any) -> Any:
    """Rebuild a static field of a pytree node from the JSON value that `_encode` returned."""
    match code:
        case {"values": values, "dtype": dtype}:
            return np.array(values, dtype)
        case {"geometry": header, **arrays}:
            return geometry_from(header, {str(name): _decode(x) for name, x in arrays.items()})
        case [name, *fields]:
            found = tuple(map(_decode, fields))
            return _STATIC[name](*found) if name in _STATIC else found
    return code


def register() -> None:
    """Register the serialisation of each of jaxcov's pytree node types with ``jax.export``."""
    for kind in _TUPLES:
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"jaxcov.{kind.__name__}"
        )
    for node in _NODES:
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"jaxcov.{node.__name__}",
            serialize_auxdata=lambda static: json.dumps(_encode(static)).encode(),
            deserialize_auxdata=lambda text: _decode(json.loads(text)),
        )
