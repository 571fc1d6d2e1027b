"""`Conditional`: an estimate's Gaussian given some entries, in the form in which they came."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns, pytree_with_columns
from jaxcov._columns.labels import align, reordered
from jaxcov._estimate import gaussian
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._input.checks import check_squares
from jaxcov._input.containers import of_the_same_kind
from jaxcov._input.fields import in_own_dimensions, placed
from jaxcov._input.operands import aligned, apply_to_rows, read_operand
from jaxcov._input.table import Table, as_table
from jaxcov._input.to_device import load_matrix
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.arguments import scalar
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import float64_if, in_present_precision, is_too_wide
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import Scalar, is_eager, is_traced, static
from jaxcov._statistics import centres


def _like(X: Any, columns: Columns, values: Any) -> Any:
    """Values from the host in the container of ``X``, if they have its shape."""
    own = in_own_dimensions(X, columns)
    found = of_the_same_kind(own, values)
    return found if own is X or found is values else found.transpose(*X.dims)


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Conditional:
    """The result of `Estimate.condition`, an immutable pytree.

    Attributes:
        mean: Each entry's mean, in the form of ``X``.
    """

    mean: Any
    _own: tuple[Any, ...]
    _gaps: Any  # NaN in them, and else zeros
    _places: Any
    _columns: Columns
    _axes: int = static()  # those of `_places`, which has more once `vmap` or `scan` stacks it

    @property
    def std(self) -> Any:
        """Each entry's standard deviation, in the same form. It is computed here, each time."""
        if np.ndim(self._places) > self._axes:
            return jax.vmap(lambda one: one.std)(self)
        on_host = not isinstance(self.mean, Array) and is_eager()
        with float64_if(is_too_wide(self._own[0]) and is_eager(self)):
            gaps = Table(self._gaps, omit=True)
            found = apply_to_rows(gaussian.conditional_spreads, self._own, gaps, self._columns)
            found = placed(to_host(found) if on_host else found, self._places)
        return _like(self.mean, self._columns, found) if on_host else in_present_precision(found)

    def __repr__(self) -> str:
        return f"Conditional(shape={np.shape(self.mean)})"


def _as_floats(array: Any) -> Any:
    """Small integers would wrap around in a difference."""
    return array.astype(array.__array_namespace__().result_type(array.dtype, np.float32))


def _read_noise(noise: Any, rows: Any, columns: Columns) -> Scalar:
    if np.ndim(noise) == 0:
        return scalar("noise", noise)
    table = aligned(read_operand(noise, p := rows.shape[-1], columns, "noise"), columns)
    if table.shape != (p,):
        raise ValueError(f"noise must be a number, or one for each column; got {table.shape}.")
    if not is_traced(table.array):
        if np.any((known := to_host(table.array)) < 0):
            raise ValueError("noise is a variance, so it must be at least 0 in every column.")
        if np.isnan(known).any() and not is_traced(rows):
            seen = ~np.isnan(to_host(rows)).reshape(-1, p).all(axis=0)
            if (unknown := np.isnan(known) & seen).any():
                raise ValueError(f"Found NaN in {table.column(unknown.argmax())}, which X has.")
    return columns.inward(load_matrix(table.replace(array=table.array[None])), -1)


def _checked(noise: Scalar, centre: Array) -> Array:
    noise = jnp.broadcast_to(jnp.asarray(noise, centre.dtype).ravel(), centre[..., 0, :].shape)
    return nan_unless(~jnp.any(noise < 0), noise)


def _read_mean(mean: Any, table: Table, columns: Columns, batch: tuple[int, ...]) -> Any:
    given = aligned(
        read_operand(mean, table.shape[-1], columns.replace(omit=False), "mean"), columns
    )
    check_squares(given.replace(array=given.array[None]))
    if batch and given.shape[:-1] == batch:
        raise ValueError(
            f"mean has shape {given.shape}, which could be a row for each estimate of the batch or "
            "for each row of X. Pass mean[..., None, :] for the first, or mean[None]."
        )
    try:
        np.broadcast_shapes(given.shape, table.shape)
    except ValueError:
        raise ValueError(
            f"mean must be one row, or one for each row of X; got shapes {given.shape} and "
            f"{table.shape}."
        ) from None
    one_each = len(table.shape) > 1 and given.shape[-2:] == table.shape[-2:]
    order = align(table.index, given.index, "mean") if one_each else None
    return _as_floats(reordered(given.array, order, -2))


def conditional(cholesky: Cholesky, X: Any, noise: Any, mean: Any) -> Conditional:
    """`Estimate.condition`."""
    centre, columns, p = cholesky._centre, cholesky._columns.replace(omit=True), cholesky._p
    table, places = read_operand(X, p, columns), columns.outward(np.arange(p, dtype=np.int32), -1)
    order = align(columns.labels, table.labels, table.name)
    if not columns.labels and table.labels:  # `noise` and `mean` must still agree with `X`
        columns = columns.replace(labels=table.labels.unpacked())
    rows = reordered(table.array, order)
    places = reordered(places, None if order is None else np.argsort(order))
    prior = None if mean is None else _read_mean(mean, table, columns, centre.shape[:-2])
    noise = compiled(_checked)(_read_noise(noise, rows, columns), centre)
    own = (centre, cholesky._root.definite, cholesky._matrix, noise)
    if prior is not None:
        rows, own = _as_floats(rows) - prior, (compiled(jnp.zeros_like)(centre), *own[1:])
    gaps = table.replace(array=rows, labels=columns.labels)
    pairs = apply_to_rows(gaussian.conditional_means, own, gaps, columns)
    if isinstance(X, Array) or is_traced(pairs):
        means = centres.rounded(pairs)
    else:
        means = to_host(pairs).sum(axis=-2, dtype=np.result_type(rows.dtype, np.float32))
    if prior is not None:
        means = means + columns.inward(prior if isinstance(means, Array) else to_host(prior), -1)
    places = places if table.field is None else table.field.places(places)
    means = placed(means, places)
    means = means if isinstance(means, Array) else _like(X, columns, means)
    return Conditional(means, own, rows * np.float32(0), places, columns, places.ndim)


def impute(cholesky: Cholesky, X: Any) -> Any:
    """`Estimate.impute`. What was there, inside the mask or not, comes back to the last bit."""
    columns, means = cholesky._columns, conditional(cholesky, X, 0.0, None).mean
    given, means = (as_table(in_own_dimensions(x, columns), omit=True).array for x in (X, means))
    if isinstance(means, Array):
        one = jnp.ones_like(given, means.dtype) * jnp.ones_like(means)  # sharded as either is
        return jnp.where(jnp.isnan(given), one * means, one * jnp.asarray(given, means.dtype))
    given = np.asarray(given, np.result_type(given.dtype, np.float32))
    return _like(X, columns, np.where(np.isnan(given), means, given))
