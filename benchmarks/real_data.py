"""Held-out likelihood on a folder of CSV files, each with a header row and ordered columns.

A column named ``label`` is a class, whose mean is subtracted. Of the first 300 rows and 401
columns, every third row is held out. The score is the negative log-likelihood per row and variable.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from shared import Matrix, graphical_lasso, header, row, taper_weights
from sklearn.covariance import ledoit_wolf, oas

import jaxcov


def split(path: Path) -> tuple[Matrix, Matrix]:
    table = pd.read_csv(path)
    if "label" in table:
        labels = table.pop("label")
        table = table - table.groupby(labels).transform("mean")
    X = table.to_numpy(float)[:300, :401]
    held_out = np.arange(len(X)) % 3 == 2
    return X[~held_out], X[held_out]


def scores(Sigma: Matrix, centred: Matrix, shrinkages: Any = (0,)) -> Matrix:
    """The score of ``Sigma`` at each shrinkage toward its diagonal; infinite where indefinite."""
    Sigma, gamma = np.asarray(Sigma, float), np.array(shrinkages)[:, None]
    scale = np.sqrt(np.diag(Sigma)).clip(1e-150)
    values, vectors = np.linalg.eigh(Sigma / np.outer(scale, scale))
    values = (1 - gamma) * values + gamma
    squares, safe = np.mean((centred / scale @ vectors) ** 2, axis=0), values.clip(1e-7)
    loss = np.mean(np.log(2 * np.pi * safe * scale**2) + squares / safe, axis=1) / 2
    return np.where(values.min(axis=1) > 1e-7, loss, np.inf)


def tapering_cv(X: Matrix) -> Matrix:
    """Tapering with shrinkage, both chosen by five interleaved folds."""
    (n, p), shrinkages = X.shape, np.geomspace(1e-4, 0.99, 30)
    bandwidths = np.unique(np.geomspace(2, 2 * p, 24).round())
    S, losses = np.cov(X, rowvar=False), np.zeros((len(bandwidths), len(shrinkages)))
    for (i, k), fold in itertools.product(enumerate(bandwidths), range(5)):
        train, test = X[np.arange(n) % 5 != fold], X[fold::5]
        tapered = np.cov(train, rowvar=False) * taper_weights(p, k)
        losses[i] += scores(tapered, test - train.mean(axis=0), shrinkages)
    for i, k in enumerate(bandwidths):
        losses[i, np.isinf(scores(S * taper_weights(p, k), 0 * X, shrinkages))] = np.inf
    i, j = np.unravel_index(losses.argmin(), losses.shape)
    tapered = S * taper_weights(p, bandwidths[i])
    return (1 - shrinkages[j]) * tapered + shrinkages[j] * np.diag(np.diag(S))


PEERS = {
    "Ledoit-Wolf": lambda X: ledoit_wolf(X)[0],
    "OAS": lambda X: oas(X)[0],
    "`GraphicalLassoCV`": graphical_lasso,
    "tapering, cross-validated": tapering_cv,
    "λ₀ = 6": lambda X: jaxcov.estimate(X, 6),
}


def cell(Sigma: Matrix | None, centred: Matrix) -> str:
    if Sigma is None:
        return "did not finish"
    return f"{score:.3f}" if np.isfinite(score := scores(Sigma, centred)[0]) else "singular"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    if not (paths := sorted(parser.parse_args().folder.glob("*.csv"))):
        parser.error("the folder has no CSV files")
    header("data", *PEERS, '`"auto"`', "its `k0`, `max_block_size`")
    for path in paths:
        train, test = split(path)
        tuning, centred = jaxcov.tune(train, progress=False), test - train.mean(axis=0)
        estimates = [*(peer(train) for peer in PEERS.values()), tuning.estimate]
        chosen = f"{tuning.k0}, {tuning.max_block_size:g}"
        row(path.stem, *(cell(Sigma, centred) for Sigma in estimates), chosen)
