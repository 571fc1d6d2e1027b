"""Raises errors for estimates that are not positive definite, or whose variances are out of range.

The errors suggest the most likely remedy. The checks need concrete values, and are skipped under
``jit``.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns
from jaxcov._estimate.blocks import BlockTests
from jaxcov._estimate.matrix import largest_in_each_row, with_jitter
from jaxcov._linalg.band_matrix import BandMatrix, factorize
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_traced

_HARD_RULE_REMEDY = (
    "This is common with the hard thresholding rule, the default of fit, which keeps or discards "
    "whole blocks. If you chose lambda0 and the shrinkage with held_out_loss, whose default is the "
    'soft rule, pass rule="soft" to fit too. Otherwise fit with a larger shrinkage, or with '
    'lambda0="auto", which gives a positive definite estimate.'
)
_GENERAL_REMEDY = (
    'Fit with a larger shrinkage, or with lambda0="auto", which gives a positive definite '
    "estimate. Alternatively, add a ridge with add_diagonal."
)
_ROUNDING_REMEDY = (
    "What its factors leave of the covariance is singular to the precision of {}, as happens when "
    "the factors are far stronger than the rest. Give the diagonal more weight in the target, or "
    "add a ridge with add_diagonal."
)
# Subtracting factors from a covariance moves its eigenvalues by up to this many machine epsilons
# times the variances.
_ROUNDING = 32.0
# A correlation above this value in magnitude is not explained by rounding errors.
_MAX_CORRELATION = 1 + 1e-4


def _is_within_rounding(matrix: BandMatrix) -> Array:
    return factorize(with_jitter(matrix, _ROUNDING).band).definite


def warn_of_impossible_correlations(correlations: BandMatrix, columns: Columns) -> None:
    """Warn if a correlation matrix has an entry outside ±1, which makes it indefinite."""
    largest = run(largest_in_each_row, (correlations,))
    if is_traced(largest):
        return
    by_column = columns.outward(to_host(largest), -1).reshape(-1, largest.shape[-1]).max(axis=0)
    if by_column.max() > _MAX_CORRELATION:
        warn(
            f"A correlation of {columns.name(int(by_column.argmax()))} has the magnitude "
            f"{by_column.max():.3g}, which is above 1, so the estimate is not positive definite. "
            "With missing values this happens because a covariance and its two variances come from "
            'different rows. Fit with lambda0="auto", which gives a positive definite estimate.'
        )


def require_definite(
    definite: Array,
    matrix: BandMatrix,
    tests: BlockTests | None,
    shrinkage: Array,
    columns: Columns,
) -> None:
    """Raise ``LinAlgError``, with a likely remedy, if an estimate is not positive definite.

    ``definite`` has one flag for each estimate in the batch, and nothing is checked if it is
    traced. The other arguments are used only to diagnose the cause for the error message.
    """
    if is_traced(definite):
        return
    failed = ~to_host(definite)
    if not failed.any():
        return
    member = np.argwhere(failed)[0].tolist()
    variances = to_host(columns.outward(run(BandMatrix.diagonal, (matrix,)), -1))[*member]
    if (variances <= 0).any():
        first = int(np.argmax(variances <= 0))
        remedy = (
            f"The variance of {columns.name(first)} is {variances[first]:g}. Remove constant "
            'columns, add a ridge with add_diagonal, or fit with lambda0="auto", which gives '
            "constant columns a positive variance."
        )
    elif matrix.loadings is not None and to_host(run(_is_within_rounding, (matrix,)))[*member]:
        remedy = _ROUNDING_REMEDY.format(matrix.dtype)
        if matrix.dtype == np.float32:
            remedy += " Alternatively, turn on JAX's x64 mode and pass float64 data."
    elif tests is not None and tests.were_all_or_nothing() and to_host(shrinkage)[*member] < 1:
        remedy = _HARD_RULE_REMEDY
    else:
        remedy = _GENERAL_REMEDY
    which = f"The estimate at {member} in the batch" if member else "The estimate"
    raise np.linalg.LinAlgError(f"{which} is not positive definite. {remedy}")


@compiled
def _any_nan(values: Array) -> Array:
    return jnp.any(jnp.isnan(values))


def require_enough_noise(
    means: Array, matrix: BandMatrix, noise: Array, rows: AnyArray, columns: Columns
) -> None:
    """Raise ``LinAlgError`` if the conditional means contain NaN.

    This happens when the covariance of the observed entries is singular, even after the variance of
    the observation noise is added to its diagonal.

    Args:
        means: The conditional means. Nothing is checked if they are traced.
        matrix: The covariance matrix before conditioning.
        noise: The variance of the observation noise in each column.
        rows: The observations, with NaN for missing values.
        columns: The column metadata, used to name a column in the message.
    """
    if is_traced(means) or not to_host(_any_nan(means)):
        return
    variances = to_host(run(BandMatrix.diagonal, (matrix,))) + to_host(noise)
    p = variances.shape[-1]
    has_zero_variance = columns.outward((variances == 0).reshape(-1, p).any(axis=0), -1)
    has_zero_variance &= ~np.isnan(to_host(rows)).reshape(-1, p).all(axis=0)
    cause = "some observed columns repeat others, and their noise variance is almost zero"
    if has_zero_variance.any():
        column = columns.name(int(has_zero_variance.argmax()))
        cause = f"{column} is constant, and its noise variance is 0"
    raise np.linalg.LinAlgError(
        f"The covariance of the observed entries of X is not positive definite: {cause}. Pass a "
        "larger noise for the affected columns, or set them to NaN in X."
    )


def check_range(
    before: Array, after: Array, columns: Columns, name: str, must_stay: Array | None = None
) -> None:
    """Raise ``ValueError`` if an operation made a variance overflow or underflow.

    Args:
        before: The variances before the operation.
        after: The variances after the operation.
        columns: The column metadata, used to name a column in the message.
        name: The name of the user's argument that changed the variances.
        must_stay: A mask of the columns whose variance must stay positive if it was positive
            before. Underflow is checked only in these columns.
    """
    if is_traced(before, after):
        return
    old = to_host(before)
    new = to_host(after)
    bad = np.isfinite(old) & ~np.isfinite(new)
    if must_stay is not None:
        bad |= to_host(must_stay) & (old > 0) & (new < np.finfo(new.dtype).tiny)
    if bad.any():
        column = columns.name(int(np.argwhere(bad)[0][-1]))
        raise ValueError(
            f"The argument {name} takes the variance of {column} out of the range of {new.dtype}. "
            "Pass less extreme values."
        )
