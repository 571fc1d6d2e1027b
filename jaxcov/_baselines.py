"""The estimators that the paper compares with or points to."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._blocks import levels, rules, thresholding
from jaxcov._blocks.options import NAMES, Options, parse
from jaxcov._input.source import Source, read_source
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import symmetrize
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import real_number, scalar, whole_number
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.sums import Sums

Matrices = Float[Array, "*batch p p"]

_SPARSE_OPTIONS = tuple(name for name in NAMES if name not in ("k0", "max_block_size", "shifts"))


def _dense(
    sums: Sums,
    n: Scalar,
    parameter: Scalar,
    options: Options,
    *,
    width: int,
    step: Callable[..., Band],
    **static: Any,
) -> Array:
    S = sums.first_diagonals(width).covariance(n, options.assume_centered)
    return banded.to_dense(
        step(S, sums.effective_rows(n), jnp.asarray(parameter, S.dtype), options, **static)
    )


def _baseline(
    source: Source,
    width: float,
    step: Callable[..., Band],
    parameter: Scalar,
    options: Options,
    **static: Any,
) -> Matrices:
    """``step`` applied to the first ``width`` diagonals of each sample covariance."""
    width, shared = int(min(width, source.p)), (float(source.count), parameter, options)
    source.require_dense(memory.DENSE_COPIES + 2 * width / source.p)
    source.require_band(width)
    static |= {"entries": 2 * source.p**2, "width": width, "step": step}
    if source.space is not None and (width < source.p or step is not _keep):
        raise ValueError("These moments have a geometry, and this estimator is for a plain line.")
    dense = source.computing(lambda: run(_dense, (source.sums(width),), shared, **static))
    return source.columns.outward(dense, -1, -2)


def _keep(S: Band, *_: Any) -> Band:
    return S


def sample_covariance(X: Any, **options: Any) -> Matrices:
    """The sample covariance, with divisor ``n - 1``. Its one option is ``assume_centered``.

    Examples:
        >>> jaxcov.sample_covariance([[0, 0], [2, 4]]).tolist()
        [[2.0, 4.0], [4.0, 8.0]]
    """
    return _baseline(read_source(X), math.inf, _keep, 0.0, parse(options, ["assume_centered"]))


def banding(X: Any, k: int, **options: Any) -> Matrices:
    """The sample covariance with entries further than ``k`` from the diagonal set to zero.

    From Bickel and Levina, "Regularized estimation of large covariance matrices", Annals of
    Statistics 36(1), 2008. Its one option is ``assume_centered``.

    Examples:
        >>> jaxcov.banding([[0, 0], [2, 4]], 0).tolist()
        [[2.0, 0.0], [0.0, 8.0]]
    """
    width = whole_number("k", k, minimum=0) + 1
    return _baseline(read_source(X), width, _keep, 0.0, parse(options, ["assume_centered"]))


def _taper(S: Band, n: Scalar, k: Array, options: Options) -> Band:
    return S * jnp.minimum(2 - 2 * jnp.arange(S.shape[1], dtype=S.dtype) / k, 1)[None, :]


def tapering(X: Any, k: int, **options: Any) -> Matrices:
    """The sample covariance weighted by 1 up to distance ``k / 2``, falling linearly to 0 at ``k``.

    From Cai, Zhang and Zhou, "Optimal rates of convergence for covariance matrix estimation",
    Annals of Statistics 38(4), 2010. Its one option is ``assume_centered``.

    Examples:
        >>> jaxcov.tapering(X, jaxcov.tapering_bandwidth(len(X), alpha=1)).shape
        (100, 100)
    """
    k = whole_number("k", k)
    return _baseline(read_source(X), k, _taper, float(k), parse(options, ["assume_centered"]))


def tapering_bandwidth(n: int, alpha: float) -> int:
    """``floor(n ** (1 / (2 * alpha + 1)))``, the rate-optimal ``k`` for decay rate ``alpha``.

    Examples:
        >>> jaxcov.tapering_bandwidth(1000, alpha=1)  # in floats, 1000 ** (1 / 3) is below 10
        10
    """
    n, exponent = whole_number("n", n), 2 * real_number("alpha", alpha) + 1
    root = n ** (1 / exponent)
    nearest, ratio = round(root), Fraction(exponent).limit_denominator(1000)
    if not (math.isclose(root, nearest) and math.isclose(ratio, exponent, rel_tol=1e-14)):
        return math.floor(root)
    return nearest if nearest**ratio.numerator <= n**ratio.denominator else nearest - 1


def _threshold_grid(S: Band, n: Scalar, lambda0: Array, options: Options, *, size: int) -> Band:
    p = len(S)
    count = -(-p // size)
    tested = banded.to_dense(banded.correlation(S) if options.standardize else S)
    strips = jnp.pad(tested, (0, count * size - p)).reshape(count, size, count, size)
    norms, root_d = map_independent(
        lambda strip: levels.block_norms(strip.swapaxes(0, 1), options),
        strips,
        4 * max(size, 8) * p,
    )
    own, own_d = jnp.diagonal(norms), jnp.diagonal(root_d)
    blocks = rules.evidence(norms, own[:, None], own[None, :], own_d[:, None] * own_d[None, :])
    multipliers = thresholding.judge(blocks, lambda0, n, p, options.rule).multiplier
    multipliers = jnp.where(jnp.eye(count, dtype=bool), 1, symmetrize(multipliers))
    block = jnp.arange(p) // size
    weights = banded.from_dense(multipliers[block][:, block], p)
    return thresholding.finish(S * weights, lambda0, jnp.asarray(options.shrinkage, S.dtype))


def sparse_threshold(X: Any, lambda0: Scalar, block_size: int = 1, **options: Any) -> Matrices:
    """The paper's test on equal small blocks over the whole matrix, for sparse covariances.

    The paper suggests this in its discussion. With ``block_size=1`` the columns' order does not
    matter: an entry is kept when its correlation exceeds ``lambda0 * sqrt((1 + log p) / n)``.

    Args:
        X: As in `fit`.
        lambda0: A number or a traced scalar. For single entries, noise passes below about 2.
        block_size: The side of every block.
        **options: Those of `jaxcov.fit` except ``k0``, ``max_block_size`` and ``shifts``.

    Examples:
        >>> bool(jaxcov.sparse_threshold(X, 2.0)[0, 99] == 0)
        True
    """
    if isinstance(lambda0, str):
        raise ValueError(
            "sparse_threshold needs a number for lambda0, such as 2: the tuner scores bands, and "
            "this estimate is not one."
        )
    source = read_source(X)
    if isinstance(X, Moments) and X._pairs is not None:
        raise ValueError("sparse_threshold has one threshold for all pairs, so it takes no gaps.")
    size = min(whole_number("block_size", block_size), source.p)
    value, parsed = scalar("lambda0", lambda0), parse(options, _SPARSE_OPTIONS)
    return _baseline(source, math.inf, _threshold_grid, value, parsed, size=size)
