"""`Columns`: what rows, moments and estimates know of their columns, apart from the values."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import TypedDict, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcov._columns.forms import Form
from jaxcov._columns.geometry import Geometry, Indices, Space
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels, name_column
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_traced

T = TypeVar("T")
A = TypeVar("A", Array, np.ndarray)
# The values of a result's static fields.
Structure = tuple[Hashable, ...]


def _take(x: Array, order: AnyArray, *, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        x = jnp.take(x, order, axis, mode="clip")
    return x


def _taken(x: A, order: Indices, axes: tuple[int, ...]) -> A:
    """A NumPy or JAX array with these axes in this order."""
    if isinstance(x, np.ndarray):
        for axis in axes:
            x = np.take(x, order, axis)
        return x
    if x.ndim == 1:
        return compiled(_take)(x, order, axes=axes)
    return run(_take, (x,), (order,), axes=axes)


class _Changes(TypedDict, total=False):
    labels: Labels | None
    omit: bool
    form: Form | None


@dataclasses.dataclass(frozen=True)
class Columns:
    """The labels and the geometry of some columns, and the policy for their gaps.

    It is static in a pytree. Labels are no part of its equality, so new ones compile nothing.

    Attributes:
        omit: Whether NaN marks a gap, as with ``nan_policy="omit"``.
        form: The dimensions along which they lay, if they came in an xarray. Like the labels, it is
            no part of equality.
    """

    labels: Labels | None = dataclasses.field(default=None, compare=False)
    omit: bool = False
    geometry: Geometry | None = None
    form: Form | None = dataclasses.field(default=None, compare=False)

    @property
    def space(self) -> Space | None:
        """Where the columns lie once they are in the internal order; ``None`` on a plain line."""
        return None if self.geometry is None else self.geometry._space

    def replace(self, **changes: Unpack[_Changes]) -> "Columns":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def merged(self, other: "Columns") -> "Columns":
        """The columns of two bands that are added up, and so cannot be reordered."""
        if self.labels and other.labels:
            _check_same_labels(self.labels, other.labels)
        if self.geometry != other.geometry:
            raise ValueError(
                f"Cannot merge Moments of different geometries: {self.geometry} and "
                f"{other.geometry}. Gather both with the same one, down to its mask or its sites."
            )
        labelled = self if self.labels else other
        return labelled.replace(omit=self.omit or other.omit)

    def labelled_by_geometry(self) -> "Columns":
        """Columns that have no labels, with those of the mask or the sites if they are named."""
        labels = None if self.geometry is None else self.geometry._column_labels
        if self.geometry is None or self.labels or not (labels and labels.names):
            return self
        return self.replace(labels=labels, form=self.geometry._form)

    def unlabelled(self) -> "Columns":
        """The columns without all that their equality overlooks."""
        return Columns(
            None, self.omit, None if self.geometry is None else self.geometry._unlabelled()
        )

    def selected(self, kept: Indices) -> "Columns":
        """The columns at these rising positions."""
        is_of_grid = self.form is not None and self.form.shape == getattr(self.geometry, "shape", 0)
        return Columns(
            labels=None if self.labels is None else self.labels.at(kept),
            omit=self.omit,
            geometry=None if self.geometry is None else self.geometry._selected(kept),
            form=self.form if self.form is None or is_of_grid else self.form.at(kept),
        )

    def name(self, index: int) -> str:
        """How an error names the column at a position."""
        name = name_column(self.labels, index)
        if isinstance(self.geometry, Grid):
            cell = np.unravel_index(self.geometry._cells[index], self.geometry.shape)
            name += f" (the cell {tuple(map(int, cell))})"
        return name

    def why_wide(self) -> str:
        """What to add when a band is refused, if a stray site is to blame for its width."""
        remote = None if self.geometry is None else self.geometry._misleading_remote_site
        if remote is None:
            return ""
        return (
            f" The site of {self.name(remote)} is an outpost, far from all others. The blocks "
            "sort the sites in its direction, which widens the band. Check its coordinates, drop "
            'it, or fit the rows with lambda0="auto" or shrinkage=1, which need no blocks.'
        )

    def inward(self, x: A, *axes: int) -> A:
        """An array whose columns lie along these axes, in the internal order."""
        if self.geometry is None or self.space is None:
            return x
        return _taken(x, self.geometry._order, axes)

    def outward(self, x: A, *axes: int) -> A:
        """An array whose columns lie along these axes, back in the user's order."""
        if self.geometry is None or self.space is None:
            return x
        return _taken(x, self.geometry._places, axes)


def _check_same_labels(first: Labels, second: Labels) -> None:
    difference = first.difference(second)
    if difference is None:
        return
    if first.has_those_of(second):
        raise ValueError(
            f"Cannot merge Moments whose columns are in different orders: the second has "
            f"{difference}. A band cannot be reordered, so gather both in the same order."
        )
    warn(f"These Moments have other labels, such as {difference}. They merge by position.")


class HasColumns:
    """A result with `Columns`, to be registered by `pytree_with_columns`."""

    _columns: Columns

    @property
    def columns(self) -> list[Hashable] | None:
        """The columns' labels, if the rows had any. They do not follow a result into ``jit``."""
        return None if self._columns.labels is None else list(self._columns.labels.values)

    @property
    def geometry(self) -> Geometry | None:
        """The `Grid` or `Points` that the columns lie on, if one was given."""
        geometry = self._columns.geometry
        return None if geometry is None else geometry._sorted_for(blocks=True)


def pytree_with_columns(cls: type[T]) -> type[T]:
    """``register_dataclass``, for a class with the field ``_columns``.

    One trace serves every list of labels, so an object that enters a trace leaves its own outside:
    a cached result would otherwise come back with those of an earlier call.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [x.name for x in fields if x.metadata.get("static") or x.name == "_columns"]
    arrays = [x.name for x in fields if x.name not in static]

    def flatten(x: T) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], Structure]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(x, name)) for name in arrays]
        return children, tuple(getattr(x, name) for name in static)

    def unflatten(structure: Structure, children: Iterable[PyTree]) -> T:
        known = dict(zip((*static, *arrays), (*structure, *children), strict=True))
        columns = known["_columns"]
        if is_traced(children) and isinstance(columns, Columns):
            known["_columns"] = columns.unlabelled()
        return cls(**known)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
