"""`robust_weights` downweights the outliers, and leaves the other rows at full weight."""

import math
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxcov
from jaxcov._robust import measures

from reference import ar_data, hide, score

N, P = 80, 40
X = ar_data(N, P, rho=0.9)
FRESH = ar_data(2000, P, rho=0.9, seed=1)
RNG = np.random.default_rng
ORDER = RNG(0).permutation(N)
TENTH = ORDER[: N // 10]
QUARTER = ORDER[: N // 4]


def enlarged(rows, data=X):
    corrupted = data.copy()
    corrupted[rows] *= 6
    return corrupted


def with_noise(rows, data=X):
    corrupted = data.copy()
    corrupted[rows] += RNG(1).standard_normal(corrupted[rows].shape).astype("f4")
    return corrupted


def assert_downweights_only(weights, rows, most=0.1):
    weights = np.asarray(weights)
    assert weights.min() >= 0 and weights.max() == 1
    assert weights[rows].mean() < most
    assert np.delete(weights, rows).mean() > 0.97


def loss(data, **options):
    return score(np.asarray(jaxcov.tune(data, **options).estimate), X, FRESH)


def test_clean_rows_keep_their_weight():
    weights = jaxcov.robust_weights(X)
    assert isinstance(weights, np.ndarray) and weights.shape == (N,)
    assert weights.mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("rows", [TENTH, QUARTER], ids=["tenth", "quarter"])
@pytest.mark.parametrize("corrupt", [enlarged, with_noise])
def test_the_weighted_fit_is_nearly_as_good_as_dropping_the_outliers(corrupt, rows):
    data = corrupt(rows)
    weights = jaxcov.robust_weights(data)
    assert_downweights_only(weights, rows, most=0.2)
    clean = np.ones(N)
    clean[rows] = 0
    best = loss(data, aweights=clean)
    assert loss(data, aweights=weights) < best + 0.03
    assert loss(data) > best + 0.04


@pytest.mark.slow
def test_noisy_rows_are_downweighted_among_rows_that_differ_in_scale():
    scales = np.exp(0.35 * RNG(2).standard_normal((N, 1))).astype("f4")
    assert_downweights_only(jaxcov.robust_weights(with_noise(TENTH, X * scales)), TENTH, most=0.5)


@pytest.mark.slow
def test_rows_that_are_about_half_zeros_are_not_downweighted():
    ticks = RNG(5).choice(np.array([-1, 0, 1], "f4"), (N, P), p=[0.23, 0.54, 0.23])
    assert jaxcov.robust_weights(ticks).mean() > 0.99


@pytest.mark.slow
def test_a_spike_in_one_entry_is_found():
    data = X.copy()
    data[TENTH[:3], [5, 17, 30]] += 10
    assert_downweights_only(jaxcov.robust_weights(data), TENTH[:3])


WILD = 3 * RNG(2).standard_normal(P)
IS_STUCK = np.arange(P) == 7


@pytest.mark.slow
@pytest.mark.parametrize(
    "corrupt",
    [
        lambda rows: 0 * rows + WILD,
        lambda rows: 0 * rows + WILD / 3,
        lambda rows: rows + WILD,
        lambda rows: np.where(IS_STUCK, 10, rows),
    ],
    ids=["copies", "copies of the usual size", "common offset", "stuck sensor"],
)
def test_outliers_that_agree_do_not_mask_each_other(corrupt):
    data = X.copy()
    data[TENTH] = corrupt(X[TENTH])
    assert_downweights_only(jaxcov.robust_weights(data), TENTH)


@pytest.mark.slow
def test_a_fill_value_in_a_column_of_mostly_zeros_is_found():
    data = X.copy()
    data[:, 7] = 0
    data[ORDER[-4:], 7] = [0.5, 1, 1.5, 2]
    data[TENTH, 7] = -999
    assert_downweights_only(jaxcov.robust_weights(data), TENTH, most=0.01)


def groups_in(data):
    groups = measures.groups_of_like_rows(measures.in_robust_units(data.astype(float)))
    return [set(group) for group in groups if len(group) > 1]


def test_a_shared_extreme_value_makes_a_group_unless_such_ties_are_common():
    stuck = X.copy()
    stuck[TENTH, 7] = 10
    assert set(TENTH) in groups_in(stuck)

    genotypes = (RNG(4).random((N, 5 * P)) < 0.06).astype(float)
    genotypes[QUARTER] += 0.1 * RNG(5).standard_normal((len(QUARTER), 5 * P))
    assert groups_in(genotypes) == []


@pytest.mark.parametrize("rows", [TENTH, QUARTER], ids=["tenth", "quarter"])
def test_parallel_rows_make_a_group_unless_intermediate_rows_connect_them_to_the_rest(rows):
    shifted = X.copy()
    shifted[rows] += 2 * WILD
    assert set(rows) in groups_in(shifted)

    admixed = X.copy()
    admixed[rows] += np.geomspace(0.05, 1, len(rows))[:, None] * 2 * WILD
    assert groups_in(admixed) == []


@pytest.mark.parametrize(("spread", "expected"), [(0, {frozenset(TENTH)}), (0.7, set())])
def test_a_subpopulation_is_no_group_if_other_rows_are_often_as_large(spread, expected):
    scales = np.exp(spread * RNG(4).standard_normal((N, 1)))
    Z = np.hstack([scales * RNG(5).standard_normal((N, P)), np.zeros((N, P))])
    Z[TENTH] = RNG(6).standard_normal((len(TENTH), 2 * P))
    Z[TENTH, P:] += 3
    assert set(map(frozenset, measures.groups_of_like_rows(Z))) == expected


@pytest.mark.slow
def test_resampled_clean_rows_keep_their_weight():
    assert jaxcov.robust_weights(X[RNG(3).integers(N, size=N)]).mean() > 0.97


@pytest.mark.slow
def test_units_do_not_matter():
    data = enlarged(TENTH).astype(float)
    in_other_units = (data + 100) * np.logspace(-30, 30, P)
    expected = jaxcov.robust_weights(data)
    np.testing.assert_allclose(jaxcov.robust_weights(in_other_units), expected, atol=0.01)


@pytest.mark.slow
def test_fill_values_get_no_weight_and_silence_the_advice():
    data = X.copy()
    data[5] = -9999
    data[23, 11] = -9999
    weights = jaxcov.robust_weights(data)
    assert weights[5] == weights[23] == 0
    assert jaxcov.tune(data, aweights=weights).advice is None
    data[23, 11] = 9.97e36
    assert_downweights_only(jaxcov.robust_weights(data), [5, 23])


@pytest.mark.slow
def test_constant_rare_and_repeated_columns_cause_no_false_outliers():
    data = X.copy()
    data[:, 3] = 0
    data[:, 20] = data[:, 21]
    data[:, 30] = np.arange(N) % 20 == 0
    with warnings.catch_warnings(action="error"):
        assert_downweights_only(jaxcov.robust_weights(enlarged(TENTH, data)), TENTH)


@pytest.mark.slow
def test_a_majority_of_zero_rows_does_not_make_the_other_rows_outliers():
    rain = np.concatenate([np.zeros((2 * N, P), "f4"), X])
    assert jaxcov.robust_weights(rain).mean() > 0.99


@pytest.mark.slow
def test_missing_values_do_not_lower_the_weight_of_a_row():
    data = hide(with_noise(TENTH), 0.4)
    whole = ORDER[20:40]
    data[whole] = X[whole]
    empty, short, other = ORDER[-3:]
    data[empty] = np.nan
    data[short, 2:] = np.nan
    data[:, 9] = np.nan
    data[[other, TENTH[0]], 9] = 1, 2
    with warnings.catch_warnings(action="error"):
        weights = jaxcov.robust_weights(data, nan_policy="omit")
    assert_downweights_only(weights, TENTH, most=0.5)
    assert weights[empty] == weights[short] == 1
    assert weights[whole].mean() > 0.97


@pytest.mark.slow
def test_the_row_statistics_use_only_the_observed_entries():
    estimate = jaxcov.fit(X, 1.0, shrinkage=0.5)
    data = hide(X[:16], 0.3)
    found = measures._measured(data, estimate)
    Sigma = np.asarray(estimate, float)
    for i, row in enumerate(data - np.asarray(estimate.mean, float)):
        observed = ~np.isnan(row)
        solved = np.linalg.solve(Sigma[np.ix_(observed, observed)], row[observed])
        square = solved @ row[observed]
        assert found.distance[i] == pytest.approx(square / observed.sum(), rel=1e-3)
        assert found.size[i] == pytest.approx(np.mean(row[observed] ** 2), rel=1e-3)
        floored = row[observed] ** 2 + 1e-6 * np.mean(row[observed] ** 2)
        smallest = np.sort(floored)[: math.ceil(observed.sum() / 4)]
        assert found.small_entry[i] == pytest.approx(stats.gmean(smallest), rel=1e-2)


@pytest.mark.slow
def test_missing_values_do_not_bias_the_residuals_or_the_roughness_of_clean_rows():
    estimate = jaxcov.fit(FRESH, 1.0, shrinkage=1.0, target=jaxcov.tune(X).target)
    rows = np.asarray(estimate.sample(jax.random.key(0), 400))
    whole = measures._measured(rows, estimate)
    with_missing = measures._measured(hide(rows, 0.5), estimate)
    of_gaussian = np.exp(stats.trim_mean(np.log(RNG(0).chisquare(1, 100_000)), 0.25))
    for found in (whole, with_missing):
        assert np.median(found.typical_residual) == pytest.approx(of_gaussian, rel=0.25)
    assert np.median(with_missing.roughness / whole.roughness) == pytest.approx(1, rel=0.3)


@pytest.mark.slow
def test_roughness_is_measured_between_neighbours_in_the_geometry():
    sites = RNG(3).permutation(P)
    data = with_noise(TENTH)[:, sites]
    weights = jaxcov.robust_weights(data, geometry=jaxcov.Points(sites.astype(float)))
    assert_downweights_only(weights, TENTH)


@pytest.mark.slow
def test_masked_maps_give_a_series_indexed_by_time():
    mask = np.ones((5, 8), bool)
    mask[0, :3] = False
    times = pd.date_range("2025-01-01", periods=N, name="time")
    values = np.where(mask, enlarged(TENTH).reshape(N, 5, 8), np.nan)
    maps = xr.DataArray(values, {"time": times}, ("time", "y", "x"))
    weights = jaxcov.robust_weights(maps, geometry=jaxcov.Grid((5, 8), mask=mask))
    pd.testing.assert_index_equal(weights.index, times)
    assert_downweights_only(weights, TENTH)


@pytest.mark.slow
def test_a_dataframes_weights_follow_its_rows():
    index = pd.MultiIndex.from_product([["a", "b"], range(N // 2)], names=["site", "day"])
    frame = pd.DataFrame(enlarged(TENTH), index)
    weights = jaxcov.robust_weights(frame)
    pd.testing.assert_index_equal(weights.index, index)
    expected = jaxcov.estimate(frame.to_numpy(), 1.0, aweights=weights.to_numpy())
    np.testing.assert_allclose(jaxcov.estimate(frame, 1.0, aweights=weights[::-1]), expected)


@pytest.mark.slow
def test_each_data_set_of_a_batch_has_its_own_weights():
    weights = jaxcov.robust_weights(np.stack([enlarged(TENTH), enlarged(QUARTER)]))
    assert_downweights_only(weights[0], TENTH)
    assert_downweights_only(weights[1], QUARTER)


@pytest.mark.slow
def test_the_fewest_rows_and_one_column():
    data = X[:10, :1].copy()
    data[4] = 1000
    assert_downweights_only(jaxcov.robust_weights(data), [4])


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        (X[:9], {}, ValueError, "at least 10, and X has 9"),
        (X[:1], {}, ValueError, "at least 10, and X has 1"),
        (np.ones((N, P)), {}, ValueError, "has 0 that differ"),
        (np.where(ORDER[:, None] < 6, X, np.nan), {"nan_policy": "omit"}, ValueError, "6 with any"),
        (np.where(np.arange(P) == 2, np.nan, X), {"nan_policy": "omit"}, ValueError, "column 2"),
        (hide(X, 0.1), {}, ValueError, "nan_policy"),
        (X, {"geometry": jaxcov.Grid((3, 3))}, ValueError, "must have shape"),
        (X, {"aweights": np.ones(N)}, TypeError, "Unknown option 'aweights'"),
    ],
)
def test_bad_input_is_refused(data, options, error, words):
    with pytest.raises(error, match=words):
        jaxcov.robust_weights(data, **options)


def test_traced_data_and_moments_are_refused():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(jaxcov.robust_weights)(X)
    with pytest.raises(TypeError, match="Moments keep no rows"):
        jaxcov.robust_weights(jaxcov.moments(X, max_block_size=2))
