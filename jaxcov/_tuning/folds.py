"""`Fold`: a training fit and its held-out rows, reduced once to what every candidate needs."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._blocks.options import Options
from jaxcov._data import summaries
from jaxcov._data.loading import Data
from jaxcov._data.moments import Moments
from jaxcov._data.summaries import Centre, Summary
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero, safe_sqrt
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import Scalar
from jaxcov._tuning.splits import Splits, check_sizes

# How many times the usual held-out mean square marks a column as all but constant in training.
_SURPRISE = 10.0


class Fold(NamedTuple):
    """One split, in units that come from its training rows alone.

    Stacked along a first axis these are *folds*, of which the first is the fit to all rows and
    holds nothing out.
    """

    S: Band  # the training covariance
    n: Float[Array, ""]
    centre: Centre
    unit: Float[Array, " p"]  # what each column was divided by; zero leaves a constant one out
    m: Float[Array, ""]  # how many rows are held out
    rows: Float[Array, "p m"] | None  # the held-out rows about the training mean, transposed
    products: Band | None  # their mean products
    scored: Bool[Array, " p"]  # which columns count in the loss

    def where_scored(self, band: Band) -> Band:
        """The band with zeros in the rows and columns that do not count."""
        return jnp.where(banded.outer(self.scored, band.shape[1]), band, 0)


def _trained(summary: Summary, n: Scalar, count: Scalar, options: Options) -> Fold:
    scatter, centre = summary
    S = summaries.covariance(scatter, centre, n, options.assume_centered)
    variance = S[:, 0]
    if not options.standardize:  # one unit for all, which only keeps squares within range
        variance = jnp.where(variance == 0, 0, jnp.mean(variance))
    return Fold(
        S=S * banded.outer(banded.inverse_scale(variance), S.shape[1]),
        n=jnp.asarray(n, S.dtype),
        centre=jnp.zeros_like(centre) if options.assume_centered else centre,
        unit=safe_sqrt(variance),
        m=jnp.asarray(count, S.dtype),
        rows=None,
        products=None,
        scored=variance != 0,
    )


def _per_unit(fold: Fold) -> Float[Array, " p"]:
    return jnp.where(fold.unit == 0, 0, 1 / nonzero(fold.unit))


def _without_surprises(fold: Fold) -> Fold:
    """Leave out of the loss the columns whose held-out rows dwarf their training variance.

    No choice of λ₀ can mend such a variance, and its one huge term would outweigh every other
    column's. The fit is not touched.
    """
    assert fold.products is not None
    ratio = fold.products[:, 0] / nonzero(fold.S[:, 0])
    usual = jnp.fmax(jnp.nanmedian(jnp.where(fold.scored, ratio, jnp.nan)), 1)
    surprising = (fold.m > 0) & (ratio > _SURPRISE * usual)
    return fold._replace(scored=fold.scored & ~surprising)


def with_rows(training: Summary, n: Scalar, held_out: Data, options: Options) -> Fold:
    """A fold that holds out these rows."""
    values, base, mask = held_out
    count = len(values) if mask is None else jnp.sum(mask, dtype=values.dtype)
    fold = _trained(training, n, count, options)
    rows = summaries.deviations(values, base, fold.centre) * _per_unit(fold)[None, :]
    rows = rows if mask is None else jnp.where(mask[:, None], rows, 0)
    products = summaries.scatter_about(rows, jnp.zeros_like(fold.centre), None, fold.S.shape[1])
    return fold._replace(rows=rows.T, products=products / nonzero(fold.m))


@compiled
def from_rows(
    values: Array, base: Centre | None, splits: Splits, options: Options, *, width: int
) -> Fold:
    """The folds of one data set."""

    def one(split: tuple[Array, Array]) -> Fold:
        training, index = split
        summary = summaries.summarize(values, base, training, width)
        n = jnp.sum(training, dtype=values.dtype)
        held_out = Data(values[index], base, index >= 0)
        return _without_surprises(with_rows(summary, n, held_out, options))

    return lax.map(one, tuple(splits))


@compiled
def _from_summaries(
    training: list[Summary], n: Any, held_out: list[Summary], count: Any, options: Options
) -> Fold:
    def stacked(parts: list[Summary]) -> Summary:
        return jax.tree.map(lambda *xs: jnp.stack(xs), *parts)

    def one(args: tuple[Summary, Array, Summary, Array]) -> Fold:
        training, n, (scatter, centre), count = args
        fold, width = _trained(training, n, count, options), scatter.shape[1]
        gap = summaries.difference(centre, fold.centre)
        products = scatter / nonzero(fold.m) + banded.outer(gap, width)
        products *= banded.outer(_per_unit(fold), width)
        return _without_surprises(fold._replace(products=products))

    return lax.map(one, (stacked(training), n, stacked(held_out), count))


def from_moments(parts: Sequence[Moments], options: Options) -> Fold:
    """The folds that hold out each of these moments in turn."""
    counts = np.array([0, *(part.count for part in parts)], float)
    n = counts.sum() - counts
    check_sizes(n[1:].tolist(), counts[1:].tolist(), int(n[0]))
    others = ([*parts[:f], *parts[f + 1 :]] for f in range(len(parts)))
    training = [functools.reduce(Moments.__add__, group) for group in (parts, *others)]

    def stacked(moments: Sequence[Moments]) -> list[Summary]:
        return [(m.scatter, m._centre) for m in moments]

    # The fit to all rows holds nothing out, so any summary will do in that place.
    return _from_summaries(stacked(training), n, stacked([parts[0], *parts]), counts, options)
