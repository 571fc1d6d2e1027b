"""Run a function of one data set over a batch of them, a bounded amount at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._runtime.devices import on_cpu

T = TypeVar("T")


def map_chunks(f: Callable[..., T], arrays: tuple[Array, ...], limit: int) -> T:
    """Apply a batched ``f`` to vectors, at most ``limit`` entries at a time.

    The last chunk is padded with zeros, where ``lax.map`` would compile ``f`` a second time.
    """
    count = len(arrays[0])
    chunks = -(-count // max(limit, 1))
    size = -(-count // chunks)
    if chunks == 1:
        return f(*arrays)
    padded = [jnp.pad(x, (0, chunks * size - count)).reshape(chunks, size) for x in arrays]
    results = lax.map(lambda chunk: f(*chunk), padded)
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], results)


def first_array(arrays: Any) -> Any:
    """The leaf whose shape, less its last two axes, is that of the batch."""
    return jax.tree.leaves(arrays)[0]


def over_batch(f: Callable[..., T], arrays: tuple[Any, ...], entries: int) -> T:
    """``f`` of each data set. The first array has two axes after the batch's."""
    batch = first_array(arrays).shape[:-2]
    if not batch:
        return f(*arrays)
    count = math.prod(batch)
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), arrays)
    # A CPU is fastest on one data set that stays in its cache, an accelerator on many at once.
    limit = (2**14 if on_cpu() else 2**26) // max(entries, 1)

    def chunk(index: Array) -> T:
        return jax.vmap(f)(*jax.tree.map(lambda x: x[index], flat))

    out = (
        map_chunks(chunk, (jnp.arange(count),), limit)
        if limit > 1
        else lax.map(lambda xs: f(*xs), flat)
    )
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), out)
