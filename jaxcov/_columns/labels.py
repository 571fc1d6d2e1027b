"""Represents the labels along one axis of a table, and aligns two sets of labels.

All alignment by label in the package goes through `align`.
"""

import collections
import dataclasses
import functools
import numbers
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxcov._columns.forms import Form, index_of, is_xarray
from jaxcov._columns.matching import Keyed, Level, paired_levels, shared_names
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.tracing import AnyArray

if TYPE_CHECKING:
    import pandas

Order = NDArray[np.intp]
ArrayT = TypeVar("ArrayT", bound=AnyArray)


def is_null(label: Any) -> bool:
    """Return whether a label is a null value, such as ``None``, NaN, ``NaT`` or ``pandas.NA``."""
    return label is None or type(label).__name__ == "NAType" or label != label


def _key(label: Any) -> Any:
    """Normalize a label for comparison.

    Every kind of null value becomes ``None``, bytes become text, and a NumPy date becomes a
    ``datetime``, which equals the corresponding pandas timestamp.
    """
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, bytes):
        return label.decode(errors="surrogateescape")
    if isinstance(label, np.datetime64) and label == label.astype("M8[us]"):
        return label.astype("M8[us]").item()
    return None if is_null(label) else label


def _index_along(X: Any, axis: int) -> Any:
    """Return the index or column names of a container along a negative ``axis``, or ``None``."""
    if hasattr(X, "iloc"):  # pandas
        return X.axes[axis] if X.ndim >= -axis else None
    if is_xarray(X):
        return index_of(X, X.dims[axis]) if len(X.dims) >= -axis else None
    if axis != -1:
        return None
    if hasattr(X, "column_names"):  # Arrow, whose `columns` are the data
        return X.column_names
    return getattr(X, "columns", None)  # polars


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The labels along one axis of a table, and the names of their index levels.

    Attributes:
        values: The labels, as a tuple or as the container's index object. An index is converted to
            a tuple only when necessary.
        names: The name of each index level, or ``None`` if no level has a name.
        implied: Whether the labels were derived from an xarray's coordinates or positions, because
            it has no index. Such labels are compared only with labels that share a level name.
    """

    values: Any
    names: tuple[Any, ...] | None = None
    implied: bool = False

    @classmethod
    def of(cls, form: Form) -> "Labels":
        """Return labels for the cells of the xarray dimensions in ``form``, in C order."""
        names = tuple(coordinate.name for coordinate in form.identifying())
        return cls(form.cells(), names, implied=not form.is_indexed)

    @classmethod
    def along(cls, X: Any, axis: int) -> "Labels | None":
        """Return the labels of axis -1 or -2 of the container ``X``, or ``None`` if it has none."""
        index = _index_along(X, axis)
        if index is None and is_xarray(X) and len(X.dims) >= -axis:
            form = Form.of(X, [X.dims[axis]])
            return cls.of(form) if form.coordinates else None
        if index is None:
            return None
        names = tuple(getattr(index, "names", ()))
        is_named = any(name is not None for name in names)
        return cls(index, names if is_named else None)

    def unpacked(self) -> "Labels":
        """Return a copy that stores the labels as a tuple, not as a container's index object."""
        return dataclasses.replace(self, values=tuple(self.values))

    def at(self, places: Iterable[int]) -> "Labels":
        """Return the labels at the integer positions ``places``."""
        values = tuple(self.values)
        return dataclasses.replace(self, values=tuple(values[place] for place in places))

    def to_pandas(self) -> "pandas.Index":
        """Convert the labels to a pandas index. Tuples become the levels of a ``MultiIndex``."""
        import pandas

        levels = self.names is None or len(self.names) > 1
        index = pandas.Index(list(self.values), tupleize_cols=levels)
        return index.set_names(self.names) if self.names else index

    @functools.cached_property
    def keys(self) -> list[Any]:
        """The labels normalized for comparison, with every null value at any level as ``None``."""
        return list(map(_key, self.values))

    @property
    def are_positions(self) -> bool:
        """Whether the labels are 0, 1, 2 and so on, like the default index of pandas."""
        return self.keys == list(range(len(self.keys)))

    @functools.cached_property
    def resemble_positions(self) -> bool:
        """Whether any label is a valid position of a column, but not that of its own column."""
        positions = set(range(-len(self.keys), len(self.keys)))
        return any(
            isinstance(key, numbers.Real) and key != place and key in positions
            for place, key in enumerate(self.keys)
        )

    @property
    def keyed(self) -> Keyed:
        """The normalized labels (`keys`) together with the names of their index levels."""
        return Keyed(self.keys, self.names)

    def _paired_with(self, other: "Labels") -> list[Level]:
        return paired_levels(self.keyed, other.keyed, by_any_name=self.implied or other.implied)

    def _equals_exactly(self, other: "Labels") -> bool:
        """Return whether both sets of labels are exactly equal, without matching index levels.

        This is a fast path: two pandas indexes are compared without converting them to tuples.
        """
        if self.names != other.names and shared_names(self.names, other.names):
            return False
        if hasattr(self.values, "equals") and self.values.equals(other.values):
            return True
        return self.values is other.values or self.keys == other.keys

    def is_comparable_to(self, other: "Labels") -> bool:
        """Return whether two sets of labels appear to describe the same things.

        They do if they share the name of an index level, or contain the same labels in any order.
        """
        return bool(shared_names(self.names, other.names)) or self.has_same_labels(other)

    def difference(self, other: "Labels | None") -> str | None:
        """Describe the first difference between ``other`` and these labels, for use in a message.

        The result is ``None`` if the labels agree, or if there is nothing to compare.
        """
        if other is None or self._equals_exactly(other):
            return None
        if (self.implied or other.implied) and not shared_names(self.names, other.names):
            return None
        for level in self._paired_with(other):
            for position, (a, b) in enumerate(zip(level.own, level.other, strict=True)):
                if a != b:
                    along = "" if level.name is None else f" of {level.name!r}"
                    return f"{b!r} in place of {a!r} at position {position}{along}"
        return None

    def keys_of_both(self, other: "Labels") -> tuple[list[Hashable], list[Hashable]]:
        """Return these labels and ``other`` as two lists of keys, with equal keys for matches."""
        levels = self._paired_with(other)
        own = zip(*(level.own for level in levels), strict=True)
        others = zip(*(level.other for level in levels), strict=True)
        return list(own), list(others)

    def has_same_labels(self, other: "Labels") -> bool:
        """Return whether ``other`` contains the same set of labels, in any order."""
        own, others = self.keys_of_both(other)
        return set(own) == set(others)

    def places_of(self, wanted: "Labels") -> Order | None:
        """Return the position of each ``wanted`` label among these labels.

        The result is ``None`` if a wanted label is absent, or is repeated in either set of labels.
        """
        own, others = self.keys_of_both(wanted)
        counts = collections.Counter(own)
        if len(set(others)) < len(others) or any(counts[key] != 1 for key in others):
            return None
        places = {key: place for place, key in enumerate(own)}
        return np.array([places[key] for key in others], np.intp)


