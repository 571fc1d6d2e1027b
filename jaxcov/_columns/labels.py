"""The labels along one axis of a table, and `align`: the one way in which two are matched."""

import collections
import dataclasses
import functools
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
    """Whether this is one of the libraries' marks for nothing."""
    return label is None or type(label).__name__ == "NAType" or label != label


def _key(label: Any) -> Any:
    """A label as it is compared, with ``None`` for every kind of null."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    return None if is_null(label) else label


def _index_along(X: Any, axis: int) -> Any:
    """A container's own labels along an axis that is counted from the last; else ``None``."""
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
    """Labels, and the names of their levels.

    Attributes:
        values: A tuple, or a container's own index, which is not unpacked until it has to be.
        names: The name of each level, if any has one.
        implied: Whether they are an xarray's coordinates or positions, for want of an index. They
            are then compared only with labels that share the name of a level.
    """

    values: Any
    names: tuple[Any, ...] | None = None
    implied: bool = False

    @classmethod
    def of(cls, form: Form) -> "Labels":
        """The labels of a form's cells."""
        names = tuple(coordinate.name for coordinate in form.identifying())
        return cls(form.cells(), names, implied=not form.is_indexed)

    @classmethod
    def along(cls, X: Any, axis: int) -> "Labels | None":
        """The labels of a container's last (-1) or second last (-2) axis, if it has any."""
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
        """The same labels, free of the container that they came from."""
        return dataclasses.replace(self, values=tuple(self.values))

    def at(self, places: Iterable[int]) -> "Labels":
        """The labels at these positions."""
        values = tuple(self.values)
        return dataclasses.replace(self, values=tuple(values[place] for place in places))

    def to_pandas(self) -> "pandas.Index":
        """The labels as an index, with a level for each item of a tuple."""
        import pandas

        levels = self.names is None or len(self.names) > 1
        index = pandas.Index(list(self.values), tupleize_cols=levels)
        return index.set_names(self.names) if self.names else index

    @functools.cached_property
    def keys(self) -> list[Any]:
        """The labels as they are compared: one null equals another, at any level."""
        return list(map(_key, self.values))

    @property
    def are_positions(self) -> bool:
        """Whether the labels are 0, 1, 2 and so on, as pandas fills in when it is given none."""
        return self.keys == list(range(len(self.keys)))

    @property
    def keyed(self) -> Keyed:
        """The `keys`, with the names of their levels."""
        return Keyed(self.keys, self.names)

    def _paired_with(self, other: "Labels") -> list[Level]:
        return paired_levels(self.keyed, other.keyed, by_any_name=self.implied or other.implied)

    def _is_plainly(self, other: "Labels") -> bool:
        """Whether both are the same as they stand. An index knows that without being unpacked."""
        if self.names != other.names and shared_names(self.names, other.names):
            return False
        if hasattr(self.values, "equals") and self.values.equals(other.values):
            return True
        return self.values is other.values or self.keys == other.keys

    def is_comparable_to(self, other: "Labels") -> bool:
        """Whether both seem to label the same things: by a level's name, or by their values."""
        return bool(shared_names(self.names, other.names)) or self.has_those_of(other)

    def difference(self, other: "Labels | None") -> str | None:
        """Where other labels first differ from these, in words; ``None`` if they do not."""
        if other is None or self._is_plainly(other):
            return None
        if (self.implied or other.implied) and not shared_names(self.names, other.names):
            return None
        for level in self._paired_with(other):
            for position, (a, b) in enumerate(zip(level.own, level.other, strict=True)):
                if a != b:
                    along = "" if level.name is None else f" of {level.name!r}"
                    return f"{b!r} in place of {a!r} at position {position}{along}"
        return None

    def _keys_of_both(self, other: "Labels") -> tuple[list[Hashable], list[Hashable]]:
        """These labels and the others, spelt so that those which match are equal."""
        levels = self._paired_with(other)
        own = zip(*(level.own for level in levels), strict=True)
        others = zip(*(level.other for level in levels), strict=True)
        return list(own), list(others)

    def has_those_of(self, other: "Labels") -> bool:
        """Whether both have the same labels, in whatever order."""
        own, others = self._keys_of_both(other)
        return set(own) == set(others)

    def places_of(self, wanted: "Labels") -> Order | None:
        """Where each wanted label is among these; ``None`` unless each has one place of its own."""
        own, others = self._keys_of_both(wanted)
        counts = collections.Counter(own)
        if len(set(others)) < len(others) or any(counts[key] != 1 for key in others):
            return None
        places = {key: place for place, key in enumerate(own)}
        return np.array([places[key] for key in others], np.intp)


# The labels of one axis. For a batch whose members each have their own, an array of those.
BatchLabels = Labels | NDArray[np.object_] | None


def name_column(labels: Labels | None, index: int) -> str:
    """How an error names a column."""
    if labels is None:
        return f"column {index}"
    return f"column {tuple(labels.values)[index]!r} at position {index}"


def warn_unmatched(name: str, reason: str) -> None:
    """Say that some labels go unused."""
    warn(
        f"The labels of {name} cannot be matched one to one: it has {reason}. They are ignored, "
        "and it is used by position. Change the index, or pass a plain array to silence this."
    )


def _order(own: Labels | None, other: Labels | None, name: str) -> list[int] | None:
    """Where each of one set of labels is in another; ``None`` to go by position."""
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
    """Where each label of ``own`` is in ``other``; ``None`` to go by position.

    Labels that cannot be matched are warned of. The axes of any batch lead the result.
    """
    pairs = np.broadcast(np.asarray(own, object), np.asarray(other, object))
    orders = [_order(mine, theirs, name) for mine, theirs in pairs]
    changed = [order for order in orders if order]
    if not changed:
        return None
    as_given = range(len(changed[0]))
    return np.reshape([order or as_given for order in orders], (*pairs.shape, -1))


def reordered(array: ArrayT, order: Order | None, axis: int = -1) -> ArrayT:
    """A NumPy or JAX array with its last or second last axis in this order."""
    if order is None:
        return array
    if order.ndim == 1:
        picked = array[..., order] if axis == -1 else array[..., order, :]
        return picked  # type: ignore[return-value]  # indexing keeps the kind of array
    if axis == -2:
        order = order[..., None]
    # Each member of a batch has its own order, so the two need the same number of axes.
    ndim = max(order.ndim, array.ndim)
    order = order.reshape((1,) * (ndim - order.ndim) + order.shape)
    members = array.reshape((1,) * (ndim - array.ndim) + array.shape)
    return array.__array_namespace__().take_along_axis(members, order, axis)
