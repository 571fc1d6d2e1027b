"""`run`: compile a function of one data set, and apply it wherever a batch of them lies."""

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
    """How the batch is split; or, if it is not, the mesh of any matrix that is."""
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
    """``kernel(*batched, *shared, **static)`` for each data set in a batch.

    A batch that is split over a mesh stays so, and each device sees whole data sets.

    Args:
        kernel: A module-level function, so that its compilations are found again.
        batched: Arguments that lead with the batch's axes. Their first array has two more,
            which tells the batch's shape.
        shared: Arguments common to the batch.
        entries: The size of one data set's work, if the first argument does not show it.
        **static: Hashable arguments that the kernel is compiled for.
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


def as_it_is_now(
    kernel: Callable[..., T],
    batched: tuple[PyTree, ...],
    shared: tuple[PyTree, ...] = (),
    entries: int | None = None,
    effort: int = 1,
) -> Callable[..., T]:
    """`run` for a kernel with the user's code in it, as a function of arguments like ``batched``.

    The kernel is traced afresh, and compiled only if no earlier one computed the same.
    """
    entries = entries or math.prod(first_array(batched).shape[-2:])
    place = _find_mesh(batched, shared)

    def whole(*arrays: PyTree) -> T:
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
        trace, captured = Trace.of(whole, *batched)
    replay = compiled(_replay, effort=effort, ours=False)
    return lambda *arrays: replay(arrays, captured, trace=trace)


# The entries in one thread's part. Fewer do not pay for it, and more would be much to hold twice.
_LEAST = 2**21
_MOST = 2**23


def _part_size(count: int, entries: int, arguments: PyTree) -> int:
    """How many data sets a thread takes at a time; all of them, if there are to be no threads."""
    cores = min(core_count(), count, count * entries // _LEAST)
    if cores < 2 or entries > _MOST or not is_eager(arguments) or sizes.for_arrays(arguments).wide:
        return count
    if not all(is_in_host_memory(x) for x in jax.tree.leaves(arguments) if isinstance(x, Array)):
        return count
    rounds = math.ceil(count * entries / (cores * _MOST))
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
    """`run`, for a kernel that does much more work than it takes to copy its results.

    A large batch is shared among a CPU's cores. XLA spreads one operation over them, and most of
    those of one data set are too small for that.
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

    # The last part slides back, so that one program serves all.
    tops = [*range(0, count - size, size), count - size]
    parts = [slice(top, top + size) for top in tops]
    whole: PyTree = None
    with on_every_core() as each:
        for part, found in zip(parts, each(of_part, parts), strict=True):
            if whole is None:
                whole = jax.tree.map(lambda x: aligned_zeros((count, *x.shape[1:]), x.dtype), found)
            for host, x in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
                np.copyto(host[part], x)
    return jax.tree.map(
        lambda x, host: _placed_like(x, host.reshape(batch + x.shape[1:])), found, whole
    )
