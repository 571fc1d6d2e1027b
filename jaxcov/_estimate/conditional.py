"""`Conditional`: an estimate's Gaussian given some entries, in the form in which they came."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns, pytree_with_columns
from jaxcov._columns.labels import align, reordered
from jaxcov._estimate import faults, pickles
from jaxcov._estimate.gaussian import Prior
from jaxcov._estimate.matrix import Matrix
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
from jaxcov._runtime.tracing import AnyArray, Scalar, is_eager, is_traced, static
from jaxcov._statistics import centres


def _like(X: Any, columns: Columns, values: np.ndarray, are_spreads: bool = False) -> Any:
    """Values from the host in the container of ``X``, if they have its shape."""
    own = in_own_dimensions(X, columns)
    found = of_the_same_kind(own, values, are_spreads=are_spreads)
    return found if own is X or found is values else found.transpose(*X.dims)


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Conditional:
    """The result of `Estimate.condition`, an immutable pytree.

    Attributes:
        mean: Each entry's mean, in the form of ``X``.
    """

    mean: Any
    _prior: Prior
    _gaps: AnyArray  # NaN in them, and else zeros
    _places: AnyArray  # where each entry of that form is in the internal order
    _columns: Columns
    _axes: int = static()  # those of `_places`, which has more once `vmap` or `scan` stacks it

    def __setstate__(self, state: pickles.State) -> None:
        vars(self).update(pickles.of_conditional(state))

    @property
    def std(self) -> Any:
        """Each entry's standard deviation, in the same form. It is computed here, each time."""
        if np.ndim(self._places) > self._axes:
            return jax.vmap(lambda one: one.std)(self)
        on_host = not isinstance(self.mean, Array) and is_eager()
        with float64_if(is_too_wide(self._prior.centre) and is_eager(self)):
            gaps = Table(self._gaps, omit=True)
            spreads = apply_to_rows(Prior.spreads, self._prior, gaps, self._columns)
            found = placed(to_host(spreads) if on_host else spreads, self._places)
        if on_host:
            return _like(self.mean, self._columns, np.asarray(found), are_spreads=True)
        return in_present_precision(found)

    def __repr__(self) -> str:
        return f"Conditional(shape={np.shape(self.mean)})"


def _as_floats(array: AnyArray) -> AnyArray:
    """An array in a float type, since small integers would wrap around in a difference."""
    return array.astype(array.__array_namespace__().result_type(array.dtype, np.float32))


def _check_noise(table: Table, rows: AnyArray) -> None:
    noise = to_host(table.array)
    if np.any(noise < 0):
        raise ValueError("noise is a variance, so it must be at least 0 in every column.")
    if np.isnan(noise).any() and not is_traced(rows):
        seen = ~np.isnan(to_host(rows)).reshape(-1, len(noise)).all(axis=0)
        unknown = np.isnan(noise) & seen
        if unknown.any():
            raise ValueError(f"Found NaN in {table.column(int(unknown.argmax()))}, which X has.")


def _read_noise(noise: Any, rows: AnyArray, columns: Columns, dtype: np.dtype) -> Scalar:
    if np.ndim(noise) == 0:
        value = scalar("noise", noise)
        # Any noise near the largest float says as little as none at all.
        return min(value, float(np.finfo(dtype).max) / 4) if isinstance(value, float) else value
    p = rows.shape[-1]
    table = aligned(read_operand(noise, p, columns, "noise"), columns)
    if table.shape != (p,):
        raise ValueError(f"noise must be a number, or one for each column; got {table.shape}.")
    if not is_traced(table.array):
        _check_noise(table, rows)
    return columns.inward(load_matrix(table.replace(array=table.array[None])), -1)


@compiled
def _noise_of_each_column(noise: Scalar, centre: Array) -> Array:
    each = jnp.broadcast_to(jnp.asarray(noise, centre.dtype).ravel(), centre[..., 0, :].shape)
    return nan_unless(~jnp.any(each < 0), each)


def _read_mean(mean: Any, table: Table, columns: Columns, batch: tuple[int, ...]) -> AnyArray:
    given = read_operand(mean, table.shape[-1], columns.replace(omit=False), "mean")
    given = aligned(given, columns)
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


def conditional(
    centre: Array, matrix: Matrix, valid: Array, columns: Columns, X: Any, noise: Any, mean: Any
) -> Conditional:
    """Condition an estimate, whose matrix is ``valid`` as a covariance, on the entries of ``X``."""
    p = centre.shape[-1]
    columns = columns.replace(omit=True)
    table = read_operand(X, p, columns)
    order = align(columns.labels, table.labels, table.name)
    if not columns.labels and table.labels:  # `noise` and `mean` must still agree with `X`
        columns = columns.replace(labels=table.labels.unpacked())
    rows = reordered(table.array, order)
    places = columns.outward(np.arange(p, dtype=np.int32), -1)
    places = reordered(places, None if order is None else np.argsort(order))
    if table.field is not None:
        places = table.field.places(places)

    each_noise = _noise_of_each_column(_read_noise(noise, rows, columns, matrix.dtype), centre)
    prior = Prior(centre, valid, matrix, each_noise)
    own_mean = None
    if mean is not None:
        own_mean = _read_mean(mean, table, columns, centre.shape[:-2])
        rows = _as_floats(rows) - own_mean
        prior = prior._replace(centre=compiled(jnp.zeros_like)(centre))

    gaps = table.replace(array=rows, labels=columns.labels)
    as_centres = apply_to_rows(Prior.means, prior, gaps, columns)
    faults.require_enough_noise(as_centres, matrix, each_noise, rows, columns)
    on_device = isinstance(X, Array) or is_traced(as_centres)
    means: AnyArray
    if on_device:
        means = centres.rounded(as_centres)
    else:
        means = to_host(as_centres).sum(axis=-2, dtype=np.result_type(rows.dtype, np.float32))
    if own_mean is not None:
        means = means + columns.inward(means.__array_namespace__().asarray(own_mean), -1)
    means = placed(means, places)
    return Conditional(
        mean=means if on_device else _like(X, columns, np.asarray(means)),
        _prior=prior,
        _gaps=rows * np.float32(0),
        _places=places,
        _columns=columns,
        _axes=places.ndim,
    )


def filled_with(means: Any, X: Any, columns: Columns) -> Any:
    """``X`` with these means in its gaps. All else, masked or not, stays to the last bit."""
    given = as_table(in_own_dimensions(X, columns), omit=True).array
    filler = as_table(in_own_dimensions(means, columns), omit=True).array
    if isinstance(filler, Array):
        one = jnp.ones_like(given, filler.dtype) * jnp.ones_like(filler)  # sharded as either is
        return jnp.where(jnp.isnan(given), one * filler, one * jnp.asarray(given, filler.dtype))
    given = np.asarray(given, np.result_type(given.dtype, np.float32))
    return _like(X, columns, np.where(np.isnan(given), filler, given))
