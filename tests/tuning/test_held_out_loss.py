import jax
import numpy as np
import pytest
import scipy.stats

import jaxcov

import reference
from common import central_difference
from reference import ar_data

X = ar_data(90, 75, dtype=float) * np.linspace(0.5, 3, 75) + 2
TRAIN, TEST = X[:60], X[60:]


def expected(lambda0, shrinkage, loss, **options):
    Sigma = reference.estimate(TRAIN, lambda0, rule="soft", shrinkage=shrinkage, **options)
    if loss == "likelihood":
        return -scipy.stats.multivariate_normal(TRAIN.mean(axis=0), Sigma).logpdf(TEST).mean() / 75
    T = reference.covariance(TEST - TRAIN.mean(axis=0), assume_centered=True)
    variance = np.diag(Sigma) if options.get("standardize") else np.diag(Sigma).mean()
    return np.sum(((Sigma - T) ** 2 - T**2) / np.outer(variance, variance)) / 75


@pytest.mark.parametrize("loss", ["likelihood", "frobenius"])
@pytest.mark.parametrize("options", [{}, {"standardize": True, "shifts": 3}])
def test_value_and_gradient(loss, options, x64):
    options = {"loss": loss, "max_block_size": 8, **options}

    def ours(lambda0, shrinkage):
        return jaxcov.held_out_loss(lambda0, TRAIN, TEST, shrinkage=shrinkage, **options)

    value, gradient = jax.value_and_grad(ours, (0, 1))(0.7, 0.3)
    np.testing.assert_allclose(value, expected(0.7, 0.3, **options), rtol=1e-8)
    slopes = [
        central_difference(lambda t: expected(t, 0.3, **options), 0.7),
        central_difference(lambda t: expected(0.7, t, **options), 0.3),
    ]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


def test_indefinite_is_infinite_with_a_finite_gradient_and_bad_data_is_nan():
    f = jax.jit(jax.value_and_grad(lambda x, A, B: jaxcov.held_out_loss(x, A, B, max_block_size=4)))
    assert f(0.01, TRAIN, TEST) == (np.inf, 0)
    assert np.isnan(f(2.0, TRAIN * np.nan, TEST)[0]) and np.isnan(f(2.0, TRAIN, TEST * np.inf)[0])


def test_a_column_constant_in_training_is_left_out():
    train = np.column_stack([TRAIN[:, :-1], np.ones(60)])
    with_it = jaxcov.held_out_loss(20, train, TEST)
    np.testing.assert_allclose(with_it, jaxcov.held_out_loss(20, TRAIN[:, :-1], TEST[:, :-1]), 1e-6)


def test_mismatched_columns():
    with pytest.raises(ValueError, match="same columns"):
        jaxcov.held_out_loss(1, TRAIN, TEST[:, 1:])
