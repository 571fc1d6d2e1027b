"""Draw the pictures in the README and the manual."""

import re
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxcov
from jaxcov import plot, simulate

FOLDER = Path(__file__).parent / "images"


def overview(n: int = 80, p: int = 160) -> None:
    # The correlation range is longer in some places than in others.
    position = np.cumsum(0.26 + 0.22 * np.cos(np.linspace(0, 4 * np.pi, p)))
    truth = np.exp(-abs(position[:, None] - position))
    X = simulate.sample(jax.random.key(0), truth, n)
    panels = {
        "the truth": truth,
        f"sample covariance of {n} rows": jaxcov.sample_covariance(X),
        'estimate(X, "auto")': jaxcov.estimate(X, "auto"),
    }
    figure = Figure(figsize=(10.5, 3.8), layout="constrained")
    for ax, (title, matrix) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        ax.imshow(matrix, "RdBu_r", vmin=-1.2, vmax=1.2, interpolation="nearest")
        error = np.linalg.norm(matrix - truth)
        ax.set(
            title=title,
            xticks=[],
            yticks=[],
            xlabel=f"Frobenius error {error:.1f}" if error else " ",
        )
    figure.savefig(FOLDER / "overview.png", dpi=90, bbox_inches="tight")


def partition() -> None:
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    plot.partition(100, ax=figure.subplots())
    figure.savefig(FOLDER / "partition.png", dpi=90)


def geometry(n: int = 100) -> None:
    y, x = np.mgrid[:24, :32]
    sea = (np.hypot(x - 22, y - 8) > 4.5) & (x + 2 * (23 - y) > 14)
    sites = np.random.default_rng(0).uniform(0, 10, (600, 2))
    middle = np.linalg.norm(sites - 5, axis=1).argmin()
    pooled = {"covariance over 5, taper 16": 0.99, "diagonal": 0.01}
    near = {"sample, radius 5": 0.99, "diagonal": 0.01}
    panels = {
        "a masked map": (jaxcov.Grid(sea.shape, mask=sea), 4, pooled, (12, 15)),
        "channels by time": (jaxcov.Grid((8, 48), unordered=(0,)), 1.5, pooled, (3, 20)),
        "a circle": (jaxcov.Grid((72,), periodic=(0,)), 4, pooled, 2),
        "scattered sites": (jaxcov.Points(sites), 1.5, near, middle),
    }
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for ax, title in zip(figure.subplots(2, 2).flat, panels, strict=True):
        where, length, target, column = panels[title]
        X = simulate.field(jax.random.key(0), where, n, length=length, smoothness=1.5)
        est = jaxcov.fit(X, 1.0, shrinkage=1, target=target, geometry=where)
        plot.correlation(est, column, ax=ax).set_title(title)
    figure.savefig(FOLDER / "geometry.png", dpi=90)


def tutorial(name: str) -> None:
    """Run a page's snippets, and keep what they draw."""
    page = (FOLDER.parent / f"{name}.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(FOLDER / f"{name}-{number}.png", dpi=90)
    pyplot.close("all")


if __name__ == "__main__":
    overview()
    partition()
    geometry()
    tutorial("sea-temperatures")
    tutorial("ensemble-filter")
    tutorial("genetics")  # needs magenpy
