"""`Data`: rows on a device, with their gaps and their weights.

Weights mean what they do in ``numpy.cov``. With frequencies ``f`` and reliabilities ``a``, a row
weighs ``f a``. Rows with the sums ``W`` of ``f a`` and ``Q`` of ``f a²`` are worth ``W² / Q`` plain
ones, and their scatter's divisor is ``W - Q / W``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._linalg.numerics import matmul

# Rounding can make one row count as a little more than one.
MORE_THAN_ONE = 1 + 1e-5
# With gaps, a column may have only weights that are this many halvings below the largest. Past it
# their squares, and their products with the data, would leave float32.
FAR_APART = 30
# The unit of weights that are all zero: any other is larger.
_NO_UNIT = -4000


class Weights(NamedTuple):
    """One entry a row, after any batch axes.

    Attributes:
        each: ``f a``.
        squares: ``f a²``.
        unit: ``a`` is in units of two to this power, which keeps its squares in range.
        frequencies: ``f``, if it was given.
    """

    each: Any
    squares: Any
    unit: Any
    frequencies: Any = None

    @classmethod
    def of(cls, f: Any, a: Any) -> "Weights":
        """From NumPy or JAX arrays, of which one may be ``None``."""
        if a is None:
            return cls(f, f, 0 * f[..., 0], f)
        xp = a.__array_namespace__()
        largest = xp.max(a if xp is np else jax.lax.stop_gradient(a), axis=-1)
        mantissa, exponent = xp.frexp(largest)
        a = (
            a
            / xp.where(largest > 0, largest, 1)[..., None]
            * xp.where(largest > 0, mantissa, 1)[..., None]
        )
        each = a if f is None else f * a
        return cls(each, each * a, xp.where(largest > 0, exponent, _NO_UNIT).astype(a.dtype), f)

    def by_row(self, f: Any) -> "Weights":
        """With ``f`` applied to every field that has an entry a row."""
        return jax.tree.map(f, self._replace(unit=None))._replace(unit=self.unit)

    def totals(self, mask: Array | None = None) -> "Totals":
        """The sums over the chosen rows."""
        chosen = (x if mask is None else jnp.where(mask, x, 0) for x in (self.each, self.squares))
        weight, squares = (x.sum(axis=-1) for x in chosen)
        return Totals(weight, squares, self.unit)


class Totals(NamedTuple):
    """``W``, ``Q`` and their unit."""

    weight: Any
    squares: Any
    unit: Any

    @property
    def effective_rows(self) -> Any:
        """The effective number of rows."""
        return effective_rows(self.weight, self.squares)


def effective_rows(weight: Any, squares: Any) -> Any:
    """``W² / Q``, or zero."""
    return weight * (weight / (squares + (squares == 0).astype(squares.dtype)))


class Data(NamedTuple):
    """Rows ready to compute with. The user's data is ``values + base`` where ``mask`` is true.

    Where ``seen`` is false an entry is missing, and its value may be NaN.
    """

    values: Array
    base: Array | None = None
    mask: Array | None = None
    weights: Weights | None = None
    seen: Array | None = None

    def pick_rows(self, pick: Callable[[Array], Array]) -> "Data":
        """One data set's rows as picked from the first axis of each array."""
        values, mask, seen = jax.tree.map(pick, (self.values, self.mask, self.seen))
        return Data(values, self.base, mask, self.weights and self.weights.by_row(pick), seen)

    def pick_columns(self, pick: Callable[[Array], Array]) -> "Data":
        """Its columns as picked from the last axis."""
        values, base, seen = jax.tree.map(pick, (self.values, self.base, self.seen))
        return self._replace(values=values, base=base, seen=seen)

    def only(self, chosen: Array) -> "Data":
        """With other rows masked."""
        return self._replace(mask=chosen if self.mask is None else self.mask & chosen)


def too_few(rows: Any, dtype: Any) -> Any:
    """Whether this effective number of rows leaves no digits in the divisor ``W - Q / W``."""
    return rows < (1.001 if dtype == np.float32 else MORE_THAN_ONE)


def far_apart(weights: Any) -> bool:
    """Whether these weights on the host span more than `FAR_APART`."""
    least = np.min(weights, axis=-1, where=weights > 0, initial=np.inf)
    return bool(np.any(least < np.max(weights, axis=-1, initial=0) * 2.0**-FAR_APART))


def select_columns(data: Data, index: Any) -> Data:
    """Those columns, with zeros for -1."""
    return data.pick_columns(
        lambda x: jnp.where(index[None, :] < 0, jnp.zeros((), x.dtype), x[:, index])
    )


def values_in_each_column(data: Data) -> Array:
    """Their effective number, in rows with gaps."""
    assert data.seen is not None
    seen = data.seen.astype(data.values.dtype)
    sums = (jnp.ones(len(seen), seen.dtype),) * 2 if data.weights is None else data.weights[:2]
    return effective_rows(
        *(matmul(x if data.mask is None else jnp.where(data.mask, x, 0), seen) for x in sums)
    )
