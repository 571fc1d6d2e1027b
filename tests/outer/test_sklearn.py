import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from nilearn.connectome import ConnectivityMeasure
from pyriemann.estimation import Covariances
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit

import jaxcov
from jaxcov.sklearn import BlockThresholdCovariance, BlockThresholdCovarianceCV

import reference
from common import compilations
from reference import ar_data, assert_close

X = ar_data(60, 12, dtype=float) + 1
FIXED = {"shifts": 1, "max_block_size": 4}


@pytest.mark.slow
def test_has_the_attributes_and_methods_of_sklearns_covariance_estimators():
    frame = pd.DataFrame(X).add_prefix("c")
    model = BlockThresholdCovariance(0.8, rule="soft", shrinkage=0.2).fit(frame)
    Sigma = reference.estimate(X, 0.8, rule="soft", shrinkage=0.2)
    assert not jax.config.jax_enable_x64
    for ours, expected in [(model.covariance_, Sigma), (model.precision_, np.linalg.inv(Sigma))]:
        assert type(ours) is np.ndarray and ours.flags.writeable and (ours == ours.T).all()
        assert_close(ours, expected, 1e-8)
    density = scipy.stats.multivariate_normal(model.location_, model.covariance_)
    np.testing.assert_allclose(model.score(frame), density.logpdf(X).mean())
    np.testing.assert_allclose(
        model.mahalanobis(frame), 2 * (density.logpdf(X.mean(0)) - density.logpdf(X))
    )
    assert model.error_norm(Sigma) < 1e-15
    assert (model.lambda0_, model.shrinkage_, model.n_features_in_) == (0.8, 0.2, 12)
    assert list(model.feature_names_in_) == list(frame.columns)
    lazy = clone(model).set_params(store_precision=False).fit(X)
    assert lazy.precision_ is None
    np.testing.assert_array_equal(lazy.get_precision(), model.precision_)
    with pytest.raises(ValueError, match="'c3'"):
        model.fit(frame.assign(c3=np.nan))


def test_float32_and_assume_centered():
    model = BlockThresholdCovariance(9, assume_centered=True).fit(X.astype(np.float32))
    assert model.covariance_.dtype == np.float32 and not model.location_.any()
    assert_close(model.covariance_, reference.estimate(X, 9, assume_centered=True))


@pytest.mark.slow
def test_an_indefinite_estimate_warns_and_gets_the_papers_precision(x64):
    smooth = ar_data(60, 12, rho=0.99, dtype=float)
    with pytest.warns(UserWarning, match="not positive definite"):
        model = BlockThresholdCovariance(0.5, max_block_size=2).fit(smooth)
    assert_close(model.precision_, jaxcov.precision(smooth, 0.5, max_block_size=2), 1e-8)


def test_the_cv_estimator_matches_tune(x64):
    model, tuning = BlockThresholdCovarianceCV(**FIXED).fit(X), jaxcov.tune(X, **FIXED)
    assert_close(model.covariance_, tuning.estimate, 1e-6)
    best = pd.DataFrame(model.cv_results_).sort_values("mean_test_score").iloc[-1]
    np.testing.assert_allclose(best, [model.lambda0_, model.shrinkage_, -tuning.loss])
    stored = pickle.dumps(model)
    assert b"jax." not in stored and b"jaxcov._" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).precision_, model.precision_)


@pytest.mark.slow
@pytest.mark.parametrize("cv", [GroupKFold(5), TimeSeriesSplit(5), 5])
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_splitters(cv):
    groups = np.arange(60) // 12
    model = BlockThresholdCovarianceCV(cv=cv, **FIXED).fit(X, groups=groups)
    refit = BlockThresholdCovariance(model.lambda0_, **model.options_)
    splits = (GroupKFold(5) if cv == 5 else cv).split(X, groups=groups)
    scores = [refit.fit(X[train]).score(X[test]) / 12 for train, test in splits]
    np.testing.assert_allclose(model.cv_results_["mean_test_score"].max(), np.mean(scores), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [BlockThresholdCovariance(0.5, shrinkage=0.3), BlockThresholdCovarianceCV(**FIXED)]
)
def test_nearby_row_counts_share_their_programs(model):
    model.fit(X)
    with compilations() as seen:
        for n in range(50, 60):
            model.fit(X[:n])
    assert not seen


