"""Seven competing covariance estimators, or peers, against which the benchmarks compare jaxcov.

The estimators that have tuning parameters work on the correlation scale, and choose the parameters
by five-fold cross-validated likelihood. Nonlinear shrinkage uses ten folds.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrsm
from shared import Matrix
from sklearn.covariance import ledoit_wolf, oas

RIDGES = np.r_[np.logspace(-12, -3, 10), 3e-3, 0.01, 0.03, 0.06, 0.12, 0.25, 0.4, 0.6, 0.8, 0.9]


def score(Sigma: Any, centred: Matrix) -> float:
    """Return the Gaussian negative log-likelihood per row and variable.

    The result is infinite if ``Sigma`` is not positive definite.
    """
    try:
        lower = np.linalg.cholesky(np.asarray(Sigma, float))
    except np.linalg.LinAlgError:
        return np.inf
    whitened = scipy.linalg.solve_triangular(lower, centred.T, lower=True)
    return float(np.mean(whitened**2) / 2 + np.mean(np.log(np.diag(lower) * np.sqrt(2 * np.pi))))


class Sample(NamedTuple):
    """The correlation matrix of ``n`` rows, with the column means and standard deviations."""

    R: Matrix
    mean: Matrix
    scale: Matrix
    n: int

    @classmethod
    def of(cls, X: Matrix) -> "Sample":
        mean = X.mean(axis=0)
        scale = X.std(axis=0, ddof=1)
        constant = np.ptp(X, axis=0) == 0
        scale[constant] = np.median(scale[~constant])
        R = np.cov((X - mean) / scale, rowvar=False)
        np.fill_diagonal(R, 1)
        return cls(R, mean, scale, len(X))

    def standardize(self, rows: Matrix) -> Matrix:
        return (rows - self.mean) / self.scale


def folds(X: Matrix) -> Iterator[tuple[Sample, Matrix]]:
    """Yield the training sample and the standardised test rows of five contiguous folds."""
    for rows in np.array_split(np.arange(len(X)), 5):
        sample = Sample.of(np.delete(X, rows, axis=0))
        yield sample, sample.standardize(X[rows])


def tuned(
    X: Matrix, losses: Callable[[Sample, Matrix], Any], build: Callable[..., Matrix]
) -> Matrix:
    """Return the positive definite estimate with the least cross-validated loss on a grid.

    ``losses(sample, rows)`` scores every grid point, and ``build(sample, *index)`` computes the
    estimate at one of them. The result is rescaled to the units of ``X``.
    """
    total = sum(len(Z) * np.asarray(losses(sample, Z)) for sample, Z in folds(X))
    sample = Sample.of(X)
    ranked = (build(sample, *np.unravel_index(i, total.shape)) for i in np.argsort(total, None))
    rescaled = (C * np.outer(sample.scale, sample.scale) for C in ranked)
    return next(Sigma for Sigma in rescaled if score(Sigma, X[:1]) < np.inf)


def ridged(C: Matrix, ridge: float) -> Matrix:
    return (1 - ridge) * C + ridge * np.eye(len(C))


def shrinkage_losses(values: Matrix, projected: Matrix, weights: Matrix) -> Matrix:
    """Return the loss for each weight ``w`` with the eigenvalues ``(1 - w) * values + w``.

    ``projected`` holds the test rows in the basis of the eigenvectors.
    """
    shrunk = np.outer(1 - weights, values) + weights[:, None]
    safe = np.abs(shrunk)
    loss = np.mean(np.log(safe) + np.mean(projected**2, axis=0) / safe, axis=1)
    return np.where(shrunk.min(axis=1) > 0, loss, np.inf)


def ridge_losses(C: Matrix, Z: Matrix) -> Matrix:
    """Return the loss of ``ridged(C, ridge)`` for all `RIDGES`, from one eigendecomposition."""
    values, vectors = np.linalg.eigh(C)
    return shrinkage_losses(values, Z @ vectors, RIDGES)


def _windows(p: int) -> Iterator[Matrix]:
    """Yield triangular, Parzen and flat-top tapers on a grid of widths, and finally no taper."""
    for width in np.unique(np.geomspace(2, 4 * p, 14).round()):
        u = np.minimum(np.arange(p) / width, 1)
        yield 1 - u
        yield 2 * (1 - u) ** 3 - np.maximum(1 - 2 * u, 0) ** 3
        if width < 40:
            yield np.minimum(2 - 2 * u, 1)
    yield np.ones(p)


def _taper(X: Matrix) -> Matrix:
    windows = list(_windows(X.shape[1]))

    def losses(sample: Sample, Z: Matrix) -> list[Matrix]:
        return [ridge_losses(sample.R * scipy.linalg.toeplitz(window), Z) for window in windows]

    def build(sample: Sample, window: int, ridge: int) -> Matrix:
        return ridged(sample.R * scipy.linalg.toeplitz(windows[window]), RIDGES[ridge])

    return tuned(X, losses, build)


def _neighbourhoods(R: Matrix, graph: Matrix) -> Matrix:
    """Return, for each column, the correlation matrix of its neighbours followed by itself."""
    index = np.c_[graph, np.arange(len(R))]
    padded = scipy.linalg.block_diag(R, np.eye(graph.shape[1]))
    return padded[index[:, :, None], index[:, None, :]]


def _nested_fits(neighbourhoods: Matrix, ridge: float) -> tuple[Matrix, Matrix, Matrix]:
    """Regress each column on its first 0, 1, 2, ... neighbours.

    Return the Cholesky factor of the neighbours' correlations, the coefficients on the whitened
    neighbours, and the residual variances. The variances are computed as sums of squares, so they
    stay positive even at the smallest ridge.
    """
    lower = np.linalg.cholesky(neighbourhoods + ridge * np.eye(neighbourhoods.shape[1]))
    variances = np.cumsum(lower[:, -1, ::-1] ** 2, axis=1)[:, ::-1]
    return lower[:, :-1, :-1], lower[:, -1, :-1], variances


def regression(
    X: Matrix, graphs: Sequence[Matrix], rules: Callable[[Matrix, int], Matrix]
) -> Matrix:
    """Estimate the covariance by regressing each column on earlier ones (modified Cholesky).

    Cross-validation chooses the graph, the ridge, the rule and the power. A graph lists each
    column's neighbours, nearest first, and is padded with distinct negative numbers.
    ``rules(residual_variances, n)`` returns one row per rule, with the number of neighbours that
    each column keeps. A column with ``k`` neighbours has its residual variance multiplied by
    ``(1 + k / n) ** power``.
    """
    p = X.shape[1]
    columns = np.arange(p)

    def inflation(graph: Matrix, n: int) -> Matrix:
        used = np.cumsum(np.c_[np.zeros(p), graph >= 0], axis=1)
        return np.array([(1 + used / n) ** power for power in range(4)])

    def along_ridges(sample: Sample, Z: Matrix, graph: Matrix) -> Iterator[Matrix]:
        neighbourhoods = _neighbourhoods(sample.R, graph)
        inflated = inflation(graph, sample.n)
        predictors = np.pad(Z.T, [(0, graph.shape[1]), (0, 0)])[graph]
        for ridge in RIDGES:
            lower, c, variances = _nested_fits(neighbourhoods, ridge)
            whitened = [
                dtrsm(1, L, rows, lower=1) for L, rows in zip(lower, predictors, strict=True)
            ]
            steps = np.concatenate([Z.T[:, None], -c[:, :, None] * whitened], axis=1)
            errors = np.mean(np.cumsum(steps, axis=1) ** 2, axis=2)
            noise = inflated * variances
            loss = np.log(noise) + errors / noise
            yield loss[:, columns, rules(variances, sample.n)].mean(axis=2)

    def losses(sample: Sample, Z: Matrix) -> list[list[Matrix]]:
        return [list(along_ridges(sample, Z, graph)) for graph in graphs]

    def build(sample: Sample, which: int, ridge: int, power: int, rule: int) -> Matrix:
        graph = graphs[which]
        lower, c, variances = _nested_fits(_neighbourhoods(sample.R, graph), RIDGES[ridge])
        counts = rules(variances, sample.n)[rule]
        T = np.eye(p, p + graph.shape[1])
        for j, k in enumerate(counts):
            T[j, graph[j, :k]] = -scipy.linalg.solve_triangular(lower[j, :k, :k].T, c[j, :k])
        noise = (inflation(graph, sample.n)[power] * variances)[columns, counts]
        factor = np.linalg.solve(T[:, :p], np.diag(np.sqrt(noise)))
        return factor @ factor.T

    return tuned(X, losses, build)


def common_count(variances: Matrix, n: int) -> Matrix:
    """Return the rules under which every column keeps the same number of neighbours."""
    return np.indices(variances.T.shape)[0]


def _penalised_counts(variances: Matrix, n: int) -> Matrix:
    """Return the rules that minimise ``n log(variance) + penalty * count``, with a capped count."""
    penalties = np.array([0.1, 0.5, 1, 2, 3, np.log(n), 8, 14])
    criterion = n * np.log(variances) + penalties[:, None, None] * np.arange(variances.shape[1])
    caps = np.minimum(2 ** np.arange(7), n // 2)
    return np.concatenate([criterion[:, :, : cap + 1].argmin(axis=2) for cap in caps])


def _predecessors(p: int, lags: int) -> Matrix:
    return np.arange(p)[:, None] - np.arange(1, lags + 1)


def _banded_cholesky(X: Matrix) -> Matrix:
    """Regress each column on a fixed number of predecessors, as in Bickel and Levina (2008)."""
    return regression(X, [_predecessors(X.shape[1], 50)], common_count)


def _adaptive_cholesky(X: Matrix) -> Matrix:
    """Regress each column on its own number of predecessors, by AIC, BIC or another penalty."""
    return regression(X, [_predecessors(X.shape[1], 64)], _penalised_counts)


_RANKS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_INFLATIONS = (1, 1.3, 1.7, 2.5)


def _factor_model(sample: Sample, rank: int, inflation: int, spectrum: Any = None) -> Matrix:
    values, vectors = spectrum or np.linalg.eigh(sample.R)
    loadings = (vectors * np.sqrt(np.abs(values)))[:, ::-1][:, : min(_RANKS[rank], len(values) - 2)]
    unique = np.maximum(1 - np.sum(loadings**2, axis=1), RIDGES[0])
    return loadings @ loadings.T + np.diag(_INFLATIONS[inflation] * unique)


def _factor_losses(sample: Sample, Z: Matrix) -> Matrix:
    spectrum = np.linalg.eigh(sample.R)
    shape = (len(_RANKS), len(_INFLATIONS))
    return np.reshape(
        [score(_factor_model(sample, *at, spectrum), Z) for at in np.ndindex(shape)], shape
    )


def _eigenvalues_by_folds(X: Matrix) -> Matrix:
    """Shrink the eigenvalues nonlinearly by cross-validation, which also works when p > n.

    The k-th eigenvalue is replaced by the held-out variance along each fold's k-th eigenvector.
    Isotonic regression then makes the eigenvalues monotone.
    """
    from sklearn.isotonic import isotonic_regression

    sample = Sample.of(X)
    Z = sample.standardize(X)
    total = 0
    for rows in np.array_split(np.arange(len(Z)), 10):
        rest = np.delete(Z, rows, axis=0)
        vectors = np.linalg.eigh(np.cov(rest, rowvar=False))[1]
        total = total + np.sum(((Z[rows] - rest.mean(axis=0)) @ vectors) ** 2, axis=0)
    vectors = np.linalg.eigh(sample.R)[1]
    values = np.maximum(isotonic_regression(total / len(Z)), RIDGES[0])
    return vectors * values @ vectors.T * np.outer(sample.scale, sample.scale)


PEERS: dict[str, Callable[[Matrix], Matrix]] = {
    "Ledoit-Wolf": lambda X: ledoit_wolf(X)[0],
    "OAS": lambda X: oas(X)[0],
    "nonlinear": _eigenvalues_by_folds,
    "factors": lambda X: tuned(X, _factor_losses, _factor_model),
    "taper": _taper,
    "Cholesky": _banded_cholesky,
    "adaptive Cholesky": _adaptive_cholesky,
}
