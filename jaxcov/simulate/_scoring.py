"""Score a chunk of estimates against the true covariances, by a built-in or a user's loss."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._input.to_device import ASYMMETRY
from jaxcov._linalg.numerics import matmul
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run, trace_and_compile
from jaxcov._runtime.tracing import AnyArray
from jaxcov._studies import Errors, Reasons
from jaxcov.simulate._draws import Drawn
from jaxcov.simulate._errors import ERRORS, Error, Fault, built_in_error, fault_unless
from jaxcov.simulate._estimators import Estimates
from jaxcov.simulate._user_functions import Failure, Guard, Mode, UserFunction

LossFunction = Callable[[Array, Array], ArrayLike]
Loss = str | LossFunction

INVALID_MODEL = "invalid model (its matrix is not symmetric and positive semi-definite)"
_REASONS = {
    Fault.NON_FINITE_LOSS: "non-finite loss",
    Fault.INDEFINITE: "indefinite estimate (this loss needs a positive definite one)",
    Fault.SINGULAR_TRUTH: "singular truth (this loss needs a positive definite model)",
    Fault.ASYMMETRIC: "asymmetric estimate",
    Fault.NON_FINITE: "non-finite estimate",
}
_REASON_OF_FAULT = np.array([_REASONS.get(fault) for fault in Fault], object)


def read_loss(loss: Loss) -> Loss:
    """Return ``loss``, after checking that it is a function or the name of a built-in loss."""
    if callable(loss):
        return loss
    return one_of("loss", loss, ERRORS, otherwise=", or a function of (estimate, truth)")


def loss_name(loss: Loss) -> str:
    """Return the name under which the loss appears in tables and plots."""
    if isinstance(loss, str):
        return loss
    if isinstance(loss, functools.partial):
        return loss_name(loss.func)
    name = getattr(loss, "__name__", "")
    return name if name.isidentifier() else "custom"


def _fault_of_estimate(estimate: Matrix) -> Array:
    """Return the fault of an estimate that is not finite and symmetric, and otherwise zero.

    Symmetry must be checked because the built-in losses read only one triangle of the matrix.
    """
    # Comparing v @ A with A @ v for one vector v tests symmetry far more cheaply than a transpose.
    p = len(estimate)
    probe = jnp.cos(jnp.arange(p, dtype=estimate.dtype) ** 2)
    left = matmul(probe, estimate)
    right = matmul(estimate, probe)
    scale = p**0.5 * jnp.max(jnp.abs(jnp.diagonal(estimate))) + jnp.max(jnp.abs(left))
    is_symmetric = jnp.all(jnp.abs(left - right) - ASYMMETRY * scale <= 0)
    return jnp.maximum(
        fault_unless(jnp.all(jnp.isfinite(left)), Fault.NON_FINITE),
        fault_unless(is_symmetric, Fault.ASYMMETRIC),
    )


def score(estimate: Matrix, truth: Matrix, key: Array, *, loss: Loss, exact: bool = False) -> Error:
    """Return the loss of one estimate, with the fault that invalidates it, if any."""
    estimate = estimate.astype(truth.dtype)
    if isinstance(loss, str):
        error = built_in_error(loss, estimate, truth, key, exact)
    else:
        error = Error(_custom_error(loss, estimate, truth))
    error = error.with_fault(fault_unless(jnp.isfinite(error.value), Fault.NON_FINITE_LOSS))
    return error.with_fault(_fault_of_estimate(estimate))


def _custom_error(loss: Callable[..., ArrayLike], estimate: AnyArray, truth: AnyArray) -> Array:
    """Call the user's loss function, and check that it returns one real number."""
    error = loss(estimate, truth)
    found = () if isinstance(error, (int, float)) else getattr(error, "shape", type(error).__name__)
    if found != ():
        raise ValueError(f"loss(estimate, truth) must return one number, of shape (); got {found}.")
    if jnp.iscomplexobj(error):
        raise TypeError("loss(estimate, truth) must return a real number, got a complex one.")
    return jnp.asarray(error, truth.dtype)


class Scored(NamedTuple):
    """One loss in each replicate of a chunk, and the reason for each replicate that has none."""

    errors: Errors
    reasons: Reasons


def _scored(error: Error) -> Scored:
    return Scored(to_host(error.value).copy(), _REASON_OF_FAULT[to_host(error.fault)])


