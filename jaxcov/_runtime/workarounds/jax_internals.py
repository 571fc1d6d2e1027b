"""What JAX knows, and has no public way to ask."""

import contextlib
import importlib
from typing import Any, NamedTuple

import jax
import numpy as np


def _private(module: str, name: str) -> Any:
    """An attribute of one of JAX's private modules, or ``None`` if either is gone."""
    try:
        return getattr(importlib.import_module(f"jax._src.{module}"), name, None)
    except ImportError:
        return None


_backends_are_initialized = _private("xla_bridge", "backends_are_initialized")


def jax_has_started() -> bool | None:
    """Whether JAX has started its threads, or ``None`` if it no longer tells.

    Every public question about JAX's devices starts them.
    """
    if _backends_are_initialized is None:
        return None
    return bool(_backends_are_initialized())


class Unbatched(NamedTuple):
    """The value under any ``vmap``, and how many of the mapped value it holds."""

    whole: Any
    copies: int


def unbatched(x: Any) -> Unbatched:
    """Look under the tracers of any ``vmap`` that the leaf ``x`` is in.

    A mapped value shows neither the size of its batch, among which the memory budget is shared,
    nor its device. A tracer that cannot be looked under counts as one value on the default device,
    as any does under ``jit``. The results are then the same, and may take more memory.
    """
    whole = x
    while isinstance(whole, jax.core.Tracer) and hasattr(whole, "batch_dim"):
        inner = getattr(whole, "val", None)
        if inner is None:
            break
        whole = inner
    if whole is x:
        return Unbatched(x, 1)
    return Unbatched(whole, max(whole.size // max(x.size, 1), 1))


_layouts: dict[str, str | None] = {}  # by the runtime's own name for each


def _described_layout(x: jax.Array) -> str | None:
    layout = x.format.layout  # type: ignore[attr-defined]
    if layout is None or (layout.major_to_minor == tuple(range(x.ndim)) and not layout.tiling):
        return None
    return repr(layout)


def layout_of(x: jax.Array) -> str | None:
    """How an array lies in memory, or ``None`` if that is row by row.

    Every call asks this of its arguments. The public ``format`` takes several times as long as
    the private layout that it is made from, so it is read once for each of those, and every time
    only if they are gone.
    """
    try:
        name = str(x._pjrt_layout)  # type: ignore[attr-defined]
    except Exception:
        return _described_layout(x)
    if name not in _layouts:
        _layouts[name] = _described_layout(x)
    return _layouts[name]


def cache_key_of_nothing(device: jax.Device) -> str | None:
    """The key that JAX's own cache would give an empty program, or ``None`` if it cannot be had.

    It covers all that JAX knows to change a program but the computation: the backend's version,
    XLA's flags as they were parsed, the compiler's options and the device's topology. Without it,
    programs are stored only for a CPU, which the rest of their description covers.
    """
    try:
        from jax.extend.backend import get_compile_options
        from jax.extend.mlir import ir

        module = ir.Module.parse("module @nothing {}", ir.Context())
        options = get_compile_options(num_replicas=1, num_partitions=1, backend=device.client)
        return str(_private("cache_key", "get")(module, np.array([device]), options, device.client))
    except Exception:
        return None


def cuda_versions() -> dict[str, int]:
    """The versions of the CUDA driver and libraries that are loaded, as far as JAX tells.

    They may be the system's, and so belong to no Python package. JAX lowers some operations by
    them. One that cannot be asked is left out, and only the packages' versions then stand for it.
    """
    plugin = _private("lib", "cuda_versions")
    versions = {}
    for name in dir(plugin):
        if name.endswith("_get_version"):
            with contextlib.suppress(Exception):
                versions[name] = getattr(plugin, name)()
    return versions
