"""BLAS is limited to one thread during jaxcov's calls, and the user's limit is restored after."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jaxcov._runtime.threads import on_every_core
from jaxcov._runtime.workarounds import blas


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def elsewhere():
    """Yield a function that runs a call on a second thread.

    BLAS starts with three threads, and no thread has an active limit.
    """
    first = threadpool_limits(3, "blas")
    with threadpool_limits(3, "blas"):
        pass
    with ThreadPoolExecutor(1) as pool:
        yield lambda f, *args: pool.submit(f, *args).result()
    with first:
        pass


def test_after_an_interrupt_any_thread_can_set_a_limit(elsewhere):
    def limited():
        with threadpool_limits(2, "blas"):
            return counts()

    with pytest.raises(KeyboardInterrupt), on_every_core():
        raise KeyboardInterrupt
    assert counts() == {3} and elsewhere(limited) == {2}


def test_the_last_call_to_exit_restores_the_limit_from_any_thread(elsewhere):
    other = contextlib.ExitStack()
    with on_every_core():
        elsewhere(other.enter_context, on_every_core())
    assert counts() == {1}
    elsewhere(other.close)
    assert counts() == {3}


def test_a_users_limit_does_not_outlive_its_block(elsewhere):
    other = contextlib.ExitStack()
    with threadpool_limits(2, "blas"), on_every_core():
        elsewhere(other.enter_context, on_every_core())
    elsewhere(other.close)
    assert counts() == {3}


def test_a_limit_that_is_local_to_a_thread_is_not_left_behind(elsewhere, monkeypatch):
    class Local(threading.local):
        num_threads = 5

        def set_num_threads(self, count):
            self.num_threads = count

        def info(self, **_):
            return {"user_api": "blas", "prefix": "local", "num_threads": self.num_threads}

        user_api, prefix, filepath, internal_api = "blas", "local", "local", "local"

    monkeypatch.setattr(blas._controller(), "lib_controllers", [library := Local()])
    other = contextlib.ExitStack()
    with on_every_core():
        elsewhere(other.enter_context, on_every_core())
    elsewhere(other.close)
    assert library.num_threads == 5
