"""Define the cross-validation loss as a function of one parameter vector, with its gradient.

The vector is ``(log λ₀, z_blocks, z_1, ..., z_m)``. The estimate is a weighted mean of the block
thresholding estimate (the "blocks") and the ``m`` matrices that make up the shrinkage target (its
"parts"). Each gets a weight proportional to ``scale * z²``. Useful weights span ten orders of
magnitude, which the fixed scales absorb. Most weights converge to zero. That is an ordinary minimum
in ``z``, whereas a logit would have to diverge.

Everything that does not depend on the vector is computed once for each fold, and cached in a
`Prepared`.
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

# A column is omitted from a fold's loss if its held-out mean square is this many times the largest
# variance that the estimate could assign to it. The first ratio applies to the column's own
# training variance, and the second if variances are pooled across columns.
_MAX_VARIANCE_RATIO = 10.0
_MAX_POOLED_VARIANCE_RATIO = 1000.0
# A part of the target that inflates some variance by more than this factor cannot have a useful
# weight.
_MAX_INFLATION = 1e10
# If cross-validation cannot check a column's variance, a part may change it by at most
# _MAX_STANDARD_ERRORS standard errors. Columns with fewer than _MIN_VALUES observed values are
# exempt, because their sample variance is unreliable.
_MAX_STANDARD_ERRORS = 2.0
_MIN_VALUES = 5


class WithParts(NamedTuple):
    """A fold's statistics, together with the matrices from which its shrinkage target is formed.

    The target is a weighted mean of several matrices, called its parts.

    Attributes:
        sample: The statistics of the training rows.
        held_out: The statistics of the held-out rows.
        built: The untapered matrices (bases) from which the target's parts are formed.
        scoring: The scales of the columns, and the mask of those included in this fold's loss.
        scoring_alone: The scales and the mask to use when the target is only the diagonal.
        inflation: The logarithm of the factor by which each part inflates a typical variance. It is
            infinite for a part that cannot be used.
    """

    sample: Sample
    held_out: HeldOut
    built: Built
    scoring: Scoring
    scoring_alone: Scoring
    inflation: Float[Array, " parts"]


class Prepared(NamedTuple):
    """The quantities of one fold that do not depend on the parameters being tuned.

    The two fields are computed by separate functions, so that they can be compiled in parallel.

    Attributes:
        fold: The fold's statistics and the matrices from which its shrinkage target is formed.
        evidence: The block norms of its training covariance.
    """

    fold: WithParts
    evidence: Evidence


@compiled
def measure_blocks(sample: Sample, options: Options, *, layout: AnyLayout) -> Evidence:
    """Compute the exact block norms of a sample covariance, for thresholding at any λ₀."""
    cutter = thresholding.cutter_for(layout)
    return thresholding.measure(thresholding.subject_of(sample, options, cutter), options, cutter)


def _without_extreme_columns(
    held_out: HeldOut, variance: Array, scored: Array, limit: float
) -> Array:
    """Return the mask ``scored`` without the columns whose held-out values are extremely large.

    A column is removed if its ``variance`` is zero, or if its held-out mean square exceeds
    ``limit * variance``. No choice of parameters can fit such a column, and its one huge term would
    dominate the loss. Only the loss is affected, not the estimate.
    """
    scored &= variance > 0
    is_extreme = jnp.where(scored, held_out.squares / nonzero(variance), 0) > limit
    # Keep the extreme columns if they are at least half of all columns, as after a jump in the
    # mean.
    are_few = 2 * jnp.sum(is_extreme) < jnp.sum(scored)
    return scored & ~(is_extreme & are_few)


def untrained(sample: Sample) -> Bool[Array, " p"]:
    """Return a mask of the columns with too few observed values to have a sample variance."""
    assert sample.pair_rows is not None
    return sample.pair_rows[:, 0] < MORE_THAN_ONE


def _changes_unchecked_variance(
    ratios: Array, sample: Sample, unchecked: AnyArray, parts: Parts
) -> Array:
    """Return a mask of the target's parts that change a variance which the folds cannot check.

    A part is one of the matrices whose weighted mean is the shrinkage target. ``unchecked`` marks
    the columns that lack training values in some fold. The only evidence on such a column's
    variance is its own sample variance, so a part may not move far from that. ``ratios[i, j]`` is
    the variance of column ``j`` in part ``i``, divided by its sample variance.
    """
    assert sample.pair_rows is not None
    values = sample.pair_rows[:, 0]
    allowed = _MAX_STANDARD_ERRORS * jnp.sqrt(2 / jnp.maximum(values - 1, 1))
    allowed = jnp.where(unchecked & (values >= _MIN_VALUES), allowed, jnp.inf)
    changes = jnp.any(jnp.abs(jnp.log(nonzero(ratios))) > allowed[None, :], axis=1)
    return changes & np.array([not part.family.keeps_variances(part.base) for part in parts])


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
    """Build the parts of a fold's shrinkage target, and decide which columns its loss includes.

    A part is one of the matrices whose weighted mean is the shrinkage target.

    Args:
        fold: The fold's training and held-out statistics.
        whole: The band of the sample covariance of all rows, which sets the columns' scales.
        patches: The columns that tuning uses.
        unchecked: With missing values, a mask of the columns that have too few training values in
            some fold. Otherwise ``None``.
        parts: The descriptions of the matrices whose weighted mean is the target.
        loss: The name of the loss.
        standardize: Whether each column is scaled by its own standard deviation.
    """
    sample = fold.sample._replace(p=jnp.asarray(patches.real), space=patches.space)
    held_out = fold.held_out
    variance = whole[:, 0]
    usable = Scoring.of(variance, standardize, sample.p)
    usable = usable._replace(scored=usable.scored & patches.inside)
    max_variance = jnp.where(usable.scored, _MAX_INFLATION * variance, jnp.inf)
    built, diagonals = mixture.build_all(sample, parts, max_variance)

    trained = usable.scored if unchecked is None else usable.scored & ~untrained(sample)
    scored = scored_alone = trained
    if loss == "likelihood":
        scored = scored_alone = _without_extreme_columns(
            held_out, sample.variances, trained, _MAX_VARIANCE_RATIO
        )
        if not all(part.family.tapered for part in parts):  # some part pools the variances
            scored = _without_extreme_columns(
                held_out, jnp.max(diagonals, axis=0), trained, _MAX_POOLED_VARIANCE_RATIO
            )

    ratios = jnp.where(usable.scored[None, :], diagonals / nonzero(variance)[None, :], 0)
    typical = jnp.sum(jnp.log1p(ratios), axis=1) / usable.variables - math.log(2)
    useless = jnp.max(ratios, axis=1) > _MAX_INFLATION
    if unchecked is not None:
        useless |= _changes_unchecked_variance(ratios, sample, unchecked, parts)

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

# The index in the parameter vector of the first part's ``z``. If the parts' weights are fixed, the
# vector has only this many entries.
FIRST_PART = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The settings that define the loss, which are the same for every fold.

    Data sets of similar shapes have the same static fields, and so share compiled code.

    The shrinkage target is a weighted mean of several matrices, called its parts.

    Attributes:
        p: The number of columns in the full data, on which the thresholds depend.
        shrinkage: The fixed shrinkage, or ``None`` to tune it.
        weights: The fixed weights of the target's parts, or ``None`` to tune them.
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
        """Return the objective for the settings ``spec``, on the columns in ``patches``.

        The objective holds the settings that define the cross-validation loss. ``patches`` is the
        subset of the columns on which tuning runs.
        """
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
    """The constants that map the optimiser's vector to the shrinkage and the target's weights.

    The estimate is a weighted mean of the block thresholding estimate and of the matrices (parts)
    that make up the shrinkage target. Each of these terms gets a weight proportional to
    ``scale * z²``, where ``z`` is its entry in the vector.

    Attributes:
        blocks: The scale of the block thresholding term. Zero removes that term.
        parts: The scale of each part of the shrinkage target.
        floor: The lower bound on the weight of the diagonal of the sample covariance.
        held_out: A multiplier for the held-out rows. At zero, the likelihood loss reduces to the
            log-determinant.
        alone: Whether to use only block thresholding shrunk toward its diagonal, ignoring any other
            target that was given.
    """

    blocks: AnyArray
    parts: AnyArray
    floor: AnyArray
    held_out: AnyArray
    alone: bool = static()

    def replace(self, **changes: Unpack[_ParametrizationChanges]) -> "Parametrization":
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)


class Choice(NamedTuple):
    """The values of λ₀, the shrinkage and the target's weights that a parameter vector encodes."""

    lambda0: AnyArray
    shrinkage: AnyArray
    weights: AnyArray


