"""The dense matrix of a band whose rows are split over devices."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import halo, run_sharded


def _dense_rows(band: Band, *, columns: Axes) -> Array:
    """This device's rows of the dense matrix. ``columns`` are the mesh axes that split them."""
    if not columns:
        return banded.to_dense(band)
    own, width = band.shape
    start = own * lax.axis_index(columns)
    band = jnp.concatenate([halo(band, width - 1, 0, columns, side=-1), band])
    p = own * lax.axis_size(columns)
    strip = banded.block(band, width - 1, (own, own + 2 * width - 2), right=1 - width)
    rows = jnp.zeros((own, p + 2 * width - 2), band.dtype)
    rows = lax.dynamic_update_slice_in_dim(rows, strip, start, axis=1)
    return rows[:, width - 1 : width - 1 + p]


def dense_on_mesh(band: Array, place: Placement) -> Array:
    """Each band as a dense matrix, whose rows are split as the band's are."""
    spec = place.spec(place.column_axes)
    return run_sharded(
        _dense_rows,
        (band,),
        (),
        place,
        inputs=(spec,),
        outputs=spec,
        entries=2 * band.shape[-2] ** 2,
        columns=place.column_axes,
    )
