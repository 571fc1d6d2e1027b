"""Test learnt tapers and ``geometry=Unordered()``, against dense NumPy."""

import math
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov import Unordered
from jaxcov._tuning import defaults
from jaxcov.sklearn import BlockThresholdCovarianceCV

import reference
from common import central_difference, reloaded
from reference import ar_data, assert_close

N = 60
P = 30
SHUFFLE = np.random.default_rng(0).permutation(P)
TRAIN, TEST = np.split(ar_data(N + 500, P, 0.9)[:, SHUFFLE], [N])
LEARNT = ["learnt power 4", "learnt walk 2", "learnt walk 8", "learnt walk 32"]
TARGET = {"diagonal": 0.1, "learnt power 4": 0.3, "8 factors + learnt walk 8": 0.6}
FIXED = {"shrinkage": 1.0, "target": TARGET, "geometry": Unordered()}


def learnt_part(X, name, factors=0):
    S = reference.covariance(X)
    deviations = np.sqrt(np.diag(S))
    values, vectors = np.linalg.eigh(np.corrcoef(X.T))
    loadings = deviations[:, None] * (vectors * np.sqrt(np.abs(values)))[:, len(S) - factors :]
    rest = S - loadings @ loadings.T
    squares = rest**2 / np.outer(np.diag(rest), np.diag(rest))
    if name == "learnt power 4":
        return S - rest + rest * squares**2
    edges = np.zeros_like(S)
    for i, row in enumerate(squares - np.eye(len(S))):
        fifth = sorted(row)[-5]
        edges[i] = row * np.interp(row, [0.95 * fifth, fifth], [0, 1])
    edges = (edges + edges.T) / 2
    step = (np.eye(len(S)) + edges / np.sqrt(np.outer(edges.sum(0), edges.sum(0)))) / 2
    walk = np.linalg.matrix_power(step, int(name.split()[-1]))
    return S - rest + rest * walk / np.sqrt(np.outer(np.diag(walk), np.diag(walk)))


@pytest.fixture(scope="module")
def tuning():
    return jaxcov.tune(pd.DataFrame(TRAIN).add_prefix("x"), geometry=Unordered())


def test_learnt_parts_agree_with_numpy():
    X = reference.factor_data(N, P, strengths=(5, 3))
    weights = {
        (name, factors): 1 + i + 4 * factors for i, name in enumerate(LEARNT) for factors in (0, 2)
    }
    total = sum(weights.values())
    target = {f"{k} factors + {name}" if k else name: w / total for (name, k), w in weights.items()}
    expected = sum(w / total * learnt_part(X, *part) for part, w in weights.items())
    assert_close(jaxcov.estimate(X, 1.0, shrinkage=1.0, target=target), expected, 2e-4)


def test_learnt_tapers_recover_most_of_a_lost_order(tuning):
    def loss(Sigma):
        return reference.score(Sigma, TRAIN, TEST)

    truth = reference.toeplitz(0.9 ** np.arange(P))[SHUFFLE][:, SHUFFLE]
    excess = loss(tuning.estimate) - loss(truth)
    assert excess < 0.5 * (loss(jaxcov.ledoit_wolf(TRAIN)) - loss(truth))
    assert "learnt" in repr(tuning) and tuning.advice is None


def test_each_fold_learns_its_own_tapers(tuning):
    labels = np.arange(N) % 5
    by_fold = [
        jaxcov.held_out_loss(1.0, TRAIN[labels != k], TRAIN[labels == k], **tuning.options)
        for k in range(5)
    ]
    assert_close(np.mean(by_fold), tuning.loss, 1e-3)


@pytest.mark.slow
def test_auto_needs_no_flag_and_skips_learnt_tapers_on_ordered_columns(tuning):
    found = jaxcov.tune(TRAIN)
    losses = [reference.score(x.estimate, TRAIN, TEST) for x in (found, tuning)]
    assert losses[0] < losses[1] + 0.01 and found.advice is None
    assert_close(reloaded(found).estimate, found.estimate, 0)
    assert "learnt" not in repr(jaxcov.tune(TRAIN[:, np.argsort(SHUFFLE)]).target)
    assert "learnt" not in repr(jaxcov.tune(TRAIN, max_block_size=4).target)


