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
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)

    return ThreadpoolController().select(user_api="blas")


_lock = threading.Lock()
_callers: set[ThreadPoolExecutor] = set()
_held: dict[Any, int] = {}  # each library that is held to one thread, and how many it had


def _set_threads(counts: dict[Any, int]) -> None:
    # threadpoolctl ignores all other threads until the one that set a limit leaves a `with`. So
    # leave one at once, which keeps the new counts, and any thread may then change them.
    for library, count in counts.items():
        library.set_num_threads(count)
    with _blas().limit():
        pass


def _release_blas() -> None:
    if _held:  # a count that is no longer 1 is the user's, set in the meantime
        _set_threads({library: n for library, n in _held.items() if library.num_threads == 1})
    _held.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_blas)


@contextlib.contextmanager
def _single_threaded_blas(pool: ThreadPoolExecutor) -> Iterator[None]:
    """Hold BLAS to one thread from the first entry to the last exit, however they overlap.

    Idle BLAS threads spin after each factorisation, on the cores that other calls need.
    """
    try:
        with _lock:
            _callers.add(pool)
            if len(_callers) == 1:
                _held.update({library: library.num_threads for library in _blas().lib_controllers})
                _set_threads(dict.fromkeys(_held, 1))
                # MKL and OpenMP limit only this thread: no help to the pool, and no other can undo.
                own = pool.submit(lambda: [x for x in _held if x.num_threads != 1]).result()
                _set_threads({library: _held.pop(library) for library in own})
        yield
    finally:
        with _lock:
            _callers.discard(pool)
            if not _callers:
                _release_blas()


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
    pool = ThreadPoolExecutor(core_count(), initializer=_adopt, initargs=(settings, []))
    with _single_threaded_blas(pool):
        try:
            yield pool.map if settings.items() <= pool.submit(_settings).result().items() else map
        finally:
            pool.shutdown(cancel_futures=True)
