"""The labels along one axis of a table, and `align`: the one way in which two are matched."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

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
    if hasattr(X, "xindexes") and hasattr(X, "dims"):  # xarray
        # `X.indexes` fails if any index, such as a tree on 2-D coordinates, is not one of pandas.
        is_indexed = len(X.dims) >= -axis and X.dims[axis] in X.xindexes
        return X.get_index(X.dims[axis]) if is_indexed else None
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
    """

    values: Any
    names: tuple[Any, ...] | None = None

    @classmethod
    def along(cls, X: Any, axis: int) -> "Labels | None":
        """The labels of a container's last (-1) or second last (-2) axis, if it has any."""
        index = _index_along(X, axis)
        if index is None:
            return None
        names = tuple(getattr(index, "names", ()))
        is_named = any(name is not None for name in names)
        return cls(index, names if is_named else None)

    def unpacked(self) -> "Labels":
        """The same labels, free of the container that they came from."""
        return Labels(tuple(self.values), self.names)

    def at(self, places: Iterable[int]) -> "Labels":
        """The labels at these positions."""
        values = tuple(self.values)
        return Labels(tuple(values[place] for place in places), self.names)

    def to_pandas(self) -> "pandas.Index":
        """The labels as an index, with a level for each item of a tuple."""
        import pandas

        levels = self.names is None or len(self.names) > 1
        index = pandas.Index(list(self.values), tupleize_cols=levels)
        return index.set_names(self.names) if self.names else index

    def __getstate__(self) -> dict[str, Any]:
        return {"values": self.values, "names": self.names}

    @functools.cached_property
    def keys(self) -> list[Any]:
        """The labels as they are compared: one null equals another, at any level."""
        return list(map(_key, self.values))

    @property
    def are_positions(self) -> bool:
        """Whether the labels are 0, 1, 2 and so on, as pandas fills in when it is given none."""
        return self.keys == list(range(len(self.keys)))

    def difference(self, other: "Labels | None") -> str | None:
        """Where other labels first differ from these, in words; ``None`` if they do not."""
        if other is None:
            return None
        if hasattr(self.values, "equals") and self.values.equals(other.values):
            return None  # an index knows this without being unpacked
        for position, (a, b) in enumerate(zip(self.keys, other.keys, strict=True)):
            if a != b:
                return f"{b!r} in place of {a!r} at position {position}"
        return None

    def has_those_of(self, other: "Labels") -> bool:
        """Whether both have the same labels, in whatever order."""
        return set(self.keys) == set(other.keys)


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
    positions = {label: position for position, label in enumerate(other.keys)}
    if len(positions) == len(own.keys) and own.has_those_of(other):
        return [positions[label] for label in own.keys]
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
