"""Large covariance matrices by adaptive block thresholding and cross-validated shrinkage.

``jaxcov.plot``, ``jaxcov.sklearn`` and ``jaxcov.numpyro`` need extras, and load when first used.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxcov import _pickles, _released, simulate
from jaxcov._api.covariance import estimate, fit, precision
from jaxcov._api.cross_validation import cross_validate
from jaxcov._api.files import load, save
from jaxcov._api.lambda0 import BlockDiagonalWarning
from jaxcov._api.matrices import project_psd, threshold
from jaxcov._api.moments import moments
from jaxcov._api.partition import partition
from jaxcov._api.tuning import held_out_loss, select_lambda0, tune
from jaxcov._baselines import (
    banding,
    sample_covariance,
    sparse_threshold,
    tapering,
    tapering_bandwidth,
)
from jaxcov._columns.geometry import Unordered
from jaxcov._columns.grid import Grid
from jaxcov._columns.points import Points
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.estimate import Estimate
from jaxcov._robust.weights import robust_weights
from jaxcov._shrinkage import ledoit_wolf, nonlinear_shrinkage
from jaxcov._statistics.moments import Moments
from jaxcov._storage import exports as _exports
from jaxcov._targets.target import Target
from jaxcov._tuning.advice import AdviceWarning
from jaxcov._tuning.result import Tuning

__version__ = "0.5.0"

_pickles.register()
_released.install()
_exports.register()

__all__ = [
    "AdviceWarning",
    "BlockDiagonalWarning",
    "Cholesky",
    "Estimate",
    "Grid",
    "Moments",
    "Points",
    "Target",
    "Tuning",
    "Unordered",
    "banding",
    "cross_validate",
    "estimate",
    "fit",
    "held_out_loss",
    "ledoit_wolf",
    "load",
    "moments",
    "nonlinear_shrinkage",
    "partition",
    "precision",
    "project_psd",
    "robust_weights",
    "sample_covariance",
    "save",
    "select_lambda0",
    "simulate",
    "sparse_threshold",
    "tapering",
    "tapering_bandwidth",
    "threshold",
    "tune",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("numpyro", "plot", "sklearn"):
        return _importlib.import_module(f"jaxcov.{name}")
    raise AttributeError(f"module 'jaxcov' has no attribute {name!r}")
