"""Functions of a symmetric matrix's eigenvalues: clipping them, and inverting them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov import _lapack, _limits
from jaxcov._band import fill_constant
from jaxcov._estimate import Estimate
from jaxcov._inputs import load_symmetric
from jaxcov._launch import run
from jaxcov._numerics import Scalar, magnitude, matmul, nan_unless, nonzero, symmetrize
from jaxcov._options import scalar
from jaxcov._tables import read_square

Matrix = Float[Array, "p p"]


def eigh(A: Matrix) -> tuple[Float[Array, " p"], Matrix]:
    """Eigenvalues and eigenvectors at any scale. NaN in, NaN out: LAPACK never sees it."""
    finite, scale = jnp.all(jnp.isfinite(A)), magnitude(A)
    values, vectors = _lapack.eigh(jnp.where(finite, A / scale, 0))
    return nan_unless(finite, values * scale), vectors


def _compose(vectors: Matrix, values: Float[Array, " p"]) -> Matrix:
    return symmetrize(matmul(vectors * values[None, :], vectors.T))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _clip(A: Matrix, floor: Array, invert: bool) -> Matrix:
    values, vectors = eigh(A)
    clipped = jnp.maximum(values, floor)
    return nan_unless(floor >= 0, _compose(vectors, 1 / clipped if invert else clipped))


@_clip.defjvp
def _(invert: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Divided differences of the eigenvalues (Daleckii and Krein). The derivative of the
    # eigenvectors would be NaN wherever eigenvalues repeat, as they do in the identity.
    (A, floor), (change, floor_change) = primals, tangents
    values, vectors = eigh(A)
    clipped, above = jnp.maximum(values, floor), (values > floor).astype(A.dtype)
    gaps = values[:, None] - values[None, :]
    slopes = (clipped[:, None] - clipped[None, :]) / nonzero(gaps)
    inner = jnp.where(gaps == 0, above[:, None], slopes) * matmul(
        matmul(vectors.T, change), vectors
    )
    inner += jnp.diag((1 - above) * floor_change)
    if invert:
        inner = -inner / clipped[:, None] / clipped[None, :]
    result = nan_unless(floor >= 0, _compose(vectors, 1 / clipped if invert else clipped))
    return result, symmetrize(matmul(matmul(vectors, inner), vectors.T))


def clip(A: Matrix, floor: Scalar, *, invert: bool = False) -> Matrix:
    """``A``, or its inverse, with eigenvalues below ``floor`` raised to it."""
    return _clip(A, jnp.asarray(floor, A.dtype), invert)


def invert_correlation(A: Matrix, floor: Scalar) -> Matrix:
    """The inverse of ``A``, with the floor applied to its correlation matrix."""
    scale = jax.lax.rsqrt(fill_constant(jnp.diagonal(A)))
    scales = scale[:, None] * scale[None, :]
    correlation = jnp.where(jnp.eye(len(A), dtype=bool), 1, A * scales)
    return clip(nan_unless(jnp.all(jnp.isfinite(A)), correlation), floor, invert=True) * scales


def project_psd(Sigma: Any, floor: Scalar = 0.0) -> Float[Array, "*batch p p"]:
    """The nearest matrix, in Frobenius norm, with no eigenvalue below ``floor``.

    This is the paper's remedy for an indefinite estimate, and keeps its rate of convergence. The
    result is dense and takes ``O(p³)`` time. Its eigenvalues are exact only up to rounding, so pass
    a positive ``floor`` if it will be factored.

    Args:
        Sigma: Symmetric matrices of shape ``(..., p, p)``, or an `Estimate`.
        floor: The least eigenvalue allowed, in the units of ``Sigma``.

    Examples:
        >>> np.array(jaxcov.project_psd([[1.0, 2.0], [2.0, 1.0]]), float).round(3).tolist()
        [[1.5, 1.5], [1.5, 1.5]]
    """
    floor = scalar("floor", floor)
    table = read_square(Sigma.to_dense() if isinstance(Sigma, Estimate) else Sigma, "Sigma")
    _limits.require_dense(table.shape[:-2], table.shape[-1], table.dtype, _limits.EIGH_COPIES)
    return run(clip, (load_symmetric(table),), (floor,))
