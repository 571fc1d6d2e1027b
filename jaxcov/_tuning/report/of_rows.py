"""Findings about the rows: whether a few of them dwarf all the others."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._linalg.numerics import magnitude
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics import centres, products
from jaxcov._statistics.data import Data
from jaxcov._tuning.plain_rows import PlainRows, standardized

# A wild row is this many times the usual squared distance from the mean, and such rows matter when
# they hold this share of all the variance.
_WILD = 50.0
_WILD_SHARE = 0.25
# So many are named.
_NAMED = 3
# The third quartile of the size of a standard normal variable.
_QUARTILE = 1.15


def _sizes_in_robust_units(rows: PlainRows) -> AnyArray:
    """Each row's squared distance from the medians, in units that a few rows cannot inflate."""
    xp = rows.values.__array_namespace__()
    Z = standardized(rows.values, most=rows.values.shape[1])
    counts = rows.live[:, None] if rows.seen is None else rows.live[:, None] & rows.seen
    last = xp.maximum(xp.sum(counts, axis=0, keepdims=True) - 1, 0)
    ascending = xp.sort(xp.where(counts, Z, np.inf), axis=0)
    distances = xp.where(counts, xp.abs(Z - xp.take_along_axis(ascending, last // 2, 0)), 0)
    ascending = xp.sort(xp.where(counts, distances, np.inf), axis=0)
    # A column that mostly has one value, such as rain, has no such unit, and keeps its own.
    varies_often = xp.take_along_axis(ascending, last // 2, 0) > 0
    unit = xp.where(varies_often, xp.take_along_axis(ascending, 3 * last // 4, 0) / _QUARTILE, 1)
    return xp.sum(xp.minimum(distances / unit, 1e12) ** 2, axis=1)


@compiled
def _sizes_in_own_units(table: Data) -> Array:
    """A multiple of each row's squared distance from the mean, over all of the table's columns."""
    centre, _ = centres.find_centre(table)
    rows = products.centred(table, centre)
    return jnp.sum((rows / magnitude(rows)) ** 2, axis=1)


def _sizes_of_plain_rows(rows: PlainRows) -> AnyArray:
    """`_sizes_in_own_units`, for rows that are the whole table. It compiles nothing."""
    xp = rows.values.__array_namespace__()
    centred = rows.values - rows.values[:1]
    centred = centred - xp.mean(centred, axis=0, keepdims=True)
    largest = xp.maximum(xp.max(xp.abs(centred)), np.finfo(centred.dtype).tiny)
    return xp.sum((centred / largest) ** 2, axis=1)


def _dwarfing(sizes: AnyArray, live: AnyArray) -> AnyArray:
    """The live rows whose sizes most dwarf the others', largest first; -1 where there are fewer."""
    xp = sizes.__array_namespace__()
    sizes = xp.where(live, sizes, 0)
    usual = xp.nanmedian(xp.where(live, sizes, np.nan))
    wild = xp.where(sizes > _WILD * usual, sizes, 0)
    largest = xp.argsort(-sizes)[:_NAMED]
    matter = xp.sum(wild) > _WILD_SHARE * xp.sum(sizes)
    return xp.where((wild[largest] > 0) & matter, largest, -1)


def wild_rows(rows: PlainRows, table: Data | None = None) -> AnyArray:
    """The rows that dominate the covariances or else the correlations, padded with -1.

    Args:
        rows: The columns that tuning looked at.
        table: The whole table, if it has other columns too. One bad entry may be in any of them.
    """
    xp = rows.values.__array_namespace__()
    if table is None:
        sizes = _sizes_of_plain_rows(rows)
    else:
        sizes = _sizes_in_own_units(table)
        sizes = (sizes if is_traced(sizes) else np.asarray(sizes))[: len(rows.live)]
    in_covariances = _dwarfing(sizes, rows.live)
    in_correlations = _dwarfing(_sizes_in_robust_units(rows), rows.live)
    return xp.where(in_covariances[0] >= 0, in_covariances, in_correlations)
