"""Where columns lie: `Geometry` as users give it, and `Space` as the estimator works with it.

Inside the package the columns of a geometry are in an *internal order* that keeps the band narrow.
Rows are put in that order when they are loaded, and results go back when they are handed over.
"""

import abc
import functools
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.forms import Form
from jaxcov._columns.labels import Labels

Indices = NDArray[np.int32]
# A width or a span: one for all ordered axes, or one for each of a grid's. Infinity is all of one.
PerAxis = float | tuple[float, ...]
# What a geometry or a space is compared by.
Fields = tuple[Hashable | np.ndarray, ...]

# The columns in one patch, and in all of them, when tuning cannot look at a whole geometry.
PATCH = 400
ALL_PATCHES = 1200


def _hashable(field: Hashable | np.ndarray) -> Hashable:
    """A field, or for an array its shape and a digest of its values."""
    if isinstance(field, np.ndarray):
        return field.shape, hashlib.sha256(field.tobytes()).digest()
    return field


class ByValue:
    """Immutable, and equal to any other with the same fields and arrays. So it can be static."""

    def _set(self, **attributes: Any) -> None:
        """Give a new object its attributes. Arrays are copied, and made read-only."""
        for name, value in attributes.items():
            if isinstance(value, np.ndarray):
                value = value.copy()
                value.setflags(write=False)
            vars(self)[name] = value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Make a new one.")

    @property
    @abc.abstractmethod
    def _fields(self) -> Fields:
        """All that tells this object from others of its class."""

    @functools.cached_property
    def _key(self) -> tuple[Hashable, ...]:
        return tuple(map(_hashable, self._fields))

    @property
    def stored_as(self) -> Fields:
        """What stands for the object in the name of a stored program. Arrays rule that out."""
        return self._fields

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and type(other) is type(self) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Space(ByValue, abc.ABC):
    """Columns in the internal order, and how far apart they are. On a plain line there is none.

    Attributes:
        p: How many columns there are.
        copies: Into how many equal patches it falls, of which none is near another.
    """

    p: int
    copies: int

    @property
    @abc.abstractmethod
    def taper_lengths(self) -> Sequence[float]:
        """Distances that double, from about twice that between neighbours to past the longest."""

    @abc.abstractmethod
    def diagonals(self, taper_length: float) -> int:
        """How wide a band holds every pair of columns that are less than this far apart."""

    @abc.abstractmethod
    def patches(self, diagonals: int) -> tuple[Indices, Self]:
        """Some well spread patches, each within so many diagonals: their columns, and their space.

        A column of -1 is padding.
        """


class Geometry(ByValue, abc.ABC):
    """What `Grid` and `Points` share.

    Attributes:
        _order: The user's column at each place of the internal order.
        _space: The columns in that order; ``None`` if they are a plain line.
        _form: The dimensions of the mask or of the sites, if those were an xarray.
    """

    _order: Indices
    _space: Space | None
    _form: Form | None = None

    def __len__(self) -> int:
        return len(self._order)

    @functools.cached_property
    def _places(self) -> Indices:
        """The place of each of the user's columns."""
        return np.argsort(self._order).astype(np.int32)

    @abc.abstractmethod
    def _embedding(self) -> tuple[NDArray[np.float64], Indices]:
        """Points whose Euclidean distances are the columns', in the user's order; their groups."""

    @abc.abstractmethod
    def _selected(self, kept: Indices) -> "Geometry":
        """The geometry of the columns at these rising positions, in the same internal order."""

    @property
    @abc.abstractmethod
    def _column_labels(self) -> Labels | None:
        """The labels that came with the mask or the sites."""

    @abc.abstractmethod
    def _unlabelled(self) -> Self:
        """An equal geometry that was made without labels."""

    def _with(self, **attributes: Any) -> Self:
        """A copy with other values for attributes that equality overlooks."""
        copy = type(self).__new__(type(self))
        vars(copy).update(vars(self), **attributes)
        return copy

    def _for_labels(self, labels: Labels | None) -> Self:
        """The geometry of a table with these labels."""
        return self

    def _sorted_for(self, *, blocks: bool) -> Self:
        """The geometry in the order that defines its blocks, or else in a narrower one if any."""
        return self

    @property
    def _misleading_remote_site(self) -> int | None:
        """A column so far off that it set the present order, to the cost of all the others."""
        return None


def spread_evenly(count: int, among: int) -> NDArray[np.intp]:
    """So many of the numbers below ``among``, far from each other and from the ends."""
    count = min(count, among)
    return ((np.arange(count) + 0.5) * among / count).astype(np.intp)


def read_geometry(geometry: Any) -> Geometry | None:
    """The argument ``geometry``, checked for its type."""
    if geometry is not None and not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a Grid or Points, got {type(geometry).__name__}. "
            "Pass jaxcov.Grid(shape), or jaxcov.Points(coordinates) for scattered sites."
        )
    return geometry
