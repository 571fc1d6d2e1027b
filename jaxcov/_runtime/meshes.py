"""Runs a function on each device's shard of an array, and exchanges boundaries between shards."""

import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import PyTree

from jaxcov._runtime.batches import first_array, over_batch
from jaxcov._runtime.devices import Axes, Placement, axes_of, sharding_of
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import Leaf

T = TypeVar("T")


def _reshard_explicit_axes(x: PyTree, spec: PyTree, mesh: Mesh | AbstractMesh) -> PyTree:
    """Reshard ``x`` as ``spec`` prescribes, along the explicit axes of ``mesh`` only.

    ``shard_map`` does not reshard its inputs along explicit axes.
    """
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    if AxisType.Explicit not in kinds.values():
        return x
    if not isinstance(spec, P):
        return jax.tree.map(lambda one, part: _reshard_explicit_axes(part, one, mesh), spec, x)
    split = axes_of(NamedSharding(mesh, spec), 0)
    kept = (tuple(a for a in axes if kinds[a] == AxisType.Explicit) or None for axes in split)
    return jax.sharding.reshard(x, NamedSharding(mesh, P(*kept)))


def whole_along(x: Leaf, axes: int) -> Leaf:
    """Reshard ``x`` so that its last ``axes`` axes are not sharded over any explicit mesh axis."""
    sharding = sharding_of(x)
    if sharding is None:
        return x
    split = axes_of(sharding, x.ndim)
    if not any(split[-axes:]):
        return x
    return _reshard_explicit_axes(x, P(*(names or None for names in split[:-axes])), sharding.mesh)


def on_mesh(
    batched: tuple[PyTree, ...],
    shared: tuple[PyTree, ...],
    kernel: Callable[..., PyTree],
    mesh: Mesh | AbstractMesh,
    inputs: tuple[P, ...],
    outputs: PyTree,
    entries: int,
    **static: Hashable,
) -> PyTree:
    """Apply ``kernel`` to each data set in each device's shard, using ``jax.shard_map``.

    ``inputs`` and ``outputs`` are the partition specs of ``batched`` and of the results. The
    ``shared`` arguments are replicated. `run_sharded` compiles this function.
    """

    def local(batched: tuple[PyTree, ...], shared: tuple[PyTree, ...]) -> PyTree:
        return over_batch(lambda *one: kernel(*one, *shared, **static), batched, entries)

    batched = tuple(
        _reshard_explicit_axes(x, spec, mesh) for x, spec in zip(batched, inputs, strict=True)
    )
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(inputs, P()), out_specs=outputs, check_vma=False
    )
    return sharded(batched, _reshard_explicit_axes(shared, P(), mesh))


def run_sharded(
    kernel: Callable[..., T],
    batched: tuple[PyTree, ...],
    shared: tuple[PyTree, ...],
    place: Placement,
    /,
    *,
    inputs: tuple[P, ...] | None = None,
    outputs: PyTree = None,
    entries: int | None = None,
    **static: Hashable,
) -> T:
    """Compile ``kernel`` and apply it to each data set of a batch that is sharded over a mesh.

    This is the multi-device version of `launch.run`. ``place`` gives the mesh and the sharding of
    the batch. ``inputs`` and ``outputs`` are the partition specs of ``batched`` and of the results.
    By default only the batch axes are sharded, so that each device processes whole data sets.
    """
    assert place.mesh is not None
    return compiled(on_mesh)(
        tuple(batched),
        shared,
        kernel=kernel,
        mesh=place.mesh,
        inputs=inputs or (place.spec(),) * len(batched),
        outputs=place.spec() if outputs is None else outputs,
        entries=entries or math.prod(first_array(batched).shape[-2:]),
        **static,
    )


def halo(x: Array, count: int, axis: int, devices: Axes, side: int) -> Array:
    """Fetch the ``count`` slices along ``axis`` that adjoin this device's shard ``x``.

    The slices come from the neighbouring devices along the mesh axes ``devices``. They follow the
    shard if ``side=1``, and precede it if ``side=-1``. Slices beyond the ends of the full array are
    zero.
    """
    shard_size = x.shape[axis]
    total = lax.axis_size(devices)
    parts = [lax.slice_in_dim(x, 0, 0, axis=axis)]
    for hop in range(1, math.ceil(count / shard_size) + 1):
        size = min(shard_size, count - (hop - 1) * shard_size)
        start = 0 if side > 0 else shard_size - size
        edge = lax.slice_in_dim(x, start, start + size, axis=axis)
        routes = [(i + side * hop, i) for i in range(total) if 0 <= i + side * hop < total]
        parts.append(lax.ppermute(edge, devices, routes) if routes else jnp.zeros_like(edge))
    if side < 0:
        parts.reverse()
    return jnp.concatenate(parts, axis=axis)
