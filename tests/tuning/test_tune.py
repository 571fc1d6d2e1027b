import jax
import numpy as np
import optax
import pytest
import scipy.stats
from sklearn.covariance import LedoitWolf

import jaxcov
from jaxcov._tuning import search
from jaxcov._tuning import tune as tuner

import reference
from common import central_difference
from reference import ar_data, assert_close, factor_data

pytestmark = pytest.mark.slow

# Most tests share one shape, so that they share compiled programs.
N, P = 80, 40
X = ar_data(N, P)
FIXED = {"shifts": 2, "max_block_size": 6}
PAPER = FIXED | {"target": "diagonal"}


def held_out(X, labels, lambda0, options):
    """Return the cross-validated negative log-likelihood, with the reference fitting each fold."""
    total = 0
    for fold in np.unique(labels):
        train, test = X[labels != fold].astype(float), X[labels == fold]
        Sigma = reference.estimate(train, float(lambda0), **options)
        total -= scipy.stats.multivariate_normal(train.mean(axis=0), Sigma).logpdf(test).sum()
    return total / X.size


def options_of(tuning):
    return tuning.options | {"shrinkage": float(tuning.shrinkage)}


def test_auto_is_a_definite_refit_that_beats_ledoit_wolf_and_the_papers_estimator():
    tuning, fresh = jaxcov.tune(X), ar_data(2000, P, seed=1)
    Sigma = jaxcov.estimate(X, "auto")
    np.testing.assert_array_equal(Sigma, tuning.estimate.to_dense())
    banded = jaxcov.tune(X, **FIXED)  # weak components are not unique, so they have no reference
    assert_close(
        banded.estimate, reference.estimate(X, float(banded.lambda0), **options_of(banded))
    )
    refit = jax.jit(lambda X, t: jaxcov.estimate(X, t.lambda0, **t.options))
    assert_close(refit(np.stack([X, X]), tuning), [Sigma, Sigma])
    assert np.linalg.eigvalsh(Sigma)[0] > 0
    ours, papers = (t.estimate.log_prob(fresh).mean() for t in (tuning, jaxcov.tune(X, **PAPER)))
    assert ours > papers + 0.5 and papers > LedoitWolf().fit(X).score(fresh) + 1
    assert tuning.converged and tuning.loss == tuning.history.loss.min() < tuning.curve.loss.min()
    assert tuning.advice is None and "lambda0=" in repr(tuning) and len(repr(tuning)) < 500
    assert "belongs with .options; see also select_lambda0" in repr(tuning)


def test_the_summary_and_the_target_report_the_weights():
    tuning = jaxcov.tune(X)
    heaviest = max(tuning.target, key=tuning.target.get)
    assert heaviest in repr(tuning).splitlines()[4] and heaviest in repr(tuning.target)
    assert f"{1 - tuning.shrinkage:.3f}  block thresholding" in repr(tuning)
    np.testing.assert_allclose(sum(tuning.target.values()), 1, rtol=1e-5)
    with pytest.raises(TypeError):
        tuning.target["diagonal"] = 1


def test_at_full_shrinkage_lambda0_is_the_best_for_thresholding_alone():
    tuning, alone = jaxcov.tune(X, **FIXED), jaxcov.tune(X, **PAPER)
    assert tuning.shrinkage == 1 and alone.options["target"] == "diagonal"
    np.testing.assert_allclose(tuning.lambda0, alone.lambda0, rtol=0.02)
    np.testing.assert_allclose(tuning.curve.loss, alone.curve.loss, rtol=1e-4)


def test_thresholding_gets_weight_where_the_structure_changes_abruptly():
    key = jax.random.key(0)
    truth = jaxcov.simulate.groups(key, P, sizes=(2, 4, 12), correlation=(0.6, 0.9))
    data = np.asarray(jaxcov.simulate.sample(key, truth, N))
    tuning = jaxcov.tune(data, loss="frobenius", **FIXED)
    assert tuning.shrinkage < 0.7 and np.ptp(tuning.history.lambda0) > 0
    assert_close(
        tuning.estimate, reference.estimate(data, float(tuning.lambda0), **options_of(tuning))
    )


