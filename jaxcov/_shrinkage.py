"""Ledoit and Wolf's linear and nonlinear shrinkage estimators, which ignore the columns' order.

Both keep the eigenvectors of the sample covariance and change only its eigenvalues.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._input.source import FromRows, TableOptions, read_source
from jaxcov._linalg import banded, lapack
from jaxcov._linalg.numerics import magnitude, matmul, nonzero, symmetrize
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import flag
from jaxcov._runtime.launch import run_on_cores
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Rows
from jaxcov._statistics.data import Data


class _Scaled(NamedTuple):
    """Centred rows divided by their largest entry ``unit``, so that fourth powers stay in range."""

    rows: Rows
    unit: Array


def _scaled(data: Data, assume_centered: bool) -> _Scaled:
    if assume_centered:
        origin = jnp.zeros((2, data.values.shape[1]), data.values.dtype)
        rows = centres.deviations(data.values, data.base, origin)
    else:
        centre, _ = centres.find_centre(data)
        rows = centres.about(centre, data.values)
    unit = magnitude(rows)
    return _Scaled(rows / unit, unit)


def _for_each_data_set(
    kernel: Callable[..., Matrix], X: Any, name: str, assume_centered: bool
) -> Float[Array, "*batch p p"]:
    """Read the rows ``X``, and apply ``kernel``, which is the estimator ``name``, to each table."""
    centred = flag("assume_centered", assume_centered)
    source = read_source(X, TableOptions())
    if not isinstance(source, FromRows):
        raise TypeError(f"{name} needs the rows themselves, and Moments keep none. Pass the rows.")
    source.require_dense(memory.EIGH_COPIES)
    entries = source.p * (source.count + source.p)
    return run_on_cores(kernel, (source.load(),), (), entries=entries, assume_centered=centred)


def _linear(data: Data, *, assume_centered: bool) -> Matrix:
    rows, unit = _scaled(data, assume_centered)
    n, p = rows.shape
    identity = jnp.eye(p, dtype=rows.dtype)
    S = symmetrize(matmul(rows.T, rows)) / n
    target = jnp.trace(S) / p * identity
    distance = jnp.sum((S - target) ** 2)
    squared_lengths = jnp.sum(rows * rows, axis=1)
    noise = (jnp.mean(squared_lengths**2) - jnp.sum(S * S)) / n
    shrinkage = jnp.clip(noise / nonzero(distance), 0, 1)
    return ((1 - shrinkage) * S + shrinkage * target) * unit**2


def ledoit_wolf(X: Any, *, assume_centered: bool = False) -> Float[Array, "*batch p p"]:
    """Shrink the sample covariance linearly toward a multiple of the identity.

    The estimate is ``(1 - γ) S + γ (tr S / p) I``, where ``S`` has the divisor ``n``. The weight
    ``γ = min(1, Σᵢ ‖xᵢ xᵢᵀ - S‖² / (n² ‖S - (tr S / p) I‖²))`` estimates the one with the lowest
    Frobenius loss. The result is the matrix that ``sklearn.covariance.ledoit_wolf`` returns.

    See Ledoit and Wolf, "A well-conditioned estimator for large-dimensional covariance matrices",
    Journal of Multivariate Analysis 88(2), 2004.

    Args:
        X: Data of shape ``(..., n, p)``, with no missing values.
        assume_centered: Whether the mean is known to be zero.

    Examples:
        >>> jaxcov.ledoit_wolf(X).shape
        (100, 100)
    """
    return _for_each_data_set(_linear, X, "ledoit_wolf", assume_centered)


def _quadratic_inverse(
    values: Float[Array, " m"], is_positive: Bool[Array, " m"], p: int, degrees: int
) -> tuple[Float[Array, " m"], Array]:
    """Shrink the positive eigenvalues of a sample covariance with these degrees of freedom.

    A rank below ``min(p, degrees)`` is attributed to the smaller of the two. With more columns than
    rows, the rows are taken to be linearly dependent, as after removing class means. Otherwise the
    columns are, as when some are copies.

    Returns:
        The shrunk eigenvalues, and the one eigenvalue that the whole null space gets.
    """
    rank = jnp.maximum(jnp.sum(is_positive, dtype=values.dtype), 1)
    is_wide = p > degrees
    columns = p if is_wide else rank
    c = p / rank if is_wide else rank / degrees
    h = (jnp.minimum(c, 1 / c) ** 2 / columns) ** 0.35

    # The paper's smoothed Stein shrinker θ and its Hilbert transform, written in terms of the
    # ratios λᵢ / λⱼ so that they do not overflow.
    safe = jnp.where(is_positive, values, 1)
    ratio = safe[:, None] / safe[None, :]
    weight = jnp.where(is_positive[None, :], ratio / ((ratio - 1) ** 2 + (h * ratio) ** 2), 0)
    theta = jnp.sum(weight * (ratio - 1), axis=1) / rank
    hilbert = jnp.sum(weight * h * ratio, axis=1) / rank

    if is_wide:
        shrunk = safe / (theta**2 + hilbert**2)
        mean_inverse = jnp.sum(jnp.where(is_positive, 1 / safe, 0)) / rank
        return shrunk, 1 / nonzero((c - 1) * mean_inverse)
    shrunk = safe / ((1 - c + c * theta) ** 2 + (c * hilbert) ** 2)
    return shrunk, jnp.min(shrunk, where=is_positive, initial=jnp.max(shrunk))


def _nonlinear(data: Data, *, assume_centered: bool) -> Matrix:
    rows, unit = _scaled(data, assume_centered)
    n, p = rows.shape
    degrees = n if assume_centered else n - 1
    eps = jnp.finfo(rows.dtype).eps
    # The rows' SVD resolves eigenvalues down to eps², where that of their products stops at eps.
    singular, vectors = lapack.right_singular_system(rows)
    is_positive = singular > 4 * (n + p) ** 0.5 * eps * singular[0]
    is_positive &= jnp.arange(len(singular)) < degrees
    values = singular**2 / degrees
    shrunk, of_null_space = _quadratic_inverse(values, is_positive, p, degrees)

    shrunk = jnp.where(is_positive, shrunk, of_null_space)
    least = of_null_space if p > len(singular) else 0
    Sigma = matmul(vectors * (shrunk - least)[None, :], vectors.T)
    Sigma = symmetrize(Sigma) + least * jnp.eye(p, dtype=rows.dtype)
    Sigma *= jnp.sum(values) / nonzero(jnp.trace(Sigma))
    # A few roundings on the diagonal keep an ill-conditioned result positive definite.
    variances = jnp.diagonal(Sigma)
    ridge = 4 * p**0.5 * eps * variances + (banded.fill_constant(variances) - variances)
    return (Sigma + jnp.diag(ridge)) * unit**2


def nonlinear_shrinkage(X: Any, *, assume_centered: bool = False) -> Float[Array, "*batch p p"]:
    """Shrink each eigenvalue of the sample covariance by its own amount.

    This is the quadratic-inverse shrinkage of Ledoit and Wolf, "Quadratic shrinkage for large
    covariance matrices", Bernoulli 28(3), 2022. It keeps the sample eigenvectors and the trace.

    The result is positive definite for any ``n`` and ``p``. If the data have a lower rank than
    their shape allows, as with copied columns or with class means removed, that rank takes the
    place of the smaller of ``p`` and ``n - 1``. The function has no derivative.

    Args:
        X: Data of shape ``(..., n, p)``, with no missing values.
        assume_centered: Whether the mean is known to be zero.

    Examples:
        >>> Sigma = jaxcov.nonlinear_shrinkage(X[:50])  # fewer rows than columns
        >>> bool(np.linalg.eigvalsh(Sigma)[0] > 0)
        True
    """
    return _for_each_data_set(_nonlinear, X, "nonlinear_shrinkage", assume_centered)
