"""A replacement for ``jax.jit`` that keeps compiled programs in a bounded in-memory cache.

Programs are also cached on disk by `store` where that is possible.

``jax.jit`` keeps a function's programs for as long as the function exists. On a CPU each program
holds memory maps, and a Linux process crashes if it needs more than 65,530 of them. Each call
signature therefore gets a separate ``jit``, so that evicting it frees only its own programs.
"""

import collections
import contextlib
import contextvars
import functools
import gc
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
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
from jaxcov._runtime.float64 import (
    as_float32,
    in_present_precision,
    is_all_float32,
    is_float64_without_x64,
)
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.sizes import Sizes
from jaxcov._runtime.store import Program
from jaxcov._runtime.tracing import Leaf, is_eager
from jaxcov._runtime.workarounds import jax_internals

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# The maximum total number of operations in all cached programs, which is a proxy for their memory
# use. One fit has about a thousand operations.
_MOST_OPERATIONS = 60_000
# The fixed cost of caching a program, expressed as a number of operations.
_OVERHEAD = 100
# If the process has more memory maps than this, from any source, half of the cache is evicted.
_MOST_MAPS = 30_000
# This many recently used programs are never evicted, so that no call evicts a program that it is
# about to reuse.
_LEAST_KEPT = 24
# These debugging settings work only if the program is called through `jit`.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")

CompilerOptions = dict[str, Any]  # the type of the value depends on the option
# The class of a Python number, or an array's shape, dtype and weak-type flag.
_Type = type | tuple[tuple[int, ...], np.dtype | str, bool]


class _Signature(NamedTuple):
    """The function, argument types and options that determine how a call is traced and compiled.

    Attributes:
        function: The function to compile.
        structure: The pytree structure of the positional arguments.
        types: The type of each leaf of the positional arguments.
        keywords: The static arguments, as ``(name, value)`` pairs.
        sizes: The tile and chunk sizes to trace with.
        donate: The positions of the arguments whose buffers may be reused for the results.
        effort: LLVM's optimisation level on a CPU.
    """

    function: Callable[..., PyTree]
    structure: PyTreeDef
    types: tuple[_Type, ...]
    keywords: tuple[tuple[str, Hashable], ...]
    sizes: Sizes
    donate: tuple[int, ...]
    effort: int


class _PlainCall(NamedTuple):
    """The device, memory layouts and JAX settings of an untraced call on a single device.

    Together with the `_Signature`, these are everything that ``jit`` would use to select a program.
    Such a call can therefore bypass ``jit`` and run an executable loaded from the on-disk cache.
    """

    device: Device
    committed: bool
    layouts: tuple[str | None, ...]
    settings: Hashable


class _Key(NamedTuple):
    """The key of a program in the in-memory cache."""

    signature: _Signature
    eager: bool
    plain: _PlainCall | None


# The in-memory cache, ordered from the least to the most recently used program.
_programs: collections.OrderedDict[_Key, Program] = collections.OrderedDict()
_building: "weakref.WeakValueDictionary[_Key, threading.RLock]" = weakref.WeakValueDictionary()
_lock = threading.Lock()
_is_hasty = contextvars.ContextVar("is_hasty", default=False)


def _is_known(options: CompilerOptions) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _quick_compilation(in_parallel: bool) -> CompilerOptions:
    """Return the XLA options that speed up compilation for a CPU, if this XLA supports them.

    They select XLA's older CPU emitters, which halve the compile time and need far fewer memory
    maps. Generating code ``in_parallel`` takes less time but more work in all.
    """
    threads = min(os.cpu_count() or 1, 32) if in_parallel else 1
    wanted: CompilerOptions = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": threads,
    }
    return {name: value for name, value in wanted.items() if _is_known({name: value})}


def _compiler_options(effort: int, leaves: list[Leaf]) -> CompilerOptions | None:
    if device_of(leaves).platform != "cpu":
        return None
    if jax.config.values.get("jax_disable_most_optimizations"):
        return _quick_compilation(in_parallel=False)
    return _quick_compilation(in_parallel=effort > 0) | {"xla_backend_optimization_level": effort}


