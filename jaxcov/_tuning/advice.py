"""The advice that tuning gives, and the checks on the columns and the tapers that lead to it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool
from numpy.typing import NDArray

from jaxcov._columns.geometry import Space, spread_evenly
from jaxcov._columns.lattice import Lattice
from jaxcov._columns.sites import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.tracing import AnyArray
from jaxcov._statistics import products
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Loadings, Sample
from jaxcov._targets.parts import Parts
from jaxcov._tuning.control import Flag
from jaxcov._tuning.rows import plain_rows, standardized

WILD_ROW = (
    "Row {} is far larger than the others{} and dominates the estimate. Check it for a fill value "
    "or other units. Drop such rows, or pass aweights=jaxcov.robust_weights(X) to discount them."
)
UNORDERED = (
    "Neighbouring columns are no more correlated than distant ones, so their order seems to carry "
    "no information. If they have a natural order, restore it. If not, compare with "
    'factors="auto", sklearn.covariance.LedoitWolf or, if few pairs are correlated, '
    "jaxcov.sparse_threshold."
)
NOT_BANDABLE = (
    "Distant columns stay correlated, so the data does not look bandable, and this estimate is a "
    'band. Tune on the rows with factors="auto", or pass a larger max_block_size.'
)
FLATTENED = (
    "Columns {0} apart are much more alike than those between, as in a flattened grid or a stack "
    "of channels. If that is what they are, pass geometry=jaxcov.Grid({1}), and list any axis of "
    "channels in its unordered=."
)
CUT_SHORT = (
    "Tuning wanted wider tapers than it was allowed: even the widest cuts strong "
    "correlations short, so the estimate is poorer than it could be. The limit follows from the "
    "number of columns, from the memory (JAXCOV_MAX_BYTES) and from any max_block_size. Fit a "
    "smaller region or fewer columns across it, or pass a larger max_block_size or a target with "
    'wider tapers. If all columns move together, pass factors="auto".'
)
REGIONS_OFF = (
    "Sums of many neighbouring columns vary clearly more or less in the rows than this estimate "
    "says, so do not use it for the variance of a total or of a regional mean. To correct those, "
    "pass regions=16, which on a wide table adds as many factors."
)
NEEDS_FLOAT64 = (
    "The columns are so nearly dependent that float32 limits the estimate. Turn on JAX's x64 mode, "
    'with jax.config.update("jax_enable_x64", True), and pass float64 data.'
)


class AdviceWarning(UserWarning):
    """Tuning found something to act on. The text is that of `Tuning.advice`."""


class Diagnosis(NamedTuple):
    """The findings, for each data set. Those about distance are false if a band is too narrow.

    Attributes:
        unordered: Whether the columns' order seems to mean nothing.
        not_bandable: Whether the estimate leaves out strong correlations of distant columns.
        outliers: Up to three rows that dwarf the others, padded with -1.
        floor_binds: Whether a wider float type would do better.
        period: The lag at which the columns look like a flattened grid, or 0.
        cut_short: Whether a geometry's tapers were limited, and wider ones would do better.
        regions_off: Whether the variances of regional means were left uncorrected, and are wrong.
        rows_are_moderate: Whether any ``outliers`` are too small to spoil the other findings.
    """

    unordered: Flag = np.False_
    not_bandable: Flag = np.False_
    outliers: AnyArray | None = None
    floor_binds: Flag = np.False_
    period: AnyArray | None = None
    cut_short: AnyArray | None = None
    regions_off: AnyArray | None = None
    rows_are_moderate: AnyArray | None = None

    def advice(self, p: int) -> str | None:
        """What to say. A huge row makes all columns look alike, so it hides the other findings."""
        sentences = []
        if self.outliers is not None and np.any(np.asarray(self.outliers) >= 0):
            sentences.append(_of_outliers(np.asarray(self.outliers)))
            if self.rows_are_moderate is None or not np.all(self.rows_are_moderate):
                return sentences[0]
        lag = 0 if self.period is None else int(np.max(np.asarray(self.period)))
        if lag:
            shape = "shape, mask=mask" if p % lag else (p // lag, lag)
            sentences.append(FLATTENED.format(lag, shape))
        if np.any(self.unordered) and not lag:
            sentences.append(UNORDERED)
        if np.any(self.not_bandable) and not lag:
            sentences.append(NOT_BANDABLE)
        if self.cut_short is not None and np.any(self.cut_short):
            sentences.append(CUT_SHORT)
        if self.regions_off is not None and np.any(self.regions_off) and not lag:
            sentences.append(REGIONS_OFF)
        if np.any(self.floor_binds):
            sentences.append(NEEDS_FLOAT64)
        return " ".join(sentences) or None


def _of_outliers(rows: np.ndarray) -> str:
    """The words for the first data set that has any."""
    *member, _ = np.argwhere(rows >= 0)[0].tolist()
    first, *others = (str(row) for row in rows[*member] if row >= 0)
    if member:
        first += f" of data set {member}"
    also = ""
    if others:
        verb = "are rows" if len(others) > 1 else "is row"
        also = f", as {verb} {' and '.join(others)},"
    return WILD_ROW.format(first, also)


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
        available: How many lags have any.
    """

    pairs: Band
    available: Array

    @property
    def lag(self) -> Array:
        return jnp.arange(self.pairs.shape[1])

    @property
    def outer_half(self) -> Array:
        return self.lag >= self.available // 2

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
        return clear & (distance <= jnp.maximum(k0, lags.available // 4))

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
    lags = _Lags(
        banded.outer(scored.astype(S.dtype), width), available=jnp.minimum(width, sample.p)
    )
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
    share_shown = jnp.minimum(lags.available / all_columns, 1)
    many_partners = partners > jnp.maximum(jnp.sum(lags.pairs[:, 0]) * share_shown / 4, 2)

    wide_enough = lags.available >= 3 * k0 + 2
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


# At half of its reach no taper leaves a correlation above a quarter. One this strong is cut.
_STRONG_AT_HALF_LENGTH = 1 / 3
# Sites count as half the reach apart if they are within this share of it.
_TOLERANCE = 0.1
# The share of the estimate that must lie at the limit, in the longest tapers or in the blocks.
_MOST = 0.5
# So many pairs of columns are enough for a mean correlation.
_PAIRS = 256


class _Pairs(NamedTuple):
    """The two columns of each of some pairs."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]


def _pairs_on_lattice(whole: Lattice, in_patches: Lattice, taper_length: float) -> Iterator[_Pairs]:
    """For each axis that is longer than the reach, the pairs half of it apart along that axis."""
    lag = math.ceil(taper_length / 2)
    long_axes = [x.number for x in whole.crop.lattice.axes if x.ordered and x.size > taper_length]
    positions = in_patches.positions()
    for place, axis in enumerate(in_patches.axes):
        if axis.number not in long_axes:
            continue
        moved = positions.copy()
        moved[place] += lag
        room = np.add(in_patches.shape, lag * (np.arange(len(in_patches.axes)) == place))
        _, first, second = np.intersect1d(
            np.ravel_multi_index(tuple(moved), room),
            np.ravel_multi_index(tuple(positions), room),
            return_indices=True,
        )
        yield _Pairs(first, second)


def _pairs_at_sites(in_patches: Sites, taper_length: float) -> _Pairs:
    """Some sites, each with one of its group that is about half the reach from it."""
    first = spread_evenly(_PAIRS, in_patches.p)
    distances = np.linalg.norm(
        in_patches.coordinates[first, None] - in_patches.coordinates, axis=-1
    )
    same_group = in_patches.groups[first, None] == in_patches.groups
    misses = np.where(same_group, np.abs(distances / taper_length - 0.5), np.inf)
    found = misses.min(axis=1) < _TOLERANCE
    return _Pairs(first[found], misses.argmin(axis=1)[found])


def _far_pairs(whole: Space, in_patches: Space, taper_length: float) -> list[_Pairs]:
    """For each direction that has any, equally many pairs that are half the reach apart."""
    if isinstance(whole, Lattice) and isinstance(in_patches, Lattice):
        directions = list(_pairs_on_lattice(whole, in_patches, taper_length))
    else:
        assert isinstance(in_patches, Sites)
        directions = [_pairs_at_sites(in_patches, taper_length)]
    found = []
    for first, second in directions:
        if len(first):
            chosen = np.arange(_PAIRS) * len(first) // _PAIRS
            found.append(_Pairs(first[chosen], second[chosen]))
    return found


def _at_limit(parts: Parts, whole: Space, taper_length: float) -> NDArray[np.bool_]:
    """Which parts have the longest taper allowed, and no factors that reach further."""
    most_columns = whole.diagonals(taper_length) if isinstance(whole, Sites) else taper_length
    longest = {
        taper
        for taper in {part.taper for part in parts}
        if (taper_length if taper.by else most_columns) in np.ravel(taper.width)
    }
    return np.array([part.taper in longest and not part.base.factors for part in parts])


@lightly_compiled
def _wants_longer(
    S: Band, pairs: AnyArray, at_limit: AnyArray, weights: AnyArray, shrinkage: AnyArray
) -> Array:
    first = pairs[:, 0]
    second = pairs[:, 1]
    scale = banded.inverse_scale(S[:, 0])
    correlations = banded.entries(S, jnp.asarray(first), jnp.asarray(second))
    correlations = correlations * scale[first] * scale[second]
    varying = jnp.maximum(jnp.sum(correlations != 0, axis=1, dtype=S.dtype), 1)
    is_strong = jnp.any(jnp.abs(jnp.sum(correlations, axis=1)) / varying > _STRONG_AT_HALF_LENGTH)
    share = 1 - shrinkage + shrinkage * jnp.sum(jnp.where(at_limit, weights, 0))
    return is_strong & (share > _MOST)


def cut_short(
    S: Band,
    whole: Space,
    in_patches: Space,
    taper_length: float,
    *,
    parts: Parts,
    weights: AnyArray,
    shrinkage: AnyArray,
) -> Array | None:
    """Whether tuning went to the limit of its reach, and the tapers there cut strong correlations.

    Args:
        S: The sample covariance of the columns that were looked at.
        whole: Where all the columns lie.
        in_patches: Where those that were looked at lie.
        taper_length: The longest taper that was allowed.
        parts: The parts that were weighed.
        weights: What they were given.
        shrinkage: What they were given together.

    Returns:
        ``None`` if the reach set no limit that those columns can show.
    """
    pairs = (
        _far_pairs(whole, in_patches, taper_length)
        if taper_length < whole.taper_lengths[-1]
        else []
    )
    if not pairs:
        return None
    at_limit = _at_limit(parts, whole, taper_length)
    return _wants_longer(S, np.array(pairs, np.int32), at_limit, weights, shrinkage)
