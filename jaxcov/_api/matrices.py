"""Threshold a given dense covariance matrix, or make one positive semi-definite."""

import dataclasses
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._api.lambda0 import Lambda0, given_or_default, is_auto, warn_if_much_was_dropped
from jaxcov._blocks.cutter import PerBlock
from jaxcov._estimate import unordered
from jaxcov._estimate.assembly import Recipe, fit_sample
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.regions import Regions
from jaxcov._estimate.samples import sample_of_matrix
from jaxcov._input.fields import columns_on
from jaxcov._input.table import Table, read_square
from jaxcov._input.to_device import load_symmetric
from jaxcov._keywords import FOR_BLOCKS, BlockKeywords, read_keywords
from jaxcov._linalg import banded, spectrum
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import scalar, whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._statistics.sums import Sums
from jaxcov._targets.target import on_geometry


def _threshold(S: Array, n: Scalar, recipe: Recipe) -> tuple[Array, PerBlock]:
    """Block-threshold ``S``, and return the dense estimate and the multiplier of each block."""
    if recipe.unordered:
        order = unordered.canonical_order(_as_sums(S))
        ordered = dataclasses.replace(recipe, unordered=False)
        dense, multipliers = _threshold(S[order].T[order], n, ordered)
        places = jnp.argsort(order)
        return dense[places].T[places], multipliers
    needs = recipe.needs
    band = banded.from_dense(S, len(S) if needs.beyond_band else needs.width)
    fitted = fit_sample(sample_of_matrix(band, n, needs, recipe.layout.space), recipe)
    if recipe.regions is not None:
        sums = _as_sums(S * (n if recipe.options.assume_centered else n - 1))
        fitted = fitted.with_regions(sums, n, recipe.regions)
    dense = fitted.matrix.dense()
    return nan_unless(jnp.all(jnp.diagonal(S) >= 0), dense), fitted.outcome.multiplier


def _as_sums(S: Array) -> Sums:
    """Return the `Sums` of a data set whose mean is zero and whose scatter matrix is ``S``."""
    return Sums(banded.from_dense(S, len(S)), centre=jnp.zeros((2, len(S)), S.dtype))


def _require_copies(table: Table, copies: float) -> None:
    """Raise ``MemoryError`` unless ``copies`` copies of the user's matrices fit in memory."""
    *batch, p, _ = table.shape
    remedy = f"{table.name} sets this size. For a band matrix, pass the rows to jaxcov.fit."
    memory.require_dense(tuple(batch), p, table.dtype, copies, on=table.array, remedy=remedy)


def _refuse_negative_variances(matrix: Array, table: Table) -> None:
    variances = run(jnp.diagonal, (matrix,))
    if is_traced(variances):
        return
    negative = (to_host(variances) < 0).reshape(-1, table.shape[-1]).any(axis=0)
    if negative.any():
        column = table.column(int(negative.argmax()))
        raise ValueError(f"Found a negative variance in {column}. Pass a covariance matrix.")


def threshold(
    S: Any, n: int, lambda0: Lambda0 = None, **options: Unpack[BlockKeywords]
) -> Float[Array, "*batch p p"]:
    """Block-threshold a sample covariance or correlation matrix.

    Args:
        S: Symmetric matrices of shape ``(..., p, p)``. They need not be positive semi-definite.
        n: The number of rows that ``S`` was computed from.
        lambda0: As in `fit`, except that ``"auto"`` is not accepted, because cross-validation needs
            the raw data.
        **options: As in `fit`.

    Examples:
        >>> Sigma = jaxcov.threshold(jnp.cov(X, rowvar=False), len(X), 1.0)
        >>> bool(jnp.allclose(Sigma, jaxcov.estimate(X, 1.0), atol=1e-5))
        True
    """
    if is_auto(lambda0):
        raise ValueError(
            'lambda0="auto" holds rows out for cross-validation, so it needs the raw data X and '
            'not its covariance S. Use jaxcov.estimate(X, "auto").'
        )
    table = read_square(S, "S")
    n = whole_number("n", n, minimum=2)
    given = read_keywords(options, FOR_BLOCKS)
    columns = columns_on(table, given.table.geometry)
    p = table.shape[-1]
    _require_copies(table, 1 + memory.DENSE_COPIES)
    settings = given.options()
    target = given.fixed_target()
    if target is not None:
        target = on_geometry(target, columns.geometry)
    parts = () if target is None else target._parts
    if columns.are_unordered:
        unordered.require_shrinkage(settings)
        settings = unordered.without_blocks(settings, parts, given.regions)
    regions = None
    if given.regions:
        regions = Regions.of(given.regions, columns, settings, n=n, p=p)
        regions = regions.for_target(parts, columns.space)
        regions.require_memory(table.array, table.dtype)
    recipe = Recipe(
        lambda0=given_or_default(lambda0, n, p, settings, columns.space),
        options=settings,
        target=target,
        # Test every block size. The bound that lets `fit` skip the large blocks holds only if S is
        # positive semi-definite.
        layout=settings.layout(n, p, None, columns.space),
        regions=regions,
        unordered=columns.are_unordered,
    )
    matrix = load_symmetric(table)
    _refuse_negative_variances(matrix, table)
    matrix = columns.inward(matrix, -1, -2)
    dense, multipliers = run(_threshold, (matrix,), (float(n), recipe))
    if lambda0 is None and settings.layout(n, p, recipe.lambda0, columns.space).levels:
        warn_if_much_was_dropped(run(_as_sums, (matrix,)), n, recipe, multipliers)
    return columns.outward(dense, -1, -2)


def project_psd(Sigma: Any, floor: Scalar = 0.0) -> Float[Array, "*batch p p"]:
    """Return the nearest matrix, in Frobenius norm, that has no eigenvalue below ``floor``.

    This is Cai and Yuan's remedy for an indefinite estimate, and it preserves the estimate's rate
    of convergence. The result is dense and takes ``O(p³)`` time. Its eigenvalues are exact only up
    to rounding error, so pass a positive ``floor`` if you need its Cholesky factor.

    Args:
        Sigma: Symmetric matrices of shape ``(..., p, p)``, or an `Estimate`.
        floor: The smallest eigenvalue allowed, in the units of ``Sigma``.

    Examples:
        >>> np.array(jaxcov.project_psd([[1.0, 2.0], [2.0, 1.0]]), float).round(3).tolist()
        [[1.5, 1.5], [1.5, 1.5]]
    """
    floor = scalar("floor", floor)
    table = read_square(Sigma.to_dense() if isinstance(Sigma, Estimate) else Sigma, "Sigma")
    _require_copies(table, memory.EIGH_COPIES)
    return run(spectrum.clip, (load_symmetric(table),), (floor,))