class Trial(NamedTuple):
    """The result of evaluating the cross-validated loss at one parameter vector.

    The shrinkage target is a weighted mean of several matrices, called its parts.

    Attributes:
        vector: The optimiser's parameter vector.
        choice: The λ₀, shrinkage and weights that the vector encodes.
        loss: The mean loss over the held-out rows of all folds.
        gradient: The gradient of the loss with respect to the vector.
        slopes: The gradient of the loss with respect to the weights of the target's parts.
        by_fold: Each fold's contribution to ``loss``.
    """

    vector: AnyArray
    choice: Choice
    loss: AnyArray
    gradient: AnyArray
    slopes: AnyArray
    by_fold: AnyArray


class Terms(NamedTuple):
    """One fold's contribution to the cross-validated loss and to its gradients.

    ``gradient`` is taken with respect to the optimiser's vector, and ``slopes`` with respect to the
    weights within the shrinkage target. Both, and ``loss``, are summed over the fold's held-out
    rows. ``weight`` is the total weight of those rows.
    """

    weight: AnyArray
    choice: Choice
    loss: AnyArray
    gradient: AnyArray
    slopes: AnyArray


class Mode(NamedTuple):
    """Flags that select how `fold_terms` evaluates the cross-validation loss of one fold.

    Attributes:
        alone: Whether the shrinkage target is only the diagonal, as in `Parametrization.alone`.
        gradient: Whether to compute the gradients.
    """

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
        is_fixed = jnp.logical_or(jnp.logical_not(alone), len(objective.parts) == 1)
        shrinkage = jnp.where(is_fixed, jnp.asarray(objective.shrinkage, x.dtype), shrinkage)
    weights = parts / total
    if chooses_weights:
        diagonal_floor = parametrization.floor / jnp.maximum(
            shrinkage, nonzero(jnp.asarray(parametrization.floor))
        )
        weights = (1 - diagonal_floor) * weights + jnp.where(
            jnp.arange(len(parts)) == 0, diagonal_floor, 0
        )
    return Choice(jnp.exp(log_lambda0), shrinkage, weights)


