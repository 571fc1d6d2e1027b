"""Applies block thresholding to a sample covariance matrix.

1. `subject_of` prepares the band to be tested and the effective number of rows for each block.
2. `measure` computes the norm, scale and side length of each block.
3. `apply_rule` compares each norm with its threshold, and computes the block's multiplier.
4. `multiply_blocks` multiplies each block by its multiplier.

`threshold_sample` runs the first three steps, and every fit calls it. Tuning calls the steps
separately, because it computes the norms once and then applies the rule at many values of λ₀.

The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``. A multiplier is the factor by
which the thresholding rule scales a block.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._blocks import rules
from jaxcov._blocks.cutter import Cutter, Measurements, PerBlock, StoppingCriterion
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

# A tolerance, so that rounding cannot exclude a block of exactly the maximum size.
_CAP_SLACK = 1 + 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subject:
    """The matrix whose blocks are tested, with its effective sample size.

    Attributes:
        band: The band of the sample covariance, or of the sample correlation with ``standardize``.
        n: The effective number of rows. It is a scalar, or has one entry per block if there are
            missing values.
        capped: Whether the test must compare each block's side with ``n / log n`` for the ``n``
            above, and set larger blocks to zero. The block sizes are chosen beforehand with the
            same limit, but for the largest possible ``n``. Weights or missing values can make the
            effective ``n`` smaller, so the flag is true for such data, unless the user set
            ``max_block_size``.
    """

    band: Band
    n: Array
    capped: bool = static()


class Evidence(NamedTuple):
    """The inputs of each block's thresholding test.

    For a block ``S[I, J]``, these are its norm, its scale ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``, its side
    length ``d`` and its effective number of rows ``n``.
    """

    norm: PerBlock
    scale: PerBlock
    d: PerBlock
    n: Array


class Decisions(NamedTuple):
    """The norm, the threshold and the resulting multiplier of each block.

    A multiplier is the factor by which the thresholding rule scales a block.
    """

    norm: PerBlock
    threshold: PerBlock
    multiplier: PerBlock


class Deferred(NamedTuple):
    """Block multipliers that were determined from bounds on the norms, and the tested matrix.

    A multiplier is the factor by which the thresholding rule scales a block. `exact_decisions`
    computes the exact norms from the matrix when they are needed.
    """

    multiplier: PerBlock
    subject: Subject


Outcome = Decisions | Deferred


def cutter_for(layout: AnyLayout) -> Cutter:
    """Return the `Cutter` that maps between a band and its blocks, on a line or a grid."""
    if isinstance(layout, GridLayout):
        return GridCutter(layout)
    return LineCutter(layout, jnp.asarray(layout.offsets))


def _covered(S: Band, layout: AnyLayout) -> Band:
    """Return the diagonals of ``S`` that the blocks cover.

    For scattered sites, the entries between sites of different groups are set to zero.
    """
    S = S[:, : layout.width]
    if isinstance(layout.space, Sites):
        return jnp.where(windows.same_group(layout.space, layout.width), S, 0)
    return S


def _rows_of_blocks(pair_rows: Band, n: Array, cutter: Cutter) -> PerBlock:
    """Return each block's effective number of rows, for data with missing values.

    ``pair_rows`` holds the number of rows in which each pair of columns is observed. The result is
    its harmonic mean over the block's observed pairs of columns, and at most ``n``. The mean is
    harmonic because the variance of an entry is proportional to ``1 / rows``.
    """
    observed = pair_rows > 0
    pairs = cutter.sums(observed.astype(pair_rows.dtype))
    noise = cutter.sums(jnp.where(observed, 1 / nonzero(pair_rows), 0))
    return jnp.where(pairs > 0, jnp.minimum(pairs / nonzero(noise), n), n)


def subject_of(sample: Sample, options: Options, cutter: Cutter) -> Subject:
    """Prepare the band to be tested, and the effective number of rows for each of its blocks."""
    band = _covered(sample.S, cutter.layout)
    if options.standardize:
        band = banded.correlation(band)
    n = jnp.asarray(sample.n, band.dtype)
    if sample.pair_rows is not None and cutter.layout.levels:
        n = _rows_of_blocks(sample.pair_rows, n, cutter)
    capped = sample.counts is not None and options.max_block_size is None
    return Subject(band, n, capped)


def _too_large(subject: Subject, cutter: Cutter) -> Array:
    """Return a mask of the blocks that are too large for their effective number of rows.

    A block is too large if its side exceeds ``n / log n``, and is then set to zero regardless of
    its norm. No block is marked unless ``subject.capped`` is true.
    """
    sides = cutter.sides(subject.band.dtype)
    if not subject.capped:
        return jnp.zeros_like(sides, bool)
    return sides > _CAP_SLACK * rules.largest_side(jnp.maximum(subject.n, 2))


def measure(
    subject: Subject, options: Options, cutter: Cutter, bar: StoppingCriterion | None = None
) -> Evidence:
    """Compute the norm, scale, side length and effective number of rows of each block.

    With a stopping criterion ``bar``, the norms and scales may be bounds that are only tight enough
    to decide each block's test. Otherwise they are exact.

    The scale of a block ``S[I, J]`` is ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    layout = cutter.layout
    if layout.levels:
        norm, scale, d = cutter.measure(subject.band, options, bar)
    else:
        zeros = jnp.zeros((layout.shifts, layout.slots), subject.band.dtype)
        norm, scale, d = Measurements(zeros, zeros, zeros)
    if subject.n.ndim:
        # With missing values, the pairwise covariance need not be positive semi-definite. Enforce
        # norm <= scale, which `rules.can_pass` assumes.
        norm = jnp.minimum(norm, scale)
    if subject.capped:
        norm = jnp.where(_too_large(subject, cutter), 0, norm)
    return Evidence(norm, scale, d, subject.n)


