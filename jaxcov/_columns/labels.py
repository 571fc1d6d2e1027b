"""The labels along one axis of a table, and `align`: the one way in which two are matched."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcov._runtime.arguments import warn

Order = NDArray[np.intp]


def is_null(label: Any) -> bool:
    """Whether this is one of the libraries' marks for nothing."""
    return label is None or type(label).__name__ == "NAType" or label != label


def _key(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    return None if is_null(label) else label


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Labels, and the names of their levels.

    Attributes:
        values: A tuple, or a container's own index, which is not unpacked until it has to be.
    """

    values: Any
    names: tuple[Any, ...] | None = None

    @classmethod
    def along(cls, X: Any, axis: int) -> "Labels | None":
        """Those of a container's last (-1) or second last (-2) axis, if it has any."""
        if hasattr(X, "iloc"):  # pandas
            found = X.axes[axis] if X.ndim >= -axis else None
        elif hasattr(X, "indexes") and hasattr(X, "dims"):  # xarray
            found = X.indexes.get(X.dims[axis]) if len(X.dims) >= -axis else None
        else:  # Arrow, whose `columns` are the data; polars
            found = getattr(X, "column_names", getattr(X, "columns", None)) if axis == -1 else None
        names = tuple(getattr(found, "names", ()))
        named = any(name is not None for name in names)
        return None if found is None else cls(found, names if named else None)

    def unpacked(self) -> "Labels":
        """The same labels, free of the container that they came from."""
        return Labels(tuple(self.values), self.names)

    def at(self, places: Any) -> "Labels":
        """Some of them."""
        return Labels(tuple(map(tuple(self.values).__getitem__, places)), self.names)

    def to_pandas(self) -> Any:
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
        """Whether they are 0, 1, 2 and so on, as pandas fills in when it is given none."""
        return self.keys == list(range(len(self.keys)))

    def difference(self, other: "Labels | None") -> str | None:
        """Where the other's first part from these, in words; ``None`` if they do not."""
        if other is None or getattr(self.values, "equals", lambda _: False)(other.values):
            return None
        for position, (a, b) in enumerate(zip(self.keys, other.keys, strict=True)):
            if a != b:
                return f"{b!r} in place of {a!r} at position {position}"
        return None

    def has_those_of(self, other: "Labels") -> bool:
        """Whether both have the same labels, in whatever order."""
        return set(self.keys) == set(other.keys)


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
    if own is None or other is None or (difference := own.difference(other)) is None:
        return None
    positions = {label: position for position, label in enumerate(other.keys)}
    if len(positions) == len(own.keys) and own.has_those_of(other):
        return [positions[label] for label in own.keys]
    warn_unmatched(name, difference)
    return None


def align(own: Any, other: Any, name: str) -> Order | None:
    """Where each label of ``own`` is in ``other``; ``None`` to go by position.

    Labels that cannot be matched are warned of. Either side is `Labels`, ``None``, or an array with
    one of those for each member of a batch, whose axes then lead the result.
    """
    pairs = np.broadcast(np.asarray(own, object), np.asarray(other, object))
    orders = [_order(mine, theirs, name) for mine, theirs in pairs]
    if (some := next(filter(None, orders), None)) is None:
        return None
    return np.reshape([order or range(len(some)) for order in orders], (*pairs.shape, -1))


def reordered(array: Any, order: Order | None, axis: int = -1) -> Any:
    """A NumPy or JAX array with its last or second last axis in this order."""
    if order is None:
        return array
    if order.ndim == 1:
        return array[..., order] if axis == -1 else array[..., order, :]
    order = order if axis == -1 else order[..., None]
    order, array = (
        order[(None,) * (array.ndim - order.ndim)],
        array[(None,) * (order.ndim - array.ndim)],
    )
    return array.__array_namespace__().take_along_axis(array, order, axis)
