"""The cross-validation loss as a function of one vector ``(log λ₀, z_blocks, z_1, ..., z_m)``.

The thresholded blocks and each of the ``m`` parts of the target get a weight proportional to
``scale * z²``. Useful weights span ten orders of magnitude, which the fixed scales absorb. Most
weights end at zero. That is an ordinary minimum in ``z``, whereas a logit would have to diverge.

All that does not depend on the vector is computed once for each fold, and kept in a `Prepared`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypedDict, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._blocks import thresholding
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import Rule
from jaxcov._blocks.thresholding import Evidence
from jaxcov._estimate.assembly import MARGIN, toward
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, Scalar, static
from jaxcov._statistics.data import MORE_THAN_ONE
from jaxcov._statistics.sample import Sample
from jaxcov._targets import mixture
from jaxcov._targets.mixture import Built
from jaxcov._targets.parts import Parts
from jaxcov._tuning.control import Flag
from jaxcov._tuning.folds import Fold, HeldOut
from jaxcov._tuning.losses import Scoring, frobenius, likelihood
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.spec import Spec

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


T = TypeVar("T")

# Where the parts' ``z`` start in a vector. It stops there if their weights are held.
FIRST_PART = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """What every fold's loss is a function of. Tables of nearby shapes have the same static part.

    Attributes:
        p: The columns of the whole table, on which the thresholds depend.
        shrinkage: The value to hold it at, or ``None`` to choose it.
        weights: The values to hold the parts' weights at, or ``None`` to choose them.
    """

    p: AnyArray
    shrinkage: Scalar | None
    weights: AnyArray | None
    parts: Parts = static()
    layout: AnyLayout = static()
    rule: str | Rule = static()
    loss: str = static()

    @classmethod
    def of(cls, spec: Spec, patches: Patches) -> "Objective":
        """The loss that a spec asks for, on these patches."""
        return cls(
            p=np.asarray(spec.p, np.int32),
            shrinkage=spec.shrinkage,
            weights=spec.weights,
            parts=spec.parts_on(patches),
            layout=spec.layout_on(patches),
            rule=spec.options.rule,
            loss=spec.loss,
        )


class _ParametrizationChanges(TypedDict, total=False):
    blocks: AnyArray
    parts: AnyArray
    floor: AnyArray
    held_out: AnyArray
    alone: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parametrization:
    """What gives a vector its meaning.

    Attributes:
        blocks: The scale of the thresholded blocks; zero leaves them out.
        parts: The scale of each part.
        floor: The least weight of the diagonal.
        held_out: What held-out rows are multiplied by. At zero the likelihood is a log-determinant.
        alone: Whether this is the paper's estimator alone, whatever was given for the target.
    """

    blocks: AnyArray
    parts: AnyArray
    floor: AnyArray
    held_out: AnyArray
    alone: bool = static()

    def replace(self, **changes: Unpack[_ParametrizationChanges]) -> "Parametrization":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


class Choice(NamedTuple):
    """What a vector means."""

    lambda0: AnyArray
    shrinkage: AnyArray
    weights: AnyArray


class Trial(NamedTuple):
    """A vector that has been tried.

    Attributes:
        gradient: The loss's gradient in the vector.
        slopes: The loss's gradient in the weights of the parts.
    """

    vector: AnyArray
    choice: Choice
    loss: AnyArray
    gradient: AnyArray
    slopes: AnyArray


class Terms(NamedTuple):
    """One fold's terms of a `Trial`, summed over the rows that it holds out, and their weight."""

    weight: AnyArray
    choice: Choice
    loss: AnyArray
    gradient: AnyArray
    slopes: AnyArray


class Mode(NamedTuple):
    """Which branches of `fold_terms` to take: `Frame.alone`, and whether to find the gradients."""

    alone: Flag
    gradient: Flag


def _decode(
    objective: Objective, x: Array, parametrization: Parametrization, alone: Flag
) -> Choice:
    log_lambda0, z_blocks = x[:FIRST_PART]
    chooses_weights = len(x) > FIRST_PART
    blocks = parametrization.blocks * z_blocks**2
    parts = (
        parametrization.parts * x[FIRST_PART:] ** 2 if chooses_weights else parametrization.parts
    )
    total = jnp.sum(parts)
    above_floor = (1 - parametrization.floor) * total / (blocks + total)
    shrinkage = jnp.where(blocks == 0, 1, parametrization.floor + above_floor)
    if objective.loss == "frobenius":
        shrinkage = jnp.where(alone, 0, shrinkage)
    if objective.shrinkage is not None:
        is_held = jnp.logical_or(jnp.logical_not(alone), len(objective.parts) == 1)
        shrinkage = jnp.where(is_held, jnp.asarray(objective.shrinkage, x.dtype), shrinkage)
    weights = parts / total
    if chooses_weights:
        lifted = parametrization.floor / jnp.maximum(
            shrinkage, nonzero(jnp.asarray(parametrization.floor))
        )
        weights = (1 - lifted) * weights + jnp.where(jnp.arange(len(parts)) == 0, lifted, 0)
    return Choice(jnp.exp(log_lambda0), shrinkage, weights)


