"""Test `monte_carlo` in a long-lived process: keys, settings, threads and compiled programs."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxcov
from jaxcov import simulate
from jaxcov._runtime.threads import on_every_core

from common import compilations
from reference import assert_close

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def study(key=KEY, model=simulate.setting2, estimator=jaxcov.sample_covariance, chunk_size=2):
    found = simulate.monte_carlo(
        key, model, 12, 5, {"it": estimator}, replicates=6, chunk_size=chunk_size
    )
    return found.errors["it"]


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_results_do_not_depend_on_the_chunk_size_for_any_kind_of_key(kind, make):
    with jax.default_prng_impl(kind):
        whole, pieces, other = study(make(1), chunk_size=6), study(make(1)), study(make(2))
    assert_close(pieces, whole)
    assert len({*whole, *other}) == 12


def test_a_batch_of_draws_does_not_depend_on_how_it_is_split():
    key, Sigma = jax.random.key(1, impl="rbg"), jnp.stack([jnp.eye(3)] * 4)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "a"), jax.P("a"))
    sharded = simulate.sample(key, jax.device_put(Sigma, sharding), 5)
    assert_close(sharded, simulate.sample(key, Sigma, 5))


def test_a_repeat_compiles_nothing_and_a_changed_closure_is_never_stale():
    scale, weights = [1.0], np.ones((5, 5), "f4")

    def run():
        return study(
            model=lambda key, p: scale[0] * simulate.setting1(key, p),
            estimator=lambda X: weights * jaxcov.estimate(X, 0.5, rule=lambda z, t: z > t),
        )

    first = run()
    with compilations() as seen:
        np.testing.assert_array_equal(run(), first)
    assert not seen
    scale[0] = 4.0
    assert_close(run(), 4 * first)
    weights *= 0
    assert (run() >= 4).all() and (run() != 4 * first).all()


def test_the_callers_settings_hold_in_every_chunk():
    with jax.threefry_partitionable(False):
        pieces, whole = study(), study(chunk_size=6)
    assert_close(pieces, whole)
    assert not np.isclose(pieces, study()).any()


def test_threads_adopt_the_callers_settings():
    def look(_):
        return threading.get_ident(), dict(jax.config.values)

    with (
        jax.default_device(jax.devices()[1]),
        jax.default_matmul_precision("bfloat16"),
        jax.numpy_rank_promotion("raise"),
        jax.enable_x64(True),
        on_every_core() as each,
    ):
        (own, settings), others = look(0), list(each(look, range(4)))
    assert all(thread != own and seen == settings for thread, seen in others)


def test_a_setting_that_threads_cannot_inherit_keeps_the_work_on_the_callers_thread():
    with jax.set_mesh(jax.make_mesh((4,), ("a",))), on_every_core() as each:
        assert set(each(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_blas_gets_its_threads_back_after_overlapping_or_failing_calls():
    study()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = on_every_core(), on_every_core()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}
        with ThreadPoolExecutor(3) as pool:
            results = list(pool.map(functools.partial(study, KEY), [simulate.setting2] * 6))
        assert blas_threads() == {2} and all((x == results[0]).all() for x in results)
        with pytest.raises(ZeroDivisionError), on_every_core() as each:
            list(each(lambda x: 1 / x, [1, 0]))
        assert blas_threads() == {2}
