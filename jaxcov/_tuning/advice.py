"""Diagnose data that suits the tuned estimate badly, and write the advice shown to the user."""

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
from jaxcov._estimate.regions import AFFORDABLE_P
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

OUTLYING_ROW = (
    "Row {} is far larger than the others{} and dominates the estimate. Check it for a fill value "
    "or different units. Drop such outliers, or downweight them by passing "
    "aweights=jaxcov.robust_weights(X)."
)
UNORDERED = (
    "Neighbouring columns are no more correlated than distant ones, so their order seems to carry "
    "no information. If they have a natural order, restore it. If not, pass "
    "geometry=jaxcov.Unordered(). Do not sort the columns by their correlations in the same rows, "
    "because cross-validation would then overrate the estimate."
)
NOT_BANDABLE = (
    "Distant columns stay correlated, so the data does not look bandable, but this estimate is a "
    'band matrix and omits those correlations. Pass factors="auto" (which needs the data rows, not '
    "Moments), or pass a larger max_block_size."
)
FLATTENED = (
    "Columns {0} apart are much more correlated than those at intermediate distances, as in a "
    "flattened grid or a stack of channels. If the data has such a layout, pass "
    "geometry=jaxcov.Grid({1}), and list any channel axis in the Grid's unordered argument."
)
CUT_SHORT = (
    "Tuning wanted wider tapers than it was allowed: even the longest taper cuts off strong "
    "correlations, so the estimate is less accurate than it could be. The taper length is limited "
    "by the number of columns, by the memory limit (JAXCOV_MAX_BYTES) and by max_block_size if you "
    "passed it. Fit a smaller area or use a coarser resolution, or pass a larger max_block_size or "
    'a target with longer tapers. If all columns are correlated, pass factors="auto".'
)
REGIONS_OFF = (
    "For sums of many neighbouring columns, the variance under this estimate differs clearly from "
    "the sample variance, so do not use the estimate for the variance of a total or of a regional "
    "mean. To correct those variances, pass regions=16. If the data has many columns, that adds 16 "
    "low-rank factors to the estimate."
)
CONSTANT_COLUMNS = (
    "The data is constant in {} of its columns. A positive definite estimate must give such a "
    "column a variance, which may be as large as the others, so it will vary in draws. "
    "Drop or mask the columns that can never vary."
)
SPLIT_COPIES = (
    "Many held-out rows have a copy among the training rows of their fold, so cross-validation "
    "favours an estimate that overfits. Use the default folds, which keep copies together, or give "
    "the copies of a row the same fold label."
)
NEEDS_FLOAT64 = (
    "The columns are so nearly collinear that float32 limits the accuracy of the estimate. Turn on "
    'JAX\'s x64 mode with jax.config.update("jax_enable_x64", True), and pass float64 data.'
)


class AdviceWarning(UserWarning):
    """Warning that tuning found a problem with the data. Its text is that of `Tuning.advice`."""


class Diagnosis(NamedTuple):
    """The results of the diagnostic checks made during tuning, with one entry for each data set.

    The checks that concern distant columns give false if the band of the sample covariance has too
    few diagonals to run them.

    Attributes:
        unordered: Whether the order of the columns seems to carry no information.
        not_bandable: Whether the estimate omits strong correlations between distant columns.
        outliers: The indices of up to three rows that are far larger than the others, padded with
            -1.
        floor_binds: Whether the minimum shrinkage toward the diagonal, which float32 needs to keep
            the estimate positive definite, makes the loss worse, so that float64 would give a
            better estimate.
        period: The lag at which the columns look like a flattened grid, or 0.
        cut_short: Whether the taper length on a geometry was limited, and longer tapers would give
            a better estimate.
        regions_off: Whether the estimate gives wrong variances for the means of regions (large
            groups of neighbouring columns), and no correction was applied.
        rows_are_moderate: Whether the ``outliers`` are too small to invalidate the other checks.
        constant_columns: The number of columns that never vary.
        split_copies: Whether the user's folds put copies of many held-out rows among the training
            rows.
    """

    unordered: Flag = np.False_
    not_bandable: Flag = np.False_
    outliers: AnyArray | None = None
    floor_binds: Flag = np.False_
    period: AnyArray | None = None
    cut_short: AnyArray | None = None
    regions_off: AnyArray | None = None
    rows_are_moderate: AnyArray | None = None
    constant_columns: AnyArray | None = None
    split_copies: AnyArray | None = None

    def advice(self, p: int) -> str | None:
        """Return the advice for data with ``p`` columns, or ``None`` if no check found a problem.

        An extreme outlier makes all columns look correlated, so it suppresses all other advice.
        """
        sentences = []
        if self.outliers is not None and np.any(np.asarray(self.outliers) >= 0):
            sentences.append(_outlier_message(np.asarray(self.outliers)))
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
        if self.split_copies is not None and np.any(self.split_copies):
            sentences.append(SPLIT_COPIES)
        if self.constant_columns is not None and np.any(self.constant_columns):
            sentences.append(CONSTANT_COLUMNS.format(np.max(np.asarray(self.constant_columns))))
        if np.any(self.floor_binds):
            sentences.append(NEEDS_FLOAT64)
        return " ".join(sentences) or None


