"""Checks that a computation will fit in memory before it starts.

An immediate ``MemoryError`` is better than having the process killed some minutes later.
"""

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
SPARSE_COPIES = 9  # SciPy temporarily holds two 64-bit indices for each entry

_OVERHEAD = 6e8

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def _cgroup_files() -> Iterator[Path]:
    """Yield the paths of files that may hold a memory limit for this process's Linux cgroup.

    The parent groups are included, because Slurm and systemd set the limit on a group above that of
    the process. In a container the group's path may not exist, and the limit is at the root.
    """
    groups = {"": "/", "memory": "/"}  # paths by controller; cgroup v2 uses the empty name
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        own_group = Path(groups[controller].lstrip("/"))
        yield from (
            _CGROUPS / controller / group / name for group in (own_group, *own_group.parents)
        )


def _host_memory() -> float:
    if sys.platform == "win32":
        return 2**34  # assume 16 GiB, since the standard library cannot query the memory size
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in _cgroup_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def memory_limit(arrays: PyTree = ()) -> float:
    """Return the memory limit, in bytes, of the device that holds ``arrays``.

    The environment variable ``JAXCOV_MAX_BYTES`` overrides the detected limit.
    """
    setting = os.environ.get(VARIABLE)
    if not setting:
        statistics = device_of(arrays).memory_stats() or {}
        return statistics.get("bytes_limit") or _host_memory()
    with contextlib.suppress(ValueError):
        limit = float(setting)
        if limit > 0:
            return limit
    raise ValueError(
        f"{VARIABLE} must be a positive number of bytes, such as 8e9; got {setting!r}."
    )


def overhead(arrays: PyTree) -> float:
    """Return the number of bytes to reserve for JAX, compiled programs and cross-validation folds.

    The result is at most half of the memory limit of the device that holds ``arrays``.
    """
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
            f"it needs about {_readable(size * copies)} on one device, but the memory limit is "
            f"{_readable(limit)}. {remedy} To raise the limit, set the environment variable "
            f"{VARIABLE}."
        )


def require_file(size: int, needed: int) -> None:
    """Raise ``MemoryError`` if loading a file would exceed the memory limit.

    ``size`` is the uncompressed size of the file, and ``needed`` is the peak memory needed to load
    it. Both are in bytes.
    """
    copies = needed / max(size, 1)
    _require("This file's content", (size,), np.uint8, copies, "The file was not read.")


def require_dense(
    batch: tuple[int, ...], p: int, dtype: DTypeLike, copies: float = DENSE_COPIES, *, on: PyTree
) -> None:
    """Raise ``MemoryError`` if a batch of dense ``p x p`` matrices would exceed the memory limit.

    ``copies`` is the peak memory as a multiple of the result's size. The limit is that of the
    device that holds the arrays ``on``.
    """
    remedy = (
        "Use jaxcov.fit instead. It returns a banded Estimate, which computes products, solves "
        "linear systems and evaluates likelihoods without forming the dense matrix."
    )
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
    """Raise ``MemoryError`` if a batch of band matrices would exceed the memory limit.

    Each matrix has ``p`` rows and ``width`` stored diagonals. ``copies`` is the peak memory as a
    multiple of the result's size. The limit is that of the device that holds the arrays ``on``.
    ``note`` is appended to the advice in the error message.
    """
    remedy = (
        "Pass a smaller max_block_size: the bandwidth is up to six times max_block_size. With a "
        "geometry, you can also reduce the bandwidth by using shorter taper lengths, or fewer "
        "cells in a cross-section of the grid."
    )
    _require("A band matrix", (*batch, p, width), dtype, copies, remedy + note, on)


def require_learnt(
    batch: tuple[int, ...], p: int, dtype: DTypeLike, copies: float, *, on: PyTree
) -> None:
    """Raise ``MemoryError`` if the dense matrices of learnt tapers would exceed the memory limit.

    One data set of the batch at a time needs ``copies`` matrices, and each needs two for its
    result.
    """
    count = math.prod(batch)
    copies += 2 * (count - 1)
    most = math.isqrt(int(min(memory_limit(on) / (copies * np.dtype(dtype).itemsize), p**2)))
    remedy = (
        f"Tapers that are learnt from the data are dense, and at most {most:,} columns would fit. "
        'Use fewer columns, or float32 data. Or pass target="diagonal" and factors="auto" for a '
        "factor model, whose memory is linear in the number of columns."
    )
    _require("A covariance matrix", (p, p), dtype, copies, remedy, on)
