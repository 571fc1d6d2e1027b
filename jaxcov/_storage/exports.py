"""Lets ``jax.export`` serialise functions that take or return our results."""

import dataclasses
import json
from typing import Any

import jax.export
import numpy as np

from jaxcov._blocks.grid_partition import GridLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.screening import Unmeasured
from jaxcov._blocks.thresholding import Thresholded, Verdicts
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, Space
from jaxcov._columns.grid import Axis, Lattice
from jaxcov._columns.points import Sites
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._linalg.band_cholesky import Triangular
from jaxcov._linalg.cyclic import Reduction, Stage
from jaxcov._linalg.structured import Structured
from jaxcov._linalg.woodbury import Update
from jaxcov._statistics.data import Totals
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Pairs
from jaxcov._storage.records import geometry_from, geometry_record
from jaxcov._targets.family import Base
from jaxcov._targets.parts import Part
from jaxcov._targets.target import Target
from jaxcov._tuning.advice import Diagnosis
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.scan import Path
from jaxcov._tuning.splits import Scheme

# The results' pytree nodes, and the types in their static fields.
_NODES = (Estimate, Cholesky, Moments, Tuning, Target, Unmeasured)
_TUPLES = (Thresholded, Verdicts, Triangular, Reduction, Stage, Update, Structured, Totals, Pairs)
_STATIC: dict[str, Any] = {
    x.__name__: x for x in (Columns, Layout, GridLayout, Lattice, Sites, Axis, Options, Part, Base)
}


def _encode(x: Any) -> Any:
    x = x.replace(labels=None) if isinstance(x, Columns) else x  # as in any trace
    if isinstance(x, np.ndarray):
        return {"values": x.tolist(), "dtype": x.dtype.str}
    if isinstance(x, Geometry):
        header, arrays = geometry_record(x)
        return {"geometry": header, **{name: _encode(array) for name, array in arrays.items()}}
    if isinstance(x, (Space, tuple)):
        return [type(x).__name__, *map(_encode, x._fields if isinstance(x, Space) else x)]
    if dataclasses.is_dataclass(x):
        return [type(x).__name__, *(_encode(getattr(x, f.name)) for f in dataclasses.fields(x))]
    return x


def _decode(code: Any) -> Any:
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
    """Tell JAX how to write each node."""
    for kind in (*_TUPLES, Path, Diagnosis, Scheme):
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
