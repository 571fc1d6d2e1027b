"""Corrects an estimate so that the covariance of its regional means agrees with the data.

A region is a group of neighbouring columns. The regional means span only a few directions, which
have little effect on a likelihood over many columns, so tuning can leave their variances wrong.

The correction uses Haar contrasts between the regions: the total, the difference between the two
halves, and so on. The contrasts are whitened under the estimate, from the coarsest to the finest.
Their sample covariance minus the identity, called the excess, is block-thresholded and added back
to the estimate. The conditional distribution of the columns given the regional means is unchanged,
so the estimate stays positive definite.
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
from jaxcov._linalg.numerics import magnitude, matmul, nonzero, safe_sqrt, symmetrize
from jaxcov._runtime import loops, memory
from jaxcov._runtime.tracing import AnyArray, Scalar, static
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs
from jaxcov._statistics.sums import Sums
from jaxcov._targets.parts import Parts, needs_of

Patterns = Float[Array, "p count"]
Square = Float[Array, "count count"]

# Up to this number of columns, a dense matrix is cheap enough that the estimate may be dense.
AFFORDABLE_P = 800
# The default number of regions. It resolves the large scales, and a few dozen rows are enough to
# estimate the covariance of the regional means.
_DEFAULT_COUNT = 16
# A contrast is not corrected if its variance is below this fraction of the largest contrast's. Such
# contrasts occur in smooth data, where the likelihood already determines them well.
_MIN_RELATIVE_VARIANCE = 0.01
# This fraction of the largest variance is added to every variance, so that a constant region does
# not make the Cholesky factorisation fail.
_JITTER = 1e-5
# The correction never reduces a variance below this fraction of its original value.
_MIN_VARIANCE_RATIO = 0.1
# A block of the excess is kept if its sum of squares is this many standard errors above the value
# expected from noise. A lower threshold would often add noise to a correct estimate. The total has
# a lower threshold, because users need its variance most often, and because it is a single number,
# so an unnecessary correction does little harm.
_STANDARD_ERRORS = 3.0
_STANDARD_ERRORS_OF_TOTAL = 1.0
# The variance of a level of contrasts is reported as wrong if it is off by this factor, plus
# `_STANDARD_ERRORS` standard errors.
_TOLERATED_RATIO = 1.25
# The rows count as serially dependent if an autocorrelation is this many standard errors above
# zero.
_SERIAL_Z_SCORE = 4.0
# The peak memory of the correction, in arrays of shape (p, count) and of shape (count, count). The
# second number includes the constants that the compiler holds.
_PATTERN_COPIES = 8
_SQUARE_COPIES = 20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regions:
    """The settings for correcting the covariance of an estimate's regional means.

    A region is a group of neighbouring columns. The methods of this class make every decision on
    which regions to use, and how.

    Attributes:
        of_each: The index of each column's region, in the internal column order.
        count: The number of regions.
        fills: Whether the correction may make the matrix dense. Otherwise it can only add variance,
            in the form of more factors.
        standardize: Whether each column is standardised before the regional means are taken.
        assume_centered: Whether the mean is known to be zero.
        corrects: Whether to apply the correction. Otherwise tuning only checks the variances of the
            regional means, in order to give advice.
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
        """Return the regions for the user's argument ``regions=count``.

        An error is raised if the source does not provide the covariances of distant columns.

        Args:
            count: The number of regions. With zero, the result is ``None``.
            source: The data.
            options: The options of the estimator.
            parts: The component matrices of the shrinkage target, if they are known already.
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
        if regions.fills:
            source.require_band(source.p, "regions makes this estimate dense. Pass regions=0.")
        devices = source.place.parts(source.place.column_axes)
        regions.require_memory(source.array, source.dtype, devices)
        return regions

    def require_memory(self, data: AnyArray, dtype: np.dtype, devices: int = 1) -> None:
        """Raise ``MemoryError`` if the contrasts between the regions would not fit in memory.

        ``data`` is the batch of matrices to fit, whose columns are sharded over ``devices``.
        """
        p = len(self.of_each)
        memory.require(
            "The array of contrasts between regions",
            data.shape[:-2],
            (p, self.count),
            dtype,
            _PATTERN_COPIES / devices + _SQUARE_COPIES * self.count / p,
            on=data,
            remedy=f"Pass a number below {self.count} as regions, or regions=0 for no correction.",
        )

    @classmethod
    def for_tuning(
        cls, given: Keywords, source: Source, options: Options, *, chooses_target: bool, dense: bool
    ) -> "Regions | None":
        """Return the regions that tuning uses: those that the user requested, or else a default.

        The default regions are used to correct the estimate only if the user's options do not call
        for a band matrix, a fixed number of factors, or Cai and Yuan's unmodified estimator.

        Args:
            given: The keywords that the user passed.
            source: The data.
            options: The options of the estimator.
            chooses_target: Whether tuning chooses the components of the shrinkage target.
            dense: Whether the target may be a dense matrix.
        """
        if given.regions is not None:
            return cls.requested(given.regions, source, options)
        if not chooses_target or given.loss != "likelihood" or source.width < source.p:
            return None
        # A power of two makes every level of Haar contrasts complete.
        power_of_two = 1 << (source.p.bit_length() - 1)
        regions = cls.requested(min(_DEFAULT_COUNT, power_of_two), source, options)
        assert regions is not None
        # A correction that is not dense adds factors, beyond any number that the user requested.
        keeps_factors = given.factors is None or (regions.fills and given.factors != 0)
        corrects = given.factors == "auto" or (dense and keeps_factors)
        return dataclasses.replace(regions, corrects=corrects)

    def for_target(self, parts: Parts, space: Space | None) -> "Regions":
        """Return regions that allow a dense correction if the shrinkage target is dense anyway."""
        p = len(self.of_each)
        if parts and needs_of(parts, space, p).width >= p:
            return dataclasses.replace(self, fills=True)
        return self

    def padded_to(self, columns: int) -> "Regions":
        """Return the regions for data that has been padded to a total of ``columns`` columns."""
        added = columns - len(self.of_each)
        if not added:
            return self
        return dataclasses.replace(self, of_each=np.pad(self.of_each, (0, added)))


class _WhitenedContrasts(NamedTuple):
    """The contrasts between regional means, whitened under the estimated covariance ``Σ``.

    Attributes:
        patterns: The matrix ``P`` whose columns are the contrast vectors, with ``Pᵀ Σ P = I``.
        images: The product ``Σ P``.
        correctable: A mask of the contrasts whose variance is large enough to correct. It is all
            false if the estimated covariance of the contrasts is not positive definite.
    """

    patterns: Patterns
    images: Patterns
    correctable: Bool[Array, " count"]


def _whitened_contrasts(matrix: BandMatrix, varies: Array, regions: Regions) -> _WhitenedContrasts:
    """Build the contrasts between regions, and whiten them under the covariance ``matrix``.

    Columns for which ``varies`` is false get zero weight in every contrast.
    """
    variances = matrix.diagonal()
    unit = variances if regions.standardize else jnp.full_like(variances, jnp.max(variances))
    weights = jnp.where(varies, banded.inverse_scale(unit), 0)
    by_region = jnp.asarray(contrasts(regions.count), variances.dtype)
    patterns = weights[:, None] * by_region[regions.of_each]
    images = matrix.times(patterns)
    covariance = symmetrize(matmul(patterns.T, images))
    jitter = _JITTER * magnitude(covariance) * jnp.eye(regions.count, dtype=variances.dtype)
    lower = lapack.cholesky(covariance + jitter)
    conditional_variances = jnp.diagonal(lower) ** 2
    both = lapack.solve_lower(lower, jnp.concatenate([patterns, images]).T).T
    white_patterns, white_images = jnp.split(both, 2)
    return _WhitenedContrasts(
        patterns=white_patterns,
        images=white_images,
        correctable=lapack.succeeded(lower)
        & (conditional_variances > _MIN_RELATIVE_VARIANCE * jnp.max(conditional_variances)),
    )


class _Excess(NamedTuple):
    """The difference between the sample covariance of the whitened contrasts and the identity.

    Attributes:
        values: The sample covariance minus the identity.
        variances: The sampling variance of each entry of ``values``.
    """

    values: Square
    variances: Square


def _gaussian_noise(count: int, n: Scalar, dtype: np.dtype) -> Square:
    """Return the variance of each sample covariance entry, for ``n`` standard normal rows."""
    return (1 + jnp.eye(count, dtype=dtype)) / jnp.maximum(jnp.asarray(n, dtype) - 1, 1)


def _expected_with_missing(
    matrix: BandMatrix, patterns: Patterns, observed: Array, weights: Array
) -> Square:
    """Return the expected covariance of the contrasts when missing values are set to the mean.

    Args:
        matrix: The covariance of a complete row.
        patterns: The contrast vectors, as columns.
        observed: The mask of observed entries in each row.
        weights: The row weights, which sum to 1.
    """
    band_times = banded.product_with(matrix.band, often=True)

    def add(total: Square, row: tuple[Array, Array]) -> tuple[Square, None]:
        is_observed, weight = row
        observed_patterns = jnp.where(is_observed[:, None], patterns, 0)
        covariance = matmul(observed_patterns.T, band_times(observed_patterns))
        if matrix.loadings is not None:
            along_factors = matmul(matrix.loadings.T, observed_patterns)
            covariance += matmul(along_factors.T, along_factors)
        return total + weight * covariance, None

    zeros = jnp.zeros_like(patterns, shape=(patterns.shape[1],) * 2)
    total, _ = loops.scan(add, zeros, (observed, weights))
    return symmetrize(total)


def _serial_inflation(scores: Float[Array, "n count"], weights: Array, differs: Array) -> Square:
    """Return the factor by which serial dependence raises the variance of each sample covariance.

    For a first-order autoregression with coefficient ``a``, it is ``(1 + a²) / (1 - a²)``, by
    Bartlett's formula. Rows that drift along one contrast will later drift along others, so ``a``
    is the largest significant coefficient of any contrast. For independent rows the factor is 1.
    It is also 1 for the variance of the total, which is corrected on weaker evidence.

    ``scores`` holds the centred contrasts of each row, and the row ``weights`` sum to 1.
    ``differs`` says whether each row differs from the next. A repeated row stands for a frequency
    weight, and is no evidence of dependence.
    """
    rows = scores * safe_sqrt(weights)[:, None]
    is_pair = (differs & (weights[1:] > 0) & (weights[:-1] > 0))[:, None]
    products = jnp.sum(jnp.where(is_pair, rows[1:] * rows[:-1], 0), axis=0)
    squares = jnp.sum(jnp.where(is_pair, rows[1:] ** 2 + rows[:-1] ** 2, 0), axis=0) / 2
    a = jnp.max(products / nonzero(squares))
    inverse_rows = jnp.sum(weights**2)
    pairs = jnp.minimum(jnp.sum(is_pair, dtype=a.dtype), 1 / inverse_rows)
    a *= jnp.clip(a * safe_sqrt(pairs) - _SERIAL_Z_SCORE, 0, 1)
    inflation = (1 + a * a) / jnp.maximum(1 - a * a, inverse_rows)
    is_total = np.arange(scores.shape[1]) == 0
    return jnp.where(np.outer(is_total, is_total), 1, inflation)


def _excess_of_rows(
    matrix: BandMatrix,
    centre: Centre,
    whitened: _WhitenedContrasts,
    data: Data,
    count: Scalar,
    regions: Regions,
) -> _Excess:
    """Compute the whitened contrasts' sample covariance minus the identity, from the data rows."""
    rows = centres.deviations(data.values, data.base, centre)
    present = centres.counted(data)
    rows = rows if present is None else jnp.where(present, rows, 0)
    scores = matmul(rows, whitened.patterns)
    weights = jnp.ones_like(scores[:, 0]) if data.weights is None else data.weights.each
    weights = weights if data.mask is None else jnp.where(data.mask, weights, 0)
    weights /= jnp.sum(weights)
    eye = jnp.eye(regions.count, dtype=scores.dtype)
    if data.observed is not None:
        expected = _expected_with_missing(matrix, whitened.patterns, data.observed, weights)
        scores = lapack.solve_lower(lapack.cholesky(expected + _JITTER * eye), scores.T).T
    of_scores = Data(scores, None, data.mask, data.weights)
    sample = sample_of(
        of_scores, count, Needs(regions.count), assume_centered=regions.assume_centered
    )
    S = banded.to_dense(sample.S)

    # Heavy tails increase the sampling variance, so estimate it from fourth moments. Contrasts with
    # a variance above 1 are standardised first, so that the excess itself does not inflate it.
    inverse_std = banded.inverse_scale(jnp.maximum(sample.variances, 1))
    scaled_squares = (scores * inverse_std[None, :]) ** 2
    fourth = matmul(scaled_squares.T, weights[:, None] * scaled_squares)
    product_variance = fourth - (S * inverse_std[:, None] * inverse_std[None, :]) ** 2
    gaussian = _gaussian_noise(regions.count, sample.n, S.dtype)
    if_independent = jnp.maximum(gaussian * product_variance / (1 + eye), gaussian)
    differs = jnp.any(rows[1:] != rows[:-1], axis=1)
    correctable = jnp.where(whitened.correctable[None, :], scores, 0)
    return _Excess(S - eye, if_independent * _serial_inflation(correctable, weights, differs))


