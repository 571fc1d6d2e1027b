"""The paper's inequalities and rates, on simulated data."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov import simulate
from jaxcov._linalg import norms as _norms

import reference


@given(st.integers(0, 1000))
def test_norm_compression_bounds_the_error(seed):
    truth = reference.toeplitz(0.8 ** np.arange(40))
    error = np.asarray(jaxcov.estimate(reference.ar_data(60, 40, seed=seed), 1.0) - truth)
    blocks = error.reshape(8, 5, 8, 5).transpose(0, 2, 1, 3).reshape(64, 5, 5)
    compressed = np.reshape(jax.jit(_norms.spectral_norm, static_argnums=1)(blocks, "auto"), (8, 8))
    assert (
        np.linalg.norm(error, 2) <= np.linalg.norm(compressed, 2) <= np.linalg.norm(error) * 1.001
    )


@pytest.mark.parametrize("n", [100, 10_000])
def test_concentration_of_every_block(n):
    truth = reference.toeplitz(0.7 ** np.arange(60))
    samples = jaxcov.sample_covariance(simulate.sample(jax.random.key(0), [truth] * 10, n))
    worst = 0
    for rows, columns in jaxcov.partition(60):
        _, unit = reference.statistic(truth, rows, columns, rows.stop - rows.start, n, "spectral")
        deviation = np.asarray(samples)[:, rows, columns] - truth[rows, columns]
        worst = max(worst, np.linalg.norm(deviation, 2, axis=(1, 2)).max() / unit)
    assert 0.5 < worst < 5.44  # the bound holds, and its rate in n is the right one


@pytest.mark.parametrize("noise", ["gaussian", "uniform"])
@pytest.mark.parametrize("alpha", [0.3, 1.0, 2.0])
def test_error_falls_with_n(alpha, noise):
    truth = np.asarray(simulate.polynomial(None, 60, alpha))
    errors = []
    for n in (50, 400, 3200):
        X = simulate.sample(jax.random.key(n), [truth] * 6, n, noise=noise)
        errors.append(np.linalg.norm(jaxcov.estimate(X, 1.0) - truth, 2, axis=(1, 2)).mean())
    assert errors[1] < 0.8 * errors[0] and errors[2] < 0.8 * errors[1]


def test_frobenius_threshold_sits_just_above_noise():
    X = np.random.default_rng(0).standard_normal((400, 400)) * np.tile([1, 1, 5, 1], 100)
    blocks = jaxcov.fit(X, 1.0, norm="frobenius").blocks
    ratio = np.asarray(blocks.norm / blocks.threshold)
    assert 0.7 < np.median(ratio[blocks.level == blocks.level.max()]) < 1
    assert ratio.max() < math.sqrt(2)
