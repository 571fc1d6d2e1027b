"""Detect outlying rows that are large enough to dominate a covariance estimate."""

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

# A row is an extreme outlier if its squared distance from the mean is _EXTREME_RATIO times the
# median one. Outliers are reported if they account for more than _DOMINANT_FRACTION of the total
# variance.
_EXTREME_RATIO = 50.0
_DOMINANT_FRACTION = 0.25
# Rows whose squared distance is _LARGE_RATIO times the mean of the other rows are outliers too, if
# there are at least _MIN_LARGE_ROWS of them and they lie _MIN_Z_SCORE robust standard deviations
# above the median on a log scale. A continuous heavy tail has a large standard deviation, and so
# does not qualify.
_LARGE_RATIO = 8.0
_MIN_LARGE_ROWS = 3
_MIN_Z_SCORE = 3.0
# The ratio of a normal variable's standard deviation to its median absolute deviation (MAD).
DEVIATIONS_PER_MEDIAN = 1.4826
# How many times the standard deviation is estimated, each time without the outliers last found.
_TRIMMINGS = 4
# The advice names at most this many rows.
_MAX_REPORTED = 3
# The third quartile of the absolute value of a standard normal variable.
_QUARTILE = 1.15


class LargeRows(NamedTuple):
    """The outlying rows that dominate a covariance estimate.

    Attributes:
        named: The indices of the largest outliers, in decreasing order of size and padded with -1.
        are_moderate: Whether the extreme outliers (50 times the median squared distance) account
            for too little of the variance to dominate the estimate by themselves.
    """

    named: AnyArray
    are_moderate: AnyArray


