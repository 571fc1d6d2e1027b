"""Loads the pickles of releases 0.1.0 to 0.4.0, which name private classes by their module paths.

`install` makes those paths importable, and gives the classes whose attributes have changed a
``__setstate__`` that converts them. Later pickles hold plain state (see `jaxcov._pickles`), and
never come here.
"""

import importlib
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks.thresholding import Decisions, Deferred, Outcome, Subject
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import ByValue
from jaxcov._columns.labels import Labels
from jaxcov._estimate.blocks import BlockTests
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.conditional import Conditional
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.gaussian import Prior
from jaxcov._input.dimensions import arranged
from jaxcov._linalg.band_matrix import BandFactor, BandMatrix
from jaxcov._linalg.cyclic import Cyclic
from jaxcov._pickles import without_cached
from jaxcov._runtime.float64 import on_device
from jaxcov._statistics.moments import Moments

# The attributes of an unpickled object. Their types depend on the release that pickled it.
OldState = dict[str, Any]


class _Retired(types.SimpleNamespace):
    """Stands in for a dataclass that no longer exists, and only holds its attributes."""


class _Thresholded(NamedTuple):
    """The attribute ``_result`` of an `Estimate` up to release 0.3.0."""

    band: Array
    decisions: Decisions
    lambda0: Array
    shrinkage: Array


class _Stage(NamedTuple):
    """One stage of a `_Reduction`: the parts of `Cyclic` for the tiles that it eliminated."""

    lower: Array
    before: Array  # for each tile but the first
    after: Array  # for each tile that has a neighbour after it


class _Reduction(NamedTuple):
    """A factor by cyclic reduction that was stored stage by stage."""

    stages: tuple[_Stage, ...]
    definite: Array

    def by_tile(self) -> Cyclic:
        """Return the same factor stored tile by tile."""
        *batch, _, size, _ = self.stages[0].lower.shape
        tiles = sum(stage.lower.shape[-3] for stage in self.stages)
        shape = (3, *batch, tiles, size, size)
        lower, before, after = np.zeros(shape, self.stages[0].lower.dtype)
        for number, stage in enumerate(self.stages):
            own = np.arange(2**number - 1, tiles, 2 ** (number + 1))
            lower[..., own, :, :] = stage.lower
            before[..., own[1:], :, :] = stage.before
            after[..., own[: stage.after.shape[-3]], :, :] = stage.after
        return Cyclic(jnp.asarray(lower), jnp.asarray(before), jnp.asarray(after), self.definite)


class _Move(NamedTuple):
    """A name, its present module, the modules that it was in, and what it was called there."""

    name: str
    home: str
    was_in: tuple[str, ...]
    was_called: str | None = None


_MOVES = (
    _Move("estimate", "_api.covariance", ("_api",)),
    _Move("fit", "_api.covariance", ("_api",)),
    _Move("precision", "_api.covariance", ("_api",)),
    _Move("BlockDiagonalWarning", "_api.lambda0", ("_api", "_api.keywords", "_api.options")),
    _Move("project_psd", "_api.matrices", ("_api", "_spectrum")),
    _Move("threshold", "_api.matrices", ("_api", "_spectrum")),
    _Move("moments", "_api.moments", ("_streaming", "_api.gathering")),
    _Move("partition", "_api.partition", ("_partition", "_blocks.partition")),
    _Move("held_out_loss", "_api.tuning", ("_losses", "_api.validation")),
    _Move("tune", "_api.tuning", ("_tune", "_api.validation")),
    _Move("Options", "_blocks.options", ("_options",)),
    _Move("Layout", "_blocks.partition", ("_partition",)),
    _Move("Partition", "_blocks.partition", ("_partition",)),
    _Move("OwnRule", "_blocks.rules", ("_rules",)),
    _Move("Decisions", "_blocks.thresholding", ("_estimator", "_blocks.thresholding"), "Verdicts"),
    _Move("Axis", "_columns.lattice", ("_columns.grid",)),
    _Move("Lattice", "_columns.lattice", ("_columns.grid",)),
    _Move("Sites", "_columns.sites", ("_columns.points",)),
    _Move("Blocks", "_estimate.blocks", ("_estimate", "_results.estimate")),
    _Move("Cholesky", "_estimate.cholesky", ("_cholesky", "_results.cholesky")),
    _Move("Estimate", "_estimate.estimate", ("_estimate", "_results.estimate")),
    _Move("Triangular", "_linalg.band_cholesky", ("_tridiagonal", "_linalg.tridiagonal"), "Factor"),
    _Move("BandFactor", "_linalg.band_matrix", ("_linalg.structured",), "Factored"),
    _Move("BandMatrix", "_linalg.band_matrix", ("_linalg.structured",), "Structured"),
    _Move("_Reduction", "_released", ("_linalg.cyclic",), "Reduction"),
    _Move("_Retired", "_released", ("_blocks.screening",), "Unmeasured"),
    _Move("_Retired", "_released", ("_estimate.band_matrix",), "BandFactor"),
    _Move("_Retired", "_released", ("_estimate.band_matrix",), "BandMatrix"),
    _Move("_Stage", "_released", ("_linalg.cyclic",), "Stage"),
    _Move("_Thresholded", "_released", ("_estimator", "_blocks.thresholding"), "Thresholded"),
    _Move("Totals", "_statistics.data", ("_data.weights",)),
    _Move("Moments", "_statistics.moments", ("_moments", "_data.moments")),
    _Move("Pairs", "_statistics.sums", ("_data.pairs",)),
    _Move("Results", "_studies", ("simulate._results",)),
    _Move("AdviceWarning", "_tuning.advice", ("_tuning.report.advice",)),
    _Move("Diagnosis", "_tuning.advice", ("_diagnosis", "_tuning.report.advice")),
    _Move("Path", "_tuning.result", ("_scan", "_tuning.scan", "_tuning.report.result")),
    _Move("Tuning", "_tuning.result", ("_tuning", "_tuning.outcome", "_tuning.report.result")),
    _Move("Scheme", "_tuning.splits", ("_tuning.folds.dealing",)),
)


