"""Defines `Sites`, which holds the sites of a `Points` geometry sorted into the internal order.

The internal order is the permutation of the columns that keeps the band of the covariance matrix
narrow.
"""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import ALL_PATCHES, PATCH, Fields, Indices, Space, spread_evenly

Coordinates = NDArray[np.float64]

_MAX_PATCHES = 24
_MAX_DOUBLINGS = 40
# To find remote sites, the sites furthest from the median position are set aside: one in
# `_SITES_PER_REMOTE_SITE`, and at least one. Such a site is remote if it is more than
# `_REMOTE_RATIO` times as far from that position as any site that was not set aside.
_SITES_PER_REMOTE_SITE = 50
_REMOTE_RATIO = 4
# Two sites count as duplicates if their distance is below two bounds. The first is `_ROUNDING`
# times the largest coordinate: a few rounding errors of float32, in which coordinates are often
# stored. The second is `_SHARE_OF_SPACING` times the spacing that the sites would have if they were
# evenly spaced on a line.
_ROUNDING = 1e-6
_SHARE_OF_SPACING = 1e-2
# Near-duplicates are merged only above this fraction, since fewer barely move the median spacing.
_DUPLICATE_FRACTION = 0.25


def _span(coordinates: Coordinates) -> float:
    """Return the length of the diagonal of the sites' bounding box."""
    return float(np.linalg.norm(np.ptp(coordinates, axis=0)))


def remote_sites(coordinates: Coordinates) -> NDArray[np.bool_]:
    """Return a mask of the few sites that lie far from all others, such as one placed at -9999.

    The 2% of the sites that are furthest from the median position, and at least one, are set aside.
    Such a site is marked if it is more than four times as far from that position as any site that
    was not set aside.
    """
    distances = np.linalg.norm(coordinates - np.median(coordinates, axis=0), axis=1)
    max_remote = max(len(distances) // _SITES_PER_REMOTE_SITE, 1)
    bulk_radius = np.sort(distances)[:-max_remote].max(initial=0)
    if bulk_radius <= _ROUNDING * np.abs(np.median(coordinates, axis=0)).max():
        return np.zeros(len(distances), bool)  # the other sites coincide, so there is no scale
    return distances > _REMOTE_RATIO * bulk_radius


def _nearest_distances(sites: Coordinates, count: int) -> NDArray[np.float64]:
    """Return the distances from each site to its ``count`` nearest neighbours.

    If there are fewer than ``count`` other sites, the remaining distances are infinite.
    """
    from scipy.spatial import KDTree

    distances, _ = KDTree(sites).query(sites, list(range(2, 2 + count)))
    return distances


def _spacings(coordinates: Coordinates, groups: Indices, tolerance: float) -> NDArray[np.float64]:
    """Return the distance from each distinct site to its nearest neighbour in the same group.

    Sites closer than ``tolerance`` count as duplicates of one site. A site that is alone in its
    group is left out of the result.
    """
    span = _span(coordinates)
    # An extra coordinate puts different groups further apart than any two sites of one group.
    sites = np.unique(np.c_[coordinates, 2 * span * groups], axis=0)
    spacings = _nearest_distances(sites, 1)[:, 0]
    if np.mean(spacings < tolerance) > _DUPLICATE_FRACTION:
        _, one_per_cell = np.unique(np.floor(sites / tolerance), axis=0, return_index=True)
        # Duplicates of a site can remain in each of the 2**d rounding cells that meet at a corner.
        nearest = _nearest_distances(sites[one_per_cell], 2 ** coordinates.shape[1])
        spacings = nearest.min(axis=1, where=nearest > tolerance, initial=np.inf)
    return spacings[spacings < 1.5 * span]


@jax.tree_util.register_static
class Sites(Space):
    """Scattered sites, sorted by group and then by one coordinate within each group.

    Attributes:
        coordinates: The positions of the sites, with one row per site.
        groups: The group number of each site.
        along: The index of the coordinate by which the sites are sorted.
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
        """Candidate taper radii, doubling from twice the median spacing to beyond the sites' span.

        The spacing is the distance to the nearest neighbour, and ignores sites that are duplicates
        up to rounding. The span is the diagonal of the bounding box, and ignores the few sites that
        lie far from all others.
        """
        bulk = self.coordinates[~remote_sites(self.coordinates)]
        span = _span(bulk)
        tolerance = min(_ROUNDING * np.abs(bulk).max(), _SHARE_OF_SPACING * span / len(bulk))
        spacings = _spacings(self.coordinates, self.groups, tolerance)
        if not spacings.size:
            return [1.0]
        step = float(np.median(spacings))
        count = min(math.ceil(math.log2(4 * span / step)), _MAX_DOUBLINGS)
        # Round to three digits, because the radii appear in the names of the target's parts.
        return [float(f"{step * 2**k:.3g}") for k in range(1, max(count, 2))]

    def diagonals(self, taper_length: float) -> int:
        group_starts = np.flatnonzero(np.diff(self.groups)) + 1
        widest = 1
        for positions in np.split(self.coordinates[:, self.along], group_starts):
            positions = np.maximum.accumulate(positions)  # already sorted, up to rounding
            first_beyond = np.searchsorted(positions, positions + taper_length)
            widest = max(widest, np.max(first_beyond - np.arange(len(positions))))
        return int(widest)

    def _patch_around(self, centre: int, size: int, diagonals: int) -> NDArray[np.intp]:
        """Return the sorted indices of the ``size`` columns nearest to the column ``centre``.

        Columns in the same group as ``centre`` are preferred. All are taken from one run of
        ``diagonals`` consecutive columns, so that every pair lies in a band of that width.
        """
        first = min(max(centre - diagonals // 2, 0), max(self.p - diagonals, 0))
        near = np.arange(first, min(first + diagonals, self.p))
        distance = np.linalg.norm(self.coordinates[near] - self.coordinates[centre], axis=1)
        groups_away = np.abs(self.groups[near] - self.groups[centre])
        nearest_first = np.lexsort((distance, groups_away))
        return np.sort(near[nearest_first[:size]])

    def patches(self, diagonals: int) -> tuple[Indices, "Sites"]:
        size = min(PATCH, diagonals, self.p)
        count = min(ALL_PATCHES // size, -(-self.p // size), _MAX_PATCHES)
        centres = spread_evenly(count, self.p)
        columns = np.concatenate([self._patch_around(x, size, diagonals) for x in centres])

        # Give each patch separate group numbers, so that tapering zeroes entries between patches.
        starts_group = np.diff(self.groups[columns], prepend=0) != 0
        starts_patch = np.arange(len(columns)) % size == 0
        groups = np.cumsum(starts_group | starts_patch)
        space = Sites(self.coordinates[columns], groups, self.along, copies=count)
        return columns.astype(np.int32), space
