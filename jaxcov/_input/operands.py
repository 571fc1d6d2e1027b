"""Validates the array argument of an estimate's method, and broadcasts it over a batch.

The argument is called the *operand*. A *kernel* is the function that does the computation for a
single estimate. Its first argument, ``own``, is a pytree of the estimate's arrays, whose first
array has two axes after any batch axes. It takes the operand with the columns in the internal
order.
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
from jaxcov._input.fields import grid_shape_hint, is_field, read_on, warn_if_rows_or_field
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


def _with_operand_first(
    operand: Array, rounding_error: Array | None, own: PyTree, *, step: Kernel
) -> Array:
    """Call ``step(own, operand)``, after promoting all floats to their widest common dtype.

    If the operand's ``rounding_error`` is given, it is passed as a third argument.
    """
    leaves = jax.tree.leaves((operand, own))
    dtype = np.result_type(*(x.dtype for x in leaves if x.dtype != bool))

    def promoted(x: Array) -> Array:
        return x if x.dtype == bool else x.astype(dtype)

    own = jax.tree.map(promoted, own)
    if rounding_error is None:
        return step(own, promoted(operand))
    return step(own, promoted(operand), promoted(rounding_error))


def _broadcast(tree: PyTree, old: tuple[int, ...], batch: tuple[int, ...]) -> PyTree:
    if old == batch:
        return tree
    return jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[len(old) :]), tree)


def _apply(
    kernel: Kernel, own: PyTree, operand: Array, rounding_error: Array | None = None
) -> Array:
    """Run ``kernel(own, operand)`` for each member of a batch, broadcasting their batch axes.

    If the operand's ``rounding_error`` is given, it is passed to the kernel as a third argument.
    """
    own_batch = _batch_of(own)
    operand_batch = operand.shape[:-2]
    entries = 4 * math.prod(operand.shape[-2:])
    if not own_batch:
        return run(
            _with_operand_first, (operand, rounding_error), (own,), entries=entries, step=kernel
        )
    try:
        batch = np.broadcast_shapes(own_batch, operand_batch)
    except ValueError:
        raise ValueError(
            f"A batch of estimates of shape {own_batch} does not match a batch of shape "
            f"{operand_batch}. The argument's last two axes are a matrix, and any earlier axes "
            "are batch axes, which must broadcast with the batch of estimates."
        ) from None
    entries += sum(x.size for x in jax.tree.leaves(own)) // max(math.prod(own_batch), 1)
    operand, rounding_error = _broadcast((operand, rounding_error), operand_batch, batch)
    own = _broadcast(own, own_batch, batch)
    return run(_with_operand_first, (operand, rounding_error, own), entries=entries, step=kernel)


def aligned(table: Table, columns: Columns, axis: int = -1, by_column: bool = False) -> Table:
    """Reorder axis -1 or -2 of a labelled operand to match the labels of an estimate's columns.

    Set ``by_column`` if the caller's result has one value per column. Reordering then gives a
    warning, because that result has no labels to show its order.
    """
    order = align(columns.labels, table.labels if axis == -1 else table.index, table.name)
    if order is None:
        return table
    if by_column:
        warn(
            f"The labels of {table.name} are in another order than the estimate's columns, so it "
            "was aligned. The result has no labels and is in the estimate's order: do not combine "
            "the two by position. To silence this warning, reorder the input first, as in "
            "v[est.columns]."
        )
    array = reordered(table.array, order, axis)
    if axis == -1:
        return table.replace(array=array, labels=columns.labels)
    return table.replace(array=array, index=columns.labels)


def warn_if_realigned(table: Table) -> None:
    """Warn if the input was a list of gridded arrays that had to be aligned to the first one.

    The result then has the layout of the first array, and not that of each array in the list.
    """
    if table.relaid:
        warn(
            f"The fields in {table.name} have their dimensions or coordinates in different orders, "
            "so they were aligned. Every field of the result is laid out as the first input field."
        )


def restored(values: Array, table: Table, columns: Columns) -> Array:
    """Convert per-column results from the internal order to the layout of the input ``table``.

    This restores the user's column order, any grid shape, and any order of xarray dimensions.
    """
    values = columns.outward(values, -1)
    warn_if_realigned(table)
    return transposed(values if table.field is None else table.field.restore(values), table.back)


def _apply_to_vectors(kernel: Kernel, own: PyTree, table: Table, columns: Columns) -> Array:
    """Apply a kernel to an operand whose vectors lie along its last axis.

    The operand is one vector, one vector per member of the batch, or a stack of any number of
    vectors. The result has the layout of the operand.
    """
    vectors = aligned(table, columns, by_column=True).array
    if table.field is not None:  # while an error can still name the cell
        check_finite(table.replace(array=table.array[None]))
    single = vectors.shape[:-1] in ((), _batch_of(own))
    b = table.replace(array=vectors[..., None] if single else vectors.mT, labels=None, field=None)
    result = _apply(kernel, own, columns.inward(load_matrix(b), -2))
    return restored(result[..., 0] if single else result.mT, table, columns)


def _shape_error(table: Table, p: int, columns: Columns) -> ValueError:
    message = f"The right-hand side must have shape ({p},) or (..., {p}, k), got {table.shape}."
    if table.shape[-1] == p:
        message += " It looks transposed: each vector must be a column."
    if len(table.shape) == 1:
        message += " A vector needs one entry for each variable, not each row."
    return ValueError(message + grid_shape_hint(columns.geometry))


def apply_to_columns(kernel: Kernel, own: PyTree, b: Any, p: int, columns: Columns) -> Array:
    """Compute ``kernel(own, b)`` for a vector or matrices ``b``, with the shapes of ``A @ b``.

    ``own`` holds the arrays of a ``p x p`` estimate ``A``. A batch of estimates also accepts one
    vector per member, unless that shape could be a matrix's. On a grid, vectors may have the shape
    ``(..., *grid.shape)``, and a matrix ``(*grid.shape, k)``.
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
    raise _shape_error(table, p, columns)


