"""`Fold`: a training sample and its held-out rows, reduced once to what every candidate needs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import sample_of_rows, sample_of_sums
from jaxcov._linalg import banded, spectrum
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero
from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre, Rows
from jaxcov._statistics.data import Data
from jaxcov._statistics.products import band_of, gram, ones
from jaxcov._statistics.sample import Needs, Sample, weighted_deviations
from jaxcov._statistics.sums import Sums, alike, merge
from jaxcov._tuning.control import member, stack
from jaxcov._tuning.splits import Splits


class HeldOut(NamedTuple):
    """Rows about the training mean, in the data's units."""

    m: Float[Array, ""]  # how many, or their weight
    squares: Float[Array, " p"]  # each column's mean square
    rows: Float[Array, "p m"] | None  # transposed; or fewer rows with the same products
    products: Band | None  # their mean products


class Fold(NamedTuple):
    """One split. The first of a set of folds is the fit to all rows, and holds nothing out."""

    sample: Sample
    held_out: HeldOut


def _total_weight(data: Data) -> Array:
    if data.weights is not None:
        return data.weights.totals(data.mask).weight
    return jnp.asarray(
        len(data.values) if data.mask is None else jnp.sum(data.mask), data.values.dtype
    )


def hold_out(data: Data, centre: Centre, width: int | None, spread: Rows | None = None) -> HeldOut:
    """The chosen rows, and if a ``width`` is given that band of their products.

    With gaps, each mean is over the rows that have it. ``spread`` adds to the rows' products.
    """
    m, rows = _total_weight(data), weighted_deviations(data, centre)
    rows = rows if spread is None else jnp.vstack([rows, spread])
    weight = m if data.seen is None else band_of(data, centre, width or 1, ones, ones)
    products = None if width is None else gram(rows, width) / nonzero(weight)
    if data.seen is None:
        return HeldOut(m, jnp.sum(rows * rows, axis=0) / nonzero(m), rows.T, products)
    squares = jnp.sum(rows * rows, axis=0) / nonzero(weight[:, 0])
    return HeldOut(m, squares, rows.T * (m / nonzero(weight[:, :1])), products)


def divide(data: Data, split: Splits) -> tuple[Data, Data]:
    """A fold's training rows, and those that it holds out."""
    training, index = split
    held_out = data.pick_rows(lambda x: x[index])._replace(mask=index >= 0)
    return data._replace(mask=training), held_out


def with_few_rows(held_out: HeldOut) -> HeldOut:
    """Every candidate is scored on the held-out rows, so replace very many by ``p``."""
    rows = held_out.rows
    if rows is None or rows.shape[1] <= 4 * len(rows):
        return held_out
    return held_out._replace(rows=spectrum.root(matmul(rows, rows.T)))


def training_sample(training: Data, options: Options, wanted: Needs) -> Sample:
    """The sample of a fold's training rows."""
    assert training.mask is not None
    count = jnp.sum(training.mask, dtype=training.values.dtype)
    return sample_of_rows(training, count, options, wanted)


@compiled
def fold_of_rows(
    data: Data, split: Splits, options: Options, *, wanted: Needs, with_products: bool
) -> Fold:
    """One fold of a data set."""
    training, rows = divide(data, split)
    sample = training_sample(training, options, wanted)
    return Fold(
        sample,
        with_few_rows(hold_out(rows, sample.centre, wanted.width if with_products else None)),
    )


def _held_out_products(part: Sums, count: Array, centre: Centre, definite: bool) -> Band:
    offset = centres.difference(part.centre, centre)
    if part.pairs is None or not definite:
        return part.mean_products(count, offset)
    # A likelihood is unbounded on the pairs' own means. These understate the correlations by the
    # share that is missing, and are semi-definite.
    scale = banded.inverse_scale(part.pairs.weight[:, 0])
    return part.pairs.moved(part.scatter, offset)[0] * banded.outer(scale, part.scatter.shape[1])


@compiled
def fold_of_sums(
    parts: list[Sums],
    counts: Any,
    index: Any,
    options: Options,
    *,
    width: int,
    definite: bool,
    dense: bool,
) -> Fold:
    """The fold that holds out one of these sums; none of them if ``index`` is -1."""
    p, held = parts[0].scatter.shape
    # Products beyond the band serve the likelihood, with less and less effect.
    reach = p if dense or held == p <= max(4 * width, 64) else min(held, max(2 * width, 64))
    parts = alike(parts, list(counts))
    stacked = stack(jnp, parts)
    counts = jnp.asarray(counts, stacked.scatter.dtype)
    kept = jnp.arange(len(counts)) != index

    def add(total: tuple[Sums, Array], part: tuple[Sums, Array, Array]) -> tuple[Any, None]:
        (sums, m), (other, n, share) = total, part
        other = other.first_diagonals(width).scaled(share)
        return (merge(sums, other, m, n * share)[0], m + n * share), None

    start = parts[0].first_diagonals(width).scaled(0.0), jnp.zeros_like(counts[0])
    (sums, n), _ = loops.scan(add, start, (stacked, counts, kept.astype(counts.dtype)))
    sample, part = sample_of_sums(sums, n, options), member(stacked, index).first_diagonals(reach)
    m = jnp.where(index < 0, 0, part.weight(counts[index]))
    products = jnp.where(m > 0, _held_out_products(part, counts[index], sample.centre, definite), 0)
    rows = spectrum.root(banded.to_dense(products) * m) if reach == p else None
    return Fold(sample, HeldOut(m, products[:, 0], rows, products))
