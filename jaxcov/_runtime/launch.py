"""Compiles a function of one data set and applies it to a batch, on one device or on a mesh.

The main entry point is `run`.
"""

import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcov._runtime import sizes
from jaxcov._runtime.batches import first_array, over_batch
from jaxcov._runtime.devices import (
    Placement,
    aligned_zeros,
    is_in_host_memory,
    on_their_mesh,
    placement,
)
from jaxcov._runtime.fingerprints import Trace
from jaxcov._runtime.meshes import on_mesh, run_sharded
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.threads import core_count, on_every_core
from jaxcov._runtime.tracing import AnyArray, is_eager

T = TypeVar("T")


@compiled
def _on_one_device(
    batched: tuple[PyTree, ...],
    shared: tuple[PyTree, ...],
    *,
    kernel: Callable[..., PyTree],
    entries: int,
    **static: Hashable,
) -> PyTree:
    with on_their_mesh((batched, shared)):
        return over_batch(lambda *one: kernel(*one, *shared, **static), batched, entries)


def _find_mesh(batched: tuple[PyTree, ...], shared: tuple[PyTree, ...]) -> Placement:
    """Return the sharding of the first batched array.

    If that array is not sharded, return the mesh of any other sharded matrix among the arguments,
    or an empty `Placement` if there is none.
    """
    place = placement(first_array(batched))
    if place.mesh is not None:
        return place
    for leaf in jax.tree.leaves((batched, shared)):
        mesh = placement(leaf).mesh if getattr(leaf, "ndim", 0) > 1 else None
        if mesh is not None:
            return Placement(mesh)
    return Placement()


def run(
    kernel: Callable[..., T],
    batched: tuple[PyTree, ...],
    shared: tuple[PyTree, ...] = (),
    /,
    *,
    entries: int | None = None,
    **static: Hashable,
) -> T:
    """Compile ``kernel`` and evaluate ``kernel(*batched, *shared, **static)`` for each data set.

    A batch that is sharded over a mesh stays sharded, and each device processes whole data sets.

    Args:
        kernel: A function of one data set. It must be defined at module level, so that its compiled
            programs are found in the cache.
        batched: Arguments whose leading axes are the batch axes. The first array must have exactly
            two further axes, which determines the batch shape.
        shared: Arguments that are the same for all data sets.
        entries: The number of array elements needed to process one data set. The default is the
            size of one matrix of the first array.
        **static: Hashable arguments that are compile-time constants.
    """
    entries = entries or math.prod(first_array(batched).shape[-2:])
    place = _find_mesh(batched, shared)
    if place.mesh is not None:
        return run_sharded(
            kernel, batched, shared, place, inputs=None, outputs=None, entries=entries, **static
        )
    return _on_one_device(tuple(batched), shared, kernel=kernel, entries=entries, **static)


def _replay(args: tuple[PyTree, ...], captured: list[AnyArray], *, trace: Trace) -> PyTree:
    return trace(args, captured)


def trace_and_compile(
    kernel: Callable[..., T],
    batched: tuple[PyTree, ...],
    shared: tuple[PyTree, ...] = (),
    entries: int | None = None,
    effort: int = 1,
) -> Callable[..., T]:
    """Trace a kernel that contains user code, and return a compiled function that maps it.

    The returned function takes arguments with the shapes of ``batched``, and applies the kernel to
    each data set as `run` does. The kernel is traced again on each call of this function, so
    that it uses the current values of any captured variables. It is compiled only if no earlier
    trace had the same computation. ``effort`` is LLVM's optimisation level on a CPU.
    """
    entries = entries or math.prod(first_array(batched).shape[-2:])
    place = _find_mesh(batched, shared)

    def batched_kernel(*arrays: PyTree) -> T:
        if place.mesh is None:
            return over_batch(lambda *one: kernel(*one, *shared), arrays, entries)
        spec = place.spec()
        return on_mesh(
            arrays,
            shared,
            kernel=kernel,
            mesh=place.mesh,
            inputs=(spec,) * len(arrays),
            outputs=spec,
            entries=entries,
        )

    with sizes.using(sizes.for_arrays(batched)):
        trace, captured = Trace.of(batched_kernel, *batched)
    replay = compiled(_replay, effort=effort, ours=False)
    return lambda *arrays: replay(arrays, captured, trace=trace)


# The minimum and maximum number of array elements in one thread's chunk. A smaller chunk is not
# worth a thread, and a larger one would take too much memory, since it is held twice.
_LEAST = 2**21
_MAX_CHUNK_ENTRIES = 2**23


def _part_size(count: int, entries: int, arguments: PyTree) -> int:
    """Return how many of the ``count`` data sets one thread should process at a time.

    Each data set needs ``entries`` array elements. The result is ``count`` if threads should not be
    used.
    """
    cores = min(core_count(), count, count * entries // _LEAST)
    if (
        cores < 2
        or entries > _MAX_CHUNK_ENTRIES
        or not is_eager(arguments)
        or sizes.for_arrays(arguments).wide
    ):
        return count
    if not all(is_in_host_memory(x) for x in jax.tree.leaves(arguments) if isinstance(x, Array)):
        return count
    rounds = math.ceil(count * entries / (cores * _MAX_CHUNK_ENTRIES))
    return math.ceil(count / (cores * rounds))


def _placed_like(x: AnyArray, host: np.ndarray) -> Array:
    if isinstance(x, Array) and x.committed:
        return jax.device_put(host, x.sharding)
    return jax.device_put(host)


def run_on_cores(
    kernel: Callable[..., T],
    batched: tuple[PyTree, ...],
    shared: tuple[PyTree, ...],
    /,
    *,
    entries: int,
    **static: Hashable,
) -> T:
    """Apply ``kernel`` to each data set as `run` does, but divide a large batch among CPU threads.

    XLA parallelises only within an operation, and most operations on one data set are too small to
    benefit. The threads' results must be copied, so use this function only for kernels that cost
    much more than that copy.
    """
    batch = first_array(batched).shape[:-2]
    count = math.prod(batch)
    size = _part_size(count, entries, (batched, shared))
    if size == count:
        return run(kernel, batched, shared, entries=entries, **static)
    flat = jax.tree.map(lambda x: np.asarray(x).reshape(count, *x.shape[len(batch) :]), batched)

    def of_part(part: slice) -> T:
        arrays = jax.tree.map(lambda x, host: _placed_like(x, host[part]), batched, flat)
        return jax.block_until_ready(run(kernel, arrays, shared, entries=entries, **static))

    # The last chunk overlaps the previous one, so that all have one shape and compile only once.
    starts = [*range(0, count - size, size), count - size]
    parts = [slice(start, start + size) for start in starts]
    combined: PyTree = None
    with on_every_core() as each:
        for part, result in zip(parts, each(of_part, parts), strict=True):
            if combined is None:
                combined = jax.tree.map(
                    lambda x: aligned_zeros((count, *x.shape[1:]), x.dtype), result
                )
            for host, x in zip(jax.tree.leaves(combined), jax.tree.leaves(result), strict=True):
                np.copyto(host[part], x)
    return jax.tree.map(
        lambda x, host: _placed_like(x, host.reshape(batch + x.shape[1:])), result, combined
    )
