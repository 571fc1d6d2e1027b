"""Divides the columns into regions of neighbouring columns, and builds contrasts of the regions.

The contrasts form a Haar basis, ordered from the coarsest to the finest.
"""

import collections
import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import Geometry, Indices


class _Split(NamedTuple):
    """A split of the regions ``first:stop`` into ``first:middle`` and ``middle:stop``.

    A region is a group of neighbouring columns, and the regions are numbered consecutively.
    """

    first: int
    middle: int
    stop: int


def _splits(count: int) -> list[_Split]:
    """Return the splits that bisect ``count`` regions down to single ones, breadth first.

    A region is a group of neighbouring columns, and the regions are numbered consecutively.
    """
    splits = []
    queue = collections.deque([(0, count)])
    while queue:
        first, stop = queue.popleft()
        if stop - first > 1:
            middle = (first + stop) // 2
            splits.append(_Split(first, middle, stop))
            queue += [(first, middle), (middle, stop)]
    return splits


def contrasts(count: int) -> NDArray[np.float64]:
    """Return the orthonormal Haar basis for ``count`` regions, as the columns of a square matrix.

    The first column is constant, the second contrasts one half of the regions with the other half,
    and each later column contrasts the two halves of a smaller range of regions.

    A region is a group of neighbouring columns, and the regions are numbered consecutively.
    """
    basis = np.zeros((count, count))
    basis[:, 0] = 1
    for column, (first, middle, stop) in enumerate(_splits(count), start=1):
        basis[first:middle, column] = 1 / (middle - first)
        basis[middle:stop, column] = -1 / (stop - middle)
    return basis / np.linalg.norm(basis, axis=0)


def levels(count: int) -> NDArray[np.int64]:
    """Return the resolution level of each of the ``count`` Haar contrasts, with 0 the coarsest.

    Levels 0 and 1 have one contrast each, and each further level has twice as many as the last.

    The contrasts compare the means of groups of neighbouring columns.
    """
    return np.array([contrast.bit_length() for contrast in range(count)])


@functools.lru_cache(8)
def region_of_each(geometry: Geometry | None, p: int, count: int) -> Indices:
    """Assign ``p`` columns to ``count`` regions of neighbouring columns, of nearly equal size.

    The columns are bisected recursively. A set of columns is split by group if it has several
    groups of sites, and otherwise across the longest side of its bounding box. Without a geometry,
    the regions are runs of consecutive columns.

    Returns:
        The region number of each column, with the columns sorted as the geometry sorts them.
    """
    ends = p * np.arange(count + 1) // count
    consecutive = np.repeat(np.arange(count, dtype=np.int32), np.diff(ends))
    if geometry is None or geometry._space is None:
        return consecutive
    coordinates, groups = geometry._embedding()
    columns = np.lexsort((*coordinates.T, groups))  # so that ties do not depend on the user's order
    for split in _splits(count):
        members = columns[ends[split.first] : ends[split.stop]]
        longest = np.ptp(coordinates[members], axis=0).round(9).argmax()
        members[:] = members[np.lexsort((coordinates[members, longest], groups[members]))]
    return consecutive[np.argsort(columns)][geometry._order]
