"""What spoilt rows cost, with and without `robust_weights`, on the CSV files of `real_data.py`.

Some training rows, chosen at random, are moved six times as far from the mean ("large"), or get
white noise with each column's own standard deviation ("rough"). Each figure is the held-out loss
above that of "auto" on the unspoilt rows.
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
    """How rows are spoilt, and what share of them."""

    kind: str
    share: float

    def __str__(self) -> str:
        return f"{self.share:.0%} {self.kind}" if self.share else self.kind


CASES = [
    Case("unspoilt", 0),
    Case("large", 0.1),
    Case("rough", 0.1),
    Case("large", 0.25),
    Case("rough", 0.25),
]


def spoilt(X: Matrix, case: Case) -> Matrix:
    rng = np.random.default_rng(1)
    rows = rng.permutation(len(X))[: round(case.share * len(X))]
    result = X.copy()
    if case.kind == "large":
        result[rows] += 5 * (X[rows] - X.mean(axis=0))
    else:
        result[rows] += X.std(axis=0) * rng.standard_normal(X[rows].shape)
    return result


def loss_of_auto(train: Matrix, test: Matrix, weights: Matrix | None = None) -> float:
    estimate = jaxcov.tune(train, aweights=weights, progress=False).estimate
    return score(estimate, test - np.asarray(estimate.mean))


def losses_of_min_cov_det(train: Matrix, test: Matrix) -> list[float]:
    """That of its own estimate, and that of "auto" on the rows that it keeps."""
    with warnings.catch_warnings(action="ignore"):
        peer = MinCovDet(random_state=0).fit(train)
    own = score(peer.covariance_, test - peer.location_)
    return [own, loss_of_auto(train, test, peer.support_.astype(float))]


def print_rows(path: Path) -> None:
    X = read(path)
    train, test = split(X, np.arange(len(X)) % 3 == 2)
    train = np.random.default_rng(0).permutation(train - train.mean(axis=0))
    clean = loss_of_auto(train, test)
    for case in CASES:
        rows = spoilt(train, case)
        weights = jaxcov.robust_weights(rows, progress=False)
        losses = [loss_of_auto(rows, test), loss_of_auto(rows, test, weights)]
        is_tall = len(rows) > rows.shape[1]  # or every determinant would be zero
        if is_tall:
            losses += losses_of_min_cov_det(rows, test)
        cells = [f"{loss - clean:.3f}" for loss in losses]
        row(path.stem, case, *cells, *[""] * (4 - len(cells)))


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
    header("data", "rows", "no weights", "`robust_weights`", "`MinCovDet`", "its rows as weights")
    for path in paths:
        print_rows(path)
