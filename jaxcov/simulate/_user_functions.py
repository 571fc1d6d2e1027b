"""Decide whether a user's model, noise, estimator or loss may be compiled.

A compiled function's Python runs once, while it is traced. If it draws with NumPy, or keeps any
other state on the host, that one outcome would stand for every replicate.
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
# How many references from a function a generator is looked for, and among how many at each.
_DEPTH = 4
_BREADTH = 20
# A small function is traced up to so many times, since a few draws may agree by chance.
_MOST_TRACES = 16
# About how many operations all its traces may hold. So many captured entries count as one.
_OPERATIONS = 64
_ENTRIES_AN_OPERATION = 1000

_Generator = np.random.Generator | np.random.RandomState | random.Random


class Mode(enum.Enum):
    """How a function is run on a chunk of replicates."""

    # Traced once, and compiled for the whole chunk.
    COMPILED = enum.auto()
    # Called for each replicate with JAX arrays, because it does not always compute the same.
    EAGER = enum.auto()
    # Called for each replicate with NumPy arrays, because JAX cannot trace it.
    NUMPY = enum.auto()

    def arguments(self, chunk: Array) -> list[AnyArray]:
        """Each replicate's part of a chunk, for a function that is not compiled."""
        copy = to_host(chunk).copy()  # the function may write into its argument
        if self is Mode.EAGER:
            return [jax.device_put(one) for one in copy]
        return list(copy)


def is_ours(f: object) -> bool:
    """Whether ``f`` is one of jaxcov's functions, with none of the user's bound into it."""
    if isinstance(f, functools.partial):
        bound = [*f.args, *f.keywords.values()]
        return is_ours(f.func) and not any(map(callable, bound))
    # Its file is asked, since a user's wrapper may have copied the name of its module.
    return inspect.isfunction(f) and Path(inspect.getfile(f)).is_relative_to(_PACKAGE)


def mode_of(function: object, call: Callable[..., Array], *like: jax.ShapeDtypeStruct) -> Mode:
    """How to run the user's ``function``. ``call`` applies it to arguments ``like`` these.

    It keeps state on the host if tracing it moves a random generator, or if two traces differ. The
    first sign shows even a draw that rarely changes the result, and the second any kind of state.
    """
    generators = _generators_near(function)
    before = _states(generators)
    try:
        if is_ours(function):
            jax.eval_shape(lambda *arguments: call(*arguments), *like)
            return Mode.COMPILED
        first = _Outcome.of(call, like)
    except (TypeError, ValueError, IndexError):
        # NumPy and others turn JAX's errors about tracers into these. A real fault will be raised
        # again when the function is called with values.
        return Mode.NUMPY
    if _states(generators) != before:
        return Mode.EAGER
    traces = min(max(_OPERATIONS // first.size, 2), _MOST_TRACES)
    for _ in range(traces - 1):
        if _Outcome.of(call, like) != first:
            return Mode.EAGER
    return Mode.COMPILED


class _Outcome(NamedTuple):
    """One trace of a function: digests of its operations and of the arrays that it captured."""

    operations: str
    captured: str
    size: int

    @classmethod
    def of(cls, call: Callable[..., Array], like: tuple[jax.ShapeDtypeStruct, ...]) -> "_Outcome":
        trace, captured = Trace.of(call, *like)
        entries = sum(array.size for array in captured)
        size = 1 + count_operations(trace.jaxpr) + entries // _ENTRIES_AN_OPERATION
        return cls(trace.digest, fingerprint(lambda: captured), size)


def _states(generators: list[_Generator]) -> bytes:
    """The states of these generators, and of NumPy's and Python's global ones."""
    return pickle.dumps([generators, np.random.get_state(legacy=False), random.getstate()])


def _generators_near(value: object, depth: int = _DEPTH) -> list[_Generator]:
    """The random generators that ``value`` reaches through a few references."""
    if isinstance(value, random.SystemRandom):  # which has no state to read
        return []
    if isinstance(value, _Generator):
        return [value]
    found = []
    if depth > 0:
        for other in itertools.islice(_references(value), _BREADTH):
            found += _generators_near(other, depth - 1)
    return found


def _references(value: object) -> Iterable[object]:
    """What a function captures, an object holds or a container contains."""
    if inspect.ismodule(value) or inspect.isclass(value) or is_ours(value):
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
