import jax
import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

import jaxcov
from jaxcov._estimate import em
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._statistics.data import Data
from jaxcov._tuning.splits import default_splits

import reference
from reference import ar_data, assert_close, factor_data, hide, score

pytestmark = pytest.mark.slow

FULL, NEW = ar_data(120, 30), ar_data(2000, 30, seed=1)
X = hide(FULL, 0.3)
F = np.random.default_rng(0).integers(0, 4, 120)


def tune(X, **options):
    return jaxcov.tune(X, nan_policy="omit", **options)


@pytest.fixture(scope="module")
def tuning():
    return tune(X)


def test_the_estimate_is_nearly_as_good_as_with_complete_data(tuning):
    assert (
        score(tuning.estimate, FULL, NEW) < score(jaxcov.estimate(FULL, "auto"), FULL, NEW) + 0.02
    )
    assert tuning.advice is None and tuning.history.loss[-1] == tuning.loss


def test_the_reported_loss_is_per_observed_entry(tuning):
    fresh = hide(NEW, 0.3, seed=1)
    assert abs(tuning.loss + tuning.estimate.log_prob(fresh).sum() / np.sum(fresh == fresh)) < 0.04


def test_the_tuned_options_reproduce_the_fit(tuning):
    assert_close(jaxcov.estimate(X, tuning.lambda0, **tuning.options), tuning.estimate, 1e-3)
    assert_close(jaxcov.precision(X, "auto", nan_policy="omit") @ tuning.estimate, np.eye(30), 1e-3)


def test_omit_changes_nothing_without_missing_values():
    np.testing.assert_array_equal(tune(FULL).estimate, jaxcov.estimate(FULL, "auto"))


def test_factors_are_found_despite_missing_values():
    full, new = factor_data(120, 30), factor_data(2000, 30, seed=1)
    data = hide(full, 0.3)
    filled = np.where(np.isnan(data), np.nanmean(data, axis=0), data)
    ours = score(tune(data).estimate, full, new)
    assert ours < min(
        score(ledoit_wolf(filled)[0], full, new) - 0.1,
        score(jaxcov.estimate(full, "auto"), full, new) + 0.1,
    )


def test_nine_in_ten_missing_with_empty_rows_and_pairs_never_observed_together():
    data = hide(FULL, 0.9)
    data[:2], data[2::2, 3], data[3::2, 4], data[:, 9] = FULL[:2], np.nan, np.nan, 0 * data[:, 9]
    data[0, 3], data[1, 4], data[2:4, 3], data[4:6, 4], data[4:6, 3], data[2:4, 4] = (
        np.nan,
        np.nan,
        1,
        -1,
        np.nan,
        np.nan,
    )
    data[:2, 9], data[10:14] = 0, np.nan
    est, varies = tune(data).estimate, np.arange(30) != 9
    assert est.is_positive_definite()
    part, own = (
        np.asarray(est)[np.ix_(varies, varies)],
        np.diag(np.nanvar(data, axis=0, ddof=1)[varies]),
    )
    assert (
        score(part, FULL[:, varies], NEW[:, varies])
        < score(own, FULL[:, varies], NEW[:, varies]) - 0.1
    )


def test_completed_rows_have_the_conditional_covariance():
    Sigma, pattern = reference.toeplitz(0.8 ** np.arange(6)), np.array([1, 0, 0, 1, 0, 1], bool)
    rows = np.where(pattern, ar_data(40, 6), np.nan)
    model = em.Model(BandMatrix(banded.skew(Sigma, 6)), np.zeros((2, 6), "f4"))
    found = jax.jit(em.complete)(Data(rows, observed=rows == rows), model)
    deviations = np.reshape(found.spread, (-1, 6))
    known = Sigma[:, pattern] @ np.linalg.solve(Sigma[np.ix_(pattern, pattern)], Sigma[pattern])
    assert_close(deviations.T @ deviations / 40, Sigma - known)
    log_prob, _, filled = reference.condition_on_observed(0, Sigma, rows)
    assert_close(found.means, filled)
    assert_close(found.loss, -log_prob)


def test_in_a_batch_and_with_weights():
    options = {"target": "diagonal", "shifts": 1, "max_block_size": 3, "fweights": F, "folds": 3}
    batch, alone = tune(np.stack([X, FULL]), **options), tune(X, **options)
    assert batch.estimate.is_positive_definite().all()
    assert_close(batch.loss[0], alone.loss, 2e-3)
    assert_close(batch.estimate.to_dense()[0], alone.estimate, 0.03)


@pytest.mark.parametrize("loss", ["likelihood", "frobenius"])
def test_from_moments_and_by_frobenius(loss):
    parts = jaxcov.moments(X, max_block_size=30, folds=5, nan_policy="omit", aweights=1 + F)
    est = (jaxcov.tune(parts) if loss == "likelihood" else tune(X, loss=loss)).estimate
    truth = reference.toeplitz(0.8 ** np.arange(30))
    assert np.linalg.norm(np.asarray(est) - truth) < np.linalg.norm(
        reference.pairwise(X)[0] - truth
    )
    assert loss == "frobenius" or est.is_positive_definite()


def test_frequency_weights_equal_repeated_rows_in_the_same_folds():
    folds = np.arange(120) % 5
    weighted = jaxcov.tune(FULL, fweights=F, folds=folds)
    repeated = jaxcov.tune(FULL.repeat(F, axis=0), folds=folds.repeat(F))
    assert_close(weighted.curve.loss, repeated.curve.loss, 1e-4)
    assert_close(weighted.estimate, repeated.estimate, 0.02)


def test_rows_with_zero_weight_are_ignored():
    data = np.where(F[:, None] > 0, FULL, np.float32(1e6))
    weighted, dropped = jaxcov.tune(data, aweights=F > 0), jaxcov.tune(FULL[F > 0])
    assert weighted.advice is None and weighted.folds == "interleaved"
    assert_close(weighted.loss, dropped.loss, 1e-3)


@pytest.mark.parametrize(("folds", "scale"), [(None, 30), (5, 30), (5, 0.1)])
def test_weekly_columns_among_daily_ones_keep_their_variances(folds, scale):
    data = FULL.copy()
    data[:, 10:20] *= scale
    data[np.arange(120) % 5 != 0, 10:20] = np.nan
    ratios = np.diag(tune(data, folds=folds).estimate) / np.nanvar(data, axis=0, ddof=1)
    assert ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parametrize("rows", [FULL, np.cumsum(FULL, axis=0)], ids=["interleaved", "runs"])
def test_default_folds_train_on_every_column(rows):
    observed, row = np.ones(rows.shape, bool), np.arange(120)
    plain, _ = default_splits(rows)
    np.testing.assert_array_equal(default_splits(rows, ~np.isnan(X))[0].held_out, plain.held_out)
    for column, present in enumerate([row % 5 == 0, row % 5 == 3, row % 20 == 0, row > 105]):
        observed[:, column] = present
    splits, _ = default_splits(rows, observed)
    assert sorted(splits.held_out[1:].ravel()) == list(row)
    assert np.min(splits.training.astype(int) @ observed / observed.sum(axis=0)) >= 0.5
    jax.tree.map(np.testing.assert_array_equal, jax.jit(default_splits)(rows, observed)[0], splits)
