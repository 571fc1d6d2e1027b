"""The loss as a function of one vector: ``log λ₀``, then ``z`` for the blocks and each part.

Each gets a weight in proportion to ``scale * z²``. Useful weights span ten orders of magnitude,
which the fixed scales take up. And most are zero, which is then an ordinary minimum in ``z``, where
a logit would have to run to infinity.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypedDict, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks import thresholding
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.rules import Rule
from jaxcov._estimate.assembly import toward
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._linalg.structured import Structured
from jaxcov._runtime import loops
from jaxcov._runtime.tracing import AnyArray, Scalar, static
from jaxcov._targets import mixture
from jaxcov._targets.parts import Parts
from jaxcov._tuning.control import Flag
from jaxcov._tuning.losses.frobenius import frobenius
from jaxcov._tuning.losses.likelihood import likelihood
from jaxcov._tuning.plan.patches import Patches
from jaxcov._tuning.plan.spec import Spec
from jaxcov._tuning.search.prepared import Prepared, WithParts

T = TypeVar("T")

# The fit to all rows must stay definite with this share of the target. One that only just passes
# has an eigenvalue near zero, which no fold has seen and new rows would pay for.
MARGIN = 0.8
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


class _FrameChanges(TypedDict, total=False):
    blocks: AnyArray
    parts: AnyArray
    floor: AnyArray
    held_out: AnyArray
    alone: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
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

    def replace(self, **changes: Unpack[_FrameChanges]) -> "Frame":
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


def _decode(objective: Objective, x: Array, frame: Frame, alone: Flag) -> Choice:
    log_lambda0, z_blocks = x[:FIRST_PART]
    chooses_weights = len(x) > FIRST_PART
    blocks = frame.blocks * z_blocks**2
    parts = frame.parts * x[FIRST_PART:] ** 2 if chooses_weights else frame.parts
    total = jnp.sum(parts)
    above_floor = (1 - frame.floor) * total / (blocks + total)
    shrinkage = jnp.where(blocks == 0, 1, frame.floor + above_floor)
    if objective.loss == "frobenius":
        shrinkage = jnp.where(alone, 0, shrinkage)
    if objective.shrinkage is not None:
        is_held = jnp.logical_or(jnp.logical_not(alone), len(objective.parts) == 1)
        shrinkage = jnp.where(is_held, jnp.asarray(objective.shrinkage, x.dtype), shrinkage)
    weights = parts / total
    if chooses_weights:
        lifted = frame.floor / jnp.maximum(shrinkage, nonzero(jnp.asarray(frame.floor)))
        weights = (1 - lifted) * weights + jnp.where(jnp.arange(len(parts)) == 0, lifted, 0)
    return Choice(jnp.exp(log_lambda0), shrinkage, weights)


def thresholded(objective: Objective, prepared: Prepared, lambda0: AnyArray) -> Band:
    """The paper's estimate on a fold's training rows."""
    p = jnp.asarray(objective.p)
    verdicts = thresholding.judge(prepared.evidence, jnp.asarray(lambda0), p, objective.rule)
    cutter = thresholding.cutter_for(objective.layout)
    return thresholding.multiply_blocks(prepared.fold.sample.S, verdicts.multiplier, cutter)


def blended(fold: WithParts, parts: Parts, weights: AnyArray) -> Structured:
    """The target with these weights, on a fold's training rows."""
    return mixture.blend(fold.built, fold.sample.space, parts, jnp.asarray(weights))


def _mixed(
    fold: WithParts, parts: Parts, band: Band, shrinkage: Array, weights: Array, *, alone: bool
) -> Structured:
    """A thresholded band shrunk toward the target, at the width of the fold's sample."""
    S = fold.sample.S
    if alone:  # of the same shape as any other target, without the cost of reading every base
        target = Structured(S[:, :1], jax.tree.map(jnp.zeros_like, fold.sample.loadings))
    else:
        target = blended(fold, parts, weights)
    margin = jnp.where(fold.held_out.weight == 0, MARGIN, 1).astype(S.dtype)
    matrix = toward(band, target._replace(band=margin * target.band), shrinkage)
    return matrix._replace(band=banded.widen(matrix.band, S.shape[1]))


def _total_loss(
    objective: Objective, fold: WithParts, frame: Frame, alone: Flag, matrix: Structured
) -> Array:
    """The loss of a matrix, summed over a fold's held-out rows."""
    held_out = fold.held_out
    if held_out.vectors is not None:
        held_out = held_out._replace(vectors=held_out.vectors * frame.held_out)
    elif held_out.products is not None:
        held_out = held_out._replace(products=held_out.products * frame.held_out)
    scoring = jax.tree.map(functools.partial(jnp.where, alone), fold.scoring_alone, fold.scoring)
    if objective.loss == "frobenius":
        loss = frobenius(matrix, held_out, scoring)
    else:
        space = objective.layout.space
        patches = 1 if space is None else space.copies
        loss = likelihood(matrix, held_out, scoring, first_order=True, patches=patches)
    return jnp.where(loss < jnp.inf, loss * held_out.weight, jnp.inf)


def fold_terms(
    objective: Objective, prepared: Prepared, x: AnyArray, frame: Frame, mode: Mode
) -> Terms:
    """One fold's loss at a vector, and its gradients.

    The chain rule is written out, so that each branch is differentiated only if it is taken.
    """
    fold = prepared.fold
    x = loops.vary_like(x, prepared)  # or shard_map would add up the gradients of all its data sets
    choice, decode_backward = jax.vjp(lambda x: _decode(objective, x, frame, mode.alone), x)
    at_lambda0 = functools.partial(thresholded, objective, prepared)

    def if_blocks_count(f: Callable[[], Band]) -> Band:
        zeros = jnp.zeros_like(fold.sample.S[:, : objective.layout.width])
        return loops.cond(choice.shrinkage < 1, f, lambda: zeros)

    def with_mix(use: Callable[[Callable[..., Structured]], T]) -> T:
        mix = functools.partial(_mixed, fold, objective.parts)
        return loops.cond(
            mode.alone,
            lambda: use(functools.partial(mix, alone=True)),
            lambda: use(functools.partial(mix, alone=False)),
        )

    band = if_blocks_count(lambda: at_lambda0(choice.lambda0))
    matrix = with_mix(lambda mix: mix(band, choice.shrinkage, choice.weights))
    loss_of = functools.partial(_total_loss, objective, fold, frame, mode.alone)
    loss, loss_backward = jax.vjp(loss_of, matrix)

    def slopes() -> Choice:
        (by_matrix,) = loss_backward(jnp.ones_like(loss))

        def mix_backward(mix: Callable[..., Structured]) -> tuple[Array, Array, Array]:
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
