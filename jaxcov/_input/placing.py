"""Putting a value for each column back where the user had that column."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcov._columns.geometry import Indices
from jaxcov._columns.labels import ArrayT
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray


def _placed(values: ArrayT, places: AnyArray) -> ArrayT:
    """`placed`, in the library that the values belong to."""
    xp = values.__array_namespace__()
    found = values[..., places]
    return xp.where(xp.broadcast_to(places, found.shape) < 0, np.nan, found)


def placed(values: ArrayT, places: AnyArray) -> ArrayT:
    """The last axis's values at these places, which may have any shape; NaN for -1.

    The result is NumPy's or JAX's, as the values are.
    """
    if isinstance(values, Array):
        return compiled(_placed)(values, places)
    return _placed(values, places)


class Field(NamedTuple):
    """Where a table's columns were in a field that the user passed.

    Attributes:
        cells: Each column's place in the flattened field.
        shape: The field's shape, which is its grid's.
    """

    cells: Indices
    shape: tuple[int, ...]

    def places(self, columns: Indices) -> Indices:
        """A number for each column, laid out in the field's shape with -1 outside the mask."""
        places = np.full(self.shape, -1, np.int32)
        places.flat[self.cells] = columns
        return places

    def restore(self, values: ArrayT) -> ArrayT:
        """Values for the columns, laid out as the user's field was, with NaN outside the mask."""
        in_order = np.arange(len(self.cells), dtype=np.int32)
        return placed(values, self.places(in_order))


def transposed(values: ArrayT, last_axes: tuple[int, ...]) -> ArrayT:
    """The values with their last axes in this order."""
    if not last_axes:
        return values
    batch = values.ndim - len(last_axes)
    axes = (*range(batch), *(batch + axis for axis in last_axes))
    return values.__array_namespace__().permute_dims(values, axes)
