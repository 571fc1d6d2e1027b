"""Measure jaxcov's time and peak memory with up to a million columns or half a million rows.

Each case runs in its own process. The script needs Linux, about 4 GiB of memory, and 4 GB of disk
for a temporary file.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from shared import ar_data, header, peak_memory, print_machine, row, seconds

import jaxcov


def report(label: str, work: Callable[[], Any]) -> None:
    first = seconds(work)
    again = seconds(work)
    row(label, f"{first:.1f} s", f"{again:.2f} s", f"{peak_memory() / 2**30:.2f} GiB")


def wide(p: str) -> None:
    X = ar_data(200, int(p), 0.6)

    def work() -> Any:
        est = jaxcov.fit(X, 1.0, k0=13, shrinkage=0.3)
        return est.solve(X[0]), est.log_prob(X)

    report(f"`fit`, `solve` and `log_prob`, n = 200, p = {int(p):,}", work)


def tune(p: str) -> None:
    X = ar_data(200, int(p), 0.6)
    report(f"`tune`, n = 200, p = {int(p):,}", lambda: jaxcov.tune(X, progress=False).loss)


def factors(p: str) -> None:
    """Fit three factors plus AR(0.6) noise, and compare with the true model's exact likelihood."""
    rng = np.random.default_rng(1)
    X = ar_data(400, int(p), 0.6)
    loadings = rng.standard_normal((3, int(p)), np.float32) / 2
    X += rng.standard_normal((400, 3), np.float32) @ loadings

    def work() -> Any:
        return jaxcov.fit(X[:200], "auto", factors="auto", progress=False)

    report(f'`fit(X, "auto", factors="auto")`, n = 200, p = {int(p):,}', work)
    Z, W = (np.c_[A[:, 0], (A[:, 1:] - 0.6 * A[:, :-1]) / 0.8] for A in (X[200:], loadings))
    inner = np.eye(3) + W.astype(float) @ W.T
    along = W.astype(float) @ Z.T
    squares = np.sum(Z**2, dtype=float) - np.sum(along * np.linalg.solve(inner, along))
    logdet = (int(p) - 1) * np.log(0.64) + np.linalg.slogdet(inner)[1]
    truth = (np.log(2 * np.pi) + (logdet + squares / 200) / int(p)) / 2
    excess = -work().log_prob(X[200:]).mean() / int(p) - truth
    print(f"\nOn 200 new rows, the loss is {excess:.4f} nats per variable above the true model's.")


def stream(path: str) -> None:
    X = np.load(path, mmap_mode="r")
    report(
        f"`moments` and `fit`, a {X.nbytes / 1e9:.1f} GB file, n = {len(X):,}, p = {X.shape[1]:,}",
        lambda: jaxcov.fit(jaxcov.moments(X, max_block_size=28, progress=False), 1.0),
    )


def write_file(path: Path, n: int, p: int) -> None:
    chunk = ar_data(10_000, p, 0.6)
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (n, p)}
        )
        for _ in range(n // len(chunk)):
            chunk.tofile(file)


def run_in_subprocess(case: Callable[[Any], None], argument: object) -> None:
    subprocess.run([sys.executable, __file__, case.__name__, str(argument)], check=True)


if __name__ == "__main__" and len(sys.argv) > 1:
    {"wide": wide, "tune": tune, "factors": factors, "stream": stream}[sys.argv[1]](sys.argv[2])
elif __name__ == "__main__":
    os.environ["JAXCOV_CACHE_DIR"] = ""  # so that every first call compiles
    header("task", "first call", "second call", "peak memory")
    for p in (10_000, 100_000, 1_000_000):
        run_in_subprocess(wide, p)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "X.npy")
        for n in (50_000, 500_000):
            write_file(path, n, 2000)
            run_in_subprocess(stream, path)
    for p in (20_000, 200_000):
        run_in_subprocess(tune, p)
    run_in_subprocess(factors, 30_000)
    print_machine()
