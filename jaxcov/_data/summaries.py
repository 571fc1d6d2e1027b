"""`Summary`: the mean and the band of the scatter matrix of some rows, and how two merge."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._data import centres, products
from jaxcov._data.centres import Centre, find_centre
from jaxcov._data.loading import Data
from jaxcov._data.pairs import Pairs
from jaxcov._data.weights import Totals
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero, two_sum
from jaxcov._runtime.tracing import Scalar


class Summary(NamedTuple):
    """Rows reduced to sums. How many there were is kept beside it, since that is often static.

    Attributes:
        totals: The sums of their weights, if they had any.
        pairs: The sums for each pair of columns, if they had gaps.
    """

    scatter: Band
    centre: Centre
    totals: Totals | None = None
    pairs: Pairs | None = None

    def bands(self, f: Callable[[Band], Band]) -> "Summary":
        """With ``f`` applied to every band."""
        return self._replace(scatter=f(self.scatter), pairs=jax.tree.map(f, self.pairs))

    def narrowed(self, width: int) -> "Summary":
        """With no more diagonals than this."""
        return self.bands(lambda band: band[:, :width])

    def rows(self, count: Scalar) -> Scalar:
        """What its ``count`` rows are worth."""
        return count if self.totals is None else self.totals.rows

    @property
    def counts(self) -> Array | None:
        """What its rows are worth for each pair, or for all; ``None`` if that is their number."""
        sums = self.pairs or self.totals
        return None if sums is None else sums.rows

    def weight(self, count: Scalar) -> Scalar:
        """What they weigh."""
        return count if self.totals is None else self.totals.weight


def summarize_about(
    data: Data, centre: Centre, width: int, movable: bool, period: int = 1
) -> Summary:
    """The sums of the values about a centre, which is returned as it was given."""
    return Summary(
        products.band_of(data, centre, width, period=period),
        centre,
        data.weights and data.weights.totals(data.mask),
        None if data.seen is None else Pairs.of(data, centre, width, movable, period),
    )


def with_base(summary: Summary, base: Centre | None) -> Summary:
    """The summary of values that had ``base`` taken off, as that of the data."""
    return summary if base is None else summary._replace(centre=centres.add(base, summary.centre))


def summarize(data: Data, width: int, movable: bool = True, period: int = 1) -> Summary:
    """The summary of the chosen rows. Unless it is ``movable``, it will not merge or uncentre."""
    return with_base(summarize_about(data, find_centre(data)[0], width, movable, period), data.base)


def scaled(summary: Summary, factor: Scalar) -> Summary:
    """With every weight multiplied by a factor."""
    _, _, totals, pairs = summary = summary.bands(lambda band: factor * band)
    return summary._replace(
        totals=totals and Totals(factor * totals.weight, factor**2 * totals.squares, totals.unit),
        pairs=pairs and pairs._replace(squares=factor * pairs.squares),
    )


def alike(parts: Sequence[Summary], counts: Sequence[Scalar]) -> list[Summary]:
    """The same summaries in one float type and one unit of weight, with the same fields."""
    dtype = jnp.result_type(*(part.scatter for part in parts))
    weighted, gaps = any(part.totals for part in parts), any(part.pairs for part in parts)

    def filled(part: Summary, count: Scalar) -> Summary:
        totals = part.totals or Totals(count, count, 0)
        pairs = (part.pairs or Pairs.complete(part.scatter, *totals[:2])) if gaps else None
        part = part._replace(totals=totals if weighted else None, pairs=pairs)
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), part)

    parts = list(map(filled, parts, counts))
    units = [part.totals.unit for part in parts if part.totals]
    if not units:
        return parts
    unit = functools.reduce(jnp.maximum, units)
    parts = [scaled(part, jnp.exp2(own - unit)) for part, own in zip(parts, units, strict=True)]
    return [part._replace(totals=part.totals and part.totals._replace(unit=unit)) for part in parts]


def merge(first: Summary, second: Summary, m: Scalar, n: Scalar) -> tuple[Summary, Band]:
    """Pool summaries of ``m`` and ``n`` rows (Chan, Golub and LeVeque), and say what was lost."""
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
    return Summary(scatter, centre, totals, pairs), lost


def mean_products(summary: Summary, count: Scalar, offset: Array) -> Band:
    """The band of the mean products about a point from which the means lie at this offset."""
    scatter, _, _, pairs = summary
    if pairs is None:
        weight = nonzero(jnp.asarray(summary.weight(count), scatter.dtype))
        return scatter / weight + banded.outer(offset, scatter.shape[1])
    return pairs.moved(scatter, offset)[0] / nonzero(pairs.weight)


def covariance(summary: Summary, count: Scalar, assume_centered: bool) -> Band:
    """The band of the sample covariance."""
    scatter, centre, totals, pairs = summary
    if assume_centered:
        return mean_products(summary, count, centre[0] + centre[1])
    if pairs is not None:
        return pairs.covariance(scatter)
    return scatter / (
        count - 1 if totals is None else totals.weight - totals.squares / totals.weight
    )
