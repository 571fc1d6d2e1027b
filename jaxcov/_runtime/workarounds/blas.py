"""Holding BLAS to one thread while the package's own threads use the cores.

Idle BLAS threads spin after each factorisation, on the cores that other calls need, and OpenBLAS
has only one limit for the whole process. A library that threadpoolctl does not find, or whose limit
belongs to each thread, is left as it is. That costs only time.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_pools: set[ThreadPoolExecutor] = set()  # those that are at work
_held: dict[LibController, int] = {}  # each library that is held, and how many threads it had


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)

    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: dict[LibController, int]) -> None:
    # threadpoolctl ignores all other threads until the one that set a limit leaves a `with`. So
    # leave one at once, which keeps the new counts, and any thread may then change them.
    for library, count in counts.items():
        library.set_num_threads(count)
    with _controller().limit():
        pass


def _hold(pool: ThreadPoolExecutor) -> None:
    for library in _controller().lib_controllers:
        _held[library] = library.num_threads
    _set_threads(dict.fromkeys(_held, 1))
    # MKL and OpenMP limit only this thread: no help to the pool, and no other thread can undo it.
    unaffected = pool.submit(lambda: [x for x in _held if x.num_threads != 1]).result()
    _set_threads({library: _held.pop(library) for library in unaffected})


def _release() -> None:
    if _held:  # a count that is no longer 1 is the user's, set in the meantime
        _set_threads({library: n for library, n in _held.items() if library.num_threads == 1})
    _held.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release)


@contextlib.contextmanager
def single_threaded_blas(pool: ThreadPoolExecutor) -> Iterator[None]:
    """Hold BLAS to one thread from the first pool's entry to the last one's exit."""
    try:
        with _lock:
            _pools.add(pool)
            if len(_pools) == 1:
                _hold(pool)
        yield
    finally:
        with _lock:
            _pools.discard(pool)
            if not _pools:
                _release()
