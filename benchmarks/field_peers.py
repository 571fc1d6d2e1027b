"""Four estimators for columns on a grid or at sites, tuned in the way of those in ``peers.py``.

Each takes the training rows and their `Layout`. Two need a grid without holes, and return ``None``
elsewhere.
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
    """Each column's position, as ``p x axes``. A grid also has a mask, which has its shape."""

    positions: Matrix
    mask: Matrix | None = None
    periodic: tuple[int, ...] = ()
    unordered: tuple[int, ...] = ()

    @property
    def full_shape(self) -> tuple[int, ...] | None:
        """The shape, if this is a grid without holes."""
        return self.mask.shape if self.mask is not None and self.mask.all() else None

    def squared_gaps(self) -> Matrix:
        """``p x p x axes``. On a circle they are those of chords, which keep a taper definite."""
        gaps = (self.positions[:, None] - self.positions).astype(float)
        for axis in self.periodic:
            diameter = self.mask.shape[axis] / np.pi
            gaps[..., axis] = diameter * np.sin(gaps[..., axis] / diameter)
        return gaps**2


def gaspari_cohn(z: Matrix) -> Matrix:
    """Gaspari and Cohn's (1999) piecewise rational correlation, which ends at ``z = 2``."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [near, far])


def localisation(X: Matrix, layout: Layout) -> Matrix:
    """The correlations times Gaspari and Cohn's function, with a radius for each axis, and a ridge.

    The search starts at the best common radius, and changes one axis at a time while that helps.
    """
    gaps = layout.squared_gaps()
    held_out = list(folds(X))
    distance = np.sqrt(gaps.sum(axis=2))
    axes = gaps.shape[2]
    spacing = np.median(np.where(distance > 0, distance, np.inf).min(axis=1))
    radii = np.r_[2 ** np.arange(np.log2(spacing / 2), np.log2(8 * distance.max()), 0.5), np.inf]

    def window(rungs: tuple[int, ...]) -> Matrix:
        return gaspari_cohn(np.sqrt(gaps @ radii[list(rungs)] ** -2))

    @functools.cache
    def loss(rungs: tuple[int, ...]) -> float:
        W = window(rungs)
        return sum(len(Z) * ridge_losses(sample.R * W, Z) for sample, Z in held_out).min()

    best = min(((rung,) * axes for rung in range(0, len(radii), 2)), key=loss)
    last = None
    while best != last:
        last = best
        for axis in range(axes):
            steps = np.array([0, -1, 1, -3, 3, -len(radii), len(radii)])
            rungs = np.clip(best[axis] + steps, 0, len(radii) - 1)
            best = min(((*best[:axis], rung, *best[axis + 1 :]) for rung in rungs), key=loss)
    W = window(best)
    return tuned(
        X,
        lambda sample, Z: ridge_losses(sample.R * W, Z),
        lambda sample, ridge: ridged(sample.R * W, RIDGES[ridge]),
    )


def _coarse_to_fine(distance: Matrix) -> Matrix:
    """Each column's turn, if the most central is first and then always the one furthest away."""
    turns = np.zeros(len(distance), int)
    column = distance.sum(axis=1).argmin()
    clearance = np.inf
    for turn in range(len(distance)):
        turns[column] = turn
        clearance = np.minimum(clearance, distance[column])
        clearance[column] = -1
        column = clearance.argmax()
    return turns


def _graph(distance: Matrix, turns: Matrix, most: int = 40) -> Matrix:
    """Each column's nearest neighbours among those with an earlier turn, for `regression`."""
    nearest = np.lexsort((distance, turns >= turns[:, None]))[:, :most]
    places = np.arange(nearest.shape[1])
    return np.where(places < turns[:, None], nearest, -1 - places)


def neighbours(X: Matrix, layout: Layout) -> Matrix:
    """Vecchia (1988): each column regressed on its nearest earlier neighbours.

    The order is the given one or coarse to fine, and one axis may count a quarter of its length.
    """
    gaps = layout.squared_gaps()
    graphs = []
    axes = gaps.shape[2]
    for shortened in [None, *range(axes)] if axes > 1 else [None]:
        weights = [1 / 16 if axis == shortened else 1 for axis in range(axes)]
        distance = np.sqrt(gaps @ weights).round(9)  # so that rounding errors break no ties
        graphs += [_graph(distance, t) for t in (np.arange(len(gaps)), _coarse_to_fine(distance))]
    return regression(X, graphs, common_count)


def _units(sample: Sample, raw: bool) -> Matrix | float:
    """What to multiply by, for a structure that holds for covariances (``raw``) or correlations."""
    return np.outer(sample.scale, sample.scale) if raw else 1.0


def _kronecker(S: Matrix, shape: tuple[int, ...]) -> Matrix:
    """The most likely Kronecker product for a definite ``S``, by updating each factor in turn."""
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
    """The sample, with a ridge, shrunk toward the Kronecker product of one matrix an axis."""
    shape = layout.full_shape
    if shape is None:
        return None
    ridges = 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.25
    choices = list(itertools.product((False, True), ridges))
    weights = np.r_[0.01, 0.03, np.linspace(0.05, 0.95, 19), 0.98, 1]

    def ends(sample: Sample, raw: bool, ridge: float) -> tuple[Matrix, Matrix]:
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
        return [along_weights(*ends(sample, *choice), Z) for choice in choices]

    def build(sample: Sample, choice: int, weight: int) -> Matrix:
        C, K = ends(sample, *choices[choice])
        return (1 - weights[weight]) * C + weights[weight] * K

    return tuned(X, losses, build)


def _stationary(S: Matrix, shape: tuple[int, ...], axis: int, width: float) -> Matrix:
    """``S`` pooled over all shifts along an axis, under a triangular taper of this width.

    Each lag's sum is divided by the axis's length, not by its number of terms, to stay definite.
    """
    size = shape[axis]
    blocks = S.reshape((math.prod(shape[:axis]), size, math.prod(shape[axis + 1 :])) * 2)
    lags = np.arange(1 - size, size)
    steps = np.arange(size)
    sums = np.array([max(1 - abs(lag) / width, 0) * np.trace(blocks, lag, 1, 4) for lag in lags])
    pooled = sums[steps - steps[:, None] + size - 1] / size
    return np.moveaxis(pooled, (0, 1), (1, 4)).reshape(S.shape)


def block_toeplitz(X: Matrix, layout: Layout) -> Matrix | None:
    """Stationary along the best of the ordered axes, with a taper along it and a ridge."""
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
