"""Limits BLAS to one thread while this package's thread pools are running.

Idle BLAS threads busy-wait after each factorisation, on cores that other calls need, and OpenBLAS
has only one thread limit for the whole process. A library is left unchanged if threadpoolctl does
not find it or if its limit is thread-local, which only costs time.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_pools: set[ThreadPoolExecutor] = set()  # the pools that are currently running
_original_counts: dict[
    LibController, int
] = {}  # each limited library, with its original thread count


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)

    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: dict[LibController, int]) -> None:
    # threadpoolctl ignores all other threads until the thread that set a limit exits a `with`
    # block. Entering and exiting an empty block keeps the new counts, and lets any thread change
    # them later.
    for library, count in counts.items():
        library.set_num_threads(count)
    with _controller().limit():
        pass


def _limit_threads(pool: ThreadPoolExecutor) -> None:
    for library in _controller().lib_controllers:
        _original_counts[library] = library.num_threads
    _set_threads(dict.fromkeys(_original_counts, 1))
    # The limits of MKL and OpenMP apply only to this thread. They do not help the pool, and no
    # other thread could undo them, so restore them now.
    unaffected = pool.submit(lambda: [x for x in _original_counts if x.num_threads != 1]).result()
    _set_threads({library: _original_counts.pop(library) for library in unaffected})


def _restore_threads() -> None:
    if _original_counts:  # a count other than 1 was set by the user in the meantime, and is kept
        _set_threads(
            {library: n for library, n in _original_counts.items() if library.num_threads == 1}
        )
    _original_counts.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_threads)


@contextlib.contextmanager
def single_threaded_blas(pool: ThreadPoolExecutor) -> Iterator[None]:
    """Limit BLAS to one thread while the thread pool ``pool`` is in use.

    If several pools overlap in time, the original limit is restored when the last one exits.
    """
    try:
        with _lock:
            _pools.add(pool)
            if len(_pools) == 1:
                _limit_threads(pool)
        yield
    finally:
        with _lock:
            _pools.discard(pool)
            if not _pools:
                _restore_threads()
