"""scikit-learn estimators, to use in place of ``sklearn.covariance.LedoitWolf``."""

import contextlib
import dataclasses
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcov._api.covariance import fit, pass_on_advice
from jaxcov._api.validation import tune
from jaxcov._blocks.options import NAMES
from jaxcov._blocks.rules import Rule
from jaxcov._data.tables import Table
from jaxcov._linalg import spectrum
from jaxcov._results.estimate import Estimate
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run
from jaxcov._tuning.splits import DEFAULT_FOLDS, from_pairs

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.model_selection import GroupKFold, check_cv
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxcov.sklearn needs scikit-learn: pip install scikit-learn"
    ) from error

__all__ = ["BlockThresholdCovariance", "BlockThresholdCovarianceCV"]


def _precision_for(dtype: np.dtype[Any]) -> contextlib.AbstractContextManager[Any]:
    """Float64 for this thread and for now, if the data is float64 and the device has it."""
    if dtype == np.float64 and jax.default_backend() != "tpu":
        return jax.enable_x64(True)
    return contextlib.nullcontext()


# scikit-learn reads parameters from the signature of __init__, so the options must be named here.
# None leaves each to its one declaration in the core, or to the tuner.
@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _Adapter(EmpiricalCovariance):
    rule: str | Rule | None = None
    norm: str | None = None
    k0: int | None = None
    max_block_size: float | None = None
    standardize: bool | None = None
    shrinkage: float | None = None
    shifts: int | None = None
    method: str | None = None
    target: Any = None
    factors: int | str | None = None
    assume_centered: bool = False
    store_precision: bool = True

    def _given(self) -> dict[str, Any]:
        names = (*NAMES, "target", "factors")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _read(self, X: Any) -> Table:
        array = validate_data(
            self, X, dtype=[np.float64, np.float32], ensure_min_samples=2, ensure_all_finite=False
        )
        labels = getattr(self, "feature_names_in_", None)
        # Clients refit with a different n each time, which must not compile each time.
        return Table(array, labels=None if labels is None else list(labels), bucketed=True)

    def _keep(self, estimate: Estimate, table: Table) -> None:
        """Store plain NumPy and Python values only, so that a pickle holds nothing of JAX."""
        dtype = table.array.dtype
        self.covariance_ = np.array(estimate, dtype)
        self.location_ = np.array(estimate.mean, dtype)
        self.lambda0_, self.shrinkage_ = float(estimate.lambda0), float(estimate.shrinkage)
        self.precision_floor_ = float(np.finfo(estimate.dtype).eps)
        if not estimate.is_positive_definite():
            self.precision_floor_ = 1 / table.shape[0]
            warn(
                "covariance_ is not positive definite, so precision_ inverts it with its "
                "eigenvalues raised. Use a larger shrinkage, or BlockThresholdCovarianceCV.",
            )
        self.precision_ = self._invert() if self.store_precision else None

    def _invert(self) -> NDArray[Any]:
        with _precision_for(self.covariance_.dtype):
            inverse = run(spectrum.invert, (self.covariance_,), (self.precision_floor_,))
            return np.array(inverse, self.covariance_.dtype)

    def get_precision(self) -> NDArray[Any]:
        """The inverse of ``covariance_``, computed now if it was not stored."""
        check_is_fitted(self)
        return self._invert() if self.precision_ is None else self.precision_


@dataclasses.dataclass(eq=False, repr=False)
class BlockThresholdCovariance(_Adapter):
    """Adaptive block thresholding at a given λ₀, as `jaxcov.fit` does it.

    ``score``, ``mahalanobis`` and ``error_norm`` are those of scikit-learn's own estimators.

    Args:
        lambda0: As in `jaxcov.fit`. To have it chosen, use `BlockThresholdCovarianceCV`.
        store_precision: Whether `fit` also computes ``precision_``, which takes ``O(p³)`` time.
        **options: Those of `jaxcov.fit`, by name. ``None`` means the default.

    Attributes:
        covariance_: The estimate, with divisor ``n - 1`` unless ``assume_centered``.
        precision_: Its inverse. If it is not positive definite, `fit` warns and this is what
            `jaxcov.precision` gives.
        precision_floor_: The least eigenvalue allowed in inverting, on the correlation scale.
        location_: The mean.
        lambda0_: The λ₀ used.
        shrinkage_: The shrinkage used.

    Examples:
        >>> from jaxcov.sklearn import BlockThresholdCovariance
        >>> BlockThresholdCovariance(1.0, shrinkage=0.2).fit(X).covariance_.shape
        (100, 100)
    """

    lambda0: float | str | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the covariance of the rows of ``X``; ``y`` is ignored."""
        table = self._read(X)
        lambda0: Any = self.lambda0
        with _precision_for(table.array.dtype):
            self._keep(fit(table, lambda0, **self._given()), table)
        return self


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class BlockThresholdCovarianceCV(_Adapter):
    """Adaptive block thresholding tuned by `jaxcov.tune`: the replacement for ``LedoitWolf``.

    It has the attributes and methods of `BlockThresholdCovariance`, and two attributes more.

    Args:
        cv: A count of interleaved folds, a scikit-learn splitter, or an iterable of
            ``(train, test)`` row numbers; by default the folds of `jaxcov.tune`. With ``groups``,
            a count or the default means ``GroupKFold``.
        loss: As in `jaxcov.tune`.
        store_precision: Whether `fit` also computes ``precision_``, which takes ``O(p³)`` time.
        **options: Those of `jaxcov.fit`, by name. ``None`` leaves one to the tuner.

    Attributes:
        cv_results_: The arrays ``lambda0``, ``shrinkage`` and ``mean_test_score`` (minus the
            held-out loss), for the scan and then the descent.
        options_: Every option as chosen, with the target as a dict of weights.

    Examples:
        >>> from jaxcov.sklearn import BlockThresholdCovarianceCV
        >>> model = BlockThresholdCovarianceCV().fit(X)
        >>> bool(np.linalg.eigvalsh(model.covariance_).min() > 0)
        True
    """

    cv: Any = None
    loss: str = "likelihood"

    def _folds(self, table: Table, y: Any, groups: Any) -> Any:
        if self.cv is None and groups is None:
            return None
        cv = DEFAULT_FOLDS if self.cv is None else self.cv
        if isinstance(cv, (int, np.integer)):
            if groups is None:
                return cv
            cv = GroupKFold(cv)
        return from_pairs(list(check_cv(cv).split(table.array, y, groups)), table.shape[0])

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Tune and fit on the rows of ``X``; ``y`` and ``groups`` go to the splitter."""
        table = self._read(X)
        folds = self._folds(table, y, groups)
        with _precision_for(table.array.dtype):
            tuning = tune(table, loss=self.loss, folds=folds, progress=False, **self._given())
            self._keep(tuning.estimate, table)
        pass_on_advice(tuning)
        lambda0, shrinkage, loss = map(np.append, tuning.curve, tuning.history)
        self.cv_results_ = {"lambda0": lambda0, "shrinkage": shrinkage, "mean_test_score": -loss}
        target = {name: float(weight) for name, weight in tuning.target.items()}
        self.options_ = tuning.options | {"shrinkage": self.shrinkage_, "target": target}
        return self
