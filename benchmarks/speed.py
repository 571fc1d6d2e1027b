"""The estimator at a fixed λ₀ against its peers: float32, λ₀ = 1, AR(0.8), input on the device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from shared import ar_data, first_call, header, numpy_loop, print_machine, row, timed
from sklearn.covariance import ledoit_wolf

import jaxcov


def compare(work: str, ours: float, peer_name: str, peer: float) -> None:
    row(work, f"{ours * 1e3:,.0f} ms", peer_name, f"{peer * 1e3:,.0f} ms", f"{peer / ours:.2f}x")


def matmul_rate() -> float:
    A = jnp.ones((2000, 2000))
    return 2 * 2000**3 / timed(lambda: jnp.matmul(A, A, precision="highest"))


def one_data_set(p: int, rate: float) -> None:
    host = ar_data(500, p, 0.8)
    X, repeats = jnp.asarray(host), 7 if p <= 5000 else 3
    fit, work = timed(lambda: jaxcov.fit(X, 1.0), 15), f"`fit`, p = {p:,}"
    cov = timed(lambda: jnp.cov(X, rowvar=False), repeats)
    compare(work, fit, "NumPy loop", timed(lambda: numpy_loop(host, 1.0), repeats))
    compare(work, fit, "`jnp.cov`", cov)
    compare(work, fit, '`method="svd"`', timed(lambda: jaxcov.fit(X, 1.0, method="svd"), repeats))
    blocks = jaxcov.fit(X, 1.0).blocks
    width = (blocks.column_stop - blocks.row_start).max()
    compare(work, fit, "the band's flops at the matmul rate", 2 * 500 * p * width / rate)
    if p <= 5000:
        compare(work, fit, "`ledoit_wolf`", timed(lambda: ledoit_wolf(host), 3))
        compare(f"`estimate`, p = {p:,}", timed(lambda: jaxcov.estimate(X, 1.0)), "`jnp.cov`", cov)
        np.testing.assert_allclose(jaxcov.estimate(X, 1.0), numpy_loop(host, 1.0), atol=1e-4)


def batch() -> None:
    host = ar_data(200 * 400, 400, 0.8).reshape(200, 400, 400)
    X = jnp.asarray(host)
    loop = timed(lambda: [numpy_loop(one, 1.0) for one in host], 3)
    compare(
        "`estimate`, 200 data sets, n = p = 400",
        timed(lambda: jaxcov.estimate(X, 1.0), 3),
        "NumPy loop",
        loop,
    )


def growth() -> None:
    fit, times, sizes = jax.jit(lambda X: jaxcov.fit(X, 1.0, k0=8)), [], []
    for p in (5000, 50_000):
        X = jnp.asarray(ar_data(500, p, 0.8))
        times.append(timed(functools.partial(jaxcov.fit, X, 1.0, k0=8), 15))
        use = fit.lower(X).compile().memory_analysis()
        sizes.append(use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes)
    time, memory = times[1] / times[0], sizes[1] / sizes[0]
    print(f"\np from 5,000 to 50,000: {time:.1f}x the time, {memory:.1f}x the memory")


if __name__ == "__main__":
    data = "np.random.default_rng(0).standard_normal((400, 400), 'f4')"
    first_call(data, 1.0, repeats=5)  # before this process takes the accelerator
    print_machine()
    rate = matmul_rate()
    print(f"matmul rate: {rate / 1e9:.0f} GFLOP/s")
    header("work (n = 500 unless given)", "jaxcov", "peer", "its time", "peer / jaxcov")
    one_data_set(5000, rate)
    one_data_set(20_000, rate)
    batch()
    growth()
