"""Compiled programs, kept on disk between processes.

An entry is machine code. So it is loaded only from a file and a folder that no other user can
write, under a name that covers all that could change it, and after its checksum has been verified.
Whatever goes wrong here costs only time: the program is then compiled.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import itertools
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxcov._runtime.threads import core_count
from jaxcov._runtime.workarounds import executables

VARIABLE = "JAXCOV_CACHE_DIR"
_MOST_BYTES = 2**29
_ENTRY = re.compile(r"[0-9a-f]{64}\.program.*")  # with the draft of a writer that was killed
_OPEN_FLAGS = sum(getattr(os, name, 0) for name in ("O_NONBLOCK", "O_BINARY"))  # for pipes
_PACKAGE, _NAME = Path(__file__).parents[1], __name__.partition(".")[0]


class Unstorable(Exception):
    """A program that holds some of the user's data or code, and so stays in memory."""


def _stamps() -> list[tuple[Path, int, int]]:
    return [(x, (s := x.stat()).st_mtime_ns, s.st_size) for x in sorted(_PACKAGE.rglob("*.py"))]


# An editable install may change while a process runs, which then has other code than its files.
_AS_IMPORTED = _stamps()


@functools.cache
def _installation() -> list[Any]:
    """Our source, the libraries, and the processor, since a home folder may be shared."""
    source = hashlib.sha256(b"\0".join(path.read_bytes() for path, *_ in _AS_IMPORTED)).hexdigest()
    libraries = [
        importlib.metadata.version(x) for x in ("jax", "jaxlib", "optax", "numpy", "scipy")
    ]
    processor = [platform.node()]  # where nothing lists its features
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = itertools.takewhile(str.strip, file)
        processor = [x for x in first if re.match("model|flags|Features|CPU", x)] or processor
    return [source, jax.__version__, libraries, sys.version, platform.machine(), processor]


def _described(x: Any) -> Any:
    """Plain values that stand for a static one in any process. Anything unknown is `Unstorable`."""
    if hasattr(x, "stored_as"):
        return type(x).__name__, _described(x.stored_as)
    if x is None or isinstance(x, (bool, int, float, str, np.dtype, np.number, np.bool_)):
        return x
    if isinstance(x, (tuple, list)):
        return type(x).__name__, *map(_described, x)
    if isinstance(x, jax.tree_util.PyTreeDef):
        return _described((x.node_data(), x.children()))
    if inspect.isclass(x) or inspect.isfunction(x) or inspect.ismethod(x):
        ours = str(x.__module__).partition(".")[0] in (_NAME, "builtins", "jax", "optax")
        if ours and "<" not in x.__qualname__:
            return x.__module__, x.__qualname__
    elif dataclasses.is_dataclass(x) and type(x).__module__.startswith(_NAME):
        return _described([type(x), *(getattr(x, field.name) for field in dataclasses.fields(x))])
    raise Unstorable


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # where only the user's own cache folder is known to be
        return VARIABLE not in os.environ
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def entry_for(program: Any, device: Any) -> Path | None:
    """The file for the program that these static values describe; ``None`` if it is not stored."""
    with contextlib.suppress(Unstorable, OSError, ImportError, RuntimeError):
        if (place := os.environ.get(VARIABLE)) is None:
            place = platformdirs.user_cache_dir(_NAME)
        if not place or not _AS_IMPORTED:
            return None
        target = device.platform, device.device_kind, device.id, device.client.platform_version
        flags = sorted(x for x in os.environ.items() if x[0].startswith(("XLA_", "LIBTPU_", "TF_")))
        settings = sorted(jax.config.values.items()), flags, os.cpu_count(), core_count()
        key = repr((_described(program), _installation(), target, settings))
        (folder := Path(place).expanduser()).mkdir(0o700, parents=True, exist_ok=True)
        entry = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"
        usable = _is_private(folder.stat()) and (os.access(folder, os.W_OK) or entry.exists())
        return entry if usable and _stamps() == _AS_IMPORTED else None
    return None


def name_for(name: str) -> str:
    """One that JAX's own cache has not seen: a program from there is saved without its code."""
    return f"{name}_{uuid.uuid4().hex}" if jax.config.values["jax_compilation_cache_dir"] else name


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def load(entry: Path, device: Any) -> tuple[Any, int] | None:
    """The program and its size in operations, unless the entry is missing or damaged."""
    with contextlib.suppress(Exception):
        with open(os.open(entry, os.O_RDONLY | _OPEN_FLAGS), "rb") as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
                return None
            checksum, content = file.read(32), file.read(min(status.st_size, _MOST_BYTES))
        if checksum == _checksum(entry, content):
            executables.prepare_lapack()
            code, inputs, outputs, cost = pickle.loads(content)
            program = serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
            with contextlib.suppress(OSError):
                os.utime(entry)  # so that it is the last to go
            return program, cost
    return None


def _make_room(folder: Path, needed: int) -> None:
    files = [(x.stat(), x) for x in folder.iterdir() if _ENTRY.fullmatch(x.name)]
    for status, path in sorted(files, key=lambda x: -x[0].st_mtime):
        if (needed := needed + status.st_size) > _MOST_BYTES:
            path.unlink(missing_ok=True)


def save(entry: Path, program: Any, cost: int) -> None:
    """Write the entry whole or not at all, and let the least recently used ones go."""
    with contextlib.suppress(Exception), contextlib.ExitStack() as cleanup:
        with executables.pickling_types() as types_survive:
            if not types_survive:
                return
            content = pickle.dumps((*serialize_executable.serialize(program), cost))
        if len(content) > _MOST_BYTES // 2:
            return
        _make_room(entry.parent, len(content) + 32)
        handle, draft = tempfile.mkstemp(prefix=f"{entry.name}.", dir=entry.parent)
        cleanup.callback(Path(draft).unlink, missing_ok=True)
        with open(handle, "wb") as file:
            file.write(_checksum(entry, content) + content)
        os.replace(draft, entry)
