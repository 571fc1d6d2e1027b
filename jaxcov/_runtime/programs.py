"""Compiled programs, kept within a budget, and in the `store` where they may be.

``jax.jit`` keeps a function's programs for as long as the function lives. On a CPU each holds
memory maps, and Linux ends a process that needs more than 65,530. So every signature gets a ``jit``
of its own, and dropping that frees its programs and nobody else's.
"""

import collections
import functools
import gc
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcov._runtime import sizes, store
from jaxcov._runtime.devices import device_of
from jaxcov._runtime.fingerprints import count_operations
from jaxcov._runtime.float64 import as_float32, in_present_precision, is_all_float32, is_too_wide
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.tracing import is_eager

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# The operations in all kept programs, which their memory follows. A fit has about a thousand.
_MOST_OPERATIONS = 60_000
# What it costs to keep a program at all, in operations.
_OVERHEAD = 100
# Past this many maps in the process, whoever made them, half of the programs go.
_MOST_MAPS = 30_000
# So many of the latest always stay, so that no single call evicts what it is about to reuse.
_LEAST_KEPT = 24
# With these settings a call needs the `jit` around its program.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")

_programs: collections.OrderedDict[Hashable, tuple[Any, int]] = collections.OrderedDict()
_building: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _quick_compilation() -> dict[str, Any]:
    """XLA's older CPU emitters, if it has them: half the compile time, and far fewer maps."""
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    }
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _compiler_options(effort: int, args: Any) -> dict[str, Any] | None:
    if device_of(args).platform != "cpu":
        return None
    if jax.config.values.get("jax_disable_most_optimizations"):
        return _quick_compilation()
    return _quick_compilation() | {"xla_backend_optimization_level": effort}


def _memory_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _keep(key: Hashable, program: Any, cost: int) -> None:
    crowded = _memory_maps() > _MOST_MAPS
    with _lock:
        _programs[key] = program, cost
        total = sum(cost for _, cost in _programs.values())
        budget = min(total // 2 if crowded else total, _MOST_OPERATIONS)
        before = len(_programs)
        while total > budget and len(_programs) > _LEAST_KEPT:
            total -= _programs.popitem(last=False)[1][1]
        dropped = len(_programs) < before
    if crowded and dropped:
        gc.collect()


def _find(key: Hashable) -> Any:
    with _lock:
        if key not in _programs:
            return None
        _programs.move_to_end(key)
        return _programs[key][0]


def _jitted(key: Any, name: str, donate: tuple[int, ...], options: Any) -> Any:
    """A key's function, of its arguments' leaves."""
    f, structure, (present, keywords), *_ = key

    def flat(*leaves: Any) -> Any:
        with sizes.using(present):
            return f(*jax.tree.unflatten(structure, leaves), **dict(keywords))

    flat.__name__ = name
    owners = [k for k, child in enumerate(structure.children()) for _ in range(child.num_leaves)]
    donated = [leaf for leaf, owner in enumerate(owners) if owner in donate]
    return jax.jit(flat, donate_argnums=donated, compiler_options=options)


def _type_of(x: Any) -> tuple[Any, ...]:
    if not hasattr(x, "dtype"):
        return (type(x),)
    dtype = x.dtype if isinstance(x.dtype, np.dtype) else str(x.dtype)
    return x.shape, dtype, getattr(x, "weak_type", False)


def _plain_call(leaves: list[Any]) -> tuple[Any, ...] | None:
    """All that ``jit`` would look at in an eager call on one device; ``None`` for any other.

    Such a call needs nothing around its program, which may therefore be a stored one.
    """
    settings, arrays = jax.config.values, [x for x in leaves if isinstance(x, Array)]
    if any(settings[name] for name in _DEBUGGING) or not jax.sharding.get_abstract_mesh().empty:
        return None
    alone = jax.sharding.make_single_device_sharding(device := device_of(arrays))
    if any(x.sharding != alone for x in arrays):
        return None
    return device, any(x.committed for x in arrays), repr(list(settings.values()))


def _build(key: Any, leaves: list[Any], donate: tuple[int, ...], effort: int) -> tuple[Any, int]:
    """The program for a key, and its size in operations."""
    f, structure, static, types, eager, plain = key
    entry = plain and store.entry_for((f, structure, static, types, plain[1], effort), plain[0])
    if entry and (found := store.load(entry, plain[0])):
        return found
    name = getattr(dict(static[1]).get("kernel", f), "__name__", f.__name__)  # for profiles
    options = _compiler_options(effort, leaves) if eager else None  # only the outermost has any
    program = _jitted(key, store.name_for(name) if entry else name, donate, options)
    cost = _OVERHEAD + count_operations((traced := program.trace(*leaves)).jaxpr)
    if entry:
        store.save(entry, program := traced.lower().compile(), cost)
    return program, cost


def compiled(
    f: Callable[Arguments, T],
    donate: tuple[int, ...] = (),
    effort: int = 1,
    ours: bool = True,
) -> Callable[Arguments, T]:
    """``jax.jit(f)``, within the budget. Positional arguments are traced, and keywords static.

    ``effort`` is LLVM's optimisation level on a CPU. Above 1, only random draws run faster. Unless
    all of ``f`` is ``ours``, it keeps x64 mode even on float32 data.
    """

    @functools.wraps(f)
    def call(*args: Any, **keywords: Any) -> T:
        refuse_if_forked()
        leaves, structure = jax.tree.flatten(args)
        if any(map(is_too_wide, leaves)):
            return call(*in_present_precision(args), **keywords)
        if ours and is_all_float32(leaves):  # or Python's floats would be lowered as float64
            args = jax.tree.map(as_float32, args)
            with jax.enable_x64(False):
                return call(*args, **keywords)
        static, eager = (sizes.for_arrays(leaves), tuple(keywords.items())), is_eager(leaves)
        plain = _plain_call(leaves) if eager else None
        key: Any = (f, structure, static, tuple(map(_type_of, leaves)), eager, plain)
        if (program := _find(key)) is not None:
            return program(*leaves)
        with _lock:
            building = _building.setdefault(key, threading.RLock())
        with building:  # other threads wait for this compilation, and do not repeat it
            if (program := _find(key)) is not None:
                return program(*leaves)
            program, cost = _build(key, leaves, donate, effort)
            result = program(*leaves)
            _keep(key, program, cost)
            return result

    return call


def lightly_compiled(f: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`compiled`, for a function that does so little work that optimising it would take longer."""
    return compiled(f, effort=0)
