import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov

import reference
from reference import ar_data, assert_close

X = ar_data(50, 23) * np.linspace(1, 2, 23, dtype=np.float32) + 1
S = reference.covariance(X)
DISTANCE = reference.toeplitz(np.arange(23))


def test_sample_covariance():
    assert_close(jaxcov.sample_covariance([X, 2 * X]), [S, 4 * S])
    assert_close(jaxcov.sample_covariance(X, assume_centered=True), X.T @ X / 50)
    assert_close(jaxcov.sample_covariance(X.astype(float) + 1e9), S)


@pytest.mark.parametrize("k", [1, 4, 7, 40])
def test_banding_and_tapering(k):
    assert_close(jaxcov.banding(X, k), S * (k >= DISTANCE))
    # Cai, Zhang and Zhou's weights, as a difference of two triangles.
    weights = ((k - DISTANCE).clip(0) - (k / 2 - DISTANCE).clip(0)) / (k / 2)
    assert_close(jaxcov.tapering(X, k), S * weights)


@given(st.integers(2, 40), st.sampled_from([(0.2, 7, 5), (0.5, 2, 1), (1, 3, 1), (2, 5, 1)]))
def test_bandwidth_at_exact_powers(base, case):
    alpha, n_power, k_power = case
    n, k = base**n_power, base**k_power
    assert [jaxcov.tapering_bandwidth(m, alpha) for m in (n - 1, n, n + 1)] == [k - 1, k, k]


@pytest.mark.parametrize(("size", "norm"), [(1, "spectral"), (4, "spectral"), (3, "frobenius")])
def test_sparse_threshold(size, norm):
    expected = S.copy()
    for i in range(0, 23, size):
        for j in range(0, 23, size):
            rows, columns = slice(i, i + size), slice(j, j + size)
            z, unit = reference.statistic(S, rows, columns, size, 50, norm)
            expected[rows, columns] *= (
                1 if i == j else reference.shrink_factor("soft", z, 0.9 * unit)
            )
    f = jax.jit(
        lambda X, lambda0: jaxcov.sparse_threshold(X, lambda0, size, rule="soft", norm=norm)
    )
    assert_close(f(X, 0.9), expected)
    assert np.isnan(f(X, -1.0)).all()


def test_shared_input_handling():
    for call in (jaxcov.banding, jaxcov.tapering, jaxcov.sparse_threshold):
        with pytest.raises(ValueError, match="NaN or infinity in column 0"):
            call(X * np.nan, 1)
        with pytest.raises(TypeError, match="Unknown option 'shifts'"):
            call(X, 1, shifts=2)
        with pytest.raises(ValueError, match="at least"):
            call(X, -1)
