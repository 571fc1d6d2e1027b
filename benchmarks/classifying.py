"""Measure the accuracy of linear discriminant analysis with jaxcov's estimate and few rows.

The script reads the labelled files under a folder: CSV files with a ``label`` column, and .npz
files (see ``fields.py``) with a ``labels`` array. An .npz file is cropped and flattened, and its
geometry is ignored. The first 208 non-constant columns are used.

Each split draws 60 or 150 training rows, equally from the classes, and tests on all other rows. A
size is skipped unless every class has three training rows and five test rows. The classes have
equal priors, and the accuracy is averaged over classes and splits.

The baseline is scikit-learn's ``LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")``. The
other classifiers start from jaxcov's "auto" estimate, in float64, of the training rows minus their
class means, and modify it as follows:

  means by column     soft-threshold each class mean's offset from the overall mean, in units of
                      its standard error, as in nearest shrunken centroids
  means by component  do the same along the eigenvectors of the estimated correlation matrix
  diagonal, half      average the estimate and its diagonal
  diagonal, chosen    take a weighted average of the estimate and its diagonal

The thresholds and the weight maximise the five-fold cross-validated accuracy on the training rows.
Each fold refits the means and the covariance, with options tuned once on all training rows.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from shared import Matrix, header, row
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score

import jaxcov

SIZES = (60, 150)
COLUMNS = 208
THRESHOLDS = 0, 0.25, 0.5, 1, 1.5, 2
WEIGHTS = 0, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 1


def labelled(folder: Path) -> Iterator[tuple[str, Matrix, Matrix]]:
    """Yield each labelled file's name, its rows, and their classes numbered from zero."""
    for path in [*sorted(folder.rglob("*.csv")), *sorted(folder.rglob("*.npz"))]:
        if path.suffix == ".csv":
            table = pd.read_csv(path)
            labels = table.pop("label") if "label" in table else None
            X = table.to_numpy()
        else:
            with np.load(path) as file:
                labels = file.get("labels")
                X = file["X"][:, *(slice(*limits) for limits in file.get("crop", ()))]
        if labels is not None:
            X = X.reshape(len(X), -1).astype(float)
            X = X[:, np.ptp(X, axis=0) > 0][:, :COLUMNS]
            yield path.stem, X, np.unique(labels, return_inverse=True)[1]


def stratified_order(y: Matrix, seed: int) -> Matrix:
    """Return a random permutation of the rows that cycles through the classes."""
    order = np.random.default_rng(seed).permutation(len(y))
    rank_in_class = pd.Series(y[order]).groupby(y[order]).cumcount()
    return order[np.argsort(rank_in_class.to_numpy(), kind="stable")]


def class_means(X: Matrix, y: Matrix) -> Matrix:
    return np.array([X[y == k].mean(axis=0) for k in range(y.max() + 1)])


class Model(NamedTuple):
    """A linear discriminant, with the eigendecomposition of its correlation matrix."""

    centre: Matrix
    scale: Matrix
    offsets: Matrix
    errors: Matrix  # each class's standard error for an offset of unit variance
    values: Matrix
    vectors: Matrix

    @classmethod
    def of(cls, X: Matrix, y: Matrix, estimate: jaxcov.Estimate) -> "Model":
        n = len(y)
        counts = np.bincount(y)
        centre = X.mean(axis=0)
        Sigma = np.asarray(estimate) * (n - 1) / (n - len(counts))
        scale = np.sqrt(np.diag(Sigma))
        offsets = (class_means(X, y) - centre) / scale
        errors = np.sqrt(1 / counts - 1 / n)[:, None]
        return cls(centre, scale, offsets, errors, *np.linalg.eigh(Sigma / np.outer(scale, scale)))

    def predict(self, X: Matrix) -> Matrix:
        rotated = self.offsets @ self.vectors
        slopes = rotated / self.values
        Z = (X - self.centre) / self.scale @ self.vectors
        return np.argmax(Z @ slopes.T - np.sum(slopes * rotated, axis=1) / 2, axis=1)


def soft(x: Matrix, threshold: Matrix) -> Matrix:
    return x - np.clip(x, -threshold, threshold)


def by_column(model: Model, threshold: float) -> Model:
    return model._replace(offsets=soft(model.offsets, threshold * model.errors))


def by_component(model: Model, threshold: float) -> Model:
    rotated = soft(model.offsets @ model.vectors, threshold * model.errors * np.sqrt(model.values))
    return model._replace(offsets=rotated @ model.vectors.T)


def toward_diagonal(model: Model, weight: float) -> Model:
    return model._replace(values=(1 - weight) * model.values + weight)


VARIANTS: dict[str, tuple[Callable[[Model, float], Model], Sequence[float]]] = {
    '`"auto"`': (toward_diagonal, [0]),
    "means by column": (by_column, THRESHOLDS),
    "means by component": (by_component, THRESHOLDS),
    "diagonal, half": (toward_diagonal, [0.5]),
    "diagonal, chosen": (toward_diagonal, WEIGHTS),
}


def models(X: Matrix, y: Matrix) -> tuple[Model, list[tuple[Model, Matrix]]]:
    """Fit a model to all rows, and five more, each paired with the fold that it leaves out."""
    shuffled = np.random.default_rng(0).permutation(len(y))  # so that each fold mixes the classes
    tuning = jaxcov.tune((X - class_means(X, y)[y])[shuffled], progress=False)
    folds = []
    for fold in np.array_split(np.arange(len(y)), 5):
        rows = np.delete(X, fold, axis=0)
        classes = np.delete(y, fold)
        centred = rows - class_means(rows, classes)[classes]
        estimate = jaxcov.fit(centred, tuning.lambda0, **tuning.options)
        folds.append((Model.of(rows, classes, estimate), fold))
    return Model.of(X, y, tuning.estimate), folds


def accuracies(X: Matrix, y: Matrix, n: int, seed: int) -> list[float]:
    """Return the test accuracy of scikit-learn's classifier and of each variant, on one split."""
    train, test = np.split(stratified_order(y, seed), [n])
    priors = np.full(y.max() + 1, 1 / (y.max() + 1))
    peer = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto", priors=priors)
    classifiers = [peer.fit(X[train], y[train])]
    model, folds = models(X[train], y[train])
    for shrink, amounts in VARIANTS.values():
        correct = [
            sum(np.sum(shrink(m, a).predict(X[train[fold]]) == y[train[fold]]) for m, fold in folds)
            for a in amounts
        ]
        classifiers.append(shrink(model, amounts[np.argmax(correct)]))
    return [balanced_accuracy_score(y[test], each.predict(X[test])) for each in classifiers]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=3)
    arguments = parser.parse_args()
    cases = [
        (name, X, y, n)
        for name, X, y in labelled(arguments.folder)
        for n in SIZES
        if 3 <= n / (y.max() + 1) <= np.bincount(y).min() - 5
    ]
    if not cases:
        parser.error("the folder has no labelled files with enough rows")
    jax.config.update("jax_enable_x64", True)
    header("data", "classes", "rows x columns", "scikit-learn", *VARIANTS)
    results = []
    for name, X, y, n in cases:
        results.append([accuracies(X, y, n, seed) for seed in range(arguments.splits)])
        means = np.mean(results[-1], axis=0)
        row(name, y.max() + 1, f"{n} x {X.shape[1]}", *(f"{mean:.3f}" for mean in means))
    row("mean", "", "", *(f"{mean:.3f}" for mean in np.mean(results, axis=(0, 1))))


if __name__ == "__main__":
    main()
