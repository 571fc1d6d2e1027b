"""`Prepared`: a fold, with all that does not depend on what is being tuned."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._blocks import thresholding
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.thresholding import Evidence
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray
from jaxcov._statistics.data import MORE_THAN_ONE
from jaxcov._statistics.sample import Sample
from jaxcov._targets import mixture
from jaxcov._targets.mixture import Built
from jaxcov._targets.parts import Parts
from jaxcov._tuning.folds.held_out import Fold, HeldOut
from jaxcov._tuning.losses.scoring import Scoring
from jaxcov._tuning.plan.patches import Patches

# A column is left out of a fold's loss when its held-out mean square is this many times the most
# variance that it could be given: by itself, or by pooling.
_SURPRISE = 10.0
_POOLED_SURPRISE = 1000.0
# A part that multiplies some variance by more than this could have no useful weight.
_OUT_OF_SCALE = 1e10
# Where no fold can check a column's variance, a part may move it by this many standard errors,
# unless it has so few values that their own variance says little.
_UNCHECKED_ERRORS = 2.0
_FEW_VALUES = 5


class WithParts(NamedTuple):
    """A fold whose parts are made.

    Attributes:
        built: The bases of the parts.
        scoring: The columns' units, and which count in this fold's loss.
        scoring_alone: The same when the target is the diagonal.
        inflation: The logarithm of how much each part inflates a typical variance; infinite for a
            part that cannot be used.
    """

    sample: Sample
    held_out: HeldOut
    built: Built
    scoring: Scoring
    scoring_alone: Scoring
    inflation: Float[Array, " parts"]


class Prepared(NamedTuple):
    """A fold with its parts made and its blocks measured. The two compile side by side."""

    fold: WithParts
    evidence: Evidence


@compiled
def measure_blocks(sample: Sample, options: Options, *, layout: AnyLayout) -> Evidence:
    """The exact evidence for a fold's blocks, which serves every λ₀."""
    cutter = thresholding.cutter_for(layout)
    return thresholding.measure(thresholding.subject_of(sample, options, cutter), options, cutter)


def _unsurprising(held_out: HeldOut, variance: Array, scored: Array, limit: float) -> Array:
    """Leave out the columns whose held-out rows dwarf any variance that they could be given.

    No choice can mend those, and one huge term would outweigh every other column's. The fit is not
    touched.
    """
    scored &= variance > 0
    surprising = jnp.where(scored, held_out.squares / nonzero(variance), 0) > limit
    # Unless that is true of most columns, as after a jump in the rows' mean.
    are_few = 2 * jnp.sum(surprising) < jnp.sum(scored)
    return scored & ~(surprising & are_few)


def untrained(sample: Sample) -> Bool[Array, " p"]:
    """Which columns have too few values in a sample with gaps to have a variance."""
    assert sample.pair_rows is not None
    return sample.pair_rows[:, 0] < MORE_THAN_ONE


def _moves_unchecked(ratios: Array, sample: Sample, unchecked: AnyArray, parts: Parts) -> Array:
    """Which parts would overrule the only evidence on some column's variance: its own values."""
    assert sample.pair_rows is not None
    values = sample.pair_rows[:, 0]
    allowed = _UNCHECKED_ERRORS * jnp.sqrt(2 / jnp.maximum(values - 1, 1))
    allowed = jnp.where(unchecked & (values >= _FEW_VALUES), allowed, jnp.inf)
    moves = jnp.any(jnp.abs(jnp.log(nonzero(ratios))) > allowed[None, :], axis=1)
    return moves & np.array([not part.family.keeps_variances(part.base) for part in parts])


@compiled
def make_parts(
    fold: Fold,
    whole: Band,
    patches: Patches,
    unchecked: AnyArray | None,
    *,
    parts: Parts,
    loss: str,
    standardize: bool,
) -> WithParts:
    """Make a fold's parts, and decide which of its columns are scored.

    Args:
        fold: Its sample and its held-out rows.
        whole: The sample covariance of all rows, which sets the columns' units.
        patches: The columns.
        unchecked: With gaps, the columns that some fold could not train on.
        parts: What to make.
        loss: The name of the loss.
        standardize: Whether each column has its own unit.
    """
    sample = fold.sample._replace(p=jnp.asarray(patches.real), space=patches.space)
    held_out = fold.held_out
    variance = whole[:, 0]
    usable = Scoring.of(variance, standardize, sample.p)
    usable = usable._replace(scored=usable.scored & patches.inside)
    most = jnp.where(usable.scored, _OUT_OF_SCALE * variance, jnp.inf)
    built, diagonals = mixture.build_all(sample, parts, most)

    trained = usable.scored if unchecked is None else usable.scored & ~untrained(sample)
    scored = scored_alone = trained
    if loss == "likelihood":
        scored = scored_alone = _unsurprising(held_out, sample.variances, trained, _SURPRISE)
        if not all(part.family.tapered for part in parts):  # some part pools the variances
            scored = _unsurprising(held_out, jnp.max(diagonals, axis=0), trained, _POOLED_SURPRISE)

    ratios = jnp.where(usable.scored[None, :], diagonals / nonzero(variance)[None, :], 0)
    typical = jnp.sum(jnp.log1p(ratios), axis=1) / usable.variables - math.log(2)
    useless = jnp.max(ratios, axis=1) > _OUT_OF_SCALE
    if unchecked is not None:
        useless |= _moves_unchecked(ratios, sample, unchecked, parts)

    width = (sample.S if held_out.products is None else held_out.products).shape[1]
    return WithParts(
        sample=sample._replace(rows=None),
        held_out=held_out,
        built=built,
        scoring=usable._replace(scored=scored).with_pairs(width),
        scoring_alone=usable._replace(scored=scored_alone).with_pairs(width),
        inflation=jnp.where(useless, jnp.inf, jnp.maximum(typical, 0)),
    )
