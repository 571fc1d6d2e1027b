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


class Losses(NamedTuple):
    """The loss of "auto" with each choice of weights, and that of the peer's own estimate."""

    plain: float
    robust: float
    sound_rows: float
    peer: float | None = None
    rows_of_peer: float | None = None


UNSPOILT = Case("unspoilt", 0)
SHARES = (0.1, 0.25)
KINDS = ("large", "rough")
CASES = [UNSPOILT, *(Case(kind, share) for share in SHARES for kind in KINDS)]

Results = dict[str, dict[Case, Losses]]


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
    """The loss of the peer's own estimate, and that of "auto" on the rows that it keeps."""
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
        rows = spoilt(train, case)
        is_sound = np.all(rows == train, axis=1)
        robust = jaxcov.robust_weights(rows, progress=False)
        losses = [loss_of_auto(rows, test, x) for x in (None, robust, is_sound.astype(float))]
        is_tall = len(rows) > rows.shape[1]  # or every determinant would be zero
        if is_tall:
            losses += losses_of_min_cov_det(rows, test)
        results[case] = Losses(*(loss - clean for loss in losses))
    return results


def cells(*losses: float | None) -> list[str]:
    return [f"{loss:z.3f}" for loss in losses]


def print_share(results: Results, share: float) -> None:
    """Print the table for one share of spoilt rows. The least share's has the unspoilt too."""
    cases = [Case(kind, share) for kind in KINDS]
    with_unspoilt = share == min(SHARES)
    names = [name for case in cases for name in (f"{case}: no weights", "`robust_weights`")]
    header("data", *names, "the sound rows alone", *["unspoilt: `robust_weights`"] * with_unspoilt)
    for name, found in results.items():
        losses = [loss for case in cases for loss in (found[case].plain, found[case].robust)]
        losses.append(found[cases[0]].sound_rows)  # both kinds spoil the same rows
        if with_unspoilt:
            losses.append(found[UNSPOILT].robust)
        row(name, *cells(*losses))


def print_peer(results: Results) -> None:
    header("data", "rows", "`robust_weights`", "`MinCovDet`", "its rows as weights")
    for name, found in results.items():
        for case, losses in found.items():
            if losses.peer is not None:
                row(name, case, *cells(losses.robust, losses.peer, losses.rows_of_peer))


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
    for share in SHARES:
        print_share(results, share)
    print_peer(results)
