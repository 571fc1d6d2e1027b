"""Test conditional distributions with float32 rounding or a singular matrix, against float64."""

import io

import jax
import numpy as np
import pytest

import jaxcov

from reference import ar_data, assert_close, factor_data, hide

pytestmark = pytest.mark.slow


def in_float64(est):
    """Return the estimate's matrix and mean, summing its band and low-rank terms in float64."""
    file = io.BytesIO()
    jaxcov.save(file, est)
    arrays = np.load(io.BytesIO(file.getvalue()))
    band = arrays["band"].astype(float)
    upper = sum(np.diag(band[: len(band) - lag, lag], lag) for lag in range(band.shape[1]))
    loadings = np.asarray(est.loadings, float)
    Sigma = upper + np.triu(upper, 1).T + loadings @ loadings.T
    return Sigma, arrays["mean"].sum(axis=0, dtype=float)


def posterior(est, row, noise=0.0):
    """Return each entry's conditional mean and standard deviation, given the observed entries."""
    Sigma, mean = in_float64(est)
    observed = ~np.isnan(row)
    noisy = Sigma + np.diag(np.broadcast_to(noise, len(row)))
    gain = np.linalg.solve(noisy[np.ix_(observed, observed)], Sigma[observed]).T
    variances = np.diag(Sigma - gain @ Sigma[observed])
    return mean + gain @ (row - mean)[observed], np.sqrt(np.maximum(variances, 0))


@pytest.fixture(scope="module")
def with_a_strong_factor():
    """Return an estimate with a factor 300 times the residual, and a row with missing values."""
    X = factor_data(41, 600, strengths=(600,))
    target = {"1 factor + sample, taper 8": 0.95, "1 factor + diagonal": 0.05}
    est = jaxcov.fit(X[:40], 9.0, shrinkage=1, target=target)
    return est, hide(X[40:], 0.3)[0]


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_strong_factor_causes_no_cancellation_error_in_float32(with_a_strong_factor, noise):
    est, row = with_a_strong_factor
    mean, std = posterior(est, row, noise)
    missing = np.isnan(row)
    given = est.condition(row, noise=noise)
    assert given.mean.dtype == np.float32
    assert np.max(np.abs(given.mean - mean)[missing] / std[missing]) < 0.01
    np.testing.assert_allclose(given.std[missing], std[missing], rtol=0.01)


def test_imputation_is_accurate_with_a_strong_factor(with_a_strong_factor):
    est, row = with_a_strong_factor
    mean, std = posterior(est, row)
    missing = np.isnan(row)
    for filled in (est.impute(row), jax.jit(jaxcov.Estimate.impute)(est, row)):
        assert np.max(np.abs(filled - mean)[missing] / std[missing]) < 0.01
        np.testing.assert_array_equal(filled[~missing], row[~missing])


P = 20
X = ar_data(7, P) + 2
ROW = np.where(np.arange(P) % 4 > 0, X[6], np.float32("nan"))


@pytest.mark.parametrize("part", ["sample", "2 factors + sample"])
def test_noise_on_an_estimate_from_fewer_rows_than_columns(part):
    est = jaxcov.fit(X[:6], 9.0, shrinkage=1, target={part: 1})
    assert np.linalg.matrix_rank(np.asarray(est)) == 5
    mean, std = posterior(est, ROW, 0.3)
    given = est.condition(ROW, noise=0.3)
    assert_close(given.mean, mean, 1e-4)
    assert_close(given.std, std, 1e-3)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        est.condition(ROW)


@pytest.mark.parametrize("factors", [0, 1])
@pytest.mark.parametrize("noise", [1e40, np.float64(1e40), 10**40], ids=type)
def test_noise_that_overflows_float32_returns_the_prior(noise, factors):
    est = jaxcov.fit(X[:6], 1.0, shrinkage=0.9, factors=factors)
    given = est.condition(ROW, noise=noise)
    assert_close(given.mean, X[:6].mean(axis=0))
    assert_close(given.std, X[:6].std(axis=0, ddof=1), 1e-4)


def test_huge_noise_in_some_columns_acts_as_missing_and_raises_if_it_overflows():
    est = jaxcov.fit(X[:6], 1.0, shrinkage=0.9)
    hidden = np.arange(P) < 9
    mean, std = posterior(est, np.where(hidden, np.nan, ROW), 0.3)
    given = est.condition(ROW, noise=np.where(hidden, 1e37, 0.3))
    assert_close(given.mean, mean, 1e-4)
    assert_close(given.std, std, 1e-4)
    with pytest.raises(ValueError, match=r"column 0 of noise.*range of float32"):
        est.condition(ROW, noise=np.where(hidden, 1e40, 0.3))
