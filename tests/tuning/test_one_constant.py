"""Test what cross-validates a single constant, against naive loops over folds and candidates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov

import reference
from common import compilations
from reference import ar_data, assert_close

N = 50
P = 23
X = ar_data(N, P) * np.linspace(1, 2, P, dtype=np.float32) + 1
BATCH = np.stack([X, ar_data(N, P, 0.3, seed=1)])
DISTANCE = reference.toeplitz(np.arange(P))
INTERLEAVED = np.arange(N) % 5


def naive_loss(estimator, rows=X, labels=INTERLEAVED, loss="frobenius"):
    """Return the mean over the held-out rows of ``‖Σ - x xᵀ‖²``, or of the likelihood loss."""
    total = 0.0
    for label in set(labels):
        train, test = rows[labels != label].astype(float), rows[labels == label].astype(float)
        Sigma = estimator(train)
        if loss == "frobenius":
            Z = test - train.mean(axis=0)
            total += np.sum((Sigma - Z[:, :, None] * Z[:, None, :]) ** 2)
        elif np.linalg.eigvalsh(Sigma)[0] > 0:
            total += len(test) * reference.score(Sigma, train, test)
        else:
            return np.inf
    return total / len(rows)


def assert_is_best(found, loss_at, candidates):
    """Assert that ``found`` gains at least 99.5 % of what the best candidate gains on the worst."""
    losses = np.array([loss_at(x) for x in candidates])
    losses = losses[np.isfinite(losses)]
    assert loss_at(float(found)) <= losses.min() + 0.005 * np.ptp(losses)


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        ("frobenius", {}),
        pytest.param("frobenius", {"rule": "soft", "shrinkage": 0.1}, marks=pytest.mark.slow),
        pytest.param("frobenius", {"shifts": 2, "norm": "frobenius"}, marks=pytest.mark.slow),
        ("likelihood", {"rule": "soft", "shrinkage": 0.2, "target": {"sample, taper 4": 1}}),
    ],
)
def test_select_lambda0_minimises_the_held_out_loss(loss, options):
    def loss_at(lambda0):
        return naive_loss(lambda rows: reference.estimate(rows, lambda0, **options), loss=loss)

    found = jaxcov.select_lambda0(X, loss=loss, **options)
    assert found.shape == ()
    assert_is_best(found, loss_at, np.geomspace(0.05, 6, 30))


def test_select_lambda0_on_a_batch_under_jit():
    each = [jaxcov.select_lambda0(rows) for rows in BATCH]
    assert each[0] < each[1]
    assert_close(jax.jit(jaxcov.select_lambda0)(BATCH), each, 1e-4)
    expected = [reference.estimate(*pair) for pair in zip(BATCH, map(float, each), strict=True)]
    assert_close(jaxcov.estimate(BATCH, jnp.stack(each)), expected)
    with pytest.raises(ValueError, match="lambda0 must be a finite number"):
        jaxcov.estimate(BATCH, [1.0, -1.0])
    with pytest.raises(TypeError, match=r"the batch's shape \(2,\)"):
        jaxcov.estimate(BATCH, np.ones(3))


@pytest.mark.slow
def test_select_lambda0_takes_every_kind_of_input():
    expected = jaxcov.select_lambda0(X)
    assert_close(
        jaxcov.select_lambda0(jaxcov.moments(X, max_block_size=N / np.log(N), folds=5)),
        expected,
        0.02,
    )
    assert_close(jaxcov.select_lambda0(X, aweights=np.full(N, 3.0)), expected, 0.02)
    incomplete = jaxcov.select_lambda0(reference.hide(X, 0.02), nan_policy="omit")
    on_a_grid = jaxcov.select_lambda0(X[:, :20].reshape(N, 4, 5), geometry=jaxcov.Grid((4, 5)))
    assert 0 < incomplete < 1.5 and 0 < on_a_grid < 1.5


def test_select_lambda0_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match=r"positive definite.*shrinkage"):
        jaxcov.select_lambda0(X, loss="likelihood")
    with pytest.raises(ValueError, match="missing values together with a target"):
        jaxcov.select_lambda0(reference.hide(X, 0.1), nan_policy="omit", factors=1, shrinkage=0.5)
    with pytest.raises(ValueError, match="Too few rows"):
        jaxcov.select_lambda0(X[:4])


def banded(rows, k):
    return reference.covariance(rows) * (k >= DISTANCE)


def tapered(rows, k):
    return reference.covariance(rows) * np.clip(2 - 2 * DISTANCE / k, 0, 1)


@pytest.mark.parametrize(
    ("f", "naive", "candidates"),
    [(jaxcov.banding, banded, range(P)), (jaxcov.tapering, tapered, range(1, 2 * P - 1))],
)
def test_banding_and_tapering_choose_the_best_length(f, naive, candidates):
    def expected(rows, labels):
        def loss_at(k):
            return naive_loss(functools.partial(naive, k=k), rows, labels)

        return naive(rows, min(candidates, key=loss_at))

    assert_close(f(X, "auto"), expected(X, INTERLEAVED))
    halves = np.arange(N) // 25
    in_batch = jax.jit(lambda batch: f(batch, "auto", folds=halves))(BATCH)
    assert_close(in_batch, [expected(rows, halves) for rows in BATCH])
    with pytest.raises(TypeError, match='folds is used only when k is "auto"'):
        f(X, 3, folds=2)
    with pytest.raises(ValueError, match='k must be a number or "auto"'):
        f(X, "best")


def test_sparse_threshold_chooses_the_best_lambda0():
    def thresholded(rows, lambda0):
        S = reference.covariance(rows)
        kept = np.abs(np.corrcoef(rows.T)) > lambda0 * np.sqrt((1 + np.log(P)) / len(rows))
        return S * (kept | (DISTANCE == 0))

    found = np.asarray(jaxcov.sparse_threshold(X, "auto"))
    statistics = np.abs(np.corrcoef(X.T)) / np.sqrt((1 + np.log(P)) / N)
    between = np.linspace(statistics[found == 0].max(), statistics[found != 0].min(), 7)[1:-1]
    assert_close(found, thresholded(X, between[0]))

    def loss_at(lambda0):
        return naive_loss(functools.partial(thresholded, lambda0=lambda0))

    assert_is_best(min(between, key=loss_at), loss_at, np.geomspace(0.05, 6, 60))


def ridge(rows, amount):
    return rows.__array_namespace__().cov(rows.T) + amount * np.eye(P)


@pytest.mark.parametrize("loss", ["frobenius", "likelihood"])
def test_cross_validate_agrees_with_a_naive_loop(loss):
    amounts = [0.01, 0.1, 0.3, 3.0]
    naive = np.array([naive_loss(functools.partial(ridge, amount=x), loss=loss) for x in amounts])
    if loss == "frobenius":  # in units of the mean variance, for each column
        naive /= P * np.mean(np.var(X, axis=0)) ** 2
    eager = jaxcov.cross_validate(X, ridge, amounts, loss=loss)
    traced = jax.jit(lambda X: jaxcov.cross_validate(X, ridge, jnp.array(amounts), loss=loss))(X)
    for found in (eager, traced):
        assert_close(found.losses - found.losses[0], naive - naive[0], 1e-3)
        assert_close(found.best, amounts[naive.argmin()])
        assert_close(found.estimate, ridge(X, amounts[naive.argmin()]))


def test_cross_validate_never_chooses_a_candidate_that_fails():
    def estimator(rows, kind):
        if kind == "raises" and rows[0, 0] != X[0, 0]:
            raise RuntimeError("in one fold")
        matrices = {"NaN": np.nan * DISTANCE, "lopsided": np.triu(ridge(rows, 0)), "poor": DISTANCE}
        return matrices.get(kind, ridge(rows, 0))

    found = jaxcov.cross_validate(X, estimator, ["raises", "NaN", "lopsided", "poor"])
    assert found.best == "poor" and np.isinf(found.losses[:3]).all()
    with pytest.raises(RuntimeError, match="No candidate"):
        jaxcov.cross_validate(X, estimator, ["raises", "NaN"])
    with pytest.raises(ValueError, match="candidates is empty"):
        jaxcov.cross_validate(X, estimator, [])


def test_cross_validate_on_a_batch_with_static_candidates():
    def run(batch):
        return jaxcov.cross_validate(
            batch, lambda rows, k: jnp.cov(rows.T) * (k >= DISTANCE), [1, 6]
        )

    for found in (run(BATCH), jax.jit(run)(BATCH)):
        assert found.best.tolist() == [6, 1]
        assert_close(found.estimate, [banded(BATCH[0], 6), banded(BATCH[1], 1)])


@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_a_fit_with_a_target_is_not_compiled_for_each_number_of_rows(place):
    options = {"shrinkage": 0.2, "target": {"sample, taper 4": 1}, "k0": 3, "max_block_size": 6}
    jaxcov.estimate(place(X), 1.0, **options)
    with compilations() as seen:
        for n in range(N - 10, N):
            expected = reference.estimate(X[:n], 1.0, **options)
            assert_close(jaxcov.estimate(place(X[:n]), 1.0, **options), expected)
    assert not seen
