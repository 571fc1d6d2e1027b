"""The dense matrix of a band whose rows are split over devices."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._runtime.devices import Axes, Placement
from jaxcov._runtime.meshes import halo, run_sharded


def _dense_rows(band: Band, *, columns: Axes) -> Array:
    if not columns:
        return banded.to_dense(band)
    own, width = band.shape
    start = own * lax.axis_index(columns) - (width - 1)
    band = jnp.concatenate([halo(band, width - 1, 0, columns, side=-1), band])
    i, j = jnp.arange(width - 1, len(band)), jnp.arange(own * lax.axis_size(columns)) - start
    return banded.entries(band, i[:, None], j[None, :])


def to_dense(band: Array, place: Placement) -> Array:
    """Each band as a dense matrix, whose rows are split as the band's are."""
    spec = place.spec(place.columns)
    return run_sharded(
        _dense_rows, (band,), (), place, inputs=(spec,), outputs=spec, columns=place.columns
    )
