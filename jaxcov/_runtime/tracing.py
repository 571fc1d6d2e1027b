"""Telling concrete values from traced ones."""

import dataclasses
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcov._runtime.forks import refuse_if_forked

Scalar = float | Array
Size = int | Array
# For code that runs on the host with concrete values, and in a program with traced ones.
AnyArray = Array | np.ndarray
# A leaf of a pytree: an array, a tracer, a Python number, or whatever else a user put there.
Leaf: TypeAlias = Any


def is_traced(*values: PyTree) -> bool:
    """Whether any leaf of ``values`` is a tracer, whose value Python cannot look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_eager(*values: PyTree) -> bool:
    """Whether work on ``values`` would run at once, outside every JAX transformation."""
    refuse_if_forked()
    # Even a constant comes out as a tracer while the caller is being compiled. This one has no
    # operand, so nothing is sent to the device.
    return not is_traced(values) and not is_traced(lax.iota(np.int32, 0))


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a dataclass that is part of its pytree's structure, and no leaf."""
    return dataclasses.field(default=default, metadata={"static": True})