def _sizes_in_robust_units(rows: PlainRows) -> AnyArray:
    """Return each row's squared distance from the column medians, after robust scaling.

    Each column is scaled by a quantile of its absolute deviations, which a few outliers cannot
    inflate.
    """
    xp = rows.values.__array_namespace__()
    Z = standardized(rows.values, most=rows.values.shape[1])
    is_valid = rows.live[:, None] if rows.observed is None else rows.live[:, None] & rows.observed
    last = xp.maximum(xp.sum(is_valid, axis=0, keepdims=True) - 1, 0)
    ascending = xp.sort(xp.where(is_valid, Z, np.inf), axis=0)
    distances = xp.where(is_valid, xp.abs(Z - xp.take_along_axis(ascending, last // 2, 0)), 0)
    ascending = xp.sort(xp.where(is_valid, distances, np.inf), axis=0)
    # A column that mostly has one value, such as rainfall, has no robust scale. It is scaled by its
    # standard deviation instead.
    varies_often = xp.take_along_axis(ascending, last // 2, 0) > 0
    unit = xp.where(varies_often, xp.take_along_axis(ascending, 3 * last // 4, 0) / _QUARTILE, 1)
    return xp.sum(xp.minimum(distances / unit, 1e12) ** 2, axis=1)


@compiled
def _sizes_in_data_units(table: Data) -> Array:
    """Return each row's squared distance from the mean over all columns, up to a common factor."""
    centre, _ = centres.find_centre(table)
    rows = products.centred(table, centre)
    return jnp.sum((rows / magnitude(rows)) ** 2, axis=1)


def _sizes_of_plain_rows(rows: PlainRows) -> AnyArray:
    """Return each row's squared distance from the mean, up to a common factor.

    This is `_sizes_in_data_units` for the case that ``rows``, the subset of the data that tuning
    uses, has all the columns. With NumPy arrays it needs no compilation.
    """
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
    """Return the median of the values in the mask ``among``, or infinity if there are none."""
    xp = values.__array_namespace__()
    ascending = xp.sort(xp.where(among, values, np.inf))
    count = xp.sum(among)
    return ascending[(count - 1) // 2] / 2 + ascending[count // 2] / 2


def median_and_scale(values: AnyArray, among: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the median and the robust standard deviation of the values in the mask ``among``.

    The robust standard deviation is 1.4826 times the median absolute deviation.
    """
    xp = values.__array_namespace__()
    median = _median(values, among)
    return median, DEVIATIONS_PER_MEDIAN * _median(xp.abs(values - median), among)


def _group_of_large_rows(sizes: AnyArray, live: AnyArray) -> AnyArray:
    """Return a mask of the rows that are much larger than the variation between rows explains.

    ``sizes`` holds the rows' squared distances from the centre, and ``live`` marks the rows to
    consider. No row is marked unless at least three qualify.
    """
    xp = sizes.__array_namespace__()
    logs = xp.log(xp.maximum(sizes, np.finfo(sizes.dtype).tiny))
    varies = live & (sizes > 0)
    is_outlier = xp.zeros_like(varies)
    for _ in range(_TRIMMINGS):
        median, std = median_and_scale(logs, varies & ~is_outlier)
        is_outlier = varies & (
            logs - median > xp.maximum(_MIN_Z_SCORE * std, math.log(_LARGE_RATIO))
        )
    # Gaussian rows with one strong factor are often large relative to the median, but not relative
    # to the mean.
    others = varies & ~is_outlier
    mean = xp.sum(xp.where(others, sizes, 0)) / xp.maximum(xp.sum(others, dtype=sizes.dtype), 1)
    is_outlier = is_outlier & (sizes > _LARGE_RATIO * mean)
    return is_outlier & (xp.sum(is_outlier) >= _MIN_LARGE_ROWS)


def _dominant_rows(sizes: AnyArray, observed: AnyArray | None, rows: PlainRows) -> LargeRows:
    """Find the outlying rows that account for a large fraction of the total variance.

    ``sizes`` holds the rows' squared distances from the centre. With missing values, ``observed``
    marks the entries over which those distances were summed. Empty rows and rows of zero weight are
    ignored.
    """
    xp = sizes.__array_namespace__()
    sizes = xp.where(rows.live, sizes, 0)
    contributions = sizes
    if rows.weights is not None:
        contributions = sizes * (rows.weights / xp.max(rows.weights))
        # A downweighted row counts as smaller, but a row with a large weight does not count as
        # larger.
        median_weight = _median(rows.weights, rows.live)
        sizes = sizes * (xp.minimum(rows.weights, median_weight) / median_weight)
    per_entry = sizes
    if observed is not None:
        per_entry = sizes / xp.maximum(xp.sum(observed, axis=1, dtype=sizes.dtype), 1)
    is_extreme = sizes > _EXTREME_RATIO * _median(sizes, rows.live)
    large = xp.where(is_extreme | _group_of_large_rows(per_entry, rows.live), contributions, 0)
    largest = xp.argsort(-large)[:_MAX_REPORTED]
    threshold = _DOMINANT_FRACTION * xp.sum(contributions)
    return LargeRows(
        named=xp.where((large[largest] > 0) & (xp.sum(large) > threshold), largest, -1),
        are_moderate=xp.sum(xp.where(is_extreme, contributions, 0)) <= threshold,
    )


def large_rows(rows: PlainRows, table: Data | None = None) -> LargeRows:
    """Find the outlying rows that dominate the covariances or, if none do, the correlations.

    Args:
        rows: The data, restricted to the columns that tuning used.
        table: The full data, if it has more columns than ``rows``. A single bad entry may be in any
            column.
    """
    xp = rows.values.__array_namespace__()
    if table is None:
        sizes = _sizes_of_plain_rows(rows)
        observed = rows.observed
    else:
        found = (_sizes_in_data_units(table), table.observed)
        found = found if is_traced(found) else jax.device_get(found)
        sizes, observed = jax.tree.map(lambda x: x[: len(rows.live)], found)
    in_covariances = _dominant_rows(sizes, observed, rows)
    in_correlations = _dominant_rows(_sizes_in_robust_units(rows), rows.observed, rows)
    return LargeRows(
        named=xp.where(in_covariances.named[0] >= 0, in_covariances.named, in_correlations.named),
        are_moderate=in_covariances.are_moderate & in_correlations.are_moderate,
    )
