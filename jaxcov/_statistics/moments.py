"""`Moments`: all that the estimator needs to know of some rows."""

import dataclasses
from typing import Any

from jax import Array
from jaxtyping import Float

from jaxcov._columns.labels import Labels, are_permuted, first_difference, labelled_pytree
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.float64 import KeepsPrecision, in_own_precision
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import centres
from jaxcov._statistics.data import Totals
from jaxcov._statistics.pairs import Pairs
from jaxcov._statistics.sums import Sums, merge


def _merge(first: Sums, second: Sums, m: Scalar, n: Scalar) -> Sums:
    return merge(first, second, m, n)[0]


@labelled_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Moments(KeepsPrecision):
    """The count, the mean and a band of the scatter matrix of some rows, made by `moments`.

    Two merge with ``+`` (or many with ``sum``) into the moments of all their rows. `fit`,
    `estimate` and `precision` take one in place of ``X``, and `tune` a list with one a fold.

    Attributes:
        scatter: ``scatter[i, d]`` sums the products of centred columns ``i`` and ``i + d``.
            With ``aweights`` it is in a unit of its own.
        count: The number of rows, each as many times as its ``fweights`` say unless those are
            traced.
        max_block_size: The largest blocks that the band is wide enough for.
    """

    scatter: Float[Array, "*batch p width"]
    _centre: Float[Array, "*batch 2 p"]
    count: int = dataclasses.field(metadata={"static": True})
    max_block_size: float = dataclasses.field(metadata={"static": True})
    _totals: Totals | None = None
    _pairs: Pairs | None = None
    _omit: bool = dataclasses.field(default=False, metadata={"static": True})
    _labels: Labels | None = None

    @property
    def _sums(self) -> Sums:
        return Sums(self.scatter, self._centre, self._totals, self._pairs)

    @property
    def columns(self) -> list[Any] | None:
        """The columns' labels, if the rows had any."""
        return None if self._labels is None else list(self._labels)

    @property
    def mean(self) -> Float[Array, "*batch p"]:
        """The mean of the rows."""
        return centres.rounded(self._centre)

    @in_own_precision
    def __add__(self, other: Any) -> "Moments":
        if isinstance(other, int) and other == 0:  # where sum() starts
            return self
        if not isinstance(other, Moments):
            return NotImplemented
        check_mergeable(self, other)
        omit, labels = self._omit or other._omit, self._labels or other._labels
        if not self.count or not other.count:
            return dataclasses.replace(self if self.count else other, _omit=omit, _labels=labels)
        counts = float(self.count), float(other.count)
        sums = run(_merge, (self._sums, other._sums), counts)
        cap = min(self.max_block_size, other.max_block_size)
        return moments_of(sums, self.count + other.count, cap, omit, labels)

    __radd__ = __add__

    def __repr__(self) -> str:
        *batch, p, _ = getattr(self.scatter, "shape", ("?", "?"))
        return f"Moments(count={self.count}, p={p}, max_block_size={self.max_block_size:g}" + (
            f", batch={tuple(batch)})" if batch else ")"
        )


def check_mergeable(first: Moments, second: Moments) -> None:
    """Refuse moments that describe different things."""
    if first.scatter.shape != second.scatter.shape:
        raise ValueError(
            f"Cannot merge {first!r} with {second!r}: both must have the same columns, "
            "batch and max_block_size."
        )
    if difference := first_difference(first._labels, second._labels):
        if are_permuted(first._labels or (), second._labels or ()):
            raise ValueError(
                f"Cannot merge Moments whose columns are in different orders: the second has "
                f"{difference}. A band cannot be reordered, so gather both in the same order."
            )
        warn(f"These Moments have other labels, such as {difference}. They merge by position.")


def moments_of(sums: Sums, count: int, cap: float, omit: bool, labels: Labels | None) -> Moments:
    """The public form of a sums."""
    scatter, centre, totals, pairs = sums
    if centre.dtype.itemsize == 8:
        centre = run(centres.portable, (centre,))
    return Moments(scatter, centre, count, cap, totals, pairs, omit, labels)
