"""How much of the sample's correlation a fit has dropped, beyond what noise would account for."""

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

# A wide table is judged on a few stretches, of at least so many columns each and in all.
_STRETCH = 256
_COLUMNS = 1024
# Standard errors by which what was dropped must stand out from noise.
_CLEAR = 4.0


class Dropped(NamedTuple):
    """What the blocks that failed their test took with them.

    Attributes:
        share: Their part of the sum of all squared correlations; zero if that may be noise.
        strongest: The largest correlation among them.
    """

    share: Array
    strongest: Array


def columns_to_look_at(p: int, width: int) -> Indices:
    """All the columns of a narrow table, or evenly spread stretches of a wide one."""
    length = max(_STRETCH, 2 * width)
    count = max(_COLUMNS // length, 1)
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
    """What one data set has lost within so many diagonals, among the columns ``looked_at``."""
    if isinstance(table, Data):
        table = select_columns(table, looked_at)
    else:
        table = table.bands(lambda band: band[looked_at])._replace(
            centre=table.centre[:, looked_at]
        )
    sample = sample_of(table, count, Needs(width), assume_centered=recipe.options.assume_centered)
    R = banded.correlation(sample.S)
    in_one_stretch = (
        banded.partners(looked_at, width) == looked_at[:, None] + jnp.arange(width)[None, :]
    )
    R = jnp.where(in_one_stretch, R, 0)

    kept = banded.widen(cutter_for(recipe.layout).spread(multipliers)[looked_at], width)
    lost = (1 - recipe.options.shrinkage) * (1 - kept)
    rows = sample.n if sample.pair_rows is None else sample.pair_rows
    noise = jnp.where(R != 0, 1 / jnp.maximum(rows - 1, 1), 0)
    signal = R * R - noise
    lost_signal = banded.inner(lost * lost, signal)
    # Each squared correlation of noise has a variance of twice its squared mean, and counts twice.
    error = 2 * jnp.sqrt(banded.inner(lost**4, noise * noise))
    share = lost_signal / banded.inner(jnp.ones_like(signal), signal)
    return Dropped(
        share=jnp.where(lost_signal > _CLEAR * error, share, 0),
        strongest=jnp.max(jnp.where(kept == 0, jnp.abs(R), 0)),
    )
