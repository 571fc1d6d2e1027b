import jax
import numpy as np
import optax
import pytest
import scipy.stats
from sklearn.covariance import LedoitWolf

import jaxcov

import reference
from reference import ar_data, assert_close

# Most tests share one shape, so that they share compiled programs.
N, P = 80, 40
X = ar_data(N, P)
HELD = {"shifts": 2, "max_block_size": 6}


def held_out(X, labels, lambda0, options):
    """The pooled negative log-likelihood, each fold fitted from its own rows by the reference."""
    total = 0
    for fold in np.unique(labels):
        train, test = X[labels != fold].astype(float), X[labels == fold]
        Sigma = reference.estimate(train, float(lambda0), **options)
        total -= scipy.stats.multivariate_normal(train.mean(axis=0), Sigma).logpdf(test).sum()
    return total / X.size


def options_of(tuning):
    return tuning.options | {"shrinkage": float(tuning.shrinkage)}


def test_auto_is_a_definite_refit_that_beats_ledoit_wolf():
    tuning, fresh = jaxcov.tune(X), ar_data(2000, P, seed=1)
    Sigma = jaxcov.estimate(X, "auto")
    np.testing.assert_array_equal(Sigma, tuning.estimate.to_dense())
    assert_close(Sigma, reference.estimate(X, float(tuning.lambda0), **options_of(tuning)))
    assert_close(Sigma, jaxcov.estimate(X, tuning.lambda0, **tuning.options))
    assert np.linalg.eigvalsh(Sigma)[0] > 0
    assert tuning.estimate.log_prob(fresh).mean() > LedoitWolf().fit(X).score(fresh) + 1
    assert tuning.converged and tuning.loss < tuning.curve.loss.min()
    assert tuning.advice is None and "lambda0=" in repr(tuning) and len(repr(tuning)) < 400


