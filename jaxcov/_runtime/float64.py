"""Float64 results that outlive the x64 mode in which they were made."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxcov._runtime.devices import device_of
from jaxcov._runtime.tracing import is_eager, is_traced

Method = TypeVar("Method", bound=Callable[..., Any])


def is_too_wide(x: Any) -> bool:
    """Whether this is a float64 JAX array, with x64 mode off."""
    return isinstance(x, Array) and x.dtype == np.float64 and not jax.enable_x64.value


def in_present_precision(tree: Any) -> Any:
    """With such arrays rounded to float32, since JAX would mix the two types and fail."""
    return jax.tree.map(as_float32, tree) if not jax.enable_x64.value else tree


def is_all_float32(leaves: list[Any]) -> bool:
    """Whether x64 mode is on, and yet these arguments' data is float32."""
    if not jax.enable_x64.value:
        return False
    arrays = [x for x in leaves[:1] if hasattr(x, "dtype")] + [x for x in leaves if np.ndim(x) > 1]
    return any(x.dtype == np.float32 for x in arrays) and all(x.dtype != np.float64 for x in arrays)


def as_float32(x: Any) -> Any:
    """A float64 JAX array as float32; anything else as it is."""
    return x.astype(np.float32) if isinstance(x, Array) and x.dtype == np.float64 else x


def as_float64(tree: Any) -> Any:
    """With every array of floats in float64, for use inside `float64_if`."""
    return jax.tree.map(lambda x: x.astype(np.float64) if x.dtype == np.float32 else x, tree)


def float64_if(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """Turn on x64 mode for this thread and for now, if the device has float64."""
    if wanted and device_of(()).platform != "tpu":
        return jax.enable_x64(True)
    return contextlib.nullcontext()


def on_device(tree: Any) -> Any:
    """NumPy arrays as JAX's, without rounding them."""
    with float64_if(True):
        return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, tree)


def in_own_precision(method: Method) -> Method:
    """Let a float64 object's method compute in float64, and round only the array it returns."""

    @functools.wraps(method)
    def call(self: Any, *args: Any, **keywords: Any) -> Any:
        if not (is_too_wide(jax.tree.leaves(self)[0]) and is_eager(args, list(keywords.values()))):
            return method(self, *args, **keywords)
        with float64_if(True):
            result = method(self, *args, **keywords)
        return in_present_precision(result) if isinstance(result, Array) else result

    return cast(Method, call)


class KeepsPrecision:
    """Pickles float64 as NumPy's. JAX would round its own when it loads them with x64 mode off."""

    def __getstate__(self) -> dict[str, Any]:
        def stored(x: Any) -> Any:
            concrete = isinstance(x, Array) and not is_traced(x)
            return np.asarray(x) if concrete and x.dtype == np.float64 else x

        return {name: jax.tree.map(stored, x) for name, x in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(on_device(state))
