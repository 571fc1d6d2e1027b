"""Validation of scalar arguments, with error messages that name the invalid argument."""

import math
import operator
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._runtime.tracing import Scalar
from jaxcov._runtime.workarounds.frames import users_stack_level


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as a Python int, or raise unless it is an integer ``>= minimum``.

    ``name`` is the name of the argument, for use in the error message.
    """
    message = f"{name} must be an integer of at least {minimum}, got {value!r}."
    if isinstance(value, bool):
        raise TypeError(message)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{message} This argument determines array shapes, so under jax.jit it must be static."
        ) from None
    if number < minimum:
        raise ValueError(message)
    return number


def real_number(name: str, value: Any, maximum: float | None = None) -> float:
    """Return ``value`` as a Python float, or raise unless ``0 <= value <= maximum``.

    If ``maximum`` is ``None``, any finite non-negative number is accepted. ``name`` is the name of
    the argument, for use in the error message.
    """
    wanted = "a finite number of at least 0" if maximum is None else f"a number from 0 to {maximum}"
    message = f"{name} must be {wanted}, got {value!r}."
    if isinstance(value, (bool, str, bytes)) or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(message)
    try:
        number = float(value)
    except TypeError:
        raise TypeError(message) from None
    small_enough = math.isfinite(number) if maximum is None else number <= maximum
    if not (number >= 0 and small_enough):
        raise ValueError(message)
    return number


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a Python bool, or raise ``TypeError`` if it is not a boolean.

    Strings such as ``"no"`` are rejected, so that they are not mistaken for true. ``name`` is the
    name of the argument, for use in the error message.
    """
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str], otherwise: str = "") -> str:
    """Return ``value``, or raise ``ValueError`` if it is not one of the strings in ``choices``.

    The error message names the argument ``name``, lists the choices, and appends ``otherwise``,
    which describes any other accepted kind of value.
    """
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{otherwise}; got {value!r}.")
    return value


def scalar(name: str, value: Any, maximum: float | None = None) -> Scalar:
    """Validate a non-negative scalar argument that may be traced by JAX.

    A concrete value is checked by `real_number` and returned as a Python float. A traced value is
    only checked to be a real scalar, so the compiled code must check its range.
    """
    if not isinstance(value, jax.core.Tracer):
        return real_number(name, value, maximum)
    if value.ndim or jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must be a real scalar, got {value.aval}. Use jax.vmap to try several values."
        )
    return value


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that is attributed to the line of user code that called this package."""
    warnings.warn(message, category, stacklevel=users_stack_level())


def random_key(value: Any) -> jax.Array:
    """Return ``value``, or raise ``TypeError`` if it is clearly not a JAX random key.

    This catches mistakes such as an integer seed, for which JAX's own error is less clear.
    """
    if isinstance(value, np.generic) or not hasattr(value, "dtype"):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {value!r}.")
    return value
