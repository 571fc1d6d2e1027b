"""Run a demo that simulates data, estimates its covariance, and prints the estimation errors."""

import argparse

import jax
import numpy as np
from jax import Array

import jaxcov
from jaxcov import simulate

_N = 100
_P = 100
_RHO = 0.7


def _show(call: str, Sigma: Array, truth: Array) -> None:
    error = np.linalg.norm(np.asarray(Sigma) - np.asarray(truth), 2)
    print(f"   {call:<42}spectral error {error:.2f}", flush=True)


def _tuned_blocks(X: Array) -> Array:
    return jaxcov.estimate(X, jaxcov.select_lambda0(X))


def _main() -> None:
    argparse.ArgumentParser(prog="python -m jaxcov", description=__doc__).parse_args()
    # The text is ASCII, so that it prints in any encoding.
    device = jax.devices()[0]
    print(f"device: {device.platform} ({device.device_kind}), JAX {jax.__version__}")
    print(f"data: n={_N} rows, p={_P} columns, covariance {_RHO} ** |i - j|", flush=True)
    key = jax.random.key(0)
    truth = simulate.autoregressive(None, _P, _RHO)
    X = simulate.sample(key, truth, _N)

    print("\n1. Cai and Yuan's estimator, at their lambda0 = 6")
    _show("sample_covariance(X)", jaxcov.sample_covariance(X), truth)
    _show("estimate(X, 6)", jaxcov.estimate(X, 6), truth)

    print("\n2. The same estimator, with lambda0 chosen from the data")
    lambda0 = jaxcov.select_lambda0(X)
    _show(f"estimate(X, select_lambda0(X) = {lambda0:.2f})", jaxcov.estimate(X, lambda0), truth)

    print("\n3. A Monte Carlo study, which tunes on each data set", flush=True)
    estimators = {
        "sample covariance": jaxcov.sample_covariance,
        "lambda0 = 6": lambda X: jaxcov.estimate(X, 6),
        "tuned lambda0": _tuned_blocks,
    }
    print(simulate.study(key, {f"AR({_RHO})": truth}, [(_N, _P)], estimators, replicates=100))

    print('\n4. "auto", which also shrinks toward a cross-validated target', flush=True)
    _show('estimate(X, "auto")', jaxcov.estimate(X, "auto"), truth)


if __name__ == "__main__":
    _main()
