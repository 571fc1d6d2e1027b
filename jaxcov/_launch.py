"""Run a function of one data set, compiled, over a batch of them and over a mesh of devices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.typing import NDArray

from jaxcov._numerics import map_chunks, on_cpu

T = TypeVar("T")

Axes = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Placement:
    """The mesh axes that split each batch axis, the rows and the columns of an array."""

    mesh: Mesh | AbstractMesh | None = None
    batch: tuple[Axes, ...] = ()
    rows: Axes = ()
    columns: Axes = ()

    def parts(self, *axes: Axes) -> int:
        """Into how many pieces the batch and these ``axes`` cut an array."""
        names = [name for group in (*self.batch, *axes) for name in group]
        return math.prod(self.mesh.shape[name] for name in names) if self.mesh else 1

    def spec(self, *core: Axes) -> P:
        """The partition of an array with this batch and these trailing axes."""
        return P(*(axes or None for axes in (*self.batch, *core)))


def _split(sharding: NamedSharding, ndim: int) -> list[Axes]:
    entries = [*sharding.spec, *[None] * (ndim - len(sharding.spec))]
    return [(x,) if isinstance(x, str) else x if isinstance(x, tuple) else () for x in entries]


def _choose_automatic_axes(
    split: list[Axes], shape: tuple[int, ...], mesh: Mesh | AbstractMesh
) -> None:
    # A tracer does not say how automatic axes split it, and left alone the compiler gathers it to
    # slice tiles. So choose a split, which costs at most an all-to-all exchange.
    preferred = (*range(len(shape) - 2), *((-2, -1) if shape[-2] > shape[-1] else (-1, -2)))
    for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
        if kind != AxisType.Auto or mesh.shape[name] == 1:
            continue
        for axis in preferred:
            if shape[axis] % math.prod(mesh.shape[a] for a in (*split[axis], name)) == 0:
                split[axis] += (name,)
                break


def placement(x: Any) -> Placement:
    """Where an array with two trailing axes lies."""
    traced = isinstance(x, jax.core.Tracer)
    sharding = jax.typeof(x).sharding if traced else getattr(x, "sharding", None)
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return Placement()
    mesh, split = sharding.mesh, _split(sharding, x.ndim)
    if AxisType.Manual in mesh.axis_types:  # already inside a shard_map
        return Placement()
    if traced:
        _choose_automatic_axes(split, x.shape, mesh)
    return Placement(mesh, tuple(split[:-2]), *split[-2:]) if any(split) else Placement()


def _over_batch(f: Callable[..., T], arrays: tuple[Any, ...], entries: int) -> T:
    batch = arrays[0].shape[:-2]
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


def _explicitly(x: Any, spec: P, mesh: Mesh | AbstractMesh) -> Any:
    """Explicit axes are never resharded for us, so do it before entering the map."""
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    if AxisType.Explicit not in kinds.values():
        return x
    split = _split(NamedSharding(mesh, spec), 0)
    kept = (tuple(a for a in axes if kinds[a] == AxisType.Explicit) or None for axes in split)
    return jax.sharding.reshard(x, NamedSharding(mesh, P(*kept)))


@functools.partial(jax.jit, static_argnums=range(6))
def _run(
    kernel: Callable[..., Any],
    static: tuple[tuple[str, Any], ...],
    place: Placement,
    inputs: tuple[P, ...],
    outputs: Any,
    entries: int,
    batched: tuple[Any, ...],
    shared: tuple[Any, ...],
) -> Any:
    def local(batched: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
        return _over_batch(lambda *one: kernel(*one, *shared, **dict(static)), batched, entries)

    if (mesh := place.mesh) is None:
        return local(batched, shared)
    batched = tuple(_explicitly(x, spec, mesh) for x, spec in zip(batched, inputs, strict=True))
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(inputs, P()), out_specs=outputs, check_vma=False
    )
    return spread(batched, _explicitly(shared, P(), mesh))


def run(
    kernel: Callable[..., T],
    batched: tuple[Any, ...],
    shared: tuple[Any, ...] = (),
    /,
    *,
    place: Placement | None = None,
    inputs: tuple[P, ...] | None = None,
    outputs: Any = None,
    entries: int | None = None,
    **static: Any,
) -> T:
    """``kernel(*batched, *shared, **static)`` for each data set in a batch.

    Args:
        kernel: A module-level function, so that its compilations are found again.
        batched: Arguments that lead with the batch's axes. The first has two more, which tells
            the batch's shape.
        shared: Arguments common to the batch.
        place: The mesh, if any. By default the batch stays split as it is.
        inputs: How ``batched`` is split; by default each device sees whole data sets.
        outputs: How the results are split; by default as the batch is.
        entries: The size of one data set's work, if the first argument does not show it.
        **static: Hashable arguments that the kernel is compiled for.
    """
    if place is None:
        place = placement(batched[0])
        matrices = (x for x in jax.tree.leaves((batched, shared)) if getattr(x, "ndim", 0) > 1)
        if place.mesh is None:
            place = Placement(next(filter(None, (placement(x).mesh for x in matrices)), None))
    inputs = inputs or (place.spec(),) * len(batched)
    outputs = place.spec() if outputs is None else outputs
    entries = math.prod(batched[0].shape[-2:]) if entries is None else entries
    return _run(kernel, tuple(static.items()), place, inputs, outputs, entries, batched, shared)


def _identity(x: Array) -> Array:
    return x


def to_host(x: Array | NDArray[Any]) -> NDArray[Any]:
    """The whole array, even if other processes hold parts of it; they must make the same call."""
    if (
        isinstance(x, Array)
        and not x.is_fully_addressable
        and isinstance(x.sharding, NamedSharding)
    ):
        x = jax.jit(_identity, out_shardings=NamedSharding(x.sharding.mesh, P()))(x)
    return np.asarray(x)
