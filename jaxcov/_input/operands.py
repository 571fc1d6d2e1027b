"""The other operand of an estimate's method: check it, and match it to the estimate's batch."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._columns.columns import Columns
from jaxcov._columns.grid import Grid
from jaxcov._columns.labels import Labels, align, reordered
from jaxcov._input.checks import check_finite, check_squares
from jaxcov._input.fields import is_field, or_fields, read_on
from jaxcov._input.table import Table
from jaxcov._input.to_device import load_matrix, split
from jaxcov._runtime.arguments import caller, warn
from jaxcov._runtime.forks import refuse_if_forked
from jaxcov._runtime.launch import run


def _with_operand_first(
    operand: Array, lost: Array | None, own: tuple[Any, ...], *, step: Callable[..., Array]
) -> Array:
    floats = [x.dtype for x in jax.tree.leaves((operand, own)) if x.dtype != bool]
    dtype = np.result_type(*floats)
    own, operand, lost = jax.tree.map(
        lambda x: x if x.dtype == bool else x.astype(dtype), (own, operand, lost)
    )
    return step(*own, operand) if lost is None else step(*own, operand, lost)


def _apply(
    kernel: Callable[..., Array], own: tuple[Any, ...], operand: Array, lost: Array | None
) -> Array:
    mine, theirs = own[0].shape[:-2], operand.shape[:-2]
    entries = 4 * math.prod(operand.shape[-2:])
    if not mine:
        return run(_with_operand_first, (operand, lost), (own,), entries=entries, step=kernel)
    try:
        batch = np.broadcast_shapes(mine, theirs)
    except ValueError:
        raise ValueError(
            f"A batch of estimates of shape {mine} does not match a batch of shape {theirs}. "
            "The argument's last two axes are a matrix, and those before them its batch."
        ) from None

    def widen(tree: Any, old: tuple[int, ...]) -> Any:
        if old == batch:
            return tree
        return jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[len(old) :]), tree)

    arguments = (*widen((operand, lost), theirs), widen(own, mine))
    entries += sum(x.size for x in jax.tree.leaves(own)) // max(math.prod(mine), 1)
    return run(_with_operand_first, arguments, entries=entries, step=kernel)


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
    new = {"labels" if axis == -1 else "index": columns.labels}
    return table.replace(array=reordered(table.array, order, axis), **new)


def restored(values: Array, table: Table, columns: Columns) -> Array:
    """Rows with a value for each column, in their operand's form."""
    values = columns.outward(values, -1)
    return values if table.field is None else table.field.restore(values)


def _apply_to_vectors(
    kernel: Callable[..., Array], own: tuple[Any, ...], table: Table, columns: Columns
) -> Array:
    """For one vector, one for each member of the batch, or else any number along the last axis."""
    row = aligned(table, columns, by_column=True).array
    if table.field is not None:  # while an error can still name the cell
        check_finite(table.replace(array=table.array[None]))
    single = row.shape[:-1] in ((), own[0].shape[:-2])
    b = table.replace(array=row[..., None] if single else row.mT, labels=None, field=None)
    result = _apply(kernel, own, columns.inward(load_matrix(b), -2), None)
    return restored(result[..., 0] if single else result.mT, table, columns)


def apply_to_columns(
    kernel: Callable[..., Array], own: tuple[Any, ...], b: Any, p: int, columns: Columns
) -> Array:
    """``kernel(*own, b)`` for a vector or matrices ``b``, with the shapes of ``A @ b``.

    A batch also takes one vector for each member, unless that shape could be a matrix's. On a grid,
    vectors may be fields ``(..., *shape)``, and a matrix ``(*shape, k)``.
    """
    refuse_if_forked()
    table, grid = read_on(b, "the right-hand side", columns.replace(omit=False)), columns.geometry
    if table.field is None and table.shape[-2:-1] == (p,):
        matrices = load_matrix(aligned(table, columns, -2, by_column=True))
        return columns.outward(_apply(kernel, own, columns.inward(matrices, -2), None), -2)
    if table.field is not None or table.shape in ((p,), (*own[0].shape[:-2], p)):
        return _apply_to_vectors(kernel, own, table, columns)
    if isinstance(grid, Grid) and is_field(table, grid, after=1):
        first = -1 - len(grid.shape)
        fields = table.array.__array_namespace__().moveaxis(table.array, -1, first)
        return jnp.moveaxis(apply_to_columns(kernel, own, fields, p, columns), first, -1)
    hint = " It looks transposed: each vector must be a column." * (table.shape[-1] == p)
    hint += " A vector needs one entry for each variable, not each row." * (len(table.shape) == 1)
    hint += or_fields(grid)
    raise ValueError(
        f"The right-hand side must have shape ({p},) or (..., {p}, k), got {table.shape}.{hint}"
    )


def read_operand(X: Any, p: int, columns: Columns, name: str = "X") -> Table:
    """One row, or data sets, to go with an estimate of ``p`` columns."""
    refuse_if_forked()
    table = read_on(X, name, columns)
    table.require_columns(p, "the estimate", or_fields(columns.geometry))
    return table


def apply_to_rows(
    kernel: Callable[..., Array],
    own: tuple[Any, ...],
    table: Table,
    columns: Columns,
    if_gaps: Callable[..., Array] | None = None,
) -> Array:
    """``kernel(*own, values, lost)``, or ``if_gaps`` in its place if some values may be NaN."""
    single = len(table.shape) == 1
    if single:
        table = table.replace(array=table.array[None, :])
    if check_squares(table, np.result_type(table.dtype, own[0].dtype)).gaps:
        kernel = if_gaps or kernel
    result = _apply(kernel, own, *jax.tree.map(lambda x: columns.inward(x, -1), split(table)))
    return jnp.squeeze(result, own[0].ndim - 2) if single else result


def as_pandas_would_multiply(matrix: NDArray[Any], columns: Columns) -> NDArray[Any]:
    """The dense matrix; in ``series @ estimate``, with its rows in the order of the series.

    pandas never hands a product over to its right operand. Its ``dot`` asks that for an array and
    multiplies by position, so the only place to find the labels is among the callers.
    """
    frame, _ = caller()
    if (
        not frame
        or frame.f_code.co_name != "dot"
        or not hasattr(frame.f_locals.get("self"), "iloc")
    ):
        return matrix
    left = frame.f_locals["self"]
    if left.shape[-1] != matrix.shape[-1]:
        return matrix
    places = Table(np.arange(left.shape[-1]), "the left-hand side", Labels.along(left, -1))
    return matrix[..., np.argsort(aligned(places, columns, by_column=True).array), :]
