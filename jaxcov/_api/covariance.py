"""From rows or moments to an estimate: `fit`, `estimate` and `precision`."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._api.lambda0 import Lambda0, given_or_default, is_auto, warn_if_much_was_dropped
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.fit import fit_each, load_for, narrowest_for, plan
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
    """The arguments of one call, read once."""

    source: Source
    lambda0: Lambda0
    given: Keywords


def _read(X: Any, lambda0: Lambda0, options: Mapping[str, Any]) -> _Call:
    given = read_keywords(options, FOR_TUNING if is_auto(lambda0) else FOR_FITS)
    return _Call(read_source(X, given.table, for_tuning=is_auto(lambda0)), lambda0, given)


def _at_given_lambda0(call: _Call) -> Estimate:
    options = call.given.options()
    target = call.given.fixed_target()
    source = narrowest_for(call.source, options, target)
    lambda0 = given_or_default(call.lambda0, source.n, source.p, options, source.space)
    recipe = plan(source, lambda0, options, target, call.given.regions or 0)
    table = load_for(source, recipe)
    fitted = fit_each(table, source, recipe)
    if call.lambda0 is None:
        warn_if_much_was_dropped(table, source.count, recipe, fitted.outcome.multiplier)
    return fitted.as_estimate(recipe.layout, source.columns)


def _fit(call: _Call, brief: bool = False) -> Estimate:
    if not is_auto(call.lambda0):
        return call.source.computing(lambda: _at_given_lambda0(call))
    tuning = tune_source(call.source, call.given, brief)
    pass_on_advice(tuning)
    return tuning.estimate


def pass_on_advice(tuning: Tuning) -> None:
    """Warn a user who will never see the `Tuning`. Traced code cannot."""
    if not is_traced(tuning._findings) and tuning.advice:
        warn(tuning.advice, AdviceWarning)


def fit(X: Any, lambda0: Lambda0 = None, **options: Unpack[AllKeywords]) -> Estimate:
    """Estimate a covariance by adaptive block thresholding, as a band.

    At a given λ₀ no ``p x p`` matrix is formed, unless a target asks for one. With ``"auto"`` the
    band of up to 800 columns may fill the matrix.

    A block ``I x J`` of side ``d`` of the sample covariance ``S`` is kept if it is on the diagonal,
    dropped if ``d > n / log n``, and otherwise kept when::

        ‖S[I, J]‖ > lambda0 * sqrt(‖S[I, I]‖ * ‖S[J, J]‖) * sqrt((d + log p) / n)

    See section 2 of Cai and Yuan, "Adaptive covariance matrix estimation through block
    thresholding", Annals of Statistics 40(4), 2012.

    Args:
        X: Data of shape ``(..., n, p)``, or its `Moments`. Rows are observations, columns are
            ordered variables, and leading axes are a batch of data sets.
        lambda0: A number, a traced scalar, or ``"auto"`` to have `tune` choose it, the shrinkage
            and the target; its advice then comes as an `AdviceWarning`. By default it is the
            paper's 6, with a `BlockDiagonalWarning` where that can keep nothing off the diagonal
            blocks, or drops much of the correlation.
        **options: The keywords below. With ``"auto"``, also those of `tune`.

    Options:
        rule: ``"hard"`` (the default), ``"soft"``, ``"adaptive_lasso"`` (with η = 4), or a JAX
            function of a block's ``(norm, threshold)`` that returns what it is multiplied by.
        norm: ``"spectral"`` (the default) or ``"frobenius"``: the norm in which blocks are tested.
        k0: The side of the smallest blocks; ``max(1, floor(log p))`` by default.
        max_block_size: Larger off-diagonal blocks are zero; ``n / log n`` by default.
        standardize: Test the blocks of the correlation matrix, so that units do not matter.
        shrinkage: γ in ``(1 - γ) * Σ + γ * target``, from 0 (the default) to 1; may be traced.
        target: ``"diagonal"`` (the default), a `Target`, or a dict of its kind. The band widens
            to hold its tapers.
        factors: How many principal components the target may keep whole. With the diagonal target
            that makes it a factor model. Tuning also takes ``"auto"``.
        regions: For how many regions of neighbouring columns the covariance of their means is
            corrected toward the sample's. It is 0 at a given λ₀, and ``"auto"`` takes 16 unless
            the estimate is to stay a band. On a wide table the correction adds as many `loadings`.
        shifts: How many shifted copies of the partition to average over; 1 by default.
        assume_centered: The mean is known to be zero; the divisor is then ``n``, not ``n - 1``.
        method: How spectral norms are found: ``"svd"`` is the definition, one batched SVD a
            level; ``"auto"``, the default, is the fastest route that agrees with it.
        nan_policy: ``"raise"`` (the default), or ``"omit"`` to take NaN, masked entries and nulls
            as missing. Each pair of columns then uses the rows that have both; with a ``target``
            or ``"auto"``, EM completes the rows.
        fweights: How many times each row occurs, as in ``numpy.cov``.
        aweights: How much each row counts beside the others, as in ``numpy.cov``. Thresholds use
            the effective number of rows.
        geometry: A `Grid` or `Points`, if the columns are not evenly spaced along one line. Blocks,
            tapers and pooling then follow it.

    Examples:
        >>> est = jaxcov.fit(X, 1.0)
        >>> (est @ jnp.ones(100)).shape
        (100,)
    """
    return _fit(_read(X, lambda0, options))


def estimate(
    X: Any, lambda0: Lambda0 = None, **options: Unpack[AllKeywords]
) -> Float[Array, "*batch p p"]:
    """`fit`, as a dense and exactly symmetric array of shape ``(..., p, p)``.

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
    """The paper's inverse covariance: each eigenvalue becomes ``1 / max(it, floor)``.

    The result is dense, positive definite, and takes ``O(p³)`` time. To apply an inverse in linear
    time, use `Estimate.solve`.

    Args:
        X: As in `fit`.
        lambda0: As in `fit`.
        floor: The least eigenvalue, in the units of the covariance. By default it is ``1 / n``
            on the correlation scale, so that the data's units do not matter. With ``"auto"`` there
            is none by default, unless ``loss="frobenius"`` gave an indefinite estimate.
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
    least = 1 / call.source.effective_rows
    xp = jnp if is_traced(least) else np
    floors = xp.broadcast_to(least, call.source.batch).astype(Sigma.dtype)
    if is_auto(lambda0):
        return run(spectrum.invert, (Sigma, floors))
    return run(spectrum.invert_correlation, (Sigma, floors))