@pytest.mark.slow
def test_learnt_tapers_are_dropped_where_they_help_only_by_chance():
    independent = [ar_data(N, P, 0.0, seed=seed) for seed in range(10)]
    with_learnt = ["learnt" in repr(jaxcov.tune(X).target) for X in independent]
    assert sum(with_learnt) <= 2  # one standard error is exceeded about one time in six


@pytest.mark.parametrize(
    "X",
    [
        ar_data(60, 100, 0.3),
        ar_data(60, 100, 0.8) * np.random.default_rng(0).choice([-1, 1], 100),
        ar_data(60, 100, 0.0) * np.linspace(1, 3, 100),
    ],
    ids=["weak correlations", "random signs", "smooth variances"],
)
def test_an_order_is_detected_until_the_columns_are_shuffled(X):
    def shows_an_order(X):
        return defaults._shows_an_order(np.corrcoef(X.T), X.var(axis=0))

    assert shows_an_order(X)
    rng = np.random.default_rng(0)
    assert sum(shows_an_order(rng.permutation(X, axis=1)) for _ in range(20)) <= 2


def test_permuting_the_columns_permutes_the_estimate(tuning):
    again = jaxcov.fit(TRAIN[:, SHUFFLE], "auto", geometry=Unordered())
    assert_close(again, np.asarray(tuning.estimate)[SHUFFLE][:, SHUFFLE], 1e-6)
    assert_close(again.mean, TRAIN.mean(axis=0)[SHUFFLE])
    first, second = jax.jit(lambda X: jaxcov.estimate(X, 1.0, **FIXED))(
        np.stack([TRAIN, TRAIN[:, SHUFFLE]])
    )
    assert_close(second, first[SHUFFLE][:, SHUFFLE], 1e-6)


def test_an_unordered_estimate_does_what_any_other_does(tuning):
    est = tuning.estimate
    Sigma = np.asarray(est, float)
    assert est.geometry == Unordered() and est.columns[:2] == ["x0", "x1"]
    assert_close(jaxcov.estimate(TRAIN, tuning.lambda0, **tuning.options), Sigma, 1e-4)
    part = est.select(["x1", "x4"])
    assert_close(part, Sigma[np.ix_([1, 4], [1, 4])])
    rows = reference.hide(TEST[:2], 0.5)
    *_, imputed = reference.condition_on_observed(np.asarray(est.mean), Sigma, rows)
    assert_close(est.condition(rows).mean, imputed, 1e-3)
    for result in (tuning, part):
        for again in (reloaded(result), pickle.loads(pickle.dumps(result))):
            assert repr(again) == repr(result)
    assert reloaded(part).geometry == Unordered()


def test_copied_constant_and_tied_columns_give_a_definite_estimate():
    X = np.sign(TRAIN[:, np.arange(P) % 9])
    X[:, -2:] = 1
    for rows in (X, X[:, :2], X[:, [0, 9, -1]], TRAIN[:, :3]):
        Sigma = np.asarray(jaxcov.tune(rows, geometry=Unordered()).estimate, float)
        assert np.linalg.eigvalsh(Sigma)[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "options"),
    [
        (reference.hide(TRAIN, 0.1), {"nan_policy": "omit", "aweights": 0.99 ** np.arange(N)}),
        (TRAIN, {"loss": "frobenius"}),
    ],
)
def test_missing_values_weights_and_the_frobenius_loss(X, options):
    truth = reference.toeplitz(0.9 ** np.arange(P))[SHUFFLE][:, SHUFFLE]
    first, second = (
        np.asarray(jaxcov.estimate(rows, "auto", geometry=Unordered(), **options))
        for rows in (X, X[:, SHUFFLE])
    )
    assert_close(second, first[SHUFFLE][:, SHUFFLE], 1e-6)
    if "loss" in options:
        assert np.linalg.norm(first - truth) < 1.05 * np.linalg.norm(np.cov(TRAIN.T) - truth)
    else:
        of_complete_rows = reference.score(jaxcov.ledoit_wolf(TRAIN), TRAIN, TEST)
        assert reference.score(first, TRAIN, TEST) < of_complete_rows


