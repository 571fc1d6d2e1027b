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
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import Scalar, static
from jaxcov._targets import mixture
from jaxcov._targets.parts import Parts
from jaxcov._tuning.losses import LOSSES
from jaxcov._tuning.prepared import Prepared

# The least weight of the diagonal, by bytes in a float. Rounding moves the eigenvalues of a
# correlation matrix by some tens of its unit, and they must stay above zero.
FLOOR = {4: 1e-5, 8: 1e-13}
# The fit to all rows must stay definite with this share of the target. One that only just passes
# has an eigenvalue near zero, which no fold has seen and new rows would pay for.
MARGIN = 0.8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """What every fold's loss is a function of. Tables of nearby shapes have the same static part.

    Attributes:
        p: The columns of the whole table, on which the thresholds depend.
        shrinkage: The value to hold it at, or ``None`` to choose it.
        weights: Likewise for the weights of the parts.
    """

    p: Any
    shrinkage: Scalar | None
    weights: Any
    parts: Parts = static()
    layout: AnyLayout = static()
    rule: str | Rule = static()
    loss: str = static()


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
    alone: bool = static()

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


def _decode(objective: Objective, x: Array, frame: Frame, alone: Any) -> Choice:
    blocks = frame.blocks * x[1] ** 2
    parts = frame.parts * x[2:] ** 2 if len(x) > 2 else frame.parts
    total = jnp.sum(parts)
    shrinkage = jnp.where(
        blocks == 0, 1, frame.floor + (1 - frame.floor) * total / (blocks + total)
    )
    if objective.loss == "frobenius":
        shrinkage = jnp.where(alone, 0, shrinkage)
    if objective.shrinkage is not None:
        held = jnp.logical_or(jnp.logical_not(alone), len(objective.parts) == 1)
        shrinkage = jnp.where(held, jnp.asarray(objective.shrinkage, x.dtype), shrinkage)
    weights = parts / total
    if len(x) > 2:
        lifted = frame.floor / jnp.maximum(shrinkage, nonzero(frame.floor))
        weights = (1 - lifted) * weights + jnp.where(jnp.arange(len(parts)) == 0, lifted, 0)
    return Choice(jnp.exp(x[0]), shrinkage, weights)


def thresholded(objective: Objective, fold: Prepared, lambda0: Array) -> Band:
    """The paper's estimate on a fold's training rows."""
    sample, layout = fold.sample, objective.layout
    multipliers = thresholding.judge(
        fold.blocks, lambda0, sample.n, objective.p, objective.rule
    ).multiplier
    return thresholding.multiply_blocks(sample.S, multipliers, layout, jnp.asarray(layout.offsets))


def _mixed(
    objective: Objective, fold: Prepared, alone: bool, band: Band, shrinkage: Array, weights: Array
) -> Structured:
    S, loadings = fold.sample.S, fold.sample.loadings
    if alone:  # of the same shape, without the cost of reading every base
        target = Structured(S[:, :1], None if loadings is None else jnp.zeros_like(loadings))
    else:
        target = mixture.blend(fold.built, fold.sample.space, objective.parts, weights)
    margin = jnp.where(fold.held_out.m == 0, MARGIN, 1).astype(S.dtype)
    band, loadings = toward(band, target._replace(band=margin * target.band), shrinkage)
    return Structured(banded.widen(band, S.shape[1]), loadings)


@compiled
def fold_terms(
    objective: Objective, fold: Prepared, x: Array, frame: Frame, *flags: Any, **known: bool
) -> tuple[Any, ...]:
    """How many rows a fold holds out, then its terms of a `Trial`, summed over those rows.

    The flags ``alone`` and ``gradient`` are traced, so that one program serves a whole search. In a
    larger program or a batch, which would take both branches, they are ``known``.
    """
    alone, gradient = flags or (known["alone"], known["gradient"])
    x = loops.vary_like(x, fold)  # or shard_map would add up the gradients of all its data sets
    choice, decode_backward = jax.vjp(lambda x: _decode(objective, x, frame, alone), x)
    m, _, rows, products = fold.held_out
    if rows is not None:
        held_out = fold.held_out._replace(rows=frame.rows * rows)
    else:
        held_out = fold.held_out._replace(products=frame.rows * products)
    scoring = jax.tree.map(functools.partial(jnp.where, alone), fold.scoring_alone, fold.scoring)
    at_lambda0 = functools.partial(thresholded, objective, fold)

    def if_weighted(f: Callable[[], Band]) -> Band:
        zeros = jnp.zeros_like(fold.sample.S[:, : objective.layout.width])
        return loops.cond(choice.shrinkage < 1, f, lambda: zeros)

    def with_mix(use: Callable[[Callable[..., Structured]], Any]) -> Any:
        paper, whole = (functools.partial(_mixed, objective, fold, case) for case in (True, False))
        return loops.cond(alone, lambda: use(paper), lambda: use(whole))

    def loss(matrix: Structured) -> Array:
        space = objective.layout.space
        value = LOSSES[objective.loss](
            matrix, held_out, scoring, first_order=True, patches=space.copies if space else 1
        )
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
