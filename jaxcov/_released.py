"""The module paths that earlier releases wrote into pickles, and where their contents are now.

A class that users can pickle may move if it gets a line here. It may gain fields if they come last
and have defaults, which an older pickle then falls back on.
"""

import importlib
import itertools
import sys
import types

# For each module: the names that have moved to it, as "old=new" if they changed, and from where.
_MOVED = {
    "_api.covariance": ("estimate fit precision", "_api"),
    "_api.matrices": ("project_psd threshold", "_api _spectrum"),
    "_api.moments": ("moments", "_streaming _api.gathering"),
    "_api.options": ("BlockDiagonalWarning", "_api _api.keywords"),
    "_api.tuning": ("held_out_loss tune", "_losses _tune _api.validation"),
    "_blocks.options": ("Options", "_options"),
    "_blocks.partition": ("Layout Partition partition", "_partition"),
    "_blocks.rules": ("OwnRule", "_rules"),
    "_blocks.thresholding": ("Thresholded Verdicts", "_estimator"),
    "_estimate.cholesky": ("Cholesky", "_cholesky _results.cholesky"),
    "_estimate.blocks": ("Blocks", "_estimate _results.estimate"),
    "_estimate.estimate": ("Estimate", "_estimate _results.estimate"),
    "_linalg.band_cholesky": ("Factor=Triangular", "_tridiagonal _linalg.tridiagonal"),
    "_statistics.data": ("Totals", "_data.weights"),
    "_statistics.moments": ("Moments", "_moments _data.moments"),
    "_statistics.sums": ("Pairs", "_data.pairs"),
    "_tuning.advice": ("Diagnosis", "_diagnosis"),
    "_tuning.result": ("Tuning", "_tuning _tuning.outcome"),
    "_tuning.scan": ("Path", "_scan"),
}


def _module(path: str) -> types.ModuleType:
    """The module at this path, made if there is none any more."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        sys.modules[path] = types.ModuleType(path)
    return sys.modules[path]


def keep_old_paths() -> None:
    """Make each old path importable, with the names that it had."""
    for home, (names, paths) in _MOVED.items():
        module = importlib.import_module(f"jaxcov.{home}")
        for name, path in itertools.product(names.split(), paths.split()):
            old, _, new = name.partition("=")
            setattr(_module(f"jaxcov.{path}"), old, getattr(module, new or old))