def read_operand(X: Any, p: int, columns: Columns, name: str = "X") -> Table:
    """Read one row or several rows as a `Table`, and raise unless it has ``p`` columns."""
    refuse_if_forked()
    table = read_on(X, name, columns)
    note = grid_shape_hint(columns.geometry)
    if table.labels and columns.labels and table.shape[-1] < p:
        note += (
            " If you have only some of the columns, reindex the input with NaN in the rest, or use "
            "Estimate.select."
        )
    table.require_columns(p, "the estimate", note)
    if table is not X:
        warn_if_rows_or_field(table, columns)
    return table


def apply_to_rows(
    kernel: Kernel, own: PyTree, table: Table, columns: Columns, if_missing: Kernel | None = None
) -> Array:
    """Validate the rows of ``table``, and compute ``kernel(own, values, rounding_error)`` on them.

    ``own`` holds the estimate's arrays. The rounding error of the values is passed only if their
    conversion to floats was inexact. If some values may be NaN, the function ``if_missing`` is used
    in place of ``kernel``.
    """
    single = len(table.shape) == 1
    if single:
        table = table.replace(array=table.array[None, :])
    has_missing = check_squares(
        table, np.result_type(table.dtype, first_array(own).dtype)
    ).has_missing
    if has_missing and if_missing is not None:
        kernel = if_missing
    values, rounding_error = jax.tree.map(lambda x: columns.inward(x, -1), split(table))
    result = _apply(kernel, own, values, rounding_error)
    return jnp.squeeze(result, len(_batch_of(own))) if single else result


def apply_with_noise(kernel: Kernel, own: PyTree, has_missing: Array, key: Array, n: int) -> Array:
    """Make ``n`` random draws for each row, by applying ``kernel`` to standard normal noise.

    The call is ``kernel(own, z1, z2 + has_missing)``, where ``z1`` and ``z2`` are independent
    noise. ``has_missing`` has the shape of the rows, and is NaN at missing entries and zero at
    observed ones. The draws lie along a new first axis.
    """
    rows = jnp.atleast_2d(has_missing)
    batch = np.broadcast_shapes(_batch_of(own), rows.shape[:-2])
    count, p = rows.shape[-2:]
    prior_noise, measurement_noise = jax.random.normal(key, (2, *batch, count, n, p), rows.dtype)
    # Keep the draws of each row adjacent, so that they share that row's matrix factorisation.
    flat_shape = (*batch, count * n, p)
    with_missing = measurement_noise + jnp.broadcast_to(rows, (*batch, count, p))[..., None, :]
    flat_draws = (
        prior_noise
        if n == 0
        else _apply(kernel, own, prior_noise.reshape(flat_shape), with_missing.reshape(flat_shape))
    )
    draws = jnp.moveaxis(flat_draws.reshape(prior_noise.shape), -2, 0)
    return draws[..., 0, :] if has_missing.ndim == 1 else draws


def as_pandas_would_multiply(matrix: np.ndarray, columns: Columns) -> np.ndarray:
    """Return the dense matrix, with its rows aligned to the series in ``series @ estimate``.

    pandas never defers a product to its right operand. It converts that operand to an array, and
    multiplies by position, so the alignment must happen during the conversion. Outside such a
    product, the matrix is returned unchanged.
    """
    left = pandas_left_operand()
    if left is None or left.shape[-1] != matrix.shape[-1]:
        return matrix
    places = Table(np.arange(left.shape[-1]), "the left-hand side", Labels.along(left, -1))
    return matrix[..., np.argsort(aligned(places, columns, by_column=True).array), :]
