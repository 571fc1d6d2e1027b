"""Queries for information that JAX has but does not expose through a public API."""

import contextlib
import importlib
from typing import Any, NamedTuple

import jax
import numpy as np


def _private(module: str, name: str) -> Any:
    """Return an attribute of one of JAX's private modules, or ``None`` if either is missing."""
    try:
        return getattr(importlib.import_module(f"jax._src.{module}"), name, None)
    except ImportError:
        return None


_backends_are_initialized = _private("xla_bridge", "backends_are_initialized")


def jax_has_started() -> bool | None:
    """Return whether JAX has initialised its backends, and so started its threads.

    The result is ``None`` if this version of JAX lacks the private function that reports this. No
    public function can be used, because every public query about devices initialises the backends.
    """
    if _backends_are_initialized is None:
        return None
    return bool(_backends_are_initialized())


class Unbatched(NamedTuple):
    """The full array behind a value that ``vmap`` is mapping over, and the total batch size."""

    whole: Any
    copies: int


def unbatched(x: Any) -> Unbatched:
    """Unwrap any ``vmap`` tracers around ``x``, and return the full array and the batch size.

    A ``vmap`` tracer exposes neither its device nor its batch size, which is needed to divide the
    memory budget. A tracer that cannot be unwrapped is treated as a single value on the default
    device, as every tracer is under ``jit``. The results are then the same, but may need more
    memory.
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


_layouts: dict[str, str | None] = {}  # a cache, keyed by the runtime's string for each layout


def _described_layout(x: jax.Array) -> str | None:
    layout = x.format.layout  # type: ignore[attr-defined]
    if layout is None or (layout.major_to_minor == tuple(range(x.ndim)) and not layout.tiling):
        return None
    return repr(layout)


def layout_of(x: jax.Array) -> str | None:
    """Return a description of an array's memory layout, or ``None`` if the layout is row-major.

    This runs for the arguments of every compiled call, so it must be fast. Reading the public
    ``format`` attribute takes several times as long as reading the private layout from which it is
    derived. The result is therefore cached for each private layout, and ``format`` is read every
    time only if the private attribute is missing.
    """
    try:
        name = str(x._pjrt_layout)  # type: ignore[attr-defined]
    except Exception:
        return _described_layout(x)
    if name not in _layouts:
        _layouts[name] = _described_layout(x)
    return _layouts[name]


def empty_program_cache_key(device: jax.Device) -> str | None:
    """Return JAX's compilation cache key for an empty program, or ``None`` if it is unavailable.

    The key covers everything apart from the computation that JAX knows to affect a program: the
    backend's version, the parsed XLA flags, the compiler options and the device topology. Without
    the key, programs are cached on disk only for a CPU, which the rest of our own key describes
    fully.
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
    """Return the versions of the loaded CUDA driver and libraries, as far as JAX reports them.

    JAX's lowering of some operations depends on these versions. The libraries may be installed on
    the system, outside any Python package. A version that cannot be queried is omitted, and the
    cache key then relies on the versions of the Python packages alone.
    """
    plugin = _private("lib", "cuda_versions")
    versions = {}
    for name in dir(plugin):
        if name.endswith("_get_version"):
            with contextlib.suppress(Exception):
                versions[name] = getattr(plugin, name)()
    return versions
