"""The estimator's steps on a mesh: what devices exchange around the one-device code.

Split by rows, devices add up their bands. Split by columns, each borrows a *halo* of columns from
its neighbours and keeps its own rows of the band. With no mesh these are the plain steps.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec as P

from jaxcov import _band, _scatter
from jaxcov._band import Band
from jaxcov._estimator import Thresholded, block_threshold
from jaxcov._inputs import Data
from jaxcov._launch import Axes, Placement, placement, run
from jaxcov._levels import Offsets, PerBlock
from jaxcov._numerics import Scalar
from jaxcov._options import Options
from jaxcov._partition import SLOTS, Layout
from jaxcov._scatter import Centre, Mask, Rows, Summary


def _halo(x: Array, count: int, axis: int, devices: Axes, side: int) -> Array:
    """The ``count`` slices after (``side=1``) or before (``-1``) this device's, or zeros."""
    own, total = x.shape[axis], lax.axis_size(devices)
    parts = [lax.slice_in_dim(x, 0, 0, axis=axis)]
    for hop in range(1, -(-count // own) + 1):
        size = min(own, count - (hop - 1) * own)
        edge = lax.slice_in_dim(x, *((0, size) if side > 0 else (own - size, own)), axis=axis)
        routes = [(i + side * hop, i) for i in range(total) if 0 <= i + side * hop < total]
        parts.append(lax.ppermute(edge, devices, routes) if routes else jnp.zeros_like(edge))
    return jnp.concatenate(parts[::side], axis=axis)


def _pooled(centre: Centre, count: Scalar, devices: Axes) -> Centre:
    """The centre of every device's ``count`` rows, about a row of the first that has any."""
    index = lax.axis_index(devices)
    first = lax.pmin(jnp.where(count > 0, index, lax.axis_size(devices)), devices)
    origin = lax.psum(jnp.where(index == first, centre[0], 0), devices)
    share = count / lax.psum(count, devices)
    return jnp.stack([origin, lax.psum(share * ((centre[0] - origin) + centre[1]), devices)])


def _summarize(
    X: Rows, base: Centre | None, mask: Mask | None, *, width: int, rows: Axes, columns: Axes
) -> Summary:
    own = X.shape[1]
    if columns:
        X = jnp.concatenate([X, _halo(X, width - 1, 1, columns, side=1)], axis=1)
    centre = _scatter.find_centre(X, mask)
    if rows:
        centre = _pooled(centre, len(X) if mask is None else jnp.sum(mask, dtype=X.dtype), rows)
    scatter, centre = _scatter.scatter_about(X, centre, mask, width)[:own], centre[:, :own]
    return (
        lax.psum(scatter, rows) if rows else scatter,
        centre if base is None else _scatter.add(base, centre),
    )


def _data_specs(place: Placement) -> tuple[P, P, P]:
    return (
        place.spec(place.rows, place.columns),
        place.spec((), place.columns),
        place.spec(place.rows),
    )


def _summary_specs(place: Placement) -> tuple[P, P]:
    return place.spec(place.columns), place.spec((), place.columns)


def summarize(data: Data, width: int, place: Placement) -> Summary:
    """The scatter band and the centre of each data set."""
    specs: dict[str, Any] = {"inputs": _data_specs(place), "outputs": _summary_specs(place)}
    return run(
        _summarize, data, place=place, **specs, width=width, rows=place.rows, columns=place.columns
    )


def _own_blocks(
    values: PerBlock, local: Layout, moved: Offsets, layout: Layout, start: Array, own: int
) -> PerBlock:
    """A device's per-block values in the whole matrix's order; zero for other devices' pairs."""
    offsets, levels = layout.offsets[:, None], [values[:, :0]]
    for size, first in zip(layout.sizes, local.level_starts, strict=False):
        pair = jnp.arange(layout.pairs(size))[None, :]
        top = jnp.clip(2 * size * pair - offsets % (2 * size), 0, layout.p - 1)
        here = pair + offsets // (2 * size) - moved[:, None] // (2 * size)
        index = first + SLOTS * here[..., None] + jnp.arange(SLOTS)[None, None, :]
        found = _band.take(values, jnp.arange(layout.shifts)[:, None, None], index)
        mine = (top >= start) & (top < start + own)
        levels.append(jnp.where(mine[..., None], found, 0).reshape(layout.shifts, -1))
    return jnp.concatenate(levels, axis=1)


def _threshold(
    scatter: Band,
    centre: Centre,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    *,
    layout: Layout,
    columns: Axes,
) -> tuple[Thresholded, Centre]:
    scatter = scatter[:, : layout.width]
    mean = jnp.zeros_like(centre) if options.assume_centered else centre
    if not columns:
        S = _scatter.covariance(scatter, centre, n, options.assume_centered)
        return block_threshold(S, n, lambda0, options, layout=layout), mean

    # A stretch of the band is a smaller problem whose grid starts elsewhere. It needs one block to
    # the left and the band's width to the right; the zeros after that complete its last pairs.
    own, largest = len(scatter), max(layout.sizes, default=layout.k0)

    def extend(x: Array) -> Array:
        before, after = _halo(x, largest, 0, columns, -1), _halo(x, layout.width, 0, columns, 1)
        return jnp.pad(jnp.concatenate([before, x, after]), [(0, 4 * largest), (0, 0)])

    S = _scatter.covariance(extend(scatter), extend(centre.T).T, n, options.assume_centered)
    start = own * lax.axis_index(columns)
    moved = jnp.asarray(layout.offsets) + (start - largest)
    local = dataclasses.replace(layout, p=len(S), whole=layout.p)
    result = block_threshold(S, n, lambda0, options, layout=local, offsets=moved)
    verdicts = jax.tree.map(
        lambda x: lax.psum(_own_blocks(x, local, moved, layout, start, own), columns),
        result.verdicts,
    )
    return result._replace(band=result.band[largest : largest + own], verdicts=verdicts), mean


def _summarize_and_threshold(
    X: Rows,
    base: Centre | None,
    mask: Mask | None,
    *shared: Any,
    layout: Layout,
    rows: Axes,
    columns: Axes,
) -> tuple[Thresholded, Centre]:
    summary = _summarize(X, base, mask, width=layout.width, rows=rows, columns=columns)
    return _threshold(*summary, *shared, layout=layout, columns=columns)


def threshold(
    source: Data | Summary,
    n: int,
    lambda0: Scalar,
    options: Options,
    layout: Layout,
    place: Placement,
) -> tuple[Thresholded, Centre]:
    """Each data set's estimate, and the mean that goes with it."""
    (band, centre), whole = _summary_specs(place), place.spec()
    outputs = (Thresholded._make([band, whole, whole, whole]), centre)
    launch = functools.partial(
        run, place=place, outputs=outputs, layout=layout, columns=place.columns
    )
    shared = (float(n), lambda0, options)
    if isinstance(source, Data):  # one program, so that the scatter band's memory is reused
        return launch(
            _summarize_and_threshold, source, shared, inputs=_data_specs(place), rows=place.rows
        )
    return launch(_threshold, source, shared, inputs=(band, centre))


def band_placement(band: Array) -> Placement:
    """Where a band lies, in terms of the data: its rows are the data's columns."""
    place = placement(band)
    return Placement(place.mesh, place.batch, columns=place.rows)


def _dense_rows(band: Band, *, columns: Axes) -> Array:
    if not columns:
        return _band.to_dense(band)
    own, width = band.shape
    start = own * lax.axis_index(columns) - (width - 1)
    band = jnp.concatenate([_halo(band, width - 1, 0, columns, side=-1), band])
    i, j = jnp.arange(width - 1, len(band)), jnp.arange(own * lax.axis_size(columns)) - start
    return _band.entries(band, i[:, None], j[None, :])


def to_dense(band: Array) -> Array:
    """Each band as a dense matrix, whose rows are split as the band's are."""
    place = band_placement(band)
    spec = place.spec(place.columns)
    return run(
        _dense_rows, (band,), place=place, inputs=(spec,), outputs=spec, columns=place.columns
    )
