"""Block thresholding: from the band of a sample covariance to the band of the estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._blocks import levels, rules
from jaxcov._blocks.effective_rows import for_effective_rows, rows_of_blocks
from jaxcov._blocks.levels import Offsets, PerBlock
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Evidence, Rule
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.tracing import Scalar, Size


class Verdicts(NamedTuple):
    """The outcome of each block's test."""

    norm: PerBlock
    threshold: PerBlock
    factor: PerBlock


class Thresholded(NamedTuple):
    """The band of an estimate, and how it came about."""

    band: Band
    verdicts: Verdicts
    lambda0: Array
    shrinkage: Array


def measure(
    S: Band, n: Scalar, counts: Array | None, options: Options, layout: Layout, offsets: Offsets
) -> Evidence:
    """The evidence for each block. ``counts`` is `Sums.counts`."""
    blocks = levels.measure(S[:, : layout.width], layout, offsets, options)
    return for_effective_rows(
        blocks, n, rows_of_blocks(counts, n, layout, offsets), layout, options
    )


def judge(blocks: Evidence, lambda0: Scalar, n: Scalar, p: Size, rule: str | Rule) -> Verdicts:
    """Test every block at one λ₀."""
    t = rules.threshold(lambda0, blocks, n, p)
    return Verdicts(blocks.norm, t, rules.factor(rule, blocks.norm, t))


def shrink(band: Band, shrinkage: Scalar) -> Band:
    """``(1 - γ) Σ + γ diag(Σ)``."""
    return band * jnp.where(jnp.arange(band.shape[1]) == 0, 1, 1 - shrinkage)[None, :]


def multiply_blocks(S: Band, factors: PerBlock, layout: Layout, offsets: Offsets) -> Band:
    """Multiply each block of ``S`` by its factor."""
    return S[:, : layout.width] * levels.spread(factors, layout, offsets)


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
    layout: Layout,
    offsets: Offsets | None = None,
) -> Thresholded:
    """Threshold a sample covariance of ``n`` rows and ``p`` columns whose blocks are measured.

    ``S`` may be padded, or be a stretch of the matrix; ``offsets`` then say where the grids start.
    """
    offsets = jnp.asarray(layout.offsets) if offsets is None else offsets
    lambda0, shrinkage = (jnp.asarray(x, S.dtype) for x in (lambda0, options.shrinkage))
    verdicts = judge(blocks, lambda0, n, p, options.rule)
    band = finish(multiply_blocks(S, verdicts.factor, layout, offsets), lambda0, shrinkage)
    return Thresholded(band, verdicts, lambda0, shrinkage)
