"""Record the programs that a call launches from Python, and the arrays that it reads back.

JAX has no public way to see either, so this patches three of its private names while it records.
A JAX that has renamed them raises `AttributeError`.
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

# In CPython's C interface: the number of the slot `bf_getbuffer`, and how many pointers into a type
# `tp_as_buffer` lies.
_GET_BUFFER = 1
_AS_BUFFER = 20


@dataclasses.dataclass(frozen=True)
class Program:
    """Something to compile.

    Attributes:
        name: What a table calls it.
        function: A function of arrays.
        arguments: Their shapes.
        donated: The positions of those that it may overwrite.
        is_single_operation: Whether JAX made it, for an operation outside jaxcov's programs.
    """

    name: str
    function: Callable[..., PyTree]
    arguments: tuple[jax.ShapeDtypeStruct, ...]
    donated: tuple[int, ...] = ()
    is_single_operation: bool = False

    @classmethod
    def from_jaxpr(cls, jaxpr: ClosedJaxpr, name: str, donated: tuple[bool, ...]) -> "Program":
        """The program that `jit` is about to launch, with any ``vmap`` around it applied."""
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
    """What one call asked of its device.

    Attributes:
        launches: How often each program was launched, in the order of their first launches.
        reads: How many arrays each line of jaxcov brought to the host. An array counts once.
        waits: The reads that were the first since a launch, and so had to wait for its end.
    """

    launches: collections.Counter[Program] = dataclasses.field(default_factory=collections.Counter)
    reads: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    waits: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    _device_is_busy: bool = False
    # The arrays themselves are kept, so that no later one can take a recorded `id`.
    _already_read: dict[int, jax.Array] = dataclasses.field(default_factory=dict)

    def note_launch(self, program: Program) -> None:
        self.launches[program] += 1
        self._device_is_busy = True

    def note_read(self, array: jax.Array) -> None:
        if id(array) in self._already_read:
            return
        self._already_read[id(array)] = array
        line = _line_that_reads()
        self.reads[line] += 1
        if self._device_is_busy:
            self.waits[line] += 1
        self._device_is_busy = False


def _line_that_reads() -> str:
    """The two innermost lines of jaxcov on the stack, leaving out its runtime's helpers."""
    lines = []
    for frame in reversed(traceback.extract_stack()):
        path = Path(frame.filename)
        if path.is_relative_to(PACKAGE) and path.parent.name != "_runtime":
            lines.append(f"{path.relative_to(PACKAGE)}:{frame.lineno}")
    return " from ".join(lines[:2]) or "outside jaxcov"


@contextlib.contextmanager
def _noting_launches(recording: Recording) -> Iterator[None]:
    """Note each launch by `jit`, which even a single operation goes through."""
    launch = pjit._pjit_call_impl_python
    programs: dict[ClosedJaxpr, Program] = {}

    def noted_launch(*arguments: jax.Array, **parameters: Any) -> Any:
        jaxpr = parameters["jaxpr"]
        if jaxpr not in programs:
            programs[jaxpr] = Program.from_jaxpr(
                jaxpr, name=parameters["name"], donated=parameters["donated_invars"]
            )
        recording.note_launch(programs[jaxpr])
        return launch(*arguments, **parameters)

    # `jit` launches from C++ what it has seen before, unless it is denied the data for that.
    jax.clear_caches()
    with (
        mock.patch.object(pjit, "_get_fastpath_data", return_value=None),
        mock.patch.object(pjit, "_pjit_call_impl_python", noted_launch),
    ):
        yield


@contextlib.contextmanager
def _without_buffers(array_type: type) -> Iterator[None]:
    """Make NumPy ask for an array's values, as it must on an accelerator.

    On a CPU it reads them in place through the buffer protocol, which neither JAX's transfer guard
    nor any Python code can see. So this takes the protocol off the type for a while.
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
        raise RuntimeError("This Python lays out its types otherwise, so reads cannot be counted.")
    pointer.value = None
    try:
        yield
    finally:
        pointer.value = procedures


@contextlib.contextmanager
def _noting_reads(recording: Recording) -> Iterator[None]:
    """Note each use of `_value`, the property through which JAX brings an array to the host."""
    array_type = type(jnp.zeros(()))
    fetch = array_type._value.fget

    @functools.wraps(fetch)
    def noted_fetch(array: jax.Array) -> np.ndarray:
        recording.note_read(array)
        return fetch(array)

    with (
        mock.patch.object(array_type, "_value", property(noted_fetch)),
        _without_buffers(array_type),
    ):
        yield


def record(call: Callable[[], object]) -> Recording:
    """Make the call, and return what it asked of the device."""
    recording = Recording()
    with _noting_reads(recording), _noting_launches(recording):
        call()
    if all(program.is_single_operation for program in recording.launches):
        raise RuntimeError("None of jaxcov's programs was launched by jit, so none was recorded.")
    return recording
