"""Test second derivatives, gradients in symmetric matrices, and derivatives of random draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov import simulate

import reference
from common import central_difference
from reference import ar_data, assert_close

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

X, CHANGE = (ar_data(40, 70, seed=seed, dtype=float) for seed in range(2))
FIT = {"rule": "soft", "max_block_size": 4}
S = reference.toeplitz(0.6 ** np.arange(6))
KEY = jax.random.key(0)


def by_likelihood(t):
    data = X + t[0] * CHANGE
    est = jaxcov.fit(data[:30], 0.7 + t[1], shrinkage=0.4 + t[2], **FIT)
    return est.log_prob(data[30:]).sum() + est.solve(data[0]).sum()


def by_reference(t):
    data = X + t[0] * CHANGE
    Sigma = reference.estimate(data[:30], 0.7 + t[1], shrinkage=0.4 + t[2], **FIT)
    Z = data[30:] - data[:30].mean(axis=0)
    fit = np.sum(Z.T * np.linalg.solve(Sigma, Z.T)) + 10 * np.linalg.slogdet(Sigma)[1]
    return -fit / 2 + np.linalg.solve(Sigma, data[0]).sum()


def numerical_hessian(f, size, step=1e-4):
    def along(u, v):
        return central_difference(
            lambda a: central_difference(lambda b: f(a * u + b * v), 0, step), 0, step
        )

    return np.array([[along(u, v) for u in np.eye(size)] for v in np.eye(size)])


def reverse_over_reverse(f):
    return jax.jacrev(jax.jacrev(f))


@pytest.mark.parametrize("hessian", [jax.hessian, reverse_over_reverse])
def test_hessian_through_norms_factors_and_solves(hessian):
    found = jax.jit(hessian(by_likelihood))(np.zeros(3))
    np.testing.assert_allclose(found, numerical_hessian(by_reference, 3), rtol=1e-3)


def test_hessian_of_clipped_eigenvalues_that_repeat():
    change, weights = (A + A.T for A in np.random.default_rng(0).standard_normal((2, 4, 4)))
    rows = np.vstack([np.eye(4), -np.eye(4)])

    def ours(t):
        projected = jaxcov.project_psd(np.diag([1.0, 1, -1, -1]) + t[0] * change, 0.1 + t[1])
        inverse = jaxcov.precision(rows + t[0] * X[:8, :4], 9.0, k0=4, floor=0.1)
        return jnp.sum((projected + inverse) * weights)

    def expected(t):
        values, vectors = np.linalg.eigh(np.diag([1.0, 1, -1, -1]) + t[0] * change)
        inverse = np.linalg.inv(reference.covariance(rows + t[0] * X[:8, :4]))
        return np.sum((vectors * values.clip(0.1 + t[1]) @ vectors.T + inverse) * weights)

    assert_close(jax.jit(jax.hessian(ours))(np.zeros(2)), numerical_hessian(expected, 2), 1e-5)


@pytest.mark.parametrize(
    "f",
    [
        lambda S: jaxcov.project_psd(S, 0.4),
        lambda S: jaxcov.threshold(S, 40, 0.7, rule="soft"),
        lambda S: simulate.sample(KEY, S, 6),
    ],
    ids=["project_psd", "threshold", "sample"],
)
def test_the_gradient_in_a_symmetric_matrix_is_symmetric_and_right(f):
    total, change = jax.jit(lambda S: jnp.sum(f(S) * X[:6, :6])), CHANGE[:6, :6] + CHANGE[:6, :6].T
    gradient = jax.jit(jax.grad(total))(S)
    assert_close(gradient, gradient.T, 1e-12)
    expected = central_difference(lambda t: total(S + t * change), 0.0)
    np.testing.assert_allclose(np.sum(gradient * change), expected, rtol=1e-6)


def test_draws_from_a_singular_covariance_are_differentiable():
    def sample_std(v):
        return simulate.sample(KEY, v * np.outer([1, 0, 2], [1, 0, 2]), 9).std()

    np.testing.assert_allclose(jax.grad(sample_std)(4.0), sample_std(4.0) / 8, rtol=1e-6)
