"""Baseline covariance estimators that Cai and Yuan's paper compares with or suggests."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypedDict, Unpack

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxcov._blocks.cutter import Norms, scale_of
from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import Rule
from jaxcov._blocks.thresholding import Evidence, apply_rule
from jaxcov._estimate.assembly import are_valid, toward
from jaxcov._estimate.samples import sample_of
from jaxcov._input.source import FromMoments, Source, TableOptions, read_source
from jaxcov._keywords import read_keywords
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import magnitude, nan_unless, symmetrize
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import real_number, scalar, whole_number
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.sample import Needs, Sample
from jaxcov._statistics.sums import Sums
from jaxcov._tuning.control import member
from jaxcov._tuning.folds import Fold
from jaxcov._tuning.losses import Scoring
from jaxcov._tuning.sources import SplitData, run_on_folds, with_folds
from jaxcov._tuning.threshold_search import FEW_POINTS, BlockLosses, minimize_block_losses

Matrices = Float[Array, "*batch p p"]
# A baseline estimator, as a function of the sample covariance, one tuning parameter and the
# options. It returns the estimate in band storage.
Step = Callable[[Sample, Array, Options], Band]
# Chooses a baseline's parameter by cross-validation. It is given the folds, the sample covariance
# of all the rows, and the options.
Chooser = Callable[[SplitData, Sample, Options], Array]


class _CentringKeywords(TypedDict, total=False):
    assume_centered: bool


class _SparseKeywords(_CentringKeywords, total=False):
    rule: str | Rule
    norm: str
    standardize: bool
    shrinkage: Scalar
    method: str


def _centring(options: _CentringKeywords) -> Options:
    return read_keywords(options, _CentringKeywords.__annotations__).options()


def _dense(
    sums: Sums, count: Scalar, parameter: Scalar, options: Options, *, width: int, step: Step | None
) -> Array:
    sample = sample_of(sums, count, Needs(width), assume_centered=options.assume_centered)
    if step is None:
        return banded.to_dense(sample.S)
    return banded.to_dense(step(sample, jnp.asarray(parameter, sample.S.dtype), options))


def _require_line(source: Source) -> None:
    if source.space is not None:
        raise ValueError(
            "These moments have a geometry, but this estimator assumes that the columns are evenly "
            "spaced along one line. Compute the moments without a geometry, or use jaxcov.fit."
        )


def _baseline(
    source: Source,
    options: Options,
    diagonals: float = math.inf,
    step: Step | None = None,
    parameter: Scalar = 0.0,
) -> Matrices:
    """Compute a dense baseline estimate for each data set in ``source``.

    The sample covariance is computed on its first ``diagonals`` diagonals and is zero elsewhere. If
    ``step`` is given, the result is ``step(sample, parameter, options)`` instead.
    """
    width = int(min(diagonals, source.p))
    source.require_dense(memory.DENSE_COPIES + 2 * width / source.p)
    source.require_band(width, memory.USE_FIT if width == source.p else "Pass a smaller k.")
    if width < source.p or step is not None:
        _require_line(source)

    def work() -> Array:
        shared = (float(source.count), parameter, options)
        entries = 2 * source.p**2
        return run(_dense, (source.sums(width),), shared, entries=entries, width=width, step=step)

    return source.columns.outward(source.computing(work), -1, -2)


def _is_tuned(name: str, value: object, folds: Any) -> bool:
    """Return whether the parameter ``name`` is ``"auto"``, and raise if ``folds`` has no use."""
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'{name} must be a number or "auto", got {value!r}.')
        return True
    if folds is not None:
        raise TypeError(f'folds is used only when {name} is "auto", but {name} is {value!r}.')
    return False


def _tuned_dense(
    data: SplitData, count: Scalar, options: Options, *, width: int, choose: Chooser, step: Step
) -> Array:
    sample = sample_of(data.whole(), count, Needs(width), assume_centered=options.assume_centered)
    parameter = choose(*lax.stop_gradient((data, sample, options)))
    return banded.to_dense(step(sample, parameter, options))


def _tuned_baseline(
    source: Source, options: Options, folds: Any, choose: Chooser, step: Step, copies: int = 1
) -> Matrices:
    """Compute ``step(sample, parameter, options)`` for each data set, at the chosen parameter.

    ``choose`` holds up to ``copies`` dense matrices for each fold.
    """
    _require_line(source)
    loader = with_folds(source, folds)
    matrices = memory.DENSE_COPIES + 2 + copies * loader.folds
    source.require_dense(matrices, memory.with_folds(memory.USE_FIT, loader.folds))
    return run_on_folds(
        _tuned_dense,
        source,
        loader,
        (options,),
        entries=source.p * (source.count + math.ceil(matrices) * source.p),
        width=source.width,
        choose=choose,
        step=step,
    )


def _on_each_fold(
    f: Callable[[Fold], PyTree], data: SplitData, whole: Sample, options: Options
) -> PyTree:
    """Apply ``f`` to each fold, whose bands are as wide as that of ``whole``, and stack results."""
    needs = Needs(whole.S.shape[1])

    def of_split(split: PyTree) -> PyTree:
        return f(data.fold(split, needs, assume_centered=options.assume_centered, loss="frobenius"))

    return map_independent(of_split, member(data.members(), slice(1, None)), 4 * whole.S.size)


class _LagLosses(NamedTuple):
    """The Frobenius loss as a quadratic in the weights ``w`` of the diagonals.

    For the training covariance ``S`` and the held-out mean products ``T``, one diagonal contributes
    ``w² ‖S‖² - 2 w ⟨S, T⟩`` plus a constant. The attributes are those two sums for each diagonal.
    """

    squares: Float[Array, " width"]
    products: Float[Array, " width"]


def _best_length(
    weights: Callable[[Array, Array], Array],
    lengths: Array,
    data: SplitData,
    whole: Sample,
    options: Options,
) -> Array:
    """Return the ``k`` among ``lengths`` for which ``weights(lag, k)`` has the lowest loss."""
    per_unit = 1 / magnitude(whole.S[:, :1])

    def of_fold(fold: Fold) -> _LagLosses:
        assert fold.held_out.products is not None
        S = fold.sample.S * per_unit
        T = fold.held_out.products * per_unit
        weight = fold.held_out.weight
        return _LagLosses(weight * jnp.sum(S * S, axis=0), weight * jnp.sum(S * T, axis=0))

    by_fold: _LagLosses = _on_each_fold(of_fold, data, whole, options)
    # Every candidate keeps the main diagonal, whose large constant would only cost precision.
    squares = jnp.sum(by_fold.squares, axis=0)[None, 1:]
    products = jnp.sum(by_fold.products, axis=0)[None, 1:]
    w = weights(_lags(whole)[None, 1:], lengths[:, None])
    return lengths[jnp.argmin(jnp.sum(w * (w * squares - 2 * products), axis=1))]


def _lags(sample: Sample) -> Float[Array, " width"]:
    return jnp.arange(sample.S.shape[1], dtype=sample.S.dtype)


def sample_covariance(X: Any, **options: Unpack[_CentringKeywords]) -> Matrices:
    """Return the sample covariance, with divisor ``n - 1``.

    The only option is ``assume_centered``, as in `fit`.

    Examples:
        >>> jaxcov.sample_covariance([[0, 0], [2, 4]]).tolist()
        [[2.0, 4.0], [4.0, 8.0]]
    """
    return _baseline(read_source(X, TableOptions()), _centring(options))


def _band_weights(lag: Array, k: Array) -> Array:
    return (lag <= k).astype(lag.dtype)


def _band(sample: Sample, k: Array, options: Options) -> Band:
    return sample.S * _band_weights(_lags(sample), k)[None, :]


def _best_band(data: SplitData, whole: Sample, options: Options) -> Array:
    return _best_length(_band_weights, _lags(whole), data, whole, options)


def banding(
    X: Any, k: int | Literal["auto"], *, folds: Any = None, **options: Unpack[_CentringKeywords]
) -> Matrices:
    """Return the sample covariance with the entries where ``|i - j| > k`` set to zero.

    This is the estimator of Bickel and Levina, "Regularized estimation of large covariance
    matrices", Annals of Statistics 36(1), 2008.

    Args:
        X: As in `fit`.
        k: The number of diagonals kept on each side of the main one. With ``"auto"`` it is the one
            from 0 to ``p - 1`` with the lowest cross-validated Frobenius loss.
        folds: With ``"auto"``, as in `tune`.
        **options: Only ``assume_centered``, as in `fit`.

    Examples:
        >>> jaxcov.banding([[0, 0], [2, 4]], 0).tolist()
        [[2.0, 0.0], [0.0, 8.0]]
    """
    if _is_tuned("k", k, folds):
        source = read_source(X, TableOptions(), for_tuning=True)
        return _tuned_baseline(source, _centring(options), folds, _best_band, _band)
    width = whole_number("k", k, minimum=0) + 1
    return _baseline(read_source(X, TableOptions()), _centring(options), width)


def _taper_weights(lag: Array, k: Array) -> Array:
    return jnp.clip(2 - 2 * lag / k, 0, 1)


def _taper(sample: Sample, k: Array, options: Options) -> Band:
    return sample.S * _taper_weights(_lags(sample), k)[None, :]


def _best_taper(data: SplitData, whole: Sample, options: Options) -> Array:
    p, width = whole.S.shape
    longest = max(2 * p - 2, 1) if width == p else width  # narrow moments hold no longer taper
    lengths = jnp.arange(1, longest + 1, dtype=whole.S.dtype)
    return _best_length(_taper_weights, lengths, data, whole, options)


def tapering(
    X: Any, k: int | Literal["auto"], *, folds: Any = None, **options: Unpack[_CentringKeywords]
) -> Matrices:
    """Return the sample covariance multiplied entrywise by a flat-topped taper of length ``k``.

    The weight of entry ``(i, j)`` is 1 up to ``|i - j| = k / 2``, and falls linearly to 0 at
    ``|i - j| = k``.

    This is the estimator of Cai, Zhang and Zhou, "Optimal rates of convergence for covariance
    matrix estimation", Annals of Statistics 38(4), 2010.

    Args:
        X: As in `fit`.
        k: The length of the taper. With ``"auto"`` it is the one with the lowest cross-validated
            Frobenius loss, from 1, which keeps the diagonal, to ``2 p - 2``, which keeps all.
        folds: With ``"auto"``, as in `tune`.
        **options: Only ``assume_centered``, as in `fit`.

    Examples:
        >>> jaxcov.tapering(X, jaxcov.tapering_bandwidth(len(X), alpha=1)).shape
        (100, 100)
    """
    if _is_tuned("k", k, folds):
        source = read_source(X, TableOptions(), for_tuning=True)
        return _tuned_baseline(source, _centring(options), folds, _best_taper, _taper)
    k = whole_number("k", k)
    return _baseline(read_source(X, TableOptions()), _centring(options), k, _taper, float(k))


def tapering_bandwidth(n: int, alpha: float) -> int:
    """Return the rate-optimal ``k`` for `tapering`, which is ``floor(n ** (1 / (2 * alpha + 1)))``.

    Here ``n`` is the number of rows, and ``alpha`` is the rate at which the true covariance decays
    away from the diagonal.

    Examples:
        >>> jaxcov.tapering_bandwidth(1000, alpha=1)  # in floats, 1000 ** (1 / 3) is below 10
        10
    """
    n = whole_number("n", n)
    exponent = 2 * real_number("alpha", alpha) + 1
    root = n ** (1 / exponent)
    nearest = round(root)
    ratio = Fraction(exponent).limit_denominator(1000)
    if not (math.isclose(root, nearest) and math.isclose(ratio, exponent, rel_tol=1e-14)):
        return math.floor(root)
    return nearest if nearest**ratio.numerator <= n**ratio.denominator else nearest - 1


def _in_equal_blocks(band: Band, size: int) -> Float[Array, "count size count size"]:
    """Return a matrix as a square array of blocks of this side, padded with zeros."""
    p = len(band)
    count = math.ceil(p / size)
    return jnp.pad(banded.to_dense(band), (0, count * size - p)).reshape(count, size, count, size)


def _measure_equal_blocks(sample: Sample, options: Options) -> Evidence:
    """Measure every block of side ``options.k0`` in the whole sample covariance."""
    S = sample.S
    size = options.k0 or 1
    strips = _in_equal_blocks(banded.correlation(S) if options.standardize else S, size)
    norms = map_independent(
        lambda strip: Norms.of(strip.swapaxes(0, 1), options), strips, 4 * max(size, 8) * len(S)
    )
    diagonal_norm = jnp.diagonal(norms.norm)
    diagonal_sqrt_d = jnp.diagonal(norms.sqrt_d)
    return Evidence(
        norm=norms.norm,
        scale=scale_of(diagonal_norm[:, None], diagonal_norm[None, :]),
        d=diagonal_sqrt_d[:, None] * diagonal_sqrt_d[None, :],
        n=jnp.asarray(sample.n, S.dtype),
    )


def _threshold_equal_blocks(sample: Sample, lambda0: Array, options: Options) -> Band:
    """Threshold the whole sample covariance in equal blocks of side ``options.k0``."""
    S = sample.S
    p = len(S)
    evidence = _measure_equal_blocks(sample, options)
    multipliers = symmetrize(apply_rule(evidence, lambda0, p, options.rule).multiplier)
    multipliers = jnp.where(jnp.eye(len(multipliers), dtype=bool), 1, multipliers)
    block = jnp.arange(p) // (options.k0 or 1)
    band = S * banded.from_dense(multipliers[block][:, block], p)
    shrinkage = jnp.asarray(options.shrinkage, S.dtype)
    return nan_unless(are_valid(lambda0, shrinkage), toward(band, None, shrinkage).band)


def _best_sparse_lambda0(data: SplitData, whole: Sample, options: Options) -> Array:
    p = len(whole.S)
    scoring = Scoring.of(whole.variances, options.standardize, p).with_pairs(p)

    def off_diagonal_sums(band: Band) -> Array:
        return jnp.triu(jnp.sum(_in_equal_blocks(band, options.k0 or 1), axis=(1, 3)), 1)

    def of_fold(fold: Fold) -> BlockLosses:
        S = scoring.scale(BandMatrix(fold.sample.S)).band
        weighted = fold.held_out.weight * S
        return BlockLosses(
            evidence=_measure_equal_blocks(fold.sample, options),
            squares=off_diagonal_sums(weighted * S),
            products=off_diagonal_sums(weighted * scoring.products_of(fold.held_out)),
        )

    folds = _on_each_fold(of_fold, data, whole, options)
    return minimize_block_losses(folds, p, options, points=FEW_POINTS)


def sparse_threshold(
    X: Any,
    lambda0: Scalar | Literal["auto"],
    block_size: int = 1,
    *,
    folds: Any = None,
    **options: Unpack[_SparseKeywords],
) -> Matrices:
    """Estimate a sparse covariance by thresholding equal small blocks over the whole matrix.

    Each block is tested as in `fit`. Cai and Yuan suggest this variant in the discussion of their
    paper. With ``block_size=1`` the order of the columns does not matter, and an entry is kept when
    its absolute correlation exceeds ``lambda0 * sqrt((1 + log p) / n)``.

    Args:
        X: As in `fit`.
        lambda0: The threshold constant, as a number or a traced scalar. With ``block_size=1``, a
            value below about 2 keeps some entries that are only sampling noise. With ``"auto"`` it
            is chosen by cross-validated Frobenius loss.
        block_size: The side of every block.
        folds: With ``"auto"``, as in `tune`.
        **options: The options of `jaxcov.fit`, except ``k0``, ``max_block_size`` and ``shifts``.

    Examples:
        >>> bool(jaxcov.sparse_threshold(X, 2.0)[0, 99] == 0)
        True
    """
    is_tuned = _is_tuned("lambda0", lambda0, folds)
    source = read_source(X, TableOptions(), for_tuning=is_tuned)
    if isinstance(source, FromMoments) and any(part._pairs is not None for part in source.parts):
        raise ValueError(
            "sparse_threshold does not support missing values, because its threshold assumes the "
            "same number of rows for every pair of columns. Drop or impute the incomplete rows."
        )
    size = min(whole_number("block_size", block_size), source.p)
    settings = read_keywords(options, _SparseKeywords.__annotations__).options().replace(k0=size)
    if is_tuned:
        source.require_band(source.p, memory.USE_FIT)
        return _tuned_baseline(
            source, settings, folds, _best_sparse_lambda0, _threshold_equal_blocks, copies=6
        )
    value = scalar("lambda0", lambda0)
    return _baseline(source, settings, step=_threshold_equal_blocks, parameter=value)
