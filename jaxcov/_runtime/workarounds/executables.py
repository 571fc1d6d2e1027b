"""What it takes for a compiled program to work in another process."""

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
    """Let the types of arrays be pickled, and yield whether they will come back equal.

    JAX 0.12 pickles its marker of a default layout as a copy, which ``lax.cond`` and ``lax.scan``
    take for another layout. JAX serialises with a pickler of its own, which takes no dispatch
    table, so the marker is in the process's table for as long as this block lasts. If the types
    still differ, the program must not be stored.
    """
    array_type = jax.typeof(np.zeros(1, np.float32))
    with _default_layout_pickled_by_name(array_type):
        yield bool(pickle.loads(pickle.dumps(array_type)) == array_type)


@functools.cache
def prepare_lapack() -> None:
    """Make jaxlib find its LAPACK kernels, by lowering one.

    It does so only when a program is lowered, which a stored one skips. This takes public calls
    alone, and is harmless where it is not needed.
    """
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))


class _CacheEvents(threading.local):
    """What JAX's own cache has reported in this thread, since the set was last emptied."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def note(self, event: str, **_: str | int) -> None:
        """Take note of one of JAX's events."""
        if event.startswith("/jax/compilation_cache/"):
            self.names.add(event.rpartition("/")[2])


@functools.cache
def _cache_events() -> _CacheEvents:
    # It stays registered: taking it out could make another thread skip a listener.
    events = _CacheEvents()
    jax.monitoring.register_event_listener(events.note)
    return events


def jax_has_a_cache() -> bool:
    """Whether the user has turned on JAX's own cache of compiled programs."""
    settings = jax.config.values
    return bool(settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"])


class Compilation(NamedTuple):
    """An executable, and whether serialising it will include its machine code."""

    executable: jax.stages.Compiled
    has_its_code: bool


def compile_for_saving(lowered: jax.stages.Lowered) -> Compilation:
    """Compile a program, and tell whether it may be saved.

    One that came from JAX's own cache is serialised without its code, and fails only when it is
    loaded and run. All that shows where it came from is an event to the process's listeners. If
    that cache is on and no event is heard, the program is taken to have come from it.
    """
    events = _cache_events()
    events.names.clear()
    executable = lowered.compile()
    if "compile_requests_use_cache" in events.names:
        return Compilation(executable, has_its_code="cache_hits" not in events.names)
    return Compilation(executable, has_its_code=not jax_has_a_cache())
