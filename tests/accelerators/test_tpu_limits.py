"""Check, on a CPU, that results do not depend on float64 or on LAPACK, which a TPU lacks."""

import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov._estimate.initial_model import _RIDGE, _stationary
from jaxcov._linalg import lapack
from jaxcov._runtime import float64

from common import run_python
from reference import ar_data

pytestmark = pytest.mark.slow

X = ar_data(40, 12).astype(np.float32)
INCOMPLETE = np.where(np.arange(X.size).reshape(X.shape) == 17, np.nan, X)
# A CPU's compiler can run the eigensolver that JAX uses on a TPU.
WITH_A_TPUS_EIGENSOLVER = """
        import jax, numpy as np, jaxcov
        from jax._src.tpu.linalg.eigh import _eigh_tpu_lowering
        from jax.interpreters import mlir
        mlir.register_lowering(jax.lax.linalg.eigh_p, _eigh_tpu_lowering, platform="cpu")
"""


def lowered(f, *arguments):
    return jax.jit(f).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()


def with_constant_columns(count, p=301):
    """Return an indefinite tapered covariance matrix whose first ``count`` columns are constant."""
    rows = ar_data(30, p) * (np.arange(p) >= count)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return (np.cov(rows.T) * (lags < 12)).astype(np.float32)


def test_numbers_for_each_column_ask_for_no_float64(accelerator, x64):
    def work(X):
        est = jaxcov.fit(X, 1.0).add_diagonal(0.1).rescale(2).rescale(np.linspace(1, 2, 12))
        return est.diagonal(), est.mean

    assert "f64>" not in lowered(work, X)


def test_float64_data_with_missing_values_needs_no_complex128(accelerator, x64):
    def work(X):
        target = {"sample, taper 4": 1.0}
        return jaxcov.fit(X, 1.0, shrinkage=0.5, target=target, nan_policy="omit").diagonal()

    assert "complex<f64>" not in lowered(work, INCOMPLETE.astype(float))


@pytest.mark.parametrize("width", [1, 2, 33])
def test_the_cosine_transform_of_correlations_agrees_with_an_fft(width, x64):
    by_lag = np.random.default_rng(0).uniform(-1, 1, width)
    spectrum = np.fft.rfft(np.r_[1, by_lag[1:], 0, by_lag[:0:-1]]).real
    expected = np.fft.irfft(np.maximum(spectrum, 0), 2 * width)[:width]
    found = jax.jit(_stationary)(by_lag)
    np.testing.assert_allclose(found, (1 - _RIDGE) * expected / expected[0], atol=1e-13)


@pytest.mark.parametrize("in_x64_mode", [False, True])
def test_weights_of_a_wide_range_stay_in_float32_without_a_warning(in_x64_mode, monkeypatch):
    options = {"aweights": 0.5 ** np.arange(40.0), "nan_policy": "omit"}
    expected = jaxcov.estimate(INCOMPLETE, 1.0, **options)
    monkeypatch.setattr(float64, "device_of", lambda _: types.SimpleNamespace(platform="tpu"))
    with jax.enable_x64(in_x64_mode), warnings.catch_warnings(action="error"):
        found = jaxcov.estimate(jnp.asarray(INCOMPLETE), 1.0, **options)
        assert float64.as_float64(jnp.asarray(X)).dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_a_wrong_eigendecomposition_is_repeated_after_a_reflection(monkeypatch):
    def wrong_with_a_row_of_zeros(a, solve=jnp.linalg.eigh, **options):
        values, vectors = solve(a, **options)
        return values, jnp.where(jnp.all(a[0] == 0), vectors[:, ::-1], vectors)

    monkeypatch.setattr(jnp.linalg, "eigh", wrong_with_a_row_of_zeros)
    S = with_constant_columns(200)
    values, vectors = map(np.asarray, jax.jit(lambda S: lapack._checked_eigh(S))(S))
    np.testing.assert_allclose((vectors * values) @ vectors.T, S, atol=1e-4)


def test_constant_columns_do_not_mislead_a_tpus_eigensolver(tmp_path):
    """Zeros are the median of a covariance's diagonal, and ones that of a correlation's."""
    S = with_constant_columns(1)
    scales = np.sqrt(np.where(np.diag(S) > 0, np.diag(S), 1))
    correlation = np.where(np.eye(len(S)), 1, S / np.outer(scales, scales))
    np.save(tmp_path / "matrices.npy", [with_constant_columns(200), correlation])
    code = f"""
        for S in np.load({str(tmp_path / "matrices.npy")!r}):
            values, vectors = np.linalg.eigh(S.astype(float))
            expected = (vectors * np.maximum(values, 1e-3)) @ vectors.T
            print(np.abs(jaxcov.project_psd(S, floor=1e-3) - expected).max())
    """
    errors = run_python(WITH_A_TPUS_EIGENSOLVER + code, JAXCOV_CACHE_DIR="").split()
    assert len(errors) == 2 and max(map(float, errors)) < 1e-4


def test_a_tpus_eigenvalues_follow_the_scale_of_the_matrix():
    code = """
        from jaxcov._linalg import lapack
        from jaxcov.simulate._lanczos import extreme
        def largest(A):
            return extreme(A, jax.random.key(0)).value, lapack.eigh(A).values[-1]
        A = np.cov(np.random.default_rng(0).normal(size=(20, 50)))
        for scale in (1e-24, 1, 1e24):
            found = np.array(jax.jit(largest)((scale * A).astype("f4")), float)
            print(*found / (scale * np.linalg.eigvalsh(A)[-1]))
    """
    ratios = run_python(WITH_A_TPUS_EIGENSOLVER + code, JAXCOV_CACHE_DIR="").split()
    np.testing.assert_allclose(np.array(ratios, float), np.ones(6), rtol=1e-4)
