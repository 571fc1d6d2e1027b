import math
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcov

import reference
from common import compilations
from reference import ar_data, assert_close

pytestmark = pytest.mark.optimized


def garrote(norm, threshold):
    return jnp.maximum(1 - (threshold / norm) ** 2, 0)


def never_zero(norm, threshold):
    return norm / (norm + threshold)


@pytest.mark.parametrize(
    ("n", "p", "lambda0", "options"),
    [
        (120, 70, 6.0, {}),
        (120, 70, 0.0, {}),
        (120, 70, 0.8, {"method": "svd"}),
        (120, 70, 0.8, {"rule": "soft", "shrinkage": 0.2}),
        (120, 70, 0.8, {"rule": "adaptive_lasso", "standardize": True}),
        (120, 70, 0.8, {"rule": garrote, "assume_centered": True}),
        (120, 70, 30.0, {"rule": never_zero, "max_block_size": 8}),
        (120, 70, 1.2, {"norm": "frobenius", "rule": "soft"}),
        (120, 70, 0.4, {"k0": 1, "max_block_size": math.inf}),
        (120, 70, 0.6, {"shifts": 8, "rule": "soft", "max_block_size": math.inf}),
        (120, 70, 0.6, {"shifts": 3, "k0": 9, "max_block_size": 0}),
        (90, 1100, 0.7, {"rule": "soft"}),
        (9000, 500, 2.0, {"max_block_size": 12}),
    ],
)
def test_matches_the_reference(n, p, lambda0, options):
    X = (ar_data(n, p) + 0.3) * np.linspace(1, 3, p, dtype=np.float32)
    Sigma = jaxcov.estimate(X, lambda0, **options)
    assert Sigma.dtype == np.float32
    assert_close(Sigma, reference.estimate(X, lambda0, **options))
    np.testing.assert_array_equal(Sigma, Sigma.T)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    n=st.integers(2, 60),
    p=st.integers(1, 45),
    lambda0=st.floats(0, 2),
    k0=st.integers(1, 6),
    shifts=st.integers(1, 4),
    norm=st.sampled_from(["spectral", "frobenius"]),
)
def test_matches_the_reference_at_any_size(n, p, lambda0, k0, shifts, norm):
    X, options = ar_data(n, p), {"k0": k0, "shifts": shifts, "norm": norm, "rule": "soft"}
    assert_close(jaxcov.estimate(X, lambda0, **options), reference.estimate(X, lambda0, **options))


@pytest.mark.slow
@given(st.integers(0, 1000), st.floats(-12, 12), st.sampled_from(["spectral", "frobenius"]))
def test_symmetric_and_scale_equivariant(seed, exponent, norm):
    X, c = ar_data(50, 30, seed=seed), 10**exponent
    Sigma, scaled = (jaxcov.estimate(x, 0.7, rule="soft", norm=norm) for x in (X, X * c))
    np.testing.assert_array_equal(scaled, scaled.T)
    assert_close(np.asarray(scaled, float) / c**2, Sigma)


def test_block_diagnostics():
    X = ar_data(120, 70)
    est, S = jaxcov.fit(X, 0.8, rule="soft"), reference.covariance(X)
    blocks = est.blocks
    expected = [
        b for b in reference.walk(70, 4) if b[1] != b[2] and 4 << b[0] <= 120 / math.log(120)
    ]
    assert list(blocks) == [block[1:] for block in expected]
    z, unit = np.transpose(
        [reference.statistic(S, r, c, 4 << level, 120, "spectral") for level, r, c in expected]
    )
    np.testing.assert_allclose(blocks.norm, z, rtol=1e-4)
    np.testing.assert_allclose(blocks.threshold, 0.8 * unit, rtol=1e-4)
    np.testing.assert_allclose(blocks.factor, np.maximum(1 - 0.8 * unit / z, 0), atol=1e-4)
    assert f"and {np.sum(z > 0.8 * unit)} others" in repr(est)
    assert_close(est.mean, X.mean(axis=0))


@pytest.mark.slow
def test_only_block_sizes_that_cannot_pass_the_test_are_skipped():
    X = ar_data(200, 90, rho=0.9999)
    limit = math.sqrt(200 / (16 + math.log(90)))
    for lambda0, largest in [(0.98 * limit, 2), (1.001 * limit, 1)]:
        est = jaxcov.fit(X, lambda0)
        assert est.blocks.level.max() == est.blocks.level[est.blocks.factor > 0].max() == largest
        assert_close(est, reference.estimate(X, lambda0))


@pytest.mark.slow
def test_the_default_warns_when_it_can_keep_no_off_diagonal_block():
    X = ar_data(50, 30)
    calls = [jaxcov.fit, jaxcov.estimate, jaxcov.precision, lambda X: jaxcov.threshold(X.T @ X, 50)]
    for call in calls:
        with pytest.warns(jaxcov.BlockDiagonalWarning, match='"auto"') as caught:
            call(X)
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        jaxcov.estimate(X, 6)
        tall = ar_data(2000, 12, rho=0.95)
        assert_close(jaxcov.estimate(tall), reference.estimate(tall, 6))


