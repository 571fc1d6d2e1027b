"""Run a function on each device's share of sharded arrays, and borrow edges from neighbours."""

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


def _explicitly(x: PyTree, spec: PyTree, mesh: Mesh | AbstractMesh) -> PyTree:
    """Reshard ``x`` along a mesh's explicit axes, which ``shard_map`` will not do for us."""
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    if AxisType.Explicit not in kinds.values():
        return x
    if not isinstance(spec, P):
        return jax.tree.map(lambda one, part: _explicitly(part, one, mesh), spec, x)
    split = axes_of(NamedSharding(mesh, spec), 0)
    kept = (tuple(a for a in axes if kinds[a] == AxisType.Explicit) or None for axes in split)
    return jax.sharding.reshard(x, NamedSharding(mesh, P(*kept)))


def whole_along(x: Leaf, axes: int) -> Leaf:
    """An array whose last so many axes are split by no explicit axis of a mesh."""
    sharding = sharding_of(x)
    if sharding is None:
        return x
    split = axes_of(sharding, x.ndim)
    if not any(split[-axes:]):
        return x
    return _explicitly(x, P(*(names or None for names in split[:-axes])), sharding.mesh)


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
    """Apply ``kernel`` to the data sets in each device's share. `run_sharded` compiles this."""

    def local(batched: tuple[PyTree, ...], shared: tuple[PyTree, ...]) -> PyTree:
        return over_batch(lambda *one: kernel(*one, *shared, **static), batched, entries)

    batched = tuple(_explicitly(x, spec, mesh) for x, spec in zip(batched, inputs, strict=True))
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(inputs, P()), out_specs=outputs, check_vma=False
    )
    return spread(batched, _explicitly(shared, P(), mesh))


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
    """`launch.run` on a mesh.

    ``inputs`` and ``outputs`` say how ``batched`` and the results are split. By default only the
    batch is, so that each device sees whole data sets.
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
    """The ``count`` slices after (``side=1``) or before (``-1``) this device's, or zeros."""
    own = x.shape[axis]
    total = lax.axis_size(devices)
    parts = [lax.slice_in_dim(x, 0, 0, axis=axis)]
    for hop in range(1, math.ceil(count / own) + 1):
        size = min(own, count - (hop - 1) * own)
        start = 0 if side > 0 else own - size
        edge = lax.slice_in_dim(x, start, start + size, axis=axis)
        routes = [(i + side * hop, i) for i in range(total) if 0 <= i + side * hop < total]
        parts.append(lax.ppermute(edge, devices, routes) if routes else jnp.zeros_like(edge))
    if side < 0:
        parts.reverse()
    return jnp.concatenate(parts, axis=axis)
