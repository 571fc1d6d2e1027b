"""The estimator in plain NumPy, built from the paper's words and sharing no code with jaxcov."""

import math

import numpy as np


def walk(p, k0):
    """The paper's construction: each block row grows rightward from wherever it has got to.

    Returns ``(level, rows, columns)`` for the upper triangle.
    """
    blocks = []
    reached = np.zeros(p, int)
    for top in range(0, p, k0):
        blocks.append((0, slice(top, min(top + k0, p)), slice(top, min(top + k0, p))))
        reached[top : top + k0] = top + k0
    level, size = 0, k0
    while reached.min() < p:
        for number, top in enumerate(range(0, p, size), start=1):
            rows = slice(top, min(top + size, p))
            for _ in range((2 if number % 2 else 1) + (level > 0)):
                left = reached[rows].min()
                if left < p:
                    assert (reached[rows] == left).all()
                    blocks.append((level, rows, slice(left, min(left + size, p))))
                    reached[rows] = left + size
        level, size = level + 1, 2 * size
    return blocks


def shifted_walk(p, k0, offset):
    """The walk over a matrix with ``offset`` more columns in front, cut back to ours."""
    for level, *sides in walk(p + offset, k0):
        rows, columns = (slice(max(s.start - offset, 0), s.stop - offset) for s in sides)
        if rows.stop > 0:
            yield level, rows, columns


def shrink_factor(rule, z, t):
    if z == 0:
        return 0.0
    if callable(rule):
        return float(rule(z, t))
    if z <= t:
        return 0.0
    return {"hard": 1.0, "soft": 1 - t / z, "adaptive_lasso": 1 - (t / z) ** 4}[rule]


def statistic(S, rows, columns, d, n, norm):
    """A block's norm, and its threshold at lambda0 = 1."""
    order = 2 if norm == "spectral" else "fro"
    z, a, b = (
        np.linalg.norm(S[i, j], order)
        for i, j in [(rows, columns), (rows, rows), (columns, columns)]
    )
    if norm == "spectral":
        return z, math.sqrt(a * b * (d + math.log(len(S))) / n)
    traces = np.trace(S[rows, rows]) * np.trace(S[columns, columns])
    return z, math.sqrt((traces + a * b * math.log(len(S))) / n)


def threshold(
    S,
    n,
    lambda0,
    rule="hard",
    norm="spectral",
    k0=None,
    max_block_size=None,
    standardize=False,
    shrinkage=0.0,
    shifts=1,
):
    S = np.asarray(S, float)
    p = len(S)
    k0 = k0 or max(1, math.floor(math.log(p)))
    cap = n / math.log(n) if max_block_size is None else max_block_size
    tested = S
    if standardize:
        sd = np.sqrt(np.diag(S))
        sd[sd == 0] = 1
        tested = S / np.outer(sd, sd)
    factors = np.zeros((p, p))
    for j in range(shifts):
        for level, rows, columns in shifted_walk(p, k0, 19 * k0 * j + j * k0 // shifts):
            d = max(rows.stop - rows.start, columns.stop - columns.start)
            d = d if shifts == 1 else k0 << level
            if rows == columns:
                factors[rows, columns] += 1
            elif d <= cap:
                z, unit = statistic(tested, rows, columns, d, n, norm)
                factors[rows, columns] += shrink_factor(rule, z, lambda0 * unit)
    factors = (np.triu(factors) + np.triu(factors, 1).T) / shifts
    return (1 - shrinkage) * S * factors + shrinkage * np.diag(np.diag(S))


def covariance(X, assume_centered=False):
    X = np.asarray(X, float)
    if assume_centered:
        return X.T @ X / len(X)
    return np.atleast_2d(np.cov(X - X[0], rowvar=False))


def estimate(X, lambda0, assume_centered=False, method=None, **options):
    return threshold(covariance(X, assume_centered), len(X), lambda0, **options)


def toeplitz(first_row):
    index = np.arange(len(first_row))
    return np.asarray(first_row)[abs(index[:, None] - index)]


def ar_data(n, p, rho=0.8, seed=0, dtype=np.float32):
    X = np.random.default_rng(seed).standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + math.sqrt(1 - rho**2) * X[:, j]
    return X.astype(dtype)


def assert_close(actual, expected, tolerance=2e-5):
    """Entry for entry, relative to the largest entry; NaN never passes."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)
