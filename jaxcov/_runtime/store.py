"""The on-disk cache of compiled programs, which lets later processes skip compilation.

A cache entry contains machine code. It is therefore loaded only if no other user can write to its
file or directory, if its name matches a hash of everything that could change the program, and if
its checksum is correct. Any failure here costs only time, because the program is then compiled.
"""

import contextlib
import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import platformdirs
from jax.experimental import serialize_executable

from jaxcov._runtime import descriptions
from jaxcov._runtime.devices import Device
from jaxcov._runtime.workarounds import executables

VARIABLE = "JAXCOV_CACHE_DIR"
_MOST_BYTES = 2**29
_CHECKSUM_BYTES = 32
# also matches the temporary file of a killed writer
_ENTRY = re.compile(r"[0-9a-f]{64}\.program.*")
# Without O_NONBLOCK, opening an entry that is a named pipe would block forever.
_OPEN_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


class Program(NamedTuple):
    """A compiled function of flattened arguments, with its cost in the in-memory cache.

    The cost is measured as a number of primitive operations.
    """

    call: jax.stages.Compiled | jax.stages.Wrapped
    cost: int


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # on Windows, only the default cache directory is trusted
        return VARIABLE not in os.environ
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not others_may_write


def entry_for(program: object, device: Device) -> Path | None:
    """Return the path of a program's file in the on-disk cache, or ``None`` if it cannot be cached.

    ``program`` holds the static values that define the program. The file need not exist yet.
    """
    with contextlib.suppress(Exception):
        location = os.environ.get(VARIABLE)
        if location is None:
            location = platformdirs.user_cache_dir(descriptions.PACKAGE_NAME)
        if not location:
            return None
        folder = Path(location).expanduser()
        entry = folder / f"{descriptions.digest(program, device)}.program"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()) and (os.access(folder, os.W_OK) or entry.exists()):
            return entry
    return None


def name_for(name: str, entry: Path) -> str:
    """Return the function name under which to compile the program for the cache file ``entry``.

    If JAX's persistent compilation cache is on, part of the entry's hash is appended to ``name``,
    so that a new entry is also a miss in JAX's cache. This matters because a program loaded from
    JAX's cache cannot be saved in ours. With an unchanged name, the program would come from JAX's
    cache after every upgrade of this package, and every process would have to trace it again.
    """
    return f"{name}_{entry.stem[:16]}" if executables.jax_has_a_cache() else name


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _read(entry: Path) -> bytes | None:
    """Return the content of a cache file, or ``None`` if it is unsafe or corrupt.

    The file must be a regular file that no other user can write to, and its checksum must match.
    """
    with open(os.open(entry, _OPEN_FLAGS), "rb") as file:
        status = os.fstat(file.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
            return None
        checksum = file.read(_CHECKSUM_BYTES)
        content = file.read(min(status.st_size, _MOST_BYTES))
    return content if checksum == _checksum(entry, content) else None


def load(entry: Path, device: Device) -> Program | None:
    """Load a compiled program from the cache file ``entry``, or return ``None`` if that fails."""
    with contextlib.suppress(Exception):
        content = _read(entry)
        if content is None:
            return None
        executables.prepare_lapack()
        code, inputs, outputs, cost = pickle.loads(content)
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
        with contextlib.suppress(OSError):
            os.utime(entry)  # mark the entry as recently used, so that it is evicted last
        return Program(executable, cost)
    return None


def _make_room(folder: Path, needed: int) -> None:
    """Delete the least recently used cache files until ``needed`` more bytes fit the size limit."""
    statuses = {}
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process may have deleted it
                statuses[path] = path.stat()
    total = needed
    for path in sorted(statuses, key=lambda path: -statuses[path].st_mtime):
        total += statuses[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _write(entry: Path, content: bytes) -> None:
    """Write a cache file atomically, as a checksum followed by ``content``."""
    handle, temporary = tempfile.mkstemp(prefix=f"{entry.name}.", dir=entry.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(entry, content) + content)
        os.replace(temporary, entry)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _save(entry: Path, executable: jax.stages.Compiled, cost: int) -> None:
    with executables.pickling_types() as types_survive:
        if not types_survive:
            return
        code, inputs, outputs = serialize_executable.serialize(executable)
        content = pickle.dumps((code, inputs, outputs, cost))
    if len(content) <= _MOST_BYTES // 2:
        _make_room(entry.parent, _CHECKSUM_BYTES + len(content))
        _write(entry, content)


def compile_and_save(entry: Path, lowered: jax.stages.Lowered, cost: int) -> Program:
    """Compile a lowered program, and save it to the cache file ``entry`` if possible."""
    executable, has_its_code = executables.compile_for_saving(lowered)
    if has_its_code:
        with contextlib.suppress(Exception):
            _save(entry, executable, cost)
    return Program(executable, cost)
