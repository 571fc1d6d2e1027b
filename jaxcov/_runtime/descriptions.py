"""All that a compiled program depends on, as plain values that are the same in any process."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import itertools
import os
import platform
import re
import stat
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._runtime.devices import Device
from jaxcov._runtime.threads import Settings, core_count
from jaxcov._runtime.workarounds import jax_internals

_PACKAGE = Path(__file__).parents[1]
PACKAGE_NAME = __name__.partition(".")[0]

_LIBRARIES = ("jax", "jaxlib", "optax", "numpy", "scipy")
# The plugins that compile for an accelerator, and the libraries that its programs call.
_ACCELERATOR_LIBRARIES = re.compile(r"jax[-_](cuda|rocm|oneapi|metal)|libtpu|nvidia|rocm", re.I)
_FLAG_VARIABLES = ("XLA_", "LIBTPU_", "TF_")
# These settings report or forbid what happens around a program, and change nothing in it.
_WATCHING = (
    "jax_no_tracing",
    "jax_no_execution",
    "jax_log_compiles",
    "jax_explain_cache_misses",
    "jax_logging_level",
    "jax_debug_log_modules",
    "jax_traceback_filtering",
    "jax_transfer_guard",
    "jax_transfer_guard_host_to_device",
    "jax_transfer_guard_device_to_device",
    "jax_transfer_guard_device_to_host",
    "jax_array_garbage_collection_guard",
    "jax_thread_guard",
)


class Unstorable(Exception):
    """A program that cannot be described, such as one with the user's data or code in it."""


class _Stamp(NamedTuple):
    """What shows that a source file has changed, without reading it."""

    path: Path
    modified: int
    size: int


def _stamp(path: Path) -> _Stamp | None:
    """A file's stamp; ``None`` for a folder, a link to nothing, or a file that has gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (
        _Stamp(path, status.st_mtime_ns, status.st_size) if stat.S_ISREG(status.st_mode) else None
    )


def _modules() -> list[_Stamp]:
    """The stamp of each module. Editors' locks and copies lie among them, under other names."""
    stamps = []
    for path in sorted(_PACKAGE.rglob("*.py")):
        names = path.relative_to(_PACKAGE).with_suffix("").parts
        stamp = _stamp(path)
        if stamp is not None and all(name.isidentifier() for name in names):
            stamps.append(stamp)
    return stamps


_AS_IMPORTED = _modules()


def _runs_its_source() -> bool:
    """Whether the files are as they were imported. An editable install may change meanwhile."""
    return bool(_AS_IMPORTED) and all(_stamp(stamp.path) == stamp for stamp in _AS_IMPORTED)


def _processor() -> list[str]:
    """The processor's model and features, or the machine's name where nothing lists them."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first_core = itertools.takewhile(str.strip, file)
        features = [line for line in first_core if re.match("model|flags|Features|CPU", line)]
        if features:
            return features
    return [platform.node()]


@functools.cache
def _installation() -> dict[str, object]:
    """Our source, the libraries, and the processor, since a home folder may be shared."""
    source = b"\0".join(stamp.path.read_bytes() for stamp in _AS_IMPORTED)
    return {
        "source": hashlib.sha256(source).hexdigest(),
        "jax": jax.__version__,
        "libraries": [importlib.metadata.version(name) for name in _LIBRARIES],
        "python": sys.version,
        "machine": platform.machine(),
        "processor": _processor(),
    }


@functools.cache
def _accelerator_libraries() -> list[tuple[str, str]]:
    installed = ((x.metadata["Name"] or "", x.version) for x in importlib.metadata.distributions())
    return sorted(
        (name, version) for name, version in installed if _ACCELERATOR_LIBRARIES.match(name)
    )


def _target(device: Device) -> dict[str, object]:
    """The device, and whatever compiles for it and runs on it."""
    jaxs_key = jax_internals.cache_key_of_nothing(device)
    target: dict[str, object] = {
        "platform": device.platform,
        "version": device.client.platform_version,
        "kind": device.device_kind,
        "id": device.id,
        "jax's key": jaxs_key,
    }
    if device.platform == "cpu":
        return target
    if jaxs_key is None:  # nothing else describes an accelerator's topology
        raise Unstorable
    target["capability"] = getattr(device, "compute_capability", None)
    target["installed"] = _accelerator_libraries()
    if device.platform == "gpu":
        target["loaded"] = jax_internals.cuda_versions()
    return target


def program_settings() -> Settings:
    """JAX's settings in this thread, less those that are known to change no program."""
    settings = dict(jax.config.values)
    for name in _WATCHING:
        settings.pop(name, None)
    return settings


def _configuration() -> dict[str, object]:
    variables = [
        (name, os.environ[name]) for name in os.environ if name.startswith(_FLAG_VARIABLES)
    ]
    return {
        "settings": sorted(program_settings().items()),
        "variables": sorted(variables),
        "arguments": sorted(x for x in sys.argv if x.startswith("--xla")),
        "cores": (os.cpu_count(), core_count()),
    }


def _described(x: Any) -> object:
    """Plain values that stand for a static one in any process. Anything unknown is `Unstorable`."""
    if hasattr(x, "stored_as"):
        return type(x).__name__, _described(x.stored_as)
    if x is None or isinstance(x, (bool, int, float, str, np.dtype, np.number, np.bool_)):
        return x
    if isinstance(x, (tuple, list)):
        return type(x).__name__, *map(_described, x)
    if isinstance(x, jax.tree_util.PyTreeDef):
        return _described((x.node_data(), x.children()))
    if inspect.ismethod(x):
        return _described((x.__func__, x.__self__))
    if inspect.isclass(x) or inspect.isfunction(x):
        package = str(x.__module__).partition(".")[0]
        is_local = "<" in x.__qualname__
        if package in (PACKAGE_NAME, "builtins", "jax", "optax") and not is_local:
            return x.__module__, x.__qualname__
    elif dataclasses.is_dataclass(x) and type(x).__module__.startswith(PACKAGE_NAME):
        return _described([type(x), *(getattr(x, field.name) for field in dataclasses.fields(x))])
    raise Unstorable


def digest(program: object, device: Device) -> str:
    """A name for the program that these static values describe, as compiled here and now.

    Raises:
        Unstorable: If something that could change the program cannot be described.
    """
    description = _described(program), _installation(), _target(device), _configuration()
    if not _runs_its_source():
        raise Unstorable
    return hashlib.sha256(repr(description).encode()).hexdigest()
