"""Interleaving of long vectors, written so that it compiles quickly for a TPU.

A TPU stores the last axis of an array in groups of 128 elements. Its compiler generates separate
code for each element of a reshape that splits those groups, which takes a minute for a million
elements. These functions therefore divide a vector into whole groups and transpose it, so that the
reshape affects only the other axes.
"""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg.numerics import opaque
from jaxcov._runtime.sizes import LANES

# Up to this many columns, a plain reshape also compiles quickly.
_MAX_PLAIN_COLUMNS = 4 * LANES


def interleaved(rows: Float[Array, "k count"]) -> Float[Array, " count*k"]:
    """Return ``rows.T.ravel()``, computed in a way that compiles quickly for a TPU."""
    k, count = rows.shape
    if count <= _MAX_PLAIN_COLUMNS:
        return rows.T.ravel()
    groups = math.ceil(count / LANES)
    grouped = jnp.pad(rows, [(0, 0), (0, groups * LANES - count)]).reshape(k, groups, LANES)
    columns = opaque(grouped.transpose(2, 0, 1).reshape(LANES * k, groups))
    return columns.T.ravel()[: count * k]


def deinterleaved(vector: Float[Array, " count*k"], k: int) -> Float[Array, "k count"]:
    """Return ``vector.reshape(-1, k).T``, which reverses `interleaved`."""
    count = len(vector) // k
    if count <= _MAX_PLAIN_COLUMNS:
        return vector.reshape(count, k).T
    groups = math.ceil(count / LANES)
    grouped = jnp.pad(vector, (0, (groups * LANES - count) * k)).reshape(groups, LANES * k)
    columns = opaque(grouped.T).reshape(LANES, k, groups)
    return columns.transpose(1, 2, 0).reshape(k, groups * LANES)[:, :count]
