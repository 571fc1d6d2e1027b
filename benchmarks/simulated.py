"""Accuracy against the truth on six covariance models, at n = p = 200."""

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
DATA_SETS = 30
MODELS = {
    "setting 1": simulate.setting1,
    "setting 2": simulate.setting2,
    "AR(0.5)": functools.partial(simulate.autoregressive, rho=0.5),
    "AR(0.9)": functools.partial(simulate.autoregressive, rho=0.9),
    "polynomial": functools.partial(simulate.polynomial, alpha=0.3, rho=0.6),
    "groups": simulate.groups,
}
TAPERS = [taper_weights(P, k) for k in (*range(1, 20), *range(20, 121, 4))]


def data_sets(model: Any) -> Iterator[tuple[Matrix, Matrix]]:
    for key in jax.random.split(jax.random.key(0), DATA_SETS):
        model_key, data_key = jax.random.split(key)
        truth = model(model_key, P)
        yield np.asarray(simulate.sample(data_key, truth, N), float), np.asarray(truth, float)


def kullback_leibler(Sigma: Matrix, truth: Matrix) -> float:
    ratio = np.linalg.solve(np.asarray(Sigma, float), truth)
    return (np.trace(ratio) - P - np.linalg.slogdet(ratio)[1]) / 2


def spectral_table(name: str, data: DataSets) -> None:
    tapered = np.array(
        [[spectral_norm(np.cov(X.T) * w - truth) for w in TAPERS] for X, truth in data]
    )
    oracle = tapered.min(axis=1).mean()

    def error(f: Callable[..., Any]) -> float:
        return np.mean([spectral_norm(np.asarray(f(X, truth)) - truth) for X, truth in data])

    others = [
        lambda X, _: ledoit_wolf(X)[0],
        lambda X, truth: np.cov(X.T) * (truth != 0),
        lambda X, _: jaxcov.estimate(X, 6),
        lambda X, _: jaxcov.estimate(X, "auto", progress=False),
    ]
    ours = error(lambda X, _: jaxcov.estimate(X, "auto", loss="frobenius", progress=False))
    ratios = [*(error(f) / oracle for f in others), ours / oracle, ours / tapered.mean(0).min()]
    row(name, *(f"{ratio:.2f}" for ratio in ratios))


def likelihood_table(name: str, data: DataSets) -> None:
    def loss(f: Callable[..., Any], data: DataSets) -> str:
        return f"{np.mean([kullback_leibler(f(X), truth) for X, truth in data]):.2f}"

    lasso = graphical_lasso(data[0][0])
    row(
        name,
        loss(lambda X: ledoit_wolf(X)[0], data),
        "did not finish" if lasso is None else loss(lambda _: lasso, data[:1]),
        loss(lambda X: jaxcov.estimate(X, "auto", progress=False), data),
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


if __name__ == "__main__":
    data = {name: list(data_sets(model)) for name, model in MODELS.items()}
    for table, columns in [
        (
            spectral_table,
            [
                "Ledoit-Wolf",
                "true zeros known",
                "λ₀ = 6",
                "likelihood",
                "Frobenius",
                "Frobenius, against one bandwidth",
            ],
        ),
        (likelihood_table, ["Ledoit-Wolf", "`GraphicalLassoCV`, first data set", '`"auto"`']),
        (
            frobenius_norm_table,
            ["sample", "best tapering", '`norm="spectral"`', '`norm="frobenius"`'],
        ),
    ]:
        header("model", *columns)
        for name in MODELS:
            table(name, data[name])
