"""Test user-supplied models, noise, estimators and losses, whether or not they can be compiled."""

import functools
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxcov
from jaxcov import simulate
from jaxcov.simulate._user_functions import CHECKED_REPLICATES

import reference
from common import compilations
from reference import assert_close

KEY = jax.random.key(0)
N = 40
P = 4
REPLICATES = 7  # which leaves the last chunk short
TRUTH = reference.toeplitz(0.6 ** np.arange(P))


def identity(X):
    return jnp.eye(P)


def corner(estimate, truth):
    return estimate[0, 0] - truth[0, 0]


def squared_error(estimate, truth):
    return jnp.sum((estimate - truth) ** 2)


def study(model=TRUTH, estimator=jaxcov.sample_covariance, loss="frobenius", **options):
    options = {"replicates": REPLICATES, "chunk_size": 4, "loss": loss} | options
    return simulate.monte_carlo(KEY, model, N, P, {"it": estimator}, **options)


def errors(**options):
    return study(**options).errors["it"]


class Recorded:
    """Draws numbers above 1 on the host, and remembers them."""

    def __init__(self, draw):
        self.draw = draw
        self.values = []

    def __call__(self):
        self.values.append(1 + float(self.draw()))
        return self.values[-1]


def from_global_numpy():
    np.random.seed(0)
    return np.random.uniform


@pytest.mark.parametrize(
    "source",
    [
        lambda: np.random.default_rng(0).uniform,
        lambda: random.Random(0).random,
        lambda: itertools.count().__next__,
        from_global_numpy,
    ],
)
def test_a_model_with_state_on_the_host_is_drawn_for_each_replicate(source):
    scale = Recorded(source())
    found = errors(model=lambda key, p: scale() * np.eye(p), estimator=identity)
    assert len(set(found)) == REPLICATES
    assert_close(found, (np.array(scale.values[-REPLICATES:]) - 1) * P**0.5)


def test_a_model_whose_numpy_draw_rarely_matters_is_still_called_for_each_replicate():
    rng = np.random.default_rng(0)

    def model(key, p):
        return np.eye(p) * (2 if rng.uniform() < 0.02 else 1)

    found = errors(model=model, estimator=identity, replicates=300, chunk_size=None)
    assert 1 <= np.count_nonzero(found) <= 15


def test_a_model_may_reuse_its_output_array():
    count = itertools.count(2)
    matrix = np.eye(P, dtype="f4")

    def model(key, p):
        np.fill_diagonal(matrix, next(count))
        return matrix

    assert_close(np.diff(errors(model=model, estimator=identity)), [P**0.5] * (REPLICATES - 1))


@pytest.mark.slow
@pytest.mark.parametrize("sharded", [False, True])
def test_untraceable_functions_get_the_keys_and_give_the_results_of_compiled_ones(sharded):
    def model(key, p):
        Sigma = np.zeros((p, p))
        Sigma[0, 0] = jax.random.uniform(key)  # NumPy turns the tracer error into a ValueError
        return Sigma + TRUTH

    def compiled_model(key, p):
        return jnp.asarray(TRUTH).at[0, 0].add(jax.random.uniform(key))

    mesh = jax.make_mesh((4,), ("a",)) if sharded else None
    expected = errors(model=compiled_model)
    on_host = errors(
        model=model,
        noise=lambda key, shape: np.asarray(jax.random.normal(key, shape)),
        loss=lambda estimate, truth: np.linalg.norm(estimate - truth),
        mesh=mesh,
    )
    own = errors(model=compiled_model, noise=jax.random.normal, loss=squared_error, mesh=mesh)
    assert_close(on_host, expected, 1e-4)
    assert_close(own, expected**2, 1e-4)


def test_an_estimator_that_draws_with_numpy():
    scale = Recorded(np.random.default_rng(0).uniform)

    def estimator(X):
        return X[:P].at[:].set(scale() * np.eye(P))  # only a JAX array has `at`

    found = errors(estimator=estimator, loss=corner, replicates=8)
    assert_close(found, np.array(scale.values[-8:]) - 1)


