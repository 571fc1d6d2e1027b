"""A band on a lattice as a tensor with one axis for each of the lattice's, and back.

Along an axis, each cell is paired with a *window* of the cells around it. What is done axis by
axis, such as pooling, or looking up a block, then acts on one axis of the tensor.

At sites, the entries of a band are told apart by their groups and their distances instead.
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
    """How many cells a window has, on an axis of this size that pairs cells within ``extent``."""
    return min(2 * extent - 1, size)


def shape_of(lattice: Lattice) -> list[int]:
    """The shape of the tensor of a lattice's pairs."""
    per_axis = zip(lattice.shape, lattice.extents, strict=True)
    return [size * window(size, extent) for size, extent in per_axis]


def _start(i: Array, size: int, extent: int) -> Array:
    """The first cell in the window of cell ``i``, which slides to stay inside the axis."""
    return jnp.clip(i - (extent - 1), 0, size - window(size, extent))


def pairs_along(size: int, extent: int) -> tuple[Array, Array]:
    """The two cells of each pair on one axis."""
    length = window(size, extent)
    i, k = jnp.divmod(jnp.arange(size * length, dtype=jnp.int32), length)
    return i, _start(i, size, extent) + k


def pair_number(i: Array, j: Array, size: int, extent: int) -> tuple[Array, Array]:
    """The place of two cells among the `pairs_along` an axis, and whether they are such a pair."""
    length = window(size, extent)
    k = j - _start(i, size, extent)
    return i * length + k, (k >= 0) & (k < length)


def on_axis(x: Array, number: int, count: int) -> Array:
    """A vector, shaped to lie along one of so many axes."""
    return x.reshape([-1 if k == number else 1 for k in range(count)])


def _columns_of(cells: Array, lattice: Lattice) -> Array:
    """The column of each of these cells of the box; -1 for -1, and for masked ones."""
    if lattice.cells is None:
        return cells
    column_at = np.full(1 + np.prod(lattice.shape), -1, np.int32)
    column_at[1 + lattice.cells] = np.arange(lattice.p)
    return banded.take(opaque(jnp.asarray(column_at)), 1 + cells)


def entries(band: Band, lattice: Lattice, first: Array, second: Array) -> Array:
    """The entries of pairs of cells, by their numbers in the box; zero for -1 and masked ones."""
    return banded.entries(band, _columns_of(first, lattice), _columns_of(second, lattice))


def in_box(rows: Array, lattice: Lattice) -> Array:
    """Rows with a column for every cell of the box, and zeros in the masked ones."""
    if lattice.cells is None:
        return rows
    columns = _columns_of(jnp.arange(np.prod(lattice.shape), dtype=jnp.int32), lattice)
    return jnp.where(columns[None, :] < 0, 0, rows[:, columns])


def from_band(band: Band, lattice: Lattice) -> Array:
    """A band's entries as the tensor of the pairs within the lattice's extents."""
    count = len(lattice.axes)
    first = jnp.zeros((1,) * count, jnp.int32)
    second = first
    for number, (size, extent) in enumerate(zip(lattice.shape, lattice.extents, strict=True)):
        i, j = pairs_along(size, extent)
        first = first * size + on_axis(opaque(i), number, count)
        second = second * size + on_axis(opaque(j), number, count)
    return entries(band, lattice, first, second)


def indices(lattice: Lattice, width: int) -> tuple[list[tuple[Array, Array]], Array]:
    """For a band's entries: the two cells' indices on each axis, and which are in the matrix."""
    cells = jnp.arange(lattice.p, dtype=jnp.int32) if lattice.cells is None else lattice.cells
    each = [opaque(x) for x in jnp.unravel_index(opaque(jnp.asarray(cells)), lattice.shape)]
    inside = jnp.arange(lattice.p)[:, None] + jnp.arange(width)[None, :] < lattice.p
    return [(x[:, None], banded.partners(x, width)) for x in each], inside


def to_band(tensor: Array, lattice: Lattice, width: int) -> Band:
    """The band that holds the entries of a tensor of pairs, as made by `from_band`."""
    pairs, inside = indices(lattice, width)
    flat = jnp.int32(0)
    for (i, j), size, extent in zip(pairs, lattice.shape, lattice.extents, strict=True):
        number, found = pair_number(i, j, size, extent)
        flat = flat * size * window(size, extent) + number
        inside = inside & found
    return jnp.where(inside, banded.take(tensor.ravel(), flat), 0)


def same_group(sites: Sites, width: int) -> Array | bool:
    """Which entries of a band are of two sites of one group."""
    if sites.groups[0] == sites.groups[-1]:
        return True
    groups = opaque(jnp.asarray(sites.groups)) + 1
    return groups[:, None] == banded.partners(groups, width)


def _differences(values: np.ndarray, width: int, dtype: DTypeLike) -> Band:
    """``values[i] - values[j]`` at each entry ``(i, j)`` of a band."""
    on_device = opaque(jnp.asarray(values, dtype))
    return on_device[:, None] - banded.partners(on_device, width)


def distances(sites: Sites, width: int, dtype: DTypeLike) -> Band:
    """The distance at each entry of a band, in units of the least of `Space.reaches`."""
    centred = sites.coordinates - sites.coordinates.mean(axis=0)
    squares = jnp.zeros((sites.p, width), dtype)
    for coordinate in centred.T / sites.taper_lengths[0]:
        # In two floats, since positions along a genome have more digits than one can hold.
        high = coordinate.astype(dtype)
        low = coordinate - high
        step = _differences(high, width, dtype) + _differences(low, width, dtype)
        squares += step * step
    return jnp.sqrt(squares)
