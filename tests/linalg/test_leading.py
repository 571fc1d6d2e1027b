"""The leading eigenvalues are accurate at any range of scales, or are flagged as not converged."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxcov._linalg.leading import basis_size, leading

pytestmark = pytest.mark.slow

K = 6
WIDTH = 8
SMALL = 40
LARGE = 520
both_methods = pytest.mark.parametrize("p", [SMALL, LARGE])
solve = jax.jit(leading, static_argnames="k")


def correlated(p, seed=0):
    """Return a positive definite band matrix with `WIDTH` diagonals and variances near 1."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(30, p + 1))
    rows = rows[:, 1:] + rows[:, :-1]
    taper = np.maximum(1 - np.abs(np.subtract.outer(np.arange(p), np.arange(p))) / WIDTH, 0)
    return np.cov(rows.T) * taper / 2


def in_units(matrix, units, dtype="f4"):
    """Rescale the variables in the mapping ``units`` by its values, and round to ``dtype``."""
    scale = np.ones(len(matrix))
    scale[list(units)] = list(units.values())
    return (matrix * np.outer(scale, scale)).astype(dtype)


def band_of(matrix):
    return np.stack([np.pad(np.diagonal(matrix, d), (0, d)) for d in range(WIDTH)], axis=1)


def exact(matrix):
    """Return the leading eigenvalues by Jacobi's SVD, which is accurate for small ones too."""
    upper = np.linalg.cholesky(matrix.astype(float)).T
    singular_values, _, _, work, _, info = scipy.linalg.lapack.dgejsv(
        upper, joba=0, jobu=3, jobv=3, jobr=0
    )
    assert info == 0
    return (singular_values[:K] * work[0] / work[1]) ** 2


def assert_right(found, expected, tolerance=2e-4):
    assert found.converged
    np.testing.assert_allclose(found.values, expected, rtol=tolerance)
    np.testing.assert_allclose(found.vectors.T @ found.vectors, np.eye(K), atol=1e-4)


UNITS = {
    "alike": {},
    **{f"one of {unit:.0e}": {20: unit} for unit in (30, 1e3, 1e4, 1e5, 1e7, 1e9, 1e14)},
    "first and last": {0: 1e8, -1: 1e8},
    "neighbours": {20: 1e9, 21: 1e9, 22: 3e8},
    "three levels": {20: 1e4, 21: 1e12, 23: 1e8},
    "geometric scales": {10 + i: 20.0**i for i in range(1, 9)},
    "tiny ones": {5: 1e-9, 6: 1e-12, 20: 1e6},
}


def test_the_small_and_the_large_size_use_different_methods():
    assert basis_size(SMALL, K) == SMALL and basis_size(LARGE, K) < LARGE


@both_methods
@pytest.mark.parametrize("name", UNITS)
def test_columns_in_mixed_units(p, name):
    matrix = in_units(correlated(p), UNITS[name])
    assert_right(solve(band_of(matrix), None, k=K), exact(matrix))


@both_methods
def test_mixed_units_in_float64(p, x64):
    matrix = in_units(correlated(p), {20: 1e30, 22: 1e12}, "f8")
    assert_right(solve(band_of(matrix), None, k=K), exact(matrix), 1e-9)


@both_methods
def test_mixed_units_in_the_loadings_too(p):
    scale = np.where(np.arange(p) == 20, 1e9, 1)
    matrix = in_units(correlated(p), {20: 1e9})
    loadings = (scale[:, None] * np.random.default_rng(1).normal(size=(p, 2))).astype("f4")
    whole = matrix + loadings.astype(float) @ loadings.astype(float).T
    assert_right(solve(band_of(matrix), loadings, k=K), exact(whole))


@both_methods
@pytest.mark.parametrize("strength", [1e2, 1e3, 1e4, 1e6, 1e9])
def test_with_a_dominant_factor_the_other_eigenvalues_are_accurate_or_not_converged(p, strength):
    matrix = correlated(p).astype("f4")
    loadings = (strength * np.random.default_rng(1).normal(size=(p, 2))).astype("f4")
    found = solve(band_of(matrix), loadings, k=K)
    across = scipy.linalg.null_space(loadings.astype(float).T)
    rest = np.linalg.eigvalsh(across.T @ matrix @ across)[::-1][: K - 2]
    assert found.converged or strength > 1e3
    assert found.converged == np.allclose(found.values[2:], rest, rtol=2e-3)
    whole = matrix + loadings.astype(float) @ loadings.astype(float).T
    np.testing.assert_allclose(found.values[:2], np.linalg.eigvalsh(whole)[::-1][:2], rtol=1e-5)


@both_methods
def test_a_dominant_negative_eigenvalue(p):
    matrix = correlated(p)
    matrix[20, 21] = matrix[21, 20] = 3
    matrix = in_units(matrix, {20: 1e8, 21: 1e8})
    found = solve(band_of(matrix), None, k=K)
    whole = matrix.astype(float)
    pair = whole[20:22]
    rest = np.linalg.eigvalsh(
        np.delete(
            np.delete(whole - pair.T @ np.linalg.solve(pair[:, 20:22], pair), [20, 21], 0),
            [20, 21],
            1,
        )
    )
    assert found.converged or p == LARGE
    assert found.converged == np.allclose(found.values[1:], rest[::-1][: K - 1], rtol=1e-3)
    np.testing.assert_allclose(found.values[0], np.linalg.eigvalsh(whole)[-1], rtol=1e-5)


@both_methods
def test_eigenvalues_that_float32_cannot_resolve_are_flagged_as_not_converged(p):
    too_far_apart = in_units(1e-22 * correlated(p), {20: 1e22})
    assert not solve(band_of(too_far_apart), None, k=K).converged
    twins = correlated(p)
    twins[20:22] = twins[:, 20:22] = 0
    twins[20:22, 20:22] = [[1e18, 1e18], [1e18, 1e18 * (1 + 2**-23)]]
    assert not solve(band_of(twins.astype("f4")), None, k=K).converged


@both_methods
@pytest.mark.parametrize("variances", [[], [3, 2], [1e18, 3, 2]])
def test_fewer_eigenvalues_than_are_asked_for(p, variances):
    band = np.zeros((p, WIDTH), "f4")
    band[10 : 10 + len(variances), 0] = variances
    found = solve(band, None, k=K)
    assert found.converged
    np.testing.assert_allclose(found.values, np.pad(variances, (0, K))[:K], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.vectors.T @ found.vectors, np.eye(K), atol=1e-4)


@both_methods
def test_the_matrices_of_a_batch_converge_independently(p):
    matrices = [in_units(correlated(p), UNITS[name]) for name in ("alike", "three levels")]
    bands = np.stack([*map(band_of, matrices), np.full((p, WIDTH), np.nan, "f4")])
    found = jax.jit(jax.vmap(lambda band: leading(band, None, k=K)))(bands)
    assert found.converged[:2].all() and np.isnan(found.values[2]).all()
    np.testing.assert_allclose(found.values[:2], list(map(exact, matrices)), rtol=2e-4)
