"""The built-in losses that compare a covariance estimate with the true covariance."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._linalg import lapack
from jaxcov._linalg.norms import frobenius_norm
from jaxcov._linalg.numerics import matmul
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime.tracing import AnyArray
from jaxcov.simulate._lanczos import Eigenvalue, extreme


class Fault(enum.IntEnum):
    """Why a loss has no value. If several faults apply, the one with the largest number is given.

    ``NOT_CONVERGED`` is no failure. It asks the caller to compute that loss again, exactly.
    """

    NONE = 0
    NON_FINITE_LOSS = enum.auto()
    NOT_CONVERGED = enum.auto()
    INDEFINITE = enum.auto()
    SINGULAR_TRUTH = enum.auto()
    ASYMMETRIC = enum.auto()
    NON_FINITE = enum.auto()


def fault_unless(condition: Array, fault: Fault) -> Array:
    """Return the number of ``fault`` where ``condition`` is false, and zero elsewhere."""
    return jnp.where(condition, 0, int(fault)).astype(jnp.int32)


class Error(NamedTuple):
    """The value of a loss, and the number of the `Fault` that makes it meaningless, if any."""

    value: Array
    fault: AnyArray = np.zeros((), np.int32)

    def with_fault(self, fault: Array) -> "Error":
        """Return the same value with a further fault, which may be zero."""
        return Error(self.value, jnp.maximum(self.fault, fault))


# Returns the eigenvalue of a symmetric matrix that has the largest magnitude.
Eigensolver = Callable[[Matrix], Eigenvalue]


def _spectral(estimate: Matrix, truth: Matrix, largest: Eigensolver) -> Error:
    found = largest(estimate - truth)
    return Error(jnp.abs(found.value), fault_unless(found.converged, Fault.NOT_CONVERGED))


def _frobenius(estimate: Matrix, truth: Matrix, largest: Eigensolver) -> Error:
    return Error(frobenius_norm((estimate - truth)[None])[0])


def _l1(estimate: Matrix, truth: Matrix, largest: Eigensolver) -> Error:
    # Both matrices are symmetric, and rows are quicker to sum than columns.
    return Error(jnp.max(jnp.sum(jnp.abs(estimate - truth), axis=1)))


def _cholesky_factors(estimate: Matrix, truth: Matrix) -> tuple[Array, Array]:
    """Return the two stacked Cholesky factors, and the fault if one is not positive definite."""
    stack = jnp.stack([estimate, truth])
    lower = jax.vmap(lapack.cholesky)(stack)
    pivots, variances = (jnp.diagonal(x, axis1=1, axis2=2) for x in (lower, stack))
    estimate_is_definite, truth_is_definite = jax.vmap(lapack.is_definite)(pivots, variances)
    fault = jnp.maximum(
        fault_unless(estimate_is_definite, Fault.INDEFINITE),
        fault_unless(truth_is_definite, Fault.SINGULAR_TRUTH),
    )
    return lower, fault


def _kullback_leibler(estimate: Matrix, truth: Matrix, largest: Eigensolver) -> Error:
    (estimate_factor, true_factor), fault = _cholesky_factors(estimate, truth)
    ratio = lapack.solve_lower(estimate_factor, true_factor)
    divergence = (jnp.sum(ratio * ratio) - len(ratio)) / 2 - jnp.sum(jnp.log(jnp.diagonal(ratio)))
    return Error(divergence, fault)


def _precision(estimate: Matrix, truth: Matrix, largest: Eigensolver) -> Error:
    lower, fault = _cholesky_factors(estimate, truth)
    inverses = jax.vmap(lapack.solve_lower, (0, None))(
        lower, jnp.eye(len(truth), dtype=truth.dtype)
    )
    estimated_precision, true_precision = matmul(inverses.mT, inverses)
    return _spectral(estimated_precision, true_precision, largest).with_fault(fault)


ERRORS: dict[str, Callable[[Matrix, Matrix, Eigensolver], Error]] = {
    "spectral": _spectral,
    "frobenius": _frobenius,
    "l1": _l1,
    "kl": _kullback_leibler,
    "precision": _precision,
}


def built_in_error(name: str, estimate: Matrix, truth: Matrix, key: Array, exact: bool) -> Error:
    """Compute the loss ``name``. Unless ``exact``, spectral norms use the Lanczos method."""
    return ERRORS[name](estimate, truth, lambda A: extreme(A, key, exact=exact))
