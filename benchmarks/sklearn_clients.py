"""Measure the refit time of jaxcov's scikit-learn estimators and their accuracy in a classifier.

The script times twenty fits with the same number of rows, and twenty with different numbers. Given
a CSV file with a ``label`` column, it also cross-validates linear discriminant analysis on it.
"""

import argparse
import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd
from shared import ar_data, header, print_machine, row, seconds
from sklearn.covariance import EmpiricalCovariance, LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score

from jaxcov.sklearn import BlockThresholdCovariance, BlockThresholdCovarianceCV


def twenty_fits(model: Any, sizes: Sequence[int]) -> float:
    jax.clear_caches()
    data = [ar_data(n, 60, 0.8, seed).astype(float) for seed, n in enumerate(sizes)]
    return seconds(lambda: [model.fit(X).covariance_ for X in data])


def refits() -> None:
    header("estimator", "n = 100", "n = 90 to 109", "ratio")
    for model in (
        BlockThresholdCovariance(1.0, rule="soft", shrinkage=0.1),
        BlockThresholdCovarianceCV(),
    ):
        time = functools.partial(twenty_fits, model)
        time([100])  # the first run in a process also pays for imports
        same = time([100] * 20)
        nearby = time(range(90, 110))
        row(f"`{model}`", f"{same:.1f} s", f"{nearby:.1f} s", f"{nearby / same:.2f}x")


def discriminant_analysis(csv: str) -> None:
    table = pd.read_csv(csv)
    y = table.pop("label").to_numpy()
    X = table.to_numpy(float)
    cv = RepeatedStratifiedKFold(n_splits=10, n_repeats=5, random_state=0)
    header("covariance", "accuracy", "range over 5 repeats")
    for covariance in (EmpiricalCovariance(), LedoitWolf(), BlockThresholdCovarianceCV()):
        lda = LinearDiscriminantAnalysis("lsqr", covariance_estimator=covariance)
        means = cross_val_score(lda, X, y, cv=cv, error_score="raise").reshape(5, 10).mean(axis=1)
        row(f"`{covariance}`", f"{means.mean():.3f}", f"{means.min():.3f} to {means.max():.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?")
    csv = parser.parse_args().csv
    os.environ["JAXCOV_CACHE_DIR"] = ""  # so that compilation is part of every timing
    print_machine()
    refits()
    if csv:
        discriminant_analysis(csv)
