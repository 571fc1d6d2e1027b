"""The loss as a function of one vector: ``log λ₀``, then ``z`` for the blocks and each part.

Each gets a weight in proportion to ``scale * z²``. Useful weights span ten orders of magnitude,
which the fixed scales take up. And most are zero, which is then an ordinary minimum in ``z``, where
a logit would have to run to infinity.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks import thresholding
from jaxcov._estimate.assembly import toward
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._linalg.structured import Structured
from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled
from jaxcov._targets import mixture
from jaxcov._tuning.control import Stepper, Traced, member
from jaxcov._tuning.losses import LOSSES
from jaxcov._tuning.problem import BANDS_AT_WORK, MARGIN, Prepared, Problem, Setting


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """What gives a vector its meaning.

    Attributes:
        blocks: The scale of the thresholded blocks; zero leaves them out.
        parts: The scale of each part.
        floor: The least weight of the diagonal.
        rows: What held-out rows are multiplied by. At zero the likelihood is a log-determinant.
        alone: Whether this is the paper's estimator alone, whatever was given for the target.
    """

    blocks: Any
    parts: Any
    floor: Any
    rows: Any
    alone: bool = dataclasses.field(metadata={"static": True})

    def replace(self, **changes: Any) -> "Frame":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


class Choice(NamedTuple):
    """What a vector means."""

    lambda0: Any
    shrinkage: Any
    weights: Any


class Trial(NamedTuple):
    """A vector that has been tried, with the loss's gradient in it and in the parts' weights."""

    vector: Any
    choice: Choice
    loss: Any
    gradient: Any
    slopes: Any


def frame_of(problem: Problem, xp: Any, blocks: Any, parts: Any, alone: bool = False) -> Frame:
    """A frame whose vector of ones gives the parts, together, a weight of 1 to the blocks'."""
    cast = functools.partial(xp.asarray, dtype=problem.dtype)
    scales = cast(parts / xp.sum(parts))
    return Frame(cast(blocks), scales, cast(problem.floor), cast(1), alone)


def paper_frame(problem: Problem, xp: Any, shrinkage: Any) -> Frame:
    """The frame in which a vector of ones is the paper's estimator with this shrinkage."""
    odds = (1 - shrinkage) / xp.maximum(shrinkage - problem.floor, 1e-12)
    return frame_of(problem, xp, odds, np.arange(len(problem.setting.parts)) == 0, alone=True)


def vector_of(problem: Problem, xp: Any, lambda0: Any) -> Any:
    """The vector with this λ₀, and ones."""
    parts, held = problem.setting.parts, problem.setting.weights is not None
    ones = np.ones(1 if held or len(parts) == 1 else 1 + len(parts), problem.dtype)
    return xp.append(xp.log(lambda0), ones)


def _decode(setting: Setting, x: Array, frame: Frame, alone: Any) -> Choice:
    blocks = frame.blocks * x[1] ** 2
    parts = frame.parts * x[2:] ** 2 if len(x) > 2 else frame.parts
    total = jnp.sum(parts)
    shrinkage = jnp.where(
        blocks == 0, 1, frame.floor + (1 - frame.floor) * total / (blocks + total)
    )
    if setting.loss == "frobenius":
        shrinkage = jnp.where(alone, 0, shrinkage)
    if setting.shrinkage is not None:
        held = jnp.logical_or(jnp.logical_not(alone), len(setting.parts) == 1)
        shrinkage = jnp.where(held, jnp.asarray(setting.shrinkage, x.dtype), shrinkage)
    weights = parts / total
    if len(x) > 2:
        lifted = frame.floor / jnp.maximum(shrinkage, nonzero(frame.floor))
        weights = (1 - lifted) * weights + jnp.where(jnp.arange(len(parts)) == 0, lifted, 0)
    return Choice(jnp.exp(x[0]), shrinkage, weights)


def thresholded(setting: Setting, fold: Prepared, lambda0: Array) -> Band:
    """The paper's estimate on a fold's training rows."""
    sample, layout = fold.sample, setting.layout
    factors = thresholding.judge(fold.blocks, lambda0, sample.n, setting.p, setting.rule).factor
    return thresholding.multiply_blocks(sample.S, factors, layout, jnp.asarray(layout.offsets))


def _mixed(
    setting: Setting, fold: Prepared, alone: bool, band: Band, shrinkage: Array, weights: Array
) -> Structured:
    S, components = fold.sample.S, fold.sample.components
    if alone:  # of the same shape, without the cost of reading every base
        target = Structured(S[:, :1], None if components is None else jnp.zeros_like(components))
    else:
        target = mixture.blend(fold.ingredients, setting.parts, weights)
    margin = jnp.where(fold.held_out.m == 0, MARGIN, 1).astype(S.dtype)
    band, loadings = toward(band, target._replace(band=margin * target.band), shrinkage)
    return Structured(banded.widen(band, S.shape[1]), loadings)


