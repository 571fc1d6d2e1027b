"""Maps a function over a batch of data sets in chunks, so that memory use stays bounded."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxcov._runtime import sizes
from jaxcov._runtime.arguments import random_key

T = TypeVar("T")

# If the work needs more than this many chunks on a TPU, the chunk length is divided by this number.
_MANY_CHUNKS = 8


def _chunk_count(count: int, limit: int) -> int:
    """Return the number of chunks needed for ``count`` items, with at most ``limit`` per chunk.

    Up to 25 % more chunks than necessary are used if that makes the split even.
    """
    fewest = math.ceil(count / max(limit, 1))
    # An even split needs no padding, which avoids copying the results to remove it.
    for chunks in range(fewest, fewest + fewest // 4 + 1):
        if count % chunks == 0:
            return chunks
    return fewest


def map_chunks(f: Callable[..., T], arrays: tuple[Array, ...], limit: int) -> T:
    """Apply the vectorised function ``f`` to ``arrays`` in chunks, and concatenate the results.

    ``arrays`` are vectors of equal length, and each chunk has at most ``limit`` elements. The last
    chunk is padded with zeros, because ``lax.map`` would otherwise compile ``f`` a second time for
    the remainder.
    """
    count = len(arrays[0])
    chunks = _chunk_count(count, limit)
    size = math.ceil(count / chunks)
    with sizes.using(sizes.now().divided(size)):
        if chunks == 1:
            return f(*arrays)
        padded = [jnp.pad(x, (0, chunks * size - count)).reshape(chunks, size) for x in arrays]
        results = lax.map(lambda chunk: f(*chunk), padded)
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], results)


def in_runs(f: Callable[[int], T], count: int, entries: int, on_tpu: int) -> T:
    """Choose a chunk length that suits the accelerator, and return ``f(length)``.

    A GPU is fastest with few kernel launches, so it gets long chunks. A TPU gets chunks that fit in
    its fast memory, which also compile several times faster. If a TPU needs many chunks anyway,
    they are made shorter still, which saves seconds of compilation and costs milliseconds of run
    time.

    Args:
        f: A function that processes all the items, in chunks of the length that it is given.
        count: The total number of items.
        entries: The number of array elements that one item needs.
        on_tpu: The number of array elements that one item needs on a TPU, including padding.
    """
    current = sizes.now()
    longest = min(current.at_once(current.blocks, entries), count)
    resident = current.at_once(sizes.TPU_RESIDENT, on_tpu)
    if count > _MANY_CHUNKS * resident:
        resident = max(resident // _MANY_CHUNKS, 1)
    if resident >= longest:
        return f(longest)
    return lax.platform_dependent(tpu=lambda: f(resident), default=lambda: f(longest))


def _in_chunks(f: Callable[[PyTree], T], items: PyTree, limit: int) -> T:
    """Map ``f`` over the leading axis of ``items``, vectorising at most ``limit`` items at once."""
    count = len(first_array(items))
    if limit == 1 or count == 0:
        return lax.map(f, items)

    def chunk(index: Array) -> T:
        if len(index) == count:
            return jax.vmap(f)(items)
        return jax.vmap(f)(jax.tree.map(lambda x: x[index], items))

    return map_chunks(chunk, (jnp.arange(count),), limit)


def map_independent(f: Callable[[PyTree], T], items: PyTree, entries: int) -> T:
    """Map ``f`` over the leading axis of ``items``, like ``lax.map``.

    A CPU processes one item at a time. An accelerator vectorises over as many items as fit its
    memory budget, given that each needs ``entries`` array elements.
    """
    current = sizes.now()
    limit = current.at_once(current.batch, entries) if current.wide else 1
    return _in_chunks(f, items, limit)


def first_array(arrays: PyTree) -> Array:
    """Return the first leaf of a pytree of arrays.

    By convention, the shape of this leaf without its last two axes is the batch shape.
    """
    return jax.tree.leaves(arrays)[0]


def over_batch(f: Callable[..., T], arrays: tuple[PyTree, ...], entries: int) -> T:
    """Apply ``f`` to each data set in a batch, in chunks that fit the memory budget.

    All leaves of ``arrays`` start with the batch axes, and the first leaf has exactly two further
    axes. ``entries`` is the number of array elements needed to process one data set.
    """
    batch = first_array(arrays).shape[:-2]
    if not batch:
        return f(*arrays)
    count = math.prod(batch)
    current = sizes.now()
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), arrays)
    out = _in_chunks(lambda xs: f(*xs), flat, current.at_once(current.batch, entries))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), out)


def batchable(key: Array) -> Array:
    """Return a random key that gives the same numbers with and without ``vmap``.

    A threefry key is returned unchanged. Any other key is used to draw a threefry key, because
    under ``vmap`` the ``rbg`` and ``unsafe_rbg`` generators draw the whole batch from its first
    key.
    """
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    typed = key if is_typed else jax.random.wrap_key_data(key)
    if jax.random.key_impl(typed) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def key_per_member(key: Array, batch: tuple[int, ...]) -> Array:
    """Validate a random key and split it into an array of keys with the shape ``batch``.

    If ``batch`` is empty, the key is returned unchanged.
    """
    key = random_key(key)
    return jax.random.split(batchable(key), batch) if batch else key
