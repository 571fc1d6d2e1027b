"""An ``.npz`` file with a JSON header: written whole or not at all, and read with suspicion."""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaxcov._runtime import memory
from jaxcov._runtime.forks import refuse_if_forked

HEADER = "jaxcov"
# The newest. A file is of version 1 unless its header says otherwise.
VERSION = 2
# The arrays as read, their copies on a device, and room to parse the header.
_COPIES, _HEADER_COPIES = 2, 8

Arrays = dict[str, NDArray[Any]]


class BadFile(ValueError):
    """What is wrong with a file, as the end of a sentence that begins with its name."""


def _write_to(file: IO[bytes], header: dict[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"version": 1, **header}, allow_nan=False)
    entries: dict[str, Any] = {HEADER: np.array(text.encode("ascii")), **arrays}
    np.savez(file, **entries)


def _copy_access(old: Path, new: Path) -> None:
    """Give a file another's mode and access lists and, where permitted, its group and owner."""
    shutil.copystat(old, new)
    status = old.stat()
    for owner, group in [(-1, status.st_gid), (status.st_uid, -1)] * hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(new, owner, group)


def write(path: Any, header: dict[str, Any], arrays: Arrays) -> None:
    """Write beside the old file, and take its place only when all is on the disk."""
    if hasattr(path, "write"):  # NumPy seeks back as it writes, which a stream may not allow
        _write_to(content := io.BytesIO(), header, arrays)
        content.seek(0)
        return shutil.copyfileobj(content, path)
    if (given := Path(os.fsdecode(path))).is_fifo() or given.is_char_device():
        with open(given, "wb") as stream:
            return write(stream, header, arrays)
    target = Path(os.path.realpath(given))  # through a link, which then stays one
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        kind = IsADirectoryError if target.is_dir() else PermissionError
        raise kind(f"Cannot save to {path}: it exists, and is not a file that may be written.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    draft = target.with_name(f".jaxcov-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                _copy_access(target, draft)
            _write_to(file, header, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(entry) as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise BadFile(
                f"holds a pickle in {entry.filename}, which could run code and is not read"
            )
        # NumPy would allocate whatever the entry's own header asks for.
        if math.prod(shape) * dtype.itemsize != entry.file_size - file.tell():
            raise BadFile(f"is damaged: {entry.filename} does not hold an array of shape {shape}")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _read_header(array: NDArray[Any]) -> dict[str, Any]:
    header = json.loads(array.item()) if array.dtype.kind in "SU" and not array.ndim else None
    version = header.get("version") if isinstance(header, dict) else None
    if header is None or type(version) is not int or version < 1:
        raise BadFile("is not a jaxcov file: its header gives no format version")
    if version > VERSION:
        raise BadFile(
            f"has format version {version}, which is newer than the {VERSION} that this release "
            "reads. Upgrade jaxcov"
        )
    return header


def _require_archive(start: bytes) -> None:
    if not b"PK\x03\x04".startswith(start[:4]):
        raise BadFile("is not a jaxcov file: it is not an .npz archive")


def _read_from(file: IO[bytes]) -> tuple[dict[str, Any], Arrays]:
    _require_archive(file.read(4))
    try:
        with zipfile.ZipFile(file) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            if (first := entries.pop(HEADER, None)) is None:
                raise BadFile("is not a jaxcov file: it was not written by jaxcov.save")
            size = sum(entry.file_size for entry in entries.values())
            memory.require_file(
                size + first.file_size, _COPIES * size + _HEADER_COPIES * first.file_size
            )
            header = _read_header(_read_entry(archive, first))
            return header, {name: _read_entry(archive, entry) for name, entry in entries.items()}
    except BadFile:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
        raise BadFile(f"is truncated or damaged ({error})") from error


def read(path: Any) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays."""
    refuse_if_forked()
    if not hasattr(path, "read"):
        with open(os.fspath(path), "rb") as file:
            return _read_from(file) if file.seekable() else read(file)
    # An archive's index is at its end, and even a stream that claims to seek may not go back.
    content = io.BytesIO()
    while piece := path.read(2**24):
        if not content.tell():
            _require_archive(piece)
        content.write(piece)
        memory.require_file(content.tell(), _COPIES * content.tell())
    content.seek(0)
    return _read_from(content)
