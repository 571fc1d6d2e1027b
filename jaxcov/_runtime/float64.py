"""Conversions between float32 and float64 that account for JAX's x64 mode.

They allow a float64 result to be used after the x64 mode in which it was computed is turned off.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcov._runtime.devices import device_of
from jaxcov._runtime.tracing import Leaf, is_eager

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])


def is_float64_without_x64(x: Leaf) -> bool:
    """Return whether ``x`` is a float64 JAX array while JAX's x64 mode is off."""
    return isinstance(x, Array) and x.dtype == np.float64 and not jax.enable_x64.value


def in_present_precision(tree: T) -> T:
    """Cast the float64 JAX arrays in ``tree`` to float32 if JAX's x64 mode is off.

    With x64 mode off, JAX fails on operations that mix the two dtypes.
    """
    return tree if jax.enable_x64.value else jax.tree.map(as_float32, tree)


def is_all_float32(leaves: list[Leaf]) -> bool:
    """Return whether x64 mode is on although the data arrays among ``leaves`` are float32.

    At least one data array must be float32, and none may be float64.
    """
    if not jax.enable_x64.value:
        return False
    # The first leaf and all matrices count as data. Other scalars and vectors are settings.
    first = [x for x in leaves[:1] if hasattr(x, "dtype")]
    data = first + [x for x in leaves if np.ndim(x) > 1]
    return any(x.dtype == np.float32 for x in data) and all(x.dtype != np.float64 for x in data)


def as_float32(x: Leaf) -> Leaf:
    """Cast ``x`` to float32 if it is a float64 JAX array, and otherwise return it unchanged."""
    return x.astype(np.float32) if isinstance(x, Array) and x.dtype == np.float64 else x


def _has_float64(arrays: PyTree = ()) -> bool:
    """Return whether the device that holds ``arrays`` has float64 hardware, which a TPU lacks."""
    return device_of(arrays).platform != "tpu"


def as_float64(tree: T) -> T:
    """Cast every float32 array in ``tree`` to float64. Call this inside a `float64_if` context.

    The arrays are returned unchanged if they are on a TPU, or if a TPU is the default device.
    """
    if not (_has_float64() and _has_float64(tree)):
        return tree
    return jax.tree.map(lambda x: x.astype(np.float64) if x.dtype == np.float32 else x, tree)


def float64_if(wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Return a context manager that enables JAX's x64 mode in this thread if ``wanted`` is true.

    The context does nothing if the default device is a TPU, which has no float64 hardware.
    """
    if wanted and _has_float64():
        return jax.enable_x64(True)
    return contextlib.nullcontext()


def on_device(tree: T) -> T:
    """Convert the NumPy arrays in ``tree`` to JAX arrays, without rounding float64 to float32."""
    with float64_if(True):
        return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, tree)


def in_own_precision(method: Method) -> Method:
    """Decorate a method so that an object with float64 arrays computes in float64.

    If x64 mode is off and the call is not traced, the method runs with x64 mode temporarily on. A
    result that is an array is then cast to float32, and any other result is returned unchanged.
    """

    @functools.wraps(method)
    def call(self: PyTree, *args: Any, **keywords: Any) -> Any:
        first_leaf = jax.tree.leaves(self)[0]
        if not (is_float64_without_x64(first_leaf) and is_eager(args, list(keywords.values()))):
            return method(self, *args, **keywords)
        with float64_if(True):
            result = method(self, *args, **keywords)
        return in_present_precision(result) if isinstance(result, Array) else result

    return cast(Method, call)
