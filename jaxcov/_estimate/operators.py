"""Implements the arithmetic operators of `Estimate`, and its NumPy and SciPy protocols."""

import abc
from collections.abc import Callable, Collection
from typing import Any, NoReturn, Self

import numpy as np
from jax import Array

from jaxcov._input.table import as_table
from jaxcov._runtime.arguments import scalar
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import Scalar


def _unsupported_error(reason: str) -> TypeError:
    """Return the error for an unsupported array operation, with ``reason`` in its message."""
    return TypeError(
        f"An Estimate is stored as a band matrix, and {reason}. Call to_dense() to get an array."
    )


def _addition_error() -> TypeError:
    return _unsupported_error(
        "does not support + or -. To add a ridge or a nugget, use add_diagonal(d)"
    )


def _read_factor(x: Scalar) -> Scalar:
    """Validate the number that an estimate is multiplied or divided by, which must be a scalar."""
    if isinstance(x, Operators) or np.ndim(x):
        raise _unsupported_error(
            "can only be multiplied or divided by a scalar. Use @ for a matrix product, or "
            "rescale(scales) to scale each column"
        )
    return scalar("The multiplier or divisor of an Estimate", x)


class Operators(abc.ABC):
    """A mixin that gives `Estimate` matrix products, and multiplication and division by a scalar.

    These operations work directly on the band matrix. Other arithmetic raises a ``TypeError`` that
    recommends ``to_dense``.
    """

    @abc.abstractmethod
    def __matmul__(self, v: Any) -> Array: ...

    @abc.abstractmethod
    def __rmatmul__(self, v: Any) -> Array: ...

    @abc.abstractmethod
    def _scaled(self, factor: Scalar) -> Self: ...

    def __mul__(self, factor: Scalar) -> Self:
        return self._scaled(_read_factor(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> Self:
        return self._scaled(1 / _read_factor(divisor))

    def _raise_on_addition(self, other: Any) -> NoReturn:
        raise _addition_error()

    __add__ = __radd__ = __sub__ = __rsub__ = _raise_on_addition

    def _raise_on_elementwise(self, *others: Any) -> NoReturn:
        raise _unsupported_error("does not support elementwise arithmetic")

    __rtruediv__ = __pow__ = __neg__ = __abs__ = _raise_on_elementwise

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any
    ) -> Array | Self:
        if ufunc in (np.add, np.subtract):
            raise _addition_error()
        if method == "__call__" and len(inputs) == 2 and not keywords:
            left, right = inputs
            if ufunc is np.matmul:
                return self @ right if left is self else self.__rmatmul__(left)
            if ufunc is np.multiply:
                return self * (right if left is self else left)
            if ufunc is np.divide and left is self:
                return self / right
        raise _unsupported_error(f"does not support numpy.{ufunc.__name__}")

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Collection[type],
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> Any:
        try:  # Most NumPy functions convert their argument by calling __array__.
            return np.empty(0).__array_function__(function, (np.ndarray,), args, keywords)
        except (TypeError, AttributeError) as error:
            raise _unsupported_error(f"numpy.{function.__name__} failed on it") from error

    def matvec(self, v: Any) -> np.ndarray:
        """Return ``self @ v`` as a NumPy array, so that SciPy can use it as a linear operator."""
        table = as_table(v, "the right-hand side", omit=True).replace(omit=False)
        values = np.asarray(table.array)
        # Normalise the vector, because an iterative solver's residuals can underflow in float32.
        size = np.nanmax(np.abs(values), initial=0) if values.dtype == np.float64 else 1
        if not 0 < size < np.inf:
            size = 1
        has_labels = table.labels or table.index
        operand = table.replace(array=values / size) if has_labels else values / size
        product = to_host(self @ operand)
        return size * product.astype(np.result_type(product, values))

    rmatvec = matmat = rmatmat = matvec
