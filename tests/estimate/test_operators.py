"""Test an estimate with NumPy's and SciPy's functions, and across a change of x64 mode."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcov

from reference import ar_data, assert_close

X = ar_data(40, 12)


@pytest.fixture(scope="module")
def est():
    return jaxcov.fit(X, 0.7, shrinkage=0.5, factors=1)


def test_scaling(est):
    dense = np.asarray(est)
    for scaled in (
        4 * est,
        est * 4,
        est / 0.25,
        np.float64(4) * est,
        jnp.float32(4) * est,
        jax.jit(lambda c: c * est)(4.0),
    ):
        assert isinstance(scaled, jaxcov.Estimate)
        assert_close(scaled, 4 * dense)
        assert_close(scaled.mean, est.mean)
    assert np.isnan(jax.jit(lambda c: c * est)(-1.0).to_dense()).all()
    with pytest.raises(ValueError, match="at least 0"):
        -1 * est
    with pytest.raises(ZeroDivisionError):
        est / 0


@pytest.mark.parametrize(
    "f",
    [
        np.sqrt,
        np.sum,
        np.mean,
        lambda e: e + 1,
        lambda e: np.eye(12) - e,
        lambda e: e * X[0],
        lambda e: 1 / e,
        lambda e: e * e,
    ],
)
def test_unsupported_operations_raise_and_suggest_to_dense(f, est):
    with pytest.raises(TypeError, match="to_dense"):
        f(est)


def test_numpy_functions_that_convert_the_estimate_to_an_array_work(est):
    dense = np.asarray(est)
    assert np.shape(est) == (12, 12) and np.allclose(est, dense)
    assert_close(np.linalg.inv(est), np.linalg.inv(dense))
    assert_close(np.diag(est), np.diag(dense))
    assert_close(X @ est, X @ dense)


def test_scipy_accepts_the_estimate_as_a_linear_operator(est):
    dense, b = np.asarray(est, float), np.full(12, 1e-40)
    for solver in (scipy.sparse.linalg.cg, scipy.sparse.linalg.gmres, scipy.sparse.linalg.lsqr):
        assert_close(solver(est, 1e40 * b)[0], np.linalg.solve(dense, 1e40 * b), 1e-3)
    assert_close(est.matvec(b), dense @ b)
    assert_close(scipy.sparse.linalg.eigsh(est, 2)[0], np.linalg.eigvalsh(dense)[-2:])


def test_float64_results_stay_accurate_after_x64_mode_is_turned_off():
    data = 5e6 + np.cumsum(np.cumsum(ar_data(60, 12, 0.9999, dtype=float), axis=1), axis=1) / 50
    with jax.enable_x64(True):
        total = jaxcov.moments(data, max_block_size=12)
        est = jaxcov.fit(total, 0.0, shrinkage=1e-9)
        wanted, dense = np.asarray(est.mahalanobis(data)), np.asarray(est)
        stored = pickle.dumps((est, est.cholesky(), total))
        rough = jaxcov.fit(total, 0.0, shrinkage=0.3)
        rough_wanted = np.asarray(rough.mahalanobis(data))
    *loaded, total = pickle.loads(stored)
    for same in (*loaded, est, copy.copy(est)):
        assert same.mahalanobis(data).dtype == np.float32
        assert_close(same.mahalanobis(data), wanted, 1e-6)
    np.testing.assert_array_equal(loaded[0], dense)
    assert_close(jaxcov.fit(total, 0.0, shrinkage=0.3).mahalanobis(data), rough_wanted, 1e-3)
    assert_close(jax.jit(lambda e: e.mahalanobis(data))(rough), rough_wanted, 1e-3)


def test_the_log_determinant_and_the_spread_of_conditional_draws():
    rows = ar_data(40, 12)
    est = jaxcov.fit(rows, 0.5, shrinkage=0.3)
    assert_close(est.logdet(), np.linalg.slogdet(np.asarray(est, float))[1])
    given = est.condition(np.where(np.arange(12) % 3, rows[0], np.nan), noise=0.3)
    assert_close(np.std(given.sample(jax.random.key(0), 20_000), axis=0), given.std, 0.03)


def test_the_default_lambda0_warns_if_it_keeps_only_diagonal_blocks():
    with pytest.warns(jaxcov.BlockDiagonalWarning, match="keeps only the diagonal blocks"):
        jaxcov.fit(ar_data(40, 12))
