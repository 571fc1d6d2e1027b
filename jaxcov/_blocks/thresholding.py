"""Block thresholding: from the band of a sample covariance to the band of the estimate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._blocks import levels, product, rules
from jaxcov._blocks.grid_partition import AnyLayout, GridLayout
from jaxcov._blocks.levels import Offsets, PerBlock
from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import Evidence, Rule
from jaxcov._columns import windows
from jaxcov._columns.points import Sites
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless, nonzero
from jaxcov._runtime.tracing import Scalar, Size


class Verdicts(NamedTuple):
    """The outcome of each block's test."""

    norm: PerBlock
    threshold: PerBlock
    multiplier: PerBlock


class Thresholded(NamedTuple):
    """The band of an estimate, and how it came about."""

    band: Band
    verdicts: Verdicts
    lambda0: Array
    shrinkage: Array


def _cutter(layout: AnyLayout) -> Any:
    """The module that goes between a band and this layout's blocks."""
    return product if isinstance(layout, GridLayout) else levels


def _within_groups(S: Band, layout: AnyLayout) -> Band:
    S = S[:, : layout.width]
    if not isinstance(layout.space, Sites):
        return S
    return jnp.where(windows.same_group(layout.space, layout.width), S, 0)


def rows_of_blocks(
    counts: Array | None, n: Scalar, layout: AnyLayout, offsets: Offsets
) -> Array | None:
    """Each block's effective rows, if `Sums.counts` is a band; otherwise that as it is.

    An entry's variance goes with one over its rows, so it is the harmonic mean of the pairs seen.
    """
    if counts is None or not counts.ndim or not layout.levels:
        return counts if layout.levels else None
    seen, noise = (
        _cutter(layout).block_sums(jnp.where(counts > 0, x, 0), layout, offsets)
        for x in (jnp.ones_like(counts), 1 / nonzero(counts))
    )
    return jnp.where(seen > 0, jnp.minimum(seen / nonzero(noise), n), n)


def for_effective_rows(
    blocks: Evidence, n: Scalar, rows: Array | None, layout: AnyLayout, options: Options
) -> Evidence:
    """The evidence with which the paper's test at ``n`` rows becomes that at each block's own."""
    if rows is None:
        return blocks
    norm, scale, d = blocks
    if rows.ndim:
        # Pairs need not form a covariance matrix, whose bound lets `Options.layout` skip levels.
        norm, scale = jnp.minimum(norm, scale), scale * jnp.sqrt(n / rows)
    if options.max_block_size is None:
        rows, size = jnp.maximum(rows, 2), _cutter(layout).slot_sizes(layout, norm.dtype)
        norm = jnp.where(size * jnp.log(rows) <= rows * (1 + 1e-6), norm, 0)
    return Evidence(norm, scale, d)


def measure(
    S: Band, n: Scalar, counts: Array | None, options: Options, layout: AnyLayout, offsets: Offsets
) -> Evidence:
    """The evidence for each block. ``counts`` is `Sums.counts`."""
    blocks = _cutter(layout).measure(_within_groups(S, layout), layout, offsets, options)
    return for_effective_rows(
        blocks, n, rows_of_blocks(counts, n, layout, offsets), layout, options
    )


def judge(blocks: Evidence, lambda0: Scalar, n: Scalar, p: Size, rule: str | Rule) -> Verdicts:
    """Test every block at one λ₀."""
    t = rules.threshold(lambda0, blocks, n, p)
    return Verdicts(blocks.norm, t, rules.multiplier(rule, blocks.norm, t))


def shrink(band: Band, shrinkage: Scalar) -> Band:
    """``(1 - γ) Σ + γ diag(Σ)``."""
    return band * jnp.where(jnp.arange(band.shape[1]) == 0, 1, 1 - shrinkage)[None, :]


def multiply_blocks(S: Band, multipliers: PerBlock, layout: AnyLayout, offsets: Offsets) -> Band:
    """Multiply each block of ``S`` by its multiplier."""
    return _within_groups(S, layout) * _cutter(layout).spread(multipliers, layout, offsets)


def finish(band: Band, lambda0: Array, shrinkage: Array) -> Band:
    """Shrink, or give NaN for traced values that could not be refused earlier."""
    valid = (lambda0 >= 0) & (shrinkage >= 0) & (shrinkage <= 1)
    return nan_unless(valid, shrink(band, shrinkage))


def apply_evidence(
    S: Band,
    blocks: Evidence,
    n: Scalar,
    p: Size,
    lambda0: Scalar,
    options: Options,
    layout: AnyLayout,
    offsets: Offsets | None = None,
) -> Thresholded:
    """Threshold a sample covariance of ``n`` rows and ``p`` columns whose blocks are measured.

    ``S`` may be padded, or be a stretch of the matrix; ``offsets`` then say where the grids start.
    """
    offsets = jnp.asarray(layout.offsets) if offsets is None else offsets
    lambda0, shrinkage = (jnp.asarray(x, S.dtype) for x in (lambda0, options.shrinkage))
    verdicts = judge(blocks, lambda0, n, p, options.rule)
    band = finish(multiply_blocks(S, verdicts.multiplier, layout, offsets), lambda0, shrinkage)
    return Thresholded(band, verdicts, lambda0, shrinkage)
