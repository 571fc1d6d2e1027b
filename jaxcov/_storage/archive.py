"""Reads and writes ``.npz`` archives that have a JSON header.

Files are replaced atomically, and are validated as untrusted input when they are read.
"""

import contextlib
import errno
import functools
import io
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from jaxcov._runtime import memory
from jaxcov._runtime.forks import refuse_if_forked

HEADER = "jaxcov"
# The newest format version. A file is written as version 1 unless its header sets another.
VERSION = 5
# Loading needs memory for two copies of the arrays: one on the host and one on a device.
_COPIES = 2
# Parsing the header needs up to this multiple of its size in memory.
_HEADER_COPIES = 8
_ZIP_MAGIC = b"PK\x03\x04"

Arrays = dict[str, np.ndarray]
# The parsed JSON header of a file. It may hold anything until it has been validated.
Header = dict[str, Any]
FileName = str | bytes | os.PathLike


class Archive(NamedTuple):
    """The contents of a saved file: its JSON header and its named arrays."""

    header: Header
    arrays: Arrays


class BadFile(ValueError):
    """The error for a file that cannot be loaded.

    The message has no subject, as in ``"is truncated"``, because the caller prepends the file name.
    """


def _write_to(file: IO[bytes], header: Header, arrays: Arrays) -> None:
    text = json.dumps({"version": 1, **header}, allow_nan=False)
    entries: dict[str, Any] = {HEADER: np.array(text.encode("ascii")), **arrays}
    np.savez(file, **entries)


def _copy_access(old: Path, new: Path) -> None:
    """Copy the permissions and access control lists of the file ``old`` to the file ``new``.

    The group and the owner are copied too. Whatever the file system refuses is skipped: a Windows
    share, for example, may let a user write a file but not set its times or permissions.
    """
    try:
        shutil.copystat(old, new)
    except OSError:  # `copystat` sets the times first, and stops if that is refused
        with contextlib.suppress(OSError):
            shutil.copymode(old, new)
    if not hasattr(os, "chown"):
        return
    status = old.stat()
    unchanged = -1
    with contextlib.suppress(OSError):
        os.chown(new, unchanged, status.st_gid)
    with contextlib.suppress(OSError):
        os.chown(new, status.st_uid, unchanged)


def _write_to_stream(stream: IO[bytes], header: Header, arrays: Arrays) -> None:
    content = io.BytesIO()  # NumPy seeks back as it writes, which a stream may not allow
    _write_to(content, header, arrays)
    content.seek(0)
    shutil.copyfileobj(content, stream)


def _flush_to_disk(file: IO[bytes]) -> None:
    """Wait until a file's content is on the disk, if its file system supports that."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise


def _replace_file(path: Path, header: Header, arrays: Arrays) -> None:
    """Write an archive atomically, by writing a temporary file and then renaming it to ``path``."""
    target = Path(os.path.realpath(path))  # resolve symbolic links, so that they are preserved
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        kind = IsADirectoryError if target.is_dir() else PermissionError
        raise kind(f"Cannot save to {path}: it exists, and is not a writable file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    temporary_path = target.with_name(f".jaxcov-{secrets.token_hex(8)}.tmp")
    # Start from the old file's permissions, so that a private file stays private without `chmod`.
    mode = (target.stat().st_mode & 0o666) | 0o600 if target.exists() else 0o666
    try:
        with open(temporary_path, "xb", opener=functools.partial(os.open, mode=mode)) as file:
            if target.exists():
                _copy_access(target, temporary_path)
            _write_to(file, header, arrays)
            _flush_to_disk(file)
        os.replace(temporary_path, target)
    finally:
        temporary_path.unlink(missing_ok=True)


def write(path: FileName | IO[bytes], header: Header, arrays: Arrays) -> None:
    """Write a header and arrays as an ``.npz`` archive.

    ``path`` is an open binary file, or the name of a file, a pipe or a character device. An
    existing regular file is replaced atomically.
    """
    if hasattr(path, "write"):
        _write_to_stream(cast(IO[bytes], path), header, arrays)
        return
    named = Path(os.fsdecode(path))
    if named.is_fifo() or named.is_char_device():
        with open(named, "wb") as stream:
            _write_to_stream(stream, header, arrays)
    else:
        _replace_file(named, header, arrays)


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """Read one array from a zip archive. Raise `BadFile` if it is pickled or has a wrong size."""
    with archive.open(entry) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise BadFile(
                f"holds a pickle in {entry.filename}, which is not loaded because it could run code"
            )
        # Check the size first, because NumPy allocates as much memory as the entry's header claims.
        if math.prod(shape) * dtype.itemsize != entry.file_size - file.tell():
            raise BadFile(f"is damaged: {entry.filename} does not hold an array of shape {shape}")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _read_header(array: np.ndarray) -> Header:
    """Parse the JSON header, and raise `BadFile` if its format version is missing or too new."""
    is_text = array.dtype.kind in "SU" and array.ndim == 0
    header = json.loads(array.item()) if is_text else None
    version = header.get("version") if isinstance(header, dict) else None
    if header is None or type(version) is not int or version < 1:
        raise BadFile("is not a jaxcov file: its header gives no format version")
    if version > VERSION:
        raise BadFile(
            f"has format version {version}, which is newer than this release can read (up to "
            f"version {VERSION}). Upgrade jaxcov"
        )
    return header


def _require_archive(start: bytes) -> None:
    """Raise `BadFile` unless ``start``, the first bytes of a file, match the zip signature."""
    if not _ZIP_MAGIC.startswith(start[:4]):
        raise BadFile("is not a jaxcov file: it is not an .npz archive")


def _read_archive(archive: zipfile.ZipFile) -> Archive:
    entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
    header_entry = entries.pop(HEADER, None)
    if header_entry is None:
        raise BadFile("is not a jaxcov file: it was not written by jaxcov.save")
    array_bytes = sum(entry.file_size for entry in entries.values())
    memory.require_file(
        size=array_bytes + header_entry.file_size,
        needed=_COPIES * array_bytes + _HEADER_COPIES * header_entry.file_size,
    )
    header = _read_header(_read_entry(archive, header_entry))
    return Archive(header, {name: _read_entry(archive, entry) for name, entry in entries.items()})


def _read_from(file: IO[bytes]) -> Archive:
    _require_archive(file.read(4))
    try:
        with zipfile.ZipFile(file) as archive:
            return _read_archive(archive)
    except BadFile:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
        raise BadFile(f"is truncated or damaged ({error})") from error


def _read_from_stream(stream: IO[bytes]) -> Archive:
    # Buffer the stream. A zip archive's index is at its end, and even a stream that reports being
    # seekable may be unable to seek backwards.
    content = io.BytesIO()
    while piece := stream.read(2**24):
        if content.tell() == 0:
            _require_archive(piece)
        content.write(piece)
        memory.require_file(size=content.tell(), needed=_COPIES * content.tell())
    content.seek(0)
    return _read_from(content)


def read(path: FileName | IO[bytes]) -> Archive:
    """Read the header and the arrays of an archive, given an open binary file or a file name."""
    refuse_if_forked()
    if hasattr(path, "read"):
        return _read_from_stream(cast(IO[bytes], path))
    with open(os.fspath(path), "rb") as file:
        return _read_from(file) if file.seekable() else _read_from_stream(file)
