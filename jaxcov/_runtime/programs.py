"""Compiled programs, kept within a budget.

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

from jaxcov._runtime import sizes
from jaxcov._runtime.devices import device_of
from jaxcov._runtime.fingerprints import count_operations
from jaxcov._runtime.float64 import as_float32, is_all_float32, is_too_wide, narrowed
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.sizes import Sizes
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


def _build(
    f: Callable[..., T], name: str, donate: tuple[int, ...], options: dict[str, Any] | None
) -> Any:
    def fresh(static: tuple[Sizes, tuple[tuple[str, Any], ...]], *args: Any) -> T:
        with sizes.using(static[0]):
            return f(*args, **dict(static[1]))

    fresh.__name__ = name  # for profiles and logs
    donated = [position + 1 for position in donate]
    return jax.jit(fresh, static_argnums=0, donate_argnums=donated, compiler_options=options)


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
            return call(*narrowed(args), **keywords)
        if ours and is_all_float32(leaves):  # or Python's floats would be lowered as float64
            args = jax.tree.map(as_float32, args)
            with jax.enable_x64(False):
                return call(*args, **keywords)
        types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        static, eager = (sizes.for_arrays(leaves), tuple(keywords.items())), is_eager(leaves)
        key: Any = (f, static, structure, types, eager)
        if (program := _find(key)) is not None:
            return program(static, *args)
        with _lock:
            building = _building.setdefault(key, threading.RLock())
        with building:  # other threads wait for this compilation, and do not repeat it
            if (program := _find(key)) is not None:
                return program(static, *args)
            name = getattr(keywords.get("kernel", f), "__name__", f.__name__)
            # Only the outermost program may have options.
            program = _build(f, name, donate, _compiler_options(effort, leaves) if eager else None)
            cost = _OVERHEAD + count_operations(program.trace(static, *args).jaxpr)
            result = program(static, *args)
            _keep(key, program, cost)
            return result

    return call


def lightly_compiled(f: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`compiled`, for a function that does so little work that optimising it would take longer."""
    return compiled(f, effort=0)
