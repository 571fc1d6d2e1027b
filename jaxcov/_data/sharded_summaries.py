"""The scatter band of data on a mesh.

Split by rows, devices add up their bands. Split by columns, each borrows a *halo* of columns from
its neighbours and keeps its own rows of the band.
"""

import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec as P

from jaxcov._data import summaries
from jaxcov._data.loading import Data
from jaxcov._data.summaries import Centre, Mask, Rows, Summary
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import halo, run_sharded
from jaxcov._runtime.tracing import Scalar


def _pooled(centre: Centre, count: Scalar, devices: Axes) -> Centre:
    """The centre of every device's ``count`` rows, about a row of the first that has any."""
    index = lax.axis_index(devices)
    first = lax.pmin(jnp.where(count > 0, index, lax.axis_size(devices)), devices)
    origin = lax.psum(jnp.where(index == first, centre[0], 0), devices)
    share = count / lax.psum(count, devices)
    return jnp.stack([origin, lax.psum(share * ((centre[0] - origin) + centre[1]), devices)])


def summarize_share(
    X: Rows, base: Centre | None, mask: Mask | None, *, width: int, rows: Axes, columns: Axes
) -> Summary:
    """One device's part of the summary, from its share of the data."""
    own = X.shape[1]
    if columns:
        X = jnp.concatenate([X, halo(X, width - 1, 1, columns, side=1)], axis=1)
    centre = summaries.find_centre(X, mask)
    if rows:
        centre = _pooled(centre, len(X) if mask is None else jnp.sum(mask, dtype=X.dtype), rows)
    scatter, centre = summaries.scatter_about(X, centre, mask, width)[:own], centre[:, :own]
    return (
        lax.psum(scatter, rows) if rows else scatter,
        centre if base is None else summaries.add(base, centre),
    )


def data_specs(place: Placement) -> tuple[P, P, P]:
    """How the fields of a `Data` are split."""
    return (
        place.spec(place.rows, place.columns),
        place.spec((), place.columns),
        place.spec(place.rows),
    )


def summary_specs(place: Placement) -> tuple[P, P]:
    """How a band and a centre are split."""
    return place.spec(place.columns), place.spec((), place.columns)


def summarize(data: Data, width: int, place: Placement) -> Summary:
    """The scatter band and the centre of each data set."""
    return run_sharded(
        summarize_share,
        data,
        (),
        place,
        inputs=data_specs(place),
        outputs=summary_specs(place),
        width=width,
        rows=place.rows,
        columns=place.columns,
    )