def _excess_of_sums(
    whitened: _WhitenedContrasts, sums: Sums, count: Scalar, regions: Regions
) -> _Excess:
    """Compute the sample covariance of the whitened contrasts minus the identity, from `Sums`."""
    p = len(sums.scatter)
    sample = sample_of(sums, count, Needs(p), assume_centered=regions.assume_centered)
    S = symmetrize(matmul(whitened.patterns.T, banded.multiply(sample.S, whitened.patterns)))
    eye = jnp.eye(regions.count, dtype=S.dtype)
    return _Excess(S - eye, _gaussian_noise(regions.count, sample.n, S.dtype))


def _excess(
    matrix: BandMatrix, centre: Centre, table: Data | Sums, count: Scalar, regions: Regions
) -> tuple[_WhitenedContrasts, _Excess]:
    """Return the whitened contrasts between regions, and their sample covariance minus identity.

    The entries of the contrasts that cannot be corrected are set to zero.
    """
    # Exclude constant columns: tuning gives them a positive variance that the data does not have.
    sample = sample_of(table, count, Needs(1), assume_centered=regions.assume_centered)
    whitened = _whitened_contrasts(matrix, sample.variances != 0, regions)
    if isinstance(table, Data):
        excess = _excess_of_rows(matrix, centre, whitened, table, count, regions)
    else:
        excess = _excess_of_sums(whitened, table, count, regions)
    correctable = whitened.correctable[:, None] & whitened.correctable[None, :]
    return whitened, _Excess(*(jnp.where(correctable, x, 0) for x in excess))


