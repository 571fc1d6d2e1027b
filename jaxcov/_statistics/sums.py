"""`Sums`: the mean and the band of the scatter matrix of some rows, and how two merge."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero, two_sum
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import centres, products
from jaxcov._statistics.centres import Centre, find_centre
from jaxcov._statistics.data import Data, Totals
from jaxcov._statistics.pairs import Pairs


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

    def narrowed(self, width: int) -> "Sums":
        """With no more diagonals than this."""
        return self.bands(lambda band: band[:, :width])

    def rows(self, count: Scalar) -> Scalar:
        """What its ``count`` rows are worth."""
        return count if self.totals is None else self.totals.rows

    @property
    def counts(self) -> Array | None:
        """What its rows are worth for each pair, or for all; ``None`` if that is their number."""
        known = self.pairs or self.totals
        return None if known is None else known.rows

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
        divisor = count - 1 if totals is None else totals.weight - totals.squares / totals.weight
        return scatter / divisor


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
