"""Track the memory maps and resident memory of a long-running process that uses jaxcov.

The process tunes 60 data sets of different shapes, and then repeats a Monte Carlo study. The script
reads ``/proc``, so it needs Linux.
"""

from pathlib import Path

import jax
import numpy as np
import optax
from shared import ar_data, header, print_machine, row

import jaxcov
from jaxcov import simulate

TABLES = 60


def report(label: str) -> None:
    maps = Path("/proc/self/maps").read_text().count("\n")
    status = Path("/proc/self/status").read_text()
    resident = int(status.split("VmRSS:")[1].split()[0]) / 2**20
    row(label, f"{maps:,}", f"{resident:.2f} GiB")


def tune_tables(count: int, rng: np.random.Generator) -> None:
    for _ in range(count):
        n, p = np.exp(rng.uniform(np.log([20, 8]), np.log([1000, 300]))).astype(int)
        jaxcov.estimate(ar_data(n, p, 0.7), "auto", optimizer=optax.adam(0.1), progress=False)


def study() -> None:
    estimators = {"block": lambda X: jaxcov.estimate(X, 1.0)}
    simulate.monte_carlo(jax.random.key(0), simulate.setting1, 50, 50, estimators, replicates=20)


if __name__ == "__main__":
    print_machine()
    header("after", "memory maps", "resident memory")
    rng = np.random.default_rng(0)
    for done in range(10, TABLES + 1, 10):
        tune_tables(10, rng)
        report(f"{done} tables")
    for label, count in [("a study", 1), ("20 repeats of it", 20)]:
        for _ in range(count):
            study()
        report(label)
