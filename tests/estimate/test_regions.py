"""Compare the correction of the regional means with dense algebra and with the truth."""

import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxcov
from jaxcov._columns.regions import contrasts, region_of_each
from jaxcov._input.source import read_source
from jaxcov._keywords import FOR_TUNING, read_keywords
from jaxcov._tuning.defaults import spec_for

from reference import ar_data

pytestmark = pytest.mark.slow

BAND = {"shrinkage": 1.0, "target": {"sample, taper 8": 0.9, "diagonal": 0.1}}


def with_common_signal(n, p, strength=0.3, seed=0):
    """Return data whose row sums have far more variance than any narrow band matrix implies."""
    rng = np.random.default_rng(seed)
    noise = np.array(ar_data(n, p), float)
    return (noise + strength * rng.standard_normal((n, 1))).astype(np.float32)


def total_ratio(est, X):
    ones = np.ones(X.shape[-1], np.float32)
    return float(ones @ (est @ ones)) / np.var(X.sum(axis=1), ddof=1)


def means_of(p, count):
    return np.eye(count)[region_of_each(None, p, count)]


def test_one_region_moves_the_variance_of_the_total_toward_its_sample_variance(x64):
    X = with_common_signal(60, 40).astype(float)
    S = np.asarray(jaxcov.fit(X, 1.0, **BAND))
    moments = jaxcov.moments(X, max_block_size=40)
    excess = np.var(X.sum(axis=1), ddof=1) / S.sum() - 1
    shrunk = excess * (1 - (2 / 59 * (1 + 2**0.5) / excess**2) ** 4)
    expected = S + shrunk * np.outer(S.sum(0), S.sum(0)) / S.sum()
    found = jaxcov.fit(moments, 1.0, regions=1, **BAND)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    of_matrix = jaxcov.threshold(np.cov(X.T), 60, 1.0, regions=1, **BAND)
    np.testing.assert_allclose(of_matrix, expected, atol=1e-4)


