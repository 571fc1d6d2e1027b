"""Utilities that find an array's device and sharding, and move arrays to the host or one device."""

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
    """Return the device on which a computation with the arrays in ``tree`` will run.

    The default device is returned if no array is committed to a device, or if the arrays are traced
    and their device is unknown.
    """
    for leaf in jax.tree.leaves(tree):
        array = unbatched(leaf).whole if isinstance(leaf, Tracer) else leaf
        if not isinstance(array, Tracer) and isinstance(array, Array) and array.committed:
            return min(array.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


@dataclasses.dataclass(frozen=True)
class Placement:
    """The sharding of a batch of matrices over a device mesh.

    Attributes:
        mesh: The device mesh, or ``None`` if the array is not sharded.
        batch: For each batch axis, the names of the mesh axes over which it is sharded.
        row_axes: The names of the mesh axes over which the rows are sharded.
        column_axes: The names of the mesh axes over which the columns are sharded.
    """

    mesh: Mesh | AbstractMesh | None = None
    batch: tuple[Axes, ...] = ()
    row_axes: Axes = ()
    column_axes: Axes = ()

    def parts(self, *axes: Axes) -> int:
        """Return the number of shards made by the batch's mesh axes and the mesh axes ``axes``."""
        names = [name for group in (*self.batch, *axes) for name in group]
        return math.prod(self.mesh.shape[name] for name in names) if self.mesh else 1

    def spec(self, *core: Axes) -> P:
        """Return the ``PartitionSpec`` of an array whose batch axes have this sharding.

        ``core`` gives the mesh axes for each array axis that follows the batch axes.
        """
        return P(*(axes or None for axes in (*self.batch, *core)))


def axes_of(sharding: NamedSharding, ndim: int) -> list[Axes]:
    """Return, for each of an array's ``ndim`` axes, the mesh axes over which it is sharded."""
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
    """Choose how a traced array is sharded over the automatic axes of a mesh.

    Each automatic mesh axis is assigned to the first array axis that it divides evenly: the batch
    axes are tried first, and then the longer matrix axis. ``split`` lists the mesh axes of each
    array axis, and is updated in place.

    A tracer does not reveal its sharding over automatic axes, and without this choice the compiler
    gathers the whole array in order to slice tiles from it. Choosing a sharding costs at most an
    all-to-all exchange.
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
    """Return the ``NamedSharding`` of ``x``, or ``None`` if it has none or is in ``shard_map``."""
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    if not isinstance(sharding, NamedSharding) or AxisType.Manual in sharding.mesh.axis_types:
        return None
    return sharding


def on_their_mesh(tree: PyTree) -> contextlib.AbstractContextManager[object]:
    """Return a context manager that activates the explicit mesh of the arrays in ``tree``.

    An explicit mesh is part of an array's type, even if the array is replicated. Without this
    context, constants created during tracing would have a different type from the arrays. The
    context does nothing if a mesh is already active or if the arrays have no explicit mesh.
    """
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(tree):
            sharding = sharding_of(leaf)
            if sharding is not None and AxisType.Explicit in sharding.mesh.axis_types:
                return jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh)
    return contextlib.nullcontext()


def placement(x: Leaf) -> Placement:
    """Return how the batch axes, rows and columns of ``x`` are sharded over a device mesh."""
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
    """Return whether ``x`` is on a single CPU device, so that NumPy can read it without a copy."""
    devices: set[Device] = x.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return a NumPy array of zeros whose memory is aligned to 64 bytes.

    JAX's CPU backend uses an aligned array directly, whereas it copies an unaligned one.
    """
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _identity(x: Array) -> Array:
    return x


def to_host(x: AnyArray) -> np.ndarray:
    """Return ``x`` as a NumPy array, gathering any shards that other processes hold.

    If ``x`` is sharded over several processes, all of them must make this call.
    """
    if (
        isinstance(x, Array)
        and not x.is_fully_addressable
        and isinstance(x.sharding, NamedSharding)
    ):
        x = jax.jit(_identity, out_shardings=NamedSharding(x.sharding.mesh, P()))(x)
    return np.asarray(x)


def on_one_device(tree: T) -> T:
    """Return ``tree`` with each array that spans several devices gathered onto one device."""

    def move(x: Array) -> Array:
        spans_devices = isinstance(x, Array) and not is_traced(x) and len(x.sharding.device_set) > 1
        if not spans_devices:
            return x
        device = device_of(x)
        is_of_default_kind = device.platform == device_of(()).platform
        return jax.device_put(to_host(x), None if is_of_default_kind else device)

    return jax.tree.map(move, tree)


def band_placement(band: Array) -> Placement:
    """Return the sharding of a band matrix, expressed as a sharding of the data matrix.

    Each row of the band corresponds to a column of the data, so the mesh axes that shard the band's
    rows are returned as ``column_axes``.
    """
    place = placement(band)
    return Placement(place.mesh, place.batch, column_axes=place.row_axes)
