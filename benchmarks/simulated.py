"""Measure the error of jaxcov and other estimators on nine known covariances, at n = p = 200."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from shared import Matrix, graphical_lasso, header, row, spectral_norm, taper_weights
from sklearn.covariance import ledoit_wolf

import jaxcov
from jaxcov import simulate

DataSets = list[tuple[Matrix, Matrix]]

N = P = 200
DATA_SETS = 20


def varying_decay(key: jax.Array, p: int) -> Matrix:
    """Return a covariance whose lag-one correlation oscillates between 0.35 and 0.95."""
    position = np.cumsum(0.55 + 0.5 * np.cos(np.linspace(0, 4 * np.pi, p)))
    return np.exp(-abs(position[:, None] - position))


def random_signs(key: jax.Array, p: int) -> Matrix:
    signs = np.asarray(jax.random.rademacher(key, (p,)))
    return np.asarray(simulate.autoregressive(None, p, 0.8)) * np.outer(signs, signs)


def two_factors(key: jax.Array, p: int) -> Matrix:
    loadings = 0.5 * np.asarray(jax.random.normal(key, (p, 2)))
    return np.asarray(simulate.autoregressive(None, p, 0.6)) + loadings @ loadings.T


MODELS = {
    "setting 1": simulate.setting1,
    "setting 2": simulate.setting2,
    "AR(0.5)": functools.partial(simulate.autoregressive, rho=0.5),
    "AR(0.9)": functools.partial(simulate.autoregressive, rho=0.9),
    "polynomial": functools.partial(simulate.polynomial, alpha=0.3, rho=0.6),
    "groups": simulate.groups,
    "varying decay": varying_decay,
    "AR(0.8), random signs": random_signs,
    "two factors over AR(0.6)": two_factors,
}
TAPERS = [taper_weights(P, k) for k in (*range(1, 20), *range(20, 121, 4), 160, 240, 2 * P)]


RATIOS: list[list[float]] = []
_TUNED: dict[Any, Matrix] = {}


def tuned(X: Matrix, **options: Any) -> Matrix:
    """Return the tuned estimate, cached because two of the printed tables use it."""
    key = (id(X), *options.items())
    if key not in _TUNED:
        _TUNED[key] = np.asarray(jaxcov.tune(X, progress=False, **options).estimate, float)
    return _TUNED[key]


def data_sets(model: Any) -> Iterator[tuple[Matrix, Matrix]]:
    for key in jax.random.split(jax.random.key(0), DATA_SETS):
        model_key, data_key = jax.random.split(key)
        truth = model(model_key, P)
        yield np.asarray(simulate.sample(data_key, truth, N), float), np.asarray(truth, float)


def kullback_leibler(Sigma: Matrix, truth: Matrix) -> float:
    ratio = np.linalg.solve(np.asarray(Sigma, float), truth)
    return (np.trace(ratio) - P - np.linalg.slogdet(ratio)[1]) / 2


def spectral_table(name: str, data: DataSets) -> None:
    tapered = [[spectral_norm(np.cov(X.T) * w - truth) for w in TAPERS] for X, truth in data]
    oracle = np.min(tapered, axis=1).mean()

    def ratio(f: Callable[[Matrix], Any]) -> float:
        return np.mean([spectral_norm(np.asarray(f(X)) - truth) for X, truth in data]) / oracle

    RATIOS.append(
        [
            ratio(lambda X: ledoit_wolf(X)[0]),
            ratio(lambda X: jaxcov.estimate(X, 6)),
            ratio(tuned),
            ratio(lambda X: tuned(X, loss="frobenius", target="diagonal")),
            ratio(lambda X: tuned(X, loss="frobenius")),
        ]
    )
    row(name, *(f"{x:.2f}" for x in RATIOS[-1]))
    if len(RATIOS) == len(MODELS):
        row("geometric mean", *(f"{x:.2f}" for x in np.exp(np.log(RATIOS).mean(axis=0))))


def likelihood_table(name: str, data: DataSets) -> None:
    def loss(f: Callable[[Matrix], Any], data: DataSets) -> str:
        return f"{np.mean([kullback_leibler(f(X), truth) for X, truth in data]):.2f}"

    lasso = graphical_lasso(data[0][0])
    row(
        name,
        loss(lambda X: ledoit_wolf(X)[0], data),
        loss(lambda X: tuned(X, target="diagonal"), data),
        loss(tuned, data),
        "did not finish" if lasso is None else loss(lambda _: lasso, data[:1]),
        loss(tuned, data[:1]),
    )


def frobenius_norm_table(name: str, data: DataSets) -> None:
    X, truth = map(np.array, zip(*data, strict=True))

    def least_error(**options: Any) -> str:
        f = jax.jit(lambda X, lambda0: jaxcov.estimate(X, lambda0, **options))
        grid = np.arange(0.4, 3.01, 0.1)
        errors = [np.linalg.norm(f(X, value) - truth, axis=(1, 2)).mean() for value in grid]
        return f"{min(errors):.2f} at {grid[np.argmin(errors)]:.1f}"

    S = np.asarray(jaxcov.sample_covariance(X))
    oracle = np.min([np.linalg.norm(S * w - truth, axis=(1, 2)) for w in TAPERS], axis=0).mean()
    sample = np.linalg.norm(S - truth, axis=(1, 2)).mean()
    row(name, f"{sample:.2f}", f"{oracle:.2f}", least_error(), least_error(norm="frobenius"))


TABLES = {
    "spectral": (
        spectral_table,
        ["Ledoit-Wolf", "λ₀ = 6", '`"auto"`', 'Frobenius, `target="diagonal"`', "Frobenius"],
    ),
    "likelihood": (
        likelihood_table,
        [
            "Ledoit-Wolf",
            '`target="diagonal"`',
            '`"auto"`',
            "first data set: `GraphicalLassoCV`",
            'first data set: `"auto"`',
        ],
    ),
    "norms": (
        frobenius_norm_table,
        ["sample", "best tapering", '`norm="spectral"`', '`norm="frobenius"`'],
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    data = {name: list(data_sets(model)) for name, model in MODELS.items()}
    for table, columns in map(TABLES.get, parser.parse_args().tables):
        header("model", *columns)
        for name in MODELS:
            table(name, data[name])
