"""`run`: compile a function of one data set, and apply it wherever a batch of them lies."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcov._runtime import sizes
from jaxcov._runtime.batches import first_array, over_batch
from jaxcov._runtime.devices import Placement, placement
from jaxcov._runtime.fingerprints import Trace
from jaxcov._runtime.meshes import on_mesh, run_sharded
from jaxcov._runtime.programs import compiled

T = TypeVar("T")


@compiled
def _on_one_device(
    batched: tuple[Any, ...],
    shared: tuple[Any, ...],
    *,
    kernel: Callable[..., Any],
    entries: int,
    **static: Any,
) -> Any:
    return over_batch(lambda *one: kernel(*one, *shared, **static), batched, entries)


def _find_mesh(batched: tuple[Any, ...], shared: tuple[Any, ...]) -> Placement:
    if (place := placement(first_array(batched))).mesh is not None:
        return place
    matrices = (x for x in jax.tree.leaves((batched, shared)) if getattr(x, "ndim", 0) > 1)
    return Placement(next(filter(None, (placement(x).mesh for x in matrices)), None))


def run(
    kernel: Callable[..., T],
    batched: tuple[Any, ...],
    shared: tuple[Any, ...] = (),
    /,
    *,
    entries: int | None = None,
    **static: Any,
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
    if (place := _find_mesh(batched, shared)).mesh is not None:
        return run_sharded(kernel, batched, shared, place, entries=entries, **static)
    return _on_one_device(tuple(batched), shared, kernel=kernel, entries=entries, **static)


def _replay(args: tuple[Any, ...], captured: list[Any], *, trace: Trace) -> Any:
    return trace(args, captured)


def as_it_is_now(
    kernel: Callable[..., T],
    batched: tuple[Any, ...],
    shared: tuple[Any, ...] = (),
    entries: int | None = None,
    effort: int = 1,
) -> Callable[..., T]:
    """`run` for a kernel with the user's code in it, as a function of arguments like ``batched``.

    The kernel is traced afresh, and compiled only if no earlier one computed the same.
    """
    entries = entries or math.prod(first_array(batched).shape[-2:])
    place = _find_mesh(batched, shared)

    def whole(*arrays: Any) -> T:
        if place.mesh is None:
            return over_batch(lambda *one: kernel(*one, *shared), arrays, entries)
        spec = place.spec()
        return on_mesh(arrays, shared, kernel, place.mesh, (spec,) * len(arrays), spec, entries)

    with sizes.using(sizes.for_arrays(batched)):
        trace, captured = Trace.of(whole, *batched)
    replay = compiled(_replay, effort=effort, ours=False)
    return lambda *arrays: replay(arrays, captured, trace=trace)
