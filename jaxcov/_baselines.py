"""Baseline covariance estimators that Cai and Yuan's paper compares with or suggests."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.cutter import Norms, scale_of
from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import Rule
from jaxcov._blocks.thresholding import Evidence, apply_rule
from jaxcov._estimate.assembly import are_valid, toward
from jaxcov._estimate.samples import sample_of
from jaxcov._input.source import Source, TableOptions, read_source
from jaxcov._keywords import read_keywords
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless, symmetrize
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import real_number, scalar, whole_number
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sample import Needs, Sample
from jaxcov._statistics.sums import Sums

Matrices = Float[Array, "*batch p p"]
# A baseline estimator, as a function of the sample covariance, one tuning parameter and the
# options. It returns the estimate in band storage.
Step = Callable[[Sample, Array, Options], Band]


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
    source.require_band(width)
    if source.space is not None and (width < source.p or step is not None):
        raise ValueError(
            "These moments have a geometry, but this estimator assumes that the columns are evenly "
            "spaced along one line. Compute the moments without a geometry, or use jaxcov.fit."
        )

    def work() -> Array:
        shared = (float(source.count), parameter, options)
        entries = 2 * source.p**2
        return run(_dense, (source.sums(width),), shared, entries=entries, width=width, step=step)

    return source.columns.outward(source.computing(work), -1, -2)


def sample_covariance(X: Any, **options: Unpack[_CentringKeywords]) -> Matrices:
    """Return the sample covariance, with divisor ``n - 1``.

    The only option is ``assume_centered``, as in `fit`.

    Examples:
        >>> jaxcov.sample_covariance([[0, 0], [2, 4]]).tolist()
        [[2.0, 4.0], [4.0, 8.0]]
    """
    return _baseline(read_source(X, TableOptions()), _centring(options))


def banding(X: Any, k: int, **options: Unpack[_CentringKeywords]) -> Matrices:
    """Return the sample covariance with the entries where ``|i - j| > k`` set to zero.

    This is the estimator of Bickel and Levina, "Regularized estimation of large covariance
    matrices", Annals of Statistics 36(1), 2008. The only option is ``assume_centered``, as in
    `fit`.

    Examples:
        >>> jaxcov.banding([[0, 0], [2, 4]], 0).tolist()
        [[2.0, 0.0], [0.0, 8.0]]
    """
    width = whole_number("k", k, minimum=0) + 1
    return _baseline(read_source(X, TableOptions()), _centring(options), width)


def _taper(sample: Sample, k: Array, options: Options) -> Band:
    lag = jnp.arange(sample.S.shape[1], dtype=sample.S.dtype)
    return sample.S * jnp.minimum(2 - 2 * lag / k, 1)[None, :]


def tapering(X: Any, k: int, **options: Unpack[_CentringKeywords]) -> Matrices:
    """Return the sample covariance multiplied entrywise by a flat-topped taper of length ``k``.

    The weight of entry ``(i, j)`` is 1 up to ``|i - j| = k / 2``, and falls linearly to 0 at
    ``|i - j| = k``.

    This is the estimator of Cai, Zhang and Zhou, "Optimal rates of convergence for covariance
    matrix estimation", Annals of Statistics 38(4), 2010. The only option is ``assume_centered``, as
    in `fit`.

    Examples:
        >>> jaxcov.tapering(X, jaxcov.tapering_bandwidth(len(X), alpha=1)).shape
        (100, 100)
    """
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


def _threshold_equal_blocks(sample: Sample, lambda0: Array, options: Options) -> Band:
    """Threshold the whole sample covariance in equal blocks of side ``options.k0``."""
    S = sample.S
    p = len(S)
    size = options.k0 or 1
    count = math.ceil(p / size)
    tested = banded.to_dense(banded.correlation(S) if options.standardize else S)
    strips = jnp.pad(tested, (0, count * size - p)).reshape(count, size, count, size)
    norms = map_independent(
        lambda strip: Norms.of(strip.swapaxes(0, 1), options), strips, 4 * max(size, 8) * p
    )
    diagonal_norm = jnp.diagonal(norms.norm)
    diagonal_sqrt_d = jnp.diagonal(norms.sqrt_d)
    evidence = Evidence(
        norm=norms.norm,
        scale=scale_of(diagonal_norm[:, None], diagonal_norm[None, :]),
        d=diagonal_sqrt_d[:, None] * diagonal_sqrt_d[None, :],
        n=jnp.asarray(sample.n, S.dtype),
    )
    multipliers = symmetrize(apply_rule(evidence, lambda0, p, options.rule).multiplier)
    multipliers = jnp.where(jnp.eye(count, dtype=bool), 1, multipliers)
    block = jnp.arange(p) // size
    band = S * banded.from_dense(multipliers[block][:, block], p)
    shrinkage = jnp.asarray(options.shrinkage, S.dtype)
    return nan_unless(are_valid(lambda0, shrinkage), toward(band, None, shrinkage).band)


def sparse_threshold(
    X: Any, lambda0: Scalar, block_size: int = 1, **options: Unpack[_SparseKeywords]
) -> Matrices:
    """Estimate a sparse covariance by thresholding equal small blocks over the whole matrix.

    Each block is tested as in `fit`. Cai and Yuan suggest this variant in the discussion of their
    paper. With ``block_size=1`` the order of the columns does not matter, and an entry is kept when
    its absolute correlation exceeds ``lambda0 * sqrt((1 + log p) / n)``.

    Args:
        X: As in `fit`.
        lambda0: The threshold constant, as a number or a traced scalar. With ``block_size=1``, a
            value below about 2 keeps some entries that are only sampling noise.
        block_size: The side of every block.
        **options: The options of `jaxcov.fit`, except ``k0``, ``max_block_size`` and ``shifts``.

    Examples:
        >>> bool(jaxcov.sparse_threshold(X, 2.0)[0, 99] == 0)
        True
    """
    if isinstance(lambda0, str):
        raise ValueError(
            "sparse_threshold needs a number for lambda0, such as 2. Automatic tuning works only "
            "for band matrices, and this estimate is not a band matrix."
        )
    source = read_source(X, TableOptions())
    if isinstance(X, Moments) and X._pairs is not None:
        raise ValueError(
            "sparse_threshold does not support missing values, because its threshold assumes the "
            "same number of rows for every pair of columns. Drop or impute the incomplete rows."
        )
    size = min(whole_number("block_size", block_size), source.p)
    settings = read_keywords(options, _SparseKeywords.__annotations__).options().replace(k0=size)
    value = scalar("lambda0", lambda0)
    return _baseline(source, settings, step=_threshold_equal_blocks, parameter=value)
