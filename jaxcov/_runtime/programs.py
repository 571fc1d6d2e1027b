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
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxcov._runtime import sizes, store
from jaxcov._runtime.descriptions import program_settings
from jaxcov._runtime.devices import Device, device_of
from jaxcov._runtime.fingerprints import count_operations
from jaxcov._runtime.float64 import as_float32, in_present_precision, is_all_float32, is_too_wide
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.sizes import Sizes
from jaxcov._runtime.store import Program
from jaxcov._runtime.tracing import Leaf, is_eager
from jaxcov._runtime.workarounds import jax_internals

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

CompilerOptions = dict[str, Any]  # each has its own type
# The class of a Python number; or an array's shape, its dtype, and whether that is weak.
_Type = type | tuple[tuple[int, ...], np.dtype | str, bool]


class _Signature(NamedTuple):
    """What a function is traced for, and how it is compiled.

    Attributes:
        structure: That of the positional arguments, whose leaves have the ``types``.
        keywords: The static arguments, as pairs of a name and a value.
        donate: The positional arguments whose memory the results may take.
    """

    function: Callable[..., PyTree]
    structure: PyTreeDef
    types: tuple[_Type, ...]
    keywords: tuple[tuple[str, Hashable], ...]
    sizes: Sizes
    donate: tuple[int, ...]
    effort: int


class _PlainCall(NamedTuple):
    """All else that ``jit`` would look at in an eager call on one device.

    Such a call needs nothing around its program, which may therefore be a stored one.
    """

    device: Device
    committed: bool
    layouts: tuple[str | None, ...]
    settings: Hashable


class _Key(NamedTuple):
    """What tells one kept program from another."""

    signature: _Signature
    eager: bool
    plain: _PlainCall | None


_programs: collections.OrderedDict[_Key, Program] = collections.OrderedDict()  # the oldest first
_building: "weakref.WeakValueDictionary[_Key, threading.RLock]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _is_known(options: CompilerOptions) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _quick_compilation() -> CompilerOptions:
    """XLA's older CPU emitters, if it has them: half the compile time, and far fewer maps."""
    wanted: CompilerOptions = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    }
    return {name: value for name, value in wanted.items() if _is_known({name: value})}


def _compiler_options(effort: int, leaves: list[Leaf]) -> CompilerOptions | None:
    if device_of(leaves).platform != "cpu":
        return None
    if jax.config.values.get("jax_disable_most_optimizations"):
        return _quick_compilation()
    return _quick_compilation() | {"xla_backend_optimization_level": effort}


