"""Measure how well "auto" estimates the variances of regional means, with and without `regions`.

The script reads the CSV files of ``real_data.py`` and the uncropped .npz files of ``fields.py``,
and splits them as those scripts do. A regional mean averages the columns nearest to a randomly
chosen column; its size ranges from p / 16 to p. The regional loss is the average of
``(r - 1 - log r) / 2`` over 60 such means, where ``r`` is the held-out variance of the mean divided
by its estimated variance. This is the excess Gaussian negative log-likelihood due to the estimate.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import fields
import jax
import numpy as np
import real_data
from peers import score
from shared import Matrix, ar_data, header, row, spectral_norm, timed_interleaved
from simulated import MODELS

import jaxcov

MEANS = 60
REGIONS = 16


class DataSet(NamedTuple):
    train: Matrix
    test: Matrix
    positions: Matrix
    geometry: jaxcov.Grid | jaxcov.Points | None


def read(path: Path) -> DataSet:
    if path.suffix == ".npz":
        train, test, layout = fields.split(path, whole=True)
        return DataSet(train, test, layout.positions.astype(float), fields.geometry(layout))
    X = real_data.read(path)
    train, test = real_data.split(X, np.arange(len(X)) % 3 == 2)
    positions = np.arange(train.shape[1], dtype=float)[:, None]
    return DataSet(np.random.default_rng(0).permutation(train), test, positions, None)


def regional_means(positions: Matrix) -> Matrix:
    """Return a matrix whose rows are the weights of the random regional means."""
    rng = np.random.default_rng(0)
    p = len(positions)
    weights = np.zeros((MEANS, p))
    for mean in weights:
        size = max(int(p / 2 ** rng.uniform(0, 4)), 1)
        distances = np.sum((positions - positions[rng.integers(p)]) ** 2, axis=1)
        mean[np.argsort(distances)[:size]] = 1 / size
    return weights


def regional_loss(Sigma: Matrix, test: Matrix, means: Matrix) -> float:
    ratio = np.mean((test @ means.T) ** 2, axis=0) / np.sum(means @ Sigma * means, axis=1)
    return float(np.mean(ratio - 1 - np.log(ratio)) / 2)


def without_and_with(X: Matrix, geometry: jaxcov.Grid | jaxcov.Points | None) -> list[Matrix]:
    """Return the tuned estimate without the regional correction, and with it."""
    tuning = jaxcov.tune(X, geometry=geometry, regions=0, progress=False)
    corrected = jaxcov.fit(X, tuning.lambda0, **(tuning.options | {"regions": REGIONS}))
    return [np.asarray(tuning.estimate), np.asarray(corrected)]


def on_real_data(paths: list[Path]) -> None:
    header(
        "data",
        "regional loss minus the sample covariance's, `regions=0`",
        '`"auto"`',
        "variance of the total / its sample variance, `regions=0`",
        '`"auto"`',
        "held-out loss, `regions=0`",
        "change with the correction",
    )
    results = []
    for path in paths:
        data = read(path)
        means = regional_means(data.positions)
        sample = np.cov(data.train.T)
        estimates = without_and_with(data.train, data.geometry)
        of_sample = regional_loss(sample, data.test, means)
        losses = [regional_loss(Sigma, data.test, means) - of_sample for Sigma in estimates]
        sums_to_zero = sample.sum() < 1e-9 * np.trace(sample)
        totals = ["-" if sums_to_zero else f"{x.sum() / sample.sum():.2f}" for x in estimates]
        before, after = (score(Sigma, data.test) for Sigma in estimates)
        row(
            path.stem,
            *(f"{x:.3f}" for x in losses),
            *totals,
            f"{before:.4f}",
            f"{after - before:.4f}",
        )
        results.append([*losses, after - before])
    loss_before, loss_after, change = np.mean(results, axis=0)
    row("mean", f"{loss_before:.3f}", f"{loss_after:.3f}", "", "", "", f"{change:.4f}")


def on_models(n: int = 100, p: int = 128, replicates: int = 5) -> None:
    header("model", "spectral error, `regions=0`", '`"auto"`')
    for name, model in MODELS.items():
        Sigma = np.asarray(model(jax.random.key(0), p), float)
        rng = np.random.default_rng(0)
        errors = []
        for _ in range(replicates):
            X = rng.multivariate_normal(np.zeros(p), Sigma, n)
            both = [jaxcov.estimate(X, "auto", regions=x, progress=False) for x in (0, None)]
            errors.append([spectral_norm(np.asarray(x) - Sigma) for x in both])
        row(name, *(f"{x:.3f}" for x in np.mean(errors, axis=0)))


def timing() -> None:
    header("rows x columns", 'time of `"auto"` / time with `regions=0`')
    for n, p in [(200, 365), (200, 20_000)]:
        X = ar_data(n, p, 0.8)
        default, without = timed_interleaved(
            lambda X=X: jaxcov.tune(X, progress=False),
            lambda X=X: jaxcov.tune(X, regions=0, progress=False),
            repeats=5,
        )
        row(f"{n} x {p:,}", f"{default / without:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--models", action="store_true", help="spectral errors on simulated rows")
    parser.add_argument("--time", action="store_true", help="time the regional correction")
    arguments = parser.parse_args()
    if not (arguments.files or arguments.models or arguments.time):
        parser.error("pass some files, --models or --time")
    warnings.simplefilter("ignore", jaxcov.AdviceWarning)
    with jax.enable_x64(True):
        if arguments.files:
            on_real_data(arguments.files)
    if arguments.models:
        on_models()
    if arguments.time:
        timing()


if __name__ == "__main__":
    main()