@pytest.mark.parametrize("options", [BAND, {"shrinkage": 0.5, "factors": 2}])
def test_the_distribution_given_the_regional_means_is_unchanged(options):
    X = with_common_signal(80, 50)
    before = np.asarray(jaxcov.fit(X, 1.0, **options), float)
    est = jaxcov.fit(X, 1.0, regions=6, **options)
    after = np.asarray(est, float)
    assert np.abs(after - before).max() > 1e-3
    assert est.is_positive_definite() and est.loadings.shape[1] == options.get("factors", 0)
    # The precision then changes only along those means.
    within_regions = scipy.linalg.null_space(means_of(50, 6).T)
    change = np.linalg.inv(after) - np.linalg.inv(before)
    np.testing.assert_allclose(change @ within_regions, 0, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_variance_of_the_total_is_corrected_up_or_down(sign):
    X = with_common_signal(400, 100)
    X = X if sign > 0 else X - 0.7 * X.mean(axis=1, keepdims=True)
    assert abs(np.log(total_ratio(jaxcov.fit(X, 1.0, **BAND), X))) > 0.5
    assert total_ratio(jaxcov.fit(X, 1.0, regions=16, **BAND), X) == pytest.approx(1, abs=0.15)


def test_correcting_an_accurate_estimate_adds_almost_no_error():
    X = np.random.default_rng(0).standard_normal((40, 100, 64), np.float32)
    options = {"shrinkage": 1.0, "target": {"mean variance": 1.0}}
    errors = np.linalg.norm(jaxcov.estimate(X, 1.0, regions=16, **options) - np.eye(64), 2, (1, 2))
    assert np.median(errors) < 0.05  # with the means' full sample covariance it would be 0.9


def test_wide_data_keeps_its_band_and_gains_a_low_rank_term():
    X = with_common_signal(100, 2000)
    plain = jaxcov.fit(X, 1.0, **BAND)
    est = jaxcov.fit(X, 1.0, regions=16, **BAND)
    np.testing.assert_allclose(est._matrix.band, plain._matrix.band, atol=1e-6)
    assert est.loadings.shape == (2000, 16)
    assert total_ratio(plain, X) < 0.1
    assert total_ratio(est, X) == pytest.approx(1, abs=0.05)


def test_missing_values_weights_units_and_constant_columns():
    X = with_common_signal(300, 64)
    options = {"regions": 8, "standardize": True, **BAND}
    est = jaxcov.fit(X, 1.0, **options)
    incomplete = np.where(np.random.default_rng(1).random(X.shape) < 0.3, np.nan, X)
    filled = jaxcov.fit(incomplete, 1.0, nan_policy="omit", **options)
    assert total_ratio(filled, X) == pytest.approx(1, abs=0.2)

    units = np.geomspace(1e-9, 1e9, 64, dtype=np.float32)
    np.testing.assert_allclose(
        jaxcov.fit(X * units, 1.0, **options).rescale(1 / units), est, atol=1e-4
    )
    repeats = np.arange(300) % 3
    np.testing.assert_allclose(
        jaxcov.fit(X, 1.0, fweights=repeats, **options),
        jaxcov.fit(np.repeat(X, repeats, axis=0), 1.0, **options),
        atol=1e-4,
    )
    constant = np.asarray(jaxcov.fit(np.where(np.arange(64) < 9, 1, X), 1.0, **options))
    assert np.all(constant[:9] == 0) and np.all(np.isfinite(constant))


def test_batches_and_the_gradient(x64):
    X = with_common_signal(60, 24).astype(float)
    options = {"regions": 4, "shrinkage": 0.3, "rule": "soft"}
    both = jax.jit(lambda X: jaxcov.estimate(X, 0.5, **options))(np.stack([X, X[:, ::-1]]))
    np.testing.assert_allclose(both[1], jaxcov.estimate(X[:, ::-1], 0.5, **options), atol=1e-8)

    def loss(lambda0):
        return jaxcov.held_out_loss(lambda0, X[:40], X[40:], **options)

    log_prob = jaxcov.fit(X[:40], 0.5, **options).log_prob(X[40:])
    np.testing.assert_allclose(loss(0.5), -jnp.mean(log_prob) / 24)
    slope = (loss(0.50001) - loss(0.49999)) / 2e-5
    np.testing.assert_allclose(jax.grad(loss)(0.5), slope, rtol=1e-3)


def test_regions_are_compact_and_independent_of_the_column_order():
    grid = jaxcov.Grid((8, 8))
    by_cell = region_of_each(grid, 64, 4)[grid._places].reshape(2, 4, 2, 4)
    assert (
        sorted(by_cell[:, 0, :, 0].flat) == [0, 1, 2, 3] and np.ptp(by_cell, axis=(1, 3)).max() == 0
    )
    sites = np.random.default_rng(0).random((30, 2))
    forward, backward = jaxcov.Points(sites), jaxcov.Points(sites[::-1])
    np.testing.assert_array_equal(region_of_each(forward, 30, 5), region_of_each(backward, 30, 5))
    np.testing.assert_allclose(contrasts(5).T @ contrasts(5), np.eye(5), atol=1e-12)


def test_a_negative_count_and_narrow_moments_are_refused():
    X = with_common_signal(30, 100)
    with pytest.raises(ValueError, match="regions"):
        jaxcov.fit(X, 1.0, regions=-1)
    with pytest.raises(ValueError, match="Pass the rows, or regions=0"):
        jaxcov.fit(jaxcov.moments(X, max_block_size=4), 1.0, regions=4)


@pytest.mark.parametrize(
    ("p", "options", "regions"),
    [
        (100, {}, 16),
        (5, {}, 4),
        (100, {"regions": 0}, 0),
        (100, {"factors": 2}, 16),
        (100, {"factors": 0}, 0),
        (100, {"max_block_size": 8}, 0),
        (100, {"target": "diagonal"}, 0),
        (100, {"loss": "frobenius"}, 0),
        (2000, {}, 0),
        (2000, {"factors": 2}, 0),
        (2000, {"factors": "auto"}, 16),
        (2000, {"regions": 4}, 4),
    ],
)
def test_the_default_number_of_regions_in_tuning(p, options, regions):
    given = read_keywords(options, FOR_TUNING)
    assert spec_for(read_source(np.ones((50, p)), given.table), given).corrected_regions == regions


def test_tuning_applies_and_reports_the_correction_and_its_options_reproduce_it():
    X = with_common_signal(200, 100, strength=0.2)
    tuning = jaxcov.tune(X)
    assert "16 regions" in str(tuning)
    assert total_ratio(tuning.estimate, X) == pytest.approx(1, abs=0.15)
    jaxcov.save(file := io.BytesIO(), tuning)
    options = jaxcov.load(io.BytesIO(file.getvalue())).options
    np.testing.assert_allclose(jaxcov.fit(X, tuning.lambda0, **options), tuning.estimate, atol=1e-4)


def test_regions_are_advised_only_when_the_band_misses_a_common_signal():
    advice = jaxcov.tune(with_common_signal(200, 100), max_block_size=4).advice
    assert "regions=16" in advice
    assert jaxcov.tune(ar_data(200, 100, rho=0.4), max_block_size=4).advice is None


@pytest.mark.parametrize(
    "geometry", [jaxcov.Grid((50, 60)), jaxcov.Points(np.random.default_rng(0).random((3000, 2)))]
)
def test_kernels_tuned_on_patches_always_have_a_finite_taper(geometry):
    given = read_keywords({"geometry": geometry}, FOR_TUNING)
    spec = spec_for(read_source(np.ones((20, 3000)), given.table), given)
    names = [part.name for part in spec.parts_on(spec.patches())]
    kernels = [name for name in names if name.startswith("kernel")]
    assert "sample" in names and kernels
    assert all(re.fullmatch(r"kernel, (taper \d+ x \d+|.*radius .*)", name) for name in kernels)


def test_drifting_rows_keep_the_variance_that_they_may_have_later():
    rng = np.random.default_rng(0)
    walks = np.repeat(np.cumsum(rng.standard_normal((60, 8)), axis=0), 5, axis=1)
    X = (np.array(ar_data(60, 40)) + walks).astype(np.float32)
    means = means_of(40, 8)

    def change(rows):
        before, after = (np.asarray(jaxcov.fit(rows, 1.0, regions=k, **BAND)) for k in (0, 8))
        assert abs(total_ratio(after, X) - 1) < 0.1
        contrast = means @ contrasts(8)[:, 2:]
        return np.linalg.norm(contrast.T @ (after - before) @ contrast)

    assert change(X) < 0.3 * change(rng.permutation(X))