def _fold_terms(
    setting: Setting, fold: Prepared, x: Array, frame: Frame, *flags: Any, **known: bool
) -> tuple[Any, ...]:
    """How many rows a fold holds out, then its terms of a `Trial`, summed over those rows.

    The flags ``alone`` and ``gradient`` are traced, so that one program serves a whole search. In a
    larger program or a batch, which would take both branches, they are ``known``.
    """
    alone, gradient = flags or (known["alone"], known["gradient"])
    x = loops.vary_like(x, fold)  # or shard_map would add up the gradients of all its data sets
    choice, decode_backward = jax.vjp(lambda x: _decode(setting, x, frame, alone), x)
    m, _, rows, products = fold.held_out
    if rows is not None:
        held_out = fold.held_out._replace(rows=frame.rows * rows)
    else:
        held_out = fold.held_out._replace(products=frame.rows * products)
    scoring = jax.tree.map(functools.partial(jnp.where, alone), fold.scoring_alone, fold.scoring)
    at_lambda0 = functools.partial(thresholded, setting, fold)

    def if_weighted(f: Callable[[], Band]) -> Band:
        zeros = jnp.zeros_like(fold.sample.S[:, : setting.layout.width])
        return loops.cond(choice.shrinkage < 1, f, lambda: zeros)

    def with_mix(use: Callable[[Callable[..., Structured]], Any]) -> Any:
        paper, whole = (functools.partial(_mixed, setting, fold, case) for case in (True, False))
        return loops.cond(alone, lambda: use(paper), lambda: use(whole))

    def loss(matrix: Structured) -> Array:
        value = LOSSES[setting.loss](matrix, held_out, scoring, first_order=True)
        return jnp.where(value < jnp.inf, value * m, jnp.inf)

    inputs = (if_weighted(lambda: at_lambda0(choice.lambda0)), choice.shrinkage, choice.weights)
    value, loss_backward = jax.vjp(loss, with_mix(lambda mix: mix(*inputs)))

    def slopes() -> Choice:
        (by_matrix,) = loss_backward(jnp.ones_like(value))
        by_band, *others = with_mix(lambda mix: jax.vjp(mix, *inputs)[1](by_matrix))
        # λ₀ is one number, so it is cheaper to push forward than to pull back through every block.
        one = jnp.ones_like(choice.lambda0)
        moved = if_weighted(lambda: jax.jvp(at_lambda0, (choice.lambda0,), (one,))[1])
        return Choice(jnp.sum(by_band * moved), *others)

    wanted = False if gradient is False else gradient & (m > 0) & (value < jnp.inf)
    found = loops.cond(wanted, slopes, lambda: jax.tree.map(jnp.zeros_like, choice))
    return m, choice, value, decode_backward(found)[0], found.weights


def evaluate(
    problem: Problem, x: Any, frame: Frame, stepper: Stepper, gradient: bool = True
) -> Trial:
    """The loss over all held-out rows; infinite if any fold, or the full fit, is indefinite."""
    stepper.tick()
    batched = stepper.wide or not stepper.eager
    known: Any = {"alone": frame.alone, "gradient": gradient} if batched else {}
    flags = () if known else (np.bool_(frame.alone), np.bool_(gradient))
    shared: Any = (x, frame.replace(alone=False), *flags)
    one = compiled(_fold_terms)
    rows, choices, *terms = stepper.gather(
        lambda fold: one(problem.setting, fold, *shared, **known), problem.folds
    )
    return Trial(x, member(choices, 0), *(term.sum(axis=0) / rows.sum() for term in terms))


def losses_of(problem: Problem, vectors: Any, frames: Frame, stepper: Stepper) -> Trial:
    """The trials of some stacked candidates, without gradients."""

    def one(candidate: tuple[Any, Frame]) -> Trial:
        return evaluate(problem, *candidate, stepper, gradient=False)

    return stepper.across(one, (vectors, frames), problem.members)


def as_function(problem: Problem, frame: Frame) -> Callable[[Array], Array]:
    """The loss, for optimisers that call it themselves."""

    def forward(x: Array) -> tuple[Array, Array]:
        folds = problem.folds
        if isinstance(folds, list):
            folds = jax.tree.map(lambda *xs: jnp.stack(xs), *folds)
        trial = evaluate(
            problem._replace(folds=folds),
            x,
            frame,
            Traced(BANDS_AT_WORK * problem.whole.sample.S.size),
        )
        return trial.loss, trial.gradient

    loss = jax.custom_vjp(lambda x: forward(x)[0])
    loss.defvjp(forward, lambda gradient, scale: (scale * gradient,))
    return loss
