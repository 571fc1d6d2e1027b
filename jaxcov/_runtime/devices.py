"""Where an array lies: on which kind of device, and how it is split over a mesh."""

import contextlib
import dataclasses
import math
import operator
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import PyTree

from jaxcov._runtime.tracing import AnyArray, Leaf, is_traced
from jaxcov._runtime.workarounds.jax_internals import unbatched

T = TypeVar("T")
Axes = tuple[str, ...]
Device: TypeAlias = jax.Device


def device_of(tree: PyTree) -> Device:
    """The device that work on these arrays will run on. Traced ones do not tell: the default."""
    for leaf in jax.tree.leaves(tree):
        array = unbatched(leaf).whole if isinstance(leaf, Tracer) else leaf
        if not isinstance(array, Tracer) and isinstance(array, Array) and array.committed:
            return min(array.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


@dataclasses.dataclass(frozen=True)
class Placement:
    """The mesh axes that split each batch axis, the rows and the columns of an array."""

    mesh: Mesh | AbstractMesh | None = None
    batch: tuple[Axes, ...] = ()
    row_axes: Axes = ()
    column_axes: Axes = ()

    def parts(self, *axes: Axes) -> int:
        """Into how many pieces the batch and these ``axes`` cut an array."""
        names = [name for group in (*self.batch, *axes) for name in group]
        return math.prod(self.mesh.shape[name] for name in names) if self.mesh else 1

    def spec(self, *core: Axes) -> P:
        """The partition of an array with this batch and these trailing axes."""
        return P(*(axes or None for axes in (*self.batch, *core)))


def axes_of(sharding: NamedSharding, ndim: int) -> list[Axes]:
    """The mesh axes that split each of an array's axes."""
    split: list[Axes] = []
    for entry in sharding.spec:
        if isinstance(entry, str):
            split.append((entry,))
        elif isinstance(entry, tuple):
            split.append(entry)
        else:
            split.append(())
    while len(split) < ndim:
        split.append(())
    return split


def _choose_automatic_axes(
    split: list[Axes], shape: tuple[int, ...], mesh: Mesh | AbstractMesh
) -> None:
    """Add each automatic axis of a mesh to the ``split`` of the first array axis that it divides.

    A tracer does not say how automatic axes split it, and left alone the compiler gathers it to
    slice tiles. Choosing a split costs at most an all-to-all exchange.
    """
    batch_axes = range(len(shape) - 2)
    longer_first = (-2, -1) if shape[-2] > shape[-1] else (-1, -2)
    preferred = (*batch_axes, *longer_first)
    for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
        if kind != AxisType.Auto or mesh.shape[name] == 1:
            continue
        for axis in preferred:
            if shape[axis] % math.prod(mesh.shape[a] for a in (*split[axis], name)) == 0:
                split[axis] += (name,)
                break


def sharding_of(x: Leaf) -> NamedSharding | None:
    """How an array lies on a mesh, outside any ``shard_map``."""
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    if not isinstance(sharding, NamedSharding) or AxisType.Manual in sharding.mesh.axis_types:
        return None
    return sharding


def on_their_mesh(tree: PyTree) -> contextlib.AbstractContextManager[object]:
    """Trace with these arrays' explicit mesh, which is part of the type even of a replicated one.

    A constant would otherwise have another type than they have.
    """
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(tree):
            sharding = sharding_of(leaf)
            if sharding is not None and AxisType.Explicit in sharding.mesh.axis_types:
                return jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh)
    return contextlib.nullcontext()


def placement(x: Leaf) -> Placement:
    """Where an array with two trailing axes lies."""
    sharding = sharding_of(x)
    if sharding is None or sharding.mesh.size <= 1:
        return Placement()
    split = axes_of(sharding, x.ndim)
    if is_traced(x):
        _choose_automatic_axes(split, x.shape, sharding.mesh)
    if not any(split):
        return Placement()
    *batch, row_axes, column_axes = split
    return Placement(sharding.mesh, tuple(batch), row_axes=row_axes, column_axes=column_axes)


def is_in_host_memory(x: Array) -> bool:
    """Whether NumPy can read the array where it lies."""
    devices: set[Device] = x.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that the CPU backend will adopt. It copies any that is not aligned to 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _identity(x: Array) -> Array:
    return x


def to_host(x: AnyArray) -> np.ndarray:
    """The whole array, even if other processes hold parts of it; they must make the same call."""
    if (
        isinstance(x, Array)
        and not x.is_fully_addressable
        and isinstance(x.sharding, NamedSharding)
    ):
        x = jax.jit(_identity, out_shardings=NamedSharding(x.sharding.mesh, P()))(x)
    return np.asarray(x)


def on_one_device(tree: T) -> T:
    """The same arrays, with those that are spread over devices gathered onto one."""

    def move(x: Array) -> Array:
        spread = isinstance(x, Array) and not is_traced(x) and len(x.sharding.device_set) > 1
        if not spread:
            return x
        own = device_of(x)
        is_of_default_kind = own.platform == device_of(()).platform
        return jax.device_put(to_host(x), None if is_of_default_kind else own)

    return jax.tree.map(move, tree)


def band_placement(band: Array) -> Placement:
    """Where a band lies, in terms of the data: its rows are the data's columns."""
    place = placement(band)
    return Placement(place.mesh, place.batch, column_axes=place.row_axes)
