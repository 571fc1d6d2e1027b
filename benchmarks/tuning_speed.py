"""Time ``"auto"`` on its first call, with and without cached programs, and on repeated calls.

Each first call runs in a new process.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from shared import Matrix, ar_data, header, in_new_process, print_machine, row, timed
from sklearn.covariance import ledoit_wolf

import jaxcov

FIRST_CALL = """
import json, sys, time
import numpy as np
X = np.load(sys.argv[1])
import jaxcov
start = time.time()
jaxcov.estimate(X, "auto", progress=False).block_until_ready()
print(json.dumps([start, time.time()]))
"""


class FirstCall(NamedTuple):
    """The seconds until the first result, counted from the call and from the start of Python."""

    from_call: float
    from_start: float


def report(work: str, seconds: float) -> None:
    row(work, f"{seconds:.1f} s")


def first_call(table: Path, store: str) -> FirstCall:
    launched = time.time()
    start, end = in_new_process(FIRST_CALL, table, store=store)
    return FirstCall(from_call=end - start, from_start=end - launched)


def first_calls(X: Matrix, rounds: int) -> None:
    cold = []
    warm = []
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "X.npy"
        np.save(table, X)
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as store:
                cold.append(first_call(table, store))
                warm.append(first_call(table, store))
    for name, calls in [("first call, empty cache", cold), ("first call, warm cache", warm)]:
        report(name, np.median([call.from_call for call in calls]))
        report("the same from the start of Python", np.median([call.from_start for call in calls]))


def wide() -> None:
    X = ar_data(200, 20_000, 0.8)
    complete = timed(lambda: jaxcov.fit(X, "auto", progress=False), repeats=5)
    report("`fit`, n = 200, p = 20,000, repeated call", complete)
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    with_missing = timed(
        lambda: jaxcov.fit(X, "auto", progress=False, nan_policy="omit"), repeats=1
    )
    report("the same with 10 % missing", with_missing)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path, help="the small table; simulated by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--small", action="store_true", help="leave out the wide tables")
    arguments = parser.parse_args()
    csv = arguments.csv
    X = ar_data(239, 365, 0.8) if csv is None else np.loadtxt(csv, delimiter=",", skiprows=1)
    header("task", "time")
    first_calls(X, arguments.rounds)
    report("repeated call", timed(lambda: jaxcov.estimate(X, "auto", progress=False)))
    if not arguments.small:
        wide()
    print(f"\nLedoit-Wolf on the small table: {timed(lambda: ledoit_wolf(X)) * 1e3:.0f} ms")
    print_machine()
