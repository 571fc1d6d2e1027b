"""The module paths that earlier releases wrote into pickles, and where their contents are now.

A class that users can pickle may move if it gets a line here. It may gain fields if they come last
and have defaults, which an older pickle then falls back on.
"""

import importlib
import sys
import types
from typing import NamedTuple


class _Move(NamedTuple):
    """A name in its ``home`` module, the modules that it was in, and what it was called there."""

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
    _Move("Verdicts", "_blocks.thresholding", ("_estimator",)),
    _Move("Blocks", "_estimate.blocks", ("_estimate", "_results.estimate")),
    _Move("Cholesky", "_estimate.cholesky", ("_cholesky", "_results.cholesky")),
    _Move("Estimate", "_estimate.estimate", ("_estimate", "_results.estimate")),
    _Move("Reduction", "_estimate.pickles", ("_linalg.cyclic",)),
    _Move("Stage", "_estimate.pickles", ("_linalg.cyclic",)),
    _Move("Thresholded", "_estimate.pickles", ("_estimator", "_blocks.thresholding")),
    _Move("Unmeasured", "_estimate.pickles", ("_blocks.screening",)),
    _Move("Triangular", "_linalg.band_cholesky", ("_tridiagonal", "_linalg.tridiagonal"), "Factor"),
    _Move("Totals", "_statistics.data", ("_data.weights",)),
    _Move("Moments", "_statistics.moments", ("_moments", "_data.moments")),
    _Move("Pairs", "_statistics.sums", ("_data.pairs",)),
    _Move("Scheme", "_tuning.folds.dealing", ("_tuning.splits",)),
    _Move("AdviceWarning", "_tuning.report.advice", ("_tuning.advice",)),
    _Move("Diagnosis", "_tuning.report.advice", ("_diagnosis", "_tuning.advice")),
    _Move("Path", "_tuning.report.result", ("_scan", "_tuning.scan")),
    _Move("Tuning", "_tuning.report.result", ("_tuning", "_tuning.outcome", "_tuning.result")),
)


def _module(path: str) -> types.ModuleType:
    """The module at this path, made if there is none any more."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        sys.modules[path] = types.ModuleType(path)
    return sys.modules[path]


def keep_old_paths() -> None:
    """Make each old path importable, with the names that it had."""
    for move in _MOVES:
        thing = getattr(importlib.import_module(f"jaxcov.{move.home}"), move.name)
        for path in move.was_in:
            setattr(_module(f"jaxcov.{path}"), move.was_called or move.name, thing)
