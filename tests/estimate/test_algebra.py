import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxcov

import reference
from common import central_difference
from reference import ar_data, assert_close

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("p", "cap"), [(1, 9), (20, 9), (131, 0), (131, 4), (331, 10)])
def test_matches_dense_algebra(p, cap, x64):
    X = ar_data(80, p, dtype=float) * np.linspace(1, 9, p) + 5
    est = jaxcov.fit(X[:70], 0.7, max_block_size=cap, shifts=2, shrinkage=0.3)
    Sigma, rows = np.asarray(est), X[70:]
    white = np.linalg.solve(np.linalg.cholesky(Sigma), (rows - X[:70].mean(axis=0)).T).T
    assert est.is_positive_definite()
    assert_close(est.solve(rows.T), np.linalg.solve(Sigma, rows.T), 1e-11)
    assert_close(est.logdet(), np.linalg.slogdet(Sigma)[1], 1e-11)
    assert_close(est.whiten(rows), white, 1e-11)
    assert_close(est.mahalanobis(rows), np.sum(white**2, axis=1), 1e-11)
    assert_close(
        est.log_prob(rows), scipy.stats.multivariate_normal(est.mean, Sigma).logpdf(rows), 1e-11
    )


def test_samples_have_the_estimates_mean_and_covariance():
    est = jaxcov.fit(ar_data(80, 100) + 5, 0.7, max_block_size=4, shrinkage=0.3)
    rows = est.sample(jax.random.key(0), 100_000)
    assert_close(reference.covariance(rows), est, 0.03)
    assert_close(np.mean(rows, axis=0), est.mean, 0.005)


def test_shapes_batches_and_one_factorisation():
    X = np.stack([ar_data(50, 70, seed=seed) for seed in range(3)])
    batch = jaxcov.fit(X, 0.7, max_block_size=4, shrinkage=0.4)
    one, dense = jax.tree.map(lambda x: x[1], batch), np.asarray(batch, float)
    factor = jax.jit(lambda est: est.cholesky())(batch)
    assert_close(jax.jit(lambda f, b: f.solve(b))(factor, X.mT), np.linalg.solve(dense, X.mT))
    assert_close(factor.solve(X[0, 0]), np.linalg.solve(dense, X[0, 0]))
    assert_close(factor.solve(X[:, 0]), np.linalg.solve(dense, X[:, 0, :, None])[..., 0])
    assert_close(factor.log_prob(X)[1], one.log_prob(X)[1])
    assert_close(factor.whiten(X[0, 0])[1], one.whiten(X[0, 0]))
    assert_close(jax.vmap(lambda est, x: est.mahalanobis(x))(batch, X), batch.mahalanobis(X))
    assert one.log_prob(X[0, 0]).shape == () and one.log_prob(X[0, :0]).shape == (0,)
    assert factor.sample(jax.random.key(0), 4).shape == (3, 4, 70)
    for rows, message in [(X[:2], "batch"), (X[0, :, :9], "70 columns"), (X[0] * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            factor.log_prob(rows)


@pytest.mark.parametrize("c", [1e-12, 1e12])
def test_solves_and_scores_are_scale_equivariant(c):
    X = ar_data(50, 70)
    plain, scaled = (jaxcov.fit(x, 0.7, max_block_size=4, shrinkage=0.4) for x in (X, c * X))
    assert_close(scaled.log_prob(c * X), plain.log_prob(X) - 70 * np.log(c))
    assert_close(scaled.solve(c * X.T) * c, plain.solve(X.T))


def test_gradients(x64):
    X, change = ar_data(50, 70, dtype=float), ar_data(50, 70, seed=1, dtype=float)

    @jax.jit
    def total(t):
        data = X + t * change
        est = jaxcov.fit(data[:40], 0.7 + t, rule="soft", max_block_size=4, shrinkage=0.3 + t)
        drawn = est.sample(jax.random.key(0), 2)
        return est.log_prob(data[40:]).sum() + est.solve(data[0]).sum() + drawn.sum()

    np.testing.assert_allclose(jax.grad(total)(0.0), central_difference(total, 0.0), rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda est: est.solve(jnp.ones(70)),
        lambda est: est.logdet(),
        lambda est: est.log_prob(jnp.ones((2, 70))),
        lambda est: est.mahalanobis(jnp.ones((2, 70))),
        lambda est: est.whiten(jnp.ones((2, 70))),
        lambda est: est.sample(jax.random.key(0), 2),
    ],
)
def test_indefinite_estimates_raise_or_give_nan(call):
    est = jaxcov.fit(ar_data(50, 70, rho=0.98), 0.7, max_block_size=4)
    assert np.linalg.eigvalsh(est)[0] < 0 and not est.is_positive_definite()
    with pytest.raises(np.linalg.LinAlgError, match=r'shrinkage.*"auto"'):
        call(est)
    assert np.isnan(jax.jit(call)(est)).all()


def test_singular_is_not_definite():
    X = np.stack([ar_data(30, 2, seed=seed)[:, [0, 1, 1]] for seed in range(200)])
    assert not jaxcov.fit(X, 9.0, k0=3).is_positive_definite().any()
    assert jaxcov.fit(X, 9.0, k0=3, shrinkage=1e-4).is_positive_definite().all()


@pytest.mark.parametrize(
    ("dtype", "mean", "outlier", "place"),
    [
        (float, 1e9, 1e17, np.asarray),
        (np.int64, 2**40, -(2**62), np.asarray),
        (np.int32, 2**30, -999_999_999, jnp.asarray),
        (np.int32, 0, -999_999_999, np.asarray),
    ],
)
def test_an_outlier_does_not_disturb_other_rows(dtype, mean, outlier, place):
    small = np.round(10 * ar_data(60, 24, dtype=float))
    X = (small + mean).astype(dtype)
    est, rows = jaxcov.fit(X, 1.0, shrinkage=0.3), X[:4].copy()
    rows[0] = outlier
    lower = np.linalg.cholesky(np.asarray(est, float))
    white = np.linalg.solve(lower, (small[1:4] - small.mean(axis=0)).T).T
    assert_close(est.whiten(place(rows))[1:], white)
    assert_close(est.mahalanobis(place(rows))[1:], np.sum(white**2, axis=1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_closing_over_a_result_loses_no_accuracy(dtype):
    X = (8e6 + ar_data(60, 24, dtype=float)).astype(dtype)
    est, key = jaxcov.fit(X, 1.0, shrinkage=0.3), jax.random.key(0)
    factor, half = est.cholesky(), jaxcov.moments(X[:30], max_block_size=4)

    def uses(rows, key):
        merged = half + jaxcov.moments(rows, max_block_size=4)
        return (
            est.mahalanobis(rows[0]),
            factor.log_prob(rows),
            jax.jit(lambda factor: factor.whiten(rows[0]))(factor),
            factor.sample(key, 9) - 8e6,
            jaxcov.banding(merged, 2),
        )

    rows = jnp.asarray(X[30:], np.float32)
    jax.tree.map(assert_close, jax.jit(uses)(rows, key), uses(rows, key))