def thresholded(objective: Objective, prepared: Prepared, lambda0: AnyArray) -> Band:
    """Return the block thresholding estimate at ``lambda0`` from a fold's training rows."""
    p = jnp.asarray(objective.p)
    decisions = thresholding.apply_rule(prepared.evidence, jnp.asarray(lambda0), p, objective.rule)
    cutter = thresholding.cutter_for(objective.layout)
    return thresholding.multiply_blocks(prepared.fold.sample.S, decisions.multiplier, cutter)


def blended(fold: WithParts, parts: Parts, weights: AnyArray) -> BandMatrix:
    """Return the shrinkage target of a fold: the mean of its ``parts`` with the given weights.

    The parts are matrices computed from the fold's training rows, such as tapered sample
    covariances.
    """
    return mixture.blend(fold.built, fold.sample.space, parts, jnp.asarray(weights))


def _mixed(
    fold: WithParts, parts: Parts, band: Band, shrinkage: Array, weights: Array, *, alone: bool
) -> BandMatrix:
    """Return ``(1 - shrinkage) * band + shrinkage * target``, for a thresholded ``band``.

    The target is the weighted mean of the matrices that ``parts`` describes, or the diagonal if
    ``alone`` is true. The result is padded to as many diagonals as the fold's sample covariance
    has. One extra fold trains on all rows and holds none out. In that fold the target's band is
    multiplied by the constant `MARGIN`, so that positive definiteness is checked with a safety
    margin.
    """
    S = fold.sample.S
    # The diagonal target gets the same pytree structure as any other, without the cost of reading
    # every base matrix.
    if alone:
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
    """Return the loss of the covariance estimate ``matrix``, summed over a fold's held-out rows."""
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
    """Compute one fold's loss and gradients at the parameter vector ``x``.

    ``x`` encodes λ₀, the shrinkage and the weights within the shrinkage target. Two steps are
    conditional: block thresholding is skipped if it has no weight, and the full target is skipped
    if ``mode.alone`` asks for the diagonal only. The chain rule is applied by hand, so that a
    skipped step is not differentiated.
    """
    fold = prepared.fold
    # Without this, shard_map would sum the gradients over all the data sets in a batch.
    x = loops.vary_like(x, prepared)
    choice, decode_backward = jax.vjp(
        lambda x: _decode(objective, x, parametrization, mode.alone), x
    )
    at_lambda0 = functools.partial(thresholded, objective, prepared)

    def if_blocks_have_weight(f: Callable[[], Band]) -> Band:
        zeros = jnp.zeros_like(fold.sample.S[:, : objective.layout.width])
        return loops.cond(choice.shrinkage < 1, f, lambda: zeros)

    def with_mix(use: Callable[[Callable[..., BandMatrix]], T]) -> T:
        mix = functools.partial(_mixed, fold, objective.parts)
        return loops.cond(
            mode.alone,
            lambda: use(functools.partial(mix, alone=True)),
            lambda: use(functools.partial(mix, alone=False)),
        )

    band = if_blocks_have_weight(lambda: at_lambda0(choice.lambda0))
    matrix = with_mix(lambda mix: mix(band, choice.shrinkage, choice.weights))
    loss_of = functools.partial(_total_loss, objective, fold, parametrization, mode.alone)
    loss, loss_backward = jax.vjp(loss_of, matrix)

    def slopes() -> Choice:
        (grad_matrix,) = loss_backward(jnp.ones_like(loss))

        def mix_backward(mix: Callable[..., BandMatrix]) -> tuple[Array, Array, Array]:
            _, backward = jax.vjp(mix, band, choice.shrinkage, choice.weights)
            return backward(grad_matrix)

        # λ₀ is a scalar, so forward-mode differentiation through the blocks is cheaper than reverse
        # mode.
        def band_forward() -> Band:
            _, tangent = jax.jvp(at_lambda0, (choice.lambda0,), (jnp.ones_like(choice.lambda0),))
            return tangent

        grad_band, grad_shrinkage, grad_weights = with_mix(mix_backward)
        grad_lambda0 = jnp.sum(grad_band * if_blocks_have_weight(band_forward))
        return Choice(grad_lambda0, grad_shrinkage, grad_weights)

    wanted = mode.gradient
    if wanted is not False:
        wanted = wanted & (fold.held_out.weight > 0) & (loss < jnp.inf)
    grad_choice = loops.cond(wanted, slopes, lambda: jax.tree.map(jnp.zeros_like, choice))
    (gradient,) = decode_backward(grad_choice)
    return Terms(fold.held_out.weight, choice, loss, gradient, slopes=grad_choice.weights)
