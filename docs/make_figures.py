"""Draw the pictures in the README and the page on the method."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcov
from jaxcov import plot, simulate

FOLDER = Path(__file__).parent / "images"


def overview(n: int = 80, p: int = 160) -> None:
    # Correlation that reaches further in some places than in others.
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


if __name__ == "__main__":
    overview()
    partition()
