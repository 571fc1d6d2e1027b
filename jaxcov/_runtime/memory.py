"""Refuse at once what cannot fit in memory, rather than be killed some minutes later."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxcov._runtime.devices import device_of

VARIABLE = "JAXCOV_MAX_BYTES"

# Peak memory as a multiple of the result's size.
DENSE_COPIES = 1.5
EIGH_COPIES = 5
BAND_COPIES = 4
SPARSE_COPIES = 9  # SciPy passes through two 64-bit indices an entry

_OVERHEAD = 6e8

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def _cgroup_files() -> Iterator[Path]:
    """Where the limits of this process's control group, and of all above it, would be.

    Slurm and systemd put the limit on a group above the process's own. In a container the path may
    not exist, and the limit is at the root.
    """
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        own = Path(groups[controller].lstrip("/"))
        yield from (_CGROUPS / controller / group / name for group in (own, *own.parents))


def _host_memory() -> float:
    if sys.platform == "win32":
        return 2**34  # the standard library cannot tell
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in _cgroup_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def memory_limit(arrays: PyTree = ()) -> float:
    """The bytes that the device of these arrays may use."""
    setting = os.environ.get(VARIABLE)
    if not setting:
        statistics = device_of(arrays).memory_stats() or {}
        return statistics.get("bytes_limit") or _host_memory()
    with contextlib.suppress(ValueError):
        limit = float(setting)
        if limit > 0:
            return limit
    raise ValueError(f"{VARIABLE} must be a positive number of bytes, such as 8e9: {setting!r}.")


def overhead(arrays: PyTree) -> float:
    """The bytes of the limit to leave for JAX itself, its programs and the tuner's folds."""
    return min(_OVERHEAD, memory_limit(arrays) / 2)


def _readable(size: float) -> str:
    units = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")
    power = min(int(math.log(max(size, 1), 1024)), len(units) - 1)
    return f"{size / 1024**power:,.1f} {units[power]}"


def _require(
    what: str, shape: tuple[int, ...], dtype: DTypeLike, copies: float, remedy: str, on: PyTree = ()
) -> None:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    limit = memory_limit(on)
    if size * copies > limit:
        raise MemoryError(
            f"{what} of shape {shape} takes {_readable(size)} in {np.dtype(dtype)}, and computing "
            f"it about {_readable(size * copies)} on a device, but the limit is "
            f"{_readable(limit)}. {remedy} To raise the limit, set the environment variable "
            f"{VARIABLE}."
        )


def require_file(size: int, needed: int) -> None:
    """Refuse a file that expands to ``size`` bytes, if the bytes ``needed`` would not fit."""
    copies = needed / max(size, 1)
    _require("This file's content", (size,), np.uint8, copies, "It was not read.")


def require_dense(
    batch: tuple[int, ...], p: int, dtype: DTypeLike, copies: float = DENSE_COPIES, *, on: PyTree
) -> None:
    """Refuse a dense result whose working ``copies`` would not fit ``on`` some arrays' device."""
    remedy = "Use jaxcov.fit, whose banded Estimate multiplies, solves and scores without it."
    _require("A dense result", (*batch, p, p), dtype, copies, remedy, on)


def require_band(
    batch: tuple[int, ...],
    p: int,
    width: int,
    dtype: DTypeLike,
    copies: float,
    *,
    on: PyTree,
    note: str = "",
) -> None:
    """Refuse a band whose working ``copies`` would not fit on a device, with any further note."""
    remedy = (
        "Pass a smaller max_block_size: the band is up to six times as wide as that. On a "
        "geometry it also grows with the tapers, and shrinks with fewer cells across."
    )
    _require("A band", (*batch, p, width), dtype, copies, remedy + note, on)
