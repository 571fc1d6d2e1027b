"""Defines `Columns`, the metadata that data, moments and estimates carry about their columns."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import TypedDict, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcov._columns.forms import Form
from jaxcov._columns.geometry import Geometry, Indices, Space, Unordered
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels, name_column
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_traced

T = TypeVar("T")
A = TypeVar("A", Array, np.ndarray)
# The values of the static fields of a result's pytree.
Structure = tuple[Hashable, ...]


def _take(x: Array, order: AnyArray, *, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        x = jnp.take(x, order, axis, mode="clip")
    return x


def _take_along_axes(x: A, order: Indices, axes: tuple[int, ...]) -> A:
    """Index a NumPy or JAX array by ``order`` along each of ``axes``."""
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
    """The labels and the geometry of a data set's columns, and its policy for missing values.

    The object is static in a pytree. Equality ignores the labels, so that new labels do not cause a
    recompilation.

    Attributes:
        omit: Whether NaN marks a missing value, as with ``nan_policy="omit"``.
        form: The xarray dimensions that the columns lay along, if the data was an xarray. Equality
            ignores this field too.
        lost_numbers: Whether `unlabelled` dropped labels that could be mistaken for positions.
            Equality ignores it, so it may decide a warning but never a result.
    """

    labels: Labels | None = dataclasses.field(default=None, compare=False)
    omit: bool = False
    geometry: Geometry | None = None
    form: Form | None = dataclasses.field(default=None, compare=False)
    lost_numbers: bool = dataclasses.field(default=False, compare=False)

    @property
    def space(self) -> Space | None:
        """The columns' positions in the internal order; ``None`` for an evenly spaced line.

        The internal order is the permutation of the columns that keeps the band of the covariance
        matrix narrow.
        """
        return None if self.geometry is None else self.geometry._space

    @property
    def are_unordered(self) -> bool:
        """Whether the user has declared that the columns have no order."""
        return isinstance(self.geometry, Unordered)

    def replace(self, **changes: Unpack[_Changes]) -> "Columns":
        """Return a copy with the given fields replaced."""
        return dataclasses.replace(self, **changes)

    def merged(self, other: "Columns") -> "Columns":
        """Return the column metadata for the sum of two `Moments`, after checking compatibility.

        A band cannot be reordered, so this raises if the geometries differ, or if the two have the
        same labels in different orders.
        """
        if self.labels and other.labels:
            _check_same_labels(self.labels, other.labels)
        if self.geometry != other.geometry:
            raise ValueError(
                f"Cannot merge Moments of different geometries: {self.geometry} and "
                f"{other.geometry}. Compute both with the same geometry, including its mask or its "
                "site coordinates."
            )
        labelled = self if self.labels else other
        return labelled.replace(omit=self.omit or other.omit)

    def labelled_by_geometry(self) -> "Columns":
        """Return the columns with the labels of their geometry, if they have none of their own.

        A geometry's labels come from its mask or its coordinates, and are used only if their index
        levels have names.
        """
        labels = None if self.geometry is None else self.geometry._column_labels
        if self.geometry is None or self.labels or not (labels and labels.names):
            return self
        return self.replace(labels=labels, form=self.geometry._form)

    def unlabelled(self) -> "Columns":
        """Return a copy without labels or xarray dimensions, which are both ignored by ``==``."""
        geometry = None if self.geometry is None else self.geometry._unlabelled()
        lost_numbers = self.lost_numbers if self.labels is None else self.labels.resemble_positions
        return Columns(None, self.omit, geometry, lost_numbers=lost_numbers)

    def selected(self, kept: Indices) -> "Columns":
        """Return the metadata of the columns at the increasing indices ``kept``."""
        is_of_grid = self.form is not None and self.form.shape == getattr(self.geometry, "shape", 0)
        return Columns(
            labels=None if self.labels is None else self.labels.at(kept),
            omit=self.omit,
            geometry=None if self.geometry is None else self.geometry._selected(kept),
            form=self.form if self.form is None or is_of_grid else self.form.at(kept),
            lost_numbers=self.lost_numbers,
        )

    def name(self, index: int) -> str:
        """Describe the column at ``index`` for an error message, with its label and grid cell."""
        name = name_column(self.labels, index)
        if isinstance(self.geometry, Grid):
            cell = np.unravel_index(self.geometry._cells[index], self.geometry.shape)
            name += f" (the cell {tuple(map(int, cell))})"
        return name

    def bandwidth_hint(self) -> str:
        """Return advice on how the geometry widens the band, to append to an error message."""
        if self.space is None:
            return ""
        return (
            " The geometry also sets the bandwidth, which is smaller with fewer cells in a "
            f"cross-section of a grid, or fewer neighbours of a site.{self.remote_site_hint()}"
        )

    def remote_site_hint(self) -> str:
        """Return text for an error about a band's width, if a remote site caused that width.

        A remote site lies far from all other sites, and can make them be sorted along a coordinate
        that gives a wide band. The text names the site and the remedies. It is empty if no remote
        site is the cause.
        """
        remote = None if self.geometry is None else self.geometry._misleading_remote_site
        if remote is None:
            return ""
        return (
            f" The site of {self.name(remote)} is far from all other sites. Block thresholding "
            "sorts the sites along the direction of that site, which widens the band. Check its "
            'coordinates, drop the column, or fit the data with lambda0="auto" or shrinkage=1, '
            "which do not need block thresholding."
        )

    def inward(self, x: A, *axes: int) -> A:
        """Permute the ``axes`` of ``x`` from the user's column order to the internal order.

        The internal order is the permutation of the columns that keeps the band of the covariance
        matrix narrow.
        """
        if self.geometry is None or self.space is None:
            return x
        return _take_along_axes(x, self.geometry._order, axes)

    def outward(self, x: A, *axes: int) -> A:
        """Permute the ``axes`` of ``x`` from the internal column order to the user's order.

        The internal order is the permutation of the columns that keeps the band of the covariance
        matrix narrow.
        """
        if self.geometry is None or self.space is None:
            return x
        return _take_along_axes(x, self.geometry._places, axes)


def _check_same_labels(first: Labels, second: Labels) -> None:
    """Check the column labels of two `Moments` that are being merged.

    Raises if the labels are the same but in different orders, and warns of any other difference.
    """
    difference = first.difference(second)
    if difference is None:
        return
    if first.has_same_labels(second):
        raise ValueError(
            f"Cannot merge Moments whose columns are in different orders: the second has "
            f"{difference}. A band cannot be reordered, so compute both with the columns in "
            "the same order."
        )
    warn(
        f"These Moments have different column labels: the second has {difference}. They are "
        "merged by position. Check that both describe the same columns."
    )


class HasColumns:
    """Mixin that gives a result class the public properties ``columns`` and ``geometry``.

    A subclass must be registered as a pytree with `pytree_with_columns`.
    """

    _columns: Columns

    @property
    def columns(self) -> list[Hashable] | None:
        """The column labels of the data, or ``None`` if the data had no labels.

        The labels are dropped when a result is passed into a function compiled with ``jit``.
        """
        return None if self._columns.labels is None else list(self._columns.labels.values)

    @property
    def geometry(self) -> Geometry | None:
        """The `Grid`, `Points` or `Unordered` that describes the columns, or ``None``."""
        geometry = self._columns.geometry
        return None if geometry is None else geometry._sorted_for(blocks=True)


def pytree_with_columns(cls: type[T]) -> type[T]:
    """Register a dataclass that has a ``_columns`` field as a pytree, like ``register_dataclass``.

    The column labels are dropped when an instance is rebuilt from traced arrays. JAX reuses one
    trace for all labels, so a result would otherwise come back with the labels of an earlier call.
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
