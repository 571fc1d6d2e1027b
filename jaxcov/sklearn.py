"""scikit-learn estimators, to use in place of ``sklearn.covariance.LedoitWolf``."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxcov._api.covariance import fit, pass_on_advice
from jaxcov._api.lambda0 import Lambda0
from jaxcov._api.tuning import tune
from jaxcov._blocks.options import NAMES
from jaxcov._blocks.rules import Rule
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Geometry, read_geometry
from jaxcov._columns.labels import Labels
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.gaussian import LOG_2PI
from jaxcov._input.checks import check_effective_rows, check_squares
from jaxcov._input.containers import split_off_index
from jaxcov._input.fields import columns_on, read_observations, read_on
from jaxcov._input.per_row import read_row_labels, read_row_weights
from jaxcov._input.source import FromRows
from jaxcov._input.table import Table, omits, read_square
from jaxcov._linalg import banded, spectrum
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.conditioning import Given, condition
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.float64 import float64_if
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import AnyArray, Scalar
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.splits import DEFAULT_FOLDS, Splits, from_pairs

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.model_selection import BaseCrossValidator, GroupKFold, check_cv
    from sklearn.utils import Tags
    from sklearn.utils.extmath import fast_logdet
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxcov.sklearn needs scikit-learn: pip install scikit-learn"
    ) from error

__all__ = ["BlockThresholdCovariance", "BlockThresholdCovarianceCV"]


_Floats = NDArray[np.floating]


class _Terms(NamedTuple):
    """The terms of each row's Gaussian log-density, over the entries that it has.

    Attributes:
        entries: How many there are.
        logdet: The log-determinant of their covariance; a single one if no row has gaps.
        distance: Their squared Mahalanobis distance.
    """

    entries: NDArray[np.integer]
    logdet: _Floats
    distance: _Floats


def _in_float_type_of(array: AnyArray) -> contextlib.AbstractContextManager[object]:
    """Compute in float64 for float64 data, as scikit-learn does, even with x64 mode off."""
    return float64_if(array.dtype == np.float64)


def _given_seen_entries(covariance: Array, rows: Array) -> Given:
    """Condition a dense covariance on the entries of each centred row that are not NaN."""
    matrix = BandMatrix(banded.skew(covariance, len(covariance)))
    factor = matrix.factor()
    return condition(matrix, factor, rows[:, :, None], ~jnp.isnan(rows))


# scikit-learn reads parameters from the signature of __init__, so the options must be named here.
# None leaves each to its one declaration in the core, or to the tuner.
@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _Adapter(EmpiricalCovariance):
    """What both estimators share: their options, their input, and all that follows a fit."""

    rule: str | Rule | None = None
    norm: str | None = None
    k0: int | None = None
    max_block_size: float | None = None
    standardize: bool | None = None
    shrinkage: float | None = None
    shifts: int | None = None
    method: str | None = None
    target: Mapping[str, Scalar] | str | None = None
    factors: int | str | None = None
    assume_centered: bool = False
    store_precision: bool = True
    nan_policy: str = "raise"
    geometry: Geometry | None = None
    regions: int | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def _given_options(self) -> dict[str, Any]:
        """The parameters that were set, as keywords for `jaxcov.fit` or `jaxcov.tune`."""
        options = {name: getattr(self, name) for name in (*NAMES, "target", "factors", "regions")}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def _known_labels(self) -> Labels | None:
        """The labels of the fitted columns. The pickles of some releases lack the attributes."""
        values = getattr(self, "_labels", None)
        if not values:
            return None
        return Labels(values, getattr(self, "_label_names", None))

    def _keep_labels(self, labels: Labels | None) -> None:
        """Store the labels of the fitted columns as plain tuples."""
        self._labels = None if labels is None else tuple(labels.values)
        self._label_names = None if labels is None else labels.names

    def _check_array(self, X: Any, *, fitting: bool) -> _Floats:
        """``X`` as scikit-learn checks and converts it. NaN and infinity are left to the core."""
        return check_array(
            X,
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            ensure_min_samples=2 if fitting else 1,
            estimator=self,
        )

    def _read_as_core(self, X: Any, *, fitting: bool) -> Table:
        """The core's reading of ``X``. If both refuse it, the error is also scikit-learn's."""
        labels = None if fitting else self._known_labels
        try:
            columns = Columns(labels, omits(self.nan_policy), read_geometry(self.geometry))
            read = read_observations if fitting else read_on
            return read(X, "X", columns)
        except (TypeError, ValueError) as ours:
            try:
                self._check_array(X, fitting=fitting)
            except (TypeError, ValueError) as theirs:  # whose type and words its clients know
                kind = TypeError if isinstance(theirs, TypeError) else ValueError
                raise kind(f"{ours} {theirs}") from None
            raise

    def _read_table(self, X: Any, *, fitting: bool) -> Table:
        """``X``, read by the core, and then checked and converted by scikit-learn."""
        table = self._read_as_core(X, fitting=fitting)
        table = table.replace(array=self._check_array(np.asarray(table.array), fitting=fitting))

        rows, columns = table.shape
        if not fitting and rows == self.n_features_in_ and columns != self.n_features_in_:
            # The core's error says that it looks transposed.
            table.require_columns(self.n_features_in_, "the fitted one")

        # scikit-learn takes the features' names from a frame, and else only their count.
        features = table.array
        if hasattr(X, "columns") and table.field is None:
            features, _ = split_off_index(X)
        validate_data(self, features, skip_check_array=True, reset=fitting)
        return table

    def _read_training_rows(self, X: Any, sample_weight: Any) -> FromRows:
        """The weighted rows to fit. Their columns' labels are stored."""
        table = self._read_table(X, fitting=True)
        self._keep_labels(columns_on(table, self.geometry).labels)
        weights = read_row_weights(sample_weight, "sample_weight", table.shape, table.index)
        # Whole weights repeat rows, as scikit-learn expects; others only count beside each other.
        are_repeats = weights is not None and np.array_equal(weights, np.round(weights))
        with _in_float_type_of(table.array):
            source = FromRows(
                table,
                self.geometry,
                fweights=weights if are_repeats else None,
                aweights=None if are_repeats else weights,
                bucketed=True,  # clients refit with another n each time, which must not compile
            )
        check_effective_rows(source.effective_rows, source.dtype)
        return source

    def _read_test_rows(self, X: Any) -> Table:
        """The rows to score, with their columns in the fitted order."""
        check_is_fitted(self)
        return self._read_table(X, fitting=False).aligned_to(self._known_labels)

    def _terms(self, table: Table) -> _Terms:
        """The terms of the log-density of each of these rows."""
        has_missing = check_squares(
            table, np.result_type(table.array, self.covariance_)
        ).has_missing
        rows = np.asarray(table.array, float) - self.location_
        entries = np.sum(~np.isnan(rows), axis=1)
        precision = self.get_precision()
        if not has_missing:
            distance = np.sum(rows @ precision * rows, axis=1)
            return _Terms(entries, logdet=np.asarray(-fast_logdet(precision)), distance=distance)

        covariance = self.covariance_.astype(float)
        if self.precision_floor_ > np.finfo(np.float32).eps:
            # Its eigenvalues were raised, and rows with gaps must be scored as the others are.
            covariance = np.linalg.inv(precision.astype(float))
        with float64_if(True):
            given = run(_given_seen_entries, (covariance, rows))
            return _Terms(entries, logdet=np.array(given.logdet), distance=np.array(given.distance))

    def mahalanobis(self, X: Any) -> _Floats:
        """The squared Mahalanobis distance of each row, over the entries that it has."""
        return self._terms(self._read_test_rows(X)).distance

    def score(self, X_test: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean Gaussian log-density of the entries that each row has; ``y`` is ignored."""
        table = self._read_test_rows(X_test)
        terms = self._terms(table)
        weights = read_row_weights(sample_weight, "sample_weight", table.shape, table.index)
        log_densities = -(terms.entries * LOG_2PI + terms.logdet + terms.distance) / 2
        return float(np.average(log_densities, weights=weights))

    def error_norm(
        self, comp_cov: Any, norm: str = "frobenius", scaling: bool = True, squared: bool = True
    ) -> float:
        """As in scikit-learn. A labelled matrix is aligned to the fitted columns first."""
        check_is_fitted(self)
        if isinstance(comp_cov, Estimate):
            comp_cov = comp_cov.to_pandas() if comp_cov.columns else np.asarray(comp_cov)
        if Labels.along(comp_cov, -1) and np.shape(comp_cov) == self.covariance_.shape:
            table = read_square(comp_cov, "comp_cov")
            positions = table.replace(array=np.arange(table.shape[0]))
            order = positions.aligned_to(self._known_labels).array
            comp_cov = np.asarray(table.array)[np.ix_(order, order)]
        return super().error_norm(comp_cov, norm, scaling, squared)

    def _keep_estimate(self, estimate: Estimate, source: FromRows) -> None:
        """Store plain NumPy and Python values only, so that a pickle holds nothing of JAX."""
        dtype = source.array.dtype
        self.covariance_ = np.array(estimate, dtype)
        self.location_ = np.array(estimate.mean, dtype)
        self.lambda0_ = float(estimate.lambda0)
        self.shrinkage_ = float(estimate.shrinkage)
        self.precision_floor_ = float(np.finfo(estimate.dtype).eps)
        if not estimate.is_positive_definite():
            self.precision_floor_ = 1 / float(source.effective_rows)
            warn(
                "covariance_ is not positive definite, so precision_ inverts it with its "
                "eigenvalues raised. Use a larger shrinkage, or BlockThresholdCovarianceCV.",
            )
        self.precision_ = self._invert() if self.store_precision else None

    def _invert(self) -> _Floats:
        """The inverse of ``covariance_``, with its eigenvalues raised to ``precision_floor_``."""
        with _in_float_type_of(self.covariance_):
            inverse = run(spectrum.invert, (self.covariance_,), (self.precision_floor_,))
            return np.array(inverse, self.covariance_.dtype)

    def get_precision(self) -> _Floats:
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

    lambda0: Lambda0 = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the covariance of the rows of ``X``; ``y`` is ignored.

        A ``sample_weight`` of whole numbers counts as repeated rows, like ``fweights``, so volumes
        or populations would pass for that many observations. Divide those by their sum: any other
        weights only count beside each other, like ``aweights``.
        """
        source = self._read_training_rows(X, sample_weight)
        with _in_float_type_of(source.array):
            estimate = fit(source, self.lambda0, **self._given_options())
            self._keep_estimate(estimate, source)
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

    cv: int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]] | None = None
    loss: str = "likelihood"

    def _folds(self, table: Table, y: Any, groups: Any) -> int | Splits | None:
        """What ``cv`` and ``groups`` mean as the ``folds`` of `jaxcov.tune`."""
        if self.cv is None and groups is None:
            return None
        cv = DEFAULT_FOLDS if self.cv is None else self.cv
        if isinstance(cv, (int, np.integer)):
            if groups is None:
                return int(cv)
            cv = GroupKFold(cv)
        if groups is not None:
            groups = read_row_labels(np.squeeze(groups), "groups", table)
        pairs = list(check_cv(cv).split(table.array, y, groups))
        if not pairs:
            raise ValueError(
                "cv gave no splits. A generator is used up by the first fit: pass the splitter "
                "itself, or list(splitter.split(X))."
            )
        return from_pairs(pairs, table.shape[0])

    def _keep_search(self, tuning: Tuning) -> None:
        """Store what was tried and what was chosen, as NumPy and Python values."""
        scan = tuning.curve
        descent = tuning.history
        self.cv_results_ = {
            "lambda0": np.append(scan.lambda0, descent.lambda0),
            "shrinkage": np.append(scan.shrinkage, descent.shrinkage),
            "mean_test_score": -np.append(scan.loss, descent.loss),
        }
        target = {name: float(weight) for name, weight in tuning.target.items()}
        self.options_ = tuning.options | {"shrinkage": self.shrinkage_, "target": target}

    def fit(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> Self:
        """Tune and fit on the rows of ``X``; ``y`` and ``groups`` go to the splitter.

        A ``sample_weight`` of whole numbers counts as repeated rows. To avoid that, as for volumes,
        divide it by its sum.
        """
        source = self._read_training_rows(X, sample_weight)
        folds = self._folds(source.table, y, groups)
        options = self._given_options()
        with _in_float_type_of(source.array):
            tuning = tune(source, loss=self.loss, folds=folds, progress=False, **options)
            self._keep_estimate(tuning.estimate, source)
        pass_on_advice(tuning)
        self._keep_search(tuning)
        return self
