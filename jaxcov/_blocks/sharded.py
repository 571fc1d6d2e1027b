"""Block thresholding of a band whose rows are split over devices."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._blocks import thresholding
from jaxcov._blocks.levels import Offsets, PerBlock
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import SLOTS, Layout
from jaxcov._blocks.thresholding import Thresholded, apply_evidence
from jaxcov._linalg import banded
from jaxcov._runtime.devices import Axes
from jaxcov._runtime.meshes import halo
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.sums import Sums


def _own_blocks(
    values: PerBlock, local: Layout, moved: Offsets, layout: Layout, start: Array, own: int
) -> PerBlock:
    """A device's per-block values in the whole matrix's order; zero for other devices' pairs."""
    offsets, by_level = layout.offsets[:, None], [values[:, :0]]
    for size, first in zip(layout.sizes, local.level_starts, strict=False):
        pair = jnp.arange(layout.pairs(size))[None, :]
        top = jnp.clip(2 * size * pair - offsets % (2 * size), 0, layout.p - 1)
        here = pair + offsets // (2 * size) - moved[:, None] // (2 * size)
        index = first + SLOTS * here[..., None] + jnp.arange(SLOTS)[None, None, :]
        found = banded.take(values, jnp.arange(layout.shifts)[:, None, None], index)
        mine = (top >= start) & (top < start + own)
        by_level.append(jnp.where(mine[..., None], found, 0).reshape(layout.shifts, -1))
    return jnp.concatenate(by_level, axis=1)


def threshold_share(
    sums: Sums,
    n: Scalar,
    lambda0: Scalar,
    options: Options,
    layout: Layout,
    devices: Axes,
) -> Thresholded:
    """One device's rows of the thresholded band, and every block's verdict."""
    # A stretch of the band is a smaller problem whose grid starts elsewhere. It needs one block to
    # the left and the band's width to the right; the zeros after that complete its last pairs.
    own, largest = len(sums.scatter), max(layout.sizes, default=layout.k0)
    reach = layout.width * (2 if sums.pairs else 1)  # a pair's divisor needs both its columns

    def extend(x: Array) -> Array:
        before, after = halo(x, largest, 0, devices, -1), halo(x, reach, 0, devices, 1)
        return jnp.pad(jnp.concatenate([before, x, after]), [(0, 4 * largest), (0, 0)])

    sums = sums.bands(extend)._replace(centre=extend(sums.centre.T).T)
    S, n = sums.covariance(n, options.assume_centered), sums.effective_rows(n)
    start = own * lax.axis_index(devices)
    moved = jnp.asarray(layout.offsets) + (start - largest)
    local = dataclasses.replace(layout, p=len(S), whole=layout.p)
    blocks = thresholding.measure(S, n, sums.counts, options, local, moved)
    result = apply_evidence(S, blocks, n, layout.p, lambda0, options, local, moved)
    verdicts = jax.tree.map(
        lambda x: lax.psum(_own_blocks(x, local, moved, layout, start, own), devices),
        result.verdicts,
    )
    return result._replace(band=result.band[largest : largest + own], verdicts=verdicts)
