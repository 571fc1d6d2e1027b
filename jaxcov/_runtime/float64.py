"""Float64 results that outlive the x64 mode in which they were made."""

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


def is_too_wide(x: Leaf) -> bool:
    """Whether this is a float64 JAX array, with x64 mode off."""
    return isinstance(x, Array) and x.dtype == np.float64 and not jax.enable_x64.value


def in_present_precision(tree: T) -> T:
    """Round float64 arrays to float32 if x64 mode is off, where JAX fails on a mix of the two."""
    return tree if jax.enable_x64.value else jax.tree.map(as_float32, tree)


def is_all_float32(leaves: list[Leaf]) -> bool:
    """Whether x64 mode is on, and yet these arguments' data is float32."""
    if not jax.enable_x64.value:
        return False
    # The data is the first argument, and any matrix. Other scalars and vectors are settings.
    first = [x for x in leaves[:1] if hasattr(x, "dtype")]
    data = first + [x for x in leaves if np.ndim(x) > 1]
    return any(x.dtype == np.float32 for x in data) and all(x.dtype != np.float64 for x in data)


def as_float32(x: Leaf) -> Leaf:
    """A float64 JAX array as float32; anything else as it is."""
    return x.astype(np.float32) if isinstance(x, Array) and x.dtype == np.float64 else x


def as_float64(tree: T) -> T:
    """Widen every float32 array to float64, for use inside `float64_if`."""
    return jax.tree.map(lambda x: x.astype(np.float64) if x.dtype == np.float32 else x, tree)


def float64_if(wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Turn on x64 mode for this thread and for now, if the device has float64."""
    if wanted and device_of(()).platform != "tpu":
        return jax.enable_x64(True)
    return contextlib.nullcontext()


def on_device(tree: T) -> T:
    """NumPy arrays as JAX's, without rounding them."""
    with float64_if(True):
        return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, tree)


def in_own_precision(method: Method) -> Method:
    """Let a float64 object's method compute in float64, and round only the array it returns."""

    @functools.wraps(method)
    def call(self: PyTree, *args: Any, **keywords: Any) -> Any:
        first_leaf = jax.tree.leaves(self)[0]
        if not (is_too_wide(first_leaf) and is_eager(args, list(keywords.values()))):
            return method(self, *args, **keywords)
        with float64_if(True):
            result = method(self, *args, **keywords)
        return in_present_precision(result) if isinstance(result, Array) else result

    return cast(Method, call)
