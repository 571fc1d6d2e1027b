import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.covariance import LedoitWolf

import jaxcov
from jaxcov import simulate

import reference
from reference import assert_close

KEY = jax.random.key(0)
TRUTH = reference.toeplitz(0.6 ** np.arange(12))


def test_models():
    assert_close(
        simulate.autoregressive(KEY, 12, -0.6), reference.toeplitz((-0.6) ** np.arange(12))
    )
    assert_close(simulate.polynomial(KEY, 4, 0.3, 0.6)[0], [1, *(0.6 * np.arange(1, 4) ** -1.3)])
    with pytest.raises(ValueError, match="not positive definite"):
        simulate.polynomial(KEY, 4, 3.0, 0.6)
    one, two, groups = (
        np.asarray(model(KEY, 300))
        for model in (simulate.setting1, simulate.setting2, simulate.groups)
    )
    i, j = np.triu_indices(300, 1)
    assert scipy.stats.kstest(one[i, j] * (i - j) ** 2 / 0.6, "uniform").pvalue > 0.01
    assert scipy.stats.kstest(two[i, j] * (i - j) ** 2, "norm").pvalue > 0.01
    np.testing.assert_allclose(np.linalg.eigvalsh(two)[0], two[0, 0] / 11, rtol=1e-4)
    assert set(np.count_nonzero(groups[:260], axis=1)) == {2, 4, 8, 16, 40}
    for Sigma in (one, two, groups):
        assert (Sigma == Sigma.T).all() and np.linalg.eigvalsh(Sigma)[0] > 0


def test_setting1_draws_again_when_indefinite():
    def first_draw(key):
        u = np.triu(jax.random.uniform(jax.random.fold_in(key, 0), (600, 600)), 1)
        return np.eye(600) + 0.6 * (u + u.T) / reference.toeplitz(np.arange(600)).clip(1) ** 2

    assert_close(simulate.setting1(KEY, 600), first_draw(KEY))
    keys = map(jax.random.key, range(2000))
    unlucky = next(key for key in keys if scipy.linalg.lapack.dpotrf(first_draw(key))[1])
    assert np.linalg.eigvalsh(simulate.setting1(unlucky, 600))[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "kurtosis"),
    [("gaussian", 0), ("uniform", -1.2), ("student_t", 1), ("multivariate_t", 1)],
)
def test_noise(noise, kurtosis):
    options = {"df": 10} if noise.endswith("_t") else {}
    X = np.asarray(simulate.sample(KEY, TRUTH, 100_000, noise=noise, **options))
    assert_close(reference.covariance(X), TRUTH, 0.03)
    assert abs(scipy.stats.kurtosis(X[:, 0]) - kurtosis) < 0.2


@pytest.mark.slow
def test_the_multivariate_t_has_one_scale_for_each_row():
    def spread_of_row_scales(noise):
        X = np.asarray(simulate.sample(KEY, np.eye(12), 100_000, noise=noise, df=10))
        return np.corrcoef(X[:, 0] ** 2, X[:, 1] ** 2)[0, 1]

    assert abs(spread_of_row_scales("multivariate_t") - 1 / 9) < 0.02  # 1 / (df - 1)
    assert abs(spread_of_row_scales("student_t")) < 0.02


def test_df_with_noise_that_has_none_warns():
    with pytest.warns(UserWarning, match="df=3 is ignored"):
        simulate.sample(KEY, TRUTH, 100_000, df=3)


@pytest.mark.parametrize("rho", np.arange(10) / 10)
def test_draws_from_a_singular_matrix_stay_in_its_range(rho):
    centring = np.eye(12) - 1 / 12
    Sigma = centring @ reference.toeplitz(rho ** np.arange(12)) @ centring
    X = np.asarray(simulate.sample(KEY, Sigma, 100_000), float)
    assert X.sum(axis=1).std() < 3e-3
    assert_close(reference.covariance(X), Sigma, 0.03)


def test_a_zero_variance_must_have_zero_covariances():
    Sigma = TRUTH.copy()
    Sigma[5, 5] = 0
    with pytest.raises(ValueError, match=r"not positive semi-definite.*floor"):
        simulate.sample(KEY, Sigma, 100_000)
    Sigma[5] = Sigma[:, 5] = 0
    assert not simulate.sample(KEY, Sigma, 100_000)[:, 5].any()


def test_singular_and_indefinite_covariances():
    singular = np.outer([1, 0, 2], [1, 0, 2])
    assert_close(reference.covariance(simulate.sample(KEY, singular, 50_000)), singular, 0.03)
    with pytest.raises(ValueError, match="project_psd"):
        simulate.sample(KEY, [[1, 2], [2, 1]], 5)


