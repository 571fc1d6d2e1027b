"""Independent calls on every core, under the caller's settings."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

_MOST_THREADS = 8  # each holds its work in memory


def core_count() -> int:
    """How many threads to use: no more than the cores that this process may run on."""
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_THREADS)


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)

    return ThreadpoolController()


class _SingleThreadedBlas:
    """Holds BLAS to one thread from the first entry to the last exit, however they overlap.

    Idle BLAS threads spin after each factorisation, on the cores that other calls need.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_single_threaded_blas = _SingleThreadedBlas()


def _settings() -> dict[str, Any]:
    """JAX's settings as this thread sees them."""
    return {**jax.config.values, "mesh": jax.sharding.get_abstract_mesh()}


def _adopt(settings: dict[str, Any], held: list[Any]) -> None:
    """Take on another thread's settings for the rest of this one's life, as far as JAX lets us."""
    for name, value in _settings().items():
        manager = getattr(jax, name.removeprefix("jax_"), None)
        if value != settings.get(name, value) and manager is not None:
            held.append(entered := manager(settings[name]))
            entered.__enter__()


@contextlib.contextmanager
def on_every_core() -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a ``map`` that runs in threads, or the plain one if a setting cannot follow it."""
    settings = _settings()
    with _single_threaded_blas:
        pool = ThreadPoolExecutor(core_count(), initializer=_adopt, initargs=(settings, []))
        try:
            yield pool.map if settings.items() <= pool.submit(_settings).result().items() else map
        finally:
            pool.shutdown(cancel_futures=True)
