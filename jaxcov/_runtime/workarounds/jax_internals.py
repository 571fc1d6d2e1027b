"""What JAX knows, and has no public way to ask."""

import importlib
from typing import Any, NamedTuple

import jax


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
