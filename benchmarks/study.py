"""Reproduce the simulation study of Cai and Yuan (2012), and measure the rates of convergence.

The script has three parts. ``study`` compares block thresholding, at λ₀ = 6 and at a
cross-validated λ₀, with tapering and banding. It overwrites two figures in docs/images unless
``--figures`` is given. ``selection`` compares `select_lambda0` with the best fixed λ₀. ``theorem``
prints the slopes of log risk against log n beside those of the paper's main theorem.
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
SETTINGS = {"setting 1": simulate.setting1, "setting 2": simulate.setting2}
SIZES = [(n, n) for n in (50, 100, 200, 400)]
LOSSES = ("spectral", "frobenius")
TUNED = "tuned λ₀"
PARTS = ("study", "selection", "theorem")


def tapering(X: Any, alpha: float) -> Any:
    """Taper with the bandwidth that is rate-optimal if the covariances decay at the rate α."""
    return jaxcov.tapering(X, jaxcov.tapering_bandwidth(len(X), alpha))


def tuned_blocks(X: Any) -> tuple[Any, dict[str, Any]]:
    lambda0 = jaxcov.select_lambda0(X)
    return jaxcov.estimate(X, lambda0), {"lambda0": lambda0}


ESTIMATORS: dict[str, Callable[[Any], Any]] = {
    "λ₀ = 6": functools.partial(jaxcov.estimate, lambda0=6),
    TUNED: tuned_blocks,
    "tuned tapering": functools.partial(jaxcov.tapering, k="auto"),
    "tuned banding": functools.partial(jaxcov.banding, k="auto"),
    **{f"α = {alpha}": functools.partial(tapering, alpha=alpha) for alpha in ALPHAS},
}


def print_errors(results: simulate.Study, loss: str) -> None:
    """Print the mean errors under one loss, with the lowest of each row in bold."""
    summary = results.summary()
    summary = summary[summary["loss"] == loss]
    header(f"model, {loss} loss", "n = p", *ESTIMATORS)
    for (model, n), cell in summary.groupby(["model", "n"]):
        lowest = cell["mean"].min()
        row(model, n, *(f"**{x:.2f}**" if x == lowest else f"{x:.2f}" for x in cell["mean"]))
    largest = (summary["standard_error"] / summary["mean"]).max()
    print(f"\nLargest standard error: {largest:.1%} of its mean.")
    print(f"Failed replicates: {summary['failures'].sum()}.")


def print_tuned(results: simulate.Study) -> None:
    """Print the median tuned λ₀, and its estimator's paired differences from tuned tapering."""
    summary = results.summary(baseline="tuned tapering")
    summary = summary[summary["estimator"] == TUNED]
    medians = results.to_pandas().groupby(["model", "n"])["lambda0"].median()
    header("model", "n = p", "median λ₀", *(f"difference, {loss} loss" for loss in LOSSES))
    for (model, n), cell in summary.groupby(["model", "n"]):
        pairs = zip(cell["difference"], cell["difference_standard_error"], strict=True)
        row(model, n, f"{medians[model, n]:.2f}", *(f"{x:+.3f} ({se:.3f})" for x, se in pairs))


def draw(results: simulate.Study, loss: str, folder: Path) -> None:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    axes = plot.study(results, loss, axes=list(figure.subplots(1, len(SETTINGS))))
    for ax in axes:
        ax.get_legend().remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(folder / f"study-{loss}.png", dpi=80)


def study(replicates: int, folder: Path, checkpoint: Path | None) -> None:
    results = simulate.study(
        KEY,
        SETTINGS,
        SIZES,
        ESTIMATORS,
        losses=LOSSES,
        replicates=replicates,
        checkpoint=checkpoint,
    )
    for loss in LOSSES:
        print_errors(results, loss)
        draw(results, loss, folder)
    print_tuned(results)


def selection(size: int = 200, replicates: int = 64) -> None:
    """Compare the spectral error of `select_lambda0` with that of the best λ₀ on a grid."""
    models = SETTINGS | {
        "AR(0.8)": functools.partial(simulate.autoregressive, rho=0.8),
        "polynomial, α = 0.5": functools.partial(simulate.polynomial, alpha=0.5),
    }
    grid = np.geomspace(0.25, 8, 21).tolist()
    # A traced λ₀ lets the whole grid share one compiled program.
    at = jax.jit(jaxcov.estimate)

    def error(estimates: Any, truths: Any) -> float:
        return np.abs(np.linalg.eigvalsh(estimates - truths)).max(axis=1).mean()

    header("model", "best fixed λ₀", "its error", "median selected λ₀", "selected", "λ₀ = 6")
    model_key, data_key = jax.random.split(KEY)
    for name, model in models.items():
        truths = jax.vmap(model, in_axes=(0, None))(jax.random.split(model_key, replicates), size)
        X = simulate.sample(data_key, truths, size)
        fixed = {value: error(at(X, value), truths) for value in grid}
        best = min(grid, key=fixed.__getitem__)
        chosen = jaxcov.select_lambda0(X)
        errors = [error(jax.vmap(at)(X, chosen), truths), error(at(X, 6.0), truths)]
        ratios = [f"{x / fixed[best]:.3f}" for x in errors]
        row(name, f"{best:.2f}", f"{fixed[best]:.2f}", f"{np.median(chosen):.2f}", *ratios)


def theorem(replicates: int, p: int = 400, sizes: Sequence[int] = (200, 800, 3200, 12_800)) -> None:
    def slope(risks: Any) -> str:
        return f"{np.polyfit(np.log(sizes), np.log(risks), 1)[0]:.2f}"

    def risks(alpha: float, n: int, loss: str) -> list[float]:
        chosen = [functools.partial(jaxcov.estimate, lambda0=x) for x in (6, 1)]
        chosen.append(functools.partial(tapering, alpha=alpha))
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
    parser.add_argument("--checkpoint", type=Path, help="a folder from which the study can resume")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    if "study" in arguments.parts:
        arguments.figures.mkdir(parents=True, exist_ok=True)
        study(arguments.replicates, arguments.figures, arguments.checkpoint)
    if "selection" in arguments.parts:
        selection()
    if "theorem" in arguments.parts:
        theorem(max(arguments.replicates // 10, 2))
