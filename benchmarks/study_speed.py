"""The paper's two n = p = 400 panels, compilation included, against a NumPy loop over data sets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from shared import Matrix, numpy_loop, print_machine, seconds, spectral_norm, taper_weights

import jaxcov
from jaxcov import simulate

N = P = 400
REPLICATES = 200
BANDWIDTHS = [jaxcov.tapering_bandwidth(N, alpha) for alpha in (0.2, 0.4, 0.6, 0.8, 1)]


def with_jaxcov() -> None:
    estimators = {"block": lambda X: jaxcov.estimate(X, 6)}
    estimators |= {f"k={k}": functools.partial(jaxcov.tapering, k=k) for k in BANDWIDTHS}
    for model in (simulate.setting1, simulate.setting2):
        results = simulate.monte_carlo(
            jax.random.key(0), model, N, P, estimators, replicates=REPLICATES
        )
        print("jaxcov medians", np.median(list(results.errors.values()), axis=1).round(2))


def with_numpy(dtype: Any, norm: Callable[[Matrix], Any]) -> None:
    """The weights are made once, and all estimators share one sample covariance."""
    rng, identity = np.random.default_rng(0), np.eye(P, dtype=dtype)
    index = np.arange(P, dtype=dtype)
    decay = np.triu(1 / np.maximum(abs(index[:, None] - index), 1) ** 2, 1)
    weights = [taper_weights(P, k).astype(dtype) for k in BANDWIDTHS]

    def draw(setting: int) -> tuple[Matrix, Matrix]:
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

    for setting in (1, 2):
        errors = []
        for _ in range(REPLICATES):
            Sigma, X = draw(setting)
            S = np.cov(X, rowvar=False, dtype=dtype)
            estimates = [numpy_loop(X, 6, S), *(S * w for w in weights)]
            errors.append([norm(estimate - Sigma) for estimate in estimates])
        print("NumPy medians ", np.median(errors, axis=0).round(2))


if __name__ == "__main__":
    print_machine()
    print(f"jaxcov: {(ours := seconds(with_jaxcov)):.1f} s")
    for name, dtype, norm in [
        ("plain NumPy (float64, np.linalg.norm)", np.float64, lambda A: np.linalg.norm(A, 2)),
        ("tuned NumPy (float32, eigvalsh)", np.float32, spectral_norm),
    ]:
        loop = seconds(functools.partial(with_numpy, dtype, norm))
        print(f"{name}: {loop:.1f} s, {loop / ours:.1f}x")
