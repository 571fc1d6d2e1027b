"""Independent calls on every core, under the caller's settings."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import threadpool_limits

T = TypeVar("T")

_MOST_THREADS = 8  # each holds its work in memory


class _SingleThreadedBlas:
    """Holds BLAS to one thread from the first entry to the last exit, however they overlap.

    Idle BLAS threads spin after each factorisation, on the cores that other calls need.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)

        with self._lock:
            if not self._users:
                self._limit = threadpool_limits(1, "blas")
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


@contextlib.contextmanager
def _adopting(settings: dict[str, Any]) -> Iterator[bool]:
    """Take on another thread's settings, and yield whether all of them could be."""
    with contextlib.ExitStack() as stack:
        for name, value in _settings().items():
            manager = getattr(jax, name.removeprefix("jax_"), None)
            if value != settings.get(name, value) and manager is not None:
                stack.enter_context(manager(settings[name]))
        yield settings.items() <= _settings().items()


@contextlib.contextmanager
def on_every_core() -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a ``map`` that runs in threads, or the plain one if a setting cannot follow it."""
    settings = _settings()

    def can_follow() -> bool:
        with _adopting(settings) as complete:
            return complete

    def threaded(f: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        def task(item: Any) -> T:
            with _adopting(settings):
                return f(item)

        yield f(items[0])  # compiles once, for all of them
        yield from pool.map(task, items[1:])

    with _single_threaded_blas:
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        try:
            yield threaded if pool.submit(can_follow).result() else map
        finally:
            pool.shutdown(cancel_futures=True)
