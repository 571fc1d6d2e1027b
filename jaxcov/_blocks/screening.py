"""Thresholding without the exact norms that make no difference, until someone asks for them."""

import dataclasses
import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._blocks import levels, rules
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.levels import PerBlock
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Evidence
from jaxcov._blocks.thresholding import Verdicts, for_effective_rows, rows_of_blocks
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._runtime.tracing import Scalar, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unmeasured:
    """What it takes to measure the blocks after all: the band that was tested, and its rows."""

    tested: Band
    n: Array
    rows: Array | None
    capped: bool = static()

    def evidence(self, blocks: Evidence, layout: Layout) -> Evidence:
        """That of the band, as it counts with these rows."""
        options = Options(max_block_size=None if self.capped else math.inf)
        return for_effective_rows(blocks, self.n, self.rows, layout, options)


def can_screen(layout: AnyLayout, options: Options) -> TypeGuard[Layout]:
    """Whether these are blocks of a plain line, which are dropped if they fail their test."""
    usual = isinstance(options.rule, str) and (options.norm, options.method) == ("spectral", "auto")
    return usual and bool(layout.levels) and layout.space is None


def screen(
    S: Band, n: Scalar, counts: Array | None, lambda0: Scalar, options: Options, layout: Layout
) -> tuple[PerBlock, Unmeasured]:
    """Each block's multiplier, for a sample covariance of rows."""
    offsets, S = jnp.asarray(layout.offsets), S[:, : layout.width]
    rows = rows_of_blocks(counts, n, layout, offsets)
    tested = banded.correlation(S) if options.standardize else S
    later = Unmeasured(
        tested, jnp.asarray(n, S.dtype), rows, rows is not None and options.max_block_size is None
    )
    # The test of a block whose norm is as large as it can be tells the ratio that any must reach.
    d = levels.slot_sizes(layout, S.dtype)
    largest = later.evidence(Evidence(jnp.ones_like(d), jnp.ones_like(d), d), layout)
    ratios = rules.threshold(jnp.asarray(lambda0, S.dtype), largest, later.n, layout.p)
    needed = jnp.where(largest.norm > ratios, ratios, jnp.inf)
    found = levels.screen(tested, needed, layout, offsets, graded=options.rule != "hard")
    found *= jnp.isfinite(needed).astype(S.dtype)  # the others' bounds were left rough
    blocks = later.evidence(Evidence(found, jnp.ones_like(d), d), layout)
    return rules.multiplier(options.rule, blocks.norm, ratios), later


def verdicts_after_all(
    later: Unmeasured, lambda0: Array, multiplier: PerBlock, *, layout: Layout
) -> Verdicts:
    """The exact norms and thresholds behind those multipliers."""
    blocks = levels.measure(later.tested, layout, jnp.asarray(layout.offsets), Options())
    blocks = later.evidence(blocks, layout)
    return Verdicts(blocks.norm, rules.threshold(lambda0, blocks, later.n, layout.p), multiplier)
