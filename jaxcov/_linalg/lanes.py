"""Reshapes of long vectors, in a form that a TPU's compiler is quick over.

A TPU keeps an array's last axis in runs of 128. Its compiler writes out entry by entry any reshape
that breaks those runs, which takes a minute for a million entries. So a vector is cut into whole
runs and transposed, and the reshape then falls on the other axes.
"""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._linalg.numerics import opaque
from jaxcov._runtime.sizes import LANES

# Up to so many columns, the plain reshape is quick too.
_FEW = 4 * LANES


def interleaved(rows: Float[Array, "k count"]) -> Float[Array, " count*k"]:
    """``rows.T.ravel()``."""
    k, count = rows.shape
    if count <= _FEW:
        return rows.T.ravel()
    runs = math.ceil(count / LANES)
    in_runs = jnp.pad(rows, [(0, 0), (0, runs * LANES - count)]).reshape(k, runs, LANES)
    columns = opaque(in_runs.transpose(2, 0, 1).reshape(LANES * k, runs))
    return columns.T.ravel()[: count * k]


def deinterleaved(vector: Float[Array, " count*k"], k: int) -> Float[Array, "k count"]:
    """``vector.reshape(-1, k).T``, the inverse of `interleaved`."""
    count = len(vector) // k
    if count <= _FEW:
        return vector.reshape(count, k).T
    runs = math.ceil(count / LANES)
    in_runs = jnp.pad(vector, (0, (runs * LANES - count) * k)).reshape(runs, LANES * k)
    columns = opaque(in_runs.T).reshape(LANES, k, runs)
    return columns.transpose(1, 2, 0).reshape(k, runs * LANES)[:, :count]
