"""Score a chunk of estimates against the true covariances, by a built-in or a user's loss."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._input.to_device import ASYMMETRY
from jaxcov._linalg.numerics import matmul, nan_unless
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run, trace_and_compile
from jaxcov._runtime.tracing import AnyArray
from jaxcov.simulate._draws import Drawn
from jaxcov.simulate._errors import ERRORS
from jaxcov.simulate._user_functions import Mode, mode_of

LossFunction = Callable[[Array, Array], ArrayLike]


def read_loss(loss: str | LossFunction) -> str | LossFunction:
    """Return ``loss``, after checking that it is a function or the name of a built-in loss."""
    if callable(loss):
        return loss
    return one_of("loss", loss, ERRORS, otherwise=", or a function of (estimate, truth)")


def loss_name(loss: str | LossFunction) -> str:
    """Return the name under which the loss appears in tables and plots."""
    if isinstance(loss, str):
        return loss
    if isinstance(loss, functools.partial):
        return loss_name(loss.func)
    name = getattr(loss, "__name__", "")
    return name if name.isidentifier() else "custom"


def _is_usable(estimate: Matrix) -> Array:
    """Return whether an estimate is finite and symmetric.

    Symmetry must be checked because the built-in losses read only one triangle of the matrix.
    """
    # Comparing v @ A with A @ v for one vector v tests symmetry far more cheaply than a transpose.
    p = len(estimate)
    probe = jnp.cos(jnp.arange(p, dtype=estimate.dtype) ** 2)
    left = matmul(probe, estimate)
    right = matmul(estimate, probe)
    scale = p**0.5 * jnp.max(jnp.abs(jnp.diagonal(estimate))) + jnp.max(jnp.abs(left))
    return jnp.all(jnp.abs(left - right) - ASYMMETRY * scale <= 0)


def _score(estimate: Matrix, truth: Matrix, key: Array, *, loss: str | LossFunction) -> Array:
    """Return the loss of one estimate, or NaN if the estimate is invalid or the loss not finite."""
    estimate = estimate.astype(truth.dtype)
    if isinstance(loss, str):
        error = ERRORS[loss](estimate, truth, key)
    else:
        error = _custom_error(loss, estimate, truth)
    return nan_unless(_is_usable(estimate) & jnp.isfinite(error), error)


def _custom_error(loss: Callable[..., ArrayLike], estimate: AnyArray, truth: AnyArray) -> Array:
    """Call the user's loss function, and check that it returns one real number."""
    error = loss(estimate, truth)
    found = () if isinstance(error, (int, float)) else getattr(error, "shape", type(error).__name__)
    if found != ():
        raise ValueError(f"loss(estimate, truth) must return one number, of shape (); got {found}.")
    if jnp.iscomplexobj(error):
        raise TypeError("loss(estimate, truth) must return a real number, got a complex one.")
    return jnp.asarray(error, truth.dtype)


class Scorer:
    """Computes the loss of each estimate in a chunk of replicates.

    ``like`` is an example chunk, which gives the shapes and dtypes for compilation.
    """

    def __init__(self, loss: str | LossFunction, like: Drawn) -> None:
        self._loss = loss
        self._entries = 4 * like.truth.shape[-1] ** 2
        self._mode = Mode.COMPILED
        if callable(loss):
            matrix = jax.ShapeDtypeStruct(like.truth.shape[1:], like.truth.dtype)
            self._mode = mode_of(loss, functools.partial(_custom_error, loss), matrix, matrix)
        if callable(loss) and self.all_compiled:
            self._custom_program = trace_and_compile(
                functools.partial(_score, loss=loss),
                (like.truth, like.truth, like.loss_key),
                entries=self._entries,
            )

    @property
    def all_compiled(self) -> bool:
        """Whether the loss is compiled, so that it is not called once for each estimate."""
        return self._mode is Mode.COMPILED

    def warm(self, like: Drawn) -> None:
        """Compile the loss ahead of time, if it can be compiled, by running it on ``like``."""
        if self.all_compiled:
            self(like.truth, like)

    def __call__(self, estimates: Array, drawn: Drawn) -> AnyArray:
        """Return the loss for each replicate, or NaN where the estimate or its loss is invalid."""
        if isinstance(self._loss, str):
            arrays = (estimates, drawn.truth, drawn.loss_key)
            return run(_score, arrays, entries=self._entries, loss=self._loss)
        estimates = estimates.astype(drawn.truth.dtype)  # the dtype that the loss was traced with
        if self.all_compiled:
            return self._custom_program(estimates, drawn.truth, drawn.loss_key)
        return self._on_host(self._loss, estimates, drawn)

    def _on_host(self, loss: LossFunction, estimates: Array, drawn: Drawn) -> np.ndarray:
        usable = to_host(run(_is_usable, (estimates,))) & to_host(drawn.has_covariance)
        each_estimate = self._mode.arguments(estimates)
        each_truth = self._mode.arguments(drawn.truth)
        errors = np.full(len(usable), np.nan, drawn.truth.dtype)
        for i in np.flatnonzero(usable):
            with contextlib.suppress(np.linalg.LinAlgError, FloatingPointError):
                errors[i] = _custom_error(loss, each_estimate[i], each_truth[i])
        errors[np.isinf(errors)] = np.nan
        return errors
