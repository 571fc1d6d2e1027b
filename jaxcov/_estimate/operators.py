"""How an `Estimate` behaves among NumPy's and SciPy's arrays and operators."""

from typing import Any, NoReturn, Self

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._input.table import as_table
from jaxcov._runtime.arguments import scalar
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.tracing import Scalar

_NOT_AN_ARRAY = "An Estimate is stored as a band, and {}. Call its to_dense() for an array."


class Operators:
    """Products with vectors and with numbers keep the band. All else is sent to ``to_dense``."""

    def __matmul__(self, v: Any) -> Array:
        raise NotImplementedError

    def _scaled(self, factor: Scalar) -> Self:
        raise NotImplementedError

    def __rmatmul__(self, v: Any) -> Array:
        raise NotImplementedError

    @staticmethod
    def _number(x: Any) -> Scalar:
        if isinstance(x, Operators) or np.ndim(x):
            raise TypeError(_NOT_AN_ARRAY.format("* and / take one number; @ multiplies matrices"))
        return scalar("What an Estimate is scaled by", x)

    def __mul__(self, factor: Any) -> Self:
        return self._scaled(self._number(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        return self._scaled(1 / self._number(divisor))

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError(_NOT_AN_ARRAY.format("has no entrywise arithmetic"))

    __add__ = __radd__ = __sub__ = __rsub__ = __rtruediv__ = __pow__ = __neg__ = __abs__ = _refuse

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__" and len(inputs) == 2 and not keywords:
            first = inputs[0] is self
            other = inputs[1] if first else inputs[0]
            if ufunc is np.matmul:
                return self @ other if first else self.__rmatmul__(other)
            if ufunc is np.multiply or (ufunc is np.divide and first):
                return self * other if ufunc is np.multiply else self / other
        raise TypeError(_NOT_AN_ARRAY.format(f"numpy.{ufunc.__name__} cannot take one"))

    def __array_function__(self, f: Any, types: Any, args: Any, keywords: Any) -> Any:
        try:  # most of them convert their argument, through __array__
            return np.empty(0).__array_function__(f, (np.ndarray,), args, keywords)
        except (TypeError, AttributeError) as error:
            raise TypeError(_NOT_AN_ARRAY.format(f"numpy.{f.__name__} failed on one")) from error

    def matvec(self, v: Any) -> NDArray[Any]:
        """``self @ v`` as a NumPy array, by which SciPy takes an estimate as an operator."""
        table = as_table(v, "the right-hand side", omit=True).replace(omit=False)
        v = np.asarray(table.array)
        # An iterative solver's residuals shrink below the range of float32.
        size = np.nanmax(np.abs(v), initial=0) if v.dtype == np.float64 else 1
        size = size if 0 < size < np.inf else 1
        product = to_host(
            self @ (table.replace(array=v / size) if table.labels or table.index else v / size)
        )
        return size * product.astype(np.result_type(product, v))

    rmatvec = matmat = rmatmat = matvec
