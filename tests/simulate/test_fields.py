import math
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import gamma, kv

import jaxcov
from jaxcov import Grid, Points, simulate

pytestmark = pytest.mark.optimized  # the draws take longer than compiling

KEY = jax.random.key(0)
SMOOTHNESS = [0.5, 1.5, 2.5, math.inf]
XY = np.random.default_rng(0).uniform(0, 4, (8, 2))
GROUPS = np.arange(8) % 2
SITES = Points(XY + 1e9 * GROUPS[:, None], groups=GROUPS)
field = partial(simulate.field, length=2, smoothness=1.5)


@pytest.mark.parametrize("nu", SMOOTHNESS)
def test_matern_is_the_formula(nu):
    r = np.linalg.norm(XY[:, None] - XY, axis=-1) / 2 + 1e-12
    if nu == math.inf:
        expected = np.exp(-(r**2) / 2)
    else:
        s = np.sqrt(2 * nu) * r
        expected = 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    found = simulate.matern(None, 8, SITES, length=2, smoothness=nu)
    np.testing.assert_allclose(found, expected * (GROUPS[:, None] == GROUPS), atol=1e-6)


def test_matern_on_channels_by_a_masked_circle():
    mask = np.arange(18).reshape(3, 6) != 4
    channel, day = np.nonzero(mask)
    chord = 6 / np.pi * np.sin(np.pi * (day[:, None] - day) / 6)
    grid = Grid((3, 6), unordered=(0,), periodic=(1,), mask=mask)
    expected = np.exp(-np.hypot(chord, channel[:, None] != channel))
    np.testing.assert_allclose(simulate.matern(None, 17, grid, 1, 0.5), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("geometry", "nu"),
    [(SITES, nu) for nu in SMOOTHNESS] + [(Grid((2, 5), unordered=(0,), periodic=(1,)), 1.5)],
)
def test_a_field_has_the_matern_covariance(geometry, nu):
    X = np.asarray(field(KEY, geometry, 10_000, smoothness=nu), float)
    Sigma = simulate.matern(None, len(geometry), geometry, 2, nu)
    np.testing.assert_allclose(X.T @ X / len(X), Sigma, atol=0.045)
    assert abs(X.mean()) < 0.03 and abs(np.mean(X**4) - 3) < 0.2
    assert abs(np.mean(X[1:] * X[:-1])) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_under_jit_and_vmap(impl):
    keys = jax.random.split(jax.random.key(0, impl=impl), 2)
    X = jax.jit(jax.vmap(lambda key: field(key, SITES, 3)))(keys)
    assert X.shape == (2, 3, 8) and not np.allclose(X[0], X[1])
    if impl == "threefry2x32":
        np.testing.assert_allclose(X[1], field(keys[1], SITES, 3), atol=1e-4)


def test_the_chunk_size_does_not_change_the_draws(monkeypatch):
    grid = Grid((47, 53))
    X = field(KEY, grid, 2)
    monkeypatch.setenv("JAXCOV_SIZES", "accelerator")
    np.testing.assert_allclose(field(KEY, grid, 2), X, atol=1e-3)


def test_memory_does_not_grow_with_the_waves():
    program = jax.jit(lambda key: field(key, Grid((256, 256)), 50)).lower(KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * 50 * 256**2 * 4


def test_sites_too_far_apart_for_float32():
    sites = Points([0, 1, 1e9])
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        field(KEY, sites, 2)
    with jax.enable_x64(True):
        assert field(KEY, sites, 2).dtype == simulate.matern(None, 3, sites).dtype == np.float64


@pytest.mark.parametrize(
    "bad",
    [{"geometry": x} for x in (None, (2, 4))]
    + [{"length": x} for x in (0, -1, math.nan, math.inf, (1, 2), "1")]
    + [{"smoothness": x} for x in (1, "inf", None, np.ones(2))],
    ids=str,
)
def test_bad_arguments(bad):
    for f in (partial(field, KEY, n=2), partial(simulate.matern, None, 8)):
        with pytest.raises((TypeError, ValueError), match=f"{next(iter(bad))} must"):
            f(**{"geometry": SITES} | bad)


def test_bad_sizes_and_keys():
    with pytest.raises(ValueError, match="has 8 columns"):
        simulate.matern(None, 9, SITES)
    with pytest.raises(MemoryError):
        simulate.matern(None, 10**6, Grid((1000, 1000)))
    with pytest.raises(ValueError, match="n must"):
        field(KEY, SITES, 0)
    with pytest.raises(TypeError, match="key must"):
        field(0, SITES, 2)


@pytest.mark.slow
def test_in_monte_carlo():
    grid = Grid((4, 6))
    estimators = {
        "sample": jaxcov.sample_covariance,
        "grid": partial(jaxcov.fit, lambda0=1.0, shrinkage=0.3, max_block_size=2, geometry=grid),
    }
    model = partial(simulate.matern, geometry=grid)
    results = simulate.monte_carlo(KEY, model, 10, 24, estimators, replicates=4, loss="frobenius")
    assert results.errors["grid"].mean() < results.errors["sample"].mean()
