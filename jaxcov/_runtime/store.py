"""Compiled programs, kept on disk between processes.

An entry is machine code. So it is loaded only from a file and a folder that no other user can
write, under a name that covers all that could change it, and after its checksum has been verified.
Whatever goes wrong here costs only time: the program is then compiled.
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
_ENTRY = re.compile(r"[0-9a-f]{64}\.program.*")  # with the draft of a writer that was killed
# Without O_NONBLOCK, a pipe in an entry's place would be waited on for ever.
_OPEN_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


class Program(NamedTuple):
    """A function of its arguments' leaves, and what it costs to keep, in operations."""

    call: jax.stages.Compiled | jax.stages.Wrapped
    cost: int


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # where only the user's own cache folder is known to be
        return VARIABLE not in os.environ
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not others_may_write


def entry_for(program: object, device: Device) -> Path | None:
    """The file for the program that these static values describe; ``None`` if it is not stored."""
    with contextlib.suppress(descriptions.Unstorable, OSError, ImportError, RuntimeError):
        place = os.environ.get(VARIABLE)
        if place is None:
            place = platformdirs.user_cache_dir(descriptions.PACKAGE_NAME)
        if not place:
            return None
        folder = Path(place).expanduser()
        entry = folder / f"{descriptions.digest(program, device)}.program"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()) and (os.access(folder, os.W_OK) or entry.exists()):
            return entry
    return None


def name_for(name: str, entry: Path) -> str:
    """What to call the function of an entry, so that JAX's own cache has it only if we had it.

    A program from that cache cannot be stored. Under its plain name it would come from there after
    every upgrade of this package, and be traced again by every process.
    """
    return f"{name}_{entry.stem[:16]}" if executables.jax_has_a_cache() else name


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _read(entry: Path) -> bytes | None:
    """An entry's content, if it is private and whole."""
    with open(os.open(entry, _OPEN_FLAGS), "rb") as file:
        status = os.fstat(file.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
            return None
        checksum = file.read(_CHECKSUM_BYTES)
        content = file.read(min(status.st_size, _MOST_BYTES))
    return content if checksum == _checksum(entry, content) else None


def load(entry: Path, device: Device) -> Program | None:
    """The stored program, unless the entry is missing or damaged."""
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
            os.utime(entry)  # so that it is the last to go
        return Program(executable, cost)
    return None


def _make_room(folder: Path, needed: int) -> None:
    """Delete the least recently used entries, until so many bytes fit beside the rest."""
    statuses = {}
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process is at work here too
                statuses[path] = path.stat()
    total = needed
    for path in sorted(statuses, key=lambda path: -statuses[path].st_mtime):
        total += statuses[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _write(entry: Path, content: bytes) -> None:
    """Write an entry whole or not at all."""
    handle, draft = tempfile.mkstemp(prefix=f"{entry.name}.", dir=entry.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(entry, content) + content)
        os.replace(draft, entry)
    finally:
        Path(draft).unlink(missing_ok=True)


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
    """Compile a program, and store it if that can be done."""
    executable, has_its_code = executables.compile_for_saving(lowered)
    if has_its_code:
        with contextlib.suppress(Exception):
            _save(entry, executable, cost)
    return Program(executable, cost)
