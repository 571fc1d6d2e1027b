"""Describe a user's function by digests that are the same in every process, to recognise it later.

A compiled function is described by its trace. Any other is described by its code, and by the values
that the code can reach: closure variables, globals, default arguments and attributes. Each value
has its own digest, under a path of names, so that those which a call changes can be ignored.
"""

import functools
import hashlib
import inspect
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

import numpy as np
from jax import Array

from jaxcov._runtime.workarounds.frames import names_in, values_used_by

# The digest of each value that a function depends on, by the path that leads to the value.
Digests = dict[str, str]

# References are followed to this depth. A dict with more entries gets a single digest.
_DEPTH = 8
_MAX_ENTRIES = 100


def digest(description: object) -> str:
    """Return a short hash of the ``repr`` of plain Python values."""
    return hashlib.sha256(repr(description).encode(errors="replace")).hexdigest()[:32]


@functools.cache
def _is_library(module_name: str | None) -> bool:
    """Return whether a module is installed, as opposed to being the user's own code."""
    name = module_name or "__main__"
    if name in sys.builtin_module_names or name.partition(".")[0] == "jaxcov":
        return True
    file = getattr(sys.modules.get(name), "__file__", None)
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return name != "__main__" and any(Path(file or "").is_relative_to(x) for x in folders)


def _instructions(code: CodeType) -> object:
    """Describe what a code object does, leaving out its file and its line numbers."""
    return code.co_code, code.co_names, code.co_freevars, [_plain(x) for x in code.co_consts]


def _plain(value: object) -> object:
    """Describe a value that is not searched any further."""
    if inspect.iscode(value):
        return _instructions(value)
    if isinstance(value, (set, frozenset)):
        return sorted(map(repr, value))  # the order of a set differs between processes
    if value is None or isinstance(value, (bool, int, float, complex, str, bytes)):
        return value
    try:
        if isinstance(value, (Array, np.ndarray, np.generic)) and value.dtype != object:
            array = np.asarray(value)
            return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()
        return hashlib.sha256(pickle.dumps(value)).digest()
    except Exception:  # such as an open file or a lock
        return type(value).__qualname__


def _parts(value: object, names: set[str]) -> dict[str, object] | None:
    """Return what ``value`` consists of, by name, or ``None`` if it is described as a whole.

    ``names`` holds the attribute names that the enclosing function uses.
    """
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if inspect.ismethod(value):
        return {"function": value.__func__, "self": value.__self__}
    if inspect.ismodule(value):
        used = {} if _is_library(value.__name__) else vars(value)
        return {"<name>": value.__name__} | {name: used[name] for name in names if name in used}
    if inspect.isfunction(value) and not _is_library(value.__globals__.get("__name__")):
        return {"<code>": value.__code__, **values_used_by(value)}
    if inspect.isclass(value) and not _is_library(value.__module__):
        own = {k: x for k, x in vars(value).items() if callable(x) or not k.startswith("__")}
        return {"<bases>": value.__bases__, **own}
    if hasattr(value, "__wrapped__"):  # a decorated function
        return {"<wrapped>": value.__wrapped__}
    if inspect.isclass(value) or inspect.isroutine(value):
        return {"<name>": f"{getattr(value, '__module__', '')}.{getattr(value, '__name__', '')}"}
    if isinstance(value, dict):
        return {repr(k): x for k, x in value.items()} if len(value) <= _MAX_ENTRIES else None
    if isinstance(value, (list, tuple)):
        has_code = len(value) <= _MAX_ENTRIES and any(map(callable, value))
        return {str(i): x for i, x in enumerate(value)} if has_code else None
    if hasattr(value, "__dict__") and not hasattr(value, "__array__"):
        return {"<class>": type(value), **vars(value)}
    return None


def _leaves(function: object) -> Iterator[tuple[str, object]]:
    """Yield each code object and plain value that a function can reach, after its path."""
    seen: dict[int, object] = {}  # holding each object keeps its id from being reused

    def walk(path: str, value: object, names: set[str], depth: int) -> Iterator[tuple[str, object]]:
        if inspect.isfunction(value):
            names = names_in(value.__code__)
        parts = _parts(value, names) if depth < _DEPTH else None
        if parts is None:
            yield path, value
        elif id(value) not in seen or inspect.ismodule(value):
            seen[id(value)] = value
            for name in sorted(parts):
                yield from walk(f"{path}/{name}", parts[name], names, depth + 1)

    return walk("", function, set(), 0)


def digests_of(function: object) -> Digests:
    """Return the digests of a function's code and of the values that it can reach."""
    return {path: digest(_plain(value)) for path, value in _leaves(function)}


def _has_handler(value: object) -> bool:
    if not inspect.iscode(value):
        return False
    return bool(value.co_exceptiontable) or any(map(_has_handler, value.co_consts))


def catches_exceptions(function: object) -> bool:
    """Return whether the user's code that a function can reach has a ``try`` or ``with`` block."""
    return any(_has_handler(value) for _, value in _leaves(function))
