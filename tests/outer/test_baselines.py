import jax
import numpy as np
import pytest
import sklearn.covariance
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


@pytest.mark.parametrize("centred", [False, True])
def test_ledoit_wolf_is_scikit_learns(centred):
    expected, _ = sklearn.covariance.ledoit_wolf(X.astype(float), assume_centered=centred)
    found = jaxcov.ledoit_wolf([X, 1e12 * X], assume_centered=centred)
    assert_close(found[0], expected)
    assert_close(found[1] / 1e24, expected)


def quadratic_inverse(rows):
    """Ledoit and Wolf's (2022) formulas, for data of full rank."""
    n, p = len(rows) - 1, rows.shape[1]
    c = p / n
    values, vectors = np.linalg.eigh(reference.covariance(rows))
    inverse = 1 / values[max(p - n, 0) :]
    h = min(c**2, 1 / c**2) ** 0.35 / p**0.35
    shrunk = []
    for x in inverse:
        denominator = (inverse - x) ** 2 + h**2 * inverse**2
        theta = np.mean(inverse * (inverse - x) / denominator)
        squared_amplitude = theta**2 + np.mean(h * inverse**2 / denominator) ** 2
        if p <= n:
            shrunk.append(
                1 / x / ((1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * squared_amplitude)
            )
        else:
            shrunk.append(1 / (x * squared_amplitude))
    shrunk = np.array([1 / ((c - 1) * inverse.mean())] * (p - n) + shrunk)
    return (vectors * shrunk * values.sum() / shrunk.sum()) @ vectors.T


@pytest.mark.parametrize("n", [50, 12])
def test_nonlinear_shrinkage(n):
    assert_close(jaxcov.nonlinear_shrinkage(X[:n]), quadratic_inverse(X[:n]), 1e-4)

    copied = X[:n, np.arange(23) // 2]
    without_class_means = X[:n] - np.repeat(X[:n].reshape(2, -1, 23).mean(axis=1), n // 2, axis=0)
    constant = X[:n] * (np.arange(23) > 2)
    for rows in (copied, without_class_means, constant):
        found = np.asarray(jaxcov.nonlinear_shrinkage(rows), float)
        values = np.linalg.eigvalsh(found)
        assert values[0] > 1e-4 * values[-1]
        assert_close(np.trace(found), np.trace(reference.covariance(rows)), 1e-4)


@pytest.mark.parametrize("f", [jaxcov.ledoit_wolf, jaxcov.nonlinear_shrinkage])
def test_shrinkage_needs_complete_rows(f):
    with pytest.raises(ValueError, match="NaN or infinity in column 0"):
        f(X * np.nan)
    with pytest.raises(TypeError, match="needs the rows themselves"):
        f(jaxcov.moments(X, max_block_size=23))


def test_unstack():
    batch = jaxcov.fit([X, 2 * X], 1.0)
    first, second = batch.unstack()
    assert_close([first.to_dense(), second.to_dense()], batch.to_dense(), 0)
    assert_close(second.blocks.norm, 4 * first.blocks.norm)
    with pytest.raises(ValueError, match="single estimate"):
        first.unstack()
