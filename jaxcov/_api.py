"""The ways into the estimator: `fit`, `estimate`, `threshold` and `precision`."""

import warnings
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov import _band, _limits, _spectrum
from jaxcov._checks import whole_number
from jaxcov._estimate import Estimate
from jaxcov._estimator import block_threshold
from jaxcov._fit import Source, describe, fit_at, locate, read_source
from jaxcov._inputs import load_symmetric
from jaxcov._launch import run, to_host
from jaxcov._moments import is_per_fold, pool
from jaxcov._numerics import Scalar, is_traced, nan_unless
from jaxcov._options import PAPER_LAMBDA0, Options, parse, scalar
from jaxcov._partition import Layout
from jaxcov._tables import read_square
from jaxcov._tune import tune

Lambda0 = Scalar | Literal["auto"] | None


class BlockDiagonalWarning(UserWarning):
    """The default λ₀ = 6 can keep no off-diagonal block at this ``n`` and ``p``."""


def _given_or_default(lambda0: Lambda0, n: int, p: int, options: Options, depth: int) -> Scalar:
    if isinstance(lambda0, str):
        raise ValueError(f'lambda0 must be a number or "auto", got {lambda0!r}.')
    if lambda0 is not None:
        return scalar("lambda0", lambda0)
    layout = options.layout(n, p, PAPER_LAMBDA0)
    if not layout.levels and p > layout.k0:
        warnings.warn(
            f"With n={n} and p={p}, the paper's lambda0=6 keeps only the diagonal blocks, whatever "
            'the data. Pass lambda0="auto" with the rows to tune it, or lambda0=6 to silence this.',
            BlockDiagonalWarning,
            stacklevel=depth + 1,
        )
    return PAPER_LAMBDA0


def _is_auto(lambda0: Lambda0) -> bool:
    return isinstance(lambda0, str) and lambda0 == "auto"


def _read(X: Any, lambda0: Lambda0) -> tuple[Any, Source]:
    """The checked input, and a source with its shape: `tune` also takes one `Moments` a fold."""
    if _is_auto(lambda0) and is_per_fold(X):
        return X, pool(X)
    source = read_source(X)
    return source, source


def _fit(source: Any, lambda0: Lambda0, given: dict[str, Any]) -> Estimate:
    if _is_auto(lambda0):
        return tune(source, **given).estimate
    options = parse(given)
    _, n, p, _ = describe(source)
    return fit_at(source, _given_or_default(lambda0, n, p, options, depth=3), options)


def fit(X: Any, lambda0: Lambda0 = None, **options: Any) -> Estimate:
    """Estimate a covariance by adaptive block thresholding, as a band: ``p x p`` is never formed.

    A block ``I x J`` of side ``d`` of the sample covariance ``S`` is kept if it is on the diagonal,
    dropped if ``d > n / log n``, and otherwise kept when::

        ‖S[I, J]‖ > lambda0 * sqrt(‖S[I, I]‖ * ‖S[J, J]‖) * sqrt((d + log p) / n)

    See section 2 of Cai and Yuan, "Adaptive covariance matrix estimation through block
    thresholding", Annals of Statistics 40(4), 2012.

    Args:
        X: Data of shape ``(..., n, p)``, or its `Moments`. Rows are observations, columns are
            ordered variables, and leading axes are a batch of data sets.
        lambda0: A number, a traced scalar, or ``"auto"`` to have `tune` choose it and every option
            not given. By default it is the paper's 6, with a `BlockDiagonalWarning` where that
            can keep nothing off the diagonal blocks.
        **options: The keywords below. With ``"auto"``, also those of `tune`.

    Options:
        rule: ``"hard"`` (the default), ``"soft"``, ``"adaptive_lasso"`` (with η = 4), or a JAX
            function of a block's ``(norm, threshold)`` that returns its factor.
        norm: ``"spectral"`` (the default) or ``"frobenius"``: the norm in which blocks are tested.
        k0: The side of the smallest blocks; ``max(1, floor(log p))`` by default.
        max_block_size: Larger off-diagonal blocks are zero; ``n / log n`` by default.
        standardize: Test the blocks of the correlation matrix, so that units do not matter.
        shrinkage: γ in ``(1 - γ) * Σ + γ * diag(Σ)``, from 0 (the default) to 1; may be traced.
        shifts: How many shifted copies of the partition to average over; 1 by default.
        assume_centered: The mean is known to be zero; the divisor is then ``n``, not ``n - 1``.
        method: How spectral norms are found: ``"svd"`` is the definition, one batched SVD a
            level; ``"auto"``, the default, is the fastest route that agrees with it.

    Examples:
        >>> est = jaxcov.fit(X, 1.0)
        >>> (est @ jnp.ones(100)).shape
        (100,)
    """
    return _fit(_read(X, lambda0)[0], lambda0, options)


