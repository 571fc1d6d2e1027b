"""Measure how the time and memory of `Estimate.condition` and `Estimate.eigh` grow with p.

Each figure is the median over five new processes, and the two values of p are run alternately.

The estimate is fitted to 100 rows of AR(0.8) plus three factors, with a taper length of 64. Ten
rows are conditioned on noisy observations of the same tenth of their entries.
"""

import numpy as np
from shared import header, in_new_process, print_machine, row

WORK = """
import json, sys
import numpy as np
import jaxcov
from shared import ar_data, peak_memory, timed
p, rng = int(sys.argv[2]), np.random.default_rng(0)
X = ar_data(100, p, 0.8)
X += rng.standard_normal((100, 3), "f4") @ rng.standard_normal((3, p), "f4") / 2
target = {"3 factors + sample, taper 64": 0.99, "diagonal": 0.01}
est = jaxcov.fit(X, 9.0, shrinkage=1, target=target)
rows = np.where(rng.random(p) < 0.1, X[:10], np.nan)
work = {"condition": lambda: est.condition(rows, noise=0.1).std, "eigh": lambda: est.eigh(10)}
print(json.dumps([timed(work[sys.argv[1]], 3), peak_memory()]))
"""

if __name__ == "__main__":
    header("task", "p = 10,000", "p = 100,000", "ratio", "peak memory")
    for name, work in [("`condition` with `.std`", "condition"), ("`eigh(10)`", "eigh")]:
        runs = [[in_new_process(WORK, work, p) for p in (10_000, 100_000)] for _ in range(5)]
        (small, _), (large, peak) = np.median(runs, axis=0)
        row(
            name,
            f"{small:.2f} s",
            f"{large:.2f} s",
            f"{large / small:.1f}x",
            f"{peak / 2**30:.2f} GiB",
        )
    print_machine()
