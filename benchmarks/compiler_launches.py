"""Record the compiled programs that a call launches and the arrays that it copies to the host.

JAX has no public interface for either, so this module patches three private JAX attributes while it
records. It raises `AttributeError` with a JAX version that has renamed them.
"""

import collections
import contextlib
import ctypes
import dataclasses
import functools
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import pjit
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

import jaxcov

PACKAGE = Path(jaxcov.__file__).parent

# From CPython's C API: the slot number of `bf_getbuffer`, and the offset of `tp_as_buffer` in a
# type object, counted in pointers.
_GET_BUFFER = 1
_AS_BUFFER = 20


@dataclasses.dataclass(frozen=True)
class Program:
    """A function to compile, with the shapes of its arguments.

    Attributes:
        name: The label in printed tables.
        function: A function of arrays.
        arguments: The shapes and dtypes of its arguments.
        donated: The positions of the arguments that it may overwrite.
        is_single_operation: Whether JAX created it for one operation outside jaxcov's programs.
    """

    name: str
    function: Callable[..., PyTree]
    arguments: tuple[jax.ShapeDtypeStruct, ...]
    donated: tuple[int, ...] = ()
    is_single_operation: bool = False

    @classmethod
    def from_jaxpr(cls, jaxpr: ClosedJaxpr, name: str, donated: tuple[bool, ...]) -> "Program":
        """Describe the program that `jit` is about to launch, including any enclosing ``vmap``."""
        arguments = tuple(
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
            for kind in jaxpr.in_avals
        )
        defined_in = Path(jaxpr.jaxpr.debug_info.func_filename or "")
        return cls(
            name=name,
            function=jaxpr_as_fun(jaxpr),
            arguments=arguments,
            donated=tuple(np.flatnonzero(donated).tolist()),
            is_single_operation=not defined_in.is_relative_to(PACKAGE),
        )


@dataclasses.dataclass
class Recording:
    """The program launches and device-to-host transfers of one call.

    Attributes:
        launches: How often each program was launched, in order of first launch.
        reads: How many arrays each line of jaxcov copied to the host. An array counts once.
        waits: How many of those reads were the first after a launch, and so blocked until it ended.
    """

    launches: collections.Counter[Program] = dataclasses.field(default_factory=collections.Counter)
    reads: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    waits: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    _device_is_busy: bool = False
    # Keep the arrays alive, so that a later array cannot reuse a recorded `id`.
    _already_read: dict[int, jax.Array] = dataclasses.field(default_factory=dict)

    def add_launch(self, program: Program) -> None:
        self.launches[program] += 1
        self._device_is_busy = True

    def add_read(self, array: jax.Array) -> None:
        if id(array) in self._already_read:
            return
        self._already_read[id(array)] = array
        line = _line_that_reads()
        self.reads[line] += 1
        if self._device_is_busy:
            self.waits[line] += 1
        self._device_is_busy = False


def _line_that_reads() -> str:
    """Name the two innermost lines of jaxcov on the stack, ignoring those in ``_runtime``."""
    lines = []
    for frame in reversed(traceback.extract_stack()):
        path = Path(frame.filename)
        if path.is_relative_to(PACKAGE) and path.parent.name != "_runtime":
            lines.append(f"{path.relative_to(PACKAGE)}:{frame.lineno}")
    return " from ".join(lines[:2]) or "outside jaxcov"


@contextlib.contextmanager
def _recording_launches(recording: Recording) -> Iterator[None]:
    """Record each launch by `jit`, through which JAX also runs single operations."""
    launch = pjit._pjit_call_impl_python
    programs: dict[ClosedJaxpr, Program] = {}

    def recorded_launch(*arguments: jax.Array, **parameters: Any) -> Any:
        jaxpr = parameters["jaxpr"]
        if jaxpr not in programs:
            programs[jaxpr] = Program.from_jaxpr(
                jaxpr, name=parameters["name"], donated=parameters["donated_invars"]
            )
        recording.add_launch(programs[jaxpr])
        return launch(*arguments, **parameters)

    # Disable the C++ fast path of `jit`, which would launch cached programs without calling Python.
    jax.clear_caches()
    with (
        mock.patch.object(pjit, "_get_fastpath_data", return_value=None),
        mock.patch.object(pjit, "_pjit_call_impl_python", recorded_launch),
    ):
        yield


@contextlib.contextmanager
def _without_buffers(array_type: type) -> Iterator[None]:
    """Force NumPy to request an array's values from JAX, as it must on an accelerator.

    On a CPU, NumPy reads the values in place through the buffer protocol, which is invisible to
    JAX's transfer guard and to Python code. This context removes the protocol from the array type.
    """
    get_slot = ctypes.pythonapi.PyType_GetSlot
    get_slot.argtypes = [ctypes.py_object, ctypes.c_int]
    get_slot.restype = ctypes.c_void_p
    pointer = ctypes.c_void_p.from_address(
        id(array_type) + _AS_BUFFER * ctypes.sizeof(ctypes.c_void_p)
    )
    procedures = pointer.value
    is_inside_type = 0 < (procedures or 0) - id(array_type) < type(array_type).__basicsize__
    expected = get_slot(array_type, _GET_BUFFER)
    if not is_inside_type or ctypes.c_void_p.from_address(procedures).value != expected:
        raise RuntimeError("Cannot count reads: this Python's type objects have another layout.")
    pointer.value = None
    try:
        yield
    finally:
        pointer.value = procedures


@contextlib.contextmanager
def _recording_reads(recording: Recording) -> Iterator[None]:
    """Record each use of `_value`, the property through which JAX copies an array to the host."""
    array_type = type(jnp.zeros(()))
    fetch = array_type._value.fget

    @functools.wraps(fetch)
    def recorded_fetch(array: jax.Array) -> np.ndarray:
        recording.add_read(array)
        return fetch(array)

    with (
        mock.patch.object(array_type, "_value", property(recorded_fetch)),
        _without_buffers(array_type),
    ):
        yield


def record(call: Callable[[], object]) -> Recording:
    """Run the call, and return its program launches and device-to-host transfers."""
    recording = Recording()
    with _recording_reads(recording), _recording_launches(recording):
        call()
    if all(program.is_single_operation for program in recording.launches):
        raise RuntimeError("None of jaxcov's programs was launched by jit, so none was recorded.")
    return recording
