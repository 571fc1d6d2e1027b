"""Where every `Estimate` is put together, whether fitted, streamed, sharded or tuned::

    Σ = (1 - γ) * B(λ₀) + γ * T

``B`` is the paper's block thresholding, and ``T`` the diagonal or another target.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks import screening, thresholding
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Evidence
from jaxcov._blocks.thresholding import Thresholded, Verdicts, apply_evidence
from jaxcov._columns.columns import Columns
from jaxcov._estimate.estimate import Estimate
from jaxcov._linalg import banded, spectrum
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless, safe_sqrt
from jaxcov._linalg.structured import Structured
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Rows
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs, Sample, weighted_deviations
from jaxcov._statistics.sums import Sums
from jaxcov._targets import mixture
from jaxcov._targets.factors import loadings_of_band, loadings_of_rows
from jaxcov._targets.parts import needs_of
from jaxcov._targets.target import Target


def needs(target: Target | None, layout: AnyLayout) -> Needs:
    """What a fit needs of its sample."""
    own = Needs(1) if target is None else needs_of(target._parts, layout.space, layout.p)
    return own._replace(width=max(own.width, layout.width))


def with_rows(sample: Sample, rows: Rows, wanted: Needs) -> Sample:
    """With what is wanted of these vectors, whose products add up to a multiple of its ``S``."""
    loadings = loadings_of_rows(rows, sample.S[:, 0], wanted.rank) if wanted.rank else None
    return sample._replace(loadings=loadings, rows=rows if wanted.with_rows else None)


def with_matrix(sample: Sample, wanted: Needs) -> Sample:
    """The same from its ``S``, which must then be the whole matrix."""
    loadings = loadings_of_band(sample.S, wanted.rank) if wanted.rank else None
    rows = spectrum.root(banded.to_dense(sample.S)).T if wanted.with_rows else None
    return sample._replace(loadings=loadings, rows=rows)


def sample_of_sums(sums: Sums, count: Scalar, options: Options) -> Sample:
    """From the sums of ``count`` rows."""
    S = sums.covariance(count, options.assume_centered)
    centre = jnp.zeros_like(sums.centre) if options.assume_centered else sums.centre
    return Sample(S, centre, sums.effective_rows(count), len(S), None, sums.counts)


def sample_of_rows(
    data: Data, count: Scalar, options: Options, wanted: Needs, period: int = 1
) -> Sample:
    """From the chosen rows, of which there are ``count``."""
    sums = Sums.of(data, wanted.width, options.assume_centered, period)
    sample = sample_of_sums(sums, count, options)
    return (
        with_rows(sample, weighted_deviations(data, sample.centre), wanted)
        if any(wanted[1:])
        else sample
    )


def measure(sample: Sample, options: Options, layout: AnyLayout) -> Evidence:
    """The evidence for each of the sample's blocks."""
    offsets = jnp.asarray(layout.offsets)
    return thresholding.measure(sample.S, sample.n, sample.counts, options, layout, offsets)


def toward(band: Band, target: Structured | None, shrinkage: Array) -> Structured:
    """``(1 - γ) * band + γ * target``; by default the target is the band's own diagonal."""
    if target is None:
        return Structured(thresholding.shrink(band, shrinkage))
    width = max(band.shape[1], target.band.shape[1])
    band = (1 - shrinkage) * banded.widen(band, width) + shrinkage * banded.widen(
        target.band, width
    )
    return Structured(
        band, None if target.loadings is None else safe_sqrt(shrinkage) * target.loadings
    )


def _shrunk(
    result: Thresholded,
    sample: Sample,
    target: Structured | None,
    options: Options,
    layout: AnyLayout,
) -> Estimate:
    gamma = jnp.asarray(options.shrinkage, sample.S.dtype)
    band, loadings = toward(result.band, target, gamma)
    result = result._replace(band=nan_unless((gamma >= 0) & (gamma <= 1), band), shrinkage=gamma)
    return Estimate(result, centres.portable(sample.centre), layout, loadings)


def assemble(
    sample: Sample,
    blocks: Evidence,
    target: Structured | None,
    lambda0: Scalar,
    options: Options,
    layout: AnyLayout,
) -> Estimate:
    """The estimate of one data set whose blocks have been measured and whose target is mixed."""
    unshrunk = options.replace(shrinkage=0.0)
    result = apply_evidence(sample.S, blocks, sample.n, sample.p, lambda0, unshrunk, layout)
    return _shrunk(result, sample, target, options, layout)


def mix_target(sample: Sample, target: Target | None, layout: AnyLayout) -> Structured | None:
    """A target's matrix for this sample."""
    if target is None:
        return None
    weights, parts = jnp.asarray(target._weights, sample.S.dtype), target._parts
    weights = nan_unless(jnp.all(weights >= 0) & (jnp.abs(jnp.sum(weights) - 1) < 1e-3), weights)
    return mixture.mix(sample._replace(space=layout.space), parts, weights)


def from_sample(
    sample: Sample, lambda0: Scalar, options: Options, target: Target | None, layout: AnyLayout
) -> Estimate:
    """The estimate of one data set."""
    blocks = measure(sample, options, layout)
    return assemble(sample, blocks, mix_target(sample, target, layout), lambda0, options, layout)


def from_sample_quickly(
    sample: Sample, lambda0: Scalar, options: Options, target: Target | None, layout: AnyLayout
) -> Estimate:
    """`from_sample`, with the blocks' exact norms put off if the rule can do without them."""
    if not screening.can_screen(layout, options):
        return from_sample(sample, lambda0, options, target, layout)
    S, value = sample.S, jnp.asarray(lambda0, sample.S.dtype)
    multipliers, later = screening.screen(S, sample.n, sample.counts, value, options, layout)
    band = thresholding.multiply_blocks(S, multipliers, layout, jnp.asarray(layout.offsets))
    verdicts = Verdicts(None, None, multipliers)  # type: ignore[arg-type]
    result = Thresholded(nan_unless(value >= 0, band), verdicts, value, value)
    estimate = _shrunk(result, sample, mix_target(sample, target, layout), options, layout)
    return dataclasses.replace(estimate, _unmeasured=later)


def from_parts(result: Any, centre: Any, layout: AnyLayout, loadings: Any = None) -> Estimate:
    """An estimate that was thresholded elsewhere: one device's share, or one from a file."""
    return Estimate(result, centre, layout, loadings)


def with_columns(estimate: Estimate, columns: Columns) -> Estimate:
    """The estimate as its user will know it."""
    return dataclasses.replace(estimate, _columns=columns)


def with_band(estimate: Estimate, band: Band) -> Estimate:
    """The estimate with another band."""
    return dataclasses.replace(estimate, _result=estimate._result._replace(band=band))


def cropped(estimate: Estimate, *, p: int, width: int, rank: int) -> Estimate:
    """An estimate without its padding columns, and without diagonals and factors that are zero."""
    layout, result = estimate._layout, estimate._result
    if isinstance(padded := layout, Layout) and padded.p > p:
        layout = dataclasses.replace(padded, p=p)
        spans = zip(padded.level_starts, np.diff(layout.level_starts), strict=False)
        slots = np.array([start + k for start, count in spans for k in range(count)], np.int32)
        result = result._replace(verdicts=jax.tree.map(lambda x: x[:, slots], result.verdicts))
    loadings = estimate._loadings[:p, :rank] if rank and estimate._loadings is not None else None
    return Estimate(
        result._replace(band=result.band[:p, :width]), estimate._centre[:, :p], layout, loadings
    )