def estimate(X: Any, lambda0: Lambda0 = None, **options: Any) -> Float[Array, "*batch p p"]:
    """`fit`, as a dense and exactly symmetric array of shape ``(..., p, p)``.

    Examples:
        >>> jaxcov.estimate(X, "auto").shape
        (100, 100)
        >>> jaxcov.estimate(jnp.stack([X, 2 * X]), 1.0, rule="soft").shape
        (2, 100, 100)
    """
    X, source = _read(X, lambda0)
    batch, _, p, dtype = describe(source)
    place = locate(source)
    _limits.require_dense(batch, p, dtype, _limits.DENSE_COPIES / place.parts(place.columns))
    return _fit(X, lambda0, options).to_dense()


def _threshold(S: Array, n: Scalar, lambda0: Scalar, options: Options, *, layout: Layout) -> Array:
    result = block_threshold(_band.from_dense(S, layout.width), n, lambda0, options, layout=layout)
    return nan_unless(jnp.all(jnp.diagonal(S) >= 0), _band.to_dense(result.band))


def threshold(
    S: Any, n: int, lambda0: Lambda0 = None, **options: Any
) -> Float[Array, "*batch p p"]:
    """Block-threshold a sample covariance or correlation matrix.

    Args:
        S: Symmetric matrices of shape ``(..., p, p)``. They need not be positive semi-definite.
        n: The number of rows that ``S`` was computed from.
        lambda0: As in `fit`, but not ``"auto"``, which needs rows to hold out.
        **options: As in `fit`.

    Examples:
        >>> Sigma = jaxcov.threshold(jnp.cov(X, rowvar=False), len(X), 1.0)
        >>> bool(jnp.allclose(Sigma, jaxcov.estimate(X, 1.0), atol=1e-5))
        True
    """
    if _is_auto(lambda0):
        raise ValueError(
            'lambda0="auto" holds rows out, and S has none. Use jaxcov.estimate(X, "auto").'
        )
    table, n, parsed = read_square(S, "S"), whole_number("n", n, minimum=2), parse(options)
    p = table.shape[-1]
    _limits.require_dense(table.shape[:-2], p, table.dtype, 1 + _limits.DENSE_COPIES)
    value = _given_or_default(lambda0, n, p, parsed, depth=2)
    matrix = load_symmetric(table)
    variances = run(jnp.diagonal, (matrix,))
    if not is_traced(variances) and (negative := to_host(variances) < 0).any():
        column = table.column(int(negative.reshape(-1, p).any(axis=0).argmax()))
        raise ValueError(f"Found a negative variance in {column}. Pass a covariance matrix.")
    # No level is skipped: the bound that allows it holds only if S is positive semi-definite.
    return run(_threshold, (matrix,), (float(n), value, parsed), layout=parsed.layout(n, p))


def precision(
    X: Any, lambda0: Lambda0 = None, *, floor: Scalar | None = None, **options: Any
) -> Float[Array, "*batch p p"]:
    """The paper's inverse covariance: each eigenvalue becomes ``1 / max(it, floor)``.

    The result is dense, positive definite, and takes ``O(p³)`` time. To apply an inverse in linear
    time, use `Estimate.solve`.

    Args:
        X: As in `fit`.
        lambda0: As in `fit`.
        floor: The least eigenvalue, in the units of the covariance. By default it is ``1 / n``
            on the correlation scale, so that the data's units do not matter.
        **options: As in `fit`.

    Examples:
        >>> jaxcov.precision(X, 1.0).shape
        (100, 100)
    """
    if floor is not None and not is_traced(floor := scalar("floor", floor)) and floor == 0:
        raise ValueError("floor must be positive, since the precision divides by it.")
    X, source = _read(X, lambda0)
    batch, n, p, dtype = describe(source)
    _limits.require_dense(batch, p, dtype, _limits.EIGH_COPIES)
    Sigma = _fit(X, lambda0, options).to_dense()
    if floor is None:
        return run(_spectrum.invert_correlation, (Sigma,), (1 / n,))
    return run(_spectrum.clip, (Sigma,), (floor,), invert=True)
