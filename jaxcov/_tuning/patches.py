"""The columns that tuning looks at.

It chooses a few dozen numbers, which a few thousand columns settle as well as a million. So a wide
table is represented by evenly spread *patches* of itself, and a narrow one is padded to a round
size. Either way, nearby shapes share their compiled programs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._input.to_device import bucket
from jaxcov._linalg import banded
from jaxcov._runtime.programs import compiled
from jaxcov._statistics.data import Data
from jaxcov._statistics.sums import Sums

_BUDGET = 3072
_SHORTEST = 384
# A lag counts as correlated when its mean squared correlation is this many times pure noise's.
_ABOVE_NOISE = 1.5
# A taper is about this many times as wide as the correlations that it should keep.
_TAPER_PER_LAG = 4
_NARROWEST = 64


class Patches(NamedTuple):
    """Columns of the table, side by side.

    Attributes:
        columns: Each one's position in the table; -1 for padding.
        inside: Which to score: not those so near an end that their neighbours are missing.
        real: How many are not padding.
    """

    columns: Any
    inside: Any
    real: Any


def choose_patches(p: int, width: int, pad: bool) -> Patches:
    """The whole table if it is small enough, for bands of this width."""
    length = max(_SHORTEST, bucket(3 * width))
    count = max(_BUDGET // length, 2)
    if p <= count * length:
        index = np.arange(bucket(p) if pad else p, dtype=np.int32)
        return Patches(np.where(index < p, index, -1), index < p, np.int32(p))
    starts = ((np.arange(count) + 0.5) * p / count - length / 2).astype(np.int32)
    within, margin = np.arange(length, dtype=np.int32), -(-width // 2)
    inside = (within >= margin) & (within < length - margin)
    return Patches(
        (starts[:, None] + within).ravel(), np.tile(inside, count), np.int32(count * length)
    )


@compiled
def select_columns(data: Data, index: Any) -> Data:
    """Those columns, with zeros as padding."""
    return data.columns(
        lambda x: jnp.where(index[None, :] < 0, jnp.zeros((), x.dtype), x[:, index])
    )


@compiled
def select_sums(sums: Sums, index: Any) -> Sums:
    """The same for a sums. Nothing is known of products between two patches."""
    lag = jnp.arange(sums.scatter.shape[1])[None, :]
    partner = banded.take(
        jnp.pad(index, (0, 1), constant_values=-1), jnp.arange(len(index))[:, None] + lag
    )
    sums = sums.bands(lambda x: jnp.where(partner == index[:, None] + lag, x[index], 0))
    return sums._replace(centre=sums.centre[:, index])


@compiled
def _above_noise(data: Data, count: float, *, width: int) -> Array:
    """Each lag's mean squared correlation, as a multiple of pure noise's."""
    sums = Sums.of(data, width, movable=False)
    R = banded.correlation(sums.covariance(count, assume_centered=False))
    freedom = (count if sums.counts is None else sums.counts) - 1
    return jnp.sum(R * R * freedom, axis=0) / jnp.maximum(jnp.sum(R != 0, axis=0, dtype=R.dtype), 1)


def useful_width(data: Data, count: int, width: int) -> int:
    """No more diagonals than the correlations call for: a band's cost grows with their square."""
    correlated = np.asarray(_above_noise(data, float(count), width=width)) > _ABOVE_NOISE
    reach = int(np.max(np.flatnonzero(correlated), initial=1))
    return min(max(1 << (_TAPER_PER_LAG * reach - 1).bit_length(), _NARROWEST), width)
