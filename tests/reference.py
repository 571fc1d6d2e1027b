"""A NumPy reference implementation that follows the paper and shares no code with jaxcov."""

import math

import numpy as np


def walk(p, k0):
    """Construct the partition step by step as the paper does, extending each block row rightward.

    Returns ``(level, rows, columns)`` for each block of the upper triangle.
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
    """Yield the blocks of a partition of ``p + offset`` columns, without the first ``offset``."""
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
    """Return a block's norm, and its threshold at lambda0 = 1."""
    order = 2 if norm == "spectral" else "fro"
    z, a, b = (
        np.linalg.norm(S[i, j], order)
        for i, j in [(rows, columns), (rows, rows), (columns, columns)]
    )
    if norm == "spectral":
        return z, math.sqrt(a * b * (d + math.log(len(S))) / n)
    traces = np.trace(S[rows, rows]) * np.trace(S[columns, columns])
    return z, math.sqrt((traces + a * b * math.log(len(S))) / n)


def block_rows(counts, n):
    return min(1 / np.mean(1 / counts[counts > 0]), n) if counts.any() else n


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
    counts=None,
):
    S = np.asarray(S, float)
    p = len(S)
    k0 = k0 or max(1, math.floor(math.log(p)))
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
            m = n if counts is None else block_rows(counts[rows, columns], n)
            cap = max(m, 2) / math.log(max(m, 2)) if max_block_size is None else max_block_size
            if rows == columns:
                factors[rows, columns] += 1
            elif d <= cap:
                z, unit = statistic(tested, rows, columns, d, m, norm)
                if counts is not None:
                    z = min(z, unit / math.sqrt((d + math.log(p)) / m))
                factors[rows, columns] += shrink_factor(rule, z, lambda0 * unit)
    factors = (np.triu(factors) + np.triu(factors, 1).T) / shifts
    return (1 - shrinkage) * S * factors + shrinkage * np.diag(np.diag(S))


def covariance(X, assume_centered=False):
    X = np.asarray(X, float)
    if assume_centered:
        return X.T @ X / len(X)
    return np.atleast_2d(np.cov(X - X[0], rowvar=False))


def pairwise(X, f=1, a=1, assume_centered=False):
    """Return the pairwise-complete covariance, and each pair's effective sample size.

    Each column is centred at the mean of all its observed values. The divisor is the expectation of
    the sum of products, computed from the centring matrices.
    """
    X, (n, p) = np.asarray(X, float), X.shape
    rows = np.repeat(np.arange(n), np.broadcast_to(f, n).astype(int))
    X, w = X[rows], np.broadcast_to(a, n)[rows]
    observed, S, counts = ~np.isnan(X), np.zeros((p, p)), np.zeros((p, p))
    means = [0 * w if assume_centered else w * s / np.sum(w * s) for s in observed.T]
    centring = [np.eye(len(X)) - mean for mean in means]
    Z = [C @ x for C, x in zip(centring, np.nan_to_num(X).T, strict=True)]
    for i, j in np.ndindex(p, p):
        if (both := w * observed[:, i] * observed[:, j]).any():
            S[i, j] = np.sum(both * Z[i] * Z[j]) / np.sum(both[:, None] * centring[i] * centring[j])
            counts[i, j] = both.sum() ** 2 / np.sum(both**2)
    return S, counts


def estimate_with_missing(X, lambda0, fweights=1, aweights=1, assume_centered=False, **options):
    S, counts = pairwise(X, fweights, aweights, assume_centered)
    each = np.ones(len(X)) * fweights * aweights
    return threshold(
        S, each.sum() ** 2 / np.sum(each * aweights), lambda0, counts=counts, **options
    )


def condition_on_observed(mean, Sigma, X):
    """Condition each row of ``X`` on its observed entries.

    Returns the log-densities and squared Mahalanobis distances of the observed entries, and the
    rows with their missing values imputed.
    """
    found = []
    for x in np.asarray(X, float) - mean:
        observed = ~np.isnan(x)
        part = Sigma[np.ix_(observed, observed)]
        u = np.linalg.solve(part, x[observed])
        log_prob = -(np.linalg.slogdet(2 * np.pi * part)[1] + x[observed] @ u) / 2
        found.append((log_prob, x[observed] @ u, mean + Sigma[:, observed] @ u))
    return map(np.array, zip(*found, strict=True))


