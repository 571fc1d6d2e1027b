"""Time and peak memory for many columns and for many rows. Each case is a process of its own."""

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
    first, again = seconds(work), seconds(work)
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


def alone(case: Callable[[Any], None], argument: object) -> None:
    subprocess.run([sys.executable, __file__, case.__name__, str(argument)], check=True)


if __name__ == "__main__" and len(sys.argv) > 1:
    {"wide": wide, "tune": tune, "stream": stream}[sys.argv[1]](sys.argv[2])
elif __name__ == "__main__":
    header("work", "first call", "second call", "peak memory")
    for p in (10_000, 100_000, 1_000_000):
        alone(wide, p)
    with tempfile.TemporaryDirectory() as folder:
        for n in (50_000, 500_000):
            write_file(path := Path(folder, "X.npy"), n, 2000)
            alone(stream, path)
    for p in (20_000, 200_000):
        alone(tune, p)
    print_machine()
