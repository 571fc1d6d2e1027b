"""Computes and merges `Sums`: the mean and the band of the scatter matrix of a set of rows."""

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
from jaxcov._statistics.data import MORE_THAN_ONE, Data, Totals, effective_rows, too_few_rows


class Pairs(NamedTuple):
    """For each pair of columns, sums over the rows in which both columns are observed.

    Each field is a band with one entry per pair.

    Attributes:
        weight: The sum ``W`` of the weights of those rows, or their number if unweighted.
        squares: The sum ``Q`` of their squared weights, as in `Totals`.
        first: The weighted sum of the first column's deviations from its mean. It is needed only to
            recentre the scatter matrix at another mean.
        second: The same sum for the second column.
    """

    weight: Band
    squares: Band
    first: Band | None = None
    second: Band | None = None

    @classmethod
    def of(cls, data: Data, centre: Centre, width: int, movable: bool, period: int) -> "Pairs":
        """Compute the pairwise sums for data with missing values.

        For each pair of columns, the sums run over the rows in which both are observed. The sums of
        deviations `first` and `second`, which are needed to recentre at another mean, are computed
        only if ``movable`` is true. `products.band_of` explains ``period``.
        """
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
        """Return the pairwise sums for data with no missing values, as bands shaped as ``like``.

        ``weight`` and ``squares`` are the sums of the row weights and of their squares.
        """
        inside = banded.outer(jnp.ones_like(like[:, 0]), like.shape[1])
        return cls(
            weight=weight * inside,
            squares=squares * inside,
            first=jnp.zeros_like(like),
            second=jnp.zeros_like(like),
        )

    @property
    def effective_rows(self) -> Band:
        """The effective number of rows in which each pair of columns is observed."""
        return effective_rows(self.weight, self.squares)

    def moved(self, scatter: Band, offset: Float[Array, " p"]) -> tuple[Band, "Pairs"]:
        """Return the scatter band and the pairwise sums, recentred at ``mean - offset``."""
        assert self.first is not None and self.second is not None
        first_offset = offset[:, None]
        second_offset = banded.partners(offset, scatter.shape[1])
        first = self.first + first_offset * self.weight
        second = self.second + second_offset * self.weight
        scatter = scatter + first_offset * self.second + second_offset * first
        return scatter, self._replace(first=first, second=second)

    def covariance(self, scatter: Band) -> Band:
        """Convert a scatter band to the unbiased covariance of each pair of columns.

        Each column is centred at the mean of all its observed values. A pair with too few
        observations gets zero. Without missing values the divisor is ``W - Q / W``, where ``W`` and
        ``Q`` are the sums of the weights and of their squares. Without weights, that is ``n - 1``.
        """
        W = self.weight
        Q = self.squares
        inverse_weight = jnp.where(
            self.effective_rows[:, 0] < MORE_THAN_ONE, 0, 1 / nonzero(W[:, 0])
        )
        first_inverse = inverse_weight[:, None]
        second_inverse = banded.partners(inverse_weight, W.shape[1])
        divisor = W - Q * (first_inverse + second_inverse - W * first_inverse * second_inverse)
        defined = (first_inverse > 0) & (second_inverse > 0) & (divisor > 0)
        return scatter * jnp.where(defined, 1 / jnp.where(defined, divisor, 1), 0)


