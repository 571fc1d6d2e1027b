"""Competing covariance estimators for variables on a grid or at scattered sites.

The four estimators are tuned by cross-validation, like those in ``peers.py``. Each takes the
training rows and their `Layout`. The separable and block-Toeplitz estimators need a grid with no
masked cells, and return ``None`` for any other layout.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from peers import (
    RIDGES,
    Sample,
    common_count,
    folds,
    regression,
    ridge_losses,
    ridged,
    shrinkage_losses,
    tuned,
)
from shared import Matrix


class Layout(NamedTuple):
    """The positions of the columns, as ``p x axes``, and for a grid a mask of the grid's shape."""

    positions: Matrix
    mask: Matrix | None = None
    periodic: tuple[int, ...] = ()
    unordered: tuple[int, ...] = ()

    @property
    def full_shape(self) -> tuple[int, ...] | None:
        """The grid's shape if no cell is masked, and otherwise ``None``."""
        return self.mask.shape if self.mask is not None and self.mask.all() else None

    def squared_offsets(self) -> Matrix:
        """Return the squared distances between columns along each axis, as ``p x p x axes``.

        A periodic axis uses the chordal distance, which keeps a taper positive definite.
        """
        offsets = (self.positions[:, None] - self.positions).astype(float)
        for axis in self.periodic:
            diameter = self.mask.shape[axis] / np.pi
            offsets[..., axis] = diameter * np.sin(offsets[..., axis] / diameter)
        return offsets**2


def gaspari_cohn(z: Matrix) -> Matrix:
    """Evaluate the correlation function of Gaspari and Cohn (1999), which is 0 for ``z >= 2``."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [near, far])


def localisation(X: Matrix, layout: Layout) -> Matrix:
    """Taper the sample correlations by the Gaspari-Cohn function, and add a ridge.

    Each axis has its own radius. The search starts from the best common radius, and changes one
    axis at a time until the cross-validated loss stops decreasing.
    """
    offsets = layout.squared_offsets()
    held_out = list(folds(X))
    distance = np.sqrt(offsets.sum(axis=2))
    axes = offsets.shape[2]
    spacing = np.median(np.where(distance > 0, distance, np.inf).min(axis=1))
    radii = np.r_[2 ** np.arange(np.log2(spacing / 2), np.log2(8 * distance.max()), 0.5), np.inf]

    def window(indices: tuple[int, ...]) -> Matrix:
        return gaspari_cohn(np.sqrt(offsets @ radii[list(indices)] ** -2))

    @functools.cache
    def loss(indices: tuple[int, ...]) -> float:
        W = window(indices)
        return sum(len(Z) * ridge_losses(sample.R * W, Z) for sample, Z in held_out).min()

    best = min(((index,) * axes for index in range(0, len(radii), 2)), key=loss)
    last = None
    while best != last:
        last = best
        for axis in range(axes):
            steps = np.array([0, -1, 1, -3, 3, -len(radii), len(radii)])
            indices = np.clip(best[axis] + steps, 0, len(radii) - 1)
            best = min(((*best[:axis], index, *best[axis + 1 :]) for index in indices), key=loss)
    W = window(best)
    return tuned(
        X,
        lambda sample, Z: ridge_losses(sample.R * W, Z),
        lambda sample, ridge: ridged(sample.R * W, RIDGES[ridge]),
    )


def _coarse_to_fine(distance: Matrix) -> Matrix:
    """Return each column's rank in the maximin ordering.

    The most central column comes first. Each later one is the furthest from all earlier ones.
    """
    ranks = np.zeros(len(distance), int)
    column = distance.sum(axis=1).argmin()
    clearance = np.inf
    for rank in range(len(distance)):
        ranks[column] = rank
        clearance = np.minimum(clearance, distance[column])
        clearance[column] = -1
        column = clearance.argmax()
    return ranks


def _graph(distance: Matrix, ranks: Matrix, max_neighbours: int = 40) -> Matrix:
    """List each column's nearest neighbours among those of lower rank, as `regression` expects."""
    nearest = np.lexsort((distance, ranks >= ranks[:, None]))[:, :max_neighbours]
    places = np.arange(nearest.shape[1])
    return np.where(places < ranks[:, None], nearest, -1 - places)


def neighbours(X: Matrix, layout: Layout) -> Matrix:
    """Regress each column on its nearest preceding neighbours, as in Vecchia (1988).

    Cross-validation chooses between the given ordering and the maximin ordering, and may scale the
    distances along one axis by 1/4.
    """
    offsets = layout.squared_offsets()
    graphs = []
    axes = offsets.shape[2]
    for shortened in [None, *range(axes)] if axes > 1 else [None]:
        weights = [1 / 16 if axis == shortened else 1 for axis in range(axes)]
        distance = np.sqrt(offsets @ weights).round(9)  # so that rounding errors break no ties
        graphs += [
            _graph(distance, t) for t in (np.arange(len(offsets)), _coarse_to_fine(distance))
        ]
    return regression(X, graphs, common_count)