@pytest.mark.parametrize("loss", ["likelihood", "frobenius"])
def test_the_descent_follows_the_true_gradient(loss, x64, monkeypatch):
    def check(problem, brief):
        rng, count = np.random.default_rng(0), len(problem.objective.parts)
        parametrization = problem.parametrization(0.05, rng.random(count))
        x, change = problem.vector(0.8), rng.standard_normal(count + 2)
        for direction in (change, np.eye(count + 2)[0]):
            slope = problem.evaluate(x, parametrization).gradient @ direction
            expected = central_difference(
                lambda t, d=direction: problem.evaluate(x + t * d, parametrization).loss,
                0,
            )
            np.testing.assert_allclose(slope, expected, rtol=1e-4)
        raise StopIteration

    monkeypatch.setattr(tuner, "search", check)
    with pytest.raises(StopIteration):
        jaxcov.tune(factor_data(30, 12, dtype=float), loss=loss, shifts=1)


def test_each_fold_is_fitted_from_its_own_rows():
    labels = np.array(list("abcde"))[np.arange(N) // 16]
    data = X + (labels == "a")[:, None] * np.float32(1.5)  # would show in a shared mean or scale
    tuning = jaxcov.tune(data, folds=labels, **FIXED)
    np.testing.assert_allclose(
        tuning.loss, held_out(data, labels, tuning.lambda0, options_of(tuning)), 1e-5
    )
    for lambda0, shrinkage, loss in list(zip(*tuning.curve, strict=True))[::4]:
        options = tuning.options | {"shrinkage": shrinkage, "target": "diagonal"}
        np.testing.assert_allclose(loss, held_out(data, labels, lambda0, options), 1e-5)


def test_the_descent_ends_near_the_minimum():
    tuning, labels = jaxcov.tune(X, **PAPER), np.arange(N) % 5
    for a, b in [(0.8, 1), (1.25, 1), (1, 0.5), (1, 2)]:
        options = tuning.options | {"shrinkage": b * float(tuning.shrinkage)}
        assert tuning.loss < held_out(X, labels, a * tuning.lambda0, options) + 2e-4


def test_standardize_makes_tuning_scale_equivariant_and_mixed_units_do_no_harm_without_it():
    units, fresh = np.logspace(-12, 12, P, dtype=np.float32), ar_data(2000, P, seed=1)
    pairs = np.outer(units, units.astype(float))
    for loss in ("frobenius", "likelihood"):
        options = {"loss": loss, "standardize": True, **FIXED}
        plain, scaled = (jaxcov.estimate(x, "auto", **options) for x in (X, X * units))
        assert_close(np.asarray(scaled) / pairs, plain, 2e-3)
    unasked = np.asarray(jaxcov.estimate(X * units, "auto", **FIXED)) / pairs
    assert reference.score(unasked, X, fresh) < reference.score(plain, X, fresh) + 0.005


def test_a_given_target_is_held_fixed():
    target = {"sample, taper 16": 0.9, "mean variance": 0.1}
    tuning = jaxcov.tune(X, target=target, **FIXED)
    assert dict(tuning.target) == pytest.approx(target)
    np.testing.assert_allclose(
        tuning.loss, held_out(X, np.arange(N) % 5, tuning.lambda0, options_of(tuning)), 1e-5
    )


def test_factors_are_used_only_for_small_data_or_on_request():
    data, fresh = factor_data(N, P), factor_data(2000, P, seed=1)
    free, bounded, asked = (jaxcov.tune(data, **x) for x in ({}, FIXED, {"factors": 3, **FIXED}))
    ranks = [t.estimate.loadings.shape[1] for t in (free, bounded, asked)]
    assert ranks[0] >= 3 and ranks[1:] == [0, 3]
    assert not np.triu(bounded.estimate, 6 * 6 - 3 * bounded.k0).any()
    scores = [reference.score(t.estimate, data, fresh) for t in (free, asked, bounded)]
    assert max(scores[:2]) < scores[2] - 0.02
    assert_close(asked.estimate, jaxcov.fit(data, asked.lambda0, **asked.options), 1e-4)


def test_precision_is_the_inverse():
    kernel = reference.toeplitz(np.exp(-(np.arange(P) ** 2) / 20)) + 2e-3 * np.eye(P)
    data = np.asarray(jaxcov.simulate.sample(jax.random.key(0), kernel, N))
    product = np.asarray(jaxcov.precision(data, "auto"), float) @ jaxcov.estimate(data, "auto")
    assert_close(product, np.eye(P), 0.005)


def test_given_options_are_held_fixed():
    given = {"shrinkage": 0.25, "k0": 5, "standardize": False, "assume_centered": True, **FIXED}
    tuning = jaxcov.tune(3 * X, rule="hard", **given)
    assert given.items() <= options_of(tuning).items() and tuning.rule == "hard"
    assert tuning.loss <= tuning.curve.loss.min() and (np.diff(tuning.curve.lambda0) >= 0).all()
    assert np.isclose(tuning.lambda0, tuning.curve.lambda0).any()
    again = jaxcov.fit(3 * X, tuning.lambda0, **tuning.options)
    assert_close(tuning.estimate, again)
    assert_close(tuning.estimate.blocks.threshold, again.blocks.threshold)


def test_under_jit_and_vmap():
    batch = np.stack([X, ar_data(N, P, rho=0.3, seed=1)])
    together = jax.jit(jax.vmap(lambda X: jaxcov.tune(X, **FIXED)))(batch)
    for i, data in enumerate(batch):
        alone = jaxcov.tune(data, **FIXED)
        np.testing.assert_allclose(together.loss[i], alone.loss, rtol=1e-4)
        assert_close(together.estimate.to_dense()[i], alone.estimate, 0.02)
    assert " to " in repr(together)


@pytest.mark.parametrize(
    ("optimizer", "converged"), [(optax.lbfgs(), True), (optax.sgd(1e-9), False)]
)
def test_other_optimizers(optimizer, converged):
    tuning = jaxcov.tune(X, optimizer=optimizer, **FIXED)
    assert tuning.converged == converged and tuning.loss <= tuning.curve.loss.min()


def test_a_diverging_optimizer_never_ends_worse_than_the_grid_search():
    tuning = jaxcov.tune(ar_data(N, P, rho=0.97), optimizer=optax.sgd(1e5), **FIXED)
    assert tuning.loss <= tuning.curve.loss.min() and tuning.estimate.is_positive_definite()


def test_constant_and_duplicated_columns():
    data = X.copy()
    data[:, 3], data[:, 8], data[:, 21] = 7.0, 0, data[:, 20]
    data[0, 8] = 1  # constant once its fold is held out
    assert np.isfinite(jaxcov.tune(data).estimate.log_prob(data)).all()
    tuning = jaxcov.tune(data, standardize=True, **FIXED)
    variance = np.diag(tuning.estimate)
    assert np.isfinite(tuning.estimate.log_prob(data)).all()
    np.testing.assert_allclose(variance[3], 1e-6 * np.delete(variance, 3).min(), rtol=1e-5)
    assert_close(jaxcov.tune(0 * X, **FIXED).estimate, 1e-6 * np.eye(P))
    with pytest.raises(np.linalg.LinAlgError, match="shrinkage"):
        jaxcov.tune(X[:, np.arange(P) // 4], shrinkage=0, **FIXED)


@pytest.mark.parametrize("loss", ["likelihood", "frobenius"])
def test_a_column_nearly_constant_in_one_fold_does_not_affect_the_others(loss):
    data = X.copy()
    data[:, 8] = 0
    data[0, 8] = 1
    clean = jaxcov.estimate(data, "auto", loss=loss, **PAPER)
    data[1, 8] = 1e-3
    assert_close(jaxcov.estimate(data, "auto", loss=loss, **PAPER), clean, 0.02)
    truth, others = reference.toeplitz(0.8 ** np.arange(P)), np.ix_(*[np.arange(P) != 8] * 2)
    pooled = jaxcov.estimate(data, "auto", loss=loss, **FIXED)
    assert np.linalg.norm((pooled - truth)[others]) < np.linalg.norm((clean - truth)[others])


@pytest.mark.parametrize("shape", [(10, 8), (12, 1)])
def test_tiny_data(shape):
    assert jaxcov.fit(ar_data(*shape), "auto").is_positive_definite()


def test_frobenius_loss_gets_closer_to_the_truth():
    data, truth = ar_data(N, P, rho=0.9), reference.toeplitz(0.9 ** np.arange(P))
    errors = [
        np.linalg.norm(jaxcov.estimate(data, "auto", loss=x, **FIXED) - truth)
        for x in ("frobenius", "likelihood")
    ]
    assert errors[0] < errors[1]
    tuning = jaxcov.tune(data, loss="frobenius", **FIXED)
    assert jaxcov.tune(data, loss="frobenius", **PAPER).shrinkage == 0
    assert_close(
        tuning.estimate, reference.estimate(data, float(tuning.lambda0), **options_of(tuning))
    )


@pytest.mark.filterwarnings("ignore::jaxcov.AdviceWarning")
def test_smooth_data_is_limited_by_float32_but_not_by_float64():
    kernel = reference.toeplitz(np.exp(-((np.arange(P) / 6) ** 2))) + 1e-8 * np.eye(P)
    rows = np.random.default_rng(0).standard_normal((900, P)) @ np.linalg.cholesky(kernel).T
    data, fresh = np.split(rows, [N])
    single, thresholded = jaxcov.tune(data), jaxcov.tune(data, **PAPER)
    with jax.enable_x64(True):
        double = jaxcov.tune(data)
        best = reference.score(double.estimate, data, fresh)
    assert "x64" in single.advice and double.advice is None
    assert np.isfinite(single.estimate.log_prob(fresh)).all()
    scores = [reference.score(t.estimate, data, fresh) for t in (single, thresholded)]
    assert best < reference.score(kernel, data, fresh) + 0.25 < scores[0] < scores[1] - 0.25


def test_wide_data_is_tuned_on_patches_and_the_whole_estimate_is_positive_definite():
    rows = ar_data(240, 7000, rho=0.6)
    rows[:, 3:40] = rows[:, 2:3] + 0.01 * rows[:, 3:40]  # these columns lie outside every patch
    data, fresh = np.split(rows, [40])
    paper, tuning = (jaxcov.tune(data, shifts=2, **x) for x in ({"target": "diagonal"}, {}))
    for t in (paper, tuning):
        assert t.estimate.is_positive_definite() and t.estimate.loadings.shape == (7000, 0)
    again = jaxcov.fit(data, tuning.lambda0, **tuning.options)
    assert_close(tuning.estimate @ fresh[0], again @ fresh[0])
    truth = -(np.log(2 * np.pi * 0.64) + 1) / 2
    assert tuning.estimate.log_prob(fresh).mean() / 7000 > truth - 0.1
    assert abs(tuning.loss + truth) < 0.03


def test_progress_bar(capsys, monkeypatch):
    jaxcov.tune(X, **FIXED)
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("jaxcov._runtime.progress._DELAY", 0)
    jaxcov.tune(X, progress=False, **FIXED)
    assert not capsys.readouterr().err
    jaxcov.tune(X, **FIXED)
    assert "tuning" in capsys.readouterr().err


def test_tuning_from_moments_by_fold_matches_tuning_from_rows():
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
    with pytest.raises(ValueError, match="Pass the data matrix"):
        jaxcov.tune(jaxcov.moments(wide, max_block_size=6, folds=5), factors=2)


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
        (X, {"target": "identity"}, "target must be"),
        (X, {"factors": "all"}, "factors must be"),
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
def test_optimizers_that_need_special_parameters_or_extra_arguments_work(optimizer):
    tuning = jaxcov.tune(X, optimizer=optimizer, **FIXED)
    assert tuning.loss < tuning.curve.loss.min()


def test_an_optimizer_that_cannot_work_is_refused_with_its_own_error():
    private = optax.contrib.dpsgd(0.1, 1.0, 1.0, 0)
    with pytest.raises(TypeError, match=r"optimizer cannot tune.*It raised \w+Error: ."):
        jaxcov.tune(X, optimizer=private)


def test_the_loss_is_exact_when_many_rows_are_scored_by_their_scatter_matrix():
    data = ar_data(1000, 8)
    tuning = jaxcov.tune(data, **PAPER)
    exact = held_out(data, np.arange(1000) % 5, tuning.lambda0, options_of(tuning))
    np.testing.assert_allclose(tuning.loss, exact, 1e-5)


def test_estimate_skips_the_grid_search_and_matches_tune(monkeypatch):
    wanted, scans, scan = jaxcov.tune(X), [], search.scan_curve
    monkeypatch.setattr(search, "scan_curve", lambda problem: scans.append(1) or scan(problem))
    np.testing.assert_array_equal(jaxcov.estimate(X, "auto"), wanted.estimate)
    assert wanted.shrinkage == 1 and not scans
