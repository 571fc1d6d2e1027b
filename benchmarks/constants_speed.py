"""Time cross-validated constants against plain fits, a whole study, and the reuse of a tuning.

``--release`` names a checkout of release 0.4.0, in which the study is run as a loop of
`monte_carlo` calls for comparison.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from shared import ar_data, header, in_new_process, print_machine, row, seconds, timed_interleaved

import jaxcov

SETUP = """
import json, sys, time
sys.path.insert(0, sys.argv[1])
import jax, jaxcov
from jaxcov import simulate
key = jax.random.key(0)
models = {"setting 1": simulate.setting1, "setting 2": simulate.setting2}
sizes = [(50, 50), (100, 100), (200, 200)]
losses = ["spectral", "frobenius", "kl"]
start = time.perf_counter()
"""
STUDY = """
block = {"block": lambda X: jaxcov.estimate(X, jaxcov.select_lambda0(X))}
simulate.study(key, models, sizes, block, losses=losses, replicates=100)
print(json.dumps([time.perf_counter() - start]))
"""
LOOP = """
options = dict(rule="hard", shifts=1, standardize=False, shrinkage=0.0, loss="frobenius")
block = {"block": lambda X: jaxcov.tune(X, **options)}
for model in models.values():
    for n, p in sizes:
        for loss in losses:
            simulate.monte_carlo(key, model, n, p, block, loss=loss, replicates=100)
print(json.dumps([time.perf_counter() - start]))
"""


def constants() -> None:
    """Time each tuned call on 32 data sets of 200 x 200 under ``jit``, beside an untuned one."""
    batch = jax.device_put(np.stack([ar_data(200, 200, 0.6, seed) for seed in range(32)]))
    pairs: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
        "`select_lambda0(X)` over `estimate(X, 1.0)`": (
            jaxcov.select_lambda0,
            lambda X: jaxcov.estimate(X, 1.0),
        ),
        '`tapering(X, "auto")` over `sample_covariance(X)`': (
            lambda X: jaxcov.tapering(X, "auto"),
            jaxcov.sample_covariance,
        ),
        '`banding(X, "auto")` over `sample_covariance(X)`': (
            lambda X: jaxcov.banding(X, "auto"),
            jaxcov.sample_covariance,
        ),
    }
    header("calls", "tuned", "untuned", "ratio")
    for name, pair in pairs.items():
        tuned, plain = timed_interleaved(*(functools.partial(jax.jit(f), batch) for f in pair))
        row(name, f"{1000 * tuned:.0f} ms", f"{1000 * plain:.0f} ms", f"{tuned / plain:.1f}")


def reuse() -> None:
    """Count the programs that are compiled when a tuning is reused as the rows grow by one."""
    X = ar_data(220, 100, 0.6)
    tuning = jaxcov.tune(X[:200], progress=False)
    compiled = []

    def listen(event: str, duration: float, **details: object) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    each = [
        seconds(lambda n=n: jaxcov.fit(X[:n], tuning.lambda0, **tuning.options))
        for n in range(201, 221)
    ]
    header("reuse of a tuning", "compilations", "first fit", "median fit")
    row("20 numbers of rows", len(compiled), f"{each[0]:.1f} s", f"{1000 * np.median(each):.0f} ms")


def whole_study(release: str | None) -> None:
    (ours,) = in_new_process(SETUP + STUDY, ".")
    header("cold start", "time", "ratio")
    row("`study`", f"{ours:.0f} s", 1)
    if release is not None:
        (loop,) = in_new_process(SETUP + LOOP, release)
        row("a loop of `monte_carlo` and `tune`", f"{loop:.0f} s", f"{loop / ours:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release")
    arguments = parser.parse_args()
    constants()
    reuse()
    whole_study(arguments.release)
    print_machine()