@pytest.fixture(scope="module")
def two_classes():
    y = np.arange(1120) % 2
    data = np.where(
        y[:, None], ar_data(1120, 12, 0.9, 1, float) + 1, ar_data(1120, 12, 0.2, 2, float)
    )
    covariance = BlockThresholdCovarianceCV(**FIXED)
    each = [clone(covariance).fit(data[label:120:2]).covariance_ for label in (0, 1)]
    lda = LinearDiscriminantAnalysis("lsqr", covariance_estimator=covariance).fit(
        data[:120], y[:120]
    )
    return data, y, each, lda


@pytest.mark.slow
def test_linear_discriminant_analysis(two_classes):
    data, y, each, lda = two_classes
    assert_close(lda.covariance_, np.mean(each, axis=0), 1e-12)
    assert lda.score(data[120:], y[120:]) > 0.65


def test_quadratic_discriminant_analysis(two_classes):
    pytest.importorskip("sklearn", minversion="1.8")  # the first whose QDA takes an estimator
    data, y, each, lda = two_classes
    qda = QuadraticDiscriminantAnalysis(
        solver="eigen", covariance_estimator=lda.covariance_estimator, store_covariance=True
    )
    assert_close(qda.fit(data[:120], y[:120]).covariance_, each, 1e-12)
    assert qda.score(data[120:], y[120:]) > lda.score(data[120:], y[120:])


def test_grid_search_with_two_jobs():
    model = BlockThresholdCovariance(rule="soft", shrinkage=0.1, **FIXED)
    search = GridSearchCV(model, {"lambda0": [0.8, 6.0]}, cv=3, n_jobs=2, error_score="raise").fit(
        X
    )
    assert search.best_params_ == {"lambda0": 0.8}


@pytest.mark.slow
def test_nilearn_and_pyriemann():
    subjects = [ar_data(60, 12, 0.9, seed, float) for seed in range(3)]
    model = BlockThresholdCovarianceCV(**FIXED)
    tangent = ConnectivityMeasure(model, kind="tangent").fit_transform(subjects)
    assert (
        tangent.shape == (3, 12, 12) and np.abs(tangent.mean(axis=0)).max() < 1e-3 < tangent.std()
    )
    matrices = Covariances(lambda x: model.fit(x.T).covariance_).fit_transform(
        np.array(subjects).mT
    )
    assert_close(matrices, [model.fit(x).covariance_ for x in subjects], 1e-12)


def test_weights_missing_values_and_labels():
    data, f = reference.hide(ar_data(40, 12, dtype=float), 0.1), np.arange(40) % 3
    frame = pd.DataFrame(data, columns=np.arange(12) / 2)
    model = BlockThresholdCovariance(0.5, rule="soft", shrinkage=0.5, nan_policy="omit")
    for weights, meaning in [(f, "fweights"), (f / f.sum(), "aweights")]:
        options = {"rule": "soft", "shrinkage": 0.5, meaning: weights}
        model.fit(frame, sample_weight=weights)
        assert_close(model.covariance_, reference.estimate_with_missing(data, 0.5, **options), 1e-8)
    log_prob, distance, _ = reference.condition_on_observed(
        model.location_, model.covariance_, data
    )
    assert_close(model.mahalanobis(frame.iloc[:, ::-1]), distance, 1e-9)
    assert_close(model.score(data, sample_weight=f), np.average(log_prob, weights=f), 1e-9)
    with pytest.raises(ValueError, match=r"sample_weight.*negative"):
        model.fit(data, sample_weight=f - 1)


def test_an_exhausted_generator_of_splits_is_refused():
    with pytest.raises(ValueError, match="cv gave no splits"):
        BlockThresholdCovarianceCV(cv=iter(())).fit(X)
