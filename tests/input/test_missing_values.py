"""Test fits with missing values at a given λ₀, and the scoring and imputation of such rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxcov

import reference
from common import central_difference
from reference import ar_data, assert_close, factor_data, hide

FULL = ar_data(60, 24)
X = hide(FULL, 0.2)
NAMES = [f"day{j}" for j in range(24)]


def estimate(X, **options):
    return jaxcov.estimate(X, 0.5, rule="soft", nan_policy="omit", **options)


def expected(X, **options):
    return reference.estimate_with_missing(X, 0.5, rule="soft", **options)


@given(st.floats(0.01, 0.8), st.integers(0, 99))
def test_pairwise_covariances_and_their_thresholds_match_the_reference(share, seed):
    data = hide(ar_data(60, 24, seed=seed), share, seed)
    data[:2] = FULL[:2]
    assert_close(estimate(data), expected(data))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"shifts": 3, "standardize": True, "max_block_size": 12}, {"assume_centered": True}],
)
def test_options(options):
    assert_close(estimate(X + 1, **options), expected(X + 1, **options))


@pytest.mark.slow
def test_large_data_matches_the_pairwise_covariance_of_pandas():
    data = hide(ar_data(4200, 420), 0.3)
    near = pd.DataFrame(data).cov().to_numpy()[:-1, 1:].diagonal()
    found = jaxcov.estimate(data, 0.0, max_block_size=6, nan_policy="omit")
    assert_close(np.diagonal(found, 1), near, 2e-3)  # pandas centres each pair separately


@pytest.mark.slow
def test_omit_changes_nothing_without_missing_values():
    plain = jaxcov.estimate(FULL, 0.5, rule="soft")
    np.testing.assert_array_equal(estimate(FULL), plain)
    assert_close(jax.jit(estimate)(FULL), plain)
    assert_close(estimate(np.vstack([FULL, np.full((90, 24), np.nan)])), plain)


@pytest.mark.slow
def test_under_transformations():
    batch = np.stack([X, hide(FULL, 0.5, seed=1)])
    wanted = np.array([expected(x) for x in batch])
    assert_close(estimate(batch), wanted)
    assert_close(jax.jit(jax.vmap(estimate))(batch), wanted)


def test_the_gradient_is_correct_and_zero_at_missing_values(x64):
    data, change = X.astype(float), np.random.default_rng(0).standard_normal(X.shape)
    gradient = np.asarray(jax.jit(jax.grad(lambda X: estimate(X).sum()))(data))
    assert not gradient[np.isnan(X)].any()
    along = central_difference(lambda t: expected(data + t * change).sum(), 0)
    np.testing.assert_allclose(np.sum(gradient * change), along, rtol=1e-5)


@pytest.mark.parametrize(
    "wrap",
    [
        jnp.asarray,
        lambda X: X.astype(float) + 1e9,
        lambda X: np.ma.masked_array(np.nan_to_num(X, nan=np.inf), np.isnan(X)),
        lambda X: tuple(np.ma.masked_equal(np.nan_to_num(X, nan=-9999), -9999)),
        lambda X: np.ma.masked_invalid(X).tolist(),
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pl.DataFrame(X).fill_nan(None),
        lambda X: pa.Table.from_pandas(pd.DataFrame(X)),
        xr.DataArray,
    ],
)
def test_every_kind_of_null(wrap):
    assert_close(estimate(wrap(X)), expected(X))


def test_masked_integers():
    counts = np.ma.masked_array(np.round(3 * FULL).astype(np.int8), np.isnan(X))
    assert_close(estimate(counts), expected(np.round(3 * X)))


def test_pairs_never_observed_together_and_constant_columns():
    data = X.copy()
    data[::2, 3], data[1::2, 4], data[:, 9] = np.nan, np.nan, 0 * X[:, 9] + 0.1
    Sigma = np.asarray(estimate(data))
    assert Sigma[3, 4] == 0 and not Sigma[9].any()
    assert_close(Sigma, expected(data))


@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray])
def test_refusals(wrap):
    one_observation, infinite = X.copy(), X.copy()
    one_observation[:, 5], infinite[3, 7] = np.nan, np.inf
    one_observation[0, 5] = 1
    with pytest.raises(ValueError, match="fewer than two values in column 5"):
        estimate(wrap(one_observation))
    with pytest.raises(ValueError, match="infinity in column 7"):
        estimate(wrap(infinite))
    with pytest.raises(ValueError, match=r"'day5'.*these moments"):
        frame = pd.DataFrame(one_observation, columns=NAMES)
        estimate(jaxcov.moments(frame, max_block_size=20, nan_policy="omit"))
    with pytest.raises(ValueError, match="'raise', 'omit'"):
        jaxcov.fit(X, 1.0, nan_policy="propagate")
    assert np.isnan(jax.jit(estimate)(one_observation)[5, 5]) and np.isnan(
        jax.jit(estimate)(infinite)[7, 7]
    )


def test_moments_merge_exactly():
    data = np.vstack([FULL[:20], X[20:]]) + np.linspace(1e6, 1e6 + 3, 60)[:, None]
    data[20:40, 2] = np.nan

    def gather(rows, **others):
        return jaxcov.moments(rows, max_block_size=20, nan_policy="omit", **others)

    pieces = np.split(data, [20, 40, 41])
    for total in (gather(iter(pieces)), sum(map(gather, pieces[::-1])), sum(gather(data, folds=3))):
        assert_close(jaxcov.estimate(total, 0.5, rule="soft"), expected(data))
        assert_close(total.mean, np.nanmean(data, axis=0), 1e-7)


def test_a_long_stream_whose_missing_values_start_late():
    data = ar_data(9000, 3)
    data[5000:] = hide(data[5000:], 0.4)
    total = jaxcov.moments(data, max_block_size=3, nan_policy="omit")
    assert_close(estimate(total), estimate(data))


@pytest.fixture(scope="module", params=["band", "factors"])
def fitted(request):
    data = factor_data(80, 150) + np.float32(3)
    target = {"sample, taper 9": 0.8, "diagonal": 0.2}
    target = (
        target if request.param == "band" else {"2 factors + sample, taper 9": 0.8, "diagonal": 0.2}
    )
    rows = hide(factor_data(7, 150, seed=1), 0.3)
    rows[0], rows[1] = np.nan, data[0]
    est = jaxcov.fit(data, 9.0, shrinkage=1.0, target=target)
    return (
        est,
        rows,
        *reference.condition_on_observed(np.asarray(est.mean, float), np.asarray(est, float), rows),
    )


@pytest.mark.slow
def test_scores_of_partly_observed_rows(fitted):
    est, rows, log_prob, distance, _ = fitted
    assert_close(est.log_prob(rows, nan_policy="omit"), log_prob)
    assert_close(est.cholesky().mahalanobis(rows, nan_policy="omit"), distance)
    assert_close(jax.jit(lambda e, x: e.log_prob(x, nan_policy="omit"))(est, rows), log_prob)
    with pytest.raises(ValueError, match='nan_policy="omit"'):
        est.log_prob(rows)


@pytest.mark.slow
def test_imputation(fitted):
    est, rows, *_, filled = fitted
    assert_close(est.impute(rows), filled)
    assert_close(est.impute(rows[3]), filled[3])
    assert_close(jax.jit(jaxcov.Estimate.impute)(est, rows), filled)


@pytest.mark.slow
def test_a_fit_with_missing_values_accepts_them_in_scoring_by_default():
    est = jaxcov.fit(X, 0.5, rule="soft", shrinkage=0.5, nan_policy="omit")
    log_prob, _, filled = reference.condition_on_observed(
        np.nanmean(X, axis=0), np.asarray(est, float), X
    )
    assert_close(est.log_prob(X), log_prob)
    assert_close(est.cholesky().log_prob(X), log_prob)
    assert_close(jax.tree.map(lambda x: jnp.stack([x, x]), est).impute(X), [filled, filled])
    for call in (lambda: est.log_prob(X, nan_policy="raise"), lambda: est.whiten(X)):
        with pytest.raises(ValueError, match="NaN"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda X: pd.DataFrame(X, pd.date_range("2020", periods=60), NAMES),
        lambda X: pl.DataFrame(X, NAMES).fill_nan(None),
        lambda X: pa.table(dict(zip(NAMES, X.T, strict=True))),
        lambda X: xr.DataArray(X, {"day": NAMES}, ("year", "day")),
        lambda X: pd.Series(X[0], NAMES, name="first"),
    ],
)
def test_impute_keeps_the_container_type_and_the_observed_values(wrap):
    data = X.astype(float) / 7 + 1e7
    est, table = jaxcov.fit(data, 0.5, shrinkage=0.6, nan_policy="omit"), wrap(data)
    filled = est.impute(table)
    assert type(filled) is type(table) and filled.shape == table.shape
    values = np.atleast_2d(np.asarray(filled))
    data = data[: len(values)]
    *_, wanted = reference.condition_on_observed(
        np.nanmean(X / 7, axis=0), np.asarray(est, float), data - 1e7
    )
    assert_close(values - 1e7, wanted)
    np.testing.assert_array_equal(values[~np.isnan(data)], data[~np.isnan(data)])
    if isinstance(table, pd.DataFrame):
        assert filled.index.equals(table.index) and filled.columns.equals(table.columns)


@pytest.mark.slow
def test_scoring_takes_memory_linear_in_p():
    def scratch(p):
        def work(X):
            est = jaxcov.fit(X, 1.0, k0=8, shrinkage=0.5, factors=2)
            return est.log_prob(X, nan_policy="omit"), est.impute(X)

        program = jax.jit(work).lower(jax.ShapeDtypeStruct((20, p), "f4")).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(200_000) < 200_000 * 4 * 500


@pytest.mark.parametrize("loss", ["likelihood", "frobenius"])
def test_held_out_loss(loss):
    test, options = hide(ar_data(30, 24, seed=1), 0.2, seed=1), {"shrinkage": 0.5}
    found = jaxcov.held_out_loss(0.5, X, test, loss=loss, nan_policy="omit", **options)
    Sigma, mean = expected(X, **options), np.nanmean(X, axis=0)
    if loss == "likelihood":
        wanted = -next(reference.condition_on_observed(mean, Sigma, test)).sum() / np.sum(
            test == test
        )
    else:
        T, _ = reference.pairwise(test - mean, assume_centered=True)
        wanted = np.sum(Sigma * (Sigma - 2 * T)) / 24 / np.mean(np.diag(Sigma)) ** 2
    assert_close(found, wanted)
