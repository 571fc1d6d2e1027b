"""`Columns`: what rows, moments and estimates know of their columns, apart from the values."""

import dataclasses
from typing import Any, TypeVar

import jax

from jaxcov._columns.labels import Labels
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.float64 import KeepsPrecision
from jaxcov._runtime.tracing import is_traced

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Columns:
    """It is static in a pytree. Labels are no part of its equality, so new ones compile nothing.

    Attributes:
        omit: Whether NaN marks a gap, as with ``nan_policy="omit"``.
    """

    labels: Labels | None = dataclasses.field(default=None, compare=False)
    omit: bool = False

    def replace(self, **changes: Any) -> "Columns":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def merged(self, other: "Columns") -> "Columns":
        """Those of two bands that are added up, and so cannot be reordered."""
        mine, theirs = self.labels, other.labels
        if mine and theirs and (difference := mine.difference(theirs)):
            if mine.has_those_of(theirs):
                raise ValueError(
                    f"Cannot merge Moments whose columns are in different orders: the second has "
                    f"{difference}. A band cannot be reordered, so gather both in the same order."
                )
            warn(f"These Moments have other labels, such as {difference}. They merge by position.")
        return Columns(mine or theirs, self.omit or other.omit)


class HasColumns(KeepsPrecision):
    """A result with `Columns`, to be registered by `pytree_with_columns`."""

    _columns: Columns

    @property
    def columns(self) -> list[Any] | None:
        """The columns' labels, if the rows had any. They do not follow a result into ``jit``."""
        return None if self._columns.labels is None else list(self._columns.labels.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_columns" not in state:  # pickled by 0.2.0 or before
            labels = state.pop("_labels", None)
            state["_columns"] = Columns(labels and Labels(labels), state.pop("_omit", False))
        super().__setstate__(state)


def pytree_with_columns(cls: type[T]) -> type[T]:
    """``register_dataclass``, for a class with the field ``_columns``.

    One trace serves every list of labels, so an object that enters a trace leaves its own outside:
    a cached result would otherwise come back with those of an earlier call.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [x.name for x in fields if x.metadata.get("static") or x.name == "_columns"]
    arrays = [x.name for x in fields if x.name not in static]

    def flatten(x: Any) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(x, name)) for name in arrays]
        return children, tuple(getattr(x, name) for name in static)

    def unflatten(structure: Any, children: Any) -> T:
        known = dict(zip((*static, *arrays), (*structure, *children), strict=True))
        if is_traced(children):
            known["_columns"] = known["_columns"].replace(labels=None)
        return cls(**known)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
