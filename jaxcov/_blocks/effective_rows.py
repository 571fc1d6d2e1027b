"""Thresholds for rows that are worth less than their number, through weights or gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._blocks import levels
from jaxcov._blocks.levels import Offsets, PerBlock
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Evidence
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime import loops
from jaxcov._runtime.tracing import Scalar


def _block_sums(band: Band, layout: Layout, offsets: Offsets) -> PerBlock:
    zeros = jnp.zeros((layout.shifts, layout.level_starts[-1]), band.dtype)
    _, pull_back = jax.vjp(
        lambda x: levels.spread(x, layout, offsets), loops.vary_like(zeros, band)
    )
    return layout.shifts * pull_back(band[:, : layout.width])[0]


def for_effective_rows(
    blocks: Evidence,
    n: Scalar,
    counts: Float[Array, "..."],
    layout: Layout,
    offsets: Offsets,
    options: Options,
) -> Evidence:
    """The evidence with which the paper's test at ``n`` rows becomes that at each block's own.

    ``counts`` is ``n`` again, or a band with the rows of each pair of columns. An entry's variance
    goes with one over that, so a block has the harmonic mean of its pairs that were seen.
    """
    if not layout.levels:
        return blocks
    norm, scale, d = blocks
    rows = counts
    if counts.ndim:
        seen, noise = (
            _block_sums(jnp.where(counts > 0, x, 0), layout, offsets)
            for x in (jnp.ones_like(counts), 1 / nonzero(counts))
        )
        rows = jnp.where(seen > 0, jnp.minimum(seen / nonzero(noise), n), n)
        # Pairs need not form a covariance matrix, whose bound lets `Options.layout` skip levels.
        norm, scale = jnp.minimum(norm, scale), scale * jnp.sqrt(n / rows)
    if options.max_block_size is None:
        slots = zip(layout.sizes, np.diff(layout.level_starts), strict=True)
        size = jnp.concatenate([jnp.full((1, count), size, norm.dtype) for size, count in slots], 1)
        rows = jnp.maximum(rows, 2)
        norm = jnp.where(size * jnp.log(rows) <= rows * (1 + 1e-6), norm, 0)
    return Evidence(norm, scale, d)
