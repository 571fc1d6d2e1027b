"""Time jaxcov's Monte Carlo study at n = p = 400 against the same study written in NumPy.

The script also compares `monte_carlo` with a Python loop when λ₀ is tuned on each data set.
"""

import functools
import os
import tempfile

import jax
import numpy as np
from shared import (
    Matrix,
    header,
    in_new_process,
    numpy_loop,
    print_machine,
    row,
    seconds,
    spectral_norm,
    taper_weights,
)

import jaxcov

N = P = 400
REPLICATES = 200  # the default of monte_carlo
BANDWIDTHS = [jaxcov.tapering_bandwidth(N, alpha) for alpha in (0.2, 0.4, 0.6, 0.8, 1)]


PANEL = f"""
import functools, json, sys
import jax, jaxcov
from shared import seconds
estimators = {{"block": lambda X: jaxcov.estimate(X, 6)}}
estimators |= {{f"k={{k}}": functools.partial(jaxcov.tapering, k=k) for k in {BANDWIDTHS}}}
model = getattr(jaxcov.simulate, "setting" + sys.argv[1])
def panel():
    jaxcov.simulate.monte_carlo(jax.random.key(0), model, {N}, {P}, estimators)
print(json.dumps([seconds(panel), seconds(panel)]))
"""


def with_numpy(setting: int) -> list[list[float]]:
    """Run the study in float32 NumPy, reusing the taper weights and each sample covariance."""
    dtype = np.float32
    rng = np.random.default_rng(0)
    identity = np.eye(P, dtype=dtype)
    index = np.arange(P, dtype=dtype)
    decay = np.triu(1 / np.maximum(abs(index[:, None] - index), 1) ** 2, 1)
    weights = [taper_weights(P, k).astype(dtype) for k in BANDWIDTHS]

    def draw() -> tuple[Matrix, Matrix]:
        while True:
            if setting == 1:
                A = 0.6 * rng.random((P, P), dtype) * decay
                Sigma = identity + A + A.T
            else:
                A = rng.standard_normal((P, P), dtype) * decay
                Sigma = A + A.T - 1.1 * np.linalg.eigvalsh(A + A.T)[0] * identity
            try:
                return Sigma, rng.standard_normal((N, P), dtype) @ np.linalg.cholesky(Sigma).T
            except np.linalg.LinAlgError:
                continue

    errors = []
    for _ in range(REPLICATES):
        Sigma, X = draw()
        S = np.cov(X, rowvar=False, dtype=dtype)
        estimates = [numpy_loop(X, 6, S), *(S * w for w in weights)]
        errors.append([spectral_norm(estimate - Sigma) for estimate in estimates])
    return errors


def panels() -> None:
    header("task", "time", "NumPy loop")
    for setting in (1, 2):
        with tempfile.TemporaryDirectory() as store:
            first_ever, _ = in_new_process(PANEL, setting, store=store)
            later_first, again = in_new_process(PANEL, setting, store=store)
        loop = seconds(functools.partial(with_numpy, setting))
        times = {
            "first call, empty cache": first_ever,
            "first call, warm cache": later_first,
            "repeated call": again,
        }
        for call, ours in times.items():
            row(f"setting {setting}, {call}", f"{ours:.1f} s", f"{loop / ours:.1f}x")


def tuned(replicates: int = 50, size: int = 100) -> None:
    """Time tuning λ₀ on each data set, in one compiled program and in a Python loop."""
    truth = jaxcov.simulate.autoregressive(None, size, 0.6)
    key = jax.random.key(0)
    tune = functools.partial(jaxcov.tune, target="diagonal", progress=False)

    def study() -> None:
        jaxcov.simulate.monte_carlo(key, truth, size, size, {"tuned": tune}, replicates=replicates)

    def loop() -> None:
        for one in jax.random.split(key, replicates):
            spectral_norm(
                np.asarray(tune(jaxcov.simulate.sample(one, truth, size)).estimate) - truth
            )

    header("λ₀ tuned on each data set", "`monte_carlo`", "a loop of `tune`", "loop / `monte_carlo`")
    for call in ("first call", "repeated call"):
        ours = seconds(study)
        theirs = seconds(loop)
        row(call, f"{ours:.1f} s", f"{theirs:.1f} s", f"{theirs / ours:.2f}x")


if __name__ == "__main__":
    panels()
    os.environ["JAXCOV_CACHE_DIR"] = ""
    tuned()
    print_machine()
