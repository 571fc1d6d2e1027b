"""`run`, with a large batch shared among a CPU's cores.

XLA spreads one operation over the cores, and most of those of one data set are too small for that.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcov._runtime import sizes
from jaxcov._runtime.batches import first_array
from jaxcov._runtime.devices import aligned_zeros, is_in_host_memory
from jaxcov._runtime.launch import run
from jaxcov._runtime.threads import core_count, on_every_core
from jaxcov._runtime.tracing import is_eager

T = TypeVar("T")

# The entries in one thread's part. Fewer do not pay for it, and more would be much to hold twice.
_LEAST, _MOST = 2**21, 2**23


def _part_size(count: int, entries: int, arguments: Any) -> int:
    """How many data sets a thread takes at a time; all of them, if there are to be no threads."""
    cores = min(core_count(), count, count * entries // _LEAST)
    if cores < 2 or entries > _MOST or not is_eager(arguments) or sizes.for_arrays(arguments).wide:
        return count
    if not all(is_in_host_memory(x) for x in jax.tree.leaves(arguments) if isinstance(x, Array)):
        return count
    return math.ceil(count / (cores * math.ceil(count * entries / (cores * _MOST))))


def _placed_like(x: Any, host: Any) -> Array:
    return jax.device_put(host, x.sharding if getattr(x, "committed", False) else None)


def run_on_cores(
    kernel: Callable[..., T],
    batched: tuple[Any, ...],
    shared: tuple[Any, ...],
    /,
    *,
    entries: int,
    **static: Any,
) -> T:
    """`run`, for a kernel that does much more work than it takes to copy its results."""
    batch = first_array(batched).shape[:-2]
    count = math.prod(batch)
    if (size := _part_size(count, entries, (batched, shared))) == count:
        return run(kernel, batched, shared, entries=entries, **static)
    flat = jax.tree.map(lambda x: np.asarray(x).reshape(count, *x.shape[len(batch) :]), batched)

    def of_part(part: slice) -> T:
        arrays = jax.tree.map(lambda x, host: _placed_like(x, host[part]), batched, flat)
        return jax.block_until_ready(run(kernel, arrays, shared, entries=entries, **static))

    # The last part slides back, so that one program serves all.
    parts = [slice(top, top + size) for top in (*range(0, count - size, size), count - size)]
    whole: Any = None
    with on_every_core() as each:
        for part, found in zip(parts, each(of_part, parts), strict=True):
            if whole is None:
                whole = jax.tree.map(lambda x: aligned_zeros((count, *x.shape[1:]), x.dtype), found)
            jax.tree.map(lambda host, x, part=part: np.copyto(host[part], x), whole, found)
    return jax.tree.map(
        lambda x, host: _placed_like(x, host.reshape(batch + x.shape[1:])), found, whole
    )
