"""What a user of ``"auto"`` waits for, beside an earlier commit. Each case is a new process."""

import argparse
import statistics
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
ends = [finish(X) for _ in range(6)] + [finish(X[:-4, :-5])]
print(json.dumps([ends[0], np.median(np.diff(ends[:-1])), ends[-1] - ends[-2]]))
"""
WIDE = """
import json, sys
from shared import ar_data, seconds
import jaxcov
X = ar_data(int(sys.argv[1]), int(sys.argv[2]), 0.6)
print(json.dumps([seconds(lambda: jaxcov.fit(X, "auto", progress=False))]))
"""


def small(package: Path, table: Path) -> list[float]:
    start = time.time()
    first_end, repeat, nearby = in_new_process(SMALL, package, table)
    return [first_end - start, repeat, nearby]


def compare(earlier: Path, csv: Path | None) -> None:
    X = ar_data(239, 365, 0.8) if csv is None else np.loadtxt(csv, delimiter=",", skiprows=1)
    np.save(table := earlier / "X.npy", X)
    rounds = [[small(package, table) for package in (ROOT, earlier)] for _ in range(3)]
    header("work", "now", "earlier", "earlier / now")

    def report(work: str, now: float, before: float) -> None:
        row(work, f"{now:.1f} s", f"{before:.1f} s", f"{before / now:.2f}x")

    names = "a new process's first call", "a repeat", "4 rows and 5 columns fewer"
    for case, name in enumerate(names):
        report(name, *(statistics.median(one[side][case] for one in rounds) for side in (0, 1)))
    for n, p in [(500, 5000), (200, 100_000)]:
        times = (in_new_process(WIDE, package, n, p)[0] for package in (ROOT, earlier))
        report(f'the first `fit(X, "auto")`, n = {n}, p = {p:,}', *times)
    print_machine()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path, help="the small table; simulated by default")
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    arguments = parser.parse_args()
    with earlier_checkout(arguments.against) as folder:
        compare(folder, arguments.csv)
