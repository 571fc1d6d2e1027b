"""Run the user's estimators on a chunk of data sets, whatever they return and however they work."""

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
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import as_it_is_now
from jaxcov._tuning.result import Tuning


def as_matrix(result: Any, p: int, what: str) -> Array:
    """What a model or an estimator returned, as a dense ``p x p`` array."""
    result = result.estimate if isinstance(result, Tuning) else result
    matrix = result.to_dense() if isinstance(result, Estimate) else result
    if (shape := getattr(matrix, "shape", type(matrix).__name__)) != (p, p):
        raise ValueError(f"{what} must give a covariance matrix of shape {(p, p)}, got {shape}.")
    if not isinstance(matrix, Array):  # NumPy, pandas or SciPy sparse
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = read_square(matrix, what).array
    return jnp.asarray(matrix, jnp.promote_types(jnp.result_type(matrix), jnp.float32))


class Estimators:
    """Runs the user's functions on chunks like ``X``.

    Those that JAX can trace go into one program, where they share common work; the others run on
    the host.
    """

    def __init__(self, functions: Mapping[str, Callable[[Any], Any]], X: Array) -> None:
        self._functions = functions
        one = jax.ShapeDtypeStruct(X.shape[1:], X.dtype)
        self._traceable = [name for name in functions if self._can_trace(name, one)]
        entries = X.shape[2] * (X.shape[1] + 2 * X.shape[2])
        self._compiled = as_it_is_now(self._traced, (X,), entries=entries)

    def warm(self, X: Array) -> None:
        """Compile the traceable functions' program now, by running it on ``X``."""
        self._compiled(X)

    @property
    def all_compiled(self) -> bool:
        """Whether none of the user's Python runs for each data set."""
        return len(self._traceable) == len(self._functions)

    def _estimate(self, name: str, X: Any) -> Array:
        return as_matrix(self._functions[name](X), X.shape[1], f"Estimator {name!r}")

    def _can_trace(self, name: str, shape: jax.ShapeDtypeStruct) -> bool:
        try:
            jax.eval_shape(functools.partial(self._estimate, name), shape)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return False
        return True

    def _traced(self, X: Array) -> list[Array]:
        return [self._estimate(name, X) for name in self._traceable]

    def _on_host(self, name: str, X: Any) -> Any:
        with contextlib.suppress(np.linalg.LinAlgError, FloatingPointError):
            if np.isfinite(X).all():
                return self._estimate(name, X)
        return np.full((X.shape[1],) * 2, np.nan)  # this replicate failed

    def __call__(self, X: Array) -> tuple[Array, ...]:
        found = dict(zip(self._traceable, self._compiled(X), strict=True))
        for name in (name for name in self._functions if name not in found):
            stack = np.stack([self._on_host(name, x) for x in to_host(X).copy()])
            found[name] = jax.device_put(stack, X.sharding)
        return tuple(found[name] for name in self._functions)
