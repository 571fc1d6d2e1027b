"""Large covariance matrices of ordered variables, by adaptive block thresholding.

``jaxcov.plot`` and ``jaxcov.sklearn`` need optional extras, and load when first used.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxcov import simulate
from jaxcov._api import BlockDiagonalWarning, estimate, fit, precision, threshold
from jaxcov._baselines import (
    banding,
    sample_covariance,
    sparse_threshold,
    tapering,
    tapering_bandwidth,
)
from jaxcov._cholesky import Cholesky
from jaxcov._estimate import Estimate
from jaxcov._losses import held_out_loss
from jaxcov._moments import Moments
from jaxcov._partition import partition
from jaxcov._spectrum import project_psd
from jaxcov._streaming import moments
from jaxcov._tune import tune
from jaxcov._tuning import Tuning

__all__ = [
    "BlockDiagonalWarning",
    "Cholesky",
    "Estimate",
    "Moments",
    "Tuning",
    "banding",
    "estimate",
    "fit",
    "held_out_loss",
    "moments",
    "partition",
    "precision",
    "project_psd",
    "sample_covariance",
    "simulate",
    "sparse_threshold",
    "tapering",
    "tapering_bandwidth",
    "threshold",
    "tune",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"jaxcov.{name}")
    raise AttributeError(f"module 'jaxcov' has no attribute {name!r}")
