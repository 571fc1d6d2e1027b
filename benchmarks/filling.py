"""Measure how well conditioning on a tenth of a spatial field predicts the rest of it.

The script reads the same .npz files as ``fields.py``, and splits them in the same way. In each test
row a different random tenth of the columns is observed without noise. The other columns are
predicted from the Gaussian with the training mean and an estimated covariance.

jaxcov's estimate is "auto" with the geometry, in float64, conditioned by `Estimate.condition`.
Ledoit-Wolf and Gaspari-Cohn localisation are conditioned by the dense formulas. Localisation has a
radius for each axis and a ridge, which are chosen by cross-validated likelihood, as in "auto".

The error is the root mean squared error over the hidden entries, divided by the square root of the
mean column variance in the training rows. The coverage is the fraction of the hidden entries that
lie inside their central 90 % prediction intervals.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
import scipy.stats
from field_peers import localisation
from fields import geometry, split
from peers import PEERS
from shared import Matrix, header, row

import jaxcov

HALF_WIDTH = scipy.stats.norm.ppf(0.95)


def observed_mask(shape: tuple[int, ...]) -> Matrix:
    """Return a mask that selects a random tenth of each row."""
    count = max(1, round(shape[1] / 10))
    return np.random.default_rng(0).permuted(np.indices(shape)[1] < count, axis=1)


def condition(Sigma: Matrix, centred: Matrix, observed: Matrix) -> tuple[Matrix, Matrix]:
    """Return each entry's mean and standard deviation, given the observed entries of its row."""
    means = []
    variances = []
    for x, given in zip(centred, observed, strict=True):
        lower = np.linalg.cholesky(Sigma[np.ix_(given, given)])
        whitened = scipy.linalg.solve_triangular(lower, np.c_[Sigma[given], x[given]], lower=True)
        means.append(whitened[:, -1] @ whitened[:, :-1])
        variances.append(np.diag(Sigma) - np.sum(whitened[:, :-1] ** 2, axis=0))
    return np.array(means), np.sqrt(np.maximum(variances, 0))


def measure(path: Path) -> tuple[list[float], list[float]]:
    """Return the errors and the coverages of Ledoit-Wolf, localisation and jaxcov."""
    train, test, layout = split(path)
    observed = observed_mask(test.shape)
    centre = train.mean(axis=0)
    peers = PEERS["Ledoit-Wolf"](train), localisation(train, layout)
    predictions = [condition(Sigma, test, observed) for Sigma in peers]
    with jax.enable_x64(True):
        estimate = jaxcov.tune(train, geometry=geometry(layout), progress=False).estimate
        given = estimate.condition(np.where(observed, test + centre, np.nan))
        predictions.append((np.asarray(given.mean) - centre, np.asarray(given.std)))
    unit = np.sqrt(train.var(axis=0, ddof=1).mean())
    errors = []
    coverages = []
    for mean, std in predictions:
        residuals = np.abs(mean - test)[~observed]
        errors.append(np.sqrt(np.mean(residuals**2)) / unit)
        coverages.append(np.mean(residuals <= HALF_WIDTH * std[~observed]))
    return errors, coverages


def report(name: str, errors: list[float], coverages: list[float]) -> None:
    row(name, *(f"{error:.3f}" for error in errors), *(f"{coverage:.1%}" for coverage in coverages))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.npz"))
    if not paths:
        parser.error("the folder has no .npz files")
    names = ("Ledoit-Wolf", "Gaspari-Cohn", '`"auto"`')
    results = []
    header("data", *(f"{figure}: {name}" for figure in ("error", "coverage") for name in names))
    for path in paths:
        results.append(measure(path))
        report(path.stem, *results[-1])
    report("mean", *np.mean(results, axis=0))


if __name__ == "__main__":
    main()