def thresholds(evidence: Evidence, lambda0: Scalar, p: Size) -> PerBlock:
    """Return the threshold of each block, for a covariance matrix with ``p`` columns."""
    columns = p if isinstance(p, int) else p.astype(evidence.d.dtype)
    return jnp.asarray(
        rules.threshold(lambda0, scale=evidence.scale, d=evidence.d, n=evidence.n, p=columns)
    )


def apply_rule(evidence: Evidence, lambda0: Scalar, p: Size, rule: str | Rule) -> Decisions:
    """Compare each block's norm with its threshold at ``lambda0``, and compute its multiplier.

    A multiplier is the factor by which the thresholding rule scales a block.
    """
    threshold = thresholds(evidence, lambda0, p)
    multiplier = rules.multiplier(rule, evidence.norm, threshold)
    return Decisions(evidence.norm, threshold, multiplier)


def _bounds_suffice(options: Options, layout: AnyLayout) -> bool:
    """Return whether bounds on the block norms can replace the exact norms in a fit.

    This requires columns without a geometry, spectral norms computed by repeated squaring, and a
    rule that sets every block below its threshold to zero.
    """
    on_a_line = layout.space is None and bool(layout.levels)
    return on_a_line and options.by_squaring and rules.drops_failures(options.rule)


def _bar(
    subject: Subject, lambda0: Scalar, p: Size, rule: str | Rule, cutter: Cutter
) -> StoppingCriterion:
    """Return the stopping criterion for the norms: each block's threshold divided by its scale.

    The iteration that computes the block norms may stop once it has decided whether each
    ``norm / scale`` exceeds this ratio. The scale of a block ``S[I, J]`` is
    ``sqrt(‖S[I, I]‖ ‖S[J, J]‖)``.
    """
    sides = cutter.sides(subject.band.dtype)
    ones = jnp.ones_like(sides)
    ratio = thresholds(Evidence(norm=ones, scale=ones, d=sides, n=subject.n), lambda0, p)
    ratio = jnp.where(_too_large(subject, cutter), jnp.inf, ratio)
    return StoppingCriterion(lax.stop_gradient(ratio), graded=rules.is_graded(rule))


def threshold_sample(
    sample: Sample, lambda0: Scalar, options: Options, cutter: Cutter, *, exact: bool
) -> Outcome:
    """Test every block of a sample covariance against its threshold, and return the multipliers.

    A multiplier is the factor by which the thresholding rule scales a block. If ``exact`` is false,
    the tests may be decided from bounds on the norms. The result is then a `Deferred` instead of a
    `Decisions`.
    """
    subject = subject_of(sample, options, cutter)
    bar = None
    if not exact and _bounds_suffice(options, cutter.layout):
        bar = _bar(subject, lambda0, sample.p, options.rule, cutter)
    evidence = measure(subject, options, cutter, bar)
    decisions = apply_rule(evidence, lambda0, sample.p, options.rule)
    return decisions if bar is None else Deferred(decisions.multiplier, subject)


def exact_decisions(deferred: Deferred, lambda0: Array, *, layout: AnyLayout) -> Decisions:
    """Compute the exact norms and thresholds for tests that were decided from bounds.

    A fit stops computing a block's norm as soon as its bounds show whether the block is kept.
    ``deferred`` holds the outcome of such a fit, and the matrix that it tested.
    """
    evidence = measure(deferred.subject, Options(), cutter_for(layout))
    return Decisions(evidence.norm, thresholds(evidence, lambda0, layout.p), deferred.multiplier)


def multiply_blocks(S: Band, multipliers: PerBlock, cutter: Cutter) -> Band:
    """Multiply each block of ``S`` by the factor that the thresholding rule gave it."""
    return _covered(S, cutter.layout) * cutter.spread(multipliers)
