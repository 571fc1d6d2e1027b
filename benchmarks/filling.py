"""Filling in a field from a tenth of it, on the folder of .npz files that ``fields.py`` reads.

The training and test rows are those of ``fields.py``. Each test row reveals its own random tenth of
the columns, without noise, and the rest are predicted by the Gaussian with the training mean and an
estimate of the covariance. jaxcov's is "auto" with the geometry, in float64, and it is conditioned
by `Estimate.condition`. The peers are conditioned by the dense formulas. Gaspari-Cohn localisation
has a radius for each axis and a ridge, chosen like "auto" by cross-validated likelihood.

The error is the root mean square over the hidden entries, divided by the root of the columns' mean
variance in training. Cover is the share of those entries inside their central 90 % intervals.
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


def revealed(shape: tuple[int, ...]) -> Matrix:
    """True for a random tenth of each row."""
    count = max(1, round(shape[1] / 10))
    return np.random.default_rng(0).permuted(np.indices(shape)[1] < count, axis=1)


def condition(Sigma: Matrix, centred: Matrix, seen: Matrix) -> tuple[Matrix, Matrix]:
    """Each entry's mean and standard deviation, given those of its row that were seen."""
    means = []
    variances = []
    for x, given in zip(centred, seen, strict=True):
        lower = np.linalg.cholesky(Sigma[np.ix_(given, given)])
        white = scipy.linalg.solve_triangular(lower, np.c_[Sigma[given], x[given]], lower=True)
        means.append(white[:, -1] @ white[:, :-1])
        variances.append(np.diag(Sigma) - np.sum(white[:, :-1] ** 2, axis=0))
    return np.array(means), np.sqrt(np.maximum(variances, 0))


def measure(path: Path) -> tuple[list[float], list[float]]:
    """The errors and the covers of Ledoit-Wolf, localisation and jaxcov."""
    train, test, layout = split(path)
    seen = revealed(test.shape)
    centre = train.mean(axis=0)
    peers = PEERS["Ledoit-Wolf"](train), localisation(train, layout)
    predictions = [condition(Sigma, test, seen) for Sigma in peers]
    with jax.enable_x64(True):
        estimate = jaxcov.tune(train, geometry=geometry(layout), progress=False).estimate
        given = estimate.condition(np.where(seen, test + centre, np.nan))
        predictions.append((np.asarray(given.mean) - centre, np.asarray(given.std)))
    unit = np.sqrt(train.var(axis=0, ddof=1).mean())
    errors = []
    covers = []
    for mean, std in predictions:
        misses = np.abs(mean - test)[~seen]
        errors.append(np.sqrt(np.mean(misses**2)) / unit)
        covers.append(np.mean(misses <= HALF_WIDTH * std[~seen]))
    return errors, covers


def report(name: str, errors: list[float], covers: list[float]) -> None:
    row(name, *(f"{error:.3f}" for error in errors), *(f"{cover:.1%}" for cover in covers))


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
    header("data", *(f"{figure}: {name}" for figure in ("error", "cover") for name in names))
    for path in paths:
        results.append(measure(path))
        report(path.stem, *results[-1])
    report("mean", *np.mean(results, axis=0))


if __name__ == "__main__":
    main()
