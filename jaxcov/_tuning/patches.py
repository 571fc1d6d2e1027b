"""The columns that tuning looks at.

It chooses a few dozen numbers, which a few thousand columns settle as well as a million. So a wide
table is represented by evenly spread *patches* of itself, and a narrow one is padded to a round
size. Either way, nearby shapes share their compiled programs.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcov._columns.geometry import Space
from jaxcov._input.to_device import bucket
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._runtime.programs import compiled
from jaxcov._statistics.sums import Sums

# Up to this many columns a dense matrix is cheap, so the target may be one.
AFFORDABLE_P = 800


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

    columns: Any
    inside: Any
    real: Any
    space: Space | None = None


def choose_patches(p: int, width: int, pad: bool, gaps: bool = False) -> Patches:
    """The whole table if it is small enough, for bands of this width."""
    length = max(_SHORTEST, bucket(3 * width))
    count = max(_BUDGET // length, 2)
    if p <= count * length:
        index = np.arange(bucket(p) if pad else p, dtype=np.int32)
        return Patches(np.where(index < p, index, -1), index < p, np.int32(p))
    count = max(count // 2, 2) if gaps else count  # whose rows each cost a factorisation
    starts = ((np.arange(count) + 0.5) * p / count - length / 2).astype(np.int32)
    within, margin = np.arange(length, dtype=np.int32), -(-width // 2)
    inside = (within >= margin) & (within < length - margin)
    return Patches(
        (starts[:, None] + within).ravel(), np.tile(inside, count), np.int32(count * length)
    )


@functools.lru_cache(8)
def patches_of(space: Space, diagonals: int) -> Patches:
    """A small geometry as it is; of a large one, patches that lie within so many diagonals."""
    whole = space.p <= min(AFFORDABLE_P, diagonals)
    columns, seen = (
        (np.arange(space.p, dtype=np.int32), space) if whole else space.patches(diagonals)
    )
    return Patches(columns, columns >= 0, np.sum(columns >= 0, dtype=np.int32), seen)


@compiled
def select_sums(sums: Sums, patches: Patches) -> Sums:
    """Their sums. Nothing is known of products between two patches."""
    index, space = patches.columns, patches.space
    lag = jnp.arange(len(index) if space else sums.scatter.shape[1])[None, :]
    place = jnp.arange(len(index))[:, None]
    partner = banded.take(jnp.pad(index, (0, 1), constant_values=-1), place + lag)
    size = len(index) // space.copies if space else 0
    known = place // size == (place + lag) // size if space else partner == index[:, None] + lag

    def picked(band: Band) -> Band:
        return jnp.where(known, banded.entries(band, index[:, None], partner), 0)

    chosen = sums.bands(picked)._replace(
        centre=jnp.where(index[None, :] < 0, 0, sums.centre[:, index])
    )
    if (pairs := chosen.pairs) and space:  # a patch may have a pair's columns the other way round
        swap: Any = functools.partial(jnp.where, partner < index[:, None])
        chosen = chosen._replace(
            pairs=pairs._replace(
                first=swap(pairs.second, pairs.first), second=swap(pairs.first, pairs.second)
            )
        )
    return chosen
