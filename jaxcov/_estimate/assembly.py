"""From a sample to an estimate, whether it is fitted, streamed, sharded or tuned::

    Σ = (1 - γ) * B(λ₀) + γ * T

``B`` is the paper's block thresholding, and ``T`` the diagonal or another target.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._blocks.cutter import Cutter
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.thresholding import Outcome, cutter_for, judge_sample, multiply_blocks
from jaxcov._columns.columns import Columns
from jaxcov._estimate.band_matrix import BandMatrix
from jaxcov._estimate.blocks import BlockTests
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.regions import Regions, corrected
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless, safe_sqrt
from jaxcov._linalg.structured import Structured
from jaxcov._runtime.tracing import Scalar, static
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs, Sample
from jaxcov._statistics.sums import Sums
from jaxcov._targets import mixture
from jaxcov._targets.parts import Parts, needs_of
from jaxcov._targets.target import Target


def needs_for(parts: Parts | None, layout: AnyLayout) -> Needs:
    """What these parts of a target, and these blocks, need of a sample."""
    if parts is None:
        return Needs(layout.width)
    needs = needs_of(parts, layout.space, layout.p)
    return needs._replace(width=max(needs.width, layout.width))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that decides an estimate, apart from the data.

    Attributes:
        target: What it is shrunk toward, by ``options.shrinkage``; ``None`` for the diagonal.
        regions: Those whose means are corrected at the end, if any.
    """

    lambda0: Scalar
    options: Options
    target: Target | None
    layout: AnyLayout = static()
    regions: Regions | None = None

    @property
    def needs(self) -> Needs:
        """What the estimate needs of its sample."""
        return needs_for(None if self.target is None else self.target._parts, self.layout)


class Fitted(NamedTuple):
    """The arrays of an estimate, as compiled programs hand them on."""

    matrix: Structured
    centre: Centre
    lambda0: Array
    shrinkage: Array
    outcome: Outcome

    def with_regions(self, table: Data | Sums, count: Scalar, regions: Regions | None) -> "Fitted":
        """The estimate of this table, with the variances of any regions' means corrected."""
        if regions is None:
            return self
        return self._replace(matrix=corrected(self.matrix, self.centre, table, count, regions))

    def as_estimate(self, layout: AnyLayout, columns: Columns) -> Estimate:
        """The estimate as its user will know it."""
        return Estimate(
            _matrix=BandMatrix(self.matrix.band, self.matrix.loadings),
            _centre=self.centre,
            _lambda0=self.lambda0,
            _shrinkage=self.shrinkage,
            _tests=BlockTests(self.outcome, layout),
            _columns=columns,
        )


def toward(band: Band, target: Structured | None, shrinkage: Array) -> Structured:
    """``(1 - γ) * band + γ * target``; by default the target is the band's own diagonal."""
    if target is None:
        on_diagonal = jnp.arange(band.shape[1])[None, :] == 0
        return Structured(band * jnp.where(on_diagonal, 1, 1 - shrinkage))
    width = max(band.shape[1], target.band.shape[1])
    own = (1 - shrinkage) * banded.widen(band, width)
    mixed = own + shrinkage * banded.widen(target.band, width)
    if target.loadings is None:
        return Structured(mixed)
    return Structured(mixed, safe_sqrt(shrinkage) * target.loadings)


def are_valid(lambda0: Array, shrinkage: Array) -> Array:
    """Whether values are in range. Traced ones could not be refused, and give NaN."""
    return (lambda0 >= 0) & (shrinkage >= 0) & (shrinkage <= 1)


def mix_target(sample: Sample, target: Target | None) -> Structured | None:
    """A target's matrix for this sample."""
    if target is None:
        return None
    weights = jnp.asarray(target._weights, sample.S.dtype)
    valid = jnp.all(weights >= 0) & (jnp.abs(jnp.sum(weights) - 1) < 1e-3)
    return mixture.mix(sample, target._parts, nan_unless(valid, weights))


def assemble(
    sample: Sample,
    outcome: Outcome,
    target: Structured | None,
    cutter: Cutter,
    *,
    lambda0: Scalar,
    shrinkage: Scalar,
) -> Fitted:
    """The estimate of a sample whose blocks have been judged, and whose target is mixed."""
    lambda0 = jnp.asarray(lambda0, sample.S.dtype)
    shrinkage = jnp.asarray(shrinkage, sample.S.dtype)
    matrix = toward(multiply_blocks(sample.S, outcome.multiplier, cutter), target, shrinkage)
    return Fitted(
        matrix=matrix._replace(band=nan_unless(are_valid(lambda0, shrinkage), matrix.band)),
        centre=centres.portable(sample.centre),
        lambda0=lambda0,
        shrinkage=shrinkage,
        outcome=outcome,
    )


def fit_sample(
    sample: Sample, recipe: Recipe, *, exact: bool = False, cutter: Cutter | None = None
) -> Fitted:
    """The estimate of one sample.

    Args:
        sample: What the recipe `needs`.
        recipe: How to estimate.
        exact: Whether to find every block's exact norm now. The estimate is the same either way.
        cutter: By default, that of the recipe's layout.
    """
    cutter = cutter or cutter_for(recipe.layout)
    lambda0 = jnp.asarray(recipe.lambda0, sample.S.dtype)
    outcome = judge_sample(sample, lambda0, recipe.options, cutter, exact=exact)
    target = mix_target(sample, recipe.target)
    shrinkage = recipe.options.shrinkage
    return assemble(sample, outcome, target, cutter, lambda0=lambda0, shrinkage=shrinkage)
