"""Decide how to call a user's model, noise function, estimator or loss, and catch its exceptions.

The Python code of a compiled function runs only once, while it is traced. If the function draws
random numbers with NumPy, or has any other state on the host, compiling it would wrongly reuse that
one outcome for every replicate. If it catches the exceptions that tracing causes, compiling it
would wrongly take its fallback in every replicate.
"""

import collections
import enum
import functools
import inspect
import itertools
import pickle
import random
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcov._runtime.devices import to_host
from jaxcov._runtime.fingerprints import Trace, count_operations, fingerprint
from jaxcov._runtime.launch import trace_and_compile
from jaxcov._runtime.programs import compiling_lightly
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._runtime.workarounds.frames import values_used_by
from jaxcov.simulate._identity import catches_exceptions, digest, digests_of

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

# A compiled function is compared with plain calls on this many replicates. Its results may differ
# from theirs by this fraction of their norm.
CHECKED_REPLICATES = 3
_ROUNDING = 1e-3
# These exceptions report a numerical failure on one data set, and never a mistake in the code.
_NUMERICAL_ERRORS = (np.linalg.LinAlgError, FloatingPointError)

# The identities of the latest functions whose compiled results agreed with plain calls.
_passed: collections.deque[str | None] = collections.deque(maxlen=256)

T = TypeVar("T")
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


class _Traced(NamedTuple):
    """The mode that tracing suggests, and a digest of the trace if it is of a user's function."""

    mode: Mode
    digest: str = ""


