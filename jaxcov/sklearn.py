"""scikit-learn estimators, to use in place of ``sklearn.covariance.LedoitWolf``."""

import contextlib
import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._api.covariance import fit, pass_on_advice
from jaxcov._api.tuning import tune
from jaxcov._blocks.options import NAMES
from jaxcov._blocks.rules import Rule
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import read_geometry
from jaxcov._columns.labels import Labels
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._input.checks import check_effective_rows, check_squares
from jaxcov._input.containers import split_off_index
from jaxcov._input.fields import read_on
from jaxcov._input.per_row import read_row_labels, read_row_weights
from jaxcov._input.source import FromRows
from jaxcov._input.table import Table, omits, read_square
from jaxcov._linalg import banded, spectrum
from jaxcov._linalg.conditioning import Given, condition
from jaxcov._linalg.structured import Structured, factor_of
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.float64 import float64_if
from jaxcov._runtime.launch import run
from jaxcov._tuning.folds.splits import DEFAULT_FOLDS, from_pairs

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.model_selection import GroupKFold, check_cv
    from sklearn.utils.extmath import fast_logdet
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxcov.sklearn needs scikit-learn: pip install scikit-learn"
    ) from error

__all__ = ["BlockThresholdCovariance", "BlockThresholdCovarianceCV"]


def _precision_of(array: Any) -> contextlib.AbstractContextManager[Any]:
    return float64_if(array.dtype == np.float64)


