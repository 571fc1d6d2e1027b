"""The other operand of an estimate's method: check it, and match it to the estimate's batch.

A *kernel* is a method of one data set's ``own`` pytree, whose first array has two axes after the
batch's. It takes the operand in the internal order.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcov._columns.columns import Columns
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels, align, reordered
from jaxcov._input.checks import check_finite, check_squares
from jaxcov._input.fields import is_field, or_fields, read_on
from jaxcov._input.placing import transposed
from jaxcov._input.table import Table
from jaxcov._input.to_device import load_matrix, split
from jaxcov._runtime.arguments import warn
from jaxcov._runtime.batches import first_array
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.launch import run
from jaxcov._runtime.workarounds import pandas_left_operand

Kernel = Callable[..., Array]


def _batch_of(own: PyTree) -> tuple[int, ...]:
    return first_array(own).shape[:-2]


def _with_operand_first(operand: Array, lost: Array | None, own: PyTree, *, step: Kernel) -> Array:
    """Call a kernel, with every float in the widest type among them."""
    leaves = jax.tree.leaves((operand, own))
    dtype = np.result_type(*(x.dtype for x in leaves if x.dtype != bool))

    def promoted(x: Array) -> Array:
        return x if x.dtype == bool else x.astype(dtype)

    own = jax.tree.map(promoted, own)
    if lost is None:
        return step(own, promoted(operand))
    return step(own, promoted(operand), promoted(lost))


def _broadcast(tree: PyTree, old: tuple[int, ...], batch: tuple[int, ...]) -> PyTree:
    if old == batch:
        return tree
    return jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[len(old) :]), tree)


def _apply(kernel: Kernel, own: PyTree, operand: Array, lost: Array | None = None) -> Array:
    """Run a kernel on each pair of members of two batches that broadcast together."""
    own_batch = _batch_of(own)
    operand_batch = operand.shape[:-2]
    entries = 4 * math.prod(operand.shape[-2:])
    if not own_batch:
        return run(_with_operand_first, (operand, lost), (own,), entries=entries, step=kernel)
    try:
        batch = np.broadcast_shapes(own_batch, operand_batch)
    except ValueError:
        raise ValueError(
            f"A batch of estimates of shape {own_batch} does not match a batch of shape "
            f"{operand_batch}. The argument's last two axes are a matrix, and those before them "
            "its batch."
        ) from None
    entries += sum(x.size for x in jax.tree.leaves(own)) // max(math.prod(own_batch), 1)
    operand, lost = _broadcast((operand, lost), operand_batch, batch)
    own = _broadcast(own, own_batch, batch)
    return run(_with_operand_first, (operand, lost, own), entries=entries, step=kernel)


def aligned(table: Table, columns: Columns, axis: int = -1, by_column: bool = False) -> Table:
    """An operand in the order of these columns, which lie along one of its last two axes.

    A new order is warned of if the result, which has no labels, has a value ``by_column``.
    """
    order = align(columns.labels, table.labels if axis == -1 else table.index, table.name)
    if order is None:
        return table
    if by_column:
        warn(
            f"The labels of {table.name} are in another order than the estimate's columns, so it "
            "was aligned. The result has no labels and is in the estimate's order: do not combine "
            "the two by position. To silence this, reorder it first, as in v[est.columns]."
        )
    array = reordered(table.array, order, axis)
    if axis == -1:
        return table.replace(array=array, labels=columns.labels)
    return table.replace(array=array, index=columns.labels)


def warn_if_relaid(table: Table) -> None:
    """Say so if a result cannot be laid out as each field of its operand was."""
    if table.relaid:
        warn(
            f"The fields in {table.name} have their dimensions or coordinates in different orders, "
            "so they were aligned. Every field of the result is laid out as the first of them is."
        )


def restored(values: Array, table: Table, columns: Columns) -> Array:
    """Rows with a value for each column, in their operand's form."""
    values = columns.outward(values, -1)
    warn_if_relaid(table)
    return transposed(values if table.field is None else table.field.restore(values), table.back)


def _apply_to_vectors(kernel: Kernel, own: PyTree, table: Table, columns: Columns) -> Array:
    """For one vector, one for each member of the batch, or else any number along the last axis."""
    vectors = aligned(table, columns, by_column=True).array
    if table.field is not None:  # while an error can still name the cell
        check_finite(table.replace(array=table.array[None]))
    single = vectors.shape[:-1] in ((), _batch_of(own))
    b = table.replace(array=vectors[..., None] if single else vectors.mT, labels=None, field=None)
    result = _apply(kernel, own, columns.inward(load_matrix(b), -2))
    return restored(result[..., 0] if single else result.mT, table, columns)


