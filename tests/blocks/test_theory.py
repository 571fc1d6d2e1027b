"""Check the inequalities and convergence rates of Cai and Yuan's paper on simulated data."""

import math

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import simulate

import reference

pytestmark = pytest.mark.slow


def worst_against_the_oracle(Sigma, truth, n):
    """Return the maximum of ``error / min(true norm, threshold)`` over the off-diagonal blocks."""
    worst = 0
    for rows, columns in jaxcov.partition(len(truth)):
        if rows != columns:
            size = rows.stop - rows.start
            norm, unit = reference.statistic(truth, rows, columns, size, n, "spectral")
            error = np.linalg.norm(Sigma[rows, columns] - truth[rows, columns], 2)
            worst = max(worst, error / min(norm, 6 * unit))
    return worst


@pytest.mark.parametrize("seed", range(3))
def test_each_block_is_nearly_as_good_as_the_better_of_keeping_and_dropping_it(seed):
    """This holds at λ₀ = 6 whenever every block's noise is under half of its threshold."""
    n = 20_000
    truth = reference.toeplitz(0.7 ** np.arange(60))
    X = reference.ar_data(n, 60, rho=0.7, seed=seed)
    assert worst_against_the_oracle(np.asarray(jaxcov.estimate(X, 6)), truth, n) < 1.5
    # Keeping every block violates the bound, and so does dropping every block.
    assert worst_against_the_oracle(reference.covariance(X), truth, n) > 3
    assert worst_against_the_oracle(np.zeros_like(truth), truth, n) > 2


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
