"""Compare the held-out likelihood of jaxcov and other estimators on real, ordered variables.

The script reads a folder of CSV files, each with a header row. A column named ``label`` gives each
row's class, and the class means are subtracted. Of the first 300 rows and 401 columns, every third
row is held out, and the others are shuffled. Columns that are constant in the training rows are
dropped. The score is the negative log-likelihood per row and variable.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from peers import PEERS, score
from shared import Matrix, header, row

import jaxcov


def read(path: Path) -> Matrix:
    table = pd.read_csv(path)
    if "label" in table:
        labels = table.pop("label")
        table = table - table.groupby(labels).transform("mean")
    return table.to_numpy(float)[:300, :401]


def split(X: Matrix, held_out: Matrix) -> tuple[Matrix, Matrix]:
    """Return the training rows, and the test rows minus the training mean."""
    X = X[:, np.ptp(X[~held_out], axis=0) > 0]
    return X[~held_out], X[held_out] - X[~held_out].mean(axis=0)


def against_peers(path: Path) -> None:
    X = read(path)
    train, test = split(X, np.arange(len(X)) % 3 == 2)
    train = np.random.default_rng(0).permutation(train)
    peers = [score(peer(train), test) for peer in PEERS.values()]
    tuned_in_float32 = jaxcov.tune(train, progress=False)
    with jax.enable_x64(True):
        blocks_only = score(jaxcov.tune(train, target="diagonal", progress=False).estimate, test)
        tuning = jaxcov.tune(train, progress=False)
        ours = score(tuning.estimate, test)
    in_float32 = f"{score(tuned_in_float32.estimate, test):.3f}" + "*" * (
        "x64" in (tuned_in_float32.advice or "")
    )
    cells = [f"{x:.3f}" for x in (*peers, blocks_only, ours, min(peers) - ours)]
    row(path.stem, *cells, in_float32, f"{1 - float(tuning.shrinkage):.2f}")


def in_time_order(path: Path) -> None:
    X = read(path)
    train, test = split(X, np.arange(len(X)) >= 2 * len(X) // 3)
    tuning, interleaved = (jaxcov.tune(train, folds=folds, progress=False) for folds in (None, 5))
    uncorrected = jaxcov.tune(train, regions=0, progress=False)
    estimates = [PEERS["Ledoit-Wolf"](train)]
    estimates += [each.estimate for each in (interleaved, uncorrected, tuning)]
    row(path.stem, *(f"{score(Sigma, test):.3f}" for Sigma in estimates), tuning.folds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--in-order", nargs="+", metavar="NAME", help="predict these files' last third instead"
    )
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.glob("*.csv"))
    if arguments.in_order:
        header("data", "Ledoit-Wolf", "`folds=5`", "`regions=0`", '`"auto"`', "chosen folds")
        for name in arguments.in_order:
            in_time_order(arguments.folder / f"{name}.csv")
    elif paths:
        ours = (
            '`target="diagonal"`',
            '`"auto"`',
            "margin over the best",
            "in float32",
            "weight of the blocks",
        )
        header("data", *PEERS, *ours)
        for path in paths:
            against_peers(path)
    else:
        parser.error("the folder has no CSV files")
