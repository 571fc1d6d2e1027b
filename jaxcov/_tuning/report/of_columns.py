"""Findings about the columns: whether their order means anything, and whether a band suits them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.tracing import AnyArray
from jaxcov._statistics import products
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Loadings, Sample
from jaxcov._tuning.plain_rows import plain_rows, standardized

# Standard errors by which a difference must stand out; squared correlations are far from normal.
_CLEAR = 4.0
# Correlations of this size between distant columns are too much to leave out.
_STRONG = 0.2
# A column has a partner if their correlation is this large, after the factors and beyond noise.
_PARTNER = 0.5
# A period is a lag at which the mean correlation has a peak this high, which rises this far above
# the trough before it.
_PEAK = 0.3
_RISE = 0.25
# So many rows, and so many columns in the middle, are enough to show a period.
_PERIOD_ROWS = 48
_PERIOD_COLUMNS = 2**14


class Bandability(NamedTuple):
    """The two fields of a `Diagnosis` that come from the correlations in a band."""

    unordered: Array
    not_bandable: Array


class _Lags(NamedTuple):
    """The pairs of scored columns in a band, to average over.

    Attributes:
        pairs: 1 for each such pair, and 0 elsewhere.
        reach: How many lags have any.
    """

    pairs: Band
    reach: Array

    @property
    def lag(self) -> Array:
        return jnp.arange(self.pairs.shape[1])

    @property
    def outer_half(self) -> Array:
        return self.lag >= self.reach // 2

    def pairs_at(self, chosen: Array) -> Array:
        """How many pairs the chosen lags have, or 1."""
        return jnp.maximum(jnp.sum(jnp.where(chosen, jnp.sum(self.pairs, axis=0), 0)), 1)

    def mean(self, values: Band, chosen: Array) -> Array:
        """The mean of a band's values at the chosen lags."""
        by_lag = jnp.sum(values * self.pairs, axis=0)
        return jnp.sum(jnp.where(chosen, by_lag, 0)) / self.pairs_at(chosen)


def _are_ordered(R: Band, lags: _Lags, k0: int) -> Array:
    """Whether correlations near the diagonal stand out from those in the band's outer half."""

    def stands_out(values: Band, distance: Array) -> Array:
        far = lags.mean(values, lags.outer_half)
        variance = lags.mean((values - far) ** 2, lags.outer_half)
        near = (lags.lag > 0) & (lags.lag <= distance)
        clear = lags.mean(values, near) - far > _CLEAR * jnp.sqrt(variance / lags.pairs_at(near))
        return clear & (distance <= jnp.maximum(k0, lags.reach // 4))

    # Interleaved series are correlated only at their period, so look at several distances. In a
    # cycle, such as a day, distant columns may be as strongly correlated, with the other sign.
    distances = jnp.array([1, k0, 2 * k0, 4 * k0])
    at_each = jax.vmap(stands_out, (None, 0))
    return jnp.any(at_each(R * R, distances) | at_each(R, distances))


def _typical_rows(sample: Sample) -> Array:
    """The number of rows; with gaps, the harmonic mean of the pairs', which sets their noise."""
    rows = sample.pair_rows
    if rows is None:
        return jnp.asarray(sample.n)
    return jnp.sum(rows > 0, dtype=rows.dtype) / jnp.sum(jnp.where(rows > 0, 1 / nonzero(rows), 0))


def bandability(
    sample: Sample,
    scored: Bool[Array, " p"],
    kept_factors: Loadings | None,
    all_columns: Array,
    *,
    k0: int,
    may_fill: bool,
) -> Bandability:
    """Whether the columns look unordered, and whether the estimate is too narrow.

    Args:
        sample: That of the columns that were looked at, of ``all_columns`` in the table.
        scored: Which of them count.
        kept_factors: The estimate's loadings.
        all_columns: How many the whole table has.
        k0: The side of the smallest blocks.
        may_fill: Whether the estimate was free to fill the whole matrix.
    """
    S = sample.S
    width = S.shape[1]
    lags = _Lags(banded.outer(scored.astype(S.dtype), width), reach=jnp.minimum(width, sample.p))
    R = banded.correlation(S)
    ordered = _are_ordered(R, lags, k0)

    left_over = R * R
    if kept_factors is not None:
        rest = S - products.gram(kept_factors.T, width)
        left_over = (rest * banded.outer(banded.inverse_scale(sample.variances), width)) ** 2
    noise = 2 / (_typical_rows(sample) - 1)  # twice what independent columns give
    too_narrow = (lags.mean(left_over, lags.outer_half) > _STRONG**2 + noise) & (not may_fill)

    # Where the order says nothing, only pairs that no part can pick out are worth a word. The band
    # shows a share of all pairs, and so that share of them.
    beyond_noise = (2 * jnp.log(jnp.asarray(sample.p, S.dtype)) + 2) * noise
    is_partner = (left_over > jnp.maximum(_PARTNER**2, beyond_noise)) & (lags.lag > 0)[None, :]
    partners = jnp.sum(is_partner & (lags.pairs > 0), dtype=S.dtype)
    share_shown = jnp.minimum(lags.reach / all_columns, 1)
    many_partners = partners > jnp.maximum(jnp.sum(lags.pairs[:, 0]) * share_shown / 4, 2)

    wide_enough = lags.reach >= 3 * k0 + 2
    return Bandability(
        unordered=wide_enough & ~ordered & (too_narrow | many_partners),
        not_bandable=wide_enough & ordered & too_narrow,
    )


def period(X: AnyArray, p: int) -> AnyArray:
    """The lag at which these of ``p`` columns are alike again, as in a flattened grid; or 0."""
    xp = X.__array_namespace__()
    n, count = X.shape
    lag = np.arange(count // 2 + 2)
    size = 1 << (2 * count - 1).bit_length()
    power = xp.abs(xp.fft.rfft(standardized(X, count), size, axis=1)) ** 2
    pairs = np.maximum(count - lag, 1).astype(X.dtype)
    by_row = xp.fft.irfft(power, size, axis=1)[:, : len(lag)] / pairs[None, :]
    mean = xp.mean(by_row, axis=0)
    lowest = np.minimum.accumulate(mean) if xp is np else lax.cummin(mean)

    is_peak = (mean >= xp.roll(mean, 1)) & (mean >= xp.roll(mean, -1)) & (mean > _PEAK)
    # It must come round three times, or halve the table exactly.
    is_peak &= (mean - lowest > _RISE) & (lag > 1) & ((3 * lag <= count) | (2 * lag == p))
    highest = xp.argmax(xp.where(is_peak, mean, 0))
    trough = xp.argmin(xp.where(lag < highest, mean, 1))
    rises = by_row[:, highest] - by_row[:, trough]
    clear = xp.mean(rises) > _CLEAR * xp.std(rises) / n**0.5
    # In a stack of channels, the two that are most alike may be several apart.
    first = xp.argmax(is_peak & (highest % np.maximum(lag, 1) == 0) & (2 * mean > mean[highest]))
    return xp.where(clear, first, 0).astype(np.int32)


def period_of(table: Data, count: int) -> AnyArray | None:
    """The `period` of a line of columns with so many rows; ``None`` if it is too short for one."""
    p = table.values.shape[1]
    if p < 4:
        return None
    first = max(p - _PERIOD_COLUMNS, 0) // 2
    rows = plain_rows(table, min(count, _PERIOD_ROWS), slice(first, first + _PERIOD_COLUMNS))
    return period(rows.values, p)