def _memory_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _keep(key: _Key, program: Program) -> None:
    """Keep a program, and drop the least recently used ones that are over the budget."""
    crowded = _memory_maps() > _MOST_MAPS
    with _lock:
        _programs[key] = program
        total = sum(kept.cost for kept in _programs.values())
        budget = min(total // 2 if crowded else total, _MOST_OPERATIONS)
        before = len(_programs)
        while total > budget and len(_programs) > _LEAST_KEPT:
            oldest = next(iter(_programs))
            total -= _programs.pop(oldest).cost
        dropped = len(_programs) < before
    if crowded and dropped:
        gc.collect()


def _find(key: _Key) -> Program | None:
    with _lock:
        program = _programs.get(key)
        if program is not None:
            _programs.move_to_end(key)
        return program


def _type_of(x: Leaf) -> _Type:
    if not hasattr(x, "dtype"):
        return type(x)
    dtype = x.dtype if isinstance(x.dtype, np.dtype) else str(x.dtype)
    return x.shape, dtype, getattr(x, "weak_type", False)


def _layout_of(x: Leaf) -> str | None:
    """How a matrix lies in memory, or ``None`` if it is row by row or ``jit`` would not ask."""
    is_asked = isinstance(x, Array) and x.committed and x.ndim > 1
    return jax_internals.layout_of(x) if is_asked else None


def _plain_call(leaves: list[Leaf]) -> _PlainCall | None:
    """What an eager call depends on; ``None`` if it is being debugged, or not on one device."""
    settings = program_settings()
    if any(settings[name] for name in _DEBUGGING) or not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays = [x for x in leaves if isinstance(x, Array)]
    device = device_of(arrays)
    alone = jax.sharding.make_single_device_sharding(device)
    if any(x.sharding != alone for x in arrays):
        return None
    committed = any(x.committed for x in arrays)
    values: Hashable = tuple(settings.values())
    try:
        hash(values)
    except TypeError:  # other libraries add settings of their own
        values = repr(values)
    layouts = tuple(map(_layout_of, leaves)) if committed else ()
    return _PlainCall(device, committed, layouts, settings=values)


def _jitted(
    signature: _Signature, name: str, options: CompilerOptions | None
) -> jax.stages.Wrapped:
    """A signature's function under ``jit``, as a function of its arguments' leaves."""

    def flat(*leaves: Leaf) -> PyTree:
        args = jax.tree.unflatten(signature.structure, leaves)
        with sizes.using(signature.sizes):
            return signature.function(*args, **dict(signature.keywords))

    flat.__name__ = name
    donated: list[int] = []
    start = 0
    for position, argument in enumerate(signature.structure.children()):
        if position in signature.donate:
            donated.extend(range(start, start + argument.num_leaves))
        start += argument.num_leaves
    return jax.jit(flat, donate_argnums=donated, compiler_options=options)


def _name(signature: _Signature) -> str:
    """What profiles call the program: by its kernel, if it only launches one."""
    kernel = dict(signature.keywords).get("kernel")
    return getattr(kernel, "__name__", signature.function.__name__)


def _build(key: _Key, leaves: list[Leaf]) -> Program:
    """Load the program for a key, or else trace it."""
    signature, eager, plain = key
    name = _name(signature)
    entry = None
    if plain is not None:
        entry = store.entry_for((signature, plain.committed, plain.layouts), plain.device)
        if entry is not None:
            stored = store.load(entry, plain.device)
            if stored is not None:
                return stored
            name = store.name_for(name, entry)
    # Only the outermost program may have options.
    options = _compiler_options(signature.effort, leaves) if eager else None
    jitted = _jitted(signature, name, options)
    traced = jitted.trace(*leaves)
    cost = _OVERHEAD + count_operations(traced.jaxpr)
    if entry is None:
        return Program(jitted, cost)
    return store.compile_and_save(entry, traced.lower(), cost)


def _first_call(key: _Key, leaves: list[Leaf]) -> PyTree:
    """Build a program and run it. Other threads wait for this compilation, and do not repeat it."""
    with _lock:
        building = _building.setdefault(key, threading.RLock())
    with building:
        program = _find(key)
        if program is not None:
            return program.call(*leaves)
        program = _build(key, leaves)
        result = program.call(*leaves)
        _keep(key, program)
        return result


def compiled(
    f: Callable[Arguments, T],
    donate: tuple[int, ...] = (),
    effort: int = 1,
    ours: bool = True,
) -> Callable[Arguments, T]:
    """``jax.jit(f)``, within the budget. Positional arguments are traced, and keywords static.

    Args:
        f: A module-level function, so that its compilations are found again.
        donate: The positions of the arguments whose memory the results may take.
        effort: LLVM's optimisation level on a CPU. Above 1, only random draws run faster.
        ours: Whether none of ``f`` is the user's code, which keeps x64 mode even on float32 data.
    """

    @functools.wraps(f)
    def call(*args: PyTree, **keywords: Any) -> T:
        refuse_if_forked()
        leaves, structure = jax.tree.flatten(args)
        if any(map(is_too_wide, leaves)):
            return call(*in_present_precision(args), **keywords)
        if ours and is_all_float32(leaves):  # or Python's floats would be lowered as float64
            args = jax.tree.map(as_float32, args)
            with jax.enable_x64(False):
                return call(*args, **keywords)
        signature = _Signature(
            function=f,
            structure=structure,
            types=tuple(map(_type_of, leaves)),
            keywords=tuple(keywords.items()),
            sizes=sizes.for_arrays(leaves),
            donate=donate,
            effort=effort,
        )
        eager = is_eager(leaves)
        key = _Key(signature, eager, plain=_plain_call(leaves) if eager else None)
        program = _find(key)
        if program is None:
            return _first_call(key, leaves)
        return program.call(*leaves)

    return call


def lightly_compiled(f: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`compiled`, for a function that does so little work that optimising it would take longer."""
    return compiled(f, effort=0)
