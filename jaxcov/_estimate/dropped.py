"""Measures how much of the sample correlation thresholding has discarded, net of sampling noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks.thresholding import cutter_for
from jaxcov._columns.geometry import Indices, spread_evenly
from jaxcov._estimate.assembly import Recipe
from jaxcov._estimate.samples import sample_of
from jaxcov._linalg import banded
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.sample import Needs
from jaxcov._statistics.sums import Sums

# Data with many columns is checked on a few segments of consecutive columns. Each segment has at
# least `_SEGMENT_LENGTH` columns, and together they have about `_TOTAL_COLUMNS`.
_SEGMENT_LENGTH = 256
_TOTAL_COLUMNS = 1024
# The discarded correlation is reported only if it exceeds this number of standard errors.
_MIN_STANDARD_ERRORS = 4.0


class Dropped(NamedTuple):
    """A summary of the sample correlations that block thresholding discarded.

    Attributes:
        share: The discarded fraction of the sum of all squared correlations. It is zero if the
            discarded amount could be sampling noise.
        strongest: The largest absolute correlation in any discarded block.
    """

    share: Array
    strongest: Array


def columns_to_check(p: int, width: int) -> Indices:
    """Return the indices of the columns on which to measure the discarded correlation.

    If the number of columns ``p`` is small, all are returned. Otherwise the result covers evenly
    spaced segments of consecutive columns, each at least twice as long as the band's ``width``.
    """
    length = max(_SEGMENT_LENGTH, 2 * width)
    count = max(_TOTAL_COLUMNS // length, 1)
    if p <= 2 * count * length:
        return np.arange(p, dtype=np.int32)
    starts = spread_evenly(count, p) - length // 2
    return np.add.outer(starts, np.arange(length)).ravel().astype(np.int32)


def dropped_from(
    table: Data | Sums,
    multipliers: Array,
    count: Scalar,
    recipe: Recipe,
    looked_at: Array,
    *,
    width: int,
) -> Dropped:
    """Measure the sample correlation that thresholding discarded from one data set.

    Args:
        table: The data rows, or their sums of products.
        multipliers: The number that the fit multiplied each block by.
        count: The number of rows, excluding padding.
        recipe: The settings of the fit.
        looked_at: The indices of the columns to examine, from `columns_to_check`.
        width: The number of diagonals of the correlation matrix to examine.
    """
    if isinstance(table, Data):
        table = select_columns(table, looked_at)
    else:
        table = table.bands(lambda band: band[looked_at])._replace(
            centre=table.centre[:, looked_at]
        )
    sample = sample_of(table, count, Needs(width), assume_centered=recipe.options.assume_centered)
    R = banded.correlation(sample.S)
    in_same_segment = (
        banded.partners(looked_at, width) == looked_at[:, None] + jnp.arange(width)[None, :]
    )
    R = jnp.where(in_same_segment, R, 0)

    kept = banded.widen(cutter_for(recipe.layout).spread(multipliers)[looked_at], width)
    lost = (1 - recipe.options.shrinkage) * (1 - kept)
    rows = sample.n if sample.pair_rows is None else sample.pair_rows
    noise = jnp.where(R != 0, 1 / jnp.maximum(rows - 1, 1), 0)
    signal = R * R - noise
    lost_signal = banded.inner(lost * lost, signal)
    # If the true correlation is zero, the squared sample correlation has mean `noise` and variance
    # `2 * noise**2`. Each correlation appears twice in the symmetric matrix.
    error = 2 * jnp.sqrt(banded.inner(lost**4, noise * noise))
    share = lost_signal / banded.inner(jnp.ones_like(signal), signal)
    return Dropped(
        share=jnp.where(lost_signal > _MIN_STANDARD_ERRORS * error, share, 0),
        strongest=jnp.max(jnp.where(kept == 0, jnp.abs(R), 0)),
    )
