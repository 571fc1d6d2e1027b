"""`Fold`: a training sample and its held-out rows, reduced once to what every candidate needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.options import Options
from jaxcov._data import summaries
from jaxcov._data.loading import Data
from jaxcov._data.summaries import Centre, Summary
from jaxcov._linalg import banded, lapack
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, nonzero, safe_sqrt
from jaxcov._results.assembly import Sample, sample_of_rows, sample_of_summary
from jaxcov._runtime import loops
from jaxcov._tuning.splits import Splits


class HeldOut(NamedTuple):
    """Rows about the training mean, in the data's units."""

    m: Float[Array, ""]  # how many
    squares: Float[Array, " p"]  # each column's mean square
    rows: Float[Array, "p m"] | None  # transposed; or fewer rows with the same products
    products: Band | None  # their mean products


class Fold(NamedTuple):
    """One split. The first of a set of folds is the fit to all rows, and holds nothing out."""

    sample: Sample
    held_out: HeldOut


def _root(products: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """``p`` rows with these products."""
    scale = banded.inverse_scale(jnp.diagonal(products))
    values, vectors = lapack.eigh(products * scale[:, None] * scale[None, :])
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]
    return root * safe_sqrt(jnp.diagonal(products))[:, None]


def hold_out(data: Data, centre: Centre, width: int | None) -> HeldOut:
    """The chosen rows, and if a ``width`` is given that band of their products."""
    values, base, mask = data
    count = jnp.asarray(len(values) if mask is None else jnp.sum(mask), values.dtype)
    rows = summaries.deviations(values, base, centre)
    rows = rows if mask is None else jnp.where(mask[:, None], rows, 0)
    products = None if width is None else summaries.gram(rows, width) / nonzero(count)
    return HeldOut(count, jnp.sum(rows * rows, axis=0) / nonzero(count), rows.T, products)


def fold_of_rows(
    values: Array,
    base: Centre | None,
    split: Splits,
    options: Options,
    *,
    width: int,
    rank: int,
    with_products: bool,
) -> Fold:
    """One fold of a data set."""
    training, index = split
    n = jnp.sum(training, dtype=values.dtype)
    sample = sample_of_rows(Data(values, base, training), n, options, width, rank)
    rows = Data(values[index], base, index >= 0)
    held_out = hold_out(rows, sample.centre, width if with_products else None)
    if len(index) > 4 * values.shape[1]:  # every candidate is scored on them, so make them few
        assert held_out.rows is not None
        held_out = held_out._replace(rows=_root(matmul(held_out.rows, held_out.rows.T)))
    return Fold(sample, held_out)


def fold_of_moments(
    parts: list[Summary], counts: Any, index: Any, options: Options, *, width: int
) -> Fold:
    """The fold that holds out one of these summaries; none of them if ``index`` is -1."""
    p, held = parts[0][0].shape
    # Products beyond the band serve the likelihood, with less and less effect.
    reach = p if held == p <= max(4 * width, 64) else min(held, max(2 * width, 64))
    dtype = jnp.result_type(*jax.tree.leaves(parts))
    scatters, centres = jax.tree.map(lambda *xs: jnp.stack([x.astype(dtype) for x in xs]), *parts)
    counts = jnp.asarray(counts, dtype)
    kept = jnp.where(jnp.arange(len(counts)) == index, 0, counts)

    def add(total: tuple[Summary, Array], part: tuple[Band, Centre, Array]) -> tuple[Any, None]:
        (summary, m), (scatter, centre, n) = total, part
        return (
            summaries.merge(summary, (jnp.where(n > 0, scatter, 0), centre), m, n)[0],
            m + n,
        ), None

    first, narrow = jnp.argmax(kept > 0), scatters[..., :width]
    start = (narrow[first], centres[first]), kept[first]
    (summary, n), _ = loops.scan(add, start, (narrow, centres, kept.at[first].set(0)))
    sample, m = sample_of_summary(summary, n, options), jnp.sum(counts - kept)
    gap = banded.outer(summaries.difference(centres[index], sample.centre), reach)
    products = jnp.where(m > 0, scatters[index, :, :reach] / nonzero(m) + gap, 0)
    rows = _root(banded.to_dense(products) * m) if reach == p else None
    return Fold(sample, HeldOut(m, products[:, 0], rows, products))