def _try_tracing(
    function: object, call: Callable[..., PyTree], like: tuple[jax.ShapeDtypeStruct, ...]
) -> _Traced:
    """Decide by tracing whether to compile the user's ``function``.

    The function is not compiled if JAX cannot trace it, or if it has state on the host. State is
    detected in two ways. Tracing may advance a random generator, which reveals even a draw that
    rarely changes the result. Or two traces may differ, which reveals any other kind of state. The
    arguments are those of `UserFunction`.
    """
    generators = _generators_near(function)
    before = _states(generators)
    try:
        if is_jaxcov_function(function):
            jax.eval_shape(lambda *arguments: call(*arguments), *like)
            return _Traced(Mode.COMPILED)
        first = _TraceSummary.of(call, like)
    except Exception:
        # NumPy and other libraries raise all kinds of exceptions when given JAX tracers. A real
        # bug in the function will be raised again when it is called with concrete values.
        return _Traced(Mode.NUMPY)
    if _states(generators) != before:
        return _Traced(Mode.EAGER)
    traces = min(max(_OPERATIONS // first.size, 2), _MAX_TRACES)
    for _ in range(traces - 1):
        if _TraceSummary.of(call, like) != first:
            return _Traced(Mode.EAGER)
    return _Traced(Mode.COMPILED, digest(first))


def _agree(compiled: PyTree, plain: PyTree, allowance: float) -> bool:
    """Return whether two results differ only by rounding, plus an ``allowance`` in the norm.

    Results that are both not finite agree.
    """
    if str(jax.tree.structure(compiled)) != str(jax.tree.structure(plain)):
        return False
    a, b = (
        np.concatenate([np.ravel(to_host(x)) for x in jax.tree.leaves(result)], dtype=float)
        for result in (compiled, plain)
    )
    is_finite = np.isfinite(b)
    if not np.array_equal(np.isfinite(a), is_finite):
        return False
    distance = np.linalg.norm(a[is_finite] - b[is_finite])
    return bool(distance <= _ROUNDING * np.linalg.norm(b[is_finite]) + allowance)


class PlainCall(NamedTuple):
    """The result of calling a function without compiling it, or ``None`` if it raised."""

    mode: Mode
    result: PyTree | None

    def confirms(self, compiled: PyTree, allowance: float) -> bool:
        """Return whether the compiled function's result is consistent with this one."""
        if self.result is not None:
            return _agree(compiled, self.result, allowance)
        # A JAX function need not accept NumPy arrays, and compiled code gives NaN for an error.
        is_finite = all(np.isfinite(to_host(x)).all() for x in jax.tree.leaves(compiled))
        return self.mode is Mode.NUMPY or not is_finite


class UserFunction:
    """A user's function, together with the decision on how to run it.

    Attributes:
        function: The function as the user gave it.
        call: A wrapper that takes only arrays, calls ``function``, and validates its result.
        like: The shapes and dtypes of the arguments of ``call``.
        mode: Whether the function is compiled, or called once for each replicate.
    """

    def __init__(
        self, function: object, call: Callable[..., PyTree], *like: jax.ShapeDtypeStruct
    ) -> None:
        self.function = function
        self.call = call
        self.like = like
        self.mode, trace = _try_tracing(function, call, like)
        self._identity = None
        if trace:
            # One check serves for all sizes, unless the code has a fallback that only some may
            # reach.
            size_matters = catches_exceptions(function)
            self._identity = digest((trace if size_matters else None, digests_of(function)))

    @property
    def needs_check(self) -> bool:
        """Whether the function is compiled, has code of the user's, and has not passed a check."""
        is_users = self._identity is not None
        return self.mode is Mode.COMPILED and is_users and self._identity not in _passed

    def finish_check(self) -> None:
        """Remember a function that is still compiled, since plain calls can be slow to compile."""
        if self.needs_check:
            _passed.append(self._identity)

    def plain_calls(self, arguments: tuple[Array, ...]) -> list[PlainCall]:
        """Call the function on concrete JAX arrays, and unless they are keys, on NumPy arrays."""
        each = {Mode.EAGER: list(arguments)}
        if all(jnp.issubdtype(x.dtype, jnp.floating) for x in arguments):
            each[Mode.NUMPY] = [np.array(x) for x in arguments]  # type: ignore[misc]
        calls = []
        for mode, arrays in each.items():
            with warnings.catch_warnings(action="ignore"), compiling_lightly():
                try:
                    calls.append(PlainCall(mode, jax.tree.map(np.array, self.call(*arrays))))
                except Exception:
                    calls.append(PlainCall(mode, None))
        return calls

    def compare(self, compiled: PyTree, calls: list[PlainCall], allowance: float = 0.0) -> None:
        """Switch to plain calls if one of ``calls`` contradicts the compiled result."""
        for call in calls:
            if self.mode is Mode.COMPILED and not call.confirms(compiled, allowance):
                self.mode = call.mode

    def check(self, examples: Sequence[tuple[Array, ...]]) -> None:
        """Switch to plain calls unless they agree with the compiled function on ``examples``."""
        if not self.needs_check or not examples or is_traced(examples):
            return
        program = trace_and_compile(self.call, examples[0], effort=0)
        for arguments in examples:
            result = program(*arguments)
            if is_traced(result):  # the caller is being traced, so no plain call is possible
                return
            self.compare(result, self.plain_calls(arguments))
        self.finish_check()


class Failure(NamedTuple):
    """The type and text of an exception that a user's function raised in one replicate."""

    reason: str


class Guard:
    """Calls a user's function, and decides whether its exception fails a replicate or ends the run.

    A numerical error always fails only its replicate.

    Args:
        name: How error messages refer to the function.
        patience: The run ends if the function raises this many times before it first succeeds.
            With ``None``, the run ends at any exception.
    """

    def __init__(self, name: str, patience: int | None) -> None:
        self._name = name
        self._patience = patience
        self._raised = 0
        self.has_succeeded = False

    def __call__(self, f: Callable[..., T], *arguments: AnyArray) -> T | Failure:
        try:
            result = f(*arguments)
        except Exception as error:
            if not isinstance(error, _NUMERICAL_ERRORS):
                self._raised += 1
                if self._ends_run():
                    self._add_name(error)
                    raise
            return Failure(f"{type(error).__name__}: {error}")
        self.has_succeeded = True
        return result

    def _ends_run(self) -> bool:
        return self._patience is None or (self._raised >= self._patience and not self.has_succeeded)

    def _add_name(self, error: Exception) -> None:
        """Put the function's name into the exception's text, or else into a note."""
        source = f"raised by {self._name}"
        if error.args == (str(error),):
            error.args = (f"{error} ({source})",)
        if source not in str(error):
            error.add_note(f"This was {source}.")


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
        cls, call: Callable[..., PyTree], like: tuple[jax.ShapeDtypeStruct, ...]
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
        return values_used_by(value).values()
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, (list, tuple)):
        return value
    return list(getattr(value, "__dict__", {}).values())
