"""Defines `Data`, which holds observations on a device with their weights and missing values.

Weights have the same meaning as in ``numpy.cov``. A row with frequency weight ``f`` and reliability
weight ``a`` has the weight ``f a``. With ``W = sum(f a)`` and ``Q = sum(f a²)``, the effective
number of rows is ``W² / Q``, and the sample covariance has the divisor ``W - Q / W``.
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

# Rounding can make the effective number of rows of a single row slightly greater than one.
MORE_THAN_ONE = 1 + 1e-5
# With missing values, all the weights of a column may be as small as 2**-FAR_APART times the
# largest weight. Below that, their squares and their products with the data would underflow in
# float32.
FAR_APART = 30
# The scaling exponent of weights that are all zero. It is smaller than any real exponent.
_NO_UNIT = -4000

ArrayT = TypeVar("ArrayT", np.ndarray, Array)
# Weights are NumPy arrays when first read, unless traced, and JAX arrays inside compiled code.
WeightT = TypeVar("WeightT", bound=AnyArray, covariant=True)
# A sum of weights over rows. For unweighted rows it may be the number of rows, as a Python number.
TotalT = TypeVar("TotalT", bound=AnyArray | float, covariant=True)


class Weights(NamedTuple, Generic[WeightT]):
    """The weights of the rows of a data set, with one entry per row after any batch axes.

    Below, ``f`` is the frequency weight of a row and ``a`` is its reliability weight.

    Attributes:
        each: The weight ``f a`` of each row.
        squares: ``f a²`` for each row.
        unit: The scaling exponent. ``a`` has been divided by ``2**unit``, so that its square
            neither overflows nor underflows.
        frequencies: ``f``, if it was given.
    """

    each: WeightT
    squares: WeightT
    unit: WeightT
    frequencies: WeightT | None = None

    @staticmethod
    def of(f: AnyArray | None, a: AnyArray | None) -> "Weights[AnyArray]":
        """Combine frequency weights ``f`` and reliability weights ``a``; one may be ``None``."""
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
        """Apply the function ``change`` to every field that has one entry per row."""
        return self._replace(
            each=change(self.each),
            squares=change(self.squares),
            frequencies=None if self.frequencies is None else change(self.frequencies),
        )

    def totals(self, mask: Array | None = None) -> "Totals[WeightT]":
        """Sum the weights over the rows where ``mask`` is true, or over all rows without a mask."""
        weight, squares = jax.tree.map(
            lambda x: _masked(x, mask).sum(axis=-1), (self.each, self.squares)
        )
        return Totals(weight, squares, self.unit)


class Totals(NamedTuple, Generic[TotalT]):
    """Sums over rows of the frequency weights ``f`` and the reliability weights ``a``.

    Attributes:
        weight: ``W = sum(f a)``.
        squares: ``Q = sum(f a²)``.
        unit: The scaling exponent: ``a`` has been divided by ``2**unit``.
    """

    weight: TotalT
    squares: TotalT
    unit: TotalT

    @property
    def effective_rows(self) -> TotalT:
        """The effective number of rows."""
        return effective_rows(self.weight, self.squares)


def _masked(by_row: AnyArray, mask: Array | None) -> AnyArray:
    """Set the per-row values ``by_row`` to zero where ``mask`` is false, if there is a mask."""
    return by_row if mask is None else jnp.where(mask, by_row, 0)


def effective_rows(weight: Any, squares: Any) -> Any:
    """Return the effective number of rows ``weight² / squares``, or zero if the weight is zero.

    The arguments are the sum of the weights and the sum of their squares, as NumPy or JAX arrays or
    scalars.
    """
    return weight * (weight / (squares + (squares == 0).astype(squares.dtype)))


class Data(NamedTuple):
    """A data matrix on a device, with its optional offset, row mask, weights and missing values.

    Attributes:
        values: The observations, one per row. The user's data is ``values + base``.
        base: A per-column offset that was subtracted before rounding, to preserve precision.
        mask: True for the rows to use; ``None`` if all are used.
        weights: The weights of the rows, if any.
        observed: False where an entry is missing, in which case its value may be NaN.
    """

    values: Array
    base: Array | None = None
    mask: Array | None = None
    weights: Weights | None = None
    observed: Array | None = None

    def pick_rows(self, pick: Callable[[Array], Array]) -> "Data":
        """Select rows of one data set, by applying ``pick`` to each array indexed by row.

        ``pick`` must index the first axis of its argument.
        """
        values, mask, observed = jax.tree.map(pick, (self.values, self.mask, self.observed))
        weights = None if self.weights is None else self.weights.by_row(pick)
        return self._replace(values=values, mask=mask, weights=weights, observed=observed)

    def pick_columns(self, pick: Callable[[Array], Array]) -> "Data":
        """Select columns, by applying ``pick`` to each array indexed by column.

        ``pick`` must index the last axis of its argument.
        """
        values, base, observed = jax.tree.map(pick, (self.values, self.base, self.observed))
        return self._replace(values=values, base=base, observed=observed)

    def only(self, chosen: Array) -> "Data":
        """Return the data with the rows masked out where the boolean array ``chosen`` is false."""
        return self._replace(mask=chosen if self.mask is None else self.mask & chosen)


def too_few_rows(rows: ArrayT, dtype: DTypeLike) -> ArrayT:
    """Return whether the effective number of rows is too close to 1 to estimate a covariance.

    The divisor ``W - Q / W`` of the weighted covariance then has no accurate digits in ``dtype``.
    """
    return rows < (1.001 if dtype == np.float32 else MORE_THAN_ONE)


def weights_span_too_wide(weights: np.ndarray) -> bool:
    """Return whether any positive weight is less than ``2**-FAR_APART`` times the largest."""
    least = np.min(weights, axis=-1, where=weights > 0, initial=np.inf)
    largest = np.max(weights, axis=-1, initial=0)
    return bool(np.any(least < largest * 2.0**-FAR_APART))


def select_columns(data: Data, index: AnyArray) -> Data:
    """Return the columns of the data at the positions ``index``; -1 gives a column of zeros."""

    def pick(x: Array) -> Array:
        return jnp.where(index[None, :] < 0, jnp.zeros((), x.dtype), x[:, index])

    return data.pick_columns(pick)


def values_in_each_column(data: Data) -> Array:
    """Return the effective number of observed values in each column of incomplete data."""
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
