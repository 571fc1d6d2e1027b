"""Defines the base classes that describe the positions of the columns.

`Geometry` holds the positions as the user gives them, and `Space` holds them as the estimator uses
them. Inside the package, the columns of a geometry are permuted into an *internal order* that keeps
the band of the covariance matrix narrow. Data is permuted into that order when it is loaded, and
results are permuted back before they are returned.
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
# A taper length or a pooling span: one value for all ordered axes, or one value per axis of a grid.
# Infinity means the whole axis.
PerAxis = float | tuple[float, ...]
# The values that determine the equality and the hash of a geometry or a space.
Fields = tuple[Hashable | np.ndarray, ...]

# When a geometry is too large to tune on as a whole, tuning uses patches: small sets of
# neighbouring columns. These are the maximum numbers of columns in one patch and in all patches
# together.
PATCH = 400
ALL_PATCHES = 1200


def _hashable(field: Hashable | np.ndarray) -> Hashable:
    """Make ``field`` hashable, by replacing an array with its shape and a digest of its values."""
    if isinstance(field, np.ndarray):
        return field.shape, hashlib.sha256(field.tobytes()).digest()
    return field


class ByValue:
    """Base class for immutable objects that are compared and hashed by value, arrays included.

    Such an object can be a static argument of a compiled function.
    """

    def _set(self, **attributes: Any) -> None:
        """Set the attributes of a new object, storing arrays as read-only copies."""
        for name, value in attributes.items():
            if isinstance(value, np.ndarray):
                value = value.copy()
                value.setflags(write=False)
            vars(self)[name] = value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Create a new one.")

    @property
    @abc.abstractmethod
    def _fields(self) -> Fields:
        """The values that determine this object's equality and hash."""

    @functools.cached_property
    def _key(self) -> tuple[Hashable, ...]:
        return tuple(map(_hashable, self._fields))

    @property
    def stored_as(self) -> Fields:
        """The values that identify this object in the key of the disk cache of compiled programs.

        If any of the values is an array, a program that depends on the object is not stored on
        disk.
        """
        return self._fields

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and type(other) is type(self) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Space(ByValue, abc.ABC):
    """The positions of the columns, after the columns are permuted into the internal order.

    The internal order is the permutation of the columns that keeps the band of the covariance
    matrix narrow. Columns that are evenly spaced along a line, which is the default, have no
    `Space`.

    Attributes:
        p: The number of columns.
        copies: The number of equally sized, mutually distant patches (small sets of neighbouring
            columns, for tuning) that the space consists of. It is 1 unless the space was made by
            `patches`.
    """

    p: int
    copies: int

    @property
    @abc.abstractmethod
    def taper_lengths(self) -> Sequence[float]:
        """Candidate taper lengths, in a sequence that doubles at each step.

        They run from about twice the distance between neighbours to beyond the longest distance.
        """

    @abc.abstractmethod
    def diagonals(self, taper_length: float) -> int:
        """Return the band width that covers all pairs of columns closer than ``taper_length``."""

    @abc.abstractmethod
    def patches(self, diagonals: int) -> tuple[Indices, Self]:
        """Choose a few patches (small sets of neighbouring columns) spread over the whole space.

        Args:
            diagonals: The width of a band that must contain every pair of columns within a patch.

        Returns:
            The concatenated column indices of the patches, in which -1 is padding, and the `Space`
                of those columns.
        """


