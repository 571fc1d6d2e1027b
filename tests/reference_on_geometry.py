"""A dense NumPy reference implementation for grids and sites, sharing no code with jaxcov."""

import itertools
import math

import numpy as np

import reference


def _axis_blocks(size, kind, k0, offset):
    """Return ``(untruncated side, rows, columns)`` for one axis's blocks, in both triangles."""
    if kind == "unordered":
        return [(1, [i], [j]) for i, j in np.ndindex(size, size)]
    order = np.arange(size)
    if kind == "circle":
        order = np.c_[order, order[::-1]].ravel()[:size]
    upper = [
        (min(k0 << k, size), order[a], order[b])
        for k, a, b in reference.shifted_walk(size, k0, offset)
    ]
    return upper + [(side, b, a) for side, a, b in upper if a[0] != b[0]]


def kinds_of(grid):
    return [
        "circle" if k in grid.periodic else "unordered" if k in grid.unordered else "line"
        for k in range(len(grid.shape))
    ]


def exists(grid):
    return np.ones(math.prod(grid.shape), bool) if grid.mask is None else grid.mask.ravel()


def in_box(S, grid):
    full = np.zeros((math.prod(grid.shape),) * 2)
    full[np.ix_(exists(grid), exists(grid))] = S
    return full


def threshold(
    S, n, lambda0, grid, rule="hard", norm="spectral", standardize=False, shifts=1, counts=None
):
    p, kinds, sd = len(S), kinds_of(grid), np.sqrt(np.diag(S))
    k0 = math.ceil(math.floor(math.log(p)) ** (1 / (len(kinds) - len(grid.unordered))) - 1e-9)
    tested = in_box(S / np.outer(sd, sd) if standardize else S, grid)
    counts, factors = None if counts is None else in_box(counts, grid), np.zeros_like(tested)
    for j in range(shifts):
        offset = 19 * k0 * j + j * k0 // shifts
        each = [_axis_blocks(*axis, k0, offset) for axis in zip(grid.shape, kinds, strict=True)]
        for block in itertools.product(*each):
            sides, *ends = zip(*block, strict=True)
            rows, columns = (np.ravel_multi_index(np.ix_(*x), grid.shape).ravel() for x in ends)
            m = n if counts is None else reference.block_rows(counts[np.ix_(rows, columns)], n)
            if np.array_equal(rows, columns):
                factors[np.ix_(rows, columns)] += 1
            elif math.prod(sides) <= m / math.log(m):
                own, first, second = (
                    tested[np.ix_(*pair)]
                    for pair in [(rows, columns), (rows, rows), (columns, columns)]
                )
                z, a, b = (
                    np.linalg.norm(x, 2 if norm == "spectral" else None)
                    for x in (own, first, second)
                )
                size_term = a * b * max(len(rows), len(columns))
                size_term = size_term if norm == "spectral" else np.trace(first) * np.trace(second)
                t = lambda0 * math.sqrt((size_term + a * b * math.log(p)) / m)
                z = z if counts is None else min(z, math.sqrt(a * b))
                factors[np.ix_(rows, columns)] += reference.shrink_factor(rule, z, t)
    return S * factors[np.ix_(exists(grid), exists(grid))] / shifts


def _sizes(words, grid, otherwise):
    sizes = [math.inf if word == "all" else int(word) for word in words.split(" x ")]
    return (
        sizes
        if sizes[1:]
        else [otherwise if k == "unordered" else sizes[0] for k in kinds_of(grid)]
    )


def _window(size, kind, width):
    if kind == "unordered" or width == math.inf:
        return np.eye(size) if width == 1 else np.ones((size, size))
    turns = 1 + 2 * width // size if kind == "circle" else 0
    long = reference.parzen((2 * turns + 1) * size, width)[turns * size :][:size]
    wrapped = long.reshape(size, -1, size).sum(axis=1)
    return wrapped / wrapped[0, 0]


