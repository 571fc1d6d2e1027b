"""`Columns`: what rows, moments and estimates know of their columns, apart from the values."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.geometry import Geometry, Indices, Space
from jaxcov._columns.labels import Labels
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.float64 import KeepsPrecision
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import is_traced

T = TypeVar("T")


def _take(x: Array, order: Any, *, axes: tuple[int, ...]) -> Array:
    return functools.reduce(lambda x, axis: jnp.take(x, order, axis, mode="clip"), axes, x)


def _taken(x: Any, order: Indices, axes: tuple[int, ...]) -> Any:
    if not isinstance(x, Array):
        return functools.reduce(lambda x, axis: np.take(x, order, axis), axes, x)
    if x.ndim == 1:
        return compiled(_take)(x, order, axes=axes)
    return run(_take, (x,), (order,), axes=axes)


@dataclasses.dataclass(frozen=True)
class Columns:
    """It is static in a pytree. Labels are no part of its equality, so new ones compile nothing.

    Attributes:
        omit: Whether NaN marks a gap, as with ``nan_policy="omit"``.
    """

    labels: Labels | None = dataclasses.field(default=None, compare=False)
    omit: bool = False
    geometry: Geometry | None = None

    @property
    def space(self) -> Space | None:
        """Where they lie once they are in the internal order; ``None`` on a plain line."""
        return None if self.geometry is None else self.geometry._space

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
        if self.geometry != other.geometry:
            raise ValueError(
                f"Cannot merge Moments of different geometries: {self.geometry} and "
                f"{other.geometry}. Gather both with the same one, down to its mask or its sites."
            )
        return Columns(mine or theirs, self.omit or other.omit, self.geometry)

    def _moved(self, x: Any, order: str, axes: tuple[int, ...]) -> Any:
        if self.space is None:
            return x
        return _taken(x, getattr(self.geometry, order), axes=axes)

    def inward(self, x: Any, *axes: int) -> Any:
        """An array whose columns lie along these axes, in the internal order."""
        return self._moved(x, "_order", axes)

    def outward(self, x: Any, *axes: int) -> Any:
        """The inverse of `inward`."""
        return self._moved(x, "_places", axes)


class HasColumns(KeepsPrecision):
    """A result with `Columns`, to be registered by `pytree_with_columns`."""

    _columns: Columns

    @property
    def columns(self) -> list[Any] | None:
        """The columns' labels, if the rows had any. They do not follow a result into ``jit``."""
        return None if self._columns.labels is None else list(self._columns.labels.values)

    @property
    def geometry(self) -> Any:
        """The `Grid` or `Points` that the columns lie on, if one was given."""
        return self._columns.geometry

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