def _thresholded(excess: _Excess) -> Square:
    """Block-threshold the excess covariance of the contrasts, with a block for each pair of levels.

    A level is the set of Haar contrasts at one scale. A block whose sum of squares ``s`` exceeds
    the noise threshold ``t`` is multiplied by ``1 - (t / s)⁴``, and any other block is set to zero.
    This rule is steep but continuous, so that the estimate has a gradient.
    """
    level = levels(len(excess.values))
    same_level = (level[:, None] == level[None, :]).astype(excess.values.dtype)

    def block_sums(x: Square) -> Square:
        return matmul(same_level, matmul(x, same_level))

    side = same_level.sum(axis=0)
    free_entries = np.where(same_level, side * (side + 1) / 2, np.outer(side, side))
    errors = np.full_like(free_entries, _STANDARD_ERRORS)
    errors[0, 0] = _STANDARD_ERRORS_OF_TOTAL
    threshold = block_sums(excess.variances) * (1 + errors * np.sqrt(2 / free_entries))
    squares = block_sums(excess.values**2)
    passes = squares > threshold
    ratio = jnp.where(passes, threshold / jnp.where(passes, squares, 1), 1)
    return excess.values * (1 - ratio**4)


def _transformed(matrix: BandMatrix, whitened: _WhitenedContrasts, change: Square) -> BandMatrix:
    """Return a dense covariance under which the whitened contrasts have covariance ``I + change``.

    The result is ``T Σ Tᵀ`` with ``T = I + U Pᵀ``, where ``P`` holds the contrast vectors and ``U``
    is chosen to give that covariance.
    """
    band, loadings = matrix
    p = len(band)
    eye = jnp.eye(len(change), dtype=band.dtype)
    U = matmul(
        whitened.images, lapack.cholesky(spectrum.clip(eye + change, _MIN_VARIANCE_RATIO)) - eye
    )
    of_band = banded.multiply(band, whitened.patterns)
    Y = of_band + matmul(U, matmul(whitened.patterns.T, of_band)) / 2
    added = matmul(jnp.hstack([U, Y]), jnp.hstack([Y, U]).T)
    if loadings is not None:
        loadings += matmul(U, matmul(whitened.patterns.T, loadings))
    return BandMatrix(banded.widen(band[:, :p], p) + banded.from_dense(added, p), loadings)


