"""Run a demo that simulates data, estimates its covariance, and prints the estimation errors."""

import argparse
import time

import jax
import numpy as np

import jaxcov
from jaxcov import simulate


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxcov", description=__doc__)
    parser.parse_args()
    n = 200
    p = 300
    rho = 0.7
    device = jax.devices()[0]
    print(f"device: {device.platform} ({device.device_kind}), JAX {jax.__version__}")
    print(f"data: n={n} rows, p={p} columns, covariance {rho} ** |i - j|\n", flush=True)
    truth = simulate.autoregressive(None, p, rho)
    X = simulate.sample(jax.random.key(0), truth, n)

    start = time.perf_counter()
    tuning = jaxcov.tune(X)
    print(f"{tuning}\n  tuned in {time.perf_counter() - start:.0f} s, compilation included\n")
    thresholding_only = jaxcov.estimate(X, tuning.lambda0, rule="soft", shifts=8)
    estimates = {  # the labels are ASCII, so that they print in any encoding
        'estimate(X, "auto")': tuning.estimate.to_dense(),
        "thresholding only, tuned lambda0": thresholding_only,
        "estimate(X, 6), as in the paper": jaxcov.estimate(X, 6),
        "sample covariance": jaxcov.sample_covariance(X),
    }
    print(f"{'error against the truth':<33}{'spectral':>10}{'Frobenius':>11}")
    for name, Sigma in estimates.items():
        error = np.asarray(Sigma - truth)
        print(f"{name:<33}{np.linalg.norm(error, 2):>10.2f}{np.linalg.norm(error):>11.2f}")


if __name__ == "__main__":
    _main()
