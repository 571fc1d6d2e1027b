"""`Data`: rows on a device, with their gaps and their weights.

Weights mean what they do in ``numpy.cov``. With frequencies ``f`` and reliabilities ``a``, a row
weighs ``f a``. Rows with the sums ``W`` of ``f a`` and ``Q`` of ``f a²`` are worth ``W² / Q`` plain
ones, and their scatter's divisor is ``W - Q / W``.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcov._linalg.numerics import matmul
from jaxcov._runtime.tracing import AnyArray

# Rounding can make one row count as a little more than one.
MORE_THAN_ONE = 1 + 1e-5
# With gaps, a column may have only weights that are this many halvings below the largest. Past it
# their squares, and their products with the data, would leave float32.
FAR_APART = 30
# The unit of weights that are all zero: any other is larger.
_NO_UNIT = -4000

ArrayT = TypeVar("ArrayT", np.ndarray, Array)
# Weights are read on the host unless they are traced, and are used in programs.
WeightT = TypeVar("WeightT", bound=AnyArray, covariant=True)
# A sum over rows. Where they had no weights it may be their plain count.
TotalT = TypeVar("TotalT", bound=AnyArray | float, covariant=True)


class Weights(NamedTuple, Generic[WeightT]):
    """The weights of some rows: one entry a row, after any batch axes.

    Attributes:
        each: ``f a``.
        squares: ``f a²``.
        unit: ``a`` is in units of two to this power, which keeps its squares in range.
        frequencies: ``f``, if it was given.
    """

    each: WeightT
    squares: WeightT
    unit: WeightT
    frequencies: WeightT | None = None

    @staticmethod
    def of(f: AnyArray | None, a: AnyArray | None) -> "Weights[AnyArray]":
        """The weights with these frequencies and reliabilities, of which one may be ``None``."""
        if a is None:
            assert f is not None
            return Weights(each=f, squares=f, unit=0 * f[..., 0], frequencies=f)
        xp = a.__array_namespace__()
        largest = xp.max(a if xp is np else jax.lax.stop_gradient(a), axis=-1)
        mantissa, exponent = xp.frexp(largest)
        has_any = largest > 0
        relative = a / xp.where(has_any, largest, 1)[..., None]
        in_unit = relative * xp.where(has_any, mantissa, 1)[..., None]
        each = in_unit if f is None else f * in_unit
        unit = xp.where(has_any, exponent, _NO_UNIT).astype(in_unit.dtype)
        return Weights(each=each, squares=each * in_unit, unit=unit, frequencies=f)

    def by_row(self, change: Callable[[WeightT], WeightT]) -> "Weights[WeightT]":
        """The weights with a change applied to every field that has an entry a row."""
        return self._replace(
            each=change(self.each),
            squares=change(self.squares),
            frequencies=None if self.frequencies is None else change(self.frequencies),
        )

    def totals(self, mask: Array | None = None) -> "Totals[WeightT]":
        """The sums of the weights, over the rows where ``mask`` is true."""
        weight, squares = jax.tree.map(
            lambda x: _masked(x, mask).sum(axis=-1), (self.each, self.squares)
        )
        return Totals(weight, squares, self.unit)


class Totals(NamedTuple, Generic[TotalT]):
    """The sums of some rows' weights.

    Attributes:
        weight: ``W``.
        squares: ``Q``.
        unit: As in `Weights`.
    """

    weight: TotalT
    squares: TotalT
    unit: TotalT

    @property
    def effective_rows(self) -> TotalT:
        """The effective number of rows."""
        return effective_rows(self.weight, self.squares)


def _masked(by_row: AnyArray, mask: Array | None) -> AnyArray:
    """A value for each row, with zeros where ``mask`` is false."""
    return by_row if mask is None else jnp.where(mask, by_row, 0)


def effective_rows(weight: Any, squares: Any) -> Any:
    """``W² / Q``, or zero where there is no weight, for NumPy's or JAX's arrays and scalars."""
    return weight * (weight / (squares + (squares == 0).astype(squares.dtype)))


class Data(NamedTuple):
    """Rows ready to compute with. The user's data is ``values + base`` where ``mask`` is true.

    Where ``observed`` is false an entry is missing, and its value may be NaN.
    """

    values: Array
    base: Array | None = None
    mask: Array | None = None
    weights: Weights | None = None
    observed: Array | None = None

    def pick_rows(self, pick: Callable[[Array], Array]) -> "Data":
        """One data set's rows as picked from the first axis of each array."""
        values, mask, observed = jax.tree.map(pick, (self.values, self.mask, self.observed))
        weights = None if self.weights is None else self.weights.by_row(pick)
        return self._replace(values=values, mask=mask, weights=weights, observed=observed)

    def pick_columns(self, pick: Callable[[Array], Array]) -> "Data":
        """The data's columns as picked from the last axis of each array."""
        values, base, observed = jax.tree.map(pick, (self.values, self.base, self.observed))
        return self._replace(values=values, base=base, observed=observed)

    def only(self, chosen: Array) -> "Data":
        """The data with all but the chosen rows masked."""
        return self._replace(mask=chosen if self.mask is None else self.mask & chosen)


def too_few(rows: ArrayT, dtype: DTypeLike) -> ArrayT:
    """Whether this effective number of rows leaves no digits in the divisor ``W - Q / W``."""
    return rows < (1.001 if dtype == np.float32 else MORE_THAN_ONE)


def far_apart(weights: np.ndarray) -> bool:
    """Whether these weights on the host span more than `FAR_APART` halvings."""
    least = np.min(weights, axis=-1, where=weights > 0, initial=np.inf)
    largest = np.max(weights, axis=-1, initial=0)
    return bool(np.any(least < largest * 2.0**-FAR_APART))


def select_columns(data: Data, index: AnyArray) -> Data:
    """The data's columns at these positions, with zeros for -1."""

    def pick(x: Array) -> Array:
        return jnp.where(index[None, :] < 0, jnp.zeros((), x.dtype), x[:, index])

    return data.pick_columns(pick)


def values_in_each_column(data: Data) -> Array:
    """The effective number of values in each column of rows with gaps."""
    assert data.observed is not None
    observed = data.observed.astype(data.values.dtype)
    if data.weights is None:
        each = jnp.ones(len(observed), observed.dtype)
        squares = each
    else:
        each = data.weights.each
        squares = data.weights.squares
    return effective_rows(
        matmul(_masked(each, data.mask), observed), matmul(_masked(squares, data.mask), observed)
    )