def _moves(size, kind, span):
    """Return the weight and the shift matrix of each shift along one axis."""
    if span == math.inf:
        ring = [np.roll(np.eye(size), t, 1) for t in range(size)]
        shifts = ring if kind == "circle" else [np.eye(size, k=t) for t in range(1 - size, size)]
        return [(1 / size, x) for x in shifts]
    span = min(span, size)
    wide = np.pad(np.eye(size), [(span, span), (0, 0)], "wrap" if kind == "circle" else "reflect")
    return [((span - abs(t - span)) / span**2, wide[t : t + size]) for t in range(1, 2 * span)]


def pooled(C, grid, spans):
    full, share = in_box(C, grid), np.diag(exists(grid).astype(float))
    for k, axis in enumerate(zip(grid.shape, kinds_of(grid), spans, strict=True)):
        before, after = np.eye(math.prod(grid.shape[:k])), np.eye(math.prod(grid.shape[k + 1 :]))
        moves = [(w, np.kron(np.kron(before, x), after)) for w, x in _moves(*axis)]
        full, share = (sum(w * x @ A @ x.T for w, x in moves) for A in (full, share))
    sd = np.sqrt(np.diag(share)[exists(grid)])
    return full[np.ix_(exists(grid), exists(grid))] / np.outer(sd, sd)


def separable(S, grid):
    """Fit a Kronecker product by four flip-flop iterations. The second axis must be the longer."""
    blocks, (a, b) = in_box(S, grid).reshape(grid.shape * 2), grid.shape
    first = np.eye(a)
    for _ in range(4):
        second = (
            np.einsum("ikjl,ij->kl", blocks, np.linalg.pinv(first)) / a * (1 + 1e-4 * np.eye(b))
        )
        first = (
            np.einsum("ikjl,kl->ij", blocks, np.linalg.pinv(second)) / b * (1 + 1e-4 * np.eye(a))
        )
    return np.kron(first, second)[np.ix_(exists(grid), exists(grid))] / exists(grid).mean()


def part_on_grid(S, name, grid):
    (base, _, shape), units = name.partition(", "), np.sqrt(np.outer(np.diag(S), np.diag(S)))
    scale = units if "correlation" in base else 1
    if " over " in base:
        S = pooled(S / scale, grid, _sizes(base.partition(" over ")[2], grid, 1)) * scale
    elif base.startswith("separable"):
        S = separable(S / scale, grid)
        S = S / np.sqrt(np.outer(np.diag(S), np.diag(S))) * units if "correlation" in base else S
    S = units if base == "kernel" else S
    if "diagonal" in (base, shape):
        return np.diag(np.diag(S))
    widths, weights = _sizes(shape.removeprefix("taper ") or "all", grid, math.inf), np.eye(1)
    for axis in zip(grid.shape, kinds_of(grid), widths, strict=True):
        weights = np.kron(weights, _window(*axis))
    return S * weights[np.ix_(exists(grid), exists(grid))]


def gaspari_cohn(z):
    """Evaluate equation 4.10 of Gaspari and Cohn (1999), which is zero for ``z >= 2``."""
    with np.errstate(divide="ignore"):
        near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
        far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.select([z <= 1, z < 2], [near, far], 0)


def part_at_sites(S, name, coordinates, groups=0):
    base, _, shape = name.partition(", ")
    points, groups = np.reshape(coordinates, (len(S), -1)), np.broadcast_to(groups, len(S))
    u = np.linalg.norm(points[:, None] - points, axis=2) / float(
        shape.split()[-1] if shape else "inf"
    )
    weights = np.maximum(1 - u, 0) ** 2 if "rough" in shape else gaspari_cohn(2 * u)
    S = np.sqrt(np.outer(np.diag(S), np.diag(S))) if base == "kernel" else S
    return np.diag(np.diag(S)) if base == "diagonal" else S * weights * (groups[:, None] == groups)


def field_data(n, shape, rho=0.6, seed=0):
    """Draw fields of this ``shape``, AR(1) along every axis, with unequal variances and means."""
    X = np.random.default_rng(seed).standard_normal((n, *shape))
    for axis, size in enumerate(shape, start=1):
        lower = np.linalg.cholesky(reference.toeplitz(rho ** np.arange(size)))
        X = np.moveaxis(np.moveaxis(X, axis, -1) @ lower.T, -1, axis)
    ramp = np.linspace(1, 2, math.prod(shape)).reshape(shape)
    return (X * ramp + ramp).astype(np.float32)
