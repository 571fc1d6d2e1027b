"""Compare `Conditional.sample` with the conditional distribution computed by dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcov

from common import central_difference
from reference import ar_data

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
DRAWS = 20_000
X = np.array(ar_data(40, 12))
INCOMPLETE = np.where(np.random.default_rng(0).random((2, 12)) < 0.4, X[:2], np.nan)


def assert_posterior(draws, est, row, noise):
    S = np.asarray(est, float)
    observed = ~np.isnan(row)
    gain = S[:, observed] @ np.linalg.inv(
        S[np.ix_(observed, observed)] + noise * np.eye(observed.sum())
    )
    error = 5 * S.max() / DRAWS**0.5
    mean = est.mean + gain @ (row - est.mean)[observed]
    np.testing.assert_allclose(np.mean(draws, axis=0), mean, atol=error)
    np.testing.assert_allclose(np.cov(np.transpose(draws)), S - gain @ S[observed], atol=error)


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize(
    "options", [{}, {"factors": 1}, {"geometry": jaxcov.Points(np.arange(12) * 5 % 12)}]
)
def test_the_draws_have_the_posteriors_moments(options, noise):
    est = jaxcov.fit(X, 0.5, shrinkage=0.3, **options)
    draws = est.condition(INCOMPLETE, noise=noise).sample(KEY, DRAWS)
    assert draws.shape == (DRAWS, 2, 12)
    for row, own in zip(INCOMPLETE, draws.swapaxes(0, 1), strict=True):
        assert_posterior(own, est, row, noise)
    assert abs(np.corrcoef(draws[:, 0].sum(1), draws[:, 1].sum(1))[0, 1]) < 5 / DRAWS**0.5
    if not noise:
        assert np.all((draws == INCOMPLETE) | np.isnan(INCOMPLETE))


def test_a_constant_column_stays_constant():
    constant = np.where(np.arange(12) == 3, 2.0, X)
    est = jaxcov.fit(constant, 0.5, shrinkage=0.3)
    draws = est.condition(INCOMPLETE[0], noise=0.3).sample(KEY, DRAWS)
    assert_posterior(draws, est, INCOMPLETE[0], 0.3)
    assert np.all(draws[:, 3] == 2)


def test_batches_and_jit():
    both = jaxcov.fit(np.stack([X, 2 * X]), 0.5, shrinkage=0.3)

    def in_a_batch(est):
        return est.condition(INCOMPLETE[0], noise=0.3).sample(KEY, DRAWS)

    stacked = jax.vmap(lambda est: est.condition(INCOMPLETE[0], noise=0.3))(both)
    for draws in (jax.jit(in_a_batch)(both), stacked.sample(KEY, DRAWS)):
        assert draws.shape == (DRAWS, 2, 12)
        assert_posterior(draws[:, 1], jax.tree.map(lambda x: x[1], both), INCOMPLETE[0], 0.3)


def test_the_draws_have_the_container_type_and_labels_of_the_input():
    coordinates = {"lat": [1.0, 2.0, 3.0], "lon": [4.0, 5.0, 6.0, 7.0]}
    maps = xr.DataArray(X.reshape(40, 3, 4), dims=("time", "lat", "lon"), coords=coordinates)
    est = jaxcov.fit(maps, 0.5, shrinkage=0.3, geometry=jaxcov.Grid((3, 4)))
    observed = maps[0].copy(data=INCOMPLETE[0].reshape(3, 4))
    draws = est.condition(observed.T).sample(KEY, 3)
    assert draws.dims == ("draw", "lon", "lat")
    np.testing.assert_allclose(
        draws.transpose("draw", "lat", "lon"), est.condition(observed.values).sample(KEY, 3)
    )
    series = pd.Series(INCOMPLETE[0], list("abcdefghijkl"))
    given = jaxcov.fit(X, 0.5, shrinkage=0.3).condition(series)
    assert list(given.sample(KEY, 3).columns) == list(series.index)
    assert given.sample(KEY, 0).shape == (0, 12)
    with pytest.raises(ValueError, match="n must"):
        given.sample(KEY, -1)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_draws_beside_a_strong_factor_have_the_reported_spread(noise):
    rows = X + 300 * np.random.default_rng(1).standard_normal((40, 1), "f4")
    given = jaxcov.fit(rows, 0.5, shrinkage=1.0, factors=1).condition(INCOMPLETE, noise=noise)
    is_missing = np.isnan(INCOMPLETE)
    spread = np.std(given.sample(KEY, DRAWS), axis=0, dtype=float)
    np.testing.assert_allclose(spread[is_missing], given.std[is_missing], rtol=0.04)


def test_draws_from_a_singular_estimate_stay_in_its_range():
    rows = X - X.mean(axis=1, keepdims=True)
    draws = jaxcov.fit(rows, 0.0, k0=12).condition(INCOMPLETE, noise=0.3).sample(KEY, DRAWS)
    assert np.std(draws.sum(axis=-1), axis=0).max() < 0.005


def test_draws_are_differentiable_in_the_noise():
    est = jaxcov.fit(X, 0.5, shrinkage=0.3)

    @jax.jit
    def total(noise):
        return (est.condition(INCOMPLETE, noise=noise).sample(KEY, 1) ** 2).sum()

    np.testing.assert_allclose(jax.grad(total)(0.5), central_difference(total, 0.5, 0.01), 0.01)
