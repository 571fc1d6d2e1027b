"""Utilities that distinguish concrete values from values that JAX is tracing."""

import dataclasses
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcov._runtime.forks import refuse_if_forked

Scalar = float | Array
Size = int | Array
# For code that runs both on the host with concrete values and under `jit` with traced values.
AnyArray = Array | np.ndarray
# A leaf of a pytree: an array, a tracer, a Python number, or whatever else a user put there.
Leaf: TypeAlias = Any


def is_traced(*values: PyTree) -> bool:
    """Return whether any leaf of ``values`` is a JAX tracer, whose value Python cannot inspect."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_eager(*values: PyTree) -> bool:
    """Return whether operations on ``values`` would run eagerly, outside any JAX transformation."""
    refuse_if_forked()
    # While the calling code is traced for compilation, even a new constant is a tracer. `iota` has
    # no operand, so this test transfers nothing to the device.
    return not is_traced(values) and not is_traced(lax.iota(np.int32, 0))


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a dataclass field that is static pytree metadata, and not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})
