"""Runs independent calls in a thread pool whose threads inherit the caller's JAX settings."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxcov._runtime.workarounds.blas import single_threaded_blas

_MAX_THREADS = 8  # each thread holds its own chunk of data in memory

Settings = dict[str, Any]


def core_count() -> int:
    """Return the number of threads to use: the cores available to this process, but at most 8."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return min(cores, _MAX_THREADS)


def _settings() -> Settings:
    """Return the JAX settings and the active mesh of the current thread."""
    return {**jax.config.values, "mesh": jax.sharding.get_abstract_mesh()}


def _adopt(settings: Settings, entered: list[contextlib.AbstractContextManager[None]]) -> None:
    """Apply another thread's JAX ``settings`` to the current thread, as far as JAX allows.

    Each setting is applied by entering a context manager that is never exited. The context managers
    are appended to ``entered``, because garbage collection would otherwise close them.
    """
    for name, current in _settings().items():
        manager = getattr(jax, name.removeprefix("jax_"), None)
        if manager is not None and current != settings.get(name, current):
            context = manager(settings[name])
            entered.append(context)
            context.__enter__()


@contextlib.contextmanager
def on_every_core() -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a ``map`` function that runs its calls in a pool of threads.

    BLAS is limited to one thread meanwhile. If some JAX setting of the calling thread cannot be
    applied in the pool's threads, the built-in sequential ``map`` is yielded instead.
    """
    settings = _settings()
    pool = ThreadPoolExecutor(core_count(), initializer=_adopt, initargs=(settings, []))
    with single_threaded_blas(pool):
        try:
            adopted = pool.submit(_settings).result()
            yield pool.map if settings.items() <= adopted.items() else map
        finally:
            pool.shutdown(cancel_futures=True)