def _misshapen(table: Table, p: int, columns: Columns) -> ValueError:
    message = f"The right-hand side must have shape ({p},) or (..., {p}, k), got {table.shape}."
    if table.shape[-1] == p:
        message += " It looks transposed: each vector must be a column."
    if len(table.shape) == 1:
        message += " A vector needs one entry for each variable, not each row."
    return ValueError(message + or_fields(columns.geometry))


def apply_to_columns(kernel: Kernel, own: PyTree, b: Any, p: int, columns: Columns) -> Array:
    """``kernel(own, b)`` for a vector or matrices ``b``, with the shapes of ``A @ b``.

    A batch also takes one vector for each member, unless that shape could be a matrix's. On a grid,
    vectors may be fields ``(..., *shape)``, and a matrix ``(*shape, k)``.
    """
    refuse_if_forked()
    table = read_on(b, "the right-hand side", columns.replace(omit=False))
    if table.field is None and table.back:  # a matrix whose vectors are along a named dimension
        return _apply_to_vectors(kernel, own, table, columns)
    if table.field is None and table.shape[-2:-1] == (p,):
        matrices = load_matrix(aligned(table, columns, -2, by_column=True))
        return columns.outward(_apply(kernel, own, columns.inward(matrices, -2)), -2)
    if table.field is not None or table.shape in ((p,), (*_batch_of(own), p)):
        return _apply_to_vectors(kernel, own, table, columns)
    grid = columns.geometry
    if isinstance(grid, Grid) and is_field(table, grid, after=1):
        before_grid = -1 - len(grid.shape)
        fields = table.array.__array_namespace__().moveaxis(table.array, -1, before_grid)
        return jnp.moveaxis(apply_to_columns(kernel, own, fields, p, columns), before_grid, -1)
    raise _misshapen(table, p, columns)


def read_operand(X: Any, p: int, columns: Columns, name: str = "X") -> Table:
    """One row, or data sets, to go with an estimate of ``p`` columns."""
    refuse_if_forked()
    table = read_on(X, name, columns)
    note = or_fields(columns.geometry)
    if table.labels and columns.labels and table.shape[-1] < p:
        note += " For some of the columns, reindex it with NaN in the rest, or use Estimate.select."
    table.require_columns(p, "the estimate", note)
    return table


def apply_to_rows(
    kernel: Kernel, own: PyTree, table: Table, columns: Columns, if_missing: Kernel | None = None
) -> Array:
    """``kernel(own, values, lost)``, or ``if_missing`` in its place if some values may be NaN."""
    single = len(table.shape) == 1
    if single:
        table = table.replace(array=table.array[None, :])
    has_missing = check_squares(
        table, np.result_type(table.dtype, first_array(own).dtype)
    ).has_missing
    if has_missing and if_missing is not None:
        kernel = if_missing
    values, lost = jax.tree.map(lambda x: columns.inward(x, -1), split(table))
    result = _apply(kernel, own, values, lost)
    return jnp.squeeze(result, len(_batch_of(own))) if single else result


def apply_with_noise(kernel: Kernel, own: PyTree, has_missing: Array, key: Array, n: int) -> Array:
    """``kernel(own, white, white + gaps)`` for ``n`` draws of each row, along a new first axis."""
    rows = jnp.atleast_2d(has_missing)
    batch = np.broadcast_shapes(_batch_of(own), rows.shape[:-2])
    count, p = rows.shape[-2:]
    white, more = jax.random.normal(key, (2, *batch, count, n, p), rows.dtype)
    # The draws of one row stay together, so that they share its factorisation.
    flat_shape = (*batch, count * n, p)
    with_missing = more + jnp.broadcast_to(rows, (*batch, count, p))[..., None, :]
    found = (
        white
        if n == 0
        else _apply(kernel, own, white.reshape(flat_shape), with_missing.reshape(flat_shape))
    )
    draws = jnp.moveaxis(found.reshape(white.shape), -2, 0)
    return draws[..., 0, :] if has_missing.ndim == 1 else draws


def as_pandas_would_multiply(matrix: np.ndarray, columns: Columns) -> np.ndarray:
    """The dense matrix; in ``series @ estimate``, with its rows in the order of the series.

    pandas never hands a product over to its right operand. It asks that for an array, and
    multiplies by position.
    """
    left = pandas_left_operand()
    if left is None or left.shape[-1] != matrix.shape[-1]:
        return matrix
    places = Table(np.arange(left.shape[-1]), "the left-hand side", Labels.along(left, -1))
    return matrix[..., np.argsort(aligned(places, columns, by_column=True).array), :]
