"""What a user of ``"auto"`` waits for, beside an earlier commit.

First calls are made in new processes. Repeats take turns in one, so that drift hits both alike.
"""

import argparse
import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from shared import (
    RELEASE,
    ROOT,
    Matrix,
    ar_data,
    earlier_checkout,
    earlier_package,
    header,
    in_new_process,
    in_turns,
    print_machine,
    row,
    timed,
)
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


def report(work: str, now: float, before: float) -> None:
    row(work, f"{now:.1f} s", f"{before:.1f} s", f"{before / now:.2f}x")


def first_calls(earlier: Path, X: Matrix, rounds: int) -> None:
    np.save(table := earlier / "X.npy", X)

    def first_call(package: Path, store: str) -> list[float]:
        launched = time.time()
        start, end = in_new_process(FIRST_CALL, package, table, store=store)
        return [end - start, end - launched]

    def one_round() -> list[list[float]]:
        with tempfile.TemporaryDirectory() as store:
            return [first_call(package, store) for package in (ROOT, ROOT, earlier)]

    ever, later, before = np.median([one_round() for _ in range(rounds)], axis=0)
    for name, now in [("the first call ever", ever), ("a later process's first call", later)]:
        report(name, now[0], before[0])
        report("the same from the start of Python", now[1], before[1])


def repeat(work: str, earlier: Any, name: str, X: Matrix, repeats: int, **options: Any) -> None:
    calls = (
        functools.partial(getattr(package, name), X, "auto", progress=False, **options)
        for package in (jaxcov, earlier)
    )
    report(work, *in_turns(*calls, repeats=repeats))


def wide(earlier: Any) -> None:
    X = ar_data(200, 20_000, 0.8)
    repeat("`fit`, n = 200, p = 20,000, a repeat", earlier, "fit", X, 5)
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    repeat("the same with 10 % missing", earlier, "fit", X, 1, nan_policy="omit")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path, help="the small table; simulated by default")
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--small", action="store_true", help="leave out the wide tables")
    arguments = parser.parse_args()
    csv = arguments.csv
    X = ar_data(239, 365, 0.8) if csv is None else np.loadtxt(csv, delimiter=",", skiprows=1)
    header("work", "now", "earlier", "earlier / now")
    with earlier_checkout(arguments.against) as folder:
        first_calls(folder, X, arguments.rounds)
    with earlier_package(arguments.against) as earlier:
        repeat("a repeat", earlier, "estimate", X, 7)
        if not arguments.small:
            wide(earlier)
    print(f"\nLedoit-Wolf on the small table: {timed(lambda: ledoit_wolf(X)) * 1e3:.0f} ms")
    print_machine()