def _of_seen(covariance: Array, rows: Array) -> Given:
    matrix = Structured(banded.skew(covariance, len(covariance)))
    return condition(matrix, factor_of(*matrix), rows[:, :, None], ~jnp.isnan(rows))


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
    nan_policy: str = "raise"
    geometry: Any = None

    def _given(self) -> dict[str, Any]:
        names = (*NAMES, "target", "factors")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def _table(self, X: Any, fitting: bool) -> Table:
        """The core's reading of ``X``, checked and converted as scikit-learn does too."""
        rules = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
        rules |= {"ensure_min_samples": 2 if fitting else 1, "estimator": self}
        known = None if fitting else self._known_labels
        try:
            table = read_on(
                X, "X", Columns(known, omits(self.nan_policy), read_geometry(self.geometry))
            )
        except (TypeError, ValueError) as ours:
            try:
                check_array(X, **rules)
            except (TypeError, ValueError) as theirs:  # whose type and words its clients know
                kind = TypeError if isinstance(theirs, TypeError) else ValueError
                raise kind(f"{ours} {theirs}") from None
            raise
        table = table.replace(array=check_array(np.asarray(table.array), **rules))
        if not fitting and table.shape[1] != self.n_features_in_ == table.shape[0]:
            table.require_columns(self.n_features_in_, "the fitted one")
        validate_data(
            self,
            split_off_index(X)[0] if hasattr(X, "columns") and not table.field else table.array,
            skip_check_array=True,
            reset=fitting,
        )
        return table

    def _read(self, X: Any, sample_weight: Any) -> FromRows:
        table = self._table(X, fitting=True)
        self._labels = table.labels and tuple(table.labels.values)
        self._label_names = table.labels and table.labels.names
        weights = read_row_weights(sample_weight, "sample_weight", table.shape, table.index)
        # Whole weights repeat rows, as scikit-learn expects; others only count beside each other.
        repeats = weights is not None and np.array_equal(weights, np.round(weights))
        f, a = (weights, None) if repeats else (None, weights)
        with _precision_of(table.array):
            # Clients refit with a different n each time, which must not compile each time.
            source = FromRows(table, self.geometry, f, a, bucketed=True)
        check_effective_rows(source.effective_rows, source.dtype)
        return source

    @property
    def _known_labels(self) -> Labels | None:
        labels = getattr(self, "_labels", None)
        return labels and Labels(labels, getattr(self, "_label_names", None))

    def _terms(self, X: Any) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """For each row's entries: their count, log-determinant and squared distance."""
        check_is_fitted(self)
        table = self._table(X, fitting=False).aligned_to(self._known_labels)
        gaps = check_squares(table, np.result_type(table.array, self.covariance_)).gaps
        rows, precision = np.asarray(table.array, float) - self.location_, self.get_precision()
        values = np.sum(~np.isnan(rows), axis=1)
        if not gaps:
            distances = np.sum(rows @ precision * rows, axis=1)
            return values, np.asarray(-fast_logdet(precision)), distances
        raised = self.precision_floor_ > np.finfo(np.float32).eps
        with float64_if(True):
            covariance = np.linalg.inv(precision.astype(float)) if raised else self.covariance_
            given = run(_of_seen, (covariance.astype(float), rows))
            return values, np.array(given.logdet), np.array(given.distance)

    def mahalanobis(self, X: Any) -> NDArray[Any]:
        """The squared Mahalanobis distance of each row, over the entries that it has."""
        return self._terms(X)[2]

    def score(self, X_test: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean Gaussian log-density of the entries that each row has; ``y`` is ignored."""
        values, logdet, distances = self._terms(X_test)
        shape = (len(values), self.n_features_in_)
        weights = read_row_weights(
            sample_weight, "sample_weight", shape, self._table(X_test, fitting=False).index
        )
        return -float(np.average(values * LOG_2PI + logdet + distances, weights=weights)) / 2

    def error_norm(
        self, comp_cov: Any, norm: str = "frobenius", scaling: bool = True, squared: bool = True
    ) -> float:
        """As in scikit-learn. A labelled matrix is aligned to the fitted columns first."""
        check_is_fitted(self)
        if isinstance(comp_cov, Estimate):
            comp_cov = comp_cov.to_pandas() if comp_cov.columns else np.asarray(comp_cov)
        if Labels.along(comp_cov, -1) and np.shape(comp_cov) == self.covariance_.shape:
            table = read_square(comp_cov, "comp_cov")
            order = (
                table.replace(array=np.arange(table.shape[0])).aligned_to(self._known_labels).array
            )
            comp_cov = np.asarray(table.array)[np.ix_(order, order)]
        return super().error_norm(comp_cov, norm, scaling, squared)

    def _keep(self, estimate: Estimate, source: FromRows) -> None:
        """Store plain NumPy and Python values only, so that a pickle holds nothing of JAX."""
        dtype = source.array.dtype
        self.covariance_ = np.array(estimate, dtype)
        self.location_ = np.array(estimate.mean, dtype)
        self.lambda0_, self.shrinkage_ = float(estimate.lambda0), float(estimate.shrinkage)
        self.precision_floor_ = float(np.finfo(estimate.dtype).eps)
        if not estimate.is_positive_definite():
            self.precision_floor_ = 1 / float(source.effective_rows)
            warn(
                "covariance_ is not positive definite, so precision_ inverts it with its "
                "eigenvalues raised. Use a larger shrinkage, or BlockThresholdCovarianceCV.",
            )
        self.precision_ = self._invert() if self.store_precision else None

    def _invert(self) -> NDArray[Any]:
        with _precision_of(self.covariance_):
            inverse = run(spectrum.invert, (self.covariance_,), (self.precision_floor_,))
            return np.array(inverse, self.covariance_.dtype)

    def get_precision(self) -> NDArray[Any]:
        """The inverse of ``covariance_``, computed now if it was not stored."""
        check_is_fitted(self)
        return self._invert() if self.precision_ is None else self.precision_


@dataclasses.dataclass(eq=False, repr=False)
class BlockThresholdCovariance(_Adapter):
    """Adaptive block thresholding at a given λ₀, as `jaxcov.fit` does it.

    ``score``, ``mahalanobis`` and ``error_norm`` mean what they do in scikit-learn.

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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the covariance of the rows of ``X``; ``y`` is ignored.

        A ``sample_weight`` of whole numbers counts as repeated rows, like ``fweights``, so volumes
        or populations would pass for that many observations. Divide those by their sum: any other
        weights only count beside each other, like ``aweights``.
        """
        source = self._read(X, sample_weight)
        lambda0: Any = self.lambda0
        with _precision_of(source.array):
            self._keep(fit(source, lambda0, **self._given()), source)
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
        groups = None if groups is None else read_row_labels(np.squeeze(groups), "groups", table)
        if not (pairs := list(check_cv(cv).split(table.array, y, groups))):
            raise ValueError(
                "cv gave no splits. A generator is used up by the first fit: pass the splitter "
                "itself, or list(splitter.split(X))."
            )
        return from_pairs(pairs, table.shape[0])

    def fit(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> Self:
        """Tune and fit on the rows of ``X``; ``y`` and ``groups`` go to the splitter.

        A ``sample_weight`` of whole numbers counts as repeated rows. To avoid that, as for volumes,
        divide it by its sum.
        """
        source = self._read(X, sample_weight)
        folds = self._folds(source.table, y, groups)
        with _precision_of(source.array):
            tuning = tune(source, loss=self.loss, folds=folds, progress=False, **self._given())
            self._keep(tuning.estimate, source)
        pass_on_advice(tuning)
        lambda0, shrinkage, loss = map(np.append, tuning.curve, tuning.history)
        self.cv_results_ = {"lambda0": lambda0, "shrinkage": shrinkage, "mean_test_score": -loss}
        target = {name: float(weight) for name, weight in tuning.target.items()}
        self.options_ = tuning.options | {"shrinkage": self.shrinkage_, "target": target}
        return self