def _band_matrix(old: _Retired | BandMatrix) -> BandMatrix:
    return BandMatrix(old.band, old.loadings)


def _columns(state: OldState) -> Columns:
    """Return the `Columns` of an old result. Up to release 0.2.0 they were separate attributes."""
    if "_columns" in state:
        return state["_columns"].labelled_by_geometry()
    labels = state.get("_labels")
    return Columns(labels and Labels(labels), state.get("_omit", False))


def _with_columns(state: OldState) -> OldState:
    """Convert the attributes that describe the columns, and move the arrays to the device."""
    others = {name: value for name, value in state.items() if name not in ("_labels", "_omit")}
    return on_device(others) | {"_columns": _columns(state)}


def _estimate(state: OldState) -> OldState:
    if "_result" not in state:  # 0.4.0
        return _with_columns(state | {"_matrix": _band_matrix(state["_matrix"])})
    result: _Thresholded = state["_result"]
    outcome: Outcome = result.decisions
    unmeasured: _Retired | None = state.get("_unmeasured")
    if unmeasured is not None:
        n = unmeasured.n if unmeasured.rows is None else unmeasured.rows
        subject = Subject(unmeasured.tested, n, unmeasured.capped)
        outcome = Deferred(result.decisions.multiplier, subject)
    converted = {
        "_matrix": BandMatrix(result.band, state.get("_loadings")),
        "_centre": state["_centre"],
        "_lambda0": result.lambda0,
        "_shrinkage": result.shrinkage,
        "_tests": BlockTests(outcome, state["_layout"]),
    }
    return on_device(converted) | {"_columns": _columns(state)}


def _cholesky(state: OldState) -> OldState:
    stored = state["_root"] if "_root" in state else state["_factor"]
    if isinstance(stored, _Retired):  # 0.4.0
        factor = stored.factored
        matrix = stored.matrix
    else:
        cholesky = stored.by_tile() if isinstance(stored, _Reduction) else stored
        factor = BandFactor(cholesky, state.get("_update"))
        matrix = state.get("_matrix") and BandMatrix(*state["_matrix"])
    converted = {
        "_centre": state["_centre"],
        "_factor": factor,
        "_matrix": None if matrix is None else _band_matrix(matrix),
    }
    return on_device(converted) | {"_columns": _columns(state)}


def _conditional(state: OldState) -> OldState:
    if "_own" in state:  # 0.3.0
        centre, valid, matrix, noise = state["_own"]
        prior = Prior(centre, valid, BandMatrix(*matrix), noise)
        back = arranged(state["mean"], state["_columns"]).back
    else:
        prior = state["_prior"]._replace(matrix=_band_matrix(state["_prior"].matrix))
        back = state["_back"]
    return {
        "mean": state["mean"],
        "_prior": prior,
        "_missing": state["_gaps"],
        "_places": state["_places"],
        "_columns": state["_columns"],
        "_axes": state["_axes"],
        "_back": back,
    }


def _set_converted(convert: Callable[[OldState], OldState]) -> Callable[[object, OldState], None]:
    def __setstate__(self: object, state: OldState) -> None:
        vars(self).update(convert(state))

    return __setstate__


def _set_geometry(self: ByValue, state: OldState) -> None:
    """Restore a geometry without the cached results in its pickle, which may be out of date."""
    self._set(**without_cached(type(self), state))


_SETTERS: dict[type, Callable[..., None]] = {
    ByValue: _set_geometry,
    Cholesky: _set_converted(_cholesky),
    Conditional: _set_converted(_conditional),
    Estimate: _set_converted(_estimate),
    Moments: _set_converted(_with_columns),
}


def _module(path: str) -> types.ModuleType:
    """Return the module at this path, and make an empty one if it no longer exists."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        sys.modules[path] = types.ModuleType(path)
    return sys.modules[path]


def install() -> None:
    """Make the old module paths importable, and let the changed classes take their old state."""
    for move in _MOVES:
        thing = getattr(importlib.import_module(f"jaxcov.{move.home}"), move.name)
        for path in move.was_in:
            setattr(_module(f"jaxcov.{path}"), move.was_called or move.name, thing)
    for cls, setter in _SETTERS.items():
        cls.__setstate__ = setter  # type: ignore[attr-defined]
