"""Measure the accuracy, time and memory of jaxcov on simulated grids.

The case ``errors`` compares the spectral error of block thresholding with that of tapering. The
other cases time ``"auto"`` on large grids and on unevenly spaced points. Each size runs in a new
process, whose peak memory includes the data and JAX itself.
"""

import argparse
import itertools

import numpy as np
import scipy.linalg
from field_peers import gaspari_cohn
from shared import (
    Matrix,
    header,
    in_new_process,
    print_machine,
    row,
    spectral_norm,
    taper_weights,
)

import jaxcov

LAMBDAS = (0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 1.0, 1.15, 1.3, 1.5, 2.0)

# A Gaussian field with a Matérn spectrum. Its correlation range varies across the grid, so it is
# neither separable nor stationary.
FIELD = """
import numpy as np
def field(n, shape, seed):
    rng, wide = np.random.default_rng(seed), [side + 32 for side in shape]
    k = np.hypot(*np.ix_(np.fft.fftfreq(wide[0]), np.fft.rfftfreq(wide[1]))) * 2 * np.pi
    X, angle = np.empty((n, *shape), np.float32), np.linspace(0, np.pi / 2, shape[1])
    for x in X:
        layers = []
        for length in (1.5, 4):
            spectrum = np.fft.rfft2(rng.standard_normal(wide)) * length / (1 + (length * k) ** 2)
            layers.append(np.fft.irfft2(spectrum, wide)[: shape[0], : shape[1]])
        x[...] = np.cos(angle) * layers[0] + np.sin(angle) * layers[1]
    return X
"""
LARGE = (
    FIELD
    + """
import json, sys, time
import jaxcov
from shared import ar_data, peak_memory
shape = tuple(map(int, sys.argv[1:]))
if len(shape) == 2:
    X, new, geometry = field(50, shape, 0), field(20, shape, 1), jaxcov.Grid(shape)
else:
    X, new = ar_data(50, *shape, 0.7), ar_data(20, *shape, 0.7, seed=1)
    geometry = jaxcov.Points(np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, shape)))
start = time.perf_counter()
factor = jaxcov.fit(X, "auto", geometry=geometry, progress=False).cholesky()
factor.solve(X[0]).block_until_ready()
seconds, peak = time.perf_counter() - start, peak_memory()
print(json.dumps([seconds, peak, -float(factor.log_prob(new).mean()) / len(geometry)]))
"""
)


def models(side: int) -> dict[str, Matrix]:
    lags = np.abs(np.subtract.outer(*[np.arange(side)] * 2))
    # A Markov chain whose correlation between neighbours rises from 0.2 to 0.9 along each axis.
    steps = np.r_[0, np.cumsum(-np.log(np.linspace(0.2, 0.9, side - 1)))]
    axes = {"AR(0.5)": 0.5**lags, "AR(0.8)": 0.8**lags}
    axes["varying decay"] = np.exp(-np.abs(steps[:, None] - steps))
    return {name: np.kron(axis, axis) for name, axis in axes.items()}


def spectral_errors(side: int = 24, n: int = 200, replicates: int = 8) -> None:
    """Print each estimator's mean spectral error at the oracle value of its tuning parameter."""
    header("model", "sample", "flattened", "with the grid", "tapering", "grid / tapering")
    grid = jaxcov.Grid((side, side))
    windows = [taper_weights(side, k) for k in range(2, 26, 2)]
    for name, truth in models(side).items():
        noise = np.random.default_rng(0).standard_normal((replicates, n, side * side))
        data = noise @ np.linalg.cholesky(truth).T
        samples = np.array([np.cov(X.T) for X in data])

        def best(candidates: object, truth: Matrix = truth) -> float:
            return min(
                np.mean([spectral_norm(x - truth) for x in np.asarray(each)]) for each in candidates
            )

        flat, ours = (
            best(jaxcov.estimate(data, x, geometry=where) for x in LAMBDAS)
            for where in (None, grid)
        )
        tapering = best(samples * np.kron(window, window) for window in windows)
        row(name, *(f"{x:.2f}" for x in (best([samples]), flat, ours, tapering, ours / tapering)))


def localisation(shape: tuple[int, int]) -> tuple[float, int]:
    """Return the score and radius of a Gaspari-Cohn taper and ridge, tuned on the test rows."""
    scope = {}
    exec(FIELD, scope)
    X, new = (
        scope["field"](n, shape, seed).reshape(n, -1).astype(float)
        for seed, n in enumerate((50, 20))
    )
    sd = X.std(axis=0, ddof=1)
    p = X.shape[1]
    found = []
    Z, new = ((x - X.mean(axis=0)) / sd for x in (X, new))
    down, across = np.divmod(np.arange(p), shape[1])
    for radius, ridge in itertools.product((4, 6, 8, 11, 16), (0, 0.003, 0.02)):
        band = np.zeros((radius * shape[1], p), order="F")
        for lag in range(len(band)):
            if min(lag % shape[1], -lag % shape[1]) < radius:
                distance = np.hypot(down[lag:] - down[: p - lag], across[lag:] - across[: p - lag])
                products = np.einsum("ij,ij->j", Z[:, lag:], Z[:, : p - lag]) / (len(Z) - 1)
                band[lag, : p - lag] = (1 - ridge) * products * gaspari_cohn(2 * distance / radius)
        band[0] = 1
        lower = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True)
        squares = np.mean(new.T * scipy.linalg.cho_solve_banded((lower, True), new.T))
        found.append((squares / 2 + np.mean(np.log(lower[0] * sd * (2 * np.pi) ** 0.5)), radius))
    return min(found)


def large(shapes: list[tuple[int, ...]]) -> None:
    header("columns", '`"auto"` and a solve', "peak memory", "score", "localisation (radius)")
    for shape in shapes:
        seconds, peak, score = in_new_process(LARGE, *shape)
        peer = "{:.3f} ({})".format(*localisation(shape)) if shape == (128, 128) else ""
        name = " x ".join(f"{side:,}" for side in shape) + " positions" * (len(shape) == 1)
        row(name, f"{seconds:.0f} s", f"{peak / 2**30:.2f} GiB", f"{score:.3f}", peer)


if __name__ == "__main__":
    cases = {
        "errors": spectral_errors,
        "128": lambda: large([(128, 128)]),
        "256": lambda: large([(256, 256)]),
        "longer": lambda: large([(300, 24), (3000, 24), (20_000,), (200_000,)]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; all by default")
    for case in parser.parse_args().cases or cases:
        cases[case]()
    print_machine()
