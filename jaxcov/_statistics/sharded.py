"""The scatter band of data on a mesh.

Split by rows, devices add up their bands. Split by columns, each borrows a *halo* of columns from
its neighbours and keeps its own rows of the band.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import halo, run_sharded
from jaxcov._statistics.centres import Centre, find_centre
from jaxcov._statistics.data import Data, Weights
from jaxcov._statistics.sums import Sums


def _pooled(centre: Centre, weight: Array, devices: Axes) -> Centre:
    """The centre of every device's values, about one of the first device that has any."""
    index = lax.axis_index(devices)
    first = lax.pmin(
        jnp.where(lax.stop_gradient(weight) > 0, index, lax.axis_size(devices)), devices
    )
    origin = lax.psum(jnp.where(index == first, centre[0], 0), devices)
    share = weight / nonzero(lax.psum(weight, devices))
    return jnp.stack([origin, lax.psum(share * ((centre[0] - origin) + centre[1]), devices)])


def summarize_share(data: Data, *, width: int, movable: bool, rows: Axes, columns: Axes) -> Sums:
    """One device's part of the sums, from its share of the data."""
    own, base, data = data.values.shape[1], data.base, data._replace(base=None)
    if columns:
        data = data.pick_columns(lambda x: jnp.hstack([x, halo(x, width - 1, 1, columns, side=1)]))
    centre, weight = find_centre(data)
    centre = _pooled(centre, weight, rows) if rows else centre
    sums = Sums.about(data, centre, width, movable)._replace(centre=centre[:, :own])
    sums = sums.bands(lambda band: lax.psum(band[:own], rows) if rows else band[:own])
    if rows and (totals := sums.totals):
        sums = sums._replace(totals=lax.psum(totals, rows)._replace(unit=totals.unit))
    return sums.with_base(base)


def data_specs(data: Data, place: Placement) -> Any:
    """How the fields of a `Data` are split."""
    entries, by_row = place.spec(place.row_axes, place.column_axes), place.spec(place.row_axes)
    weights = data.weights and Weights(by_row, by_row, place.spec())
    return Data(entries, place.spec((), place.column_axes), by_row, weights, entries)  # type: ignore[arg-type]


def sums_specs(place: Placement) -> Any:
    """How the fields of a `Sums` are split."""
    band = place.spec(place.column_axes)
    return Sums(band, place.spec((), place.column_axes), place.spec(), band)  # type: ignore[arg-type]


def sums_on_mesh(data: Data, width: int, movable: bool, place: Placement) -> Sums:
    """The sums of each data set."""
    return run_sharded(
        summarize_share,
        (data,),
        (),
        place,
        inputs=(data_specs(data, place),),
        outputs=sums_specs(place),
        entries=(data.values.shape[-2] + width) * data.values.shape[-1],
        width=width,
        movable=movable,
        rows=place.row_axes,
        columns=place.column_axes,
    )
