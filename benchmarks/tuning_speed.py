"""`tune` against the least that a dense search costs, and what a first-time user waits for."""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from shared import Matrix, ar_data, first_call, print_machine, timed

import jaxcov


def against_dense() -> None:
    X = jnp.asarray(ar_data(500, 5000, 0.6))
    ours = timed(lambda: jaxcov.tune(X, progress=False), 3)
    Sigma, held_out = jaxcov.estimate(X, 1.0, shrinkage=0.3), X[:100].T
    host = np.asfortranarray(Sigma), np.asfortranarray(held_out)

    def score(linalg: Any, Sigma: Matrix, rows: Matrix) -> Any:
        lower = linalg.cholesky(Sigma, lower=True, check_finite=False)
        return linalg.solve_triangular(lower, rows, lower=True, check_finite=False)

    in_jax = jax.jit(functools.partial(score, jax.scipy.linalg))
    print(f"tune, n = 500, p = 5,000: {ours:.1f} s")
    for name, f in [
        ("JAX", lambda: in_jax(Sigma, held_out)),
        ("SciPy", lambda: score(scipy.linalg, *host)),
    ]:
        dense = 100 * timed(f, 9)
        print(f"  100 dense Choleskys with solves in {name}: {dense:.1f} s, {dense / ours:.1f}x")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", help="data for the new process; simulated by default")
    csv = parser.parse_args().csv
    simulated = "np.random.default_rng(0).standard_normal((239, 365)); X += np.roll(X, 1, 1)"
    first_call(f"np.loadtxt({csv!r}, delimiter=',', skiprows=1)" if csv else simulated, "auto", 3)
    print_machine()
    against_dense()
