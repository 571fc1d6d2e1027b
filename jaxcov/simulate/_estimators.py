"""Run the estimators of a Monte Carlo study on a chunk of data sets, compiled where possible."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._estimate.estimate import Estimate
from jaxcov._input.table import read_square
from jaxcov._runtime.launch import trace_and_compile
from jaxcov._runtime.tracing import AnyArray
from jaxcov._tuning.result import Tuning
from jaxcov.simulate._user_functions import Mode, mode_of

# An estimator takes a JAX or NumPy data matrix, and returns a matrix, an `Estimate` or a `Tuning`.
Estimator = Callable[[Any], Any]


def as_matrix(result: Any, p: int, what: str) -> Array:
    """Convert the result of a model or an estimator to a dense ``p x p`` array.

    ``what`` names the model or the estimator in error messages.
    """
    matrix = result
    if isinstance(matrix, Tuning):
        matrix = matrix.estimate
    if isinstance(matrix, Estimate):
        matrix = matrix.to_dense()
    found = getattr(matrix, "shape", type(matrix).__name__)
    if found != (p, p):
        raise ValueError(f"{what} must give a covariance matrix of shape {(p, p)}, got {found}.")
    if hasattr(matrix, "toarray"):  # SciPy's sparse matrices
        matrix = matrix.toarray()
    if not isinstance(matrix, Array):  # NumPy or pandas
        matrix = read_square(matrix, what).array
    return jnp.asarray(matrix, jnp.promote_types(jnp.result_type(matrix), jnp.float32))


class Estimators:
    """Applies the user's estimators to chunks of data sets with the shape and dtype of ``X``.

    The estimators that can be compiled are combined into one program, in which they share common
    computations. Every other estimator is called on one data set at a time.
    """

    def __init__(self, functions: Mapping[str, Estimator], X: Array) -> None:
        _, n, p = X.shape
        one = jax.ShapeDtypeStruct((n, p), X.dtype)
        self._functions = functions
        self._modes = {
            name: mode_of(function, functools.partial(self._estimate, name), one)
            for name, function in functions.items()
        }
        self._in_program = [name for name in functions if self._modes[name] is Mode.COMPILED]
        self._program = trace_and_compile(self._estimates_in_program, (X,), entries=p * (n + 2 * p))

    @property
    def all_compiled(self) -> bool:
        """Whether every estimator is compiled, so that none is called once for each data set."""
        return len(self._in_program) == len(self._functions)

    def warm(self, X: Array) -> None:
        """Compile the estimators ahead of time, by running them on the chunk ``X``."""
        self._program(X)

    def __call__(self, X: Array) -> list[Array]:
        """Return one array for each estimator, with its estimates for all data sets in ``X``."""
        found = dict(zip(self._in_program, self._program(X), strict=True))
        for name, mode in self._modes.items():
            if mode is not Mode.COMPILED:
                estimates = [self._on_host(name, rows) for rows in mode.arguments(X)]
                found[name] = jax.device_put(np.stack(estimates), X.sharding)
        return [found[name] for name in self._functions]

    def _estimate(self, name: str, X: AnyArray) -> Array:
        return as_matrix(self._functions[name](X), X.shape[1], f"Estimator {name!r}")

    def _estimates_in_program(self, X: Array) -> list[Array]:
        return [self._estimate(name, X) for name in self._in_program]

    def _on_host(self, name: str, X: AnyArray) -> np.ndarray:
        """Run the estimator ``name`` on one data set without compiling it.

        The result is NaN if the data is not finite, or if the estimator raises a numerical error.
        """
        if np.isfinite(X).all():
            with contextlib.suppress(np.linalg.LinAlgError, FloatingPointError):
                # Copy the result, in case the function reuses its output buffer.
                return np.array(self._estimate(name, X))
        p = X.shape[1]
        return np.full((p, p), np.nan)
