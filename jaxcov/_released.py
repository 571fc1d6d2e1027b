"""The module paths that earlier releases wrote into pickles, and where their contents are now.

A class that users can pickle may move if it gets a line here. It may gain fields if they come last
and have defaults, which an older pickle then falls back on.
"""

import importlib
import sys
import types

_MOVED = {
    "_api": {
        "_api.covariance": "estimate fit precision",
        "_api.keywords": "BlockDiagonalWarning",
        "_api.matrices": "threshold",
    },
    "_cholesky": {"_results.cholesky": "Cholesky"},
    "_diagnosis": {"_tuning.advice": "Diagnosis"},
    "_estimate": {"_results.estimate": "Blocks Estimate"},
    "_estimator": {"_blocks.thresholding": "Thresholded Verdicts"},
    "_losses": {"_api.validation": "held_out_loss"},
    "_moments": {"_data.moments": "Moments"},
    "_options": {"_blocks.options": "Options"},
    "_partition": {"_blocks.partition": "Layout Partition partition"},
    "_rules": {"_blocks.rules": "OwnRule"},
    "_scan": {"_tuning.scan": "Path"},
    "_spectrum": {"_api.matrices": "project_psd"},
    "_streaming": {"_api.gathering": "moments"},
    "_tridiagonal": {"_linalg.tridiagonal": "Factor"},
    "_tune": {"_api.validation": "tune"},
    "_tuning": {"_tuning.outcome": "Tuning"},
}


def keep_old_paths() -> None:
    """Make each old path importable, with the names that it had."""
    for old, homes in _MOVED.items():
        module = sys.modules.setdefault(f"jaxcov.{old}", types.ModuleType(f"jaxcov.{old}"))
        for home, names in homes.items():
            for name in names.split():
                setattr(module, name, getattr(importlib.import_module(f"jaxcov.{home}"), name))