class Sums(NamedTuple):
    """The mean and the band of the scatter matrix of a set of rows.

    The number of rows is passed separately, because it is often a static value.

    Attributes:
        scatter: The band of the weighted sums of products of the centred columns.
        centre: The mean, as two rows that add up to it.
        totals: The sums of the row weights, if the rows are weighted.
        pairs: The sums for each pair of columns, if there are missing values.
    """

    scatter: Band
    centre: Centre
    totals: Totals[Array] | None = None
    pairs: Pairs | None = None

    @classmethod
    def about(
        cls, data: Data, centre: Centre, width: int, movable: bool, period: int = 1
    ) -> "Sums":
        """Compute the sums of the data's deviations from ``centre``, which is stored as given."""
        scatter = products.band_of(data, centre, width, period=period)
        totals = None if data.weights is None else data.weights.totals(data.mask)
        pairs = None if data.observed is None else Pairs.of(data, centre, width, movable, period)
        return cls(scatter, centre, totals, pairs)

    @classmethod
    def of(cls, data: Data, width: int, movable: bool = True, period: int = 1) -> "Sums":
        """Compute the mean and ``width`` diagonals of the scatter matrix of the unmasked rows.

        With missing values, the result can be merged or recentred only if ``movable`` is true.
        `products.band_of` explains ``period``.
        """
        centre, _ = find_centre(data)
        return cls.about(data, centre, width, movable, period).with_base(data.base)

    def with_base(self, base: Centre | None) -> "Sums":
        """Add back to the mean the offset ``base`` that was subtracted from the user's data."""
        if base is None:
            return self
        return self._replace(centre=centres.add(base, self.centre))

    def bands(self, change: Callable[[Band], Band]) -> "Sums":
        """Apply the function ``change`` to the scatter band and to each band of pairwise sums.

        The pairwise sums exist only for data with missing values.
        """
        return self._replace(scatter=change(self.scatter), pairs=jax.tree.map(change, self.pairs))

    def first_diagonals(self, width: int) -> "Sums":
        """Return the sums with every band truncated to its first ``width`` diagonals."""
        return self.bands(lambda band: band[:, :width])

    def effective_rows(self, count: Scalar) -> Scalar:
        """Return the effective number of rows, which is the row ``count`` if unweighted."""
        return count if self.totals is None else self.totals.effective_rows

    @property
    def counts(self) -> Array | None:
        """The effective number of rows, where weights or missing values affect it.

        It is a band with one entry per pair of columns if there are missing values, a scalar if
        there are only weights, and ``None`` otherwise.
        """
        if self.pairs is not None:
            return self.pairs.effective_rows
        if self.totals is not None:
            return self.totals.effective_rows
        return None

    def weight(self, count: Scalar) -> Scalar:
        """Return the total weight of the rows, which is the row ``count`` if unweighted."""
        return count if self.totals is None else self.totals.weight

    def scaled(self, factor: Scalar) -> "Sums":
        """Return the sums that would result from multiplying every row weight by ``factor``."""
        sums = self.bands(lambda band: factor * band)
        if sums.totals is not None:
            weight = factor * sums.totals.weight
            squares = factor**2 * sums.totals.squares
            sums = sums._replace(totals=Totals(weight, squares, sums.totals.unit))
        if sums.pairs is not None:  # the squares need factor**2, and have only factor so far
            sums = sums._replace(pairs=sums.pairs._replace(squares=factor * sums.pairs.squares))
        return sums

    def mean_products(self, count: Scalar, offset: Array) -> Band:
        """Return the band of the second moments of ``count`` rows about ``mean - offset``."""
        if self.pairs is None:
            weight = nonzero(jnp.asarray(self.weight(count), self.scatter.dtype))
            return self.scatter / weight + banded.outer(offset, self.scatter.shape[1])
        scatter, _ = self.pairs.moved(self.scatter, offset)
        return scatter / nonzero(self.pairs.weight)

    def covariance(self, count: Scalar, assume_centered: bool) -> Band:
        """Return the band of the sample covariance, given the number of rows ``count``.

        With ``assume_centered``, the mean is taken to be zero.
        """
        if assume_centered:
            value, correction = self.centre
            return self.mean_products(count, value + correction)
        if self.pairs is not None:
            return self.pairs.covariance(self.scatter)
        if self.totals is None:
            return self.scatter / (count - 1)
        divisor = self.totals.weight - self.totals.squares / self.totals.weight
        enough_rows = ~too_few_rows(self.totals.effective_rows, self.scatter.dtype)
        return self.scatter / nan_unless(enough_rows, divisor)


def alike(parts: Sequence[Sums], counts: Sequence[Scalar]) -> list[Sums]:
    """Convert several `Sums` to a common dtype, weight scale and set of optional fields.

    ``counts`` gives the number of rows in each of the ``parts``.

    A `Sums` holds the mean and the band of the scatter matrix of a set of rows.
    """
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
    """Rescale weighted sums so that their weights are expressed in multiples of ``2**unit``."""
    assert sums.totals is not None
    relabelled = sums._replace(totals=sums.totals._replace(unit=unit))
    return relabelled.scaled(jnp.exp2(sums.totals.unit - unit))


def _column_weights(sums: Sums, count: Scalar) -> Array:
    """Return the total weight of each column's observed values, for sums of ``count`` rows.

    Without missing values the result has a single entry, which applies to all columns.
    """
    weight = sums.weight(count) if sums.pairs is None else sums.pairs.weight[:, 0]
    return jnp.reshape(weight, -1).astype(sums.scatter.dtype)


def merge(first: Sums, second: Sums, m: Scalar, n: Scalar) -> tuple[Sums, Band]:
    """Merge the sums of ``m`` rows and of ``n`` rows, by the update of Chan, Golub and LeVeque.

    Returns:
        The sums of all the rows, and the rounding error of their scatter band.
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
    """Estimate how many array entries are in memory while one data set is processed.

    The result determines how many data sets of a batch are processed at once.
    """
    *_, rows, columns = first_array(data).shape
    p = columns if isinstance(data, Data) else rows
    return rows * columns + p * width


def _merged(first: Sums, second: Sums, m: Scalar, n: Scalar) -> Sums:
    """Merge the sums of ``m`` rows and of ``n`` rows, and discard the rounding error."""
    sums, _ = merge(first, second, m, n)
    return sums


def pooled(parts: Sequence[Sums], counts: Sequence[Scalar]) -> Sums:
    """Merge the `Sums` in ``parts``, which have ``counts`` rows, for each data set of a batch.

    A `Sums` holds the mean and the band of the scatter matrix of a set of rows.
    """
    total = parts[0]
    rows_so_far = counts[0]
    for part, count in zip(parts[1:], counts[1:], strict=True):
        total = run(_merged, (total, part), (rows_so_far, count))
        rows_so_far = rows_so_far + count
    return total
