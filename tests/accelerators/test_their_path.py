"""Test the accelerator code path on the CPU: chunk sizes, batched kernels and cyclic reduction."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov import simulate
from jaxcov._linalg import banded, cyclic
from jaxcov._runtime import sizes

import reference
from reference import ar_data, assert_close, factor_data, hide

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("accelerator")]


def on_cpu(f):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCOV_SIZES", "cpu")
        return f()


@pytest.fixture
def small_budget(monkeypatch):
    """Shrink the memory budgets, so that small inputs are split into chunks in every loop."""
    budgets = dict.fromkeys(("batch", "products", "blocks"), 2**17)
    monkeypatch.setattr(sizes, "ACCELERATOR", dataclasses.replace(sizes.ACCELERATOR, **budgets))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 40, 850), {"max_block_size": 12}),
        ((1, 60, 37), {"rule": "soft", "shifts": 3, "standardize": True}),
        ((1, 60, 37), {"method": "svd", "k0": 1, "max_block_size": 4}),
    ],
)
def test_fits(shape, options, small_budget):
    X = np.stack([ar_data(*shape[1:], seed=seed) for seed in range(shape[0])])
    assert_close(
        jaxcov.estimate(X, 0.7, **options), [reference.estimate(x, 0.7, **options) for x in X]
    )


def test_missing_values_weights_and_meshes():
    X, a = hide(ar_data(40, 24), 0.2), np.linspace(1, 3, 40)
    wanted = reference.estimate_with_missing(X, 0.5, aweights=a)
    sharded = jax.device_put(X, NamedSharding(jax.make_mesh((2,), ("a",)), P(None, "a")))
    for data in (X, sharded):
        assert_close(jaxcov.estimate(data, 0.5, aweights=a, nan_policy="omit"), wanted)


@settings(max_examples=6)
@given(st.integers(1, 90), st.integers(1, 9))
def test_cyclic_reduction_at_any_size(p, width):
    A = reference.covariance(ar_data(30, p)) * reference.parzen(p, width) + 0.1 * np.eye(p)

    @jax.jit
    def work(A):
        band, identity = banded.skew(A, min(width, p)), np.eye(p, dtype="f4")
        factor, bad = (cyclic.reduce(x, 8) for x in (band, band.at[-1, 0].set(0)))
        lower, inverse = factor.multiply(identity), factor.solve_transposed(factor.solve(identity))
        return lower @ lower.T, inverse, factor.logdet(), factor.definite & ~bad.definite

    product, inverse, logdet, flags = work(A)
    assert_close(product, A)
    assert_close(inverse, np.linalg.inv(A))
    assert abs(logdet - np.linalg.slogdet(A)[1]) < 1e-5 * p and flags


def test_solves_scores_and_draws():
    X, target = (
        factor_data(60, 90),
        {"2 factors + correlation over 5, taper 8": 0.9, "diagonal": 0.1},
    )
    est = jaxcov.fit(X, 9.0, shrinkage=1.0, target=target)
    Sigma, factor = reference.estimate(X, 9.0, shrinkage=1.0, target=target), est.cholesky()
    assert isinstance(factor._factor.cholesky, cyclic.Cyclic)
    assert_close(est, Sigma, 1e-4)
    assert_close(est @ X.T, Sigma @ X.T, 1e-4)
    assert_close(factor.solve(X.T), np.linalg.solve(Sigma, X.T), 1e-3)
    for rows in (X[:5], missing := hide(X[:5], 0.3)):
        log_prob, _, filled = reference.condition_on_observed(X.mean(axis=0), Sigma, rows)
        assert_close(factor.log_prob(rows, nan_policy="omit"), log_prob, 1e-4)
    assert_close(est.impute(missing), filled, 1e-3)
    key = jax.random.key(0)
    assert_close(factor.whiten(X), on_cpu(lambda: est.whiten(X)))
    assert_close(factor.sample(key, 3), on_cpu(lambda: est.sample(key, 3)))


@pytest.mark.parametrize("missing", [0, 0.2])
def test_tuning(missing):
    X, new = ar_data(60, 32), ar_data(1000, 32, seed=1)
    options = {"nan_policy": "omit", "folds": 3, "max_block_size": 3, "shifts": 2}
    tuning = jaxcov.tune(hide(X, missing), **options)
    truth = reference.score(reference.toeplitz(0.8 ** np.arange(32)), X, new)
    assert reference.score(tuning.estimate, X, new) < truth + 0.06
    if not missing:
        chosen = {name: value for name, value in tuning.options.items() if name != "nan_policy"}
        folds = [np.arange(60) % 3 == fold for fold in range(3)]
        losses = [
            reference.score(reference.estimate(X[~f], float(tuning.lambda0), **chosen), X[~f], X[f])
            for f in folds
        ]
        assert abs(tuning.loss - np.mean(losses) - np.log(2 * np.pi) / 2) < 1e-4
        assert_close(tuning.curve.loss, on_cpu(lambda: jaxcov.tune(X, **options)).curve.loss, 1e-3)


def test_tuning_a_batch_and_moments(small_budget):
    X, options = ar_data(60, 32), {"max_block_size": 3, "shifts": 1, "target": "diagonal"}
    batch = jaxcov.tune(np.stack([X, 2 * X]), **options)
    wanted = reference.estimate(
        X,
        float(batch.lambda0[0]),
        rule="soft",
        standardize=True,
        max_block_size=3,
        shrinkage=float(batch.shrinkage[0]),
    )
    assert_close(batch.estimate, [wanted, 4 * wanted], 1e-3)
    assert_close(
        jaxcov.tune(jaxcov.moments(X, max_block_size=3, folds=5), **options).loss,
        batch.loss[0],
        1e-3,
    )


def test_monte_carlo():
    def study():
        estimators = {"block": lambda X: jaxcov.fit(X, 1.0), "sample": jaxcov.sample_covariance}
        results = simulate.monte_carlo(
            jax.random.key(0), simulate.setting2, 20, 12, estimators, replicates=5
        )
        return list(results.errors.values())

    assert_close(study(), on_cpu(study))
