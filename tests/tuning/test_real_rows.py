"""Test tuning and its advice on rows that are dependent, repeated, sorted, sparse or outlying."""

import re
import warnings

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import ledoit_wolf

import jaxcov
from jaxcov._tuning.outliers import large_rows
from jaxcov._tuning.rows import PlainRows
from jaxcov._tuning.splits import default_splits
from jaxcov.sklearn import BlockThresholdCovariance, BlockThresholdCovarianceCV

from reference import ar_data, factor_data, score

pytestmark = pytest.mark.slow

N, P = 80, 40  # as in the other tuning tests, whose programs these share
X, FRESH = ar_data(N, P), ar_data(2000, P, seed=1)
FIXED = {"shifts": 2, "max_block_size": 6}
RNG = np.random.default_rng


def assert_beats_ledoit_wolf(train, test):
    tuning = jaxcov.tune(train)
    assert score(tuning.estimate, train, test) < score(ledoit_wolf(train)[0], train, test)
    return tuning


def in_time(rows, kind):
    filters = {"smoothed": (np.bartlett(10), 1), "autoregressive": ([1], [1, -0.8])}
    return scipy.signal.lfilter(*filters[kind], rows, axis=0)[20:].astype("f4")


@pytest.mark.parametrize("kind", ["smoothed", "autoregressive"])
def test_rows_in_time_order(kind):
    rows = in_time(FRESH, kind)
    assert assert_beats_ledoit_wolf(rows[:N], rows[500:]).folds == "runs"


def test_copies_of_rows():
    tuning = assert_beats_ledoit_wolf(X[RNG(0).integers(25, size=N)], FRESH)
    assert tuning.folds == "interleaved, copies together" and tuning.folds in repr(tuning)
    assert jaxcov.tune(X, folds=5).folds == "as given"


