"""Reproduce the simulation study of Cai and Yuan (2012), and measure the rates of convergence.

The study compares the spectral errors of block thresholding, at λ₀ = 6 and tuned, with those of
tapering. The rates are the slopes of log risk against log n, printed beside those of the paper's
main theorem. The script overwrites two figures in docs/images unless ``--figures`` is given.
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from shared import header, row

import jaxcov
from jaxcov import plot, simulate

KEY = jax.random.key(2012)
ALPHAS = (0.2, 0.4, 0.6, 0.8, 1)


def tapering(n: int, alpha: float) -> Callable[[Any], Any]:
    return functools.partial(jaxcov.tapering, k=jaxcov.tapering_bandwidth(n, alpha))


def estimators(n: int) -> dict[str, Callable[[Any], Any]]:
    return {
        "λ₀ = 6": functools.partial(jaxcov.estimate, lambda0=6),
        **{f"α = {alpha}": tapering(n, alpha) for alpha in ALPHAS},
        "tuned": functools.partial(jaxcov.tune, loss="frobenius", target="diagonal"),
    }


def study(replicates: int, folder: Path) -> None:
    header("setting", "n = p", *estimators(2))
    for number, model in enumerate((simulate.setting1, simulate.setting2), start=1):
        figure = Figure(figsize=(11, 7), layout="constrained")
        figure.suptitle(f"Setting {number}: block thresholding, and tapering at five α")
        for n, ax in zip((50, 100, 200, 400), figure.subplots(2, 2).flat, strict=True):
            results = simulate.monte_carlo(KEY, model, n, n, estimators(n), replicates=replicates)
            row(number, n, *(f"{np.median(errors):.2f}" for errors in results.errors.values()))
            plot.monte_carlo(results, ax=ax)
        figure.savefig(folder / f"setting{number}.png", dpi=80)


def theorem(replicates: int, p: int = 400, sizes: Sequence[int] = (200, 800, 3200, 12_800)) -> None:
    def slope(risks: Any) -> str:
        return f"{np.polyfit(np.log(sizes), np.log(risks), 1)[0]:.2f}"

    def risks(alpha: float, n: int, loss: str) -> list[float]:
        chosen = [functools.partial(jaxcov.estimate, lambda0=x) for x in (6, 1)] + [
            tapering(n, alpha)
        ]
        if loss == "precision":  # the paper's cap of n on the inverse's eigenvalues
            chosen = [lambda X, f=f: jaxcov.project_psd(f(X), 1 / n) for f in chosen]
        truth = simulate.polynomial(None, p, alpha)
        results = simulate.monte_carlo(
            KEY, truth, n, p, dict(enumerate(chosen)), replicates=replicates, loss=loss
        )
        return [np.mean(errors**2) for errors in results.errors.values()]

    header("matrix", "α", "-2α / (2α + 1)", "whole bound", "λ₀ = 6", "λ₀ = 1", "tapering at α")
    for name, loss in [("covariance", "spectral"), ("precision", "precision")]:
        for alpha in (0.25, 0.5, 1):
            rate = -2 * alpha / (2 * alpha + 1)
            n = np.array(sizes, float)
            bound = np.minimum(n**rate + np.log(p) / n, p / n)
            measured = np.transpose([risks(alpha, size, loss) for size in sizes])
            row(name, alpha, f"{rate:.2f}", slope(bound), *map(slope, measured))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "docs/images")
    arguments = parser.parse_args()
    arguments.figures.mkdir(parents=True, exist_ok=True)
    study(arguments.replicates, arguments.figures)
    theorem(max(arguments.replicates // 10, 2))
