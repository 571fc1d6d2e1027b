"""Findings about the rows: whether some of them dwarf all the others."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._linalg.numerics import magnitude
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics import centres, products
from jaxcov._statistics.data import Data
from jaxcov._tuning.rows import PlainRows, standardized

# A wild row is this many times the usual squared distance from the mean, and such rows matter when
# they hold this share of all the variance.
_WILD = 50.0
_WILD_SHARE = 0.25
# Rows of this many times the mean of the others count too, if there are several, and if they lie
# this many spreads above the median in the logarithm. An unbroken long tail has a wide spread.
_LARGE = 8.0
_SEVERAL = 3
_SPREADS = 3.0
# The standard deviation of a normal variable, over its median absolute deviation.
DEVIATIONS_PER_MEDIAN = 1.4826
# How often the spread is found again without the rows that stand out.
_TRIMMINGS = 4
# So many are named.
_NAMED = 3
# The third quartile of the size of a standard normal variable.
_QUARTILE = 1.15


class LargeRows(NamedTuple):
    """Rows that dominate an estimate.

    Attributes:
        named: The largest of them, first to last, padded with -1.
        are_moderate: Whether the wild ones among them hold too little variance to matter alone.
    """

    named: AnyArray
    are_moderate: AnyArray


def _sizes_in_robust_units(rows: PlainRows) -> AnyArray:
    """Each row's squared distance from the medians, in units that a few rows cannot inflate."""
    xp = rows.values.__array_namespace__()
    Z = standardized(rows.values, most=rows.values.shape[1])
    counts = rows.live[:, None] if rows.observed is None else rows.live[:, None] & rows.observed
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
    if rows.weights is None:
        centred = centred - xp.mean(centred, axis=0, keepdims=True)
    else:
        shares = rows.weights[:, None] / xp.sum(rows.weights)
        centred = centred - xp.sum(shares * centred, axis=0, keepdims=True)
    if rows.observed is not None:
        centred = xp.where(rows.observed, centred, 0)
    largest = xp.maximum(xp.max(xp.abs(centred)), np.finfo(centred.dtype).tiny)
    return xp.sum((centred / largest) ** 2, axis=1)


def _median(values: AnyArray, among: AnyArray) -> AnyArray:
    """The median of the marked values; infinite if there are none."""
    xp = values.__array_namespace__()
    ascending = xp.sort(xp.where(among, values, np.inf))
    count = xp.sum(among)
    return ascending[(count - 1) // 2] / 2 + ascending[count // 2] / 2


def median_and_scale(values: AnyArray, among: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the median of the marked values, and ``1.4826 * MAD`` as their standard deviation."""
    xp = values.__array_namespace__()
    median = _median(values, among)
    return median, DEVIATIONS_PER_MEDIAN * _median(xp.abs(values - median), among)


def _standing_out(sizes: AnyArray, live: AnyArray) -> AnyArray:
    """Which rows are large, and further above the usual size than the others' spread explains."""
    xp = sizes.__array_namespace__()
    logs = xp.log(xp.maximum(sizes, np.finfo(sizes.dtype).tiny))
    varies = live & (sizes > 0)
    out = xp.zeros_like(varies)
    for _ in range(_TRIMMINGS):
        median, spread = median_and_scale(logs, varies & ~out)
        out = varies & (logs - median > xp.maximum(_SPREADS * spread, math.log(_LARGE)))
    # Beside the median, a Gaussian row with one strong factor is often large. Beside the mean, not.
    others = varies & ~out
    mean = xp.sum(xp.where(others, sizes, 0)) / xp.maximum(xp.sum(others, dtype=sizes.dtype), 1)
    out = out & (sizes > _LARGE * mean)
    return out & (xp.sum(out) >= _SEVERAL)


def _dwarfing(sizes: AnyArray, observed: AnyArray | None, rows: PlainRows) -> LargeRows:
    """The live rows whose sizes dwarf the others'.

    ``observed`` marks the entries that the sizes were summed over, if there are gaps.
    """
    xp = sizes.__array_namespace__()
    sizes = xp.where(rows.live, sizes, 0)
    held = sizes
    if rows.weights is not None:
        held = sizes * (rows.weights / xp.max(rows.weights))
        # A row that is discounted counts as smaller, but a heavy one does not count as larger.
        usual_weight = _median(rows.weights, rows.live)
        sizes = sizes * (xp.minimum(rows.weights, usual_weight) / usual_weight)
    per_entry = sizes
    if observed is not None:
        per_entry = sizes / xp.maximum(xp.sum(observed, axis=1, dtype=sizes.dtype), 1)
    is_wild = sizes > _WILD * _median(sizes, rows.live)
    large = xp.where(is_wild | _standing_out(per_entry, rows.live), held, 0)
    largest = xp.argsort(-large)[:_NAMED]
    much = _WILD_SHARE * xp.sum(held)
    return LargeRows(
        named=xp.where((large[largest] > 0) & (xp.sum(large) > much), largest, -1),
        are_moderate=xp.sum(xp.where(is_wild, held, 0)) <= much,
    )


def large_rows(rows: PlainRows, table: Data | None = None) -> LargeRows:
    """The rows that dominate the covariances or else the correlations.

    Args:
        rows: The columns that tuning looked at.
        table: The whole table, if it has other columns too. One bad entry may be in any of them.
    """
    xp = rows.values.__array_namespace__()
    if table is None:
        sizes = _sizes_of_plain_rows(rows)
        observed = rows.observed
    else:
        found = (_sizes_in_own_units(table), table.observed)
        found = found if is_traced(found) else jax.device_get(found)
        sizes, observed = jax.tree.map(lambda x: x[: len(rows.live)], found)
    in_covariances = _dwarfing(sizes, observed, rows)
    in_correlations = _dwarfing(_sizes_in_robust_units(rows), rows.observed, rows)
    return LargeRows(
        named=xp.where(in_covariances.named[0] >= 0, in_covariances.named, in_correlations.named),
        are_moderate=in_covariances.are_moderate & in_correlations.are_moderate,
    )
