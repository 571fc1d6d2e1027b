"""`Conditional.sample` against the dense posterior."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcov

from reference import ar_data

KEY = jax.random.key(0)
DRAWS = 20_000
X = np.array(ar_data(40, 12))
GAPPY = np.where(np.random.default_rng(0).random((2, 12)) < 0.4, X[:2], np.nan)


def assert_posterior(draws, est, row, noise):
    S = np.asarray(est, float)
    seen = ~np.isnan(row)
    gain = S[:, seen] @ np.linalg.inv(S[np.ix_(seen, seen)] + noise * np.eye(seen.sum()))
    error = 5 * S.max() / DRAWS**0.5
    mean = est.mean + gain @ (row - est.mean)[seen]
    np.testing.assert_allclose(np.mean(draws, axis=0), mean, atol=error)
    np.testing.assert_allclose(np.cov(np.transpose(draws)), S - gain @ S[seen], atol=error)


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize(
    "options", [{}, {"factors": 1}, {"geometry": jaxcov.Points(np.arange(12) * 5 % 12)}]
)
def test_the_draws_have_the_posteriors_moments(options, noise):
    est = jaxcov.fit(X, 0.5, shrinkage=0.3, **options)
    draws = est.condition(GAPPY, noise=noise).sample(KEY, DRAWS)
    assert draws.shape == (DRAWS, 2, 12)
    for row, own in zip(GAPPY, draws.swapaxes(0, 1), strict=True):
        assert_posterior(own, est, row, noise)
    assert abs(np.corrcoef(draws[:, 0].sum(1), draws[:, 1].sum(1))[0, 1]) < 5 / DRAWS**0.5
    if not noise:
        assert np.all((draws == GAPPY) | np.isnan(GAPPY))


def test_a_constant_column_stays_constant():
    constant = np.where(np.arange(12) == 3, 2.0, X)
    est = jaxcov.fit(constant, 0.5, shrinkage=0.3)
    draws = est.condition(GAPPY[0], noise=0.3).sample(KEY, DRAWS)
    assert_posterior(draws, est, GAPPY[0], 0.3)
    assert np.all(draws[:, 3] == 2)


def test_batches_and_jit():
    both = jaxcov.fit(np.stack([X, 2 * X]), 0.5, shrinkage=0.3)

    def in_a_batch(est):
        return est.condition(GAPPY[0], noise=0.3).sample(KEY, DRAWS)

    stacked = jax.vmap(lambda est: est.condition(GAPPY[0], noise=0.3))(both)
    for draws in (jax.jit(in_a_batch)(both), stacked.sample(KEY, DRAWS)):
        assert draws.shape == (DRAWS, 2, 12)
        assert_posterior(draws[:, 1], jax.tree.map(lambda x: x[1], both), GAPPY[0], 0.3)


def test_the_form_of_the_draws():
    coordinates = {"lat": [1.0, 2.0, 3.0], "lon": [4.0, 5.0, 6.0, 7.0]}
    maps = xr.DataArray(X.reshape(40, 3, 4), dims=("time", "lat", "lon"), coords=coordinates)
    est = jaxcov.fit(maps, 0.5, shrinkage=0.3, geometry=jaxcov.Grid((3, 4)))
    seen = maps[0].copy(data=GAPPY[0].reshape(3, 4))
    draws = est.condition(seen.T).sample(KEY, 3)
    assert draws.dims == ("draw", "lon", "lat")
    np.testing.assert_allclose(
        draws.transpose("draw", "lat", "lon"), est.condition(seen.values).sample(KEY, 3)
    )
    series = pd.Series(GAPPY[0], list("abcdefghijkl"))
    given = jaxcov.fit(X, 0.5, shrinkage=0.3).condition(series)
    assert list(given.sample(KEY, 3).columns) == list(series.index)
    assert given.sample(KEY, 0).shape == (0, 12)
    with pytest.raises(ValueError, match="n must"):
        given.sample(KEY, -1)