def _outlier_message(rows: np.ndarray) -> str:
    """Return the message that names the outlying rows of the first data set that has outliers."""
    *member, _ = np.argwhere(rows >= 0)[0].tolist()
    first, *others = (str(row) for row in rows[*member] if row >= 0)
    if member:
        first += f" of data set {member}"
    also = ""
    if others:
        verb = "are rows" if len(others) > 1 else "is row"
        also = f", as {verb} {' and '.join(others)},"
    return OUTLYING_ROW.format(first, also)


# A difference is significant if it exceeds this many standard errors. The value is high because
# squared correlations are far from normally distributed.
_MIN_Z_SCORE = 4.0
# Correlations of this size between distant columns are too large for an estimate to omit.
_STRONG_CORRELATION = 0.2
# A pair of columns is strongly correlated if its correlation, after the factors are removed,
# exceeds both this value and the noise level.
_PAIR_CORRELATION = 0.5
# Nearby and distant columns cannot be compared in a band of fewer diagonals than this.
_MIN_LAGS = 4
# A period is a lag at which the mean correlation has a peak higher than _MIN_PEAK, and more than
# _MIN_RISE above the trough before it.
_MIN_PEAK = 0.3
_MIN_RISE = 0.25
# The check for a period uses at most this many rows, and this many columns from the middle.
_PERIOD_ROWS = 48
_PERIOD_COLUMNS = 2**14


class Bandability(NamedTuple):
    """The two flags of a `Diagnosis` that are computed from the band of sample correlations.

    ``unordered`` says that the order of the columns seems to carry no information. ``not_bandable``
    says that the estimate omits strong correlations between distant columns.
    """

    unordered: Array
    not_bandable: Array


class _Lags(NamedTuple):
    """The pairs of columns in a band over which correlations are averaged, arranged by lag.

    Attributes:
        pairs: A band with 1 where both columns count in the loss, and 0 elsewhere.
        available: The number of lags (diagonals) in the band that lie inside the matrix.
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
        """Return the number of pairs at the lags in the mask ``chosen``, or 1 if there are none."""
        return jnp.maximum(jnp.sum(jnp.where(chosen, jnp.sum(self.pairs, axis=0), 0)), 1)

    def mean(self, values: Band, chosen: Array) -> Array:
        """Return the mean of a band's entries over the pairs at the lags in the mask ``chosen``."""
        by_lag = jnp.sum(values * self.pairs, axis=0)
        return jnp.sum(jnp.where(chosen, by_lag, 0)) / self.pairs_at(chosen)


