"""Compare jaxcov with other estimators on real data whose columns have no order.

likelihood FILE ...   The held-out negative log-likelihood per row and variable of each CSV file,
                      by the protocol of ``real_data.py``.
portfolio FILE ...    The risk of the minimum-variance portfolio on later days. Each CSV file holds
                      returns, with one row for each day in time order. A window of a third of the
                      days gives the weights for the days after it, and moves forward 20 times.
discriminant [FOLDER] The accuracy of linear discriminant analysis on scikit-learn's bundled data
                      sets, and on the labelled files in the folder (see ``classifying.py``).

The last two print each estimator's result, and then the paired difference between
``geometry=Unordered()`` and each competitor, with its standard error.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from classifying import SIZES, class_means, labelled, stratified_order
from peers import PEERS, Sample, score
from real_data import read, split
from shared import Matrix, header, row
from sklearn import datasets
from sklearn.metrics import balanced_accuracy_score

import jaxcov

Estimator = Callable[[Matrix], Matrix]

WINDOWS = 20
SPLITS = 10
WITHOUT_ORDER = ("Ledoit-Wolf", "OAS", "nonlinear", "factors")


def auto(X: Matrix) -> Matrix:
    return np.asarray(jaxcov.tune(X, progress=False).estimate, float)


def unordered(X: Matrix) -> Matrix:
    return np.asarray(jaxcov.tune(X, geometry=jaxcov.Unordered(), progress=False).estimate, float)


def standardised_ledoit_wolf(X: Matrix) -> Matrix:
    """Apply Ledoit-Wolf to the standardised columns, and return to the units of ``X``."""
    sample = Sample.of(X)
    return PEERS["Ledoit-Wolf"](sample.standardize(X)) * np.outer(sample.scale, sample.scale)


COMPETITORS: dict[str, Estimator] = {
    "Ledoit-Wolf": PEERS["Ledoit-Wolf"],
    "standardised Ledoit-Wolf": standardised_ledoit_wolf,
    "factors": PEERS["factors"],
}
DIFFERENCES = [f"minus {name}" for name in COMPETITORS]


def likelihood(paths: Sequence[Path]) -> None:
    ours = ('`"auto"`', '`"auto"` in float32', "`Unordered()` in float32")
    header("data", "training rows x columns", *WITHOUT_ORDER, *ours)
    for path in paths:
        X = read(path)
        train, test = split(X, np.arange(len(X)) % 3 == 2)
        train = np.random.default_rng(0).permutation(train)
        estimates = [PEERS[name](train) for name in WITHOUT_ORDER]
        with jax.enable_x64(True):
            estimates.append(auto(train))
        estimates += [auto(train), unordered(train)]
        shape = " x ".join(map(str, train.shape))
        row(path.stem, shape, *(f"{score(Sigma, test):.3f}" for Sigma in estimates))


def paired_differences(results: Matrix) -> Iterator[str]:
    """Yield the mean of the last column minus each competitor's, with its standard error."""
    for column in results.T[: len(COMPETITORS)]:
        differences = results[:, -1] - column
        error = differences.std(ddof=1) / np.sqrt(len(differences))
        yield f"{differences.mean():+.3f} ± {error:.3f}"


def mean_square_return(Sigma: Matrix, later: Matrix) -> float:
    """Return the mean squared return of the minimum-variance portfolio on the ``later`` days."""
    weights = np.linalg.solve(Sigma, np.ones(len(Sigma)))
    return float(np.mean((later @ weights / weights.sum()) ** 2))


def portfolio(paths: Sequence[Path]) -> None:
    estimators = COMPETITORS | {'`"auto"`': auto, "`Unordered()`": unordered}
    header("data", "window x stocks", "later days", *estimators, *DIFFERENCES)
    for path in paths:
        X = read(path)
        window = len(X) // 3
        held = (len(X) - window) // WINDOWS
        squares = np.empty((WINDOWS, len(estimators)))
        for k in range(WINDOWS):
            past, later = np.split(X[k * held : (k + 1) * held + window], [window])
            squares[k] = [mean_square_return(fit(past), later) for fit in estimators.values()]
        risks = np.sqrt(squares.mean(axis=0))
        # Linearise the square root (the delta method), so that a risk is a mean over the windows.
        linearised = (risks + squares / risks) / 2
        cells = [*(f"{risk:.3f}" for risk in risks), *paired_differences(linearised)]
        row(path.stem, f"{window} x {X.shape[1]}", f"{WINDOWS} x {held}", *cells)


def accuracies(X: Matrix, y: Matrix, n: int, seed: int, fits: Sequence[Estimator]) -> list[float]:
    """Return each estimator's accuracy, averaged over the classes, with ``n`` training rows."""
    train, test = np.split(stratified_order(y, seed), [n])
    train = np.random.default_rng(0).permutation(train)  # so that each fold mixes the classes
    means = class_means(X[train], y[train])
    results = []
    for fit in fits:
        slopes = np.linalg.solve(fit(X[train] - means[y[train]]), means.T)
        predicted = np.argmax(X[test] @ slopes - np.sum(means.T * slopes, axis=0) / 2, axis=1)
        results.append(balanced_accuracy_score(y[test], predicted))
    return results


def bundled() -> Iterator[tuple[str, Matrix, Matrix]]:
    for name in ("wine", "breast_cancer", "digits"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name, X[:, np.ptp(X, axis=0) > 0], y


def discriminant(folder: Path | None) -> None:
    estimators = COMPETITORS | {"`Unordered()`": unordered}
    header("data", "classes", "training rows x columns", *estimators, *DIFFERENCES)
    means = []
    for name, X, y in [*bundled(), *(labelled(folder) if folder else ())]:
        counts = np.bincount(y)
        n = next((n for n in SIZES if 3 <= n / len(counts) <= counts.min() - 5), None)
        if n is None:
            continue
        fits = list(estimators.values())
        results = np.array([accuracies(X, y, n, seed, fits) for seed in range(SPLITS)])
        means.append(results.mean(axis=0))
        cells = [*(f"{mean:.3f}" for mean in means[-1]), *paired_differences(results)]
        row(name, len(counts), f"{n} x {X.shape[1]}", *cells)
    overall = (f"{mean:.3f}" for mean in np.mean(means, axis=0))
    row("mean", "", "", *overall, *paired_differences(np.array(means)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tasks = parser.add_subparsers(required=True)
    for task in (likelihood, portfolio, discriminant):
        command = tasks.add_parser(task.__name__)
        command.add_argument("data", type=Path, nargs="?" if task is discriminant else "+")
        command.set_defaults(task=task)
    arguments = parser.parse_args()
    arguments.task(arguments.data)


if __name__ == "__main__":
    main()
