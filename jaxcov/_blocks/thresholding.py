"""Block thresholding of a sample covariance, in the paper's steps.

1. `subject_of` says what is tested: a band, and the rows that each block has.
2. `measure` finds each block's `Evidence`.
3. `apply_rule` compares each norm with its threshold, and gives the `Decisions`.
4. `multiply_blocks` applies them.

`threshold_sample` is the first three, and every fit goes through it. The tuner takes them one
by one, since it measures once and then applies the rule at many λ₀.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._blocks import rules
from jaxcov._blocks.cutter import Bar, Cutter, Measurements, PerBlock
from jaxcov._blocks.grid_cutter import GridCutter
from jaxcov._blocks.grid_partition import AnyLayout, GridLayout
from jaxcov._blocks.line_cutter import LineCutter
from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import Rule
from jaxcov._columns import windows
from jaxcov._columns.points import Sites
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.tracing import Scalar, Size, static
from jaxcov._statistics.sample import Sample

# Rounding must not put a block that is exactly as large as allowed past the cap.
_CAP_SLACK = 1 + 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subject:
    """What the test looks at.

    Attributes:
        band: The sample covariance, or with ``standardize`` its correlations.
        n: The effective number of rows: one for all blocks or, with gaps, one for each.
        capped: Whether blocks that are too large for that many rows are still to be dropped. The
            layout has dropped those that are too large for the most rows that there could be.
    """

    band: Band
    n: Array
    capped: bool = static()


class Evidence(NamedTuple):
    """All that the test needs to know of each block: its `Measurements`, and `Subject.n`."""

    norm: PerBlock
    scale: PerBlock
    d: PerBlock
    n: Array


class Decisions(NamedTuple):
    """The outcome of each block's test."""

    norm: PerBlock
    threshold: PerBlock
    multiplier: PerBlock


class Deferred(NamedTuple):
    """The outcome of tests that bounds have settled. `exact_decisions` finds the norms later."""

    multiplier: PerBlock
    subject: Subject


Outcome = Decisions | Deferred


def cutter_for(layout: AnyLayout) -> Cutter:
    """The cutter for this kind of layout."""
    if isinstance(layout, GridLayout):
        return GridCutter(layout)
    return LineCutter(layout, jnp.asarray(layout.offsets))


def _covered(S: Band, layout: AnyLayout) -> Band:
    """The diagonals of ``S`` that the blocks touch, with zeros between sites of two groups."""
    S = S[:, : layout.width]
    if isinstance(layout.space, Sites):
        return jnp.where(windows.same_group(layout.space, layout.width), S, 0)
    return S


def _rows_of_blocks(pair_rows: Band, n: Array, cutter: Cutter) -> PerBlock:
    """The harmonic mean of the rows of each block's pairs, as a variance goes with 1 / rows."""
    observed = pair_rows > 0
    pairs = cutter.sums(observed.astype(pair_rows.dtype))
    noise = cutter.sums(jnp.where(observed, 1 / nonzero(pair_rows), 0))
    return jnp.where(pairs > 0, jnp.minimum(pairs / nonzero(noise), n), n)


def subject_of(sample: Sample, options: Options, cutter: Cutter) -> Subject:
    """What there is to test in a sample."""
    band = _covered(sample.S, cutter.layout)
    if options.standardize:
        band = banded.correlation(band)
    n = jnp.asarray(sample.n, band.dtype)
    if sample.pair_rows is not None and cutter.layout.levels:
        n = _rows_of_blocks(sample.pair_rows, n, cutter)
    capped = sample.counts is not None and options.max_block_size is None
    return Subject(band, n, capped)


def _too_large(subject: Subject, cutter: Cutter) -> Array:
    """Which blocks are dropped for their size, whatever their norm."""
    sides = cutter.sides(subject.band.dtype)
    if not subject.capped:
        return jnp.zeros_like(sides, bool)
    return sides > _CAP_SLACK * rules.largest_side(jnp.maximum(subject.n, 2))


def measure(subject: Subject, options: Options, cutter: Cutter, bar: Bar | None = None) -> Evidence:
    """The evidence for each block. It is exact unless it only has to settle a `Bar`."""
    layout = cutter.layout
    if layout.levels:
        norm, scale, d = cutter.measure(subject.band, options, bar)
    else:
        nothing = jnp.zeros((layout.shifts, layout.slots), subject.band.dtype)
        norm, scale, d = Measurements(nothing, nothing, nothing)
    if subject.n.ndim:
        # Pairs of columns with gaps need not form a covariance, which `rules.can_pass` assumes.
        norm = jnp.minimum(norm, scale)
    if subject.capped:
        norm = jnp.where(_too_large(subject, cutter), 0, norm)
    return Evidence(norm, scale, d, subject.n)


def thresholds(evidence: Evidence, lambda0: Scalar, p: Size) -> PerBlock:
    """Each block's threshold, in a matrix of ``p`` columns."""
    columns = p if isinstance(p, int) else p.astype(evidence.d.dtype)
    return jnp.asarray(
        rules.threshold(lambda0, scale=evidence.scale, d=evidence.d, n=evidence.n, p=columns)
    )


def apply_rule(evidence: Evidence, lambda0: Scalar, p: Size, rule: str | Rule) -> Decisions:
    """Test every block at one λ₀."""
    threshold = thresholds(evidence, lambda0, p)
    multiplier = rules.multiplier(rule, evidence.norm, threshold)
    return Decisions(evidence.norm, threshold, multiplier)


def _bounds_will_do(options: Options, layout: AnyLayout) -> bool:
    """Whether these are blocks of a plain line, and the norms of those that fail do not matter."""
    on_a_line = layout.space is None and bool(layout.levels)
    return on_a_line and options.by_squaring and rules.drops_failures(options.rule)


def _bar(subject: Subject, lambda0: Scalar, p: Size, rule: str | Rule, cutter: Cutter) -> Bar:
    """What there is to settle at this λ₀: the thresholds, in units of each block's scale."""
    sides = cutter.sides(subject.band.dtype)
    ones = jnp.ones_like(sides)
    ratio = thresholds(Evidence(norm=ones, scale=ones, d=sides, n=subject.n), lambda0, p)
    ratio = jnp.where(_too_large(subject, cutter), jnp.inf, ratio)
    return Bar(lax.stop_gradient(ratio), graded=rules.is_graded(rule))


def threshold_sample(
    sample: Sample, lambda0: Scalar, options: Options, cutter: Cutter, *, exact: bool
) -> Outcome:
    """Test every block of a sample. Unless its norms are to be ``exact``, bounds may stand in."""
    subject = subject_of(sample, options, cutter)
    bar = None
    if not exact and _bounds_will_do(options, cutter.layout):
        bar = _bar(subject, lambda0, sample.p, options.rule, cutter)
    evidence = measure(subject, options, cutter, bar)
    decisions = apply_rule(evidence, lambda0, sample.p, options.rule)
    return decisions if bar is None else Deferred(decisions.multiplier, subject)


def exact_decisions(deferred: Deferred, lambda0: Array, *, layout: AnyLayout) -> Decisions:
    """The norms and thresholds behind the multipliers of a deferred outcome."""
    evidence = measure(deferred.subject, Options(), cutter_for(layout))
    return Decisions(evidence.norm, thresholds(evidence, lambda0, layout.p), deferred.multiplier)


def multiply_blocks(S: Band, multipliers: PerBlock, cutter: Cutter) -> Band:
    """Multiply each block of ``S`` by its multiplier."""
    return _covered(S, cutter.layout) * cutter.spread(multipliers)
