"""Time jaxcov at λ₀ = 1 in float32, against a NumPy loop and the dense sample covariance.

The column "flop bound" is the time that the products within the band would take at this machine's
matrix multiplication rate, relative to jaxcov's time.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from shared import (
    Matrix,
    ar_data,
    header,
    in_new_process,
    numpy_loop,
    print_machine,
    row,
    timed,
    timed_interleaved,
)

import jaxcov

FIRST_CALL = """
import json, time
start = time.time()
import jax, numpy as np, jaxcov
compiling = []
def listen(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        compiling.append(seconds)
jax.monitoring.register_event_duration_secs_listener(listen)
jaxcov.estimate(np.random.default_rng(0).standard_normal((400, 400), "f4"), 1.0).block_until_ready()
print(json.dumps([time.time() - start, sum(compiling)]))
"""


def first_call() -> None:
    whole, compiling = np.median([in_new_process(FIRST_CALL) for _ in range(7)], axis=0)
    header("a new process's `estimate(X, 1.0)`", "time")
    row("imports included", f"{whole:.1f} s")
    row("compiling", f"{compiling:.1f} s")


def matmul_rate() -> float:
    A = jnp.ones((2000, 2000))
    return 2 * 2000**3 / timed(lambda: jnp.matmul(A, A, precision="highest"))


def compare(
    work: str, host: Matrix, f: Callable[..., object] = jaxcov.fit, peers: bool = True
) -> None:
    """Print the time of ``f(X, 1.0)``, and the times of the baselines as multiples of it."""
    X = jnp.asarray(host)
    ours = timed(lambda: f(X, 1.0), repeats=11)
    blocks = jaxcov.fit(X, 1.0).blocks
    width = (blocks.column_stop - blocks.row_start).max()
    flop_bound = 2 * host.size * width / matmul_rate()
    of_peers = ["", ""]
    if peers:
        sets = host.reshape(-1, *host.shape[-2:])
        covariances = jax.jit(jax.vmap(lambda x: jnp.cov(x, rowvar=False)))
        dense = timed(lambda: covariances(X.reshape(sets.shape)), repeats=3)
        loop = timed(lambda: [numpy_loop(x, 1.0) for x in sets], repeats=3)
        of_peers = [f"{loop / ours:.2f}x", f"{dense / ours:.2f}x"]
    row(work, f"{ours * 1e3:,.0f} ms", *of_peers, f"{flop_bound / ours:.2f}x")


def table() -> None:
    header("task", "time", "NumPy loop", "`jnp.cov`", "flop bound")
    X = ar_data(500, 5000, 0.8)
    compare("`fit`, p = 5,000", X)
    compare("`fit`, p = 20,000", ar_data(500, 20_000, 0.8))
    compare("`fit`, 50 data sets, n = p = 400", ar_data(50 * 400, 400, 0.8).reshape(50, 400, 400))
    compare("`estimate`, p = 5,000", X, jaxcov.estimate)
    compare("`fit`, p = 5,000, white noise", ar_data(500, 5000, 0.0), peers=False)
    soft = functools.partial(jaxcov.fit, rule="soft")
    compare('`fit`, p = 5,000, `rule="soft"`', X, soft, peers=False)
    by_svd = functools.partial(jaxcov.fit, method="svd")
    compare('`fit`, p = 5,000, `method="svd"`', X, by_svd, peers=False)


def growth() -> None:
    narrow = jnp.asarray(ar_data(500, 20_000, 0.8))
    wide = jnp.asarray(ar_data(500, 200_000, 0.8))
    fit = functools.partial(jaxcov.fit, lambda0=1.0)

    def bytes_for(X: jax.Array) -> int:
        use = jax.jit(fit).lower(X).compile().memory_analysis()
        return use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes

    narrow_time, wide_time = timed_interleaved(lambda: fit(narrow), lambda: fit(wide), repeats=5)
    time = wide_time / narrow_time
    memory = bytes_for(wide) / bytes_for(narrow)
    print(f"\np from 20,000 to 200,000: {time:.1f}x the time, {memory:.1f}x the memory")


if __name__ == "__main__":
    first_call()  # before this process reserves the accelerator
    table()
    growth()
    print(f"matmul rate: {matmul_rate() / 1e9:.0f} GFLOP/s")
    print_machine()
