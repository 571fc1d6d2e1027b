"""The paper's blocks on a grid: each is a product of one of its blocks for each axis.

Blocks with the same number of cells on a side form one padded tensor. Their multipliers are a
tensor too, with the *slots* of one axis along each of its own.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._blocks.grid_partition import GridLayout
from jaxcov._blocks.levels import PerBlock, block_norms
from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import Evidence, evidence
from jaxcov._columns import windows
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import opaque
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_chunks


def _product(per_axis: list[Array]) -> Array:
    """The outer product, for each shift."""
    shapes = (
        [len(x), *(-1 if k == number else 1 for k in range(len(per_axis)))]
        for number, x in enumerate(per_axis)
    )
    return functools.reduce(jnp.multiply, map(jnp.reshape, per_axis, shapes))


def _cells(layout: GridLayout, item: list[Array], end: int, side: int) -> Array:
    """The ``side`` cells at one end of each block, by its shift and its items; -1 for padding."""
    rest, cells, inside = jnp.arange(side, dtype=jnp.int32)[None, :], jnp.int32(0), jnp.bool_(True)
    for axis, size, number in zip(layout.axes, layout.space.shape, item[1:], strict=True):
        start, length = opaque(jnp.asarray(axis.runs(end)))[:, item[0], number, None]
        rest, step = jnp.divmod(rest, jnp.maximum(length, 1))
        cells, inside = cells * size + start + step, inside & (length > 0)
    return opaque(jnp.where(inside & (rest == 0), cells, -1))


def _norms(band: Band, layout: GridLayout, options: Options) -> Array:
    """`block_norms`, by shift and by an item on each axis: a slot, or an interval's own block."""
    axes, present = layout.axes, sizes.now()
    counts = (layout.shifts, *(axis.levels[-1] + axis.intervals[-1] for axis in axes))
    numbers = jnp.arange(math.prod(counts), dtype=jnp.int32).reshape(counts)
    found = jnp.zeros((2, *counts), band.dtype)
    for side, levels in itertools.groupby(layout.levels, layout.side):

        def of_items(number: Array, side: int = side) -> Array:
            item = list(jnp.unravel_index(number, counts))
            rows, columns = (_cells(layout, item, end, side) for end in (0, 1))
            blocks = windows.entries(band, layout.space, rows[:, :, None], columns[:, None, :])
            return jnp.stack(block_norms(blocks, options), axis=1)

        boxes = [
            (
                slice(None),
                *(axis.items(level, diagonal) for axis, level in zip(axes, one, strict=True)),
            )
            for one in levels
            for diagonal in (False, True)
        ]
        wanted = [numbers[box] for box in boxes]
        at_once = present.at_once(present.blocks, (8 if present.wide else 1) * max(side, 8) ** 2)
        norms = map_chunks(
            of_items, (opaque(jnp.concatenate([x.ravel() for x in wanted])),), at_once
        )
        pieces = jnp.split(norms.T, np.cumsum([x.size for x in wanted])[:-1], axis=1)
        for box, piece, like in zip(boxes, pieces, wanted, strict=True):
            corner = (0, 0, *(x.start for x in box[1:]))
            found = lax.dynamic_update_slice(found, piece.reshape(2, *like.shape), corner)
    return found


def measure(band: Band, layout: GridLayout, offsets: Any, options: Options) -> Evidence:
    """As `levels.measure`. A block's ``d`` is the larger number of cells on its two sides."""
    if not layout.levels:
        return Evidence(*[jnp.zeros((layout.shifts, layout.slots), band.dtype)] * 3)
    found = _norms(banded.correlation(band) if options.standardize else band, layout, options)
    slots = [axis.levels[-1] for axis in layout.axes]

    def at_end(end: int) -> tuple[Array, Array, Array]:
        diagonal = found[:, :, *(slice(count, None) for count in slots)]
        for number, axis in enumerate(layout.axes, start=1):
            take = functools.partial(jnp.take, axis=number, mode="clip")
            diagonal = jax.vmap(take, (1, 0), 1)(diagonal, opaque(jnp.asarray(axis.ends[end])))
        lengths = [x.runs(end)[1, :, :count] for x, count in zip(layout.axes, slots, strict=True)]
        return (
            diagonal[0],
            diagonal[1],
            _product([opaque(jnp.asarray(x, band.dtype)) for x in lengths]),
        )

    norms, roots, cells = zip(at_end(0), at_end(1), strict=True)
    d = jnp.maximum(*cells) if options.norm == "spectral" else jnp.multiply(*roots)
    blocks = evidence(found[0, :, *map(slice, slots)], norms[0], norms[1], d)
    return jax.tree.map(lambda x: x.reshape(layout.shifts, -1), blocks)


def slot_sizes(layout: GridLayout, dtype: Any) -> PerBlock:
    """The cells on a side of each slot's level."""
    sides = (np.repeat(axis.sides, np.diff(axis.levels))[None, :] for axis in layout.axes)
    one = _product([opaque(jnp.asarray(x, dtype)) for x in sides]).reshape(1, -1)
    return jnp.broadcast_to(one, (layout.shifts, one.shape[1]))


def _in_windows(multipliers: PerBlock, layout: GridLayout, diagonal: float) -> Array:
    """Each pair's multiplier, added up over the shifts."""
    lattice = layout.space.within(layout.extents)
    counts = [axis.levels[-1] for axis in layout.axes]

    def add(total: Array, shift: tuple[Array, Array]) -> tuple[Array, None]:
        own, number = shift[0].reshape(counts), shift[1]
        on_each = [
            opaque(jnp.asarray(np.equal(*x.ends), own.dtype))[number][None] for x in layout.axes
        ]
        on_diagonal = _product(on_each)[0]
        own = jnp.pad(jnp.where(on_diagonal > 0, diagonal, own), (0, 1))
        for k, (axis, size, extent) in enumerate(
            zip(layout.axes, lattice.shape, lattice.extents, strict=True)
        ):
            offset, reach = jnp.asarray(axis.offsets)[number] % axis.cell, axis.lookup.shape[2] // 2
            i, j = ((x + offset) // axis.cell for x in windows.pairs_along(size, extent))
            slot = banded.take(opaque(jnp.asarray(axis.lookup))[number], i, j - i + reach)
            own = jnp.take(own, opaque(slot), axis=k, mode="clip")
        return total + own, None

    shape = [
        size * windows.window(size, x)
        for size, x in zip(lattice.shape, lattice.extents, strict=True)
    ]
    steps = multipliers, jnp.arange(layout.shifts)
    return loops.scan(add, jnp.zeros(shape, multipliers.dtype), steps)[0]


def spread(multipliers: PerBlock, layout: GridLayout, offsets: Any) -> Band:
    """As `levels.spread`."""
    tensor = _in_windows(multipliers, layout, diagonal=1) / layout.shifts
    return windows.to_band(tensor, layout.space.within(layout.extents), layout.width)


def block_sums(band: Band, layout: GridLayout, offsets: Any) -> PerBlock:
    """As `levels.block_sums`."""
    zeros = loops.vary_like(jnp.zeros((layout.shifts, layout.slots), band.dtype), band)
    _, pull_back = jax.vjp(lambda x: _in_windows(x, layout, diagonal=0), zeros)
    return pull_back(windows.from_band(band, layout.space.within(layout.extents)))[0]
