"""`Problem`: the folds, with all that does not depend on what is being tuned."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Rule
from jaxcov._estimate import assembly
from jaxcov._estimate.assembly import Sample
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import Scalar
from jaxcov._targets import mixture
from jaxcov._targets.mixture import Ingredients
from jaxcov._targets.parts import VARIANCES, Parts
from jaxcov._tuning.control import Stepper
from jaxcov._tuning.folds import Fold, HeldOut
from jaxcov._tuning.losses import Scoring
from jaxcov._tuning.patches import Stretches

# The least weight of the diagonal, by bytes in a float. Rounding moves the eigenvalues of a
# correlation matrix by some tens of its unit, and they must stay above zero.
FLOOR = {4: 1e-5, 8: 1e-10}
# The fit to all rows must stay definite with this share of the target. One that only just passes
# has an eigenvalue near zero, which no fold has seen and new rows would pay for.
MARGIN = 0.8
# A column is left out of a fold's loss when its held-out mean square is this many times the most
# variance that it could be given: by itself, or by pooling.
_SURPRISE, _POOLED_SURPRISE = 10.0, 1000.0
# A part that multiplies some variance by more than this could have no useful weight.
_OUT_OF_SCALE = 1e10
# A candidate on a fold counts as this many bands, in deciding how many to try at once.
BANDS_AT_WORK = 3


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
    ingredients: Ingredients
    scoring: Scoring
    scoring_alone: Scoring
    inflation: Float[Array, " parts"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """What all folds share.

    Attributes:
        p: The columns of the whole table, on which the thresholds depend.
        shrinkage: The value to hold it at, or ``None`` to choose it.
        weights: Likewise for the weights of the parts.
    """

    p: Any
    shrinkage: Scalar | None
    weights: Any
    parts: Parts = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    rule: str | Rule = dataclasses.field(metadata={"static": True})
    loss: str = dataclasses.field(metadata={"static": True})


class Problem(NamedTuple):
    """What to minimise. ``folds`` is a stepper's collection, and ``whole`` its first member."""

    setting: Setting
    folds: Any
    whole: Prepared

    @property
    def dtype(self) -> Any:
        """The float type."""
        return self.whole.sample.S.dtype

    @property
    def members(self) -> int:
        """How many folds there are, with the whole."""
        return len(self.folds if isinstance(self.folds, list) else self.folds.sample.S)

    @property
    def floor(self) -> float:
        """The least weight of the diagonal."""
        return FLOOR[self.dtype.itemsize] if self.setting.loss == "likelihood" else 0.0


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


def _prepare(
    fold: Fold,
    whole: Band,
    inside: Any,
    real: Any,
    options: Options,
    *,
    parts: Parts,
    loss: str,
) -> Prepared:
    """All but the blocks."""
    sample, variance = fold.sample._replace(p=real), whole[:, 0]
    unit, varies, _ = Scoring.of(variance, options.standardize, real)
    scored = alone = varies = varies & inside
    ingredients = mixture.prepare(sample.S, sample.components, real, parts)
    diagonals = mixture.diagonals(ingredients, parts)
    if loss == "likelihood":
        scored = alone = _unsurprising(fold, sample.S[:, 0], varies, _SURPRISE)
        if any(part.base.family in VARIANCES for part in parts):
            scored = _unsurprising(fold, jnp.max(diagonals, axis=0), varies, _POOLED_SURPRISE)
    ratios = jnp.where(varies[None, :], diagonals / nonzero(variance)[None, :], 0)
    typical = jnp.sum(jnp.log1p(ratios), axis=1) / Scoring(unit, varies).variables - math.log(2)
    inflation = jnp.where(jnp.max(ratios, axis=1) > _OUT_OF_SCALE, jnp.inf, jnp.maximum(typical, 0))
    ingredients = mixture.no_larger_than(
        ingredients, jnp.where(varies, _OUT_OF_SCALE * variance, jnp.inf)
    )
    width = (sample.S if fold.held_out.products is None else fold.held_out.products).shape[1]
    scoring, scoring_alone = (Scoring(unit, x).with_pairs(width) for x in (scored, alone))
    return Prepared(sample, fold.held_out, None, ingredients, scoring, scoring_alone, inflation)


def pose(
    folds: Any, stretches: Stretches, setting: Setting, options: Options, stepper: Stepper
) -> Problem:
    """Measure each fold's blocks and make its parts."""
    shared = (stepper.first(folds).sample.S, stretches.inside, np.int32(stretches.real), options)
    prepare, measure = compiled(_prepare), compiled(assembly.measure)
    prepared = stepper.map_both(
        lambda fold: prepare(fold, *shared, parts=setting.parts, loss=setting.loss),
        lambda fold: measure(fold.sample, options, layout=setting.layout),
        lambda rest, blocks: rest._replace(blocks=blocks),
        folds,
    )
    return Problem(setting, prepared, stepper.first(prepared))
