"""Workarounds needed to serialise a compiled program and load it in another process."""

import contextlib
import copyreg
import functools
import inspect
import pickle
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

_pickling = threading.Lock()


@contextlib.contextmanager
def _default_layout_pickled_by_name(array_type: jax.core.AbstractValue) -> Iterator[None]:
    marker = getattr(array_type, "layout", None)
    is_global = getattr(inspect.getmodule(marker), repr(marker), None) is marker
    with _pickling:
        if marker is None or not is_global or type(marker) in copyreg.dispatch_table:
            yield
            return
        copyreg.pickle(type(marker), repr)
        try:
            yield
        finally:
            del copyreg.dispatch_table[type(marker)]


@contextlib.contextmanager
def pickling_types() -> Iterator[bool]:
    """Make JAX's array types picklable, and yield whether they are equal after a round trip.

    JAX 0.12 unpickles its default-layout marker as a copy, which ``lax.cond`` and ``lax.scan``
    treat as a different layout. JAX serialises with its own pickler, which accepts no dispatch
    table, so the marker is registered in the process-wide table for the duration of the ``with``
    block. If the yielded value is false, the program must not be saved.
    """
    array_type = jax.typeof(np.zeros(1, np.float32))
    with _default_layout_pickled_by_name(array_type):
        yield bool(pickle.loads(pickle.dumps(array_type)) == array_type)


@functools.cache
def prepare_lapack() -> None:
    """Initialise jaxlib's LAPACK kernels by lowering a small Cholesky factorisation.

    jaxlib initialises them only during lowering, which is skipped for a program that is loaded from
    disk. This function uses only public APIs, and is harmless where it is not needed.
    """
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))


class _CacheEvents(threading.local):
    """A thread-local record of the events that JAX's persistent compilation cache has reported."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def note(self, event: str, **_: str | int) -> None:
        """Record the name of a JAX monitoring event if it comes from the compilation cache."""
        if event.startswith("/jax/compilation_cache/"):
            self.names.add(event.rpartition("/")[2])


@functools.cache
def _cache_events() -> _CacheEvents:
    # The listener is never unregistered, because that could make another thread skip a listener.
    events = _CacheEvents()
    jax.monitoring.register_event_listener(events.note)
    return events


def jax_has_a_cache() -> bool:
    """Return whether the user has enabled JAX's persistent compilation cache."""
    settings = jax.config.values
    return bool(settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"])


class Compilation(NamedTuple):
    """A compiled executable, and whether serialising it will include its machine code."""

    executable: jax.stages.Compiled
    has_its_code: bool


def compile_for_saving(lowered: jax.stages.Lowered) -> Compilation:
    """Compile a lowered program, and report whether the executable can be saved to disk.

    An executable that came from JAX's persistent compilation cache is serialised without its
    machine code, and fails only when it is later loaded and run. A cache hit can be detected only
    through JAX's monitoring events. If that cache is enabled and no event is received, the
    executable is assumed to have come from it.
    """
    events = _cache_events()
    events.names.clear()
    executable = lowered.compile()
    if "compile_requests_use_cache" in events.names:
        return Compilation(executable, has_its_code="cache_hits" not in events.names)
    return Compilation(executable, has_its_code=not jax_has_a_cache())
