"""Time tuning with learnt tapers: against the graphical lasso, and on a table with many columns."""

import argparse
from pathlib import Path

import numpy as np
from real_data import read, split
from shared import graphical_lasso, header, in_new_process, print_machine, row, seconds, timed

import jaxcov

WIDE = """
import json
import jax, numpy as np, jaxcov
from shared import ar_data, peak_memory, seconds, timed
p = 5000
X = ar_data(100, p, 0.8)[:, np.random.default_rng(0).permutation(p)]
X += np.random.default_rng(1).standard_normal((100, 1), np.float32)
fit = seconds(lambda: jaxcov.fit(X, "auto", geometry=jaxcov.Unordered(), progress=False))
peak = peak_memory()
A = np.random.default_rng(0).standard_normal((p, p), np.float32)
print(json.dumps([fit, peak, timed(lambda: A @ A, repeats=3)]))
"""


def against_graphical_lasso(path: Path, limit: float) -> None:
    X = read(path)
    train, _ = split(X, np.arange(len(X)) % 3 == 2)
    train = np.random.default_rng(0).permutation(train)
    ours = timed(lambda: jaxcov.tune(train, progress=False), repeats=3)
    results = []
    theirs = seconds(lambda: results.append(graphical_lasso(train, limit)))
    bound = "over " if results[0] is None else ""
    header("data", 'a repeat of `"auto"`', "`GraphicalLassoCV`", "ratio")
    row(path.stem, f"{ours:.1f} s", f"{bound}{theirs:.0f} s", f"{bound}{theirs / ours:.0f}")


def wide() -> None:
    fit, peak, product = in_new_process(WIDE)
    header("`Unordered()`", "first call", "in products of 5,000 x 5,000 matrices", "peak memory")
    row("100 x 5,000", f"{fit:.0f} s", f"{fit / product:.0f}", f"{peak / 2**30:.1f} GiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="a CSV file, as for real_data.py")
    parser.add_argument("--limit", type=float, default=600, help="seconds for the graphical lasso")
    arguments = parser.parse_args()
    wide()
    if arguments.file:
        against_graphical_lasso(arguments.file, arguments.limit)
    print_machine()
