"""Regions of neighbouring columns, and the contrasts between them from the coarsest on."""

import collections
import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.geometry import Geometry, Indices


class _Split(NamedTuple):
    """The regions from ``first`` up to ``stop``, which part in two before ``middle``."""

    first: int
    middle: int
    stop: int


def _splits(count: int) -> list[_Split]:
    """The halvings that lead from all regions to single ones, level by level."""
    splits = []
    waiting = collections.deque([(0, count)])
    while waiting:
        first, stop = waiting.popleft()
        if stop - first > 1:
            middle = (first + stop) // 2
            splits.append(_Split(first, middle, stop))
            waiting += [(first, middle), (middle, stop)]
    return splits


def contrasts(count: int) -> NDArray[np.float64]:
    """Haar's orthonormal basis, as columns: the total, one half less the other, and so on."""
    basis = np.zeros((count, count))
    basis[:, 0] = 1
    for column, (first, middle, stop) in enumerate(_splits(count), start=1):
        basis[first:middle, column] = 1 / (middle - first)
        basis[middle:stop, column] = -1 / (stop - middle)
    return basis / np.linalg.norm(basis, axis=0)


def levels(count: int) -> NDArray[np.int64]:
    """The level of each contrast. Levels 0 and 1 have one, and each next twice as many."""
    return np.array([contrast.bit_length() for contrast in range(count)])


@functools.lru_cache(8)
def region_of_each(geometry: Geometry | None, p: int, count: int) -> Indices:
    """Each column's region, in the internal order. All have nearly the same number of columns.

    A set of columns is halved between its groups if it has several, and else across its longest
    side.
    """
    ends = p * np.arange(count + 1) // count
    in_turn = np.repeat(np.arange(count, dtype=np.int32), np.diff(ends))
    if geometry is None or geometry._space is None:
        return in_turn
    places, groups = geometry._embedding()
    columns = np.lexsort((*places.T, groups))  # so that ties do not depend on the user's order
    for split in _splits(count):
        own = columns[ends[split.first] : ends[split.stop]]
        longest = np.ptp(places[own], axis=0).round(9).argmax()
        own[:] = own[np.lexsort((places[own, longest], groups[own]))]
    return in_turn[np.argsort(columns)][geometry._order]