def _units(sample: Sample, raw: bool) -> Matrix | float:
    """Return the factor that turns correlations into covariances if ``raw``, and otherwise 1."""
    return np.outer(sample.scale, sample.scale) if raw else 1.0


def _kronecker(S: Matrix, shape: tuple[int, ...]) -> Matrix:
    """Fit a Kronecker product to a positive definite ``S`` by maximum likelihood (flip-flop)."""
    axes = len(shape)
    tensor = S.reshape(shape * 2)
    inverses = [np.eye(size) for size in shape]
    factors = inverses.copy()
    for _ in range(100):
        before = factors.copy()
        for a in range(axes):
            others = [x for b in range(axes) if b != a for x in (inverses[b], [b, axes + b])]
            K = np.einsum(tensor, range(2 * axes), *others, [a, axes + a], optimize=True)
            factors[a] = (K + K.T) / 2 * shape[a] / len(S)
            inverses[a] = np.linalg.inv(factors[a])
        if all(abs(A - B).max() < 1e-4 * A.max() for A, B in zip(factors, before, strict=True)):
            break
    return functools.reduce(np.kron, factors)


def separable(X: Matrix, layout: Layout) -> Matrix | None:
    """Shrink the ridged sample covariance toward a Kronecker product with one factor per axis."""
    shape = layout.full_shape
    if shape is None:
        return None
    ridges = 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.25
    choices = list(itertools.product((False, True), ridges))
    weights = np.r_[0.01, 0.03, np.linspace(0.05, 0.95, 19), 0.98, 1]

    def endpoints(sample: Sample, raw: bool, ridge: float) -> tuple[Matrix, Matrix]:
        C = ridged(sample.R, ridge)
        units = _units(sample, raw)
        return C, _kronecker(C * units, shape) / units

    def along_weights(C: Matrix, K: Matrix, Z: Matrix) -> Matrix:
        try:
            values, vectors = scipy.linalg.eigh(C, K)  # in this basis K is the identity
        except np.linalg.LinAlgError:
            return np.full(len(weights), np.inf)
        return shrinkage_losses(values, Z @ vectors, weights) + np.linalg.slogdet(K)[1] / len(K)

    def losses(sample: Sample, Z: Matrix) -> list[Matrix]:
        return [along_weights(*endpoints(sample, *choice), Z) for choice in choices]

    def build(sample: Sample, choice: int, weight: int) -> Matrix:
        C, K = endpoints(sample, *choices[choice])
        return (1 - weights[weight]) * C + weights[weight] * K

    return tuned(X, losses, build)


def _stationary(S: Matrix, shape: tuple[int, ...], axis: int, width: float) -> Matrix:
    """Average ``S`` over all shifts along an axis, and apply a triangular taper of this width.

    The sum at each lag is divided by the length of the axis rather than by its number of terms,
    which keeps the result positive semi-definite.
    """
    size = shape[axis]
    blocks = S.reshape((math.prod(shape[:axis]), size, math.prod(shape[axis + 1 :])) * 2)
    lags = np.arange(1 - size, size)
    steps = np.arange(size)
    sums = np.array([max(1 - abs(lag) / width, 0) * np.trace(blocks, lag, 1, 4) for lag in lags])
    pooled = sums[steps - steps[:, None] + size - 1] / size
    return np.moveaxis(pooled, (0, 1), (1, 4)).reshape(S.shape)


def block_toeplitz(X: Matrix, layout: Layout) -> Matrix | None:
    """Fit a tapered covariance that is stationary along the best ordered axis, plus a ridge."""
    shape = layout.full_shape
    if shape is None:
        return None
    choices = [
        (raw, axis, width)
        for raw, axis in itertools.product((False, True), range(len(shape)))
        for width in (*2 ** np.arange(1, np.log2(8 * shape[axis])), np.inf)
        if axis not in layout.unordered
    ]

    def pooled(sample: Sample, raw: bool, axis: int, width: float) -> Matrix:
        units = _units(sample, raw)
        return _stationary(sample.R * units, shape, axis, width) / units

    def losses(sample: Sample, Z: Matrix) -> list[Matrix]:
        return [ridge_losses(pooled(sample, *choice), Z) for choice in choices]

    def build(sample: Sample, choice: int, ridge: int) -> Matrix:
        return ridged(pooled(sample, *choices[choice]), RIDGES[ridge])

    return tuned(X, losses, build) if choices else None


FIELD_PEERS: dict[str, Callable[[Matrix, Layout], Matrix | None]] = {
    "Gaspari-Cohn": localisation,
    "neighbours": neighbours,
    "separable": separable,
    "block-Toeplitz": block_toeplitz,
}
