"""`Sums`: the mean and the band of the scatter matrix of some rows, and how two merge."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless, nonzero, two_sum
from jaxcov._runtime.batches import first_array
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import centres, products
from jaxcov._statistics.centres import Centre, find_centre
from jaxcov._statistics.data import MORE_THAN_ONE, Data, Totals, effective_rows, too_few


class Pairs(NamedTuple):
    """Sums over the rows that have both of two columns, as bands with an entry for each pair.

    Attributes:
        weight: ``W`` of those rows; without weights, their count.
        squares: Their ``Q``.
        first: The weighted sum of the first column about its mean. Only moving the means needs it.
        second: The same for the second column.
    """

    weight: Band
    squares: Band
    first: Band | None = None
    second: Band | None = None

    @classmethod
    def of(cls, data: Data, centre: Centre, width: int, movable: bool, period: int) -> "Pairs":
        """The sums for rows with gaps. Only ``movable`` ones have `first` and `second`."""
        band = functools.partial(products.band_of, centre=centre, width=width, period=period)
        weight = band(data, first=products.ones, second=products.ones)
        squares = weight
        if data.weights is not None:
            by_squares = data._replace(weights=data.weights._replace(each=data.weights.squares))
            squares = band(by_squares, first=products.ones, second=products.ones)
        if not movable:
            return cls(weight, squares)
        first = band(data, first=products.centred, second=products.ones)
        second = band(data, first=products.ones, second=products.centred)
        return cls(weight, squares, first, second)

    @classmethod
    def complete(cls, like: Band, weight: Scalar, squares: Scalar) -> "Pairs":
        """The sums for rows with no gaps, whose totals are ``weight`` and ``squares``."""
        inside = banded.outer(jnp.ones_like(like[:, 0]), like.shape[1])
        return cls(
            weight=weight * inside,
            squares=squares * inside,
            first=jnp.zeros_like(like),
            second=jnp.zeros_like(like),
        )

    @property
    def effective_rows(self) -> Band:
        """The effective number of rows of each pair."""
        return effective_rows(self.weight, self.squares)

    def moved(self, scatter: Band, offset: Float[Array, " p"]) -> tuple[Band, "Pairs"]:
        """The scatter and the sums about a point from which the means lie at this offset."""
        assert self.first is not None and self.second is not None
        first_offset = offset[:, None]
        second_offset = banded.partners(offset, scatter.shape[1])
        first = self.first + first_offset * self.weight
        second = self.second + second_offset * self.weight
        scatter = scatter + first_offset * self.second + second_offset * first
        return scatter, self._replace(first=first, second=second)

    def covariance(self, scatter: Band) -> Band:
        """The unbiased covariance of each pair about its columns' own means, or zero.

        Without gaps the divisor is ``W - Q / W``, and without weights too it is ``n - 1``.
        """
        W = self.weight
        Q = self.squares
        share = jnp.where(self.effective_rows[:, 0] < MORE_THAN_ONE, 0, 1 / nonzero(W[:, 0]))
        mine = share[:, None]
        theirs = banded.partners(share, W.shape[1])
        divisor = W - Q * (mine + theirs - W * mine * theirs)
        known = (mine > 0) & (theirs > 0) & (divisor > 0)
        return scatter * jnp.where(known, 1 / jnp.where(known, divisor, 1), 0)


class Sums(NamedTuple):
    """Rows reduced to sums. How many there were is kept beside it, since that is often static.

    Attributes:
        totals: The sums of their weights, if they had any.
        pairs: The sums for each pair of columns, if they had gaps.
    """

    scatter: Band
    centre: Centre
    totals: Totals[Array] | None = None
    pairs: Pairs | None = None

    @classmethod
    def about(
        cls, data: Data, centre: Centre, width: int, movable: bool, period: int = 1
    ) -> "Sums":
        """The sums of the values about a centre, which is kept as it was given."""
        scatter = products.band_of(data, centre, width, period=period)
        totals = None if data.weights is None else data.weights.totals(data.mask)
        pairs = None if data.observed is None else Pairs.of(data, centre, width, movable, period)
        return cls(scatter, centre, totals, pairs)

    @classmethod
    def of(cls, data: Data, width: int, movable: bool = True, period: int = 1) -> "Sums":
        """The sums of the chosen rows. Unless ``movable``, they will not merge or uncentre."""
        centre, _ = find_centre(data)
        return cls.about(data, centre, width, movable, period).with_base(data.base)

    def with_base(self, base: Centre | None) -> "Sums":
        """The sums of the user's data, given these of values that had ``base`` taken off."""
        if base is None:
            return self
        return self._replace(centre=centres.add(base, self.centre))

    def bands(self, change: Callable[[Band], Band]) -> "Sums":
        """The sums with a change applied to every band."""
        return self._replace(scatter=change(self.scatter), pairs=jax.tree.map(change, self.pairs))

    def first_diagonals(self, width: int) -> "Sums":
        """The sums with no more diagonals than this."""
        return self.bands(lambda band: band[:, :width])

    def effective_rows(self, count: Scalar) -> Scalar:
        """The effective number of rows, of which there were ``count``."""
        return count if self.totals is None else self.totals.effective_rows

    @property
    def counts(self) -> Array | None:
        """The effective number of rows of each pair, or of all; ``None`` if that is their count."""
        if self.pairs is not None:
            return self.pairs.effective_rows
        if self.totals is not None:
            return self.totals.effective_rows
        return None

    def weight(self, count: Scalar) -> Scalar:
        """The total weight of the rows, of which there were ``count``."""
        return count if self.totals is None else self.totals.weight

    def scaled(self, factor: Scalar) -> "Sums":
        """The sums as they would be with every weight multiplied by a factor."""
        sums = self.bands(lambda band: factor * band)
        if sums.totals is not None:
            weight = factor * sums.totals.weight
            squares = factor**2 * sums.totals.squares
            sums = sums._replace(totals=Totals(weight, squares, sums.totals.unit))
        if sums.pairs is not None:  # their squares have had the factor once, and need it twice
            sums = sums._replace(pairs=sums.pairs._replace(squares=factor * sums.pairs.squares))
        return sums

    def mean_products(self, count: Scalar, offset: Array) -> Band:
        """The band of the mean products about a point from which the means lie at this offset."""
        if self.pairs is None:
            weight = nonzero(jnp.asarray(self.weight(count), self.scatter.dtype))
            return self.scatter / weight + banded.outer(offset, self.scatter.shape[1])
        scatter, _ = self.pairs.moved(self.scatter, offset)
        return scatter / nonzero(self.pairs.weight)

    def covariance(self, count: Scalar, assume_centered: bool) -> Band:
        """The band of the sample covariance."""
        if assume_centered:
            value, rest = self.centre
            return self.mean_products(count, value + rest)
        if self.pairs is not None:
            return self.pairs.covariance(self.scatter)
        if self.totals is None:
            return self.scatter / (count - 1)
        divisor = self.totals.weight - self.totals.squares / self.totals.weight
        enough_rows = ~too_few(self.totals.effective_rows, self.scatter.dtype)
        return self.scatter / nan_unless(enough_rows, divisor)


