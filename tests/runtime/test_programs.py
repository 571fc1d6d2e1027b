"""The cache of compiled programs is bounded in size, shared between calls, and never stale."""

import collections
import gc
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcov
from jaxcov._runtime import programs
from jaxcov._runtime.fingerprints import Trace, fingerprint

from common import compilations
from reference import ar_data

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _quick_collections():
    """Freeze existing objects, or each garbage collection would take seconds to scan them."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def small_cache(monkeypatch):
    """Start with an empty program cache that may shrink to two programs."""
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    monkeypatch.setattr(programs, "_LEAST_KEPT", 2)


@programs.compiled
def total(x):
    return jnp.sum(jnp.sin(x))


def executables():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize(
    "limit",
    [
        "_MOST_OPERATIONS",
        pytest.param(
            "_MOST_MAPS", marks=pytest.mark.skipif(sys.platform != "linux", reason="/proc")
        ),
    ],
)
def test_old_programs_are_freed_and_the_users_are_not(limit, small_cache, monkeypatch):
    monkeypatch.setattr(programs, limit, 1)
    users, x = jax.jit(lambda x: 2 * x), np.ones(3, "f4")
    users(x), total(x)
    before = executables()
    for size in range(4, 10):
        total(np.ones(size, "f4"))
        total(x)  # in constant use, so it must stay
    assert executables() <= before + 1
    with compilations() as seen:
        users(x), total(x)
    assert not seen


def test_nearby_shapes_share_the_tuners_programs():
    X = ar_data(60, 12)
    jaxcov.estimate(X, "auto", max_block_size=4, shifts=1)
    with compilations() as seen:
        jaxcov.estimate(X[:53, :10], "auto", max_block_size=4, shifts=1)
    assert set(seen) <= {"jit(select_columns)", "jit(_cropped)", "jit(dense)"}


def test_an_equal_optimizer_compiles_nothing_and_a_changed_one_takes_effect():
    X, rate = ar_data(60, 12), [1e-9]

    def history(optimizer):
        options = {"max_block_size": 4, "shifts": 1, "target": "diagonal"}
        return jaxcov.tune(X, optimizer=optimizer, **options).history.lambda0

    changing = optax.sgd(lambda _: rate[0])
    assert np.ptp(history(changing)) < 1e-5
    with compilations() as seen:
        history(optax.sgd(lambda _: 1e-9))
    assert not seen
    rate[0] = 1.0
    assert np.ptp(history(changing)) > 1e-4


@pytest.mark.parametrize("stored", [True, False])
def test_warm_calls_run_where_tracing_is_forbidden(stored, small_cache, monkeypatch):
    if not stored:
        monkeypatch.setenv("JAXCOV_CACHE_DIR", "")
    X = ar_data(20, 6)

    def calls():
        est = jaxcov.fit(X, 1.0, shrinkage=0.5)
        streamed = jaxcov.moments(iter([X]), max_block_size=2)
        return est @ X.T, est.solve(X[0]), est.log_prob(X), est.to_dense(), streamed.mean

    expected = calls()
    with jax.no_tracing(), jax.log_compiles(), compilations() as seen:
        found = calls()
    assert not seen
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_a_setting_that_cannot_be_hashed_still_tells_programs_apart(small_cache, monkeypatch):
    settings = programs.program_settings()
    for names in (["a"], ["a"], ["b"]):
        monkeypatch.setattr(programs, "program_settings", (settings | {"names": names}).copy)
        assert total(np.zeros(3, "f4")) == 0
    assert len(programs._programs) == 2


def test_an_unknown_compiler_option_does_not_drop_the_other(monkeypatch):
    compile = jax.stages.Lowered.compile

    def without_emitters(self, options):
        return compile(self, {name.replace("emitters", "gone"): x for name, x in options.items()})

    monkeypatch.setattr(jax.stages.Lowered, "compile", without_emitters)
    assert list(programs._quick_compilation.__wrapped__(in_parallel=True)) == [
        "xla_cpu_parallel_codegen_split_count"
    ]


def test_a_trace_does_not_keep_what_it_captured():
    held = [jnp.arange(3.0)]
    trace, captured = Trace.of(lambda x: x * held[0], np.ones(3, "f4"))
    alive = weakref.ref(held.pop())
    assert len(captured) == 1
    del captured
    gc.collect()
    assert alive() is None
    assert trace(np.ones(3, "f4"), [jnp.full(3, 2.0)]).tolist() == [2, 2, 2]


def plain(c):
    return lambda x: x * c


def in_a_loop(c):
    return lambda x: jax.lax.map(lambda y: y * c, x)


def in_a_jit(c):
    return jax.jit(lambda x: x * np.full(2000, c)[:2])


def in_a_large_array(c):
    return lambda x: x @ jnp.asarray(np.where(np.arange(4000) == 2001, c, 0).reshape(2, -1))


def in_a_key(c):
    key = jax.random.key(int(c > 1))
    return lambda x: x * jax.random.normal(key)


@pytest.mark.parametrize("make", [plain, in_a_loop, in_a_jit, in_a_large_array, in_a_key])
def test_fingerprints_follow_captured_values(make):
    one, again, next_float = (
        fingerprint(make(c), np.ones(2, "f4")) for c in (1.0, 1.0, 1 + 2**-23)
    )
    assert one == again != next_float


def test_different_callbacks_have_different_fingerprints():
    def make(c):
        return lambda x: jax.pure_callback(lambda y: y * c, x, x)

    assert len({fingerprint(make(c), np.ones(2, "f4")) for c in (1, 2)}) == 2