def hide(X, share, seed=0):
    """Return ``X`` with each entry replaced by NaN with probability ``share``."""
    return np.where(np.random.default_rng(seed + 7).random(X.shape) < share, np.float32("nan"), X)


def parzen(p, width):
    u = toeplitz(np.arange(p)) / width
    return np.select([u <= 0.5, u <= 1], [1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3], 0)


def pooled(C, span):
    """Return a weighted mean of shifted copies of ``C``, which is reflected at its ends."""
    p, wide = len(C), np.pad(C, span, mode="reflect")
    copies = ((span - abs(t - span)) * wide[t : t + p, t : t + p] for t in range(2 * span + 1))
    return sum(copies) / span**2


def part(S, name):
    """Compute the part of a shrinkage target that has this ``name``, from the covariance ``S``."""
    p, sd = len(S), np.sqrt(np.diag(S))
    if name in ("mean variance", "constant columns"):
        return np.diag(np.mean(sd**2) * np.where(name == "mean variance", 1, sd == 0) + 0 * sd)
    count, _, name = name.rpartition(" + ")
    common = np.zeros((p, p))
    if count:
        values, vectors = np.linalg.eigh(S / np.outer(sd, sd))
        top = sd[:, None] * (vectors * np.sqrt(abs(values)))[:, -int(count.split()[0]) :]
        common = top @ top.T
    rest, (base, _, shape) = S - common, name.partition(", ")
    if base.startswith("covariance"):
        rest = pooled(rest, int(base.split()[-1]))
    elif base.startswith("correlation"):
        scale = np.sqrt(np.outer(np.diag(rest), np.diag(rest)))
        rest = pooled(rest / scale, int(base.split()[-1])) * scale
    if "diagonal" in (base, shape):
        return common + rest * np.eye(p)
    width = int(shape.split()[-1]) if shape else math.inf
    flat = np.clip(2 - 2 * toeplitz(np.arange(p)) / width, 0, 1)
    return common + rest * (flat if "flat" in shape else parzen(p, width))


def estimate(X, lambda0, assume_centered=False, method=None, target="diagonal", **options):
    S = covariance(X, assume_centered)
    if isinstance(target, str):
        return threshold(S, len(X), lambda0, **options)
    shrinkage = options.pop("shrinkage")
    T = sum(float(weight) * part(S, name) for name, weight in target.items())
    return (1 - shrinkage) * threshold(S, len(X), lambda0, **options) + shrinkage * T


def factor_data(n, p, strengths=(5, 2.5, 1.5), seed=0, dtype=np.float32):
    """Draw AR(0.6) data plus well separated factors, whose loadings do not depend on the seed."""
    loadings = np.random.default_rng(99).standard_normal((len(strengths), p)) / 2
    scores = np.random.default_rng(seed + 100).standard_normal((n, len(strengths))) * strengths
    return (ar_data(n, p, 0.6, seed, float) + scores @ loadings).astype(dtype)


def score(Sigma, train, test):
    """Return the negative log-likelihood per row and variable, without its constant term."""
    Sigma, Z = np.asarray(Sigma, float), test - train.mean(axis=0, dtype=float)
    fit = np.mean(np.sum(Z.T * np.linalg.solve(Sigma, Z.T), axis=0))
    return (fit + np.linalg.slogdet(Sigma)[1]) / (2 * len(Sigma))


def toeplitz(first_row):
    index = np.arange(len(first_row))
    return np.asarray(first_row)[abs(index[:, None] - index)]


def ar_data(n, p, rho=0.8, seed=0, dtype=np.float32):
    X = np.random.default_rng(seed).standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + math.sqrt(1 - rho**2) * X[:, j]
    return X.astype(dtype)


def assert_close(actual, expected, tolerance=2e-5):
    """Assert that all entries agree, relative to the largest expected entry. NaN never passes."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)
