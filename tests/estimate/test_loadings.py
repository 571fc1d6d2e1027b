"""Compare estimates that are a band plus a low-rank term with dense formulas."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxcov
from jaxcov._estimate.matrix import to_sparse

import reference
from reference import assert_close, factor_data

pytestmark = pytest.mark.slow

OPTIONS = {"shrinkage": 0.99, "max_block_size": 4}
TARGET = {"3 factors + sample, taper 8": 0.8, "1 factor + diagonal": 0.2}


def fit(X, target=TARGET):
    return jaxcov.fit(X, 9.0, target=target, **OPTIONS)


@pytest.mark.parametrize("p", [2, 150])
def test_every_method_includes_the_low_rank_term(p, x64):
    X, rows = np.split(factor_data(70, p, dtype=float) + 5, [60])
    est = fit(X)
    Sigma, V = np.asarray(est), np.asarray(est.loadings)
    assert V.shape == (p, 3) and np.abs(np.triu(Sigma - V @ V.T, 8)).max() < 1e-12
    Z = rows - X.mean(axis=0)
    assert_close(est @ rows.T, Sigma @ rows.T, 1e-11)
    assert_close(rows @ est, rows @ Sigma, 1e-11)
    assert_close(est.solve(rows.T), np.linalg.solve(Sigma, rows.T), 1e-10)
    assert_close(est.logdet(), np.linalg.slogdet(Sigma)[1], 1e-11)
    assert_close(est.mahalanobis(rows), np.sum(Z.T * np.linalg.solve(Sigma, Z.T), axis=0), 1e-10)
    normal = scipy.stats.multivariate_normal(X.mean(axis=0), Sigma)
    assert_close(est.log_prob(rows), normal.logpdf(rows), 1e-10)
    whitening = est.whiten(np.eye(p) + X.mean(axis=0))
    assert_close(whitening.T @ Sigma @ whitening, np.eye(p), 1e-10)
    np.testing.assert_array_equal(est.to_scipy().toarray(), Sigma)


def test_samples_have_the_estimates_covariance():
    est = fit(factor_data(60, 40))
    assert_close(reference.covariance(est.sample(jax.random.key(0), 100_000)), est, 0.02)


def test_strong_factors_lose_no_precision_in_float32():
    X = factor_data(70, 40, strengths=(300, 200, 100))
    est, rows = fit(X[:60], {"3 factors + diagonal": 1}), X[60:]
    V = np.asarray(est.loadings, float)
    Sigma = to_sparse(est._matrix._replace(loadings=None)) + V @ V.T
    Z = rows - X[:60].mean(axis=0, dtype=float)
    assert_close(est.mahalanobis(rows), np.sum(Z.T * np.linalg.solve(Sigma, Z.T), axis=0), 1e-4)
    assert_close(Sigma @ np.asarray(est.solve(V), float), V, 1e-3)


def test_loadings_of_a_batch_and_of_an_estimate_without_factors():
    X = np.stack([factor_data(60, 40, seed=seed) for seed in range(2)])
    batch = fit(X)
    assert batch.loadings.shape == (2, 40, 3) and "factors=3" in repr(batch)
    assert_close(
        jax.jit(jax.vmap(lambda est, x: est.log_prob(x)))(batch, X)[1], fit(X[1]).log_prob(X[1])
    )
    assert fit(X, "diagonal").loadings.shape == (2, 40, 0)


def test_no_dense_matrix_is_formed_and_the_loadings_are_never_dropped(monkeypatch):
    X = factor_data(10, 50_000)
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "1e8")
    est = fit(X)
    assert_close(est @ est.solve(X[0]), X[0], 1e-3)
    use = jax.jit(lambda X: fit(X).log_prob(X)).lower(X).compile().memory_analysis()
    assert use.temp_size_in_bytes < 50 * X.nbytes
    with pytest.raises(MemoryError, match="dense result"):
        est.to_scipy()