# The labels of one axis, or an object array of `Labels` if each table in a batch has different
# ones.
BatchLabels = Labels | NDArray[np.object_] | None


def name_column(labels: Labels | None, index: int) -> str:
    """Describe the column at ``index`` for an error message, with its label if it has one."""
    if labels is None:
        return f"column {index}"
    return f"column {tuple(labels.values)[index]!r} at position {index}"


def warn_unmatched(name: str, reason: str) -> None:
    """Warn that the labels of the argument ``name`` cannot be aligned, and will be ignored.

    ``reason`` describes the mismatch, and follows the words "it has" in the message.
    """
    warn(
        f"The labels of {name} cannot be matched one to one: it has {reason}. The labels are "
        "ignored, and its entries are matched by position. Correct the labels, or pass a plain "
        "array to silence this warning."
    )


def _matching_order(own: Labels | None, other: Labels | None, name: str) -> list[int] | None:
    """Return the position in ``other`` of each label in ``own``, or ``None`` to keep the order.

    The result is ``None`` if either set is absent, if the two already agree, or if they cannot be
    matched one to one. The last case gives a warning about the argument ``name``.
    """
    if own is None or other is None:
        return None
    difference = own.difference(other)
    if difference is None:
        return None
    places = other.places_of(own)
    if places is not None:
        return places.tolist()
    warn_unmatched(name, difference)
    return None


def align(own: BatchLabels, other: BatchLabels, name: str) -> Order | None:
    """Return the indices that reorder an axis labelled ``other`` into the order of ``own``.

    The result is ``None`` if no reordering applies, so that entries are matched by position. If the
    labels cannot be matched one to one, a warning names the argument ``name``. For a batch of
    labels, the batch axes come first in the result.
    """
    pairs = np.broadcast(np.asarray(own, object), np.asarray(other, object))
    orders = [_matching_order(mine, theirs, name) for mine, theirs in pairs]
    changed = [order for order in orders if order]
    if not changed:
        return None
    as_given = range(len(changed[0]))
    return np.reshape([order or as_given for order in orders], (*pairs.shape, -1))


def reordered(array: ArrayT, order: Order | None, axis: int = -1) -> ArrayT:
    """Index axis -1 or -2 of a NumPy or JAX array by ``order``, as returned by `align`.

    The array is returned unchanged if ``order`` is ``None``.
    """
    if order is None:
        return array
    if order.ndim == 1:
        picked = array[..., order] if axis == -1 else array[..., order, :]
        return picked  # type: ignore[return-value]  # indexing keeps the kind of array
    if axis == -2:
        order = order[..., None]
    # Each member of a batch has its own order, so `order` and `array` need the same number of axes.
    ndim = max(order.ndim, array.ndim)
    order = order.reshape((1,) * (ndim - order.ndim) + order.shape)
    members = array.reshape((1,) * (ndim - array.ndim) + array.shape)
    return array.__array_namespace__().take_along_axis(members, order, axis)
