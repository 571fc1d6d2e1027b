"""What a user of ``"auto"`` waits for, beside an earlier commit. Each case is a new process."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from shared import (
    RELEASE,
    ROOT,
    ar_data,
    earlier_checkout,
    header,
    in_new_process,
    print_machine,
    row,
)

SMALL = """
import json, sys, time
import numpy as np
X = np.load(sys.argv[1])
import jaxcov
def finish(X):
    jaxcov.estimate(X, "auto", progress=False).block_until_ready()
    return time.time()
start = time.time()
ends = [finish(X) for _ in range(4)]
print(json.dumps([ends[0], ends[0] - start, np.median(np.diff(ends))]))
"""
WIDE = """
import json, sys
import numpy as np
from shared import ar_data, seconds
import jaxcov
X = ar_data(200, int(sys.argv[1]), 0.8)
X[np.random.default_rng(0).random(X.shape) < float(sys.argv[2])] = np.nan
def fit():
    return jaxcov.fit(X, "auto", nan_policy="omit", progress=False)
print(json.dumps([seconds(fit), seconds(fit)]))
"""


def small(package: Path, table: Path, store: str) -> list[float]:
    start = time.time()
    first_end, first, repeat = in_new_process(SMALL, package, table, store=store)
    return [first_end - start, first, repeat]


def report(work: str, now: float, before: float) -> None:
    row(work, f"{now:.1f} s", f"{before:.1f} s", f"{before / now:.2f}x")


def compare(earlier: Path, csv: Path | None, rounds: int) -> None:
    X = ar_data(239, 365, 0.8) if csv is None else np.loadtxt(csv, delimiter=",", skiprows=1)
    np.save(table := earlier / "X.npy", X)

    def one_round() -> list[list[float]]:
        with tempfile.TemporaryDirectory() as store:
            return [small(package, table, store) for package in (ROOT, ROOT, earlier)]

    ever, later, before = np.median([one_round() for _ in range(rounds)], axis=0)
    for name, now in [("the first call ever", ever), ("a later process's first call", later)]:
        report(name, now[1], before[1])
        report("the same from the start of Python", now[0], before[0])
    report("a repeat", later[2], before[2])


def wide(earlier: Path) -> None:
    for p, missing in [(20_000, 0), (20_000, 0.1)]:
        times = [in_new_process(WIDE, package, p, missing) for package in (ROOT, earlier)]
        for call, (now, before) in zip(("first", "repeat"), zip(*times, strict=True), strict=True):
            report(f"n = 200, p = {p:,}, {missing:.0%} missing, {call}", now, before)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path, help="the small table; simulated by default")
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--small", action="store_true", help="leave out the wide tables")
    arguments = parser.parse_args()
    header("work", "now", "earlier", "earlier / now")
    with earlier_checkout(arguments.against) as folder:
        compare(folder, arguments.csv, arguments.rounds)
        if not arguments.small:
            wide(folder)
    print_machine()
