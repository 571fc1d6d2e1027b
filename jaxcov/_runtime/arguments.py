"""Checks of scalar arguments, with errors that name the argument."""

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
    """``value`` as a Python integer of at least ``minimum``."""
    message = f"{name} must be an integer of at least {minimum}, got {value!r}."
    if isinstance(value, bool):
        raise TypeError(message)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{message} It sets array shapes, so under jit it is static.") from None
    if number < minimum:
        raise ValueError(message)
    return number


def real_number(name: str, value: Any, maximum: float | None = None) -> float:
    """``value`` as a Python float from 0 to ``maximum``; any finite size if that is ``None``."""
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
    """``value`` as a Python boolean. Strings such as ``"no"`` are refused, not read as true."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str], otherwise: str = "") -> str:
    """``value`` if it is one of the named ``choices``."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{otherwise}; got {value!r}.")
    return value


def scalar(name: str, value: Any, maximum: float | None = None) -> Scalar:
    """A checked Python float, or a traced scalar whose value compiled code must check."""
    if not isinstance(value, jax.core.Tracer):
        return real_number(name, value, maximum)
    if value.ndim or jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be a real scalar, got {value.aval}. Use jax.vmap for many.")
    return value


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package, however deep we are."""
    warnings.warn(message, category, stacklevel=users_stack_level())


def random_key(value: Any) -> jax.Array:
    """``value``, unless it is a seed or something else that JAX would refuse less clearly."""
    if isinstance(value, np.generic) or not hasattr(value, "dtype"):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {value!r}.")
    return value