@pytest.mark.slow
def test_threshold_takes_any_symmetric_matrix():
    rng = np.random.default_rng(0)
    A = 3 * rng.standard_normal((2, 30, 30))
    S = A + A.mT
    S[:, range(30), range(30)] = 1  # far from positive semi-definite
    for lambda0 in (1.0, 6.0):
        expected = [reference.threshold(one, 100, lambda0) for one in S]
        assert_close(jaxcov.threshold(S, 100, lambda0), expected)
    assert np.count_nonzero(np.triu(expected[0], 3))


def test_precision_and_projection(x64):
    X = ar_data(40, 30, rho=0.95, dtype=float) * np.linspace(1e-3, 1e-2, 30)
    Sigma = reference.estimate(X, 0.5)
    values, vectors = np.linalg.eigh(Sigma)
    assert values[0] < 0

    def rebuilt(values):
        return vectors * values @ vectors.T

    assert_close(jaxcov.project_psd(Sigma), rebuilt(np.maximum(values, 0)), 1e-10)
    assert_close(jaxcov.project_psd(jaxcov.fit(X, 0.5), 1e-5), rebuilt(values.clip(1e-5)), 1e-10)
    assert_close(jaxcov.precision(X, 0.5, floor=1e-6), rebuilt(1 / values.clip(1e-6)), 1e-10)
    scale = np.sqrt(np.outer(np.diag(Sigma), np.diag(Sigma)))
    values, vectors = np.linalg.eigh(Sigma / scale)
    Omega = jaxcov.precision(X, 0.5)
    assert_close(Omega, rebuilt(1 / values.clip(1 / 40)) / scale, 1e-10)
    np.testing.assert_array_equal(Omega, Omega.T)


@pytest.mark.slow
def test_to_scipy_and_products():
    X, rng = ar_data(60, 300), np.random.default_rng(0)
    est = jaxcov.fit(X, 1.0)
    dense, sparse = np.asarray(est), est.to_scipy()
    np.testing.assert_array_equal(sparse.toarray(), dense)
    assert sparse.nnz == np.count_nonzero(dense)
    for shape in [(300,), (300, 3), (2, 300, 3)]:
        v = rng.standard_normal(shape)
        assert_close(est @ v, dense @ v)
    assert_close(X[:4] @ est, X[:4] @ dense)
    assert_close(jnp.asarray(X[0]) @ est, X[0] @ dense)
    with pytest.raises(ValueError, match=r"shape \(300,\)"):
        est @ np.ones(5)
    with pytest.raises(AttributeError):
        est.lambda0 = 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, jnp.asarray, lambda x: np.array([x, 0])])
def test_a_custom_rule_uses_the_current_values_of_its_captured_parameters(kind):
    X, held = ar_data(60, 24), {}

    def rule(z, t):
        return jnp.maximum(1 - (t / z) ** jnp.sum(held["eta"]), 0)

    for eta, name in [(1.0, "soft"), (4.0, "adaptive_lasso")]:
        held["eta"] = kind(eta)
        assert_close(jaxcov.estimate(X, 1.0, rule=rule), reference.estimate(X, 1.0, rule=name))
    with compilations() as seen:
        jaxcov.estimate(X, 1.0, rule=rule)
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"standardize": True, "assume_centered": True, "k0": 11}])
def test_the_hard_rule_on_wide_data_reports_exact_norms_on_request(options):
    X = reference.ar_data(150, 777, 0.5)
    est, exact = (jaxcov.fit(X, 0.8, method=method, **options) for method in ("auto", "svd"))
    reference.assert_close(est, reference.estimate(X, 0.8, **options))
    blocks, kept = est.blocks, np.asarray(exact.blocks.factor)
    assert 0.1 < kept.mean() < 0.9 and np.array_equal(blocks.factor, kept)
    np.testing.assert_allclose(blocks.norm, exact.blocks.norm, rtol=1e-4)
    np.testing.assert_allclose(blocks.threshold, exact.blocks.threshold, rtol=1e-4)


@pytest.mark.slow
def test_bounds_decide_a_block_that_is_close_to_its_threshold():
    X = reference.ar_data(150, 60, 0.0)
    blocks = jaxcov.fit(X, 1.0, method="svd").blocks
    for index in (0, len(blocks) // 2, len(blocks) - 3):
        critical = float(blocks.norm[index] / blocks.threshold[index])
        below, above = (jaxcov.fit(X, critical * x).blocks.factor[index] for x in (0.9998, 1.0002))
        assert (below, above) == (1, 0)


@pytest.mark.slow
def test_inexact_norm_bounds_never_keep_a_block_that_cannot_pass():
    X, soft = reference.ar_data(150, 60, 0.9999), jax.jit(partial(jaxcov.estimate, rule="soft"))
    for lambda0 in np.linspace(2.0, 4.2, 12):
        expected = reference.estimate(X, lambda0, rule="soft")
        np.testing.assert_allclose(soft(X, lambda0), expected, atol=1e-3)
