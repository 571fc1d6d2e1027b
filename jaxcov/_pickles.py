"""Pickles the result objects as versioned plain state.

A pickle names no class of the package. For each object it holds a call of `restore` with a tag, a
version number, and the object's attributes by name, in which arrays are NumPy's. A class can
therefore be moved or renamed freely, as long as it keeps its tag in `_CLASSES`. This module and the
name `restore` are written into every pickle, and must stay as they are.

To rename, remove or reinterpret an attribute, raise `VERSION` and convert the older state in
`restore`. A new attribute needs only a default.
"""

import copyreg
import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxcov._api.cross_validation import CrossValidation
from jaxcov._blocks.grid_partition import GridLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout, Partition
from jaxcov._blocks.rules import OwnRule
from jaxcov._blocks.thresholding import Decisions, Deferred, Subject
from jaxcov._columns.columns import Columns
from jaxcov._columns.forms import Coordinate, Form
from jaxcov._columns.geometry import ByValue, Unordered
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels
from jaxcov._columns.lattice import Axis, Lattice
from jaxcov._columns.points import Points
from jaxcov._columns.sites import Sites
from jaxcov._estimate.blocks import Blocks, BlockTests, ScatteredBlocks
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.conditional import Conditional
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.gaussian import Prior
from jaxcov._linalg.band_cholesky import Triangular
from jaxcov._linalg.band_matrix import BandFactor, BandMatrix
from jaxcov._linalg.cyclic import Cyclic
from jaxcov._linalg.woodbury import Update
from jaxcov._runtime import float64
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.data import Totals
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Pairs
from jaxcov._studies import Cell, Results, Scores, Study
from jaxcov._targets.family import Base
from jaxcov._targets.parts import Part
from jaxcov._targets.target import Target
from jaxcov._tuning.advice import Diagnosis
from jaxcov._tuning.result import Path, Tuning
from jaxcov._tuning.splits import Scheme

VERSION = 1

# The attributes of one object, by name.
State = dict[str, object]

_CLASSES: dict[str, type] = {
    "axis": Axis,
    "band factor": BandFactor,
    "band matrix": BandMatrix,
    "block decisions": Decisions,
    "block tests": BlockTests,
    "blocks": Blocks,
    "cholesky": Cholesky,
    "columns": Columns,
    "conditional": Conditional,
    "coordinate": Coordinate,
    "cross-validation": CrossValidation,
    "cyclic factor": Cyclic,
    "deferred decisions": Deferred,
    "diagnosis": Diagnosis,
    "estimate": Estimate,
    "fold scheme": Scheme,
    "form": Form,
    "grid": Grid,
    "grid layout": GridLayout,
    "labels": Labels,
    "lattice": Lattice,
    "layout": Layout,
    "low-rank update": Update,
    "moments": Moments,
    "options": Options,
    "own rule": OwnRule,
    "pair sums": Pairs,
    "partition": Partition,
    "points": Points,
    "prior": Prior,
    "scattered blocks": ScatteredBlocks,
    "simulation results": Results,
    "sites": Sites,
    "study": Study,
    "study cell": Cell,
    "study scores": Scores,
    "target": Target,
    "target base": Base,
    "target part": Part,
    "tested matrix": Subject,
    "triangular factor": Triangular,
    "tuning": Tuning,
    "tuning path": Path,
    "unordered": Unordered,
    "weight totals": Totals,
}


def without_cached(cls: type, state: State) -> State:
    """Drop the values of cached properties from an object's attributes.

    Using an object must not change its pickle, because joblib keys its cache by the pickle.
    """
    return {
        name: value
        for name, value in state.items()
        if not isinstance(getattr(cls, name, None), functools.cached_property)
    }


def _goes_through_numpy(value: object) -> bool:
    """Whether a value is a JAX array that is stored as a NumPy array.

    An array that was placed on particular devices is left to JAX, so that ``copy.deepcopy`` keeps
    it there. A float64 array never is, since JAX would round it when loading without x64 mode.
    """
    if not isinstance(value, Array) or is_traced(value):
        return False
    return value.dtype == np.float64 or not value.committed


def _reduce(tag: str, thing: object) -> tuple[Callable[..., object], tuple[object, ...]]:
    """Return the call of `restore` that rebuilds an object."""
    if isinstance(thing, tuple):
        state = thing._asdict()  # type: ignore[attr-defined]
    else:
        state = without_cached(type(thing), vars(thing))
    jax_arrays = tuple(name for name, value in state.items() if _goes_through_numpy(value))
    state |= {name: np.asarray(state[name]) for name in jax_arrays}
    return restore, (tag, VERSION, state, jax_arrays)


def restore(tag: str, version: int, state: State, jax_arrays: tuple[str, ...]) -> object:
    """Rebuild an object from its pickled state.

    Args:
        tag: The key of its class in `_CLASSES`.
        version: The `VERSION` of the release that pickled it.
        state: Its attributes.
        jax_arrays: The names of the attributes that were JAX arrays, and are stored as NumPy's.
    """
    if version > VERSION or tag not in _CLASSES:
        raise ValueError(
            f"This pickle was written by a newer release of jaxcov: it holds a {tag!r} in state "
            f"version {version}, which this release cannot read. Upgrade jaxcov to load it."
        )
    cls = _CLASSES[tag]
    state = state | {name: float64.on_device(state[name]) for name in jax_arrays}
    if issubclass(cls, tuple):
        return cls(**state)
    thing: object = object.__new__(cls)
    if isinstance(thing, ByValue):
        thing._set(**state)
    else:
        vars(thing).update(state)
    return thing


def register() -> None:
    """Make ``pickle`` and ``copy`` use the plain state for every class in `_CLASSES`."""
    for tag, cls in _CLASSES.items():
        copyreg.pickle(cls, functools.partial(_reduce, tag))
