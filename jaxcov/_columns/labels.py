"""Column labels: finding them, matching two lists of them, and keeping them on a pytree."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax

from jaxcov._runtime.arguments import warn
from jaxcov._runtime.tracing import is_traced

Labels = tuple[Any, ...]
T = TypeVar("T")


def labels_along(X: Any, axis: int) -> Labels | None:
    """The labels of a container's last (-1) or second last (-2) axis, if it has any."""
    if hasattr(X, "iloc"):  # pandas
        found = X.axes[axis] if X.ndim >= -axis else None
    elif hasattr(X, "indexes") and hasattr(X, "dims"):  # xarray
        found = X.indexes.get(X.dims[axis]) if len(X.dims) >= -axis else None
    else:  # Arrow, whose `columns` are the data; polars
        found = getattr(X, "column_names", getattr(X, "columns", None)) if axis == -1 else None
    return None if found is None else tuple(found)


def name_column(labels: Labels | None, index: int) -> str:
    """How an error names a column."""
    return f"column {index}" if labels is None else f"column {labels[index]!r} at position {index}"


def _is_null(label: Any) -> bool:
    return type(label).__name__ == "NAType" or label != label


def _keys(labels: Sequence[Any]) -> list[Any]:
    """Labels as they are compared: one null equals another."""
    return [None if _is_null(label) else label for label in labels]


def first_difference(own: Labels | None, other: Labels | None) -> str | None:
    """Where two lists of labels part, in words; ``None`` if they agree or either is unknown."""
    if own is None or other is None or own is other:
        return None
    for position, (a, b) in enumerate(zip(_keys(own), _keys(other), strict=True)):
        if a != b:
            return f"{b!r} in place of {a!r} at position {position}"
    return None


def are_permuted(own: Labels, other: Labels) -> bool:
    """Whether both have the same labels, in whatever order."""
    return set(_keys(own)) == set(_keys(other))


def order_to_match(own: Labels | None, other: Labels | None, name: str) -> list[int] | None:
    """The positions in ``other`` of each label of ``own``; ``None`` to go by position."""
    if own is None or other is None or (difference := first_difference(own, other)) is None:
        return None
    positions = {label: position for position, label in enumerate(_keys(other))}
    if len(positions) == len(own) and are_permuted(own, other):
        return [positions[label] for label in _keys(own)]
    warn(
        f"The labels of {name} cannot be matched one to one: it has {difference}. They are "
        "ignored, and it is used by position. Rename them, or pass a plain array to silence this."
    )
    return None


@dataclasses.dataclass(frozen=True)
class _Passenger:
    """Labels in a pytree's structure. All are equal, so that new labels never compile anew."""

    labels: Labels | None = dataclasses.field(compare=False)


def labelled_pytree(cls: type[T]) -> type[T]:
    """``register_dataclass``, for a class whose field ``_labels`` is no part of its type.

    One trace then serves every list of labels, so an object that enters a trace leaves its own
    outside: a cached result would otherwise come back with those of an earlier call.
    """
    fields = [field for field in dataclasses.fields(cls) if field.name != "_labels"]  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    arrays = [field.name for field in fields if field.name not in static]

    def flatten(x: Any) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(x, name)) for name in arrays]
        return children, (_Passenger(x._labels), *(getattr(x, name) for name in static))

    def unflatten(structure: Any, children: Any) -> T:
        passenger, *values = structure
        known = dict(zip((*static, *arrays), (*values, *children), strict=True))
        return cls(**known, _labels=None if is_traced(children) else passenger.labels)  # type: ignore[call-arg]

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