def thresholded(objective: Objective, prepared: Prepared, lambda0: AnyArray) -> Band:
    """The paper's estimate on a fold's training rows."""
    p = jnp.asarray(objective.p)
    decisions = thresholding.apply_rule(prepared.evidence, jnp.asarray(lambda0), p, objective.rule)
    cutter = thresholding.cutter_for(objective.layout)
    return thresholding.multiply_blocks(prepared.fold.sample.S, decisions.multiplier, cutter)


def blended(fold: WithParts, parts: Parts, weights: AnyArray) -> BandMatrix:
    """The target with these weights, on a fold's training rows."""
    return mixture.blend(fold.built, fold.sample.space, parts, jnp.asarray(weights))


def _mixed(
    fold: WithParts, parts: Parts, band: Band, shrinkage: Array, weights: Array, *, alone: bool
) -> BandMatrix:
    """A thresholded band shrunk toward the target, at the width of the fold's sample."""
    S = fold.sample.S
    if alone:  # of the same shape as any other target, without the cost of reading every base
        target = BandMatrix(S[:, :1], jax.tree.map(jnp.zeros_like, fold.sample.loadings))
    else:
        target = blended(fold, parts, weights)
    margin = jnp.where(fold.held_out.weight == 0, MARGIN, 1).astype(S.dtype)
    matrix = toward(band, target._replace(band=margin * target.band), shrinkage)
    return matrix._replace(band=banded.widen(matrix.band, S.shape[1]))


def _total_loss(
    objective: Objective,
    fold: WithParts,
    parametrization: Parametrization,
    alone: Flag,
    matrix: BandMatrix,
) -> Array:
    """The loss of a matrix, summed over a fold's held-out rows."""
    held_out = fold.held_out
    if held_out.vectors is not None:
        held_out = held_out._replace(vectors=held_out.vectors * parametrization.held_out)
    elif held_out.products is not None:
        held_out = held_out._replace(products=held_out.products * parametrization.held_out)
    scoring = jax.tree.map(functools.partial(jnp.where, alone), fold.scoring_alone, fold.scoring)
    if objective.loss == "frobenius":
        loss = frobenius(matrix, held_out, scoring)
    else:
        space = objective.layout.space
        patches = 1 if space is None else space.copies
        loss = likelihood(matrix, held_out, scoring, first_order=True, patches=patches)
    return jnp.where(loss < jnp.inf, loss * held_out.weight, jnp.inf)


def fold_terms(
    objective: Objective,
    prepared: Prepared,
    x: AnyArray,
    parametrization: Parametrization,
    mode: Mode,
) -> Terms:
    """One fold's loss at a vector, and its gradients.

    The chain rule is written out, so that each branch is differentiated only if it is taken.
    """
    fold = prepared.fold
    x = loops.vary_like(x, prepared)  # or shard_map would add up the gradients of all its data sets
    choice, decode_backward = jax.vjp(
        lambda x: _decode(objective, x, parametrization, mode.alone), x
    )
    at_lambda0 = functools.partial(thresholded, objective, prepared)

    def if_blocks_count(f: Callable[[], Band]) -> Band:
        zeros = jnp.zeros_like(fold.sample.S[:, : objective.layout.width])
        return loops.cond(choice.shrinkage < 1, f, lambda: zeros)

    def with_mix(use: Callable[[Callable[..., BandMatrix]], T]) -> T:
        mix = functools.partial(_mixed, fold, objective.parts)
        return loops.cond(
            mode.alone,
            lambda: use(functools.partial(mix, alone=True)),
            lambda: use(functools.partial(mix, alone=False)),
        )

    band = if_blocks_count(lambda: at_lambda0(choice.lambda0))
    matrix = with_mix(lambda mix: mix(band, choice.shrinkage, choice.weights))
    loss_of = functools.partial(_total_loss, objective, fold, parametrization, mode.alone)
    loss, loss_backward = jax.vjp(loss_of, matrix)

    def slopes() -> Choice:
        (by_matrix,) = loss_backward(jnp.ones_like(loss))

        def mix_backward(mix: Callable[..., BandMatrix]) -> tuple[Array, Array, Array]:
            _, backward = jax.vjp(mix, band, choice.shrinkage, choice.weights)
            return backward(by_matrix)

        # λ₀ is one number, so it is cheaper to push forward than to pull back through every block.
        def band_forward() -> Band:
            _, moved = jax.jvp(at_lambda0, (choice.lambda0,), (jnp.ones_like(choice.lambda0),))
            return moved

        by_band, by_shrinkage, by_weights = with_mix(mix_backward)
        by_lambda0 = jnp.sum(by_band * if_blocks_count(band_forward))
        return Choice(by_lambda0, by_shrinkage, by_weights)

    wanted = mode.gradient
    if wanted is not False:
        wanted = wanted & (fold.held_out.weight > 0) & (loss < jnp.inf)
    by_choice = loops.cond(wanted, slopes, lambda: jax.tree.map(jnp.zeros_like, choice))
    (gradient,) = decode_backward(by_choice)
    return Terms(fold.held_out.weight, choice, loss, gradient, slopes=by_choice.weights)
