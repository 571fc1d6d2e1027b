"""Computes the keys under which compiled programs are stored in the on-disk cache.

A key is a hash of everything that a program depends on, described by plain Python values that are
the same in every process.
"""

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
import subprocess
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
# These JAX settings only log or forbid events, and do not affect the compiled program.
_DIAGNOSTIC_SETTINGS = (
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
    """Raised when no reliable key exists for a program, so that it must not be cached on disk.

    An example is a program that contains the user's data or code.
    """


class _Stamp(NamedTuple):
    """A source file's path, modification time and size, used to detect changes to the file."""

    path: Path
    modified: int
    size: int


def _stamp(path: Path) -> _Stamp | None:
    """Return a file's modification time and size.

    The result is ``None`` for a directory, a broken link or a missing file.
    """
    try:
        status = path.stat()
    except OSError:
        return None
    return (
        _Stamp(path, status.st_mtime_ns, status.st_size) if stat.S_ISREG(status.st_mode) else None
    )


def _modules() -> list[_Stamp]:
    """Return the path, modification time and size of each source file of the package.

    Files whose names are not valid module names, such as editors' lock files and backups, are
    skipped. The result is empty if the files cannot be listed, and no program is then stored.
    """
    try:
        paths = sorted(_PACKAGE.rglob("*.py"))
    except OSError:
        return []
    stamps = []
    for path in paths:
        names = path.relative_to(_PACKAGE).with_suffix("").parts
        stamp = _stamp(path)
        if stamp is not None and all(name.isidentifier() for name in names):
            stamps.append(stamp)
    return stamps


_AS_IMPORTED = _modules()


def _runs_its_source() -> bool:
    """Return whether the package's source files are unchanged since they were imported.

    The files of an editable install can change while the process runs.
    """
    return bool(_AS_IMPORTED) and all(_stamp(stamp.path) == stamp for stamp in _AS_IMPORTED)


def _processor_model() -> str:
    """Return the CPU's model on a system without ``/proc/cpuinfo``."""
    if sys.platform == "darwin":  # where `platform.processor` gives only the architecture
        command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    return platform.processor()


def _processor() -> list[str]:
    """Return the CPU's model and features.

    The host name is no substitute for them, because that of a laptop changes with its network.
    """
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first_core = itertools.takewhile(str.strip, file)
        features = [line for line in first_core if re.match("model|flags|Features|CPU", line)]
        if features:
            return features
    vector_instructions = np.show_config(mode="dicts").get("SIMD Extensions")
    return [_processor_model(), repr(vector_instructions)]


@functools.cache
def _installation() -> dict[str, object]:
    """Describe the installation: a hash of this package's source, library versions and the CPU.

    The CPU is included because several machines may share a home directory, and hence the cache.
    """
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
    """Return the names and versions of the installed packages that serve an accelerator."""
    found = []
    for package in importlib.metadata.distributions():
        # An unrelated package with unreadable metadata must not turn the cache off.
        with contextlib.suppress(Exception):
            name = package.metadata["Name"]
            if _ACCELERATOR_LIBRARIES.match(name):
                found.append((name, package.version))
    return sorted(found)


def _target(device: Device) -> dict[str, object]:
    """Describe a device and the versions of its compiler and libraries, for use in a cache key."""
    jax_key = jax_internals.empty_program_cache_key(device)
    target: dict[str, object] = {
        "platform": device.platform,
        "version": device.client.platform_version,
        "kind": device.device_kind,
        "id": device.id,
        "jax's key": jax_key,
    }
    if device.platform == "cpu":
        return target
    if jax_key is None:  # only JAX's cache key describes an accelerator's topology
        raise Unstorable
    target["capability"] = getattr(device, "compute_capability", None)
    target["installed"] = _accelerator_libraries()
    if device.platform == "gpu":
        target["loaded"] = jax_internals.cuda_versions()
    return target


def program_settings() -> Settings:
    """Return this thread's JAX settings, except those known not to affect compiled programs."""
    settings = dict(jax.config.values)
    for name in _DIAGNOSTIC_SETTINGS:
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
    """Convert a static argument to plain Python values that identify it in any process.

    Raises:
        Unstorable: If the value has a type that cannot be described reliably.
    """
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
    """Return the hash that identifies a compiled program in the on-disk cache.

    The hash covers ``program`` (the static values that define the program), the installed software,
    the device and the current JAX and XLA settings.

    Raises:
        Unstorable: If something that could change the program cannot be described.
    """
    description = _described(program), _installation(), _target(device), _configuration()
    if not _runs_its_source():
        raise Unstorable
    return hashlib.sha256(repr(description).encode()).hexdigest()
