"""Independent calls on every core, under the caller's settings."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxcov._runtime.workarounds.blas import single_threaded_blas

_MOST_THREADS = 8  # each holds its work in memory

Settings = dict[str, Any]


def core_count() -> int:
    """How many threads to use: no more than the cores that this process may run on."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return min(cores, _MOST_THREADS)


def _settings() -> Settings:
    """JAX's settings as this thread sees them."""
    return {**jax.config.values, "mesh": jax.sharding.get_abstract_mesh()}


def _adopt(settings: Settings, entered: list[contextlib.AbstractContextManager[None]]) -> None:
    """Take on another thread's settings for the rest of this one's life, as far as JAX lets us.

    The contexts are never left. ``entered`` keeps them from being collected, which would end them.
    """
    for name, own in _settings().items():
        manager = getattr(jax, name.removeprefix("jax_"), None)
        if manager is not None and own != settings.get(name, own):
            context = manager(settings[name])
            entered.append(context)
            context.__enter__()


@contextlib.contextmanager
def on_every_core() -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a ``map`` that runs in threads, or the plain one if a setting cannot follow it."""
    settings = _settings()
    pool = ThreadPoolExecutor(core_count(), initializer=_adopt, initargs=(settings, []))
    with single_threaded_blas(pool):
        try:
            adopted = pool.submit(_settings).result()
            yield pool.map if settings.items() <= adopted.items() else map
        finally:
            pool.shutdown(cancel_futures=True)
