"""Measure how much outliers degrade the estimate, with and without `robust_weights`.

The script reads the CSV files of ``real_data.py``, and contaminates a random subset of the training
rows. A "scaled" outlier is moved six times as far from the mean. A "noisy" outlier gets additive
white noise with each column's standard deviation. Each figure is the held-out loss minus that of
"auto" on the uncontaminated training rows.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from peers import score
from real_data import read, split
from shared import Matrix, header, row
from sklearn.covariance import MinCovDet

import jaxcov


class Case(NamedTuple):
    """The kind of outlier, and the fraction of the rows that are outliers."""

    kind: str
    fraction: float

    def __str__(self) -> str:
        return f"{self.fraction:.0%} {self.kind}" if self.fraction else self.kind


class Losses(NamedTuple):
    """The loss of "auto" with each choice of weights, and that of `MinCovDet`'s own estimate."""

    unweighted: float
    robust: float
    inliers_only: float
    peer: float | None = None
    support_of_peer: float | None = None


CLEAN = Case("no outliers", 0)
FRACTIONS = (0.1, 0.25)
KINDS = ("scaled", "noisy")
CASES = [CLEAN, *(Case(kind, fraction) for fraction in FRACTIONS for kind in KINDS)]

Results = dict[str, dict[Case, Losses]]


def contaminate(X: Matrix, case: Case) -> Matrix:
    rng = np.random.default_rng(1)
    rows = rng.permutation(len(X))[: round(case.fraction * len(X))]
    result = X.copy()
    if case.kind == "scaled":
        result[rows] += 5 * (X[rows] - X.mean(axis=0))
    else:
        result[rows] += X.std(axis=0) * rng.standard_normal(X[rows].shape)
    return result


def loss_of_auto(train: Matrix, test: Matrix, weights: Matrix | None = None) -> float:
    estimate = jaxcov.tune(train, aweights=weights, progress=False).estimate
    return score(estimate, test - np.asarray(estimate.mean))


def losses_of_min_cov_det(train: Matrix, test: Matrix) -> list[float]:
    """Return the loss of `MinCovDet`'s estimate, and that of "auto" on the rows in its support."""
    with warnings.catch_warnings(action="ignore"):
        peer = MinCovDet(random_state=0).fit(train)
    own = score(peer.covariance_, test - peer.location_)
    return [own, loss_of_auto(train, test, peer.support_.astype(float))]


def losses_on(path: Path) -> dict[Case, Losses]:
    X = read(path)
    train, test = split(X, np.arange(len(X)) % 3 == 2)
    train = np.random.default_rng(0).permutation(train - train.mean(axis=0))
    clean = loss_of_auto(train, test)
    results = {}
    for case in CASES:
        rows = contaminate(train, case)
        is_inlier = np.all(rows == train, axis=1)
        robust = jaxcov.robust_weights(rows, progress=False)
        losses = [loss_of_auto(rows, test, x) for x in (None, robust, is_inlier.astype(float))]
        is_tall = len(rows) > rows.shape[1]  # otherwise every determinant would be zero
        if is_tall:
            losses += losses_of_min_cov_det(rows, test)
        results[case] = Losses(*(loss - clean for loss in losses))
    return results


def cells(*losses: float | None) -> list[str]:
    return [f"{loss:z.3f}" for loss in losses]


def print_fraction(results: Results, fraction: float) -> None:
    """Print the table for one fraction of outliers; the first table adds the outlier-free case."""
    cases = [Case(kind, fraction) for kind in KINDS]
    with_clean = fraction == min(FRACTIONS)
    names = [name for case in cases for name in (f"{case}: no weights", "`robust_weights`")]
    header("data", *names, "inliers only", *["no outliers: `robust_weights`"] * with_clean)
    for name, found in results.items():
        losses = [loss for case in cases for loss in (found[case].unweighted, found[case].robust)]
        losses.append(found[cases[0]].inliers_only)  # both kinds contaminate the same rows
        if with_clean:
            losses.append(found[CLEAN].robust)
        row(name, *cells(*losses))


def print_peer(results: Results) -> None:
    header("data", "outliers", "`robust_weights`", "`MinCovDet`", "its support as weights")
    for name, found in results.items():
        for case, losses in found.items():
            if losses.peer is not None:
                row(name, case, *cells(losses.robust, losses.peer, losses.support_of_peer))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="the files to use; all by default")
    arguments = parser.parse_args()
    paths = [arguments.folder / f"{name}.csv" for name in arguments.names]
    paths = paths or sorted(arguments.folder.glob("*.csv"))
    if not paths:
        parser.error("the folder has no CSV files")
    jax.config.update("jax_enable_x64", True)
    results = {path.stem: losses_on(path) for path in paths}
    for fraction in FRACTIONS:
        print_fraction(results, fraction)
    print_peer(results)
