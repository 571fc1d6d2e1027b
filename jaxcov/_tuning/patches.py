"""The columns that tuning looks at.

It chooses a few dozen numbers, which a few thousand columns settle as well as a million. So a wide
table is represented by evenly spread *patches* of itself, and a narrow one is padded to a round
size. Either way, nearby shapes share their compiled programs.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcov._columns.geometry import Space
from jaxcov._estimate.regions import AFFORDABLE_P
from jaxcov._input.to_device import bucket
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray
from jaxcov._statistics.sums import Sums

# The columns in all the patches of a line, and at least in each.
_BUDGET = 3072
_SHORTEST = 384


class Patches(NamedTuple):
    """Columns of the table, side by side.

    Attributes:
        columns: Each one's position in the table; -1 for padding.
        inside: Which to score: not those so near an end that their neighbours are missing.
        real: How many are not padding.
        space: Where they lie, if the table has a geometry.
    """

    columns: AnyArray
    inside: AnyArray
    real: AnyArray
    space: Space | None = None


def _patches(columns: np.ndarray, inside: np.ndarray, space: Space | None = None) -> Patches:
    real = np.asarray(np.sum(columns >= 0), np.int32)
    return Patches(columns.astype(np.int32), inside, real, space)


def choose_patches(p: int, width: int, pad: bool, gaps: bool = False) -> Patches:
    """The patches of a line, for bands of this width: the whole of it, if it is short enough."""
    length = max(_SHORTEST, bucket(3 * width))
    count = max(_BUDGET // length, 2)
    if p <= count * length:
        index = np.arange(bucket(p) if pad else p)
        return _patches(np.where(index < p, index, -1), inside=index < p)
    if gaps:  # each row then costs a factorisation
        count = max(count // 2, 2)
    starts = ((np.arange(count) + 0.5) * p / count - length / 2).astype(np.int32)
    within = np.arange(length)
    margin = math.ceil(width / 2)
    inside = (within >= margin) & (within < length - margin)
    return _patches((starts[:, None] + within).ravel(), inside=np.tile(inside, count))


@functools.lru_cache(8)
def patches_of(space: Space, diagonals: int) -> Patches:
    """A small geometry as it is; of a large one, patches that lie within so many diagonals."""
    if space.p <= min(AFFORDABLE_P, diagonals):
        return _patches(np.arange(space.p), np.ones(space.p, bool), space)
    columns, observed = space.patches(diagonals)
    return _patches(columns, columns >= 0, observed)


@compiled
def select_sums(sums: Sums, patches: Patches) -> Sums:
    """The sums of the patches' columns. Nothing is known of products between two patches."""
    index = jnp.asarray(patches.columns)
    space = patches.space
    lag = jnp.arange(sums.scatter.shape[1] if space is None else len(index))[None, :]
    place = jnp.arange(len(index))[:, None]
    partner = banded.take(jnp.pad(index, (0, 1), constant_values=-1), place + lag)
    if space is None:
        in_one_patch = partner == index[:, None] + lag
    else:
        size = len(index) // space.copies
        in_one_patch = place // size == (place + lag) // size

    def picked(band: Band) -> Band:
        return jnp.where(in_one_patch, banded.entries(band, index[:, None], partner), 0)

    centre = jnp.where(index[None, :] < 0, 0, sums.centre[:, index])
    chosen = sums.bands(picked)._replace(centre=centre)
    pairs = chosen.pairs
    if pairs is None or space is None:
        return chosen
    assert pairs.first is not None and pairs.second is not None
    swapped = partner < index[:, None]  # a patch may have a pair's columns the other way round
    pairs = pairs._replace(
        first=jnp.where(swapped, pairs.second, pairs.first),
        second=jnp.where(swapped, pairs.first, pairs.second),
    )
    return chosen._replace(pairs=pairs)
