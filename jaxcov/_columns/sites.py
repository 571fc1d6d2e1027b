"""`Sites`: the sites of `Points` in the internal order."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import ALL_PATCHES, PATCH, Fields, Indices, Space, spread_evenly

Coordinates = NDArray[np.float64]

_MOST_PATCHES = 24
_MOST_DOUBLINGS = 40
# Up to one site in this many may be an outpost, if it is this much further out than all the rest.
_SITES_PER_REMOTE_SITE = 50
_REMOTE_RATIO = 4
# Two sites are one if they differ by a few roundings of float32, in which coordinates are often
# stored, and also by only this share of the spacing that all sites would have in an even row.
_ROUNDING = 1e-6
_SHARE_OF_SPACING = 1e-2
# The median of the spacings is not moved much by a smaller share of such repeats.
_MANY_REPEATS = 0.25


def _span(coordinates: Coordinates) -> float:
    """The diagonal of the box around some sites."""
    return float(np.linalg.norm(np.ptp(coordinates, axis=0)))


def remote_sites(coordinates: Coordinates) -> NDArray[np.bool_]:
    """Which sites are among a few that lie far from all others, such as one placed at -9999."""
    distances = np.linalg.norm(coordinates - np.median(coordinates, axis=0), axis=1)
    most_remote = max(len(distances) // _SITES_PER_REMOTE_SITE, 1)
    edge = np.sort(distances)[:-most_remote].max(initial=0)
    if edge <= _ROUNDING * np.abs(np.median(coordinates, axis=0)).max():
        return np.zeros(len(distances), bool)  # the rest are all in one place, and give no scale
    return distances > _REMOTE_RATIO * edge


def _nearest(sites: Coordinates, count: int) -> NDArray[np.float64]:
    """Each site's distances to so many nearest others; infinite where there are too few."""
    from scipy.spatial import KDTree

    distances, _ = KDTree(sites).query(sites, list(range(2, 2 + count)))
    return distances


def _spacings(coordinates: Coordinates, groups: Indices, tolerance: float) -> NDArray[np.float64]:
    """The distance from each distinct site to the nearest other of its group, if there is one.

    Sites within the ``tolerance`` of each other are repeats of one.
    """
    span = _span(coordinates)
    # One more coordinate keeps the groups further apart than any two sites.
    sites = np.unique(np.c_[coordinates, 2 * span * groups], axis=0)
    spacings = _nearest(sites, 1)[:, 0]
    if np.mean(spacings < tolerance) > _MANY_REPEATS:
        _, one_per_cell = np.unique(np.floor(sites / tolerance), axis=0, return_index=True)
        # The repeats of a site can still lie in all the cells that meet at a corner.
        nearest = _nearest(sites[one_per_cell], 2 ** coordinates.shape[1])
        spacings = nearest.min(axis=1, where=nearest > tolerance, initial=np.inf)
    return spacings[spacings < 1.5 * span]


@jax.tree_util.register_static
class Sites(Space):
    """Sites sorted by group, and within one along a coordinate.

    Attributes:
        coordinates: A row for each site.
        groups: The number of each site's group.
        along: The number of the coordinate that they are sorted by.
    """

    coordinates: Coordinates
    groups: Indices
    along: int

    def __init__(
        self, coordinates: Coordinates, groups: NDArray[np.integer], along: int, copies: int = 1
    ) -> None:
        self._set(
            coordinates=coordinates,
            groups=groups.astype(np.int32),
            along=along,
            p=len(groups),
            copies=copies,
        )

    @property
    def _fields(self) -> Fields:
        return self.coordinates, self.groups, self.along, self.copies

    @functools.cached_property
    def taper_lengths(self) -> Sequence[float]:
        """Radii that double, from twice the usual spacing to past the span of the sites.

        Repeats up to rounding do not count toward the spacing, nor outposts toward the span.
        """
        bulk = self.coordinates[~remote_sites(self.coordinates)]
        span = _span(bulk)
        tolerance = min(_ROUNDING * np.abs(bulk).max(), _SHARE_OF_SPACING * span / len(bulk))
        spacings = _spacings(self.coordinates, self.groups, tolerance)
        if not spacings.size:
            return [1.0]
        step = float(np.median(spacings))
        count = min(math.ceil(math.log2(4 * span / step)), _MOST_DOUBLINGS)
        # Three digits, since users see them in the names of parts.
        return [float(f"{step * 2**k:.3g}") for k in range(1, max(count, 2))]

    def diagonals(self, taper_length: float) -> int:
        group_starts = np.flatnonzero(np.diff(self.groups)) + 1
        widest = 1
        for positions in np.split(self.coordinates[:, self.along], group_starts):
            positions = np.maximum.accumulate(positions)  # sorted already, but for rounding
            first_beyond = np.searchsorted(positions, positions + taper_length)
            widest = max(widest, np.max(first_beyond - np.arange(len(positions))))
        return int(widest)

    def _patch_around(self, centre: int, size: int, diagonals: int) -> NDArray[np.intp]:
        """The ``size`` columns nearest to one, its own group first, within so many diagonals."""
        first = min(max(centre - diagonals // 2, 0), max(self.p - diagonals, 0))
        near = np.arange(first, min(first + diagonals, self.p))
        distance = np.linalg.norm(self.coordinates[near] - self.coordinates[centre], axis=1)
        groups_away = np.abs(self.groups[near] - self.groups[centre])
        nearest_first = np.lexsort((distance, groups_away))
        return np.sort(near[nearest_first[:size]])

    def patches(self, diagonals: int) -> tuple[Indices, "Sites"]:
        size = min(PATCH, diagonals, self.p)
        count = min(ALL_PATCHES // size, -(-self.p // size), _MOST_PATCHES)
        centres = spread_evenly(count, self.p)
        columns = np.concatenate([self._patch_around(x, size, diagonals) for x in centres])

        # Each patch gets groups of its own, so that no taper links two.
        starts_group = np.diff(self.groups[columns], prepend=0) != 0
        starts_patch = np.arange(len(columns)) % size == 0
        groups = np.cumsum(starts_group | starts_patch)
        space = Sites(self.coordinates[columns], groups, self.along, copies=count)
        return columns.astype(np.int32), space
