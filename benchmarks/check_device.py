"""Check jaxcov's results on the default JAX device against the NumPy reference, then time it."""

import sys
from collections.abc import Iterator

import jax
import numpy as np
import speed
from numpy.typing import ArrayLike
from shared import ROOT, header, print_machine, row, seconds

import jaxcov
from jaxcov import simulate

sys.path.append(str(ROOT / "tests"))
import reference

TOLERANCE = 1e-3


def checks() -> Iterator[tuple[str, ArrayLike, ArrayLike]]:
    """Yield the name of each check, the result on the device and the reference result."""
    X = reference.ar_data(100, 1200)
    options = {"rule": "soft", "shrinkage": 0.5}
    yield "the hard rule", jaxcov.estimate(X, 1.0), reference.estimate(X, 1.0)
    est = jaxcov.fit(X, 1.0, **options)
    Sigma = reference.estimate(X, 1.0, **options)
    yield "the soft rule", est, Sigma
    yield '`method="svd"`', jaxcov.estimate(X, 1.0, method="svd", **options), Sigma
    yield "products", est @ X.T, Sigma @ X.T
    yield "solves", est.solve(X.T), np.linalg.solve(Sigma, X.T)
    whitened = np.linalg.solve(np.linalg.cholesky(Sigma), (X - X.mean(axis=0)).T).T
    yield "whitening", est.whiten(X), whitened
    rows = reference.hide(X[:4], 0.2)
    log_prob, _, filled = reference.condition_on_observed(X.mean(axis=0), Sigma, rows)
    yield "log-likelihood with missing values", est.log_prob(rows, nan_policy="omit"), log_prob
    yield "imputation", est.impute(rows), filled

    small = X[:, :40]
    batch = np.stack([small, X[:, 40:80]])
    yield "a batch", jaxcov.estimate(batch, 1.0), [reference.estimate(x, 1.0) for x in batch]
    incomplete = reference.hide(small, 0.2)
    a = np.linspace(1, 3, len(X))
    found = jaxcov.estimate(incomplete, 1.0, nan_policy="omit", aweights=a, **options)
    yield (
        "missing values and weights",
        found,
        reference.estimate_with_missing(incomplete, 1.0, aweights=a, **options),
    )

    tuning = jaxcov.tune(small, folds=5, factors=0, progress=False)
    chosen = tuning.options | {
        "lambda0": float(tuning.lambda0),
        "shrinkage": float(tuning.shrinkage),
    }
    yield "the tuned estimate", tuning.estimate, reference.estimate(small, **chosen)
    folds = [(small[np.arange(100) % 5 != k], small[k::5]) for k in range(5)]
    losses = [reference.score(reference.estimate(x, **chosen), x, y) for x, y in folds]
    yield "the tuned held-out loss", tuning.loss, np.mean(losses) + np.log(2 * np.pi) / 2

    truth = reference.toeplitz(0.8 ** np.arange(120))
    both = {"device": lambda X: jaxcov.fit(X, 1.0), "host": lambda X: reference.estimate(X, 1.0)}
    errors = simulate.monte_carlo(jax.random.key(0), truth, 60, 120, both, replicates=8).errors
    yield "Monte Carlo", errors["device"], errors["host"]


def all_agree() -> bool:
    header("check", "error, relative to the largest entry", "")
    passed = []
    for name, found, expected in checks():
        error = np.max(np.abs(np.asarray(found) - expected)) / np.max(np.abs(expected))
        passed.append(error <= TOLERANCE)
        row(name, f"{error:.0e}", "ok" if passed[-1] else "WRONG")
    return all(passed)


if __name__ == "__main__":
    print_machine()
    if not all_agree():
        sys.exit("Some results are wrong on this device, so nothing was timed.")
    speed.table()
    X = reference.ar_data(239, 365)
    first, again = (seconds(lambda: jaxcov.estimate(X, "auto", progress=False)) for _ in range(2))
    print(f'\n`estimate(X, "auto")`, n = 239, p = 365: {first:.1f} s, then {again:.2f} s')