def test_a_loss_that_draws_with_numpy():
    scale = Recorded(np.random.default_rng(0).uniform)
    found = errors(loss=lambda estimate, truth: scale() * truth[0, 0], replicates=8)
    assert_close(found, scale.values[-8:])


def test_noise_that_draws_with_numpy():
    rng = np.random.default_rng(0)
    drawn = []

    def noise(key, shape):
        drawn.append(rng.standard_normal(shape))
        return drawn[-1]

    lower = np.linalg.cholesky(TRUTH)
    found = errors(noise=noise)
    covariances = [reference.covariance(z @ lower.T) for z in drawn[-REPLICATES:]]
    assert_close(found, np.linalg.norm(covariances - TRUTH, axis=(1, 2)), 1e-4)
    assert_close(simulate.sample(KEY, TRUTH, N, noise=noise), drawn[-1] @ lower.T)
    assert_close(simulate.sample(KEY, [TRUTH] * 3, N, noise=noise), drawn[-3:] @ lower.T)


def test_custom_noise_in_sample():
    def signs(key, shape):
        return jax.random.rademacher(key, shape)

    X = np.asarray(simulate.sample(KEY, TRUTH, 20_000, noise=signs))
    assert set(X[:, 0]) == {-1, 1}
    assert_close(reference.covariance(X), TRUTH, 0.03)

    batch = jnp.array([TRUTH, 2 * TRUTH])
    own = functools.partial(simulate.sample, n=N, noise=jax.random.normal)
    for Sigma in (batch[0], batch):
        expected = simulate.sample(KEY, Sigma, N)
        assert_close(own(KEY, Sigma), expected)
        assert_close(jax.jit(own)(KEY, Sigma), expected)


@pytest.mark.slow
def test_a_repeat_compiles_nothing_and_a_changed_closure_takes_effect():
    weights = np.ones((P, P), "f4")
    sign = [1.0]

    def noise(key, shape):
        return sign[0] * jax.random.normal(key, shape)

    def run():
        found = errors(
            estimator=lambda X: X[0, 0] * jnp.eye(P),
            noise=lambda key, shape: noise(key, shape),
            loss=lambda estimate, truth: jnp.sum(weights * estimate),
        )
        return found, simulate.sample(KEY, [TRUTH] * 2, N, noise=lambda *both: noise(*both))

    first, rows = run()
    with compilations() as seen:
        np.testing.assert_array_equal(run()[0], first)
    assert not seen
    weights *= 3
    sign[0] = -1.0
    changed, changed_rows = run()
    assert_close(changed, -3 * first)
    assert_close(changed_rows, -rows)


def test_jax_functions_are_not_called_for_each_replicate():
    calls = []

    def model(key, p):
        calls.append(key)
        return simulate.setting1(key, p)

    errors(model=model, replicates=100)
    assert sum(not isinstance(key, jax.core.Tracer) for key in calls) == CHECKED_REPLICATES


def guarded(plain, fallback):
    def function(*arguments):
        try:
            return plain(*arguments)
        except Exception:
            return fallback

    return function


def off_diagonal(estimate, truth):
    error = estimate - truth
    np.fill_diagonal(error, 0)  # which a JAX array refuses even outside jit
    return np.abs(error).max()


@pytest.mark.parametrize(
    ("role", "plain", "fallback"),
    [
        ("estimator", lambda X: np.cov(X, rowvar=False), np.eye(P)),
        ("model", lambda key, p: (1 + float(jax.random.uniform(key))) * TRUTH, np.eye(P)),
        ("noise", lambda *both: np.asarray(jax.random.normal(*both)), np.ones((N, P))),
        ("loss", lambda estimate, truth: np.linalg.norm(estimate - truth), 1000.0),
        ("loss", off_diagonal, 1000.0),
    ],
)
def test_a_function_that_catches_the_errors_of_tracing_does_not_fall_back(role, plain, fallback):
    if role == "estimator":  # a function with the same trace has passed its check
        errors(estimator=lambda X: fallback)
    assert_close(errors(**{role: guarded(plain, fallback)}), errors(**{role: plain}))