def _are_ordered(R: Band, lags: _Lags, k0: int) -> Array:
    """Return whether nearby columns are significantly more correlated than distant columns.

    ``R`` is the band of sample correlations, and the distant pairs are those in its outer half.
    ``k0`` is the smallest block size, which sets the lags that count as nearby.
    """

    def is_significant(values: Band, distance: Array) -> Array:
        far = lags.mean(values, lags.outer_half)
        variance = lags.mean((values - far) ** 2, lags.outer_half)
        near = (lags.lag > 0) & (lags.lag <= distance)
        significant = lags.mean(values, near) - far > _MIN_Z_SCORE * jnp.sqrt(
            variance / lags.pairs_at(near)
        )
        return significant & (distance <= jnp.maximum(k0, lags.available // 4))

    # Interleaved series are correlated only at their period, so test several distances. In periodic
    # data, such as a daily cycle, distant columns may be as strongly correlated as nearby ones but
    # with the opposite sign, so test the signed correlations as well as their squares.
    distances = jnp.array([1, k0, 2 * k0, 4 * k0])
    at_each = jax.vmap(is_significant, (None, 0))
    return jnp.any(at_each(R * R, distances) | at_each(R, distances))


def _typical_rows(sample: Sample) -> Array:
    """Return the sample size that determines the noise in the sample correlations.

    With missing values, this is the harmonic mean of the sample sizes of the pairs of columns.
    """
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
    """Check whether the columns look unordered, and whether the estimate's band is too narrow.

    Args:
        sample: The sample statistics of the columns that tuning used.
        scored: A mask of the columns in ``sample`` that count in the loss.
        kept_factors: The loadings of the estimate's low-rank term, if it has one.
        all_columns: The number of columns in the full data.
        k0: The side of the smallest blocks.
        may_fill: Whether the estimate was allowed to be a dense matrix.
    """
    S = sample.S
    width = S.shape[1]
    lags = _Lags(
        banded.outer(scored.astype(S.dtype), width), available=jnp.minimum(width, sample.p)
    )
    R = banded.correlation(S)
    ordered = _are_ordered(R, lags, k0)

    unexplained = R * R
    if kept_factors is not None:
        residual = S - products.gram(kept_factors.T, width)
        unexplained = (residual * banded.outer(banded.inverse_scale(sample.variances), width)) ** 2
    # This is twice the expected squared correlation of independent columns.
    noise = 2 / (_typical_rows(sample) - 1)
    too_narrow = (lags.mean(unexplained, lags.outer_half) > _STRONG_CORRELATION**2 + noise) & (
        not may_fill
    )

    # With few columns, the user's own options have ruled out learnt tapers. Advice on the order is
    # then useful only if the target misses strongly correlated pairs. The band contains a fraction
    # of all pairs, and so about the same fraction of the strongly correlated ones.
    beyond_noise = (2 * jnp.log(jnp.asarray(sample.p, S.dtype)) + 2) * noise
    is_strong_pair = (unexplained > jnp.maximum(_PAIR_CORRELATION**2, beyond_noise)) & (
        lags.lag > 0
    )[None, :]
    strong_pairs = jnp.sum(is_strong_pair & (lags.pairs > 0), dtype=S.dtype)
    fraction_in_band = jnp.minimum(lags.available / all_columns, 1)
    many_strong_pairs = strong_pairs > jnp.maximum(
        jnp.sum(lags.pairs[:, 0]) * fraction_in_band / 4, 2
    )

    wide_enough = lags.available >= 3 * k0 + 2
    # With many columns, a few lags have enough pairs to show an order.
    has_many_pairs = (all_columns > AFFORDABLE_P) & (lags.available >= _MIN_LAGS)
    return Bandability(
        unordered=~ordered & (has_many_pairs | (wide_enough & (too_narrow | many_strong_pairs))),
        not_bandable=wide_enough & ordered & too_narrow,
    )


def period(X: AnyArray, p: int) -> AnyArray:
    """Return the lag at which the correlation between columns peaks again, or 0 if there is none.

    Such a peak suggests that the columns are a flattened grid. ``X`` holds consecutive columns of a
    data set that has ``p`` columns in total.
    """
    xp = X.__array_namespace__()
    n, count = X.shape
    lag = np.arange(count // 2 + 2)
    size = 1 << (2 * count - 1).bit_length()
    rows = standardized(X, count).astype(np.float32)  # a TPU has no float64 FFT
    power = xp.abs(xp.fft.rfft(rows, size, axis=1)) ** 2
    pairs = np.maximum(count - lag, 1).astype(X.dtype)
    by_row = xp.fft.irfft(power, size, axis=1)[:, : len(lag)] / pairs[None, :]
    mean = xp.mean(by_row, axis=0)
    lowest = np.minimum.accumulate(mean) if xp is np else lax.cummin(mean)

    is_peak = (mean >= xp.roll(mean, 1)) & (mean >= xp.roll(mean, -1)) & (mean > _MIN_PEAK)
    # The period must repeat at least three times, or be exactly half the number of columns.
    is_peak &= (mean - lowest > _MIN_RISE) & (lag > 1) & ((3 * lag <= count) | (2 * lag == p))
    highest = xp.argmax(xp.where(is_peak, mean, 0))
    trough = xp.argmin(xp.where(lag < highest, mean, 1))
    rises = by_row[:, highest] - by_row[:, trough]
    significant = xp.mean(rises) > _MIN_Z_SCORE * xp.std(rises) / n**0.5
    # In a stack of channels, the two most correlated channels may be several periods apart.
    first = xp.argmax(is_peak & (highest % np.maximum(lag, 1) == 0) & (2 * mean > mean[highest]))
    return xp.where(significant, first, 0).astype(np.int32)


def period_of(table: Data, count: int) -> AnyArray | None:
    """Return the lag at which the correlation between columns peaks again, or 0 if there is none.

    ``table`` is a data set with ``count`` rows. The result is ``None`` if there are fewer than four
    columns, which is too few to have a period.
    """
    p = table.values.shape[1]
    if p < 4:
        return None
    first = max(p - _PERIOD_COLUMNS, 0) // 2
    rows = plain_rows(table, min(count, _PERIOD_ROWS), slice(first, first + _PERIOD_COLUMNS))
    return period(rows.values, p)


# At half the taper length, a tapered correlation is at most 1/4. A mean sample correlation above
# this value at that distance therefore shows that the taper is too short.
_STRONG_AT_HALF_LENGTH = 1 / 3
# Two sites count as half a taper length apart if the error is below this fraction of the length.
_TOLERANCE = 0.1
# The longest tapers and the thresholded blocks must together have more than this weight.
_MIN_WEIGHT_AT_LIMIT = 0.5
# The number of pairs of columns over which a mean correlation is taken.
_PAIRS = 256


class _Pairs(NamedTuple):
    """Pairs of columns, stored as two parallel arrays of column indices."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]


def _pairs_on_lattice(whole: Lattice, in_patches: Lattice, taper_length: float) -> Iterator[_Pairs]:
    """Yield the pairs of grid cells that are half a taper length apart, for one axis at a time.

    Only ordered axes of the full grid ``whole`` that are longer than the taper are used. The
    indices refer to ``in_patches``, the subset of the grid that tuning uses.
    """
    lag = math.ceil(taper_length / 2)
    long_axes = [x.number for x in whole.crop.lattice.axes if x.ordered and x.size > taper_length]
    positions = in_patches.positions()
    for index, axis in enumerate(in_patches.axes):
        if axis.number not in long_axes:
            continue
        moved = positions.copy()
        moved[index] += lag
        padded_shape = np.add(in_patches.shape, lag * (np.arange(len(in_patches.axes)) == index))
        _, first, second = np.intersect1d(
            np.ravel_multi_index(tuple(moved), padded_shape),
            np.ravel_multi_index(tuple(positions), padded_shape),
            return_indices=True,
        )
        yield _Pairs(first, second)


def _pairs_at_sites(in_patches: Sites, taper_length: float) -> _Pairs:
    """Pair a subset of the sites each with a site of its group about half a taper length away."""
    first = spread_evenly(_PAIRS, in_patches.p)
    distances = np.linalg.norm(
        in_patches.coordinates[first, None] - in_patches.coordinates, axis=-1
    )
    same_group = in_patches.groups[first, None] == in_patches.groups
    errors = np.where(same_group, np.abs(distances / taper_length - 0.5), np.inf)
    found = errors.min(axis=1) < _TOLERANCE
    return _Pairs(first[found], errors.argmin(axis=1)[found])


def _far_pairs(whole: Space, in_patches: Space, taper_length: float) -> list[_Pairs]:
    """Return pairs of columns that are half a taper length apart, in one set for each direction.

    All sets have the same size, and directions with no such pairs are omitted. ``whole`` holds the
    positions of all columns, and ``in_patches`` those of the columns that tuning uses.
    """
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
    """Return a mask of the target's parts that have the longest allowed taper and no factors.

    A part is one of the matrices whose weighted mean is the shrinkage target. Parts with factors
    are excluded because factors model correlation beyond the taper length.
    """
    max_diagonals = whole.diagonals(taper_length) if isinstance(whole, Sites) else taper_length
    longest = {
        taper
        for taper in {part.taper for part in parts}
        if (taper_length if taper.by else max_diagonals) in np.ravel(taper.width)
    }
    return np.array([part.taper in longest and not part.base.factors for part in parts])


@lightly_compiled
def _needs_longer_tapers(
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
    return is_strong & (share > _MIN_WEIGHT_AT_LIMIT)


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
    """Return whether the limit on the taper length made tuning cut off strong correlations.

    That is so if most of the weight went to the longest tapers or to the thresholded blocks, and
    the sample correlation is still strong at half the longest taper length.

    Args:
        S: The band of the sample covariance of the columns that tuning used.
        whole: The positions of all columns.
        in_patches: The positions of the columns that tuning used.
        taper_length: The longest taper length that was allowed.
        parts: The matrices whose weighted mean is the shrinkage target.
        weights: The tuned weights of those parts within the target.
        shrinkage: The tuned weight of the whole target.

    Returns:
        A boolean scalar, or ``None`` if the taper length was not limited or if no two columns that
        tuning used are half that length apart.
    """
    pairs = (
        _far_pairs(whole, in_patches, taper_length)
        if taper_length < whole.taper_lengths[-1]
        else []
    )
    if not pairs:
        return None
    at_limit = _at_limit(parts, whole, taper_length)
    return _needs_longer_tapers(S, np.array(pairs, np.int32), at_limit, weights, shrinkage)
