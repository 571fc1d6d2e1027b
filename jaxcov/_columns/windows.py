"""A band on a lattice as a tensor with one axis for each of the lattice's, and back.

Along an axis, each cell is paired with a *window* of the cells around it. What is done axis by
axis, such as pooling, or looking up a block, then acts on one axis of the tensor.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.grid import Lattice
from jaxcov._columns.points import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import opaque


def window(size: int, extent: int) -> int:
    """How many cells a window has."""
    return min(2 * extent - 1, size)


def _start(i: Array, size: int, extent: int) -> Array:
    return jnp.clip(i - (extent - 1), 0, size - window(size, extent))


def pairs_along(size: int, extent: int) -> tuple[Array, Array]:
    """The two cells of each pair on one axis."""
    i, k = jnp.divmod(
        jnp.arange(size * window(size, extent), dtype=jnp.int32), window(size, extent)
    )
    return i, _start(i, size, extent) + k


def pair_number(i: Array, j: Array, size: int, extent: int) -> tuple[Array, Array]:
    """The inverse of `pairs_along`, and whether there is such a pair."""
    k = j - _start(i, size, extent)
    return i * window(size, extent) + k, (k >= 0) & (k < window(size, extent))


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
    """The tensor of the pairs within the lattice's extents."""
    first = second = jnp.zeros((1,) * len(lattice.axes), jnp.int32)
    for number, (size, extent) in enumerate(zip(lattice.shape, lattice.extents, strict=True)):
        i, j = (on_axis(opaque(x), number, first.ndim) for x in pairs_along(size, extent))
        first, second = first * size + i, second * size + j
    return entries(band, lattice, first, second)


def indices(lattice: Lattice, width: int) -> tuple[list[tuple[Array, Array]], Array]:
    """For a band's entries: the two cells' indices on each axis, and which are in the matrix."""
    cells = jnp.arange(lattice.p, dtype=jnp.int32) if lattice.cells is None else lattice.cells
    each = [opaque(x) for x in jnp.unravel_index(opaque(jnp.asarray(cells)), lattice.shape)]
    inside = jnp.arange(lattice.p)[:, None] + jnp.arange(width)[None, :] < lattice.p
    return [(x[:, None], banded.partners(x, width)) for x in each], inside


def to_band(tensor: Array, lattice: Lattice, width: int) -> Band:
    """The inverse of `from_band`."""
    (pairs, inside), flat = indices(lattice, width), jnp.int32(0)
    for (i, j), size, extent in zip(pairs, lattice.shape, lattice.extents, strict=True):
        number, found = pair_number(i, j, size, extent)
        flat, inside = flat * size * window(size, extent) + number, inside & found
    return jnp.where(inside, banded.take(tensor.ravel(), flat), 0)


def same_group(sites: Sites, width: int) -> Array | bool:
    """Which entries of a band are of two sites of one group."""
    if sites.groups[0] == sites.groups[-1]:
        return True
    groups = opaque(jnp.asarray(sites.groups)) + 1
    return groups[:, None] == banded.partners(groups, width)


def distances(sites: Sites, width: int, dtype: Any) -> Band:
    """The distance at each entry of a band, in units of the least of `Space.reaches`."""
    squares = jnp.zeros((sites.p, width), dtype)
    for x in (sites.coordinates - sites.coordinates.mean(axis=0)).T / sites.reaches[0]:
        # In two floats, since positions along a genome have more digits than one can hold.
        high, low = (
            opaque(jnp.asarray(part, dtype)) for part in (x.astype(dtype), x - x.astype(dtype))
        )
        step = (high[:, None] - banded.partners(high, width)) + (
            low[:, None] - banded.partners(low, width)
        )
        squares += step * step
    return jnp.sqrt(squares)
