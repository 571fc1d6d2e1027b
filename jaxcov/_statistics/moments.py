"""Defines `Moments`, the mergeable summary statistics from which an estimate can be fitted."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._columns.columns import Columns, HasColumns, pytree_with_columns
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import as_float64, float64_if, in_own_precision
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import is_eager, static
from jaxcov._statistics import centres
from jaxcov._statistics.data import FAR_APART, Totals
from jaxcov._statistics.sums import Pairs, Sums, pooled


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Moments(HasColumns):
    """The row count, the mean and a band of the scatter matrix of a data set, from `moments`.

    Adding two `Moments` with ``+``, or many with ``sum``, gives the moments of all their rows
    together. `fit`, `estimate` and `precision` accept a `Moments` in place of ``X``, and `tune`
    accepts a list with one `Moments` per cross-validation fold.

    Attributes:
        scatter: ``scatter[i, d]`` is the sum of the products of centred columns ``i`` and
            ``i + d``. With ``aweights`` it is rescaled by an internal constant, and with a geometry
            the columns are in an internal order.
        count: The number of rows. Each row is counted ``fweights`` times, unless ``fweights`` is a
            traced value.
        max_block_size: The largest block size for which the band has enough diagonals.
    """

    scatter: Float[Array, "*batch p width"]
    _centre: Float[Array, "*batch 2 p"]
    count: int = static()
    max_block_size: float = static()
    _totals: Totals | None = None
    _pairs: Pairs | None = None
    _columns: Columns = Columns()

    @property
    def _sums(self) -> Sums:
        return Sums(self.scatter, self._centre, self._totals, self._pairs)

    @property
    def mean(self) -> Float[Array, "*batch p"]:
        """The sample mean of each column."""
        return self._columns.outward(centres.rounded(self._centre), -1)

    @in_own_precision
    def __add__(self, other: "Moments | int") -> "Moments":
        if isinstance(other, int) and other == 0:  # the initial value of sum()
            return self
        if not isinstance(other, Moments):
            return NotImplemented
        columns = common_columns([self, other])
        if not self.count or not other.count:
            return dataclasses.replace(self if self.count else other, _columns=columns)
        both = (self._sums, other._sums)
        counts = (float(self.count), float(other.count))
        wide = need_float64(both)
        with float64_if(wide):
            sums = pooled(as_float64(both) if wide else both, counts)
            cap = min(self.max_block_size, other.max_block_size)
            return moments_of(sums, self.count + other.count, cap, columns)

    __radd__ = __add__

    def __repr__(self) -> str:
        *batch, p, _ = getattr(self.scatter, "shape", ("?", "?"))
        fields = f"count={self.count}, p={p}, max_block_size={self.max_block_size:g}"
        if batch:
            fields += f", batch={tuple(batch)}"
        return f"Moments({fields})"


def common_columns(parts: Sequence[Moments]) -> Columns:
    """Return the column labels and geometry shared by `Moments` that are about to be merged.

    Raises:
        ValueError: If their shapes, labels or geometries are incompatible.
    """
    for part in parts:
        if part.scatter.shape != parts[0].scatter.shape:
            raise ValueError(
                f"Cannot merge {parts[0]!r} with {part!r}: both must have the same columns, "
                "batch and max_block_size."
            )
    return functools.reduce(Columns.merged, (part._columns for part in parts))


def _unit(sums: Sums) -> np.ndarray:
    """Return the exponent ``e`` such that the weights in ``sums`` were divided by ``2**e``."""
    return np.zeros(()) if sums.totals is None else to_host(sums.totals.unit)


def _log2_of_lightest_column(sums: Sums) -> np.ndarray:
    """Return the base-2 logarithm of the smallest nonzero total weight of any column."""
    weights = np.ones(1) if sums.pairs is None else to_host(sums.pairs.weight[..., 0])
    return _unit(sums) + np.log2(weights.min(axis=-1, where=weights > 0, initial=np.inf))


def need_float64(parts: Sequence[Sums]) -> bool:
    """Return whether merging the sums in ``parts`` requires float64.

    It does if there are both weights and missing values, and either one of the `Sums` is already in
    float64 or the weights differ too much in magnitude for float32 to hold them on a common scale.
    The result is false for traced values.
    """
    any_missing = any(part.pairs is not None for part in parts)
    any_weighted = any(part.totals is not None for part in parts)
    if not (any_missing and any_weighted and is_eager(parts)):
        return False
    if any(part.scatter.dtype == np.float64 for part in parts):
        return True
    common_unit = functools.reduce(np.maximum, map(_unit, parts))
    return any(np.any(_log2_of_lightest_column(part) < common_unit - FAR_APART) for part in parts)


def moments_of(sums: Sums, count: int, max_block_size: float, columns: Columns) -> Moments:
    """Wrap the internal `Sums` of ``count`` rows in a public `Moments` object.

    A `Sums` holds the mean and the band of the scatter matrix of a set of rows.
    """
    centre = sums.centre
    if centre.dtype.itemsize == 8:
        centre = run(centres.portable, (centre,))
    return Moments(sums.scatter, centre, count, max_block_size, sums.totals, sums.pairs, columns)
