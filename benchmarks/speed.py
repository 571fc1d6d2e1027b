"""The estimator at a fixed λ₀ against its peers and an earlier commit, in float32 at λ₀ = 1."""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from shared import (
    RELEASE,
    ROOT,
    ar_data,
    earlier_checkout,
    earlier_package,
    header,
    in_new_process,
    in_turns,
    numpy_loop,
    print_machine,
    row,
    timed,
)

import jaxcov

FIRST_CALL = """
import json, time
start = time.time()
import jax, numpy as np, jaxcov
compiling = []
def listen(event, seconds, **_):
    compiling.append(seconds * event.endswith("backend_compile_duration"))
jax.monitoring.register_event_duration_secs_listener(listen)
jaxcov.estimate(np.random.default_rng(0).standard_normal((400, 400), "f4"), 1.0).block_until_ready()
print(json.dumps([time.time() - start, sum(compiling)]))
"""


def first_call(commit: str) -> None:
    with earlier_checkout(commit) as folder:
        runs = [[in_new_process(FIRST_CALL, x) for x in (ROOT, folder)] for _ in range(7)]
    header("a new process's `estimate(X, 1.0)`", "now", "earlier", "earlier / now")
    for name, (now, before) in zip(
        ("imports included", "compiling"), np.median(runs, axis=0).T, strict=True
    ):
        row(name, f"{now:.1f} s", f"{before:.1f} s", f"{before / now:.2f}x")


def matmul_rate() -> float:
    A = jnp.ones((2000, 2000))
    return 2 * 2000**3 / timed(lambda: jnp.matmul(A, A, precision="highest"))


def compare(
    work: str, host: Any, earlier: Any, name: str = "fit", peers: bool = True, **options: Any
) -> None:
    """One row of times, the others' as multiples of ours."""
    X, (*_, n, p) = jnp.asarray(host), host.shape
    libraries = (jaxcov,) if earlier is None else (jaxcov, earlier)
    ours, *before = in_turns(
        *(functools.partial(getattr(x, name), X, 1.0, **options) for x in libraries)
    )
    blocks, loop, cov = jaxcov.fit(X, 1.0).blocks, None, None
    floor = 2 * host.size * (blocks.column_stop - blocks.row_start).max() / matmul_rate()
    if peers:
        sets, sample = host.reshape(-1, n, p), jax.jit(jax.vmap(lambda x: jnp.cov(x, rowvar=False)))
        cov = timed(lambda: sample(X.reshape(sets.shape)), 3)
        loop = timed(lambda: [numpy_loop(x, 1.0) for x in sets], 3)
    others = (before[0] if before else None, loop, cov, floor)
    row(work, f"{ours * 1e3:,.0f} ms", *("" if x is None else f"{x / ours:.2f}x" for x in others))


def table(earlier: Any) -> None:
    header("work", "time", "earlier", "NumPy loop", "`jnp.cov`", "the floor")
    X = ar_data(500, 5000, 0.8)
    compare("`fit`, p = 5,000", X, earlier)
    compare("`fit`, p = 20,000", ar_data(500, 20_000, 0.8), earlier)
    compare(
        "`fit`, 50 data sets, n = p = 400",
        ar_data(50 * 400, 400, 0.8).reshape(50, 400, 400),
        earlier,
    )
    compare("`estimate`, p = 5,000", X, earlier, "estimate")
    compare("`fit`, p = 5,000, white noise", ar_data(500, 5000, 0.0), earlier, peers=False)
    compare('`fit`, p = 5,000, `rule="soft"`', X, earlier, peers=False, rule="soft")
    compare('`fit`, p = 5,000, `method="svd"`', X, earlier, peers=False, method="svd")


def growth() -> None:
    tables = [jnp.asarray(ar_data(500, p, 0.8)) for p in (20_000, 200_000)]
    fit, sizes = functools.partial(jaxcov.fit, lambda0=1.0), []
    times = in_turns(*(functools.partial(fit, X) for X in tables), repeats=5)
    for X in tables:
        use = jax.jit(fit).lower(X).compile().memory_analysis()
        sizes.append(use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes)
    time, memory = times[1] / times[0], sizes[1] / sizes[0]
    print(f"\np from 20,000 to 200,000: {time:.1f}x the time, {memory:.1f}x the memory")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    commit = parser.parse_args().against
    first_call(commit)  # before this process takes the accelerator
    with earlier_package(commit) as earlier:
        table(earlier)
    growth()
    print(f"matmul rate: {matmul_rate() / 1e9:.0f} GFLOP/s")
    print_machine()
