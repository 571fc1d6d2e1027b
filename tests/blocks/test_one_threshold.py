"""The threshold and the rules are defined once, so changing one affects every code path."""

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcov
from jaxcov._blocks import rules
from jaxcov._runtime import programs

import reference
from reference import ar_data, assert_close, hide

pytestmark = pytest.mark.slow

N, COLUMNS = 48, 16
X = ar_data(N, COLUMNS)
GRID = jaxcov.Grid((4, 4))


def on_mesh(X):
    return jax.device_put(X, NamedSharding(jax.make_mesh((2,), ("a",)), P(None, "a")))


def blocks_of(est):
    return [est.blocks.threshold, est.blocks.factor]


ROUTES = {
    "bounds": lambda x: jaxcov.estimate(X, x),
    "graded bounds": lambda x: jaxcov.estimate(X, x, rule="soft", shifts=2),
    "exact norms": lambda x: jaxcov.estimate(X, x, method="svd"),
    "listed blocks": lambda x: blocks_of(jaxcov.fit(X, x)),
    "traced": lambda x: jax.jit(lambda x: jaxcov.estimate(X, x))(x),
    "moments": lambda x: jaxcov.estimate(jaxcov.moments(X, max_block_size=12), x),
    "missing values": lambda x: jaxcov.estimate(hide(X, 0.1), x, nan_policy="omit"),
    "matrix": lambda x: jaxcov.threshold(np.cov(X.T).astype("f4"), N, x),
    "grid": lambda x: jaxcov.estimate(X, x, geometry=GRID),
    "mesh": lambda x: jaxcov.estimate(on_mesh(X), x),
    "sparse": lambda x: jaxcov.sparse_threshold(X, x),
    "held-out loss": lambda x: jaxcov.held_out_loss(x, X[:40], X[40:], shrinkage=0.5),
}


@pytest.fixture
def edited(monkeypatch):
    """Return a function that clears the compiled programs. Call it before patching the source."""

    def forget_programs():
        monkeypatch.setenv("JAXCOV_CACHE_DIR", "")
        monkeypatch.setattr(programs, "_programs", type(programs._programs)())
        return monkeypatch

    return forget_programs


def lower_threshold(patch):
    paper = rules.threshold
    patch.setattr(rules, "threshold", lambda *args, **keywords: paper(*args, **keywords) / 4)


@pytest.mark.parametrize("route", ROUTES)
def test_dividing_the_threshold_by_four_equals_dividing_lambda0_by_four(route, edited):
    wanted = ROUTES[route](1.0)
    lower_threshold(edited())
    assert_close(ROUTES[route](4.0), wanted)


def test_the_two_values_of_lambda0_give_different_estimates():
    kept = [np.count_nonzero(reference.estimate(X, lambda0)) for lambda0 in (1.0, 4.0)]
    assert kept[0] > 2 * kept[1]


def test_tuning_uses_the_same_threshold_function(edited):
    with pytest.MonkeyPatch.context() as patch:
        edited()
        lower_threshold(patch)
        tuning = jaxcov.tune(X, target="diagonal", shifts=1, folds=2)
    options = {"rule": "soft", "standardize": True, "shrinkage": float(tuning.shrinkage)}
    lambda0 = float(tuning.lambda0) / 4
    assert_close(tuning.estimate, reference.estimate(X, lambda0, **options))
    halves = [(X[1::2], X[::2]), (X[::2], X[1::2])]
    cap = tuning.max_block_size
    losses = [
        reference.score(reference.estimate(a, lambda0, max_block_size=cap, **options), a, b)
        for a, b in halves
    ]
    assert abs(tuning.loss - np.mean(losses) - np.log(2 * np.pi) / 2) < 1e-4


def test_a_rule_added_to_the_table_can_be_used_by_name(edited):
    edited().setitem(rules.RULES, "garrote", lambda ratio: 1 - ratio**2)
    own = jaxcov.estimate(X, 0.7, rule=lambda z, t: jax.numpy.maximum(1 - (t / z) ** 2, 0))
    assert_close(jaxcov.estimate(X, 0.7, rule="garrote"), own, 1e-4)
    assert np.abs(own - jaxcov.estimate(X, 0.7, rule="soft")).max() > 0.01
