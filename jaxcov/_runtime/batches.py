"""Run a function of one data set over a batch of them, a bounded amount at a time."""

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

# Work that takes a TPU more runs than this gets runs that are as many times shorter.
_FEW_RUNS = 8


def _chunk_count(count: int, limit: int) -> int:
    """Into how many chunks to cut ``count`` entries, with at most ``limit`` in each."""
    least = math.ceil(count / max(limit, 1))
    # An even split spares a copy of the results, without their padding.
    for chunks in range(least, least + least // 4 + 1):
        if count % chunks == 0:
            return chunks
    return least


def map_chunks(f: Callable[..., T], arrays: tuple[Array, ...], limit: int) -> T:
    """Apply a batched ``f`` to vectors, at most ``limit`` entries at a time.

    The last chunk is padded with zeros, where ``lax.map`` would compile ``f`` a second time.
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
    """``f(length)``, which does an accelerator's work on ``count`` items, so many at a time.

    A GPU wants few launches, and so long runs, of items with so many ``entries`` each. A TPU wants
    runs that stay in its fast memory, where an item takes ``on_tpu`` entries with its padding. It
    also compiles those several times faster. If there are many anyway it gets still shorter ones,
    which save seconds of compiling at the cost of milliseconds of running.
    """
    present = sizes.now()
    longest = min(present.at_once(present.blocks, entries), count)
    resident = present.at_once(sizes.TPU_RESIDENT, on_tpu)
    if count > _FEW_RUNS * resident:
        resident = max(resident // _FEW_RUNS, 1)
    if resident >= longest:
        return f(longest)
    return lax.platform_dependent(tpu=lambda: f(resident), default=lambda: f(longest))


def _in_chunks(f: Callable[[PyTree], T], items: PyTree, limit: int) -> T:
    """``f`` of each item, with up to ``limit`` side by side."""
    count = len(first_array(items))
    if limit == 1 or count == 0:
        return lax.map(f, items)

    def chunk(index: Array) -> T:
        if len(index) == count:
            return jax.vmap(f)(items)
        return jax.vmap(f)(jax.tree.map(lambda x: x[index], items))

    return map_chunks(chunk, (jnp.arange(count),), limit)


def map_independent(f: Callable[[PyTree], T], items: PyTree, entries: int) -> T:
    """``lax.map``, side by side on an accelerator. Each item's work has so many ``entries``."""
    present = sizes.now()
    limit = present.at_once(present.batch, entries) if present.wide else 1
    return _in_chunks(f, items, limit)


def first_array(arrays: PyTree) -> Array:
    """The leaf whose shape, less its last two axes, is that of the batch."""
    return jax.tree.leaves(arrays)[0]


def over_batch(f: Callable[..., T], arrays: tuple[PyTree, ...], entries: int) -> T:
    """``f`` of each data set. The first array has two axes after the batch's."""
    batch = first_array(arrays).shape[:-2]
    if not batch:
        return f(*arrays)
    count = math.prod(batch)
    present = sizes.now()
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), arrays)
    out = _in_chunks(lambda xs: f(*xs), flat, present.at_once(present.batch, entries))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), out)


def batchable(key: Array) -> Array:
    """The key if it is threefry's, and otherwise a threefry key drawn with it.

    Under ``vmap``, ``rbg`` and ``unsafe_rbg`` draw the whole batch from its first key.
    """
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    typed = key if is_typed else jax.random.wrap_key_data(key)
    if jax.random.key_impl(typed) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def one_key_each(key: Array, batch: tuple[int, ...]) -> Array:
    """A checked key for each member of a batch; with no batch, the key itself."""
    key = random_key(key)
    return jax.random.split(batchable(key), batch) if batch else key
