"""How an `Estimate` behaves among NumPy's and SciPy's arrays and operators."""

import abc
from collections.abc import Callable, Collection
from typing import Any, NoReturn, Self

import numpy as np
from jax import Array

from jaxcov._input.table import as_table
from jaxcov._runtime.arguments import scalar
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import Scalar


def _not_an_array(reason: str) -> TypeError:
    return TypeError(
        f"An Estimate is stored as a band, and {reason}. Call its to_dense() for an array."
    )


def _no_sums() -> TypeError:
    return _not_an_array("has no entrywise sums; for a ridge or a nugget, use its add_diagonal(d)")


def _read_factor(x: Scalar) -> Scalar:
    if isinstance(x, Operators) or np.ndim(x):
        raise _not_an_array(
            "* and / take one number; @ multiplies matrices, and rescale(scales) scales each column"
        )
    return scalar("What an Estimate is scaled by", x)


class Operators(abc.ABC):
    """Products with vectors and with numbers keep the band. All else is sent to ``to_dense``."""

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

    def _refuse_sum(self, other: Any) -> NoReturn:
        raise _no_sums()

    __add__ = __radd__ = __sub__ = __rsub__ = _refuse_sum

    def _refuse(self, *others: Any) -> NoReturn:
        raise _not_an_array("has no entrywise arithmetic")

    __rtruediv__ = __pow__ = __neg__ = __abs__ = _refuse

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any
    ) -> Array | Self:
        if ufunc in (np.add, np.subtract):
            raise _no_sums()
        if method == "__call__" and len(inputs) == 2 and not keywords:
            left, right = inputs
            if ufunc is np.matmul:
                return self @ right if left is self else self.__rmatmul__(left)
            if ufunc is np.multiply:
                return self * (right if left is self else left)
            if ufunc is np.divide and left is self:
                return self / right
        raise _not_an_array(f"numpy.{ufunc.__name__} cannot take one")

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Collection[type],
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> Any:
        try:  # most of them convert their argument, through __array__
            return np.empty(0).__array_function__(function, (np.ndarray,), args, keywords)
        except (TypeError, AttributeError) as error:
            raise _not_an_array(f"numpy.{function.__name__} failed on one") from error

    def matvec(self, v: Any) -> np.ndarray:
        """``self @ v`` as a NumPy array, by which SciPy takes an estimate as an operator."""
        table = as_table(v, "the right-hand side", omit=True).replace(omit=False)
        values = np.asarray(table.array)
        # An iterative solver's residuals shrink below the range of float32.
        size = np.nanmax(np.abs(values), initial=0) if values.dtype == np.float64 else 1
        if not 0 < size < np.inf:
            size = 1
        has_labels = table.labels or table.index
        operand = table.replace(array=values / size) if has_labels else values / size
        product = to_host(self @ operand)
        return size * product.astype(np.result_type(product, values))

    rmatvec = matmat = rmatmat = matvec
