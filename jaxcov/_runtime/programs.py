"""Compiled programs, kept within a budget.

``jax.jit`` keeps a function's programs for as long as the function lives. On a CPU each holds
memory maps, and Linux ends a process that needs more than 65,530. So every signature gets a ``jit``
of its own, and dropping that frees its programs and nobody else's.
"""

import collections
import functools
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax

from jaxcov._runtime.fingerprints import count_operations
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
_lock = threading.Lock()


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters, if it has them: half the compile time, and far fewer maps."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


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


def compiled(f: Callable[Arguments, T], donate: tuple[int, ...] = ()) -> Callable[Arguments, T]:
    """``jax.jit(f)``, within the budget. Positional arguments are traced, and keywords static."""

    @functools.wraps(f)
    def call(*args: Any, **keywords: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        static, eager = tuple(keywords.items()), is_eager(leaves)
        key: Any = (f, static, structure, types, eager)
        if (program := _find(key)) is None:

            def fresh(static: tuple[tuple[str, Any], ...], *args: Any) -> T:
                return f(*args, **dict(static))

            named = keywords.get("kernel", f)
            fresh.__name__ = getattr(named, "__name__", f.__name__)  # for profiles and logs
            program = jax.jit(
                fresh,
                static_argnums=0,
                donate_argnums=[position + 1 for position in donate],
                # Only the outermost program may have options.
                compiler_options=_compiler_options() if eager else None,
            )
            operations = count_operations(program.trace(static, *args).jaxpr)
            _keep(key, program, _OVERHEAD + operations)
        return program(static, *args)

    return call