def _memory_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _keep(key: _Key, program: Program) -> None:
    """Add a program to the in-memory cache, and evict the least recently used if it is too full."""
    too_many_maps = _memory_maps() > _MOST_MAPS
    with _lock:
        _programs[key] = program
        total = sum(kept.cost for kept in _programs.values())
        budget = min(total // 2 if too_many_maps else total, _MOST_OPERATIONS)
        before = len(_programs)
        while total > budget and len(_programs) > _LEAST_KEPT:
            oldest = next(iter(_programs))
            total -= _programs.pop(oldest).cost
        dropped = len(_programs) < before
    if too_many_maps and dropped:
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
    """Return a description of the memory layout of ``x``, for use in a cache key.

    The result is ``None`` if the layout is row-major, or if ``x`` is not a matrix committed to a
    device, in which case ``jit`` ignores the layout.
    """
    layout_matters = isinstance(x, Array) and x.committed and x.ndim > 1
    return jax_internals.layout_of(x) if layout_matters else None


def _plain_call(leaves: list[Leaf]) -> _PlainCall | None:
    """Return the device, memory layouts and JAX settings of an untraced call with these arguments.

    The result is ``None`` if a JAX debugging option is on, if a mesh is active, or if the arrays
    are not all on one device.
    """
    settings = program_settings()
    if any(settings[name] for name in _DEBUGGING) or not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays = [x for x in leaves if isinstance(x, Array)]
    device = device_of(arrays)
    single_device = jax.sharding.make_single_device_sharding(device)
    if any(x.sharding != single_device for x in arrays):
        return None
    committed = any(x.committed for x in arrays)
    values: Hashable = tuple(settings.values())
    try:
        hash(values)
    except TypeError:  # other libraries may register unhashable settings
        values = repr(values)
    layouts = tuple(map(_layout_of, leaves)) if committed else ()
    return _PlainCall(device, committed, layouts, settings=values)


def _jitted(
    signature: _Signature, name: str, options: CompilerOptions | None
) -> jax.stages.Wrapped:
    """Wrap the signature's function in ``jax.jit``, as a function of the flattened arguments."""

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
    """Return the program's name for profilers: that of its ``kernel``, or else its function."""
    kernel = dict(signature.keywords).get("kernel")
    return getattr(kernel, "__name__", signature.function.__name__)


def _build(key: _Key, leaves: list[Leaf]) -> Program:
    """Load the program for ``key`` from the on-disk cache, or else create it by tracing."""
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
    # JAX accepts compiler options only on the outermost `jit`.
    options = _compiler_options(signature.effort, leaves) if eager else None
    jitted = _jitted(signature, name, options)
    traced = jitted.trace(*leaves)
    cost = _OVERHEAD + count_operations(traced.jaxpr)
    if entry is None:
        return Program(jitted, cost)
    return store.compile_and_save(entry, traced.lower(), cost)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the cyclic garbage collector, which would walk the objects of a trace many times.

    If the pauses of several threads overlap, the one that began first ends them all.
    """
    was_enabled = gc.isenabled()
    if was_enabled:
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _first_call(key: _Key, leaves: list[Leaf]) -> PyTree:
    """Build, run and cache a program that is not yet in the in-memory cache.

    Other threads that need the same program wait for this compilation instead of repeating it.
    """
    with _lock:
        building = _building.setdefault(key, threading.RLock())
    with building:
        program = _find(key)
        if program is not None:
            return program.call(*leaves)
        with _without_garbage_collection():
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
    """Compile ``f`` like ``jax.jit``, but keep its programs in this package's bounded cache.

    Positional arguments of the returned function are traced, and keyword arguments are static.

    Args:
        f: The function to compile. It must be defined at module level, so that its compiled
            programs are found in the cache.
        donate: The positions of the arguments whose buffers may be reused for the results.
        effort: LLVM's optimisation level on a CPU. Levels above 1 speed up only random sampling.
        ours: Whether ``f`` contains no user code. If so, x64 mode is turned off for calls with
            float32 data. User code keeps the x64 mode that the user set.
    """

    @functools.wraps(f)
    def call(*args: PyTree, **keywords: Any) -> T:
        refuse_if_forked()
        leaves, structure = jax.tree.flatten(args)
        if any(map(is_float64_without_x64, leaves)):
            return call(*in_present_precision(args), **keywords)
        # In x64 mode Python floats would be lowered as float64, so turn it off for float32 data.
        if ours and is_all_float32(leaves):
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
            effort=0 if _is_hasty.get() else effort,
        )
        eager = is_eager(leaves)
        key = _Key(signature, eager, plain=_plain_call(leaves) if eager else None)
        program = _find(key)
        if program is None:
            return _first_call(key, leaves)
        return program.call(*leaves)

    return call


def lightly_compiled(f: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Compile ``f`` with `compiled`, but with LLVM's optimisations turned off.

    Use this for functions so cheap that optimising them would take more time than it saves.
    """
    return compiled(f, effort=0)


@contextlib.contextmanager
def compiling_lightly() -> Iterator[None]:
    """Compile every program as `lightly_compiled` does, for calls that will not be repeated."""
    token = _is_hasty.set(True)
    try:
        yield
    finally:
        _is_hasty.reset(token)
