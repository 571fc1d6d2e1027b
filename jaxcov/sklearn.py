"""Provides scikit-learn estimators that can replace ``sklearn.covariance.LedoitWolf``."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxcov._api.covariance import fit, warn_with_advice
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
from jaxcov._input.covariance_as_rows import warn_if_covariance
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


class _LogDensityTerms(NamedTuple):
    """The terms of the Gaussian log-density of each row's observed entries.

    Attributes:
        entries: The number of observed entries in each row.
        logdet: The log-determinant of the covariance of the observed entries. It is a scalar if no
            row has missing values.
        distance: The squared Mahalanobis distance of the observed entries from their mean.
    """

    entries: NDArray[np.integer]
    logdet: _Floats
    distance: _Floats


def _in_float_type_of(array: AnyArray) -> contextlib.AbstractContextManager[object]:
    """Return a context that enables float64 for a float64 ``array``, even if x64 mode is off.

    This matches scikit-learn, which computes in float64 for float64 data.
    """
    return float64_if(array.dtype == np.float64)


def _condition_on_observed(covariance: Array, rows: Array) -> Given:
    """Condition a zero-mean Gaussian with a dense covariance on each row's non-NaN entries."""
    matrix = BandMatrix(banded.skew(covariance, len(covariance)))
    factor = matrix.factor()
    return condition(matrix, factor, rows[:, :, None], ~jnp.isnan(rows))


