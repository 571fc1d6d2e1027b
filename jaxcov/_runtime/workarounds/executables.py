"""What it takes for a compiled program to work in another process."""

import contextlib
import copyreg
import functools
import inspect
import pickle
import threading
from collections.abc import Iterator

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
