"""Decide whether a user's model, noise function, estimator or loss may be compiled.

The Python code of a compiled function runs only once, while it is traced. If the function draws
random numbers with NumPy, or has any other state on the host, compiling it would wrongly reuse that
one outcome for every replicate.
"""

import enum
import functools
import inspect
import itertools
import pickle
import random
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcov._runtime.devices import to_host
from jaxcov._runtime.fingerprints import Trace, count_operations, fingerprint
from jaxcov._runtime.tracing import AnyArray
from jaxcov._runtime.workarounds.frames import values_used_by

_PACKAGE = Path(__file__).parents[1]
# The search for random generators follows references from a function to this depth, and examines
# at most `_BREADTH` references of each object.
_DEPTH = 4
_BREADTH = 20
# A small function is traced up to this many times, since a few random draws may agree by chance.
_MAX_TRACES = 16
# The approximate budget of operations for all the traces of one function together. Captured arrays
# count as one operation for every `_ENTRIES_PER_OPERATION` entries.
_OPERATIONS = 64
_ENTRIES_PER_OPERATION = 1000

_Generator = np.random.Generator | np.random.RandomState | random.Random


class Mode(enum.Enum):
    """How a function is run on a chunk of replicates."""

    # Traced once, and compiled for the whole chunk.
    COMPILED = enum.auto()
    # Called for each replicate with JAX arrays, because the function has state on the host.
    EAGER = enum.auto()
    # Called for each replicate with NumPy arrays, because JAX cannot trace it.
    NUMPY = enum.auto()

    def arguments(self, chunk: Array) -> list[AnyArray]:
        """Split a chunk into one array for each replicate, for a function that is not compiled."""
        copy = to_host(chunk).copy()  # the function may write into its argument
        if self is Mode.EAGER:
            return [jax.device_put(one) for one in copy]
        return list(copy)


def is_jaxcov_function(f: object) -> bool:
    """Return whether ``f`` is a jaxcov function, or a partial of one that binds no callables."""
    if isinstance(f, functools.partial):
        bound = [*f.args, *f.keywords.values()]
        return is_jaxcov_function(f.func) and not any(map(callable, bound))
    # Check the source file, because a user's wrapper may have copied `__module__` from jaxcov.
    return inspect.isfunction(f) and Path(inspect.getfile(f)).is_relative_to(_PACKAGE)


def mode_of(function: object, call: Callable[..., Array], *like: jax.ShapeDtypeStruct) -> Mode:
    """Decide whether to compile the user's ``function`` or to call it once for each replicate.

    The function is not compiled if JAX cannot trace it, or if it has state on the host. State is
    detected in two ways. Tracing may advance a random generator, which reveals even a draw that
    rarely changes the result. Or two traces may differ, which reveals any other kind of state.

    Args:
        function: The user's function, which is searched for random generators.
        call: A wrapper that calls ``function`` and returns an array.
        *like: The shapes and dtypes of the arguments of ``call``.
    """
    generators = _generators_near(function)
    before = _states(generators)
    try:
        if is_jaxcov_function(function):
            jax.eval_shape(lambda *arguments: call(*arguments), *like)
            return Mode.COMPILED
        first = _TraceSummary.of(call, like)
    except (TypeError, ValueError, IndexError):
        # NumPy and other libraries raise these exceptions when they are given JAX tracers. A real
        # bug in the function will be raised again when it is called with concrete values.
        return Mode.NUMPY
    if _states(generators) != before:
        return Mode.EAGER
    traces = min(max(_OPERATIONS // first.size, 2), _MAX_TRACES)
    for _ in range(traces - 1):
        if _TraceSummary.of(call, like) != first:
            return Mode.EAGER
    return Mode.COMPILED


class _TraceSummary(NamedTuple):
    """A summary of one trace of a function, for detecting whether two traces differ.

    It holds digests of the operations and of the captured arrays, and the approximate size of the
    trace in operations.
    """

    operations: str
    captured: str
    size: int

    @classmethod
    def of(
        cls, call: Callable[..., Array], like: tuple[jax.ShapeDtypeStruct, ...]
    ) -> "_TraceSummary":
        trace, captured = Trace.of(call, *like)
        entries = sum(array.size for array in captured)
        size = 1 + count_operations(trace.jaxpr) + entries // _ENTRIES_PER_OPERATION
        return cls(trace.digest, fingerprint(lambda: captured), size)


def _states(generators: list[_Generator]) -> bytes:
    """Serialise the states of ``generators`` and of NumPy's and Python's global generators."""
    return pickle.dumps([generators, np.random.get_state(legacy=False), random.getstate()])


def _generators_near(value: object, depth: int = _DEPTH) -> list[_Generator]:
    """Find the random generators reachable from ``value`` through at most ``depth`` references."""
    if isinstance(value, random.SystemRandom):  # it has no state that could be compared
        return []
    if isinstance(value, _Generator):
        return [value]
    found = []
    if depth > 0:
        for other in itertools.islice(_references(value), _BREADTH):
            found += _generators_near(other, depth - 1)
    return found


def _references(value: object) -> Iterable[object]:
    """Return the objects that ``value`` refers to: captured variables, attributes or elements."""
    if inspect.ismodule(value) or inspect.isclass(value) or is_jaxcov_function(value):
        return []
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value) or inspect.isbuiltin(value):
        return [value.__self__]
    if inspect.isfunction(value):
        return values_used_by(value)
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, (list, tuple)):
        return value
    return list(getattr(value, "__dict__", {}).values())
