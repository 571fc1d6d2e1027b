"""Six simple estimators to compare with, each tuned as well as we know how.

Those with parameters work on the correlation scale, and choose them by five-fold likelihood.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
from shared import Matrix
from sklearn.covariance import ledoit_wolf, oas

RIDGES = np.array([*np.logspace(-9, -3, 7), 3e-3, 0.01, 0.03, 0.06, 0.12, 0.25, 0.4, 0.6, 0.8, 0.9])


def score(Sigma: Any, centred: Matrix) -> float:
    """The Gaussian negative log-likelihood per row and variable; infinite if not definite."""
    try:
        lower = np.linalg.cholesky(np.asarray(Sigma, float))
    except np.linalg.LinAlgError:
        return np.inf
    white = scipy.linalg.solve_triangular(lower, centred.T, lower=True)
    return float(np.mean(white**2) / 2 + np.mean(np.log(np.diag(lower) * np.sqrt(2 * np.pi))))


def _scaled(X: Matrix) -> tuple[Matrix, Callable[[Matrix], Matrix], Matrix]:
    """The correlation matrix, a function that standardises rows, and the scales."""
    scale = X.std(axis=0, ddof=1)
    constant = np.ptp(X, axis=0) == 0
    scale[constant] = np.median(scale[~constant])

    def standardize(rows: Matrix) -> Matrix:
        return (rows - X.mean(axis=0)) / scale

    R = np.cov(standardize(X), rowvar=False)
    np.fill_diagonal(R, 1)
    return R, standardize, scale


def _tuned(
    losses: Callable[[Matrix, Matrix], Matrix], build: Callable[..., Matrix]
) -> Callable[[Matrix], Matrix]:
    """``losses(R, rows)`` scores a grid, and ``build(R, *position)`` makes one of its members."""

    def estimator(X: Matrix) -> Matrix:
        total = 0
        for rows in np.array_split(np.arange(len(X)), 5):
            R, standardize, _ = _scaled(np.delete(X, rows, axis=0))
            total = total + len(rows) * losses(R, standardize(X[rows]))
        R, _, scale = _scaled(X)
        ranked = (build(R, *np.unravel_index(i, np.shape(total))) for i in np.argsort(total, None))
        return next(C for C in ranked if score(C, X[:1]) < np.inf) * np.outer(scale, scale)

    return estimator


def _windows(p: int) -> Iterator[Matrix]:
    """Triangular, Parzen and flat-topped, at a ladder of widths, and then none."""
    for width in np.unique(np.geomspace(2, 4 * p, 14).round()):
        u = np.minimum(np.arange(p) / width, 1)
        yield 1 - u
        yield 2 * (1 - u) ** 3 - np.maximum(1 - 2 * u, 0) ** 3
        if width < 40:
            yield np.minimum(2 - 2 * u, 1)
    yield np.ones(p)


def _taper_losses(R: Matrix, Z: Matrix) -> Matrix:
    def along_ridges(window: Matrix) -> Matrix:
        values, vectors = np.linalg.eigh(R * scipy.linalg.toeplitz(window))
        shrunk = np.outer(1 - RIDGES, values) + RIDGES[:, None]
        safe = np.abs(shrunk)
        loss = np.mean(np.log(safe) + np.mean((Z @ vectors) ** 2, axis=0) / safe, axis=1)
        return np.where(shrunk[:, 0] > 0, loss, np.inf)

    return np.array([along_ridges(window) for window in _windows(len(R))])


def _taper(R: Matrix, window: int, ridge: int) -> Matrix:
    tapered = R * scipy.linalg.toeplitz(list(_windows(len(R)))[window])
    return (1 - RIDGES[ridge]) * tapered + RIDGES[ridge] * np.eye(len(R))


_MOST_LAGS = 50


def _regressions(R: Matrix, ridge: float, lags: int) -> tuple[Matrix, Matrix, Matrix]:
    """For each column: its predecessors, nearest first; their whitening; its coefficients."""
    p = len(R)
    before = np.arange(p)[:, None] - np.arange(1, lags + 1)  # negative ones reach the padding
    padded = scipy.linalg.block_diag(R + ridge * np.eye(p), np.eye(lags))
    whitening = np.linalg.inv(np.linalg.cholesky(padded[before[:, :, None], before[:, None, :]]))
    return (
        before,
        whitening,
        np.einsum("jab,jb->ja", whitening, padded[before, np.arange(p)[:, None]]),
    )


def _cholesky_losses(R: Matrix, Z: Matrix) -> Matrix:
    def along_lags(ridge: float) -> Matrix:
        before, whitening, c = _regressions(R, ridge, _MOST_LAGS)
        white = whitening @ np.pad(Z.T, [(0, _MOST_LAGS), (0, 0)])[before]
        errors = Z.T[:, None, :] - np.cumsum(c[:, :, None] * white, axis=1)
        variance = np.maximum(1 + ridge - np.cumsum(c * c, axis=1), 1e-300)
        return np.mean(np.log(variance) + np.mean(errors**2, axis=2) / variance, axis=0)

    return np.array([along_lags(ridge) for ridge in RIDGES])


def _banded_cholesky(R: Matrix, ridge: int, last_lag: int) -> Matrix:
    """Bickel and Levina (2008): each column regressed on those just before it."""
    p, lags = len(R), last_lag + 1
    before, whitening, c = _regressions(R, RIDGES[ridge], lags)
    T = np.eye(p, p + lags)
    T[np.arange(p)[:, None], before] = -np.einsum("jab,ja->jb", whitening, c)
    noise = np.diag(np.sqrt(1 + RIDGES[ridge] - np.sum(c * c, axis=1)))
    root = scipy.linalg.solve_triangular(T[:, :p], noise, lower=True)
    return root @ root.T


_RANKS, _INFLATIONS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48), (1, 1.3, 1.7, 2.5)


def _factor_model(R: Matrix, rank: int, inflation: int, spectrum: Any = None) -> Matrix:
    values, vectors = spectrum or np.linalg.eigh(R)
    loadings = (vectors * np.sqrt(np.abs(values)))[:, ::-1][:, : min(_RANKS[rank], len(R) - 2)]
    unique = np.maximum(1 - np.sum(loadings**2, axis=1), 1e-7)
    return loadings @ loadings.T + np.diag(_INFLATIONS[inflation] * unique)


def _factor_losses(R: Matrix, Z: Matrix) -> Matrix:
    spectrum, shape = np.linalg.eigh(R), (len(_RANKS), len(_INFLATIONS))
    return np.reshape(
        [score(_factor_model(R, *at, spectrum), Z) for at in np.ndindex(shape)], shape
    )


def _eigenvalues_by_folds(X: Matrix) -> Matrix:
    """Nonlinear shrinkage by cross-validation, which copes with deficient rank.

    Each eigenvalue becomes the held-out variance along eigenvectors of its rank, made monotone.
    """
    from sklearn.isotonic import isotonic_regression

    R, standardize, scale = _scaled(X)
    Z, total = standardize(X), 0
    for rows in np.array_split(np.arange(len(Z)), 10):
        rest = np.delete(Z, rows, axis=0)
        vectors = np.linalg.eigh(np.cov(rest, rowvar=False))[1]
        total = total + np.sum(((Z[rows] - rest.mean(axis=0)) @ vectors) ** 2, axis=0)
    vectors = np.linalg.eigh(R)[1]
    values = np.maximum(isotonic_regression(total / len(Z)), 1e-10)
    return vectors * values @ vectors.T * np.outer(scale, scale)


PEERS: dict[str, Callable[[Matrix], Matrix]] = {
    "Ledoit-Wolf": lambda X: ledoit_wolf(X)[0],
    "OAS": lambda X: oas(X)[0],
    "nonlinear": _eigenvalues_by_folds,
    "factors": _tuned(_factor_losses, _factor_model),
    "taper": _tuned(_taper_losses, _taper),
    "Cholesky": _tuned(_cholesky_losses, _banded_cholesky),
}