@pytest.mark.parametrize("classes", [2, 3, 5, 10])
def test_rows_sorted_by_class_are_interleaved(classes):
    means = 3 * RNG(0).standard_normal((classes, P))
    splits, scheme = default_splits(X + means[np.arange(N) * classes // N])
    assert str(scheme) == "interleaved"
    np.testing.assert_array_equal(splits.held_out[1:], np.arange(N).reshape(-1, 5).T)


def test_near_copies():
    jittered = X[RNG(0).permutation(N) % 20] + 1e-3 * FRESH[:N, ::-1]
    assert "copies together" in assert_beats_ledoit_wolf(jittered, FRESH).folds
    on_a_line = X[:, :1] * np.ones(P, "f4")
    assert str(default_splits(on_a_line)[1]) == "interleaved"


def test_rows_that_repeat_by_chance_are_not_copies():
    assert str(default_splits((ar_data(300, 3) > 0).astype("f4"))[1]) == "interleaved"
    rare = (ar_data(300, 12) > 1.5).astype("f4")
    assert len(np.unique(rare, axis=0)) < 200 and str(default_splits(rare)[1]) == "interleaved"


@given(st.integers(5, 60), st.integers(0, 1000), st.booleans())
def test_default_folds_hold_out_every_row_once_and_never_train_on_its_copies(n, seed, in_order):
    source = RNG(seed).integers(n, size=n)
    source = np.sort(source) if in_order else source
    splits, _ = default_splits(X[source])
    assert sorted(splits.held_out[splits.held_out >= 0]) == list(range(n))
    for training, held_out in zip(*(x[1:] for x in splits), strict=True):
        held_out = held_out[held_out >= 0]
        unrelated = ~np.isin(source, source[held_out])
        assert training.sum() >= 4 and not training[held_out].any()
        assert unrelated.sum() < 4 or (training == unrelated).all()


def test_the_same_folds_under_jit():
    traced = jax.jit(default_splits)
    for rows in (X, X[RNG(0).integers(25, size=N)], in_time(FRESH[: N + 20], "smoothed")):
        jax.tree.map(np.testing.assert_array_equal, traced(rows), default_splits(rows))


def test_rare_events():
    events = (ar_data(2080, P, 0.6) > np.linspace(0.5, 2.8, P)).astype("f4")
    assert_beats_ledoit_wolf(events[:N], events[N:])


def test_one_rare_column_does_not_force_pooling_on_columns_in_other_units():
    units = np.logspace(-3, 0, P, dtype="f4")
    data, fresh = X * units, FRESH * units
    data[:, -1] = np.arange(N) == 7
    Sigma, plain = (np.asarray(jaxcov.tune(x).estimate)[:-1, :-1] for x in (data, X * units))
    ours, without = (score(S, data[:, :-1], fresh[:, :-1]) for S in (Sigma, plain))
    assert ours < without + 0.05


def with_outliers(*rows):
    data = X.copy()
    data[list(rows)] *= np.linspace(1000, 900, len(rows), dtype="f4")[:, None]
    return data


def test_advice_names_an_outlier_and_does_not_blame_the_columns():
    for rows in ([17], [3, 17], [3, 17, 60]):
        advice = jaxcov.tune(with_outliers(*rows)).advice
        assert sorted(map(int, re.findall(r"\d+", advice))) == rows and "column" not in advice


def share_of_variance(data, row):
    """Return a row's squared distance from the mean, relative to the median and to the total."""
    squares = np.sum((data - data.mean(axis=0)) ** 2, axis=1)
    return squares[row] / np.median(squares), squares[row] / squares.sum()


def with_a_fill_value():
    data = X.copy()
    data[23, 11] = -999
    return data


def with_an_artefact():
    data = X.copy()
    data[23, 10:20] += 18
    return data


@pytest.mark.parametrize("corrupt", [with_a_fill_value, with_an_artefact])
def test_advice_names_an_outlier_that_masks_itself_by_inflating_the_variances(corrupt):
    data = corrupt()
    times_usual, share = share_of_variance(data, 23)
    assert times_usual > 50 and share > 0.25  # what the manual promises to report
    with pytest.warns(jaxcov.AdviceWarning, match="^Row 23 is far larger than the others and"):
        jaxcov.fit(data, "auto")


def test_advice_finds_a_fill_value_beside_columns_in_larger_units():
    data = with_a_fill_value()
    data[:, 30:] *= 1e4
    assert share_of_variance(data, 23)[1] < 0.25
    assert jaxcov.tune(data).advice.startswith("Row 23 is far larger")


def with_moderate_outliers():
    data = X.copy()
    data[::10] *= 4
    return data


def test_advice_names_robust_weights_for_several_moderate_outliers():
    data = with_moderate_outliers()
    assert max(share_of_variance(data, row)[0] for row in range(N)) < 50
    advice = jaxcov.tune(data).advice
    assert "aweights=jaxcov.robust_weights(X)" in advice
    assert [int(row) % 10 for row in re.findall(r"\d+", advice)] == [0, 0, 0]


def test_moderate_outliers_do_not_suppress_other_advice(tmp_path):
    tuning = jaxcov.tune(with_moderate_outliers()[:, RNG(0).permutation(P)], **FIXED)
    assert "robust_weights" in tuning.advice and "carry no information" in tuning.advice
    jaxcov.save(tmp_path / "tuning.npz", tuning)
    assert jaxcov.load(tmp_path / "tuning.npz").advice == tuning.advice


def test_downweighted_outliers_need_no_advice():
    discounts = np.where(np.arange(N) % 10 == 0, 0.01, 1)
    assert jaxcov.tune(with_moderate_outliers(), aweights=discounts).advice is None
    assert jaxcov.tune(X, aweights=1 / discounts).advice is None
    assert jaxcov.tune(with_moderate_outliers(), aweights=np.full(N, 0.01)).advice is not None


def test_the_same_outliers_are_found_under_jit():
    rows = PlainRows(
        with_moderate_outliers(), None, np.ones(N, bool), np.linspace(1, 2, N, dtype="f4")
    )
    assert large_rows(rows).named.min() >= 0
    np.testing.assert_array_equal(jax.jit(large_rows)(rows).named, large_rows(rows).named)


@pytest.mark.parametrize("noise", [0.3, 0.6, 3.0])
def test_gaussian_rows_with_one_strong_factor_are_not_flagged_as_outliers(noise):
    for seed in range(100):
        draws = RNG(seed).standard_normal((N, 21))
        data = draws[:, :1] + noise * draws[:, 1:]
        assert large_rows(PlainRows(data, None, np.ones(N, bool))).named.max() == -1


def test_complete_rows_among_incomplete_ones_are_not_flagged_as_outliers():
    observed = (np.arange(N)[:, None] % 10 == 0) | (
        np.arange(200) % 16 == np.arange(N)[:, None] % 16
    )
    data = np.where(observed, RNG(0).standard_normal(observed.shape), 0)
    assert large_rows(PlainRows(data, observed, np.ones(N, bool))).named.max() == -1


def test_advice_on_column_order_and_correlation_range():
    shuffled = X[:, RNG(0).permutation(P)]
    assert "order seems to carry no information" in jaxcov.tune(shuffled, **FIXED).advice
    factor = X + 2 * ar_data(N, 1, seed=1)
    assert "not look bandable" in (advice := jaxcov.tune(factor, **FIXED).advice)
    assert 'factors="auto"' in advice


def test_no_advice_where_there_is_nothing_to_do():
    noise = RNG(0).standard_normal((N, P)).astype("f4")
    unordered_factors = factor_data(N, P) - ar_data(N, P, 0.6) + noise
    heavy_tails = X * RNG(1).standard_t(4, (N, 1)).astype("f4")
    for data in (noise, unordered_factors, heavy_tails, X + 2 * ar_data(N, 1, seed=1)):
        assert jaxcov.tune(data).advice is None
    assert jaxcov.tune(noise, **FIXED).advice is None


def test_interleaved_channels_get_advice_to_use_a_grid():
    interleaved = ar_data(N * 5, P // 5, rho=0.6).reshape(N, 5, -1).mT.reshape(N, P)
    advice = jaxcov.tune(interleaved, **FIXED).advice
    assert f"Grid(({P // 5}, 5))" in advice and "no information" not in advice


@pytest.mark.parametrize(
    "call",
    [
        lambda X: jaxcov.fit(X, "auto"),
        lambda X: jaxcov.estimate(X, "auto"),
        lambda X: jaxcov.precision(X, "auto"),
        lambda X: BlockThresholdCovarianceCV().fit(X),
        lambda X: BlockThresholdCovariance("auto").fit(X),
    ],
)
def test_advice_is_a_warning_in_calls_that_return_no_tuning(call):
    with pytest.warns(jaxcov.AdviceWarning, match="Row 17") as caught:
        call(with_outliers(17))
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        call(X)


def test_a_cycle_is_not_called_unordered():
    angle = np.linspace(0, np.pi, P, dtype="f4")
    waves = FRESH[:N, :1] * np.cos(angle) + 0.3 * FRESH[:N, -1:] * np.sin(angle)
    assert jaxcov.tune(waves + 0.05 * X, factors=0).advice is None


def test_folds_that_separate_copies_are_advised_of():
    picks = RNG(0).integers(N // 3, size=N)
    for call in (
        lambda rows, folds: jaxcov.fit(rows, "auto", folds=folds),
        lambda rows, folds: jaxcov.banding(rows, "auto", folds=folds),
        lambda rows, folds: jaxcov.cross_validate(rows, lambda x, _: np.cov(x.T), [0], folds=folds),
    ):
        with pytest.warns(jaxcov.AdviceWarning, match="copy among the training rows"):
            call(X[picks], 5)
    assert "copy" not in (jaxcov.tune(X[picks], folds=picks % 5).advice or "")
    assert jaxcov.tune(X, folds=5).advice is None


def test_constant_columns_are_advised_of():
    rows = np.where(np.arange(P) % 16 == 3, np.float32(2.5), X)
    assert "constant in 3 of its columns" in jaxcov.tune(rows).advice
