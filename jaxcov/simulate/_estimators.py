"""Run the estimators of a Monte Carlo study on a chunk of data sets, compiled where possible."""

import functools
import numbers
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._api.cross_validation import as_matrix
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import trace_and_compile
from jaxcov._runtime.tracing import AnyArray
from jaxcov.simulate._draws import Drawn
from jaxcov.simulate._user_functions import Failure, Guard, Mode, UserFunction

# An estimator takes a JAX or NumPy data matrix. It returns a matrix, an `Estimate` or a `Tuning`,
# or a pair of one of those and a dict of numbers.
Estimator = Callable[[Any], Any]

# Tuning under jit stops at slightly other values than outside it. A compiled estimate may therefore
# differ from a plain call's by this fraction of its own error.
_FRACTION_OF_ERROR = 0.02


class _Result(NamedTuple):
    """One estimate as a dense matrix, and the numbers that its estimator recorded."""

    matrix: AnyArray
    details: dict[str, AnyArray]


class Estimates(NamedTuple):
    """The results of one estimator on a chunk of data sets.

    Attributes:
        matrices: The estimates.
        details: The numbers that the estimator recorded for each data set, by name.
        failures: The exceptions that it raised, by the position of the data set in the chunk.
    """

    matrices: Array
    details: dict[str, np.ndarray]
    failures: dict[int, Failure]


def _read_detail(estimator: Hashable, name: object, value: object) -> AnyArray:
    """Return a number that an estimator recorded as a 0-d array, or raise if it is no number."""
    is_array = isinstance(value, (Array, np.ndarray, np.generic))
    number: Any = np.asarray(value, float) if isinstance(value, numbers.Real) else value
    is_number = isinstance(value, numbers.Real) or (
        is_array and not number.shape and number.dtype.kind in "biuf"
    )
    if not (isinstance(name, str) and is_number):
        raise TypeError(
            f"The details of estimator {estimator!r} must map names to single real numbers; got "
            f"{name!r}: {value!r}."
        )
    return number


def _apply(name: Hashable, estimator: Estimator, X: AnyArray) -> _Result:
    """Call an estimator on one data set, and validate its result."""
    estimate = estimator(X)
    details: Mapping[str, object] = {}
    if isinstance(estimate, tuple) and len(estimate) == 2 and isinstance(estimate[1], Mapping):
        estimate, details = estimate
    return _Result(
        matrix=as_matrix(estimate, X.shape[1], f"Estimator {name!r}"),
        details={key: _read_detail(name, key, value) for key, value in details.items()},
    )


class _Program(NamedTuple):
    """A compiled function of a chunk, which returns the results of the estimators ``names``."""

    names: list[Hashable]
    run: Callable[[Array], list[_Result]]


class Estimators:
    """Applies the user's estimators to chunks of data sets with the shape and dtype of ``X``.

    An estimator that cannot be compiled is called on one data set at a time.

    Args:
        estimators: The estimators, by name.
        X: An example chunk.
        guards: For each estimator, the object that handles its exceptions.
        together: Whether to compile the estimators into one program, in which they share common
            computations. Otherwise each has its own, so that none can affect another's rounding.
    """

    def __init__(
        self,
        estimators: Mapping[Hashable, Estimator],
        X: Array,
        guards: Mapping[Hashable, Guard],
        together: bool,
    ) -> None:
        one = jax.ShapeDtypeStruct(X.shape[1:], X.dtype)
        self._guards = guards
        self.functions = {
            name: UserFunction(estimator, functools.partial(_apply, name, estimator), one)
            for name, estimator in estimators.items()
        }
        names = [name for name in estimators if self.is_compiled(name)]
        groups = [names] if together and names else [[name] for name in names]
        self.programs = [self._program(group, X) for group in groups]

    def _program(self, names: list[Hashable], X: Array) -> _Program:
        _, n, p = X.shape

        def estimate(X: Array) -> list[_Result]:
            results = [self.functions[name].call(X) for name in names]
            return jax.tree.map(jnp.asarray, results)

        return _Program(names, trace_and_compile(estimate, (X,), entries=p * (n + 2 * p)))

    def is_compiled(self, name: Hashable) -> bool:
        """Return whether an estimator is compiled, and not called once for each data set."""
        return self.functions[name].mode is Mode.COMPILED

    def check(self, drawn: Drawn) -> None:
        """Stop compiling any estimator whose plain calls on these data give other estimates."""
        unchecked = {name: f for name, f in self.functions.items() if f.needs_check}
        examples = drawn.examples() if unchecked else {}
        if not examples:
            return
        plain = {
            name: [function.plain_calls((jax.device_put(X),)) for X, _ in examples.values()]
            for name, function in unchecked.items()
        }
        for name, results in self._in_programs(drawn.X, plain):
            on_host = jax.tree.map(to_host, results)
            for (i, (_, truth)), calls in zip(examples.items(), plain[name], strict=True):
                compiled = jax.tree.map(lambda x, i=i: x[i], on_host)
                error = float(np.linalg.norm(np.nan_to_num(compiled.matrix - truth).astype(float)))
                self.functions[name].compare(compiled, calls, _FRACTION_OF_ERROR * error)
            self.functions[name].finish_check()

    def __call__(
        self, drawn: Drawn, names: Collection[Hashable], wanted: range
    ) -> Iterator[tuple[Hashable, Estimates]]:
        """Yield the results of the estimators ``names``, at least for the data sets ``wanted``."""
        compiled = [name for name in names if self.is_compiled(name)]
        for name, results in self._in_programs(drawn.X, compiled):
            self._guards[name].has_succeeded = True
            details = {key: to_host(x).astype(float) for key, x in results.details.items()}
            yield name, Estimates(jnp.asarray(results.matrix), details, failures={})
        for name in names:
            if name not in compiled:
                yield name, self._on_host(name, drawn, wanted)

    def _in_programs(
        self, X: Array, names: Collection[Hashable]
    ) -> Iterator[tuple[Hashable, _Result]]:
        for program in self.programs:
            if any(name in names for name in program.names):
                results = zip(program.names, program.run(X), strict=True)
                yield from ((name, result) for name, result in results if name in names)

    def _on_host(self, name: Hashable, drawn: Drawn, wanted: range) -> Estimates:
        """Call one estimator on each of the data sets ``wanted`` that could be drawn."""
        function = self.functions[name]
        size, _, p = drawn.X.shape
        matrices = np.full((size, p, p), np.nan, drawn.X.dtype)
        details: dict[str, np.ndarray] = {}
        failures = {}
        each = function.mode.arguments(drawn.X)
        for i in (i for i in wanted if np.isfinite(each[i]).all()):
            result = self._guards[name](function.call, each[i])
            if isinstance(result, Failure):
                failures[i] = result
                continue
            matrices[i] = result.matrix
            for key, value in result.details.items():
                details.setdefault(key, np.full(size, np.nan))[i] = value
        return Estimates(jax.device_put(matrices, drawn.X.sharding), details, failures)
