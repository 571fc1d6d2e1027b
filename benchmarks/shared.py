"""Timing functions, simulated data, NumPy baselines and table printing for the benchmarks."""

import json
import math
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import scipy.signal
from numpy.typing import NDArray

Matrix = NDArray[np.floating]

ROOT = Path(__file__).parents[1]


def in_new_process(code: str, *args: object, store: str = "") -> list[float]:
    """Run ``code`` in a new Python process, and return the JSON list that it prints.

    The process caches compiled programs in the folder ``store``. An empty string disables that.
    """
    path = os.pathsep.join([str(ROOT), str(ROOT / "benchmarks")])
    command = [sys.executable, "-c", code, *map(str, args)]
    environment = os.environ | {"PYTHONPATH": path, "JAXCOV_CACHE_DIR": store}
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))


def print_machine() -> None:
    device = jax.devices()[0]
    print(
        f"device: {device.platform} ({device.device_kind}); host: {platform.machine()}, "
        f"{os.cpu_count()} cores; JAX {jax.__version__}, NumPy {np.__version__}\n"
    )


def seconds(f: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(f())
    return time.perf_counter() - start


def timed(f: Callable[[], object], repeats: int = 7) -> float:
    """Return the median time of ``f`` in seconds, after one warm-up call."""
    time.sleep(0.3)  # let the BLAS threads of the previous call stop spinning
    seconds(f)
    return statistics.median(seconds(f) for _ in range(repeats))


def timed_interleaved(*calls: Callable[[], object], repeats: int = 11) -> list[float]:
    """Return each call's median time after a warm-up, interleaved so that drift affects all."""
    for f in calls:
        seconds(f)
    rounds = [[seconds(f) for f in calls] for _ in range(repeats)]
    return np.median(rounds, axis=0).tolist()


def _graphical_lasso(X: Matrix) -> Matrix:
    from sklearn.covariance import GraphicalLassoCV

    scale = X.std(axis=0) + 1e-12
    with warnings.catch_warnings(action="ignore"):
        return GraphicalLassoCV().fit(X / scale).covariance_ * np.outer(scale, scale)


def graphical_lasso(X: Matrix, limit: float = 60) -> Matrix | None:
    """Fit ``GraphicalLassoCV`` to standardised columns; return ``None`` on failure or timeout.

    ``limit`` is the timeout in seconds.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_graphical_lasso, (X,)).get(limit)
        except (multiprocessing.TimeoutError, FloatingPointError):
            return None


def peak_memory() -> int:
    """Return this process's peak resident memory in bytes (Linux only)."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def ar_data(n: int, p: int, rho: float, seed: int = 0) -> Matrix:
    """Simulate float32 rows of a stationary AR(1) process, one row at a time to save memory."""
    rng = np.random.default_rng(seed)
    X = np.empty((n, p), np.float32)
    scale = math.sqrt(1 - rho**2)
    for row in X:
        noise = rng.standard_normal(p)
        noise[0] /= scale
        row[:] = scipy.signal.lfilter([scale], [1, -rho], noise)
    return X


def numpy_loop(X: Matrix, lambda0: float, S: Matrix | None = None) -> Matrix:
    """Compute the block thresholding estimate by a NumPy loop over blocks, as a speed baseline.

    The loop computes one spectral norm per block, and caches the norms of the diagonal blocks.
    """
    from jaxcov import partition  # imported late, so that a script can configure JAX first

    n, p = X.shape
    S = np.cov(X, rowvar=False, dtype=X.dtype) if S is None else S
    blocks = partition(p)
    result = np.zeros(S.shape, S.dtype)
    cache = {}

    def diagonal_norm(side: slice) -> float:
        key = (side.start, side.stop)
        if key not in cache:
            cache[key] = np.linalg.norm(S[side, side], 2)
        return cache[key]

    for index in np.flatnonzero(blocks.k0 << blocks.level <= n / math.log(n)):
        rows, columns = blocks[index]
        if rows != columns:
            scale = diagonal_norm(rows) * diagonal_norm(columns)
            t = lambda0 * math.sqrt(scale * (rows.stop - rows.start + math.log(p)) / n)
            if np.linalg.norm(S[rows, columns], 2) <= t:
                continue
        result[rows, columns] = S[rows, columns]
        result[columns, rows] = S[columns, rows]
    return result


def taper_weights(p: int, k: float) -> Matrix:
    index = np.arange(p)
    return np.clip(2 - 2 * abs(index[:, None] - index) / k, 0, 1)


def spectral_norm(symmetric: Matrix) -> float:
    return np.abs(np.linalg.eigvalsh(symmetric)).max()


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: object) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
