"""Measure held-out likelihood and imputation error on real data with missing values.

The script reads a folder of CSV files. For the likelihood, the baselines are Ledoit-Wolf after
mean imputation and after nearest-neighbour imputation. For the imputation error, 15 % of the
observed entries are hidden at random, and the baselines are those two imputers.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
from shared import Matrix, header, print_machine, row
from sklearn.covariance import LedoitWolf
from sklearn.impute import KNNImputer, SimpleImputer

import jaxcov

NEIGHBOURS = (1, 2, 3, 5, 10, 20, 40)


def score(mean: Matrix, Sigma: Matrix, test: Matrix) -> float:
    """Return the Gaussian negative log-likelihood of the observed entries, per entry."""
    total = 0.0
    Sigma = np.asarray(Sigma, float)
    for x in test - np.asarray(mean, float):
        observed = ~np.isnan(x)
        part = Sigma[np.ix_(observed, observed)]
        total += (
            x[observed] @ np.linalg.solve(part, x[observed])
            + np.linalg.slogdet(2 * np.pi * part)[1]
        )
    return total / (2 * np.sum(~np.isnan(test)))


def neighbours() -> list[KNNImputer]:
    return [KNNImputer(n_neighbors=k, weights="distance") for k in NEIGHBOURS]


def likelihoods(name: str, X: Matrix) -> None:
    held_out = np.arange(len(X)) % 3 == 2
    X = X[:, np.nanstd(X[~held_out], axis=0) > 0]
    train = np.random.default_rng(0).permutation(X[~held_out])
    test = X[held_out]

    def after(imputer: KNNImputer | SimpleImputer) -> float:
        model = LedoitWolf().fit(imputer.fit_transform(train))
        return score(model.location_, model.covariance_, test)

    est = jaxcov.fit(train, "auto", nan_policy="omit")
    scores = [after(SimpleImputer()), after(KNNImputer()), min(map(after, neighbours()))]
    scores.append(score(est.mean, est, test))
    row(name, f"{np.isnan(X).mean():.0%}", *(f"{x:.3f}" for x in scores))


def imputations(name: str, X: Matrix) -> None:
    hidden = (np.random.default_rng(0).random(X.shape) < 0.15) & ~np.isnan(X)
    given = np.where(hidden, np.nan, X)

    def error(filled: Matrix) -> float:
        return float(np.sqrt(np.mean((filled - X)[hidden] ** 2)))

    errors = [error(x.fit_transform(given)) for x in (SimpleImputer(), KNNImputer(), *neighbours())]
    ours = error(jaxcov.fit(given, "auto", nan_policy="omit").impute(given))
    row(name, *(f"{x:.4g}" for x in (*errors[:2], min(errors[2:]), ours)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="CSV files; missing values are empty cells or NaN"
    )
    folder = parser.parse_args().folder
    read = functools.partial(np.genfromtxt, delimiter=",", skip_header=1)
    tables = {path.stem: read(path) for path in sorted(folder.glob("*.csv"))}
    header("data", "missing", "means", "5 neighbours", "best neighbours", '`"auto"`')
    for name, X in tables.items():
        likelihoods(name, X)
    header("data", "means", "5 neighbours", "best neighbours", "`impute`")
    for name, X in tables.items():
        imputations(name, X)
    print_machine()
