"""Converts a band matrix whose rows are sharded over devices to a sharded dense matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import halo, run_sharded


def _dense_rows(band: Band, *, columns: Axes) -> Array:
    """Return the rows of the dense matrix that correspond to this device's shard of ``band``.

    ``columns`` names the mesh axes over which the rows of the band are sharded.
    """
    if not columns:
        return banded.to_dense(band)
    shard_rows, width = band.shape
    start = shard_rows * lax.axis_index(columns)
    band = jnp.concatenate([halo(band, width - 1, 0, columns, side=-1), band])
    p = shard_rows * lax.axis_size(columns)
    strip = banded.block(band, width - 1, (shard_rows, shard_rows + 2 * width - 2), right=1 - width)
    rows = jnp.zeros((shard_rows, p + 2 * width - 2), band.dtype)
    rows = lax.dynamic_update_slice_in_dim(rows, strip, start, axis=1)
    return rows[:, width - 1 : width - 1 + p]


def dense_on_mesh(band: Array, place: Placement) -> Array:
    """Convert a batch of sharded band matrices to dense matrices with the same row sharding."""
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