@pytest.mark.slow
@pytest.mark.parametrize("p", [12, 200])
def test_losses(p):
    truth = reference.toeplitz(0.6 ** np.arange(p))
    estimate = reference.covariance(reference.ar_data(5 * p, p, rho=0.6))
    ratio = np.linalg.solve(estimate, truth)
    expected = {
        "spectral": np.linalg.norm(estimate - truth, 2),
        "frobenius": np.linalg.norm(estimate - truth),
        "l1": np.linalg.norm(estimate - truth, 1),
        "kl": (np.trace(ratio) - p - np.linalg.slogdet(ratio)[1]) / 2,
        "precision": np.linalg.norm(np.linalg.inv(estimate) - np.linalg.inv(truth), 2),
    }
    # Eigenvalues too crowded for Lanczos, no error at all, and a single eigenvalue.
    matrices = [estimate, 2 * truth, truth, truth + np.eye(p)]
    estimators = {i: lambda X, Sigma=Sigma: Sigma for i, Sigma in enumerate(matrices)}
    found = simulate.study(KEY, {"": truth}, [(2, p)], estimators, losses=[*expected], replicates=1)
    frame = found.to_pandas()
    np.testing.assert_allclose(frame.loc[0, [*expected]].tolist(), [*expected.values()], rtol=1e-4)
    norms = [np.linalg.norm(Sigma - truth, 2) for Sigma in matrices]
    np.testing.assert_allclose(frame["spectral"], norms, rtol=1e-4)


@pytest.mark.slow
def test_replicates_depend_only_on_the_key_and_their_index():
    estimators = {"jax": jaxcov.sample_covariance, "numpy": lambda X: np.cov(X, rowvar=False)}
    run = functools.partial(simulate.monte_carlo, KEY, simulate.setting2, 20, 12, estimators)
    many, few = run(replicates=11), run(replicates=7, chunk_size=3)
    assert_close(few.errors["jax"], many.errors["jax"][:7], 1e-4)
    assert_close(many.errors["numpy"], many.errors["jax"], 1e-4)
    assert len(set(many.errors["jax"])) == 11


@pytest.mark.slow
def test_chunks_on_other_threads_keep_float64_and_their_order(x64):
    run = functools.partial(
        simulate.monte_carlo, KEY, TRUTH, 20, 12, {"S": jaxcov.sample_covariance}
    )
    whole, pieces = (run(replicates=9, chunk_size=size).errors["S"] for size in (9, 1))
    assert_close(pieces, whole, 1e-12)


def test_failures_are_counted_and_shown():
    estimators = {
        "sometimes": lambda X: jnp.eye(12) * jnp.sign(X[0, 0]),
        "singular": jaxcov.sample_covariance,
        "ledoit-wolf": lambda X: LedoitWolf().fit(X).covariance_,
        "lopsided": lambda X: np.triu(TRUTH),
    }
    results = simulate.monte_carlo(KEY, TRUTH, 6, 12, estimators, replicates=20, loss="kl")
    assert 0 < results.failures["sometimes"] < 20
    assert (
        results.failures["singular"] == results.failures["lopsided"] == 20
        and results.failures["ledoit-wolf"] == 0
    )
    frame = results.to_pandas()
    assert frame.shape == (20, 4) and frame.isna().sum().to_dict() == results.failures
    _, mean, error, _, failed = repr(results).splitlines()[4].split()
    column = frame["ledoit-wolf"]
    np.testing.assert_allclose(
        [float(mean), float(error)], [column.mean(), column.sem()], rtol=0.05
    )
    assert failed == "0" and repr(results).splitlines()[3].endswith(" 20")


def test_an_invalid_model_warns_and_counts_as_a_failure():
    with pytest.warns(UserWarning, match="3 of 3 replicates the model"):
        results = simulate.monte_carlo(
            KEY, lambda *_: -TRUTH, 6, 12, {"S": jaxcov.sample_covariance}, replicates=3
        )
    assert results.failures == {"S": 3}


def test_estimators_may_return_frames_and_sparse_matrices():
    estimators = {
        "jax": jaxcov.sample_covariance,
        "pandas": lambda X: pd.DataFrame(np.asarray(X)).cov(),
        "sparse": lambda X: jaxcov.fit(X, 0, k0=12).to_scipy(),
    }
    ours, *others = simulate.monte_carlo(
        KEY, TRUTH, 6, 12, estimators, replicates=3
    ).errors.values()
    assert_close(others, [ours, ours], 1e-4)


@pytest.mark.slow
def test_tuned_estimators():
    estimators = {"tuned": jaxcov.tune, "paper": lambda X: jaxcov.estimate(X, 6)}
    results = simulate.monte_carlo(KEY, TRUTH, 30, 12, estimators, replicates=8, loss="kl")
    assert results.errors["tuned"].mean() < results.errors["paper"].mean()


@pytest.mark.slow
def test_a_row_of_the_papers_study():
    estimators = {"block": lambda X: jaxcov.estimate(X, 6)}
    for alpha in (0.2, 1):
        estimators[alpha] = functools.partial(
            jaxcov.tapering, k=jaxcov.tapering_bandwidth(50, alpha)
        )
    results = simulate.monte_carlo(KEY, simulate.setting1, 50, 50, estimators)
    # The medians of an independent NumPy run in float64, whose standard errors are about 2 %.
    np.testing.assert_allclose(results.to_pandas().median(), [0.95, 1.73, 0.83], rtol=0.06)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": np.eye(3)}, r"model must give.*\(12, 12\)"),
        ({"model": -TRUTH}, "semi-definite"),
        ({"estimators": {"mean": lambda X: X.mean(0)}}, "'mean' must give"),
        ({"estimators": {}}, "at least one"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"loss": "l2"}, "'kl'"),
        ({"noise": "student_t", "df": 2}, "variance"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"model": TRUTH, "n": 6, "p": 12, "estimators": {"S": jaxcov.sample_covariance}}
    with pytest.raises((TypeError, ValueError), match=message):
        simulate.monte_carlo(**{"key": KEY} | arguments | changes, replicates=20)