def _example_estimate(X: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return a typical estimate that is positive definite whenever the truth is."""
    return (X.T @ X / len(X) + truth) / 2


class Scorer:
    """Computes one loss for each estimate in a chunk of replicates.

    ``like`` is an example chunk, which gives the shapes and dtypes for compilation.

    Attributes:
        function: The user's loss function, or ``None`` for a built-in loss.
    """

    def __init__(self, loss: Loss, like: Drawn, guard: Guard) -> None:
        self._loss = loss
        self._guard = guard
        self._entries = 4 * like.truth.shape[-1] ** 2
        self.function = None
        if callable(loss):
            matrix = jax.ShapeDtypeStruct(like.truth.shape[1:], like.truth.dtype)
            self.function = UserFunction(
                loss, functools.partial(_custom_error, loss), matrix, matrix
            )
        if callable(loss) and self.is_compiled:
            self._custom_program = trace_and_compile(
                functools.partial(score, loss=loss),
                (like.truth, like.truth, like.loss_key),
                entries=self._entries,
            )

    @property
    def is_compiled(self) -> bool:
        """Whether the loss is compiled, so that it is not called once for each estimate."""
        return self.function is None or self.function.mode is Mode.COMPILED

    def warm(self, like: Drawn) -> None:
        """Compile the loss ahead of time, if it can be compiled, by running it on ``like``."""
        if self.is_compiled:
            self._in_program(like.truth, like)

    def check(self, drawn: Drawn) -> None:
        """Stop compiling a user's loss if plain calls on these data give other values."""
        if self.function is not None and self.function.needs_check:
            pairs = drawn.examples().values()
            examples = [(_example_estimate(X, truth), truth) for X, truth in pairs]
            self.function.check(jax.device_put(examples))

    def __call__(self, estimates: Estimates, drawn: Drawn, wanted: range) -> Scored:
        """Return the loss, or NaN and the reason, for the replicates ``wanted`` of a chunk."""
        has_covariance = to_host(drawn.has_covariance)
        positions = [i for i in wanted if has_covariance[i] and i not in estimates.failures]
        if self.is_compiled:
            errors, reasons = self._compiled(estimates.matrices, drawn, positions)
            self._guard.has_succeeded = True
        else:
            errors, reasons = self._on_host(estimates.matrices, drawn, positions)
        for i, failure in estimates.failures.items():
            reasons[i] = failure.reason
        reasons[~has_covariance] = INVALID_MODEL
        errors[reasons.astype(bool)] = np.nan
        return Scored(errors[wanted], reasons[wanted])

    def _in_program(self, matrices: Array, drawn: Drawn) -> Error:
        if isinstance(self._loss, str):
            arrays = (matrices, drawn.truth, drawn.loss_key)
            return run(score, arrays, entries=self._entries, loss=self._loss)
        matrices = matrices.astype(drawn.truth.dtype)  # the dtype that the loss was traced with
        return self._custom_program(matrices, drawn.truth, drawn.loss_key)

    def _compiled(self, matrices: Array, drawn: Drawn, positions: list[int]) -> Scored:
        """Score the whole chunk in one program, then redo any loss that has not converged.

        The exact eigenvalues are seldom needed, and slow to compile for an accelerator, so they
        have a program of their own.
        """
        error = self._in_program(matrices, drawn)
        errors, reasons = _scored(error)
        faults = to_host(error.fault)
        for i in (i for i in positions if faults[i] == Fault.NOT_CONVERGED):
            arrays = (to_host(matrices)[i], to_host(drawn.truth)[i], None)
            exact = run(score, arrays, loss=self._loss, exact=True)
            errors[i] = to_host(exact.value)
            reasons[i] = _REASON_OF_FAULT[int(exact.fault)]
        return Scored(errors, reasons)

    def _on_host(self, matrices: Array, drawn: Drawn, positions: list[int]) -> Scored:
        assert self.function is not None
        matrices = matrices.astype(drawn.truth.dtype)
        reasons = _REASON_OF_FAULT[to_host(run(_fault_of_estimate, (matrices,)))]
        errors = np.full(len(reasons), np.nan, drawn.truth.dtype)
        each_estimate = self.function.mode.arguments(matrices)
        each_truth = self.function.mode.arguments(drawn.truth)
        for i in (i for i in positions if reasons[i] is None):
            error = self._guard(self.function.call, each_estimate[i], each_truth[i])
            if isinstance(error, Failure):
                reasons[i] = error.reason
            elif np.isfinite(error):
                errors[i] = error
            else:
                reasons[i] = _REASONS[Fault.NON_FINITE_LOSS]
        return Scored(errors, reasons)
