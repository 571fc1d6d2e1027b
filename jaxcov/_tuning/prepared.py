"""`Prepared`: a fold, with all that does not depend on what is being tuned."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.options import Options
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.programs import compiled
from jaxcov._statistics.data import MORE_THAN_ONE
from jaxcov._statistics.sample import Sample
from jaxcov._targets import mixture
from jaxcov._targets.mixture import Built
from jaxcov._targets.parts import Parts
from jaxcov._tuning.held_out import Fold, HeldOut
from jaxcov._tuning.losses import Scoring
from jaxcov._tuning.patches import Patches

# A column is left out of a fold's loss when its held-out mean square is this many times the most
# variance that it could be given: by itself, or by pooling.
_SURPRISE, _POOLED_SURPRISE = 10.0, 1000.0
# A part that multiplies some variance by more than this could have no useful weight.
_OUT_OF_SCALE = 1e10
# Where no fold can check a column's variance, a part may move it by this many standard errors,
# unless it has so few values that their own variance says little.
_UNCHECKED_ERRORS, _FEW_VALUES = 2.0, 5


class Prepared(NamedTuple):
    """A fold, with its blocks measured and its parts made.

    Attributes:
        scoring: The columns' units, and which count in this fold's loss.
        scoring_alone: The same when the target is the diagonal.
        inflation: The logarithm of how much each part inflates a typical variance; infinite for a
            part that cannot be used.
    """

    sample: Sample
    held_out: HeldOut
    blocks: Any  # their `Evidence`
    built: Built
    scoring: Scoring
    scoring_alone: Scoring
    inflation: Float[Array, " parts"]


def _unsurprising(fold: Fold, variance: Array, scored: Array, limit: float) -> Array:
    """Leave out the columns whose held-out rows dwarf any variance that they could be given.

    No choice can mend those, and one huge term would outweigh every other column's. The fit is not
    touched.
    """
    scored &= variance > 0
    ratio = jnp.where(scored, fold.held_out.squares / nonzero(variance), 0)
    # Unless that is true of most columns, as after a jump in the rows' mean.
    surprising = ratio > limit
    return scored & ~(surprising & (2 * jnp.sum(surprising) < jnp.sum(scored)))


def untrained(sample: Sample) -> Array:
    """Which columns have too few values in a sample with gaps to have a variance."""
    assert sample.counts is not None
    return sample.counts[:, 0] < MORE_THAN_ONE


def _moves_unchecked(ratios: Array, sample: Sample, unchecked: Array, parts: Parts) -> Array:
    """Which parts would overrule the only evidence on some column's variance: its own values."""
    assert sample.counts is not None
    values = sample.counts[:, 0]
    allowed = _UNCHECKED_ERRORS * jnp.sqrt(2 / jnp.maximum(values - 1, 1))
    allowed = jnp.where(unchecked & (values >= _FEW_VALUES), allowed, jnp.inf)
    moves = jnp.any(jnp.abs(jnp.log(nonzero(ratios))) > allowed[None, :], axis=1)
    return moves & np.array([not part.family.keeps_variances(part.base) for part in parts])


@compiled
def prepare(
    fold: Fold,
    whole: Band,
    patches: Patches,
    unchecked: Array | None,
    options: Options,
    *,
    parts: Parts,
    loss: str,
) -> Prepared:
    """All but the blocks, given the ``whole`` table's sample covariance.

    With gaps, ``unchecked`` marks the columns that some fold could not train on.
    """
    sample, variance = fold.sample._replace(p=patches.real, space=patches.space), whole[:, 0]
    unit, varies, _ = Scoring.of(variance, options.standardize, patches.real)
    scored = alone = patches.inside & varies & (True if unchecked is None else ~untrained(sample))
    most = jnp.where(varies & patches.inside, _OUT_OF_SCALE * variance, jnp.inf)
    built, diagonals = mixture.build_all(sample, parts, most)
    if loss == "likelihood":
        alone = _unsurprising(fold, sample.S[:, 0], scored, _SURPRISE)
        pools = not all(part.family.tapered for part in parts)
        largest = jnp.max(diagonals, axis=0)
        scored = _unsurprising(fold, largest, scored, _POOLED_SURPRISE) if pools else alone
    varies &= patches.inside
    ratios = jnp.where(varies[None, :], diagonals / nonzero(variance)[None, :], 0)
    typical = jnp.sum(jnp.log1p(ratios), axis=1) / Scoring(unit, varies).variables - math.log(2)
    useless = jnp.max(ratios, axis=1) > _OUT_OF_SCALE
    if unchecked is not None:
        useless |= _moves_unchecked(ratios, sample, unchecked, parts)
    inflation = jnp.where(useless, jnp.inf, jnp.maximum(typical, 0))
    width = (sample.S if fold.held_out.products is None else fold.held_out.products).shape[1]
    scoring, scoring_alone = (Scoring(unit, x).with_pairs(width) for x in (scored, alone))
    return Prepared(
        sample._replace(rows=None), fold.held_out, None, built, scoring, scoring_alone, inflation
    )
