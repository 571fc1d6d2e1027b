"""Checks that a computation will fit in memory before it starts.

An immediate ``MemoryError`` is better than having the process killed some minutes later. Its
message names the argument that took the memory, so each caller passes the remedy that applies.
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
EIGH_COPIES = 6
BAND_COPIES = 4
SPARSE_COPIES = 9  # SciPy temporarily holds two 64-bit indices for each entry

_OVERHEAD = 6e8

# The remedies that several callers share.
USE_FIT = (
    "The number of columns sets this size. jaxcov.fit returns a banded Estimate, whose methods "
    "compute products, solve linear systems and evaluate likelihoods without the dense matrix."
)
FEWER_COLUMNS = "The number of columns, p, sets this size. Use fewer columns."
SMALLER_BLOCKS = (
    "Pass a smaller max_block_size, and a smaller k0 if you set it: the bandwidth is up to six "
    "times the side of the largest block."
)
SHORTER_TAPERS = (
    "The target sets this bandwidth. Pass a target with shorter tapers, and with no part that "
    "lacks a taper."
)
NARROWER_BAND = "Pass a smaller max_block_size, or a target with shorter tapers."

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


def require(
    what: str,
    batch: tuple[int, ...],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    copies: float,
    *,
    on: PyTree,
    remedy: str,
) -> None:
    """Raise ``MemoryError`` if computing a batch of arrays would exceed the memory limit.

    Args:
        what: What the arrays hold, as the subject of the message.
        batch: The shape of the user's batch. The message says so if a smaller batch would fit.
        shape: The shape of the array for one member of the batch.
        dtype: The dtype of the arrays.
        copies: The peak memory, as a multiple of the size of the arrays.
        on: Arrays on the device whose limit applies.
        remedy: Advice that names the argument which sets ``shape`` or ``copies``.
    """
    size_of_one = math.prod(shape) * np.dtype(dtype).itemsize
    size = math.prod(batch) * size_of_one
    limit = memory_limit(on)
    if size * copies <= limit:
        return
    fitting = int(limit // (size_of_one * copies))
    if fitting:
        remedy += f" A batch of at most {fitting:,} in place of {math.prod(batch):,} would fit."
    raise MemoryError(
        f"{what} of shape {(*batch, *shape)} takes {_readable(size)} in {np.dtype(dtype)}, and "
        f"computing it needs about {_readable(size * copies)} on one device, but the memory limit "
        f"is {_readable(limit)}. {remedy} To raise the limit, set the environment variable "
        f"{VARIABLE}."
    )


def with_folds(remedy: str, folds: int) -> str:
    """Extend the remedy for a computation that holds its arrays once for each of ``folds``."""
    if folds < 2:
        return remedy
    return f"{remedy} Each of the {folds} folds needs its own memory, so fewer folds need less."


def require_file(size: int, needed: int) -> None:
    """Raise ``MemoryError`` if loading a file would exceed the memory limit.

    ``size`` is the uncompressed size of the file, and ``needed`` is the peak memory needed to load
    it. Both are in bytes.
    """
    copies = needed / max(size, 1)
    remedy = "The file was not read."
    require("This file's content", (), (size,), np.uint8, copies, on=(), remedy=remedy)


def require_dense(
    batch: tuple[int, ...],
    p: int,
    dtype: DTypeLike,
    copies: float,
    *,
    on: PyTree,
    remedy: str = USE_FIT,
) -> None:
    """Raise ``MemoryError`` if a batch of dense ``p x p`` matrices would exceed the memory limit.

    The other arguments are those of `require`.
    """
    require("A dense result", batch, (p, p), dtype, copies, on=on, remedy=remedy)


def require_band(
    batch: tuple[int, ...],
    p: int,
    width: int,
    dtype: DTypeLike,
    copies: float,
    *,
    on: PyTree,
    remedy: str = NARROWER_BAND,
) -> None:
    """Raise ``MemoryError`` if a batch of band matrices would exceed the memory limit.

    Each matrix has ``p`` rows and ``width`` stored diagonals. The other arguments are those of
    `require`.
    """
    require("A band matrix", batch, (p, width), dtype, copies, on=on, remedy=remedy)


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
    require("A covariance matrix", (), (p, p), dtype, copies, on=on, remedy=remedy)