# scikit-learn reads parameters from the signature of __init__, so the options must be named here.
# An option that is None gets the default of `jaxcov.fit`, or is chosen by `jaxcov.tune`.
@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _Adapter(EmpiricalCovariance):
    """The base class of both estimators, with their options, input validation and scoring."""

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
        """Return the parameters that are not ``None``, as keywords for `jaxcov.fit` or `tune`."""
        options = {name: getattr(self, name) for name in (*NAMES, "target", "factors", "regions")}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def _known_labels(self) -> Labels | None:
        """The labels of the fitted columns, or ``None`` if there are none.

        Estimators that were pickled by some earlier releases lack the underlying attributes.
        """
        values = getattr(self, "_labels", None)
        if not values:
            return None
        return Labels(values, getattr(self, "_label_names", None))

    def _store_labels(self, labels: Labels | None) -> None:
        """Store the labels of the fitted columns as plain tuples."""
        self._labels = None if labels is None else tuple(labels.values)
        self._label_names = None if labels is None else labels.names

    def _check_array(self, X: Any, *, fitting: bool) -> _Floats:
        """Validate and convert ``X`` with scikit-learn, without rejecting NaN or infinity."""
        return check_array(
            X,
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            ensure_min_samples=2 if fitting else 1,
            estimator=self,
        )

    def _parse_input(self, X: Any, *, fitting: bool) -> Table:
        """Parse ``X`` with jaxcov's own input handling.

        If scikit-learn rejects ``X`` too, the error has scikit-learn's type and both messages.
        """
        labels = None if fitting else self._known_labels
        try:
            columns = Columns(labels, omits(self.nan_policy), read_geometry(self.geometry))
            read = read_observations if fitting else read_on
            return read(X, "X", columns)
        except (TypeError, ValueError) as jaxcov_error:
            try:
                self._check_array(X, fitting=fitting)
            # Callers of scikit-learn estimators rely on its exception type and wording.
            except (TypeError, ValueError) as sklearn_error:
                kind = TypeError if isinstance(sklearn_error, TypeError) else ValueError
                raise kind(f"{jaxcov_error} {sklearn_error}") from None
            raise

    def _read_table(self, X: Any, *, fitting: bool) -> Table:
        """Parse ``X`` with jaxcov, and then validate and convert it with scikit-learn."""
        table = self._parse_input(X, fitting=fitting)
        table = table.replace(array=self._check_array(np.asarray(table.array), fitting=fitting))

        rows, columns = table.shape
        if not fitting and rows == self.n_features_in_ and columns != self.n_features_in_:
            # Raise jaxcov's error, which points out that X looks transposed.
            table.require_columns(self.n_features_in_, "the fitted one")

        # scikit-learn records the feature names of a dataframe, and otherwise only their number.
        features = table.array
        if hasattr(X, "columns") and table.field is None:
            features, _ = split_off_index(X)
        validate_data(self, features, skip_check_array=True, reset=fitting)
        return table

    def _read_training_rows(self, X: Any, sample_weight: Any) -> FromRows:
        """Validate the training data and its weights, and store the column labels on ``self``."""
        table = self._read_table(X, fitting=True)
        warn_if_covariance(table)
        self._store_labels(columns_on(table, self.geometry).labels)
        weights = read_row_weights(sample_weight, "sample_weight", table.shape, table.index)
        # Integer weights are frequencies, as scikit-learn expects. Other weights are relative.
        are_frequencies = weights is not None and np.array_equal(weights, np.round(weights))
        with _in_float_type_of(table.array):
            source = FromRows(
                table,
                self.geometry,
                fweights=weights if are_frequencies else None,
                aweights=None if are_frequencies else weights,
                bucketed=True,  # pad the rows, so that refitting with another n does not recompile
            )
        check_effective_rows(source.effective_rows, source.dtype)
        return source

    def _read_test_rows(self, X: Any) -> Table:
        """Validate the rows to score, and put their columns in the order of the training data."""
        check_is_fitted(self)
        return self._read_table(X, fitting=False).aligned_to(self._known_labels)

    def _log_density_terms(self, table: Table) -> _LogDensityTerms:
        """Compute the terms of the Gaussian log-density of each row's observed entries."""
        has_missing = check_squares(
            table, np.result_type(table.array, self.covariance_)
        ).has_missing
        rows = np.asarray(table.array, float) - self.location_
        entries = np.sum(~np.isnan(rows), axis=1)
        precision = self.get_precision()
        if not has_missing:
            distance = np.sum(rows @ precision * rows, axis=1)
            return _LogDensityTerms(
                entries, logdet=np.asarray(-fast_logdet(precision)), distance=distance
            )

        covariance = self.covariance_.astype(float)
        if self.precision_floor_ > np.finfo(np.float32).eps:
            # The precision matrix was computed with clipped eigenvalues. Use the matching
            # covariance, so that complete and incomplete rows are scored under the same model.
            covariance = np.linalg.inv(precision.astype(float))
        with float64_if(True):
            given = run(_condition_on_observed, (covariance, rows))
            return _LogDensityTerms(
                entries, logdet=np.array(given.logdet), distance=np.array(given.distance)
            )

    def mahalanobis(self, X: Any) -> _Floats:
        """Return the squared Mahalanobis distance of each row, using only its observed entries."""
        return self._log_density_terms(self._read_test_rows(X)).distance

    def score(self, X_test: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean Gaussian log-density of the rows of ``X_test``.

        Only the observed entries of each row are used. ``y`` is ignored.
        """
        table = self._read_test_rows(X_test)
        warn_if_covariance(table)
        terms = self._log_density_terms(table)
        weights = read_row_weights(sample_weight, "sample_weight", table.shape, table.index)
        log_densities = -(terms.entries * LOG_2PI + terms.logdet + terms.distance) / 2
        return float(np.average(log_densities, weights=weights))

    def error_norm(
        self, comp_cov: Any, norm: str = "frobenius", scaling: bool = True, squared: bool = True
    ) -> float:
        """Return the error between ``covariance_`` and ``comp_cov``, as scikit-learn defines it.

        If ``comp_cov`` has labels, it is first reordered to match the fitted columns.
        """
        check_is_fitted(self)
        if isinstance(comp_cov, Estimate):
            comp_cov = comp_cov.to_pandas() if comp_cov.columns else np.asarray(comp_cov)
        if Labels.along(comp_cov, -1) and np.shape(comp_cov) == self.covariance_.shape:
            table = read_square(comp_cov, "comp_cov")
            positions = table.replace(array=np.arange(table.shape[0]))
            order = positions.aligned_to(self._known_labels).array
            comp_cov = np.asarray(table.array)[np.ix_(order, order)]
        return super().error_norm(comp_cov, norm, scaling, squared)

    def _store_estimate(self, estimate: Estimate, source: FromRows) -> None:
        """Set the fitted attributes from an estimate, and warn if it is not positive definite.

        Only NumPy and Python values are stored, so that a pickle contains no JAX objects.
        """
        dtype = source.array.dtype
        self.covariance_ = np.array(estimate, dtype)
        self.location_ = np.array(estimate.mean, dtype)
        self.lambda0_ = float(estimate.lambda0)
        self.shrinkage_ = float(estimate.shrinkage)
        self.precision_floor_ = float(np.finfo(estimate.dtype).eps)
        if not estimate.is_positive_definite():
            self.precision_floor_ = 1 / float(source.effective_rows)
            warn(
                "covariance_ is not positive definite, so its smallest eigenvalues are raised to a "
                "positive floor when precision_ is computed. Use a larger shrinkage, or "
                "BlockThresholdCovarianceCV.",
            )
        self.precision_ = self._invert() if self.store_precision else None

    def _invert(self) -> _Floats:
        """Invert ``covariance_``, after raising small eigenvalues to ``precision_floor_``."""
        with _in_float_type_of(self.covariance_):
            inverse = run(spectrum.invert, (self.covariance_,), (self.precision_floor_,))
            return np.array(inverse, self.covariance_.dtype)

    def get_precision(self) -> _Floats:
        """Return the inverse of ``covariance_``, and compute it if it was not stored."""
        check_is_fitted(self)
        return self._invert() if self.precision_ is None else self.precision_


@dataclasses.dataclass(eq=False, repr=False)
class BlockThresholdCovariance(_Adapter):
    """Covariance estimator that applies adaptive block thresholding with a given constant λ₀.

    It wraps `jaxcov.fit`. The methods ``score``, ``mahalanobis`` and ``error_norm`` have the same
    meaning as in scikit-learn.

    Args:
        lambda0: The threshold constant, as in `jaxcov.fit`. To choose it by cross-validation, use
            `BlockThresholdCovarianceCV`.
        store_precision: Whether `fit` also computes ``precision_``, which takes ``O(p³)`` time.
        **options: The keyword options of `jaxcov.fit`. ``None`` selects an option's default.

    Attributes:
        covariance_: The estimate, with divisor ``n - 1`` unless ``assume_centered`` is set.
        precision_: The inverse of ``covariance_``. If that is not positive definite, `fit` warns,
            and the small eigenvalues are raised before inverting, as in `jaxcov.precision`.
        precision_floor_: The lower bound on the eigenvalues in that inversion, on the correlation
            scale.
        location_: The estimated mean.
        lambda0_: The threshold constant that was used.
        shrinkage_: The shrinkage that was used.

    Examples:
        >>> from jaxcov.sklearn import BlockThresholdCovariance
        >>> BlockThresholdCovariance(1.0, shrinkage=0.2).fit(X).covariance_.shape
        (100, 100)
    """

    lambda0: Lambda0 = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the covariance of the rows of ``X``; ``y`` is ignored.

        If ``sample_weight`` contains only whole numbers, they are frequencies, like ``fweights``: a
        row with weight ``w`` counts as ``w`` observations. Any other weights are relative, like
        ``aweights``. Divide weights such as volumes or populations by their sum, so that they are
        not taken for frequencies.
        """
        source = self._read_training_rows(X, sample_weight)
        with _in_float_type_of(source.array):
            estimate = fit(source, self.lambda0, **self._given_options())
            self._store_estimate(estimate, source)
        return self


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class BlockThresholdCovarianceCV(_Adapter):
    """Covariance estimator that tunes adaptive block thresholding by cross-validation.

    It wraps `jaxcov.tune`, and is the replacement for ``LedoitWolf``. It has the attributes and
    methods of `BlockThresholdCovariance`, and the two further attributes below.

    Args:
        cv: A number of interleaved folds, a scikit-learn splitter, or an iterable of
            ``(train, test)`` row indices. The default is the folds of `jaxcov.tune`. If ``groups``
            is passed to `fit`, a number or the default selects ``GroupKFold``.
        loss: The held-out loss to minimise, as in `jaxcov.tune`.
        store_precision: Whether `fit` also computes ``precision_``, which takes ``O(p³)`` time.
        **options: The keyword options of `jaxcov.fit`. `jaxcov.tune` chooses any that are ``None``.

    Attributes:
        cv_results_: A dict of the arrays ``lambda0``, ``shrinkage`` and ``mean_test_score`` (the
            negative held-out loss). They list the points of the initial grid search, followed by
            the steps of the optimiser.
        options_: The chosen value of every option, with the target as a dict of weights.

    Examples:
        >>> from jaxcov.sklearn import BlockThresholdCovarianceCV
        >>> model = BlockThresholdCovarianceCV().fit(X)
        >>> bool(np.linalg.eigvalsh(model.covariance_).min() > 0)
        True
    """

    cv: int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]] | None = None
    loss: str = "likelihood"

    def _folds(self, table: Table, y: Any, groups: Any) -> int | Splits | None:
        """Convert ``cv`` and ``groups`` to the ``folds`` argument of `jaxcov.tune`."""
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

    def _store_search(self, tuning: Tuning) -> None:
        """Set ``cv_results_`` and ``options_`` from a tuning result, as NumPy and Python values."""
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
        """Tune the estimator and fit it to the rows of ``X``.

        ``y`` and ``groups`` are passed to the cross-validation splitter. If ``sample_weight``
        contains only whole numbers, a row with weight ``w`` counts as ``w`` observations. To avoid
        that for weights such as volumes, divide them by their sum.
        """
        source = self._read_training_rows(X, sample_weight)
        folds = self._folds(source.table, y, groups)
        options = self._given_options()
        with _in_float_type_of(source.array):
            tuning = tune(source, loss=self.loss, folds=folds, progress=False, **options)
            self._store_estimate(tuning.estimate, source)
        warn_with_advice(tuning)
        self._store_search(tuning)
        return self