def _with_more_factors(
    matrix: BandMatrix, whitened: _WhitenedContrasts, change: Square
) -> BandMatrix:
    """Add the positive semi-definite part of ``change`` to a covariance, as extra factor loadings.

    ``change`` is the correction to the covariance of the whitened contrasts.
    """
    floor = _JITTER * jnp.maximum(magnitude(change), 1e-3)  # so that it has a Cholesky factor
    added = matmul(whitened.images, lapack.cholesky(spectrum.clip(change, floor)))
    loadings = added if matrix.loadings is None else jnp.hstack([matrix.loadings, added])
    return BandMatrix(matrix.band, loadings)


def corrected(
    matrix: BandMatrix, centre: Centre, table: Data | Sums, count: Scalar, regions: Regions
) -> BandMatrix:
    """Return a covariance estimate, corrected so that its regional means vary as in the data.

    An estimate that gives a negative variance to some combination of the means is left unchanged.

    Args:
        matrix: The estimated covariance.
        centre: The estimated mean.
        table: The data rows, or their sums of products. Sums must cover the whole matrix.
        count: The number of rows, excluding padding.
        regions: The groups of neighbouring columns, and the settings of the correction.
    """
    whitened, excess = _excess(matrix, centre, table, count, regions)
    correct = _transformed if regions.fills else _with_more_factors
    return correct(matrix, whitened, _thresholded(excess))


def is_clearly_off(
    matrix: BandMatrix, centre: Centre, table: Data | Sums, count: Scalar, regions: Regions
) -> Bool[Array, ""]:
    """Return whether an estimate gives the regional means a significantly wrong variance.

    The contrasts between the regions are compared with the data at each spatial scale. Only errors
    that `corrected` could fix are reported, so a variance that is too large is ignored unless
    ``regions.fills`` is true. The arguments are those of `corrected`.
    """
    whitened, excess = _excess(*lax.stop_gradient((matrix, centre, table)), count, regions)
    level = levels(regions.count)
    members = jnp.where(
        np.unique(level)[:, None] == level[None, :], whitened.correctable[None, :], 0
    )
    weights = members / jnp.maximum(jnp.sum(members, axis=1, keepdims=True), 1).astype(centre.dtype)
    log_ratio = jnp.log1p(matmul(weights, jnp.diagonal(excess.values)))
    error = jnp.sqrt(matmul(weights**2, jnp.diagonal(excess.variances)))
    discrepancy = jnp.abs(log_ratio) if regions.fills else log_ratio
    return jnp.any(discrepancy > np.log(_TOLERATED_RATIO) + _STANDARD_ERRORS * error)
