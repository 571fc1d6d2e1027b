"""Computes the mean and the band of the scatter matrix for data that is sharded across devices.

If the rows are sharded, the devices add up their bands. If the columns are sharded, each device
receives a halo of columns from its neighbours, and keeps the rows of the band for its own columns.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import halo, run_sharded
from jaxcov._statistics.centres import Centre, find_centre
from jaxcov._statistics.data import Data, Weights
from jaxcov._statistics.sums import Sums


def _pooled_centre(centre: Centre, weight: Array, devices: Axes) -> Centre:
    """Combine the column means of all devices into a mean weighted by each device's ``weight``.

    For each column, the result is stored as a value from the first device that observed the column,
    plus an offset.
    """
    value, correction = centre
    index = lax.axis_index(devices)
    has_values = lax.stop_gradient(weight) > 0
    first = lax.pmin(jnp.where(has_values, index, lax.axis_size(devices)), devices)
    origin = lax.psum(jnp.where(index == first, value, 0), devices)
    share = weight / nonzero(lax.psum(weight, devices))
    own_offset = (value - origin) + correction
    return jnp.stack([origin, lax.psum(share * own_offset, devices)])


def summarize_share(
    data: Data, *, width: int, movable: bool, row_axes: Axes, column_axes: Axes
) -> Sums:
    """Compute this device's shard of the `Sums`, from its shard of the data.

    A `Sums` holds the mean and the band of the scatter matrix of a set of rows.

    Args:
        data: This device's shard of the data.
        width: The number of diagonals to compute.
        movable: Whether to include the sums needed to recentre the scatter matrix at another mean,
            if values are missing.
        row_axes: The mesh axes along which the rows are sharded.
        column_axes: The mesh axes along which the columns are sharded.
    """
    own_columns = data.values.shape[1]
    base = data.base
    data = data._replace(base=None)

    def with_halo(x: Array) -> Array:
        return jnp.hstack([x, halo(x, width - 1, 1, column_axes, side=1)])

    if column_axes:
        data = data.pick_columns(with_halo)
    centre, weight = find_centre(data)
    if row_axes:
        centre = _pooled_centre(centre, weight, row_axes)

    sums = Sums.about(data, centre, width, movable)
    sums = sums._replace(centre=centre[:, :own_columns]).bands(lambda band: band[:own_columns])
    if row_axes:
        sums = sums.bands(lambda band: lax.psum(band, row_axes))
        if sums.totals is not None:
            totals = lax.psum(sums.totals, row_axes)._replace(unit=sums.totals.unit)
            sums = sums._replace(totals=totals)
    return sums.with_base(base)


def data_specs(data: Data, place: Placement) -> PyTree[PartitionSpec]:
    """Return the sharding of ``data``, as a `Data` with a partition spec for each array."""
    by_entry: PyTree[PartitionSpec] = place.spec(place.row_axes, place.column_axes)
    by_row: PyTree[PartitionSpec] = place.spec(place.row_axes)
    by_column: PyTree[PartitionSpec] = place.spec((), place.column_axes)
    whole: PyTree[PartitionSpec] = place.spec()
    weights = None if data.weights is None else Weights(each=by_row, squares=by_row, unit=whole)
    return Data(values=by_entry, base=by_column, mask=by_row, weights=weights, observed=by_entry)


def sums_specs(place: Placement) -> PyTree[PartitionSpec]:
    """Return the sharding of a `Sums`, as a `Sums` with a partition spec for each field.

    A `Sums` holds the mean and the band of the scatter matrix of a set of rows.
    """
    band: PyTree[PartitionSpec] = place.spec(place.column_axes)
    by_column: PyTree[PartitionSpec] = place.spec((), place.column_axes)
    whole: PyTree[PartitionSpec] = place.spec()
    return Sums(scatter=band, centre=by_column, totals=whole, pairs=band)


def sums_on_mesh(data: Data, width: int, movable: bool, place: Placement) -> Sums:
    """Compute the mean and scatter band of each sharded data set, sharded like its columns."""
    *_, n, p = data.values.shape
    return run_sharded(
        summarize_share,
        (data,),
        (),
        place,
        inputs=(data_specs(data, place),),
        outputs=sums_specs(place),
        entries=(n + width) * p,
        width=width,
        movable=movable,
        row_axes=place.row_axes,
        column_axes=place.column_axes,
    )