def test_an_exception_keeps_its_type_and_names_the_estimator():
    def fussy(X):
        if np.asarray(X)[0, 0] > 0:
            raise KeyError("no spread")
        return TRUTH

    with pytest.raises(KeyError, match=r"(?s)no spread.*raised by estimator 'it'"):
        study(estimator=fussy)
    with pytest.raises(ZeroDivisionError) as caught:
        study(estimator=lambda X: 1 / 0)
    assert str(caught.value) == "division by zero (raised by estimator 'it')"


def test_the_loss_is_named_by_a_string():
    assert study(loss=corner).loss == "corner"
    assert study(loss=functools.partial(corner)).loss == "corner"
    assert repr(study(loss=lambda *both: corner(*both))).startswith("custom loss, n=40")


@pytest.mark.parametrize("number", [jnp.asarray, float])
def test_failures_under_a_custom_loss(number):
    estimators = {
        "fine": identity,
        "not finite": lambda X: jnp.eye(P).at[1, 1].set(jnp.nan),
        "lopsided": lambda X: jnp.triu(TRUTH),
        "infinite loss": lambda X: jnp.zeros((P, P)),
    }
    results = simulate.monte_carlo(
        KEY, TRUTH, N, P, estimators, replicates=4, loss=lambda e, t: number(jnp.log(e[0, 0]))
    )
    assert results.failures == {"fine": 0, "not finite": 4, "lopsided": 4, "infinite loss": 4}


def test_a_bad_model_fails_even_an_estimator_that_ignores_the_rows():
    with pytest.warns(UserWarning, match="7 of 7 replicates the model"):
        assert np.isnan(errors(model=lambda key, p: -TRUTH, estimator=identity)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (jax.random.laplace, r"variance (2|1\.9|2\.1)\."),
        (jax.random.uniform, r"mean 0\.5"),
        (jax.random.cauchy, "The noise had"),
        (
            lambda key, shape: jnp.exp(2 * jax.random.normal(key, shape)) - np.exp(2),
            "The noise had",
        ),
    ],
)
def test_noise_that_is_not_standardised_warns(noise, message):
    with pytest.warns(UserWarning, match=message):
        simulate.sample(KEY, TRUTH, 4000, noise=noise)
    with pytest.warns(UserWarning, match=message):
        study(noise=noise, replicates=100)


@pytest.mark.filterwarnings("error::UserWarning")
def test_heavy_tailed_noise_with_a_scale_for_each_row_does_not_warn():
    rng = np.random.default_rng(0)

    def noise(key, shape):
        return scipy.stats.multivariate_t(shape=np.eye(P) / 3, df=3).rvs(shape[0], rng)

    for n in (100, 300, 3000) * 5:
        assert np.isfinite(simulate.sample(KEY, TRUTH, n, noise=noise)).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda e, t: e - t}, r"loss\(estimate, truth\) must return one number.*\(4, 4\)"),
        ({"loss": lambda e, t: None}, "one number.*NoneType"),
        ({"loss": lambda e, t: 1j * e[0, 0]}, "a real number"),
        ({"loss": 2}, r"or a function of \(estimate, truth\)"),
        ({"noise": lambda key, shape: jnp.ones(P)}, r"of shape \(40, 4\), got \(4,\)"),
        ({"noise": lambda key, shape: jnp.full(shape, 1j)}, "real numbers"),
        ({"noise": lambda key, shape: jnp.full(shape, jnp.nan)}, "noise.*returned NaN"),
        ({"noise": "cauchy"}, r"or a function of \(key, shape\)"),
        ({"model": lambda key, p: np.eye(3)}, r"model must give.*\(4, 4\)"),
    ],
)
def test_bad_functions(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**changes)
    if "noise" in changes:
        with pytest.raises((TypeError, ValueError), match=message):
            simulate.sample(KEY, TRUTH, N, **changes)
