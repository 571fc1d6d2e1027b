"""`tune` against the least that a dense search costs, and what a first-time user waits for."""

import argparse
import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from shared import ar_data, new_process, print_machine, seconds, timed

import jaxcov


def first_call(csv):
    load = f"np.loadtxt({csv!r}, delimiter=',', skiprows=1)"
    simulate = "np.random.default_rng(0).standard_normal((239, 365)); X += np.roll(X, 1, 1)"
    data = f"import numpy as np; X = {load if csv else simulate}; "
    programs = [
        data + "import jax.numpy as jnp; jnp.cov(X, rowvar=False).block_until_ready()",
        data + "import jaxcov; jaxcov.estimate(X, 'auto').block_until_ready()",
    ]
    runs = [[seconds(functools.partial(new_process, code)) for code in programs] for _ in range(3)]
    cov, ours = map(statistics.median, zip(*runs, strict=True))
    print(f"a new process: {ours:.1f} s, {ours / cov:.1f}x one with jnp.cov ({cov:.1f} s)")


def against_dense():
    X = jnp.asarray(ar_data(500, 5000, 0.6))
    ours = timed(lambda: jaxcov.tune(X, progress=False), 3)
    Sigma, held_out = jaxcov.estimate(X, 1.0, shrinkage=0.3), X[:100].T
    host = np.asfortranarray(Sigma), np.asfortranarray(held_out)

    def score(linalg, Sigma, rows):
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
    small = timed(lambda: jaxcov.tune(X, k0=8, progress=False), 1)
    wide = jnp.asarray(ar_data(500, 20_000, 0.6))
    print(
        f"p = 20,000: {timed(lambda: jaxcov.tune(wide, k0=8, progress=False), 1) / small:.1f}x the time"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", help="data for the new process; simulated by default")
    first_call(parser.parse_args().csv)
    print_machine()
    against_dense()
