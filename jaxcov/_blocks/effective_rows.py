"""Thresholds for rows that are worth less than their number, through weights or gaps."""

import jax
import jax.numpy as jnp
from jax import Array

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


def rows_of_blocks(
    counts: Array | None, n: Scalar, layout: Layout, offsets: Offsets
) -> Array | None:
    """Each block's effective rows, if `Sums.counts` is a band; otherwise that as it is.

    An entry's variance goes with one over its rows, so it is the harmonic mean of the pairs seen.
    """
    if counts is None or not counts.ndim or not layout.levels:
        return counts if layout.levels else None
    seen, noise = (
        _block_sums(jnp.where(counts > 0, x, 0), layout, offsets)
        for x in (jnp.ones_like(counts), 1 / nonzero(counts))
    )
    return jnp.where(seen > 0, jnp.minimum(seen / nonzero(noise), n), n)


def for_effective_rows(
    blocks: Evidence, n: Scalar, rows: Array | None, layout: Layout, options: Options
) -> Evidence:
    """The evidence with which the paper's test at ``n`` rows becomes that at each block's own."""
    if rows is None:
        return blocks
    norm, scale, d = blocks
    if rows.ndim:
        # Pairs need not form a covariance matrix, whose bound lets `Options.layout` skip levels.
        norm, scale = jnp.minimum(norm, scale), scale * jnp.sqrt(n / rows)
    if options.max_block_size is None:
        rows, size = jnp.maximum(rows, 2), levels.slot_sizes(layout, norm.dtype)
        norm = jnp.where(size * jnp.log(rows) <= rows * (1 + 1e-6), norm, 0)
    return Evidence(norm, scale, d)