def test_each_fold_is_fitted_from_its_own_rows():
    labels = np.array(list("abcde"))[np.arange(N) // 16]
    data = X + (labels == "a")[:, None] * np.float32(1.5)  # would show in a shared mean or scale
    tuning = jaxcov.tune(data, folds=labels, **HELD)
    np.testing.assert_allclose(
        tuning.loss, held_out(data, labels, tuning.lambda0, options_of(tuning)), 1e-5
    )
    for lambda0, shrinkage, loss in list(zip(*tuning.curve, strict=True))[::4]:
        options = tuning.options | {"shrinkage": shrinkage}
        np.testing.assert_allclose(loss, held_out(data, labels, lambda0, options), 1e-5)


def test_the_descent_ends_near_the_minimum():
    tuning, labels = jaxcov.tune(X, **HELD), np.arange(N) % 5
    for a, b in [(0.8, 1), (1.25, 1), (1, 0.5), (1, 2)]:
        options = tuning.options | {"shrinkage": b * float(tuning.shrinkage)}
        assert tuning.loss < held_out(X, labels, a * tuning.lambda0, options) + 2e-4


def test_units_do_not_matter():
    units = np.logspace(-12, 12, P, dtype=np.float32)
    for loss in ("likelihood", "frobenius"):
        plain, scaled = (jaxcov.estimate(x, "auto", loss=loss, **HELD) for x in (X, X * units))
        assert_close(np.asarray(scaled, float) / np.outer(units, units), plain, 2e-3)


def test_given_options_are_held():
    given = {"shrinkage": 0.25, "k0": 5, "standardize": False, "assume_centered": True, **HELD}
    tuning = jaxcov.tune(3 * X, rule="hard", **given)
    assert given.items() <= options_of(tuning).items() and tuning.rule == "hard"
    assert tuning.loss == tuning.curve.loss.min() and (np.diff(tuning.curve.lambda0) >= 0).all()
    again = jaxcov.fit(3 * X, tuning.lambda0, **tuning.options)
    assert_close(tuning.estimate, again)
    assert_close(tuning.estimate.blocks.threshold, again.blocks.threshold)


def test_under_jit_vmap_and_grad():
    batch = np.stack([X, ar_data(N, P, rho=0.3, seed=1)])
    together = jax.jit(jax.vmap(lambda X: jaxcov.tune(X, **HELD)))(batch)
    for i, data in enumerate(batch):
        alone = jaxcov.tune(data, **HELD)
        np.testing.assert_allclose(together.loss[i], alone.loss, rtol=1e-4)
        assert_close(together.estimate.to_dense()[i], alone.estimate, 0.02)
    assert " to " in repr(together)

    def variance(X):
        return jaxcov.estimate(X, "auto", loss="frobenius", max_block_size=3, shifts=1)[0, 0]

    gradient = jax.jit(jax.value_and_grad(variance))
    assert_close(gradient(X)[1][:, 0], 2 * (X[:, 0] - X[:, 0].mean()) / (N - 1))
    assert np.isnan(gradient(X * np.nan)[0])


@pytest.mark.parametrize(
    ("optimizer", "converged"), [(optax.lbfgs(), True), (optax.sgd(1e-9), False)]
)
def test_other_optimizers(optimizer, converged):
    tuning = jaxcov.tune(X, optimizer=optimizer, **HELD)
    assert tuning.converged == converged and tuning.loss <= tuning.curve.loss.min()


def test_a_wild_optimizer_never_ends_worse_than_the_scan():
    tuning = jaxcov.tune(ar_data(N, P, rho=0.97), optimizer=optax.sgd(1e5), **HELD)
    assert tuning.loss <= tuning.curve.loss.min() and tuning.estimate.is_positive_definite()


def test_constant_and_duplicated_columns():
    data = X.copy()
    data[:, 3], data[:, 8], data[:, 21] = 7.0, 0, data[:, 20]
    data[0, 8] = 1  # constant once its fold is held out
    tuning = jaxcov.tune(data, **HELD)
    variance = np.diag(tuning.estimate)
    assert np.isfinite(tuning.estimate.log_prob(data)).all()
    np.testing.assert_allclose(variance[3], 1e-6 * np.delete(variance, 3).min(), rtol=1e-5)
    assert_close(jaxcov.tune(0 * X, **HELD).estimate, 1e-6 * np.eye(P))
    with pytest.raises(np.linalg.LinAlgError, match="shrinkage"):
        jaxcov.tune(X[:, np.arange(P) // 4], shrinkage=0, **HELD)


@pytest.mark.parametrize("loss", ["likelihood", "frobenius"])
def test_a_column_all_but_constant_in_one_fold_does_not_spoil_the_others(loss):
    data = X.copy()
    data[:, 8] = 0
    data[0, 8] = 1
    clean = jaxcov.estimate(data, "auto", loss=loss, **HELD)
    data[1, 8] = 1e-3
    assert_close(jaxcov.estimate(data, "auto", loss=loss, **HELD), clean, 0.02)


@pytest.mark.parametrize("shape", [(10, 8), (12, 1)])
def test_tiny_data(shape):
    assert jaxcov.fit(ar_data(*shape), "auto").is_positive_definite()


def test_frobenius_loss_gets_closer_to_the_truth():
    data, truth = ar_data(N, P, rho=0.9), reference.toeplitz(0.9 ** np.arange(P))
    errors = [
        np.linalg.norm(jaxcov.estimate(data, "auto", loss=x, **HELD) - truth)
        for x in ("frobenius", "likelihood")
    ]
    assert errors[0] < errors[1]
    tuning = jaxcov.tune(data, loss="frobenius")
    assert tuning.shrinkage == 0
    assert_close(
        tuning.estimate, reference.estimate(data, float(tuning.lambda0), **options_of(tuning))
    )


def test_smooth_data_gets_wide_diagonal_blocks():
    kernel = reference.toeplitz(np.exp(-((np.arange(P) / 6) ** 2))) + 1e-3 * np.eye(P)
    data, fresh = np.split(np.asarray(jaxcov.simulate.sample(jax.random.key(0), kernel, 900)), [N])
    tuning, thresholded = jaxcov.tune(data), jaxcov.tune(data, **HELD)
    assert tuning.k0 > 3 and tuning.max_block_size == 0
    assert (
        tuning.estimate.log_prob(fresh).mean() > thresholded.estimate.log_prob(fresh).mean() + P / 4
    )
    assert_close(tuning.estimate, jaxcov.fit(data, tuning.lambda0, **tuning.options))


def test_says_when_the_method_does_not_suit():
    rng = np.random.default_rng(0)
    shuffled, factor = X[:, rng.permutation(P)], X + 2 * ar_data(N, 1, seed=1)
    assert "LedoitWolf" in repr(jaxcov.tune(shuffled, **HELD))
    assert "not look bandable" in jaxcov.tune(factor, **HELD).advice
    interleaved = ar_data(N * 5, P // 5, rho=0.6).reshape(N, 5, -1).mT.reshape(N, P)
    assert jaxcov.tune(interleaved, **HELD).advice is None


def test_progress_bar(capsys, monkeypatch):
    jaxcov.tune(X, **HELD)
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("jaxcov._runtime.progress._DELAY", 0)
    jaxcov.tune(X, progress=False, **HELD)
    assert not capsys.readouterr().err
    jaxcov.tune(X, **HELD)
    assert "tuning" in capsys.readouterr().err


def test_from_one_moments_a_fold():
    options = {"shifts": 2, "max_block_size": 12}
    parts = jaxcov.moments(np.array_split(X, 7), max_block_size=12, folds=5)
    streamed, in_memory = jaxcov.tune(parts, **options), jaxcov.tune(X, **options)
    np.testing.assert_allclose(streamed.curve.loss, in_memory.curve.loss, rtol=1e-4)
    assert_close(jaxcov.estimate(parts, "auto", **options), in_memory.estimate, 0.01)


def test_moments_too_narrow_for_the_likelihood_choose_nearly_as_well():
    wide = ar_data(N, 200)
    streamed = jaxcov.tune(jaxcov.moments(wide, max_block_size=6, folds=5))
    exact = held_out(wide, np.arange(N) % 5, streamed.lambda0, options_of(streamed))
    assert abs(streamed.loss - exact) < 0.005
    assert streamed.estimate.is_positive_definite()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X[:4], {}, "Too few rows"),
        (X, {"folds": 1}, "folds must be"),
        (X, {"folds": 81}, "Too few rows"),
        (X, {"folds": [0, 1]}, "80 labels"),
        (X, {"folds": np.zeros(N)}, "2 different"),
        (X, {"folds": np.full(N, np.nan)}, "missing label"),
        (X, {"loss": "spectral"}, "'frobenius'"),
        (X, {"optimizer": "adam"}, "optax"),
        (X, {"lambda0": 1}, "Unknown option"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcov.tune(data, **options)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(0.1), 3, 0.5), optax.contrib.sophia(0.05)],
    ids=["lookahead", "sophia"],
)
def test_optimizers_with_needs_of_their_own(optimizer):
    tuning = jaxcov.tune(X, optimizer=optimizer, **HELD)
    assert tuning.loss < tuning.curve.loss.min()


def test_an_optimizer_that_cannot_work_is_named():
    private = optax.contrib.dpsgd(0.1, 1.0, 1.0, 0)
    with pytest.raises(TypeError, match=r"differentially_private_aggregate.*cannot tune"):
        jaxcov.tune(X, optimizer=private)
