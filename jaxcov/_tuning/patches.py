"""Select the subset of the columns on which tuning runs.

Tuning chooses a few dozen parameters, which a few thousand columns determine as well as a million
do. Data with many columns is therefore represented by *patches*, which are evenly spaced groups of
neighbouring columns. Data with few columns is padded to a round number of columns. In both cases,
data sets of similar shapes share their compiled code.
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

# For columns in one dimension: the total number of columns in all patches, and the minimum number
# in each patch.
_TOTAL_PATCH_COLUMNS = 3072
_MIN_PATCH_LENGTH = 384


class Patches(NamedTuple):
    """The columns on which tuning runs: groups of neighbouring columns (patches), concatenated.

    Attributes:
        columns: The index of each selected column in the full data, or -1 for padding.
        inside: A mask of the columns to include in the loss. It excludes padding, and columns so
            close to the edge of a patch that some of their neighbours were not selected.
        real: The number of columns that are not padding.
        space: The positions of the selected columns, if the data has a geometry.
    """

    columns: AnyArray
    inside: AnyArray
    real: AnyArray
    space: Space | None = None


def _patches(columns: np.ndarray, inside: np.ndarray, space: Space | None = None) -> Patches:
    real = np.asarray(np.sum(columns >= 0), np.int32)
    return Patches(columns.astype(np.int32), inside, real, space)


def first_columns(count: int, pad: bool) -> Patches:
    """Select the first ``count`` columns to tune on, and with ``pad`` round their number up."""
    index = np.arange(bucket(count) if pad else count)
    return _patches(np.where(index < count, index, -1), inside=index < count)


def choose_patches(p: int, width: int, pad: bool, has_missing: bool = False) -> Patches:
    """Select evenly spaced groups of consecutive columns to tune on, or all columns if few.

    Args:
        p: The number of columns in the data.
        width: The number of diagonals of the estimate, which sets the length of each group.
        pad: Whether to pad to a round number of columns when all columns are selected.
        has_missing: Whether the data has missing values, in which case fewer groups are selected.
    """
    length = max(_MIN_PATCH_LENGTH, bucket(3 * width))
    count = max(_TOTAL_PATCH_COLUMNS // length, 2)
    if p <= count * length:
        return first_columns(p, pad)
    # With missing values, each row needs its own factorisation, so use fewer patches.
    if has_missing:
        count = max(count // 2, 2)
    starts = ((np.arange(count) + 0.5) * p / count - length / 2).astype(np.int32)
    within = np.arange(length)
    margin = math.ceil(width / 2)
    inside = (within >= margin) & (within < length - margin)
    return _patches((starts[:, None] + within).ravel(), inside=np.tile(inside, count))


@functools.lru_cache(8)
def patches_of(space: Space, diagonals: int) -> Patches:
    """Select the columns to tune on, for columns with the grid or site positions ``space``.

    A small geometry is used in full. From a large one, groups of neighbouring columns are selected,
    each small enough for its covariance to fit in a band of ``diagonals`` diagonals.
    """
    if space.p <= min(AFFORDABLE_P, diagonals):
        return _patches(np.arange(space.p), np.ones(space.p, bool), space)
    columns, observed = space.patches(diagonals)
    return _patches(columns, columns >= 0, observed)


@compiled
def select_sums(sums: Sums, patches: Patches) -> Sums:
    """Restrict the sufficient statistics ``sums`` to the columns selected in ``patches``.

    A patch is a small set of neighbouring columns, on which tuning runs to save time.
    Cross-products between columns of different patches are unknown, and are set to zero.
    """
    index = jnp.asarray(patches.columns)
    space = patches.space
    lag = jnp.arange(sums.scatter.shape[1] if space is None else len(index))[None, :]
    position = jnp.arange(len(index))[:, None]
    partner = banded.take(jnp.pad(index, (0, 1), constant_values=-1), position + lag)
    if space is None:
        in_one_patch = partner == index[:, None] + lag
    else:
        size = len(index) // space.copies
        in_one_patch = position // size == (position + lag) // size

    def picked(band: Band) -> Band:
        return jnp.where(in_one_patch, banded.entries(band, index[:, None], partner), 0)

    centre = jnp.where(index[None, :] < 0, 0, sums.centre[:, index])
    chosen = sums.bands(picked)._replace(centre=centre)
    pairs = chosen.pairs
    if pairs is None or space is None:
        return chosen
    assert pairs.first is not None and pairs.second is not None
    # A patch may list the two columns of a pair in the opposite order to the full data.
    swapped = partner < index[:, None]
    pairs = pairs._replace(
        first=jnp.where(swapped, pairs.second, pairs.first),
        second=jnp.where(swapped, pairs.first, pairs.second),
    )
    return chosen._replace(pairs=pairs)