def alike(parts: Sequence[Sums], counts: Sequence[Scalar]) -> list[Sums]:
    """The same sums in one float type and one unit of weight, with the same fields."""
    dtype = jnp.result_type(*(part.scatter for part in parts))
    any_weighted = any(part.totals is not None for part in parts)
    any_missing = any(part.pairs is not None for part in parts)

    def filled(part: Sums, count: Scalar) -> Sums:
        totals: Totals = part.totals or Totals(weight=count, squares=count, unit=0)
        if any_weighted:
            part = part._replace(totals=totals)
        if any_missing and part.pairs is None:
            part = part._replace(pairs=Pairs.complete(part.scatter, totals.weight, totals.squares))
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), part)

    parts = [filled(part, count) for part, count in zip(parts, counts, strict=True)]
    if not any_weighted:
        return parts
    unit = functools.reduce(jnp.maximum, [part.totals.unit for part in parts if part.totals])
    return [_in_unit(part, unit) for part in parts]


def _in_unit(sums: Sums, unit: Array) -> Sums:
    """Weighted sums, with their weights in units of two to this power."""
    assert sums.totals is not None
    relabelled = sums._replace(totals=sums.totals._replace(unit=unit))
    return relabelled.scaled(jnp.exp2(sums.totals.unit - unit))


def _column_weights(sums: Sums, count: Scalar) -> Array:
    """The total weight behind each column's mean; without gaps, one entry for all."""
    weight = sums.weight(count) if sums.pairs is None else sums.pairs.weight[:, 0]
    return jnp.reshape(weight, -1).astype(sums.scatter.dtype)


def merge(first: Sums, second: Sums, m: Scalar, n: Scalar) -> tuple[Sums, Band]:
    """Pool sums of ``m`` and ``n`` rows (Chan, Golub and LeVeque).

    Returns:
        The sums of all the rows, and what rounding took from their scatter.
    """
    first, second = alike([first, second], [m, n])
    first_weight = _column_weights(first, m)
    second_weight = _column_weights(second, n)
    both_weights = nonzero(first_weight + second_weight)
    second_share = second_weight / both_weights

    step = centres.difference(second.centre, first.centre)
    centre = centres.add(first.centre, jnp.stack([step * second_share, jnp.zeros_like(step)]))
    centre = jnp.where(first_weight[None, :] > 0, centre, second.centre)

    totals = None
    if first.totals is not None and second.totals is not None:
        totals = Totals(
            weight=first.totals.weight + second.totals.weight,
            squares=first.totals.squares + second.totals.squares,
            unit=first.totals.unit,
        )

    pairs = None
    if first.pairs is not None and second.pairs is not None:
        first_share = first_weight / both_weights
        scatter, first_pairs = first.pairs.moved(first.scatter, -step * second_share)
        added, second_pairs = second.pairs.moved(second.scatter, step * first_share)
        pairs = jax.tree.map(jnp.add, first_pairs, second_pairs)
    else:
        scatter = first.scatter
        between = banded.outer(step, scatter.shape[1]) * (first_weight * second_share)[:, None]
        added = second.scatter + between
    scatter, lost = two_sum(scatter, added)
    return Sums(scatter, centre, totals, pairs), lost


def footprint(data: Data | Sums, width: int) -> int:
    """About how many entries one data set's work holds, which sets how many go at once."""
    *_, rows, columns = first_array(data).shape
    p = columns if isinstance(data, Data) else rows
    return rows * columns + p * width


def _merged(first: Sums, second: Sums, m: Scalar, n: Scalar) -> Sums:
    """The pooled sums of ``m`` and ``n`` rows, without what rounding lost."""
    sums, _ = merge(first, second, m, n)
    return sums


def pooled(parts: Sequence[Sums], counts: Sequence[Scalar]) -> Sums:
    """The sums of the rows of all these parts together, for each data set."""
    total = parts[0]
    rows_so_far = counts[0]
    for part, count in zip(parts[1:], counts[1:], strict=True):
        total = run(_merged, (total, part), (rows_so_far, count))
        rows_so_far = rows_so_far + count
    return total
