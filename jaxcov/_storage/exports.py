"""Lets ``jax.export`` serialise functions that take or return our results."""

import dataclasses
import json
from typing import Any

import jax.export

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.screening import Unmeasured
from jaxcov._blocks.thresholding import Thresholded, Verdicts
from jaxcov._columns.columns import Columns
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._linalg.band_cholesky import Triangular
from jaxcov._linalg.cyclic import Reduction, Stage
from jaxcov._linalg.structured import Structured
from jaxcov._linalg.woodbury import Update
from jaxcov._statistics.data import Totals
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Pairs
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
_STATIC: dict[str, Any] = {kind.__name__: kind for kind in (Columns, Layout, Options, Part, Base)}


def _encode(x: Any) -> Any:
    x = x.replace(labels=None) if isinstance(x, Columns) else x  # as in any trace
    if not (isinstance(x, tuple) or type(x) in _STATIC.values()):
        return x
    fields = x if isinstance(x, tuple) else (getattr(x, f.name) for f in dataclasses.fields(x))
    return [type(x).__name__, *map(_encode, fields)]


def _decode(code: Any) -> Any:
    if not isinstance(code, list):
        return code
    fields = map(_decode, code[1:])
    return tuple(fields) if code[0] == "tuple" else _STATIC[code[0]](*fields)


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
