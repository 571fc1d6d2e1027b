"""Conditions an estimate's Gaussian distribution on observed entries, for kriging and imputation.

Results are returned in the same container type and layout as the observations.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._columns.columns import Columns, pytree_with_columns
from jaxcov._columns.labels import align, reordered
from jaxcov._estimate import faults
from jaxcov._estimate.gaussian import Prior
from jaxcov._input.checks import check_squares
from jaxcov._input.containers import wrap_like
from jaxcov._input.fields import read_whole
from jaxcov._input.operands import (
    aligned,
    apply_to_rows,
    apply_with_noise,
    read_operand,
    warn_if_realigned,
)
from jaxcov._input.placing import placed, transposed
from jaxcov._input.shaping import completed, with_draws
from jaxcov._input.table import Table, as_table
from jaxcov._input.to_device import load_matrix
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.arguments import scalar, whole_number
from jaxcov._runtime.batches import key_per_member
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import float64_if, in_present_precision, is_float64_without_x64
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, Scalar, is_eager, is_traced, static
from jaxcov._statistics import centres


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Conditional:
    """A Gaussian distribution conditioned on observed entries, as returned by `Estimate.condition`.

    It is an immutable pytree.

    Attributes:
        mean: The conditional mean of each entry, with the same container type and layout as the
            observations ``X``.
    """

    mean: Any
    _prior: Prior
    _missing: AnyArray  # NaN where a value is missing, and zero where it is observed
    _places: AnyArray  # the internal column index of each entry of a row of `mean`
    _columns: Columns
    _axes: int = static()  # The number of axes of `_places`, before `vmap` or `scan` adds any.
    _back: tuple[int, ...] = static(())  # restores the user's axis order; see `Table.back`

    @property
    def _is_stacked(self) -> bool:
        return np.ndim(self._places) > self._axes

    @property
    def _is_on_host(self) -> bool:
        return not isinstance(self.mean, Array) and is_eager()

    def _to_user_layout(self, values: Array) -> AnyArray:
        """Rearrange values from the internal column order into the layout of `mean`."""
        found = placed(to_host(values) if self._is_on_host else values, self._places)
        return transposed(found, self._back)

    @property
    def std(self) -> Any:
        """The conditional standard deviation of each entry, with the type and layout of `mean`.

        It is recomputed on every access.
        """
        if self._is_stacked:
            return jax.vmap(lambda one: one.std)(self)
        with float64_if(is_float64_without_x64(self._prior.centre) and is_eager(self)):
            missing = Table(self._missing, omit=True)
            found = self._to_user_layout(
                apply_to_rows(Prior.standard_deviations, self._prior, missing, self._columns)
            )
        if self._is_on_host:
            return wrap_like(self.mean, np.asarray(found), are_deviations=True)
        return in_present_precision(found)

    def sample(self, key: Array, n: int) -> Any:
        """Draw ``n`` samples from the conditional distribution, stacked along a new first axis.

        Each draw has the layout of `mean`. An xarray gets the new dimension ``"draw"``, and a
        series becomes a dataframe. The draws for a dataframe have three axes, and so are returned
        as a NumPy array.

        Examples:
            >>> sparse = np.where(np.arange(100) % 10 == 0, X[0], np.nan)
            >>> given = jaxcov.fit(X, 1.0, shrinkage=0.2).condition(sparse)
            >>> given.sample(jax.random.key(0), 5).shape
            (5, 100)
        """
        n = whole_number("n", n, minimum=0)
        if self._is_stacked:
            keys = key_per_member(key, (len(self._places),))
            return jax.vmap(lambda one, key: one.sample(key, n), out_axes=1)(self, keys)
        with float64_if(is_float64_without_x64(self._prior.centre) and is_eager(self)):
            missing = self._columns.inward(jnp.asarray(self._missing, self._prior.centre.dtype), -1)
            key = key_per_member(key, ())
            found = self._to_user_layout(
                apply_with_noise(Prior.departures, self._prior, missing, key, n)
            )
        if self._is_on_host:
            return with_draws(self.mean, np.asarray(self.mean) + np.asarray(found))
        return self.mean[None] + in_present_precision(found)

    def __repr__(self) -> str:
        return f"Conditional(shape={np.shape(self.mean)})"


def _as_floats(array: AnyArray) -> AnyArray:
    """Convert an array to floating point, so that subtraction cannot overflow small integers."""
    return array.astype(array.__array_namespace__().result_type(array.dtype, np.float32))


def _check_noise(table: Table, rows: AnyArray) -> None:
    """Raise ``ValueError`` if a noise variance is negative, or is NaN for an observed column."""
    noise = to_host(table.array)
    if np.any(noise < 0):
        raise ValueError("noise is a variance, so it must be at least 0 in every column.")
    if np.isnan(noise).any() and not is_traced(rows):
        observed = ~np.isnan(to_host(rows)).reshape(-1, len(noise)).all(axis=0)
        unknown = np.isnan(noise) & observed
        if unknown.any():
            raise ValueError(
                f"Found NaN in {table.column(int(unknown.argmax()))}. Pass a noise variance for "
                "every column that is observed in X."
            )


def _read_noise(noise: Any, rows: AnyArray, columns: Columns, dtype: np.dtype) -> Scalar:
    """Validate the noise variance, and return a scalar or a value per column in internal order."""
    if np.ndim(noise) == 0:
        value = scalar("noise", noise)
        # Cap the variance to avoid overflow. An observation this noisy is uninformative anyway.
        return min(value, float(np.finfo(dtype).max) / 4) if isinstance(value, float) else value
    p = rows.shape[-1]
    table = aligned(read_operand(completed(noise, p, columns), p, columns, "noise"), columns)
    if table.shape != (p,):
        raise ValueError(f"noise must be a number, or one for each column; got {table.shape}.")
    if not is_traced(table.array):
        _check_noise(table, rows)
    each = table.array[None]
    fits = isinstance(each, np.ndarray) and not np.any(each > np.finfo(dtype).max)
    if fits and dtype == np.float32:  # a TPU must be sent no float64
        each = each.astype(dtype)
    return columns.inward(load_matrix(table.replace(array=each)), -1)


@compiled
def _noise_of_each_column(noise: Scalar, centre: Array) -> Array:
    """Broadcast the noise variance to every column. The result is NaN if any value is negative."""
    each = jnp.broadcast_to(jnp.asarray(noise, centre.dtype).ravel(), centre[..., 0, :].shape)
    return nan_unless(~jnp.any(each < 0), each)


def _read_mean(mean: Any, table: Table, columns: Columns, batch: tuple[int, ...]) -> AnyArray:
    """Validate the ``mean`` argument of `Estimate.condition`, and align it with ``X``."""
    given = read_operand(mean, table.shape[-1], columns.replace(omit=False), "mean")
    given = aligned(given, columns)
    check_squares(given.replace(array=given.array[None]))
    if batch and given.shape[:-1] == batch:
        raise ValueError(
            f"mean has shape {given.shape}, which is ambiguous. Pass mean[..., None, :] to give "
            "one mean for each estimate in the batch, or mean[None] to give one for each row of X."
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
    centre: Array, matrix: BandMatrix, valid: Array, columns: Columns, X: Any, noise: Any, mean: Any
) -> Conditional:
    """Condition a Gaussian distribution on the entries of ``X`` that are not NaN.

    Args:
        centre: The estimate's mean, stored as two rows that add up to it.
        matrix: The estimate's covariance matrix.
        valid: Whether ``matrix`` is a valid covariance matrix. If not, the results are NaN.
        columns: The labels and geometry of the estimate's columns.
        X: The observations, with NaN for missing values.
        noise: The variance of the observation noise, as a number or one value for each column.
        mean: A mean to use in place of the estimate's, or ``None``.
    """
    p = centre.shape[-1]
    columns = columns.replace(omit=True)
    table = read_operand(X, p, columns)
    warn_if_realigned(table)
    order = align(columns.labels, table.labels, table.name)
    if not columns.labels and table.labels:  # `noise` and `mean` must still agree with `X`
        columns = columns.replace(labels=table.labels.unpacked(), form=table.form)
    rows = reordered(table.array, order)
    places = columns.outward(np.arange(p, dtype=np.int32), -1)
    places = reordered(places, None if order is None else np.argsort(order))
    if table.field is not None:
        places = table.field.places(places)

    column_noise = _noise_of_each_column(_read_noise(noise, rows, columns, matrix.dtype), centre)
    prior = Prior(centre, valid, matrix, column_noise)
    user_mean = None
    if mean is not None:
        user_mean = _read_mean(mean, table, columns, centre.shape[:-2])
        rows = _as_floats(rows) - user_mean
        prior = prior._replace(centre=compiled(jnp.zeros_like)(centre))

    observations = table.replace(array=rows, labels=columns.labels)
    as_centres = apply_to_rows(Prior.means, prior, observations, columns)
    faults.require_enough_noise(as_centres, matrix, column_noise, rows, columns)
    on_device = isinstance(X, Array) or is_traced(as_centres)
    means: AnyArray
    if on_device:
        means = centres.rounded(as_centres)
    else:
        means = to_host(as_centres).sum(axis=-2, dtype=np.result_type(rows.dtype, np.float32))
    if user_mean is not None:
        means = means + columns.inward(means.__array_namespace__().asarray(user_mean), -1)
    means = transposed(placed(means, places), table.back)
    return Conditional(
        mean=means if on_device else wrap_like(X, np.asarray(means)),
        _prior=prior,
        _missing=rows * np.float32(0),
        _places=places,
        _columns=columns,
        _axes=places.ndim,
        _back=table.back,
    )


def filled_with(means: Any, X: Any, columns: Columns) -> Any:
    """Return ``X`` with its missing values replaced by the corresponding entries of ``means``.

    All other entries are preserved exactly, including those outside a grid's mask.
    """
    table = read_whole(X, "X", columns.replace(omit=True))
    given = transposed(table.array, table.back)
    filler = as_table(means, omit=True).array
    if isinstance(filler, Array):
        # Multiplying by this array of ones gives a value the sharding of both inputs.
        one = jnp.ones_like(given, filler.dtype) * jnp.ones_like(filler)
        return jnp.where(jnp.isnan(given), one * filler, one * jnp.asarray(given, filler.dtype))
    given = np.asarray(given, np.result_type(given.dtype, np.float32))
    return wrap_like(X, np.where(np.isnan(given), filler, given))
