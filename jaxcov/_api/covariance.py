"""Estimate a covariance or precision matrix from data or from its moments."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._api.lambda0 import (
    Lambda0,
    given_or_default,
    is_auto,
    one_for_each,
    warn_if_much_was_dropped,
)
from jaxcov._blocks.rules import PAPER_LAMBDA0
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.fit import fit_each, fit_each_at, load_for, narrowest_for, plan
from jaxcov._input.source import Source, read_source
from jaxcov._keywords import FOR_FITS, FOR_TUNING, AllKeywords, Keywords, read_keywords
from jaxcov._linalg import spectrum
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import scalar, warn
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._tuning.advice import AdviceWarning
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.tune import tune_source


class _Call(NamedTuple):
    """The validated arguments of one call to `fit`, `estimate` or `precision`."""

    source: Source
    lambda0: Lambda0
    given: Keywords


def _read(X: Any, lambda0: Lambda0, options: Mapping[str, Any]) -> _Call:
    given = read_keywords(options, FOR_TUNING if is_auto(lambda0) else FOR_FITS)
    return _Call(read_source(X, given.table, for_tuning=is_auto(lambda0)), lambda0, given)


def _fit_without_tuning(call: _Call) -> Estimate:
    options = call.given.options()
    target = call.given.fixed_target()
    source = narrowest_for(call.source, options, target)
    lambda0 = call.lambda0
    if source.batch and lambda0 is not None and np.ndim(lambda0):
        each = one_for_each(lambda0, source.batch, source.dtype)
        any_lambda0 = jnp.ones((), source.dtype)  # unlike a Python number, it rules out no block
        recipe = plan(source, any_lambda0, options, target, call.given.regions or 0)
        fitted = fit_each_at(load_for(source, recipe), each, source, recipe)
        return fitted.as_estimate(recipe.layout, source.columns)
    if lambda0 is None and source.columns.are_unordered:
        lambda0 = PAPER_LAMBDA0  # it has no effect, so there is nothing to warn of
    lambda0 = given_or_default(lambda0, source.n, source.p, options, source.space)
    recipe = plan(source, lambda0, options, target, call.given.regions or 0)
    table = load_for(source, recipe)
    fitted = fit_each(table, source, recipe)
    if call.lambda0 is None:
        warn_if_much_was_dropped(table, source.count, recipe, fitted.outcome.multiplier)
    return fitted.as_estimate(recipe.layout, source.columns)


def _fit(call: _Call, brief: bool = False) -> Estimate:
    if not is_auto(call.lambda0):
        return call.source.computing(lambda: _fit_without_tuning(call))
    tuning = tune_source(call.source, call.given, brief)
    warn_with_advice(tuning)
    return tuning.estimate


def warn_with_advice(tuning: Tuning) -> None:
    """Issue the advice of a `Tuning` as an `AdviceWarning`.

    This is for callers that return only the estimate, whose users would otherwise miss the advice.
    Nothing is issued under a JAX transformation, where the advice is not known.
    """
    if not is_traced(tuning._findings) and tuning.advice:
        warn(tuning.advice, AdviceWarning)


def fit(X: Any, lambda0: Lambda0 = None, **options: Unpack[AllKeywords]) -> Estimate:
    """Estimate a covariance matrix by adaptive block thresholding, and store it as a band matrix.

    At a given λ₀, no ``p x p`` matrix is formed unless the shrinkage target is dense. With
    ``"auto"`` and up to 800 columns, the band may cover the whole matrix.

    A block ``I x J`` of side ``d`` of the sample covariance ``S`` is kept if it is on the diagonal,
    set to zero if ``d > n / log n``, and otherwise kept when::

        ‖S[I, J]‖ > lambda0 * sqrt(‖S[I, I]‖ * ‖S[J, J]‖) * sqrt((d + log p) / n)

    See section 2 of Cai and Yuan, "Adaptive covariance matrix estimation through block
    thresholding", Annals of Statistics 40(4), 2012.

    Args:
        X: Data of shape ``(..., n, p)``, or its `Moments`. Rows are observations, columns are
            ordered variables, and leading axes are a batch of data sets.
        lambda0: The threshold constant λ₀: a number, a traced scalar, an array with the batch's
            shape, or ``"auto"``. With
            ``"auto"``, `tune` chooses λ₀, the shrinkage and the target by cross-validation, and any
            advice is issued as an `AdviceWarning`. The default is the paper's value, 6. A
            `BlockDiagonalWarning` is issued if that default cannot keep any off-diagonal block, or
            if it discards much of the correlation.
        **options: The keywords below. With ``"auto"``, the keywords of `tune` are accepted too.

    Options:
        rule: The thresholding rule: ``"hard"`` (the default), ``"soft"``, ``"adaptive_lasso"``
            (with η = 4), or a JAX function of a block's ``(norm, threshold)`` that returns the
            multiplier for the block.
        norm: The norm in which blocks are tested: ``"spectral"`` (the default) or ``"frobenius"``.
        k0: The side of the smallest blocks. The default is ``max(1, floor(log p))``.
        max_block_size: Off-diagonal blocks with a larger side are set to zero. The default is
            ``n / log n``.
        standardize: Whether to test the blocks of the correlation matrix, so that the units of the
            columns do not matter.
        shrinkage: The weight γ in ``(1 - γ) * B + γ * target``, where ``B`` is the thresholded
            matrix. It lies between 0 (the default) and 1, and may be traced.
        target: The matrix to shrink toward: ``"diagonal"`` (the default), a `Target`, or a dict
            from the names of a target's parts to their weights. The band is widened to hold the
            target's longest taper.
        factors: The number of principal components that the target may keep without tapering. With
            the diagonal target, this makes the target a factor model. Tuning also accepts
            ``"auto"``.
        regions: The number of regions, which are groups of neighbouring columns. The estimated
            covariance of the regional means is corrected toward their sample covariance. The
            default is 0 at a given λ₀. With ``"auto"`` it is 16, unless the estimate must be a band
            matrix. For data with many columns, the correction adds one column of `loadings` for
            each region.
        shifts: The number of shifted copies of the block partition over which the estimate is
            averaged. The default is 1.
        assume_centered: Whether the mean is known to be zero. The divisor of the sample covariance
            is then ``n`` instead of ``n - 1``.
        method: How spectral norms are computed. ``"svd"`` follows the definition, with one batched
            SVD for each block size. ``"auto"``, the default, uses the fastest algorithm that gives
            the same result.
        nan_policy: ``"raise"`` (the default), or ``"omit"`` to treat NaN, masked entries and nulls
            as missing values. Each covariance is then computed from the rows in which both columns
            are observed. With a ``target`` or ``"auto"``, the EM algorithm is used instead.
        fweights: Frequency weights: the number of times each row occurs, as in ``numpy.cov``.
        aweights: The relative weight of each row, as in ``numpy.cov``. The thresholds then use the
            effective sample size.
        geometry: A `Grid` or `Points` that gives the locations of the columns, if they are not
            evenly spaced along one line. Blocks, tapers and pooling then use those locations.
            `Unordered` says that the columns have no order at all.

    Examples:
        >>> est = jaxcov.fit(X, 1.0)
        >>> (est @ jnp.ones(100)).shape
        (100,)
    """
    return _fit(_read(X, lambda0, options))


def estimate(
    X: Any, lambda0: Lambda0 = None, **options: Unpack[AllKeywords]
) -> Float[Array, "*batch p p"]:
    """Estimate a covariance matrix as `fit` does, and return it as a dense array.

    The result has shape ``(..., p, p)`` and is exactly symmetric. The arguments are those of `fit`.

    Examples:
        >>> jaxcov.estimate(X, "auto").shape
        (100, 100)
        >>> jaxcov.estimate(jnp.stack([X, 2 * X]), 1.0, rule="soft").shape
        (2, 100, 100)
    """
    call = _read(X, lambda0, options)
    place = call.source.place
    call.source.require_dense(memory.DENSE_COPIES / place.parts(place.column_axes))
    return _fit(call, brief=True).to_dense()


def precision(
    X: Any, lambda0: Lambda0 = None, *, floor: Scalar | None = None, **options: Unpack[AllKeywords]
) -> Float[Array, "*batch p p"]:
    """Estimate the inverse covariance matrix by the method of Cai and Yuan's paper.

    Each eigenvalue ``e`` of the covariance estimate is replaced by ``1 / max(e, floor)``. The
    result is dense and positive definite, and takes ``O(p³)`` time. To apply an inverse in linear
    time, use `Estimate.solve`.

    Args:
        X: As in `fit`.
        lambda0: As in `fit`.
        floor: The lower bound on the eigenvalues, in the units of the covariance. By default it is
            ``1 / n`` on the correlation scale, so that the units of the data do not matter. With
            ``"auto"`` no floor is applied by default, unless ``loss="frobenius"`` gave an
            indefinite estimate.
        **options: As in `fit`.

    Examples:
        >>> jaxcov.precision(X, 1.0).shape
        (100, 100)
    """
    if floor is not None:
        floor = scalar("floor", floor)
        if not is_traced(floor) and floor == 0:
            raise ValueError("floor must be positive, since the precision divides by it.")
    call = _read(X, lambda0, options)
    call.source.require_dense(memory.EIGH_COPIES)
    Sigma = _fit(call, brief=True).to_dense()
    if floor is not None:
        return run(spectrum.clip, (Sigma,), (floor,), invert=True)
    if is_auto(lambda0) and call.given.loss == "likelihood":
        return run(spectrum.invert, (Sigma,), (None,))
    default_floor = 1 / call.source.effective_rows
    xp = jnp if is_traced(default_floor) else np
    floors = xp.broadcast_to(default_floor, call.source.batch).astype(Sigma.dtype)
    if is_auto(lambda0):
        return run(spectrum.invert, (Sigma, floors))
    return run(spectrum.invert_correlation, (Sigma, floors))
