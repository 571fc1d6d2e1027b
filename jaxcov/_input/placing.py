"""Rearranges per-column results into the layout that the user's input had."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcov._columns.geometry import Indices
from jaxcov._columns.labels import ArrayT
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray


def _take_or_nan(values: ArrayT, places: AnyArray) -> ArrayT:
    """Compute ``values[..., places]`` with NaN for the index -1, in either NumPy or JAX."""
    xp = values.__array_namespace__()
    found = values[..., places]
    return xp.where(xp.broadcast_to(places, found.shape) < 0, np.nan, found)


def placed(values: ArrayT, places: AnyArray) -> ArrayT:
    """Return ``values[..., places]``, with NaN wherever the index is -1.

    ``places`` may have any shape. The result is a NumPy or a JAX array, as ``values`` is.
    """
    if isinstance(values, Array):
        return compiled(_take_or_nan)(values, places)
    return _take_or_nan(values, places)


class Field(NamedTuple):
    """Records how a field (an array in the shape of a grid) was flattened into columns.

    Attributes:
        cells: The index of each column in the flattened field.
        shape: The shape of the field, which is the shape of its grid.
    """

    cells: Indices
    shape: tuple[int, ...]

    def places(self, columns: Indices) -> Indices:
        """Scatter one integer per column into the grid's shape, with -1 outside the mask."""
        places = np.full(self.shape, -1, np.int32)
        places.flat[self.cells] = columns
        return places

    def restore(self, values: ArrayT) -> ArrayT:
        """Unflatten the last axis of ``values`` to the grid's shape, with NaN outside the mask."""
        in_order = np.arange(len(self.cells), dtype=np.int32)
        return placed(values, self.places(in_order))


def transposed(values: ArrayT, last_axes: tuple[int, ...]) -> ArrayT:
    """Permute the trailing axes of ``values`` by ``last_axes``, leaving any batch axes in place."""
    if not last_axes:
        return values
    batch = values.ndim - len(last_axes)
    axes = (*range(batch), *(batch + axis for axis in last_axes))
    return values.__array_namespace__().permute_dims(values, axes)