class Geometry(ByValue, abc.ABC):
    """Base class of `Grid`, `Points` and `Unordered`, which describe the positions of the columns.

    The internal order is the permutation of the columns that keeps the band of the covariance
    matrix narrow.

    Attributes:
        _order: For each position in the internal order, the index of the user's column.
        _space: The columns' positions in the internal order; ``None`` for an evenly spaced line.
        _form: The xarray dimensions of the mask or of the coordinates, if given as an xarray.
    """

    _order: Indices
    _space: Space | None
    _form: Form | None = None

    def __len__(self) -> int:
        return len(self._order)

    def _suits(self, p: int) -> bool:
        """Return whether the geometry can describe ``p`` columns."""
        return len(self) == p

    @functools.cached_property
    def _places(self) -> Indices:
        """The position of each of the user's columns in the internal order; inverts `_order`.

        The internal order is the permutation of the columns that keeps the band of the covariance
        matrix narrow.
        """
        return np.argsort(self._order).astype(np.int32)

    @abc.abstractmethod
    def _embedding(self) -> tuple[NDArray[np.float64], Indices]:
        """Return Euclidean coordinates and a group number for each column, in the user's order.

        The distances between the returned points are the distances between the columns.
        """

    @abc.abstractmethod
    def _selected(self, kept: Indices) -> "Geometry":
        """Return the geometry of the columns at the increasing indices ``kept``.

        The selected columns keep their relative internal order.

        The internal order is the permutation of the columns that keeps the band of the covariance
        matrix narrow.
        """

    @property
    @abc.abstractmethod
    def _column_labels(self) -> Labels | None:
        """The column labels taken from a grid's mask or from the sites' coordinates, if any."""

    @abc.abstractmethod
    def _unlabelled(self) -> Self:
        """Return an equal geometry without column labels or xarray dimensions."""

    def _with(self, **attributes: Any) -> Self:
        """Return a copy with the given attributes replaced. They must not affect equality."""
        copy = type(self).__new__(type(self))
        vars(copy).update(vars(self), **attributes)
        return copy

    def _for_labels(self, labels: Labels | None) -> Self:
        """Return the geometry, reordered if necessary to match a table with these column labels."""
        return self

    def _sorted_for(self, *, blocks: bool) -> Self:
        """Return the geometry with its columns sorted to suit a fit with or without blocks.

        With ``blocks=True``, the columns are processed in the order that defines the partition of
        block thresholding. With ``blocks=False``, they are processed in an order that gives a
        narrower band, if one is known.
        """
        return self

    @property
    def _misleading_remote_site(self) -> int | None:
        """The index of a remote site that widens the band, or ``None`` if there is no such site.

        A site far from all others can determine the coordinate by which all sites are sorted,
        although another coordinate would give a narrower band.
        """
        return None


class Unordered(Geometry):
    """Declares that the columns have no order and no positions, as with stocks or genes.

    Pass ``geometry=Unordered()`` together with ``"auto"``. Permuting the columns then permutes the
    estimate. Cai and Yuan's block thresholding needs an order, so it is not used. The estimate is a
    weighted mean of factor models and of the sample covariance times tapers that are learnt from
    the correlations. It is a dense matrix, so memory grows with ``p²`` and time with ``p³``.

    Examples:
        >>> shuffled = X[:, np.random.default_rng(0).permutation(100)]
        >>> est = jaxcov.fit(shuffled, "auto", geometry=jaxcov.Unordered())
        >>> bool(est.is_positive_definite())
        True
    """

    _space = None
    _fields = ()
    _column_labels = None

    def __repr__(self) -> str:
        return "Unordered()"

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        raise TypeError("Unordered() describes any number of columns, so it has no length.")

    def _suits(self, p: int) -> bool:
        return True

    def _embedding(self) -> tuple[NDArray[np.float64], Indices]:
        raise TypeError("This needs the positions of the columns, and Unordered() gives none.")

    def _selected(self, kept: Indices) -> Self:
        return self

    def _unlabelled(self) -> Self:
        return self


def spread_evenly(count: int, among: int) -> NDArray[np.intp]:
    """Return up to ``count`` evenly spaced integers in ``range(among)``, avoiding both ends."""
    count = min(count, among)
    return ((np.arange(count) + 0.5) * among / count).astype(np.intp)


def read_geometry(geometry: Any) -> Geometry | None:
    """Return the ``geometry`` argument, or raise unless it is a `Geometry` or ``None``."""
    if geometry is not None and not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a Grid or Points, or Unordered(); got {type(geometry).__name__}. "
            "Pass jaxcov.Grid(shape), jaxcov.Points(coordinates) for scattered sites, or "
            "jaxcov.Unordered() for columns with no order."
        )
    return geometry