@pytest.mark.slow
def test_tuning_under_jit_from_moments_and_in_scikit_learn(tuning):
    def loss(Sigma):
        return reference.score(Sigma, TRAIN, TEST)

    parts = jaxcov.moments(TRAIN, max_block_size=math.inf, folds=5)
    for Sigma in (
        jax.jit(lambda X: jaxcov.estimate(X, "auto", geometry=Unordered()))(TRAIN),
        jaxcov.estimate(parts, "auto", geometry=Unordered()),
        BlockThresholdCovarianceCV(geometry=Unordered()).fit(TRAIN).covariance_,
    ):
        assert abs(loss(Sigma) - loss(tuning.estimate)) < 0.01
    of_matrix = jaxcov.threshold(np.cov(TRAIN.T), N, 1.0, **FIXED)
    assert_close(of_matrix, jaxcov.estimate(sum(parts), 1.0, **FIXED), 1e-3)


@pytest.mark.slow
def test_many_columns_are_tuned_on_a_subset_and_advised_of(monkeypatch):
    X = ar_data(40 + 200, 900, 0.9)[:, np.random.default_rng(0).permutation(900)]
    train, test = X[:40], X[40:]
    plain = jaxcov.tune(train)
    assert "geometry=jaxcov.Unordered()" in plain.advice
    monkeypatch.setattr("jaxcov._tuning.spec.AFFORDABLE_P", 256)
    found = jaxcov.fit(train, "auto", geometry=Unordered())
    losses = [reference.score(x, train, test) for x in (found, plain.estimate)]
    assert losses[0] < losses[1] - 0.3


@pytest.mark.slow
def test_the_gradient_flows_through_a_learnt_taper(x64):
    def total(step):
        X = TRAIN.astype(float) + step * TEST[:N]
        return jaxcov.estimate(X, 1.0, shrinkage=1.0, target={"learnt walk 8": 1}).sum()

    assert_close(jax.grad(total)(0.0), central_difference(total, 0.0), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda **g: jaxcov.fit(TRAIN, 1.0, **g), "Block thresholding needs an order"),
        (lambda **g: jaxcov.fit(TRAIN, **g), "Block thresholding needs an order"),
        (lambda **g: jaxcov.select_lambda0(TRAIN, **g), "needs an order"),
        (lambda **g: jaxcov.tune(TRAIN, max_block_size=8, **g), "max_block_size describes"),
        (lambda **g: jaxcov.tune(TRAIN, regions=4, **g), "regions groups neighbouring"),
        (lambda **g: jaxcov.tune(TRAIN, target={"sample, taper 4": 1}, **g), "'sample, taper 4'"),
        (
            lambda **g: jaxcov.tune(jaxcov.moments(TRAIN, max_block_size=1, folds=5), **g),
            "every pair",
        ),
        (lambda **g: jaxcov.tune(TRAIN, target={"learnt walk 8, taper 4": 1}), "no part named"),
        (
            lambda **g: jaxcov.tune(TRAIN, target=TARGET, geometry=jaxcov.Grid((5, 6))),
            "learnt taper",
        ),
    ],
)
def test_what_needs_an_order_or_the_whole_matrix_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(geometry=Unordered())


def test_past_the_memory_limit_the_error_names_what_would_work(monkeypatch):
    monkeypatch.setenv("JAXCOV_MAX_BYTES", "1e9")
    with pytest.raises(MemoryError, match=r'at most 4,\d+ columns.*factors="auto"'):
        jaxcov.fit(np.zeros((20, 50_000), np.float32), "auto", geometry=Unordered())
