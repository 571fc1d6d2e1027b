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
    """Bands with an entry for each pair of columns.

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
        """The sums for some rows."""
        band = functools.partial(products.band_of, centre=centre, width=width, period=period)
        weight = squares = band(data, first=products.ones, second=products.ones)
        if data.weights is not None:
            by_squares = data._replace(weights=data.weights._replace(each=data.weights.squares))
            squares = band(by_squares, first=products.ones, second=products.ones)
        if not movable:
            return cls(weight, squares)
        return cls(
            weight, squares, band(data, second=products.ones), band(data, first=products.ones)
        )

    @classmethod
    def complete(cls, like: Band, weight: Scalar, squares: Scalar) -> "Pairs":
        """The sums for rows with no gaps."""
        inside = banded.outer(jnp.ones_like(like[:, 0]), like.shape[1])
        return cls(weight * inside, squares * inside, jnp.zeros_like(like), jnp.zeros_like(like))

    @property
    def effective_rows(self) -> Band:
        """The effective number of rows of each pair."""
        return effective_rows(self.weight, self.squares)

    def moved(self, scatter: Band, offset: Float[Array, " p"]) -> tuple[Band, "Pairs"]:
        """The scatter and the sums about a point from which the means lie at this offset."""
        assert self.first is not None and self.second is not None
        mine, theirs = offset[:, None], banded.partners(offset, scatter.shape[1])
        first, second = self.first + mine * self.weight, self.second + theirs * self.weight
        scatter = scatter + mine * self.second + theirs * first
        return scatter, self._replace(first=first, second=second)

    def covariance(self, scatter: Band) -> Band:
        """The unbiased covariance of each pair about its columns' own means, or zero.

        Without gaps the divisor is ``W - Q / W``, and without weights too it is ``n - 1``.
        """
        W, Q = self.weight, self.squares
        share = jnp.where(self.effective_rows[:, 0] < MORE_THAN_ONE, 0, 1 / nonzero(W[:, 0]))
        mine, theirs = share[:, None], banded.partners(share, W.shape[1])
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
    totals: Totals | None = None
    pairs: Pairs | None = None

    @classmethod
    def about(
        cls, data: Data, centre: Centre, width: int, movable: bool, period: int = 1
    ) -> "Sums":
        """The sums of the values about a centre, which is kept as it was given."""
        return cls(
            products.band_of(data, centre, width, period=period),
            centre,
            data.weights and data.weights.totals(data.mask),
            None if data.seen is None else Pairs.of(data, centre, width, movable, period),
        )

    @classmethod
    def of(cls, data: Data, width: int, movable: bool = True, period: int = 1) -> "Sums":
        """The sums of the chosen rows. Unless ``movable``, they will not merge or uncentre."""
        return cls.about(data, find_centre(data)[0], width, movable, period).with_base(data.base)

    def with_base(self, base: Centre | None) -> "Sums":
        """Those of values that had ``base`` taken off, as those of the data."""
        return self if base is None else self._replace(centre=centres.add(base, self.centre))

    def bands(self, f: Callable[[Band], Band]) -> "Sums":
        """With ``f`` applied to every band."""
        return self._replace(scatter=f(self.scatter), pairs=jax.tree.map(f, self.pairs))

    def first_diagonals(self, width: int) -> "Sums":
        """With no more diagonals than this."""
        return self.bands(lambda band: band[:, :width])

    def effective_rows(self, count: Scalar) -> Scalar:
        """What its ``count`` rows are worth."""
        return count if self.totals is None else self.totals.effective_rows

    @property
    def counts(self) -> Array | None:
        """What its rows are worth for each pair, or for all; ``None`` if that is their number."""
        known = self.pairs or self.totals
        return None if known is None else known.effective_rows

    def weight(self, count: Scalar) -> Scalar:
        """What they weigh."""
        return count if self.totals is None else self.totals.weight

    def scaled(self, factor: Scalar) -> "Sums":
        """With every weight multiplied by a factor."""
        _, _, totals, pairs = sums = self.bands(lambda band: factor * band)
        return sums._replace(
            totals=totals
            and Totals(factor * totals.weight, factor**2 * totals.squares, totals.unit),
            pairs=pairs and pairs._replace(squares=factor * pairs.squares),
        )

    def mean_products(self, count: Scalar, offset: Array) -> Band:
        """The band of the mean products about a point from which the means lie at this offset."""
        scatter, _, _, pairs = self
        if pairs is None:
            weight = nonzero(jnp.asarray(self.weight(count), scatter.dtype))
            return scatter / weight + banded.outer(offset, scatter.shape[1])
        return pairs.moved(scatter, offset)[0] / nonzero(pairs.weight)

    def covariance(self, count: Scalar, assume_centered: bool) -> Band:
        """The band of the sample covariance."""
        scatter, centre, totals, pairs = self
        if assume_centered:
            return self.mean_products(count, centre[0] + centre[1])
        if pairs is not None:
            return pairs.covariance(scatter)
        if totals is None:
            return scatter / (count - 1)
        divisor = totals.weight - totals.squares / totals.weight
        return scatter / nan_unless(~too_few(totals.effective_rows, scatter.dtype), divisor)


def alike(parts: Sequence[Sums], counts: Sequence[Scalar]) -> list[Sums]:
    """The same sums in one float type and one unit of weight, with the same fields."""
    dtype = jnp.result_type(*(part.scatter for part in parts))
    weighted, gaps = any(part.totals for part in parts), any(part.pairs for part in parts)

    def filled(part: Sums, count: Scalar) -> Sums:
        totals = part.totals or Totals(count, count, 0)
        pairs = (part.pairs or Pairs.complete(part.scatter, *totals[:2])) if gaps else None
        part = part._replace(totals=totals if weighted else None, pairs=pairs)
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), part)

    parts = list(map(filled, parts, counts))
    units = [part.totals.unit for part in parts if part.totals]
    if not units:
        return parts
    unit = functools.reduce(jnp.maximum, units)
    parts = [part.scaled(jnp.exp2(own - unit)) for part, own in zip(parts, units, strict=True)]
    return [part._replace(totals=part.totals and part.totals._replace(unit=unit)) for part in parts]


def merge(first: Sums, second: Sums, m: Scalar, n: Scalar) -> tuple[Sums, Band]:
    """Pool sums of ``m`` and ``n`` rows (Chan, Golub and LeVeque), and say what was lost."""
    first, second = alike([first, second], [m, n])
    mine, theirs = (
        jnp.reshape(x.weight(count) if x.pairs is None else x.pairs.weight[:, 0], -1).astype(
            x.scatter.dtype
        )
        for x, count in [(first, m), (second, n)]
    )
    gap, share = centres.difference(second.centre, first.centre), theirs / nonzero(mine + theirs)
    centre = centres.add(first.centre, jnp.stack([gap * share, jnp.zeros_like(gap)]))
    centre = jnp.where(mine[None, :] > 0, centre, second.centre)
    totals = pairs = None
    if first.totals and second.totals:
        totals = jax.tree.map(jnp.add, first.totals, second.totals)._replace(unit=first.totals.unit)
    if first.pairs and second.pairs:
        scatter, own = first.pairs.moved(first.scatter, -gap * share)
        added, other = second.pairs.moved(second.scatter, gap * (mine / nonzero(mine + theirs)))
        pairs = jax.tree.map(jnp.add, own, other)
    else:
        scatter = first.scatter
        added = second.scatter + banded.outer(gap, scatter.shape[1]) * (mine * share)[:, None]
    scatter, lost = two_sum(scatter, added)
    return Sums(scatter, centre, totals, pairs), lost


def footprint(data: Data | Sums, width: int) -> int:
    """About how many entries one data set's work holds, which sets how many go at once."""
    *_, rows, columns = first_array(data).shape
    return rows * columns + (columns if isinstance(data, Data) else rows) * width


def _merged(first: Sums, second: Sums, m: Scalar, n: Scalar) -> Sums:
    return merge(first, second, m, n)[0]


def pooled(parts: Sequence[Sums], counts: Sequence[Scalar]) -> Sums:
    """The sums of all their rows, for each data set."""
    total, m = parts[0], counts[0]
    for part, n in zip(parts[1:], counts[1:], strict=True):
        total, m = run(_merged, (total, part), (m, n)), m + n
    return total
