"""`Fold`: a training fit and its held-out rows, reduced once to what every candidate needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcov import _band, _scatter
from jaxcov._band import Band
from jaxcov._inputs import Data
from jaxcov._numerics import Scalar, nonzero, safe_sqrt
from jaxcov._options import Options
from jaxcov._scatter import Centre
from jaxcov._splits import Splits

Summary = tuple[Band, Centre]


class Fold(NamedTuple):
    """One split, in units that come from its training rows alone.

    Stacked along a first axis these are *folds*, of which the first is the fit to all rows and
    holds nothing out.
    """

    S: Band  # the training covariance
    n: Float[Array, ""]
    centre: Centre
    unit: Float[Array, " p"]  # what each column was divided by; zero leaves a constant one out
    count: Float[Array, ""]  # of held-out rows
    rows: Float[Array, "m p"] | None  # the held-out rows about the training mean, zero-padded
    products: Band | None  # their mean products


def _trained(summary: Summary, n: Scalar, count: Scalar, options: Options) -> Fold:
    scatter, centre = summary
    S = _scatter.covariance(scatter, centre, n, options.assume_centered)
    variance = S[:, 0]
    if not options.standardize:  # one unit for all, which only keeps squares within range
        variance = jnp.where(variance == 0, 0, jnp.mean(variance))
    return Fold(
        S=S * _band.outer(_band.inverse_scale(variance), S.shape[1]),
        n=jnp.asarray(n, S.dtype),
        centre=jnp.zeros_like(centre) if options.assume_centered else centre,
        unit=safe_sqrt(variance),
        count=jnp.asarray(count, S.dtype),
        rows=None,
        products=None,
    )


def _per_unit(fold: Fold) -> Float[Array, " p"]:
    return jnp.where(fold.unit == 0, 0, 1 / nonzero(fold.unit))


def with_rows(training: Summary, n: Scalar, held_out: Data, options: Options) -> Fold:
    """A fold that holds out these rows."""
    values, base, mask = held_out
    count = len(values) if mask is None else jnp.sum(mask, dtype=values.dtype)
    fold = _trained(training, n, count, options)
    rows = _scatter.deviations(values, base, fold.centre) * _per_unit(fold)[None, :]
    rows = rows if mask is None else jnp.where(mask[:, None], rows, 0)
    products = _scatter.scatter_about(rows, jnp.zeros_like(fold.centre), None, fold.S.shape[1])
    return fold._replace(rows=rows, products=products / nonzero(fold.count))


def from_rows(
    values: Array, base: Centre | None, splits: Splits, options: Options, *, width: int
) -> Fold:
    """The folds of one data set."""

    def one(split: tuple[Array, Array]) -> Fold:
        training, index = split
        summary = _scatter.summarize(values, base, training, width)
        n = jnp.sum(training, dtype=values.dtype)
        return with_rows(summary, n, Data(values[index], base, index >= 0), options)

    return lax.map(one, tuple(splits))


def from_moments(
    training: Summary, n: Array, held_out: Summary, count: Array, options: Options
) -> Fold:
    """The folds whose training and held-out rows have these stacked summaries."""

    def one(args: tuple[Summary, Array, Summary, Array]) -> Fold:
        training, n, (scatter, centre), count = args
        fold, width = _trained(training, n, count, options), scatter.shape[1]
        gap = _scatter.difference(centre, fold.centre)
        products = scatter / nonzero(fold.count) + _band.outer(gap, width)
        return fold._replace(products=products * _band.outer(_per_unit(fold), width))

    return lax.map(one, (training, n, held_out, count))
