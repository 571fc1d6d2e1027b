"""Converts between the band of a covariance matrix on a grid and a tensor of pairs of cells.

The *pair tensor* has one axis for each axis of the lattice (the grid, with its axes sorted). Along
a lattice axis, each cell is paired with a *window* of the cells around it, and the tensor's axis
enumerates those pairs. An operation that works axis by axis, such as pooling or looking up a block,
then acts on one axis of the tensor.

Scattered sites have no such tensor. For them, this module computes the distance between the two
sites of each band entry, and whether the two are in the same group.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcov._columns.lattice import Lattice
from jaxcov._columns.sites import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import opaque


def window(size: int, extent: int) -> int:
    """Return the number of cells that each cell is paired with on an axis of ``size`` cells.

    This window covers all cells whose index differs from the cell's by less than ``extent``.
    """
    return min(2 * extent - 1, size)


def shape_of(lattice: Lattice) -> list[int]:
    """Return the shape of the tensor that has an entry for each pair of nearby lattice cells.

    The length of each axis is its number of cells times the number of nearby cells that each is
    paired with, which `window` gives.
    """
    per_axis = zip(lattice.shape, lattice.extents, strict=True)
    return [size * window(size, extent) for size, extent in per_axis]


def _window_start(i: Array, size: int, extent: int) -> Array:
    """Return the first index of the window around cell ``i``, shifted to stay inside the axis."""
    return jnp.clip(i - (extent - 1), 0, size - window(size, extent))


def pairs_along(size: int, extent: int) -> tuple[Array, Array]:
    """Return the index arrays ``(i, j)`` that pair each cell of an axis with each in its window.

    The axis has ``size`` cells. The window of cell ``i`` covers all ``j`` with ``|i - j| <
    extent``.
    """
    length = window(size, extent)
    i, k = jnp.divmod(jnp.arange(size * length, dtype=jnp.int32), length)
    return i, _window_start(i, size, extent) + k


def pair_number(i: Array, j: Array, size: int, extent: int) -> tuple[Array, Array]:
    """Return the position of the cell pair ``(i, j)`` in the list that `pairs_along` returns.

    The second result says whether the pair is in that list. If not, the position is meaningless.
    """
    length = window(size, extent)
    k = j - _window_start(i, size, extent)
    return i * length + k, (k >= 0) & (k < length)


def on_axis(x: Array, number: int, count: int) -> Array:
    """Reshape the vector ``x`` to ``count`` dimensions, so that it lies along axis ``number``."""
    return x.reshape([-1 if k == number else 1 for k in range(count)])


def _columns_of(cells: Array, lattice: Lattice) -> Array:
    """Convert flat indices of lattice cells to column indices.

    The result is -1 for a cell index of -1, and for a cell that the grid's mask excludes.
    """
    if lattice.cells is None:
        return cells
    column_at = np.full(1 + np.prod(lattice.shape), -1, np.int32)
    column_at[1 + lattice.cells] = np.arange(lattice.p)
    return banded.take(opaque(jnp.asarray(column_at)), 1 + cells)


def entries(band: Band, lattice: Lattice, first: Array, second: Array) -> Array:
    """Look up the band's entries for the pairs of lattice cells ``(first, second)``.

    Cells are given as flat indices into the full grid. An entry is zero if either index is -1, or
    is that of a cell that the grid's mask excludes.
    """
    return banded.entries(band, _columns_of(first, lattice), _columns_of(second, lattice))


def in_box(rows: Array, lattice: Lattice) -> Array:
    """Expand data rows to one column per cell of the full grid, with zeros in masked cells."""
    if lattice.cells is None:
        return rows
    columns = _columns_of(jnp.arange(np.prod(lattice.shape), dtype=jnp.int32), lattice)
    return jnp.where(columns[None, :] < 0, 0, rows[:, columns])


def from_band(band: Band, lattice: Lattice) -> Array:
    """Rearrange a band matrix into a tensor with an entry for each pair of nearby lattice cells.

    Each axis of the tensor enumerates the pairs of cells that `pairs_along` gives for that axis of
    the lattice and its entry in ``lattice.extents``.
    """
    count = len(lattice.axes)
    first = jnp.zeros((1,) * count, jnp.int32)
    second = first
    for number, (size, extent) in enumerate(zip(lattice.shape, lattice.extents, strict=True)):
        i, j = pairs_along(size, extent)
        first = first * size + on_axis(opaque(i), number, count)
        second = second * size + on_axis(opaque(j), number, count)
    return entries(band, lattice, first, second)


def indices(lattice: Lattice, width: int) -> tuple[list[tuple[Array, Array]], Array]:
    """Return the lattice indices of the two cells of every entry in a band of ``width`` diagonals.

    Returns:
        A list with a pair of index arrays for each lattice axis: for the cell of the entry's row,
            and for the cell of its column. Also a boolean array that is true for the entries that
            lie inside the matrix, and false for the band's padding.
    """
    cells = jnp.arange(lattice.p, dtype=jnp.int32) if lattice.cells is None else lattice.cells
    each = [opaque(x) for x in jnp.unravel_index(opaque(jnp.asarray(cells)), lattice.shape)]
    inside = jnp.arange(lattice.p)[:, None] + jnp.arange(width)[None, :] < lattice.p
    return [(x[:, None], banded.partners(x, width)) for x in each], inside


def to_band(tensor: Array, lattice: Lattice, width: int) -> Band:
    """Convert a tensor of pairs of cells back to a band of ``width`` diagonals.

    Each axis of the tensor enumerates the pairs of nearby cells along one axis of the grid. This is
    the inverse of `from_band`. Entries that the tensor does not hold are zero.
    """
    pairs, inside = indices(lattice, width)
    flat = jnp.int32(0)
    for (i, j), size, extent in zip(pairs, lattice.shape, lattice.extents, strict=True):
        number, found = pair_number(i, j, size, extent)
        flat = flat * size * window(size, extent) + number
        inside = inside & found
    return jnp.where(inside, banded.take(tensor.ravel(), flat), 0)


def same_group(sites: Sites, width: int) -> Array | bool:
    """Return a mask of the band entries whose two sites belong to the same group.

    The band has ``width`` diagonals. If there is only one group, the result is the scalar ``True``.
    """
    if sites.groups[0] == sites.groups[-1]:
        return True
    groups = opaque(jnp.asarray(sites.groups)) + 1
    return groups[:, None] == banded.partners(groups, width)


def _differences(values: np.ndarray, width: int, dtype: DTypeLike) -> Band:
    """Return a band of ``width`` diagonals whose entry ``(i, j)`` is ``values[i] - values[j]``."""
    on_device = opaque(jnp.asarray(values, dtype))
    return on_device[:, None] - banded.partners(on_device, width)


def distances(sites: Sites, width: int, dtype: DTypeLike) -> Band:
    """Return the band of ``width`` diagonals whose entry ``(i, j)`` is the distance of two sites.

    The distance between sites ``i`` and ``j`` is in units of the shortest of `Space.taper_lengths`.
    """
    centred = sites.coordinates - sites.coordinates.mean(axis=0)
    squares = jnp.zeros((sites.p, width), dtype)
    for coordinate in centred.T / sites.taper_lengths[0]:
        # Split each coordinate into high + low, because positions along a genome have more digits
        # than a single float can hold.
        high = coordinate.astype(dtype)
        low = coordinate - high
        step = _differences(high, width, dtype) + _differences(low, width, dtype)
        squares += step * step
    return jnp.sqrt(squares)
