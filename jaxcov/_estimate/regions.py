"""The largest scales: an estimate corrected so that the means of some regions vary as in the rows.

A likelihood over many columns hardly sees those few directions. So the contrasts between the
regions are whitened under the estimate, from the total down, and what their sample covariance has
beyond the identity is block-thresholded and put back. The distribution of the columns given those
means stays as it was, so the estimate stays definite.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._blocks import rules
from jaxcov._blocks.options import Options
from jaxcov._columns.columns import Columns
from jaxcov._columns.geometry import Space
from jaxcov._columns.regions import contrasts, levels, region_of_each
from jaxcov._estimate.samples import sample_of
from jaxcov._input.source import Source
from jaxcov._keywords import Keywords
from jaxcov._linalg import banded, lapack, spectrum
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.numerics import magnitude, matmul, symmetrize
from jaxcov._runtime import loops
from jaxcov._runtime.tracing import AnyArray, Scalar, static
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs
from jaxcov._statistics.sums import Sums
from jaxcov._targets.parts import Parts, needs_of

Patterns = Float[Array, "p count"]
Square = Float[Array, "count count"]

# Up to this many columns a dense matrix is cheap, so an estimate may be one.
AFFORDABLE_P = 800
# This many regions show the large scales, and a few dozen rows can estimate their covariance.
_DEFAULT_COUNT = 16
# A contrast with less than this share of the largest one's variance is left alone. Smooth data
# has such contrasts, and there the likelihood has seen them well.
_SLIGHT = 0.01
# This share of the largest variance is added to each, so that a constant region is no fault.
_JITTER = 1e-5
# No variance is brought below this share of what it was.
_LEAST_RATIO = 0.1
# A block of the excess counts if its squares are so many standard errors above their noise. With
# fewer, an estimate that was right would often gain noise. The total is asked for most, and is one
# number, so that little harm comes of correcting it in vain.
_ERRORS = 3.0
_ERRORS_OF_TOTAL = 1.0
# A level's variance is clearly off if it is so by this factor, and by `_ERRORS` more.
_TOLERATED = 1.25


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regions:
    """Which regions an estimate is corrected for, and how. Every such decision is made here.

    Attributes:
        of_each: The number of each column's region, in the internal order.
        count: The number of regions.
        fills: Whether the correction may fill in the whole matrix. Otherwise it can only add
            variance, in the form of more factors.
        standardize: Whether each column is standardised before the regional means are taken.
        assume_centered: Whether the mean is known to be zero.
        corrects: Whether to apply the correction. Otherwise tuning only checks the variances of
            the regional means, in order to give advice.
    """

    of_each: AnyArray
    count: int = static()
    fills: bool = static()
    standardize: bool = static()
    assume_centered: bool = static()
    corrects: bool = static(True)

    @classmethod
    def of(cls, count: int, columns: Columns, options: Options, *, n: int, p: int) -> "Regions":
        """Divide the ``p`` columns into ``count`` regions, for an estimate from ``n`` rows."""
        count = min(count, p)
        has_narrow_cap = options.cap(n) < float(rules.largest_side(n))
        return cls(
            of_each=region_of_each(columns.geometry, p, count),
            count=count,
            fills=p <= AFFORDABLE_P and not has_narrow_cap,
            standardize=options.standardize,
            assume_centered=options.assume_centered,
        )

    @classmethod
    def requested(
        cls, count: int, source: Source, options: Options, parts: Parts = ()
    ) -> "Regions | None":
        """Return the regions for ``regions=count``, or raise an error if the data cannot give them.

        Args:
            count: The number of regions. With zero, the result is ``None``.
            source: The data.
            options: The options of the estimator.
            parts: The parts of the target, if they are known already.
        """
        if not count:
            return None
        if source.width < source.p:
            raise ValueError(
                "regions needs the covariance of distant columns, but these moments hold "
                f"{source.width} diagonals of {source.p}. Pass the rows, or regions=0."
            )
        regions = cls.of(count, source.columns, options, n=source.n, p=source.p)
        regions = regions.for_target(parts, source.space)
        source.require_band(source.p if regions.fills else regions.count)
        return regions

    @classmethod
    def for_tuning(
        cls, given: Keywords, source: Source, options: Options, *, chooses_target: bool, dense: bool
    ) -> "Regions | None":
        """Return the regions that tuning uses: the user's, or else a default.

        By default an estimate is corrected only if nothing that the user gave promises a band, a
        number of factors, or the paper's own estimator.

        Args:
            given: The keywords that the user passed.
            source: The data.
            options: The options of the estimator.
            chooses_target: Whether tuning chooses the parts of the target.
            dense: Whether the target may fill the whole matrix.
        """
        if given.regions is not None:
            return cls.requested(given.regions, source, options)
        if not chooses_target or given.loss != "likelihood" or source.width < source.p:
            return None
        power_of_two = 1 << (source.p.bit_length() - 1)  # so that each level of contrasts is whole
        regions = cls.requested(min(_DEFAULT_COUNT, power_of_two), source, options)
        assert regions is not None
        # Unless it fills the matrix, the correction adds factors beyond any number that was given.
        keeps_factors = given.factors is None or (regions.fills and given.factors != 0)
        corrects = given.factors == "auto" or (dense and keeps_factors)
        return dataclasses.replace(regions, corrects=corrects)

    def for_target(self, parts: Parts, space: Space | None) -> "Regions":
        """Let the correction fill the matrix if a target with these parts fills it anyway."""
        p = len(self.of_each)
        if parts and needs_of(parts, space, p).width >= p:
            return dataclasses.replace(self, fills=True)
        return self

    def padded_to(self, columns: int) -> "Regions":
        """Return the regions of the table after it is padded to this number of columns."""
        added = columns - len(self.of_each)
        if not added:
            return self
        return dataclasses.replace(self, of_each=np.pad(self.of_each, (0, added)))


class _White(NamedTuple):
    """The regions' contrasts, as combinations of the columns that are white under the estimate.

    Attributes:
        patterns: ``P``, for which ``Pᵀ Σ P`` is the identity.
        images: ``Σ P``.
        counts: Which are large enough to correct; none, if the estimate is indefinite in them.
    """

    patterns: Patterns
    images: Patterns
    counts: Bool[Array, " count"]


def _white(matrix: BandMatrix, varies: Array, regions: Regions) -> _White:
    variances = matrix.diagonal()
    unit = variances if regions.standardize else jnp.full_like(variances, jnp.max(variances))
    weights = jnp.where(varies, banded.inverse_scale(unit), 0)
    by_region = jnp.asarray(contrasts(regions.count), variances.dtype)
    patterns = weights[:, None] * by_region[regions.of_each]
    images = matrix.times(patterns)
    covariance = symmetrize(matmul(patterns.T, images))
    jitter = _JITTER * magnitude(covariance) * jnp.eye(regions.count, dtype=variances.dtype)
    lower = lapack.cholesky(covariance + jitter)
    given_coarser = jnp.diagonal(lower) ** 2
    both = lapack.solve_lower(lower, jnp.concatenate([patterns, images]).T).T
    white_patterns, white_images = jnp.split(both, 2)
    return _White(
        patterns=white_patterns,
        images=white_images,
        counts=lapack.succeeded(lower) & (given_coarser > _SLIGHT * jnp.max(given_coarser)),
    )


class _Excess(NamedTuple):
    """What the white contrasts' sample covariance has beyond the identity; each entry's noise."""

    values: Square
    variances: Square


def _gaussian_noise(count: int, n: Scalar, dtype: np.dtype) -> Square:
    return (1 + jnp.eye(count, dtype=dtype)) / jnp.maximum(jnp.asarray(n, dtype) - 1, 1)


def _expected_with_missing(
    matrix: BandMatrix, patterns: Patterns, observed: Array, shares: Array
) -> Square:
    """The covariance of the patterns in rows whose gaps are filled with the mean."""
    band_times = banded.product_with(matrix.band, often=True)

    def add(total: Square, row: tuple[Array, Array]) -> tuple[Square, None]:
        is_observed, share = row
        own = jnp.where(is_observed[:, None], patterns, 0)
        covariance = matmul(own.T, band_times(own))
        if matrix.loadings is not None:
            along_factors = matmul(matrix.loadings.T, own)
            covariance += matmul(along_factors.T, along_factors)
        return total + share * covariance, None

    zeros = jnp.zeros_like(patterns, shape=(patterns.shape[1],) * 2)
    total, _ = loops.scan(add, zeros, (observed, shares))
    return symmetrize(total)


def _of_rows(
    matrix: BandMatrix, centre: Centre, white: _White, data: Data, count: Scalar, regions: Regions
) -> _Excess:
    rows = centres.deviations(data.values, data.base, centre)
    present = centres.counted(data)
    scores = matmul(rows if present is None else jnp.where(present, rows, 0), white.patterns)
    shares = jnp.ones_like(scores[:, 0]) if data.weights is None else data.weights.each
    shares = shares if data.mask is None else jnp.where(data.mask, shares, 0)
    shares /= jnp.sum(shares)
    eye = jnp.eye(regions.count, dtype=scores.dtype)
    if data.observed is not None:
        expected = _expected_with_missing(matrix, white.patterns, data.observed, shares)
        scores = lapack.solve_lower(lapack.cholesky(expected + _JITTER * eye), scores.T).T
    of_scores = Data(scores, None, data.mask, data.weights)
    sample = sample_of(
        of_scores, count, Needs(regions.count), assume_centered=regions.assume_centered
    )
    S = banded.to_dense(sample.S)

    # Heavy tails make the products noisier. That is judged with any excess in scale taken out.
    unit = banded.inverse_scale(jnp.maximum(sample.variances, 1))
    unit_squares = (scores * unit[None, :]) ** 2
    fourth = matmul(unit_squares.T, shares[:, None] * unit_squares)
    spread = fourth - (S * unit[:, None] * unit[None, :]) ** 2
    gaussian = _gaussian_noise(regions.count, sample.n, S.dtype)
    return _Excess(S - eye, jnp.maximum(gaussian * spread / (1 + eye), gaussian))


def _of_sums(white: _White, sums: Sums, count: Scalar, regions: Regions) -> _Excess:
    p = len(sums.scatter)
    sample = sample_of(sums, count, Needs(p), assume_centered=regions.assume_centered)
    S = symmetrize(matmul(white.patterns.T, banded.multiply(sample.S, white.patterns)))
    eye = jnp.eye(regions.count, dtype=S.dtype)
    return _Excess(S - eye, _gaussian_noise(regions.count, sample.n, S.dtype))


def _excess(
    matrix: BandMatrix, centre: Centre, table: Data | Sums, count: Scalar, regions: Regions
) -> tuple[_White, _Excess]:
    # Tuning gives a constant column some variance, which the rows would not bear out.
    own = sample_of(table, count, Needs(1), assume_centered=regions.assume_centered)
    white = _white(matrix, own.variances != 0, regions)
    if isinstance(table, Data):
        excess = _of_rows(matrix, centre, white, table, count, regions)
    else:
        excess = _of_sums(white, table, count, regions)
    counts = white.counts[:, None] & white.counts[None, :]
    return white, _Excess(*(jnp.where(counts, x, 0) for x in excess))


def _thresholded(excess: _Excess) -> Square:
    """The excess in blocks of one level by one level, each kept only if it stands out of its noise.

    The rule is steep but continuous, so that the estimate has a gradient.
    """
    level = levels(len(excess.values))
    same_level = (level[:, None] == level[None, :]).astype(excess.values.dtype)

    def in_own_block(x: Square) -> Square:
        return matmul(same_level, matmul(x, same_level))

    side = same_level.sum(axis=0)
    free_entries = np.where(same_level, side * (side + 1) / 2, np.outer(side, side))
    errors = np.full_like(free_entries, _ERRORS)
    errors[0, 0] = _ERRORS_OF_TOTAL
    threshold = in_own_block(excess.variances) * (1 + errors * np.sqrt(2 / free_entries))
    squares = in_own_block(excess.values**2)
    passes = squares > threshold
    ratio = jnp.where(passes, threshold / jnp.where(passes, squares, 1), 1)
    return excess.values * (1 - ratio**4)


def _transformed(matrix: BandMatrix, white: _White, change: Square) -> BandMatrix:
    """``T Σ Tᵀ`` for the ``T = I + U Pᵀ`` that gives the contrasts this much more covariance."""
    band, loadings = matrix
    p = len(band)
    eye = jnp.eye(len(change), dtype=band.dtype)
    U = matmul(white.images, lapack.cholesky(spectrum.clip(eye + change, _LEAST_RATIO)) - eye)
    of_band = banded.multiply(band, white.patterns)
    Y = of_band + matmul(U, matmul(white.patterns.T, of_band)) / 2
    added = matmul(jnp.hstack([U, Y]), jnp.hstack([Y, U]).T)
    if loadings is not None:
        loadings += matmul(U, matmul(white.patterns.T, loadings))
    return BandMatrix(banded.widen(band[:, :p], p) + banded.from_dense(added, p), loadings)


def _with_more_factors(matrix: BandMatrix, white: _White, change: Square) -> BandMatrix:
    """The matrix plus the positive part of a change, as loadings."""
    floor = _JITTER * jnp.maximum(magnitude(change), 1e-3)  # so that it has a Cholesky factor
    added = matmul(white.images, lapack.cholesky(spectrum.clip(change, floor)))
    loadings = added if matrix.loadings is None else jnp.hstack([matrix.loadings, added])
    return BandMatrix(matrix.band, loadings)


def corrected(
    matrix: BandMatrix, centre: Centre, table: Data | Sums, count: Scalar, regions: Regions
) -> BandMatrix:
    """An estimate of a table, corrected. Sums must hold the whole matrix.

    An estimate that gives some mean a negative variance is left as it is.
    """
    white, excess = _excess(matrix, centre, table, count, regions)
    correct = _transformed if regions.fills else _with_more_factors
    return correct(matrix, white, _thresholded(excess))


def is_clearly_off(
    matrix: BandMatrix, centre: Centre, table: Data | Sums, count: Scalar, regions: Regions
) -> Bool[Array, ""]:
    """Whether some level of contrasts has a variance that is wrong, and that could be corrected."""
    white, excess = _excess(*lax.stop_gradient((matrix, centre, table)), count, regions)
    level = levels(regions.count)
    members = jnp.where(np.unique(level)[:, None] == level[None, :], white.counts[None, :], 0)
    shares = members / jnp.maximum(jnp.sum(members, axis=1, keepdims=True), 1).astype(centre.dtype)
    log_ratio = jnp.log1p(matmul(shares, jnp.diagonal(excess.values)))
    error = jnp.sqrt(matmul(shares**2, jnp.diagonal(excess.variances)))
    off = jnp.abs(log_ratio) if regions.fills else log_ratio
    return jnp.any(off > np.log(_TOLERATED) + _ERRORS * error)
