"""Random keys that give the same numbers in a batch as one at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def random_key(value: Any) -> Any:
    """``value``, unless it is a seed or something else that JAX would refuse less clearly."""
    if isinstance(value, np.generic) or not hasattr(value, "dtype"):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {value!r}.")
    return value


def batchable(key: Array) -> Array:
    """The key if it is threefry's, and otherwise a threefry key drawn with it.

    Under ``vmap``, ``rbg`` and ``unsafe_rbg`` draw the whole batch from its first key.
    """
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if jax.random.key_impl(key if typed else jax.random.wrap_key_data(key)) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def one_key_each(key: Any, batch: tuple[int, ...]) -> Array:
    """A checked key for each member of a batch; with no batch, the key itself."""
    key = random_key(key)
    return jax.random.split(batchable(key), batch) if batch else key
