"""`Problem`: the folds and their loss, as the stages of the search see them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._columns.points import Sites
from jaxcov._estimate import assembly
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._tuning.control import Control, InProgram, member, stack
from jaxcov._tuning.folds import Folds, Stacked
from jaxcov._tuning.objective import Frame, Objective, Trial, fold_terms
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.prepared import prepare, untrained
from jaxcov._tuning.spec import BANDS_AT_WORK, Spec


def _trial(objective: Objective, folds: Folds, x: Any, frame: Frame, gradient: bool) -> Trial:
    known: Any = {"alone": frame.alone, "gradient": gradient} if folds.batched else {}
    flags = () if known else (np.bool_(frame.alone), np.bool_(gradient))
    shared: Any = (x, frame.replace(alone=False), *flags)
    rows, choices, *terms = folds.gather(lambda fold: fold_terms(objective, fold, *shared, **known))
    return Trial(x, member(choices, 0), *(term.sum(axis=0) / rows.sum() for term in terms))


def as_function(objective: Objective, members: Any, frame: Frame) -> Callable[[Array], Array]:
    """The loss on the members of some `Folds`, for optimisers that call it themselves."""

    def forward(x: Array) -> tuple[Array, Array]:
        stacked = stack(jnp, members) if isinstance(members, list) else members
        folds = Stacked(stacked, BANDS_AT_WORK * stacked.sample.S[0].size)
        trial = _trial(objective, folds, x, frame, gradient=True)
        return trial.loss, trial.gradient

    loss = jax.custom_vjp(lambda x: forward(x)[0])
    loss.defvjp(forward, lambda gradient, scale: (scale * gradient,))
    return loss


class Problem:
    """What to minimise, and with what. No gradient flows through it to the data.

    Attributes:
        folds: Each is `Prepared`.
        whole: The first of them, through which gradients do flow.
        has_blocks: Whether the blocks may join a target. Scattered sites follow each other in
            another order in a patch than in the whole, so their blocks there tell nothing.
        drifting: Whether neighbouring rows were found to be dependent.
    """

    def __init__(
        self,
        spec: Spec,
        patches: Patches,
        control: Control,
        folds: Folds,
        drifting: Any = np.False_,
    ) -> None:
        self.spec, self.control, self.xp, self.drifting = spec, control, control.xp, drifting
        scattered = isinstance(spec.space, Sites) and spec.space.coordinates.shape[1] > 1
        self.has_blocks = not scattered or patches.space == spec.space
        objective, options, whole = spec.objective(patches), spec.shapeless, folds.first.sample
        gaps = whole.counts is not None and whole.counts.ndim
        unchecked = (
            folds.gather(lambda x: lightly_compiled(untrained)(x.sample)).any(0) if gaps else None
        )
        shared = (whole.S, patches, unchecked, options)
        self.folds = folds.map_both(
            lambda fold: prepare(fold, *shared, parts=objective.parts, loss=spec.loss),
            lambda fold: compiled(assembly.measure)(fold.sample, options, layout=objective.layout),
            lambda rest, blocks: rest._replace(blocks=blocks),
        )
        self.objective, self.whole, self.dtype = objective, self.folds.first, whole.S.dtype
        if isinstance(control, InProgram):
            self.objective, self.folds = lax.stop_gradient((self.objective, self.folds))

    def vector(self, lambda0: Any) -> Any:
        """The vector with this λ₀, and ones."""
        count, held = len(self.objective.parts), self.objective.weights is not None
        ones = np.ones(1 if held or count == 1 else 1 + count, self.dtype)
        return self.xp.append(self.xp.log(lambda0), ones)

    def frame(self, blocks: Any, parts: Any, alone: bool = False) -> Frame:
        """A frame whose vector of ones gives the parts, together, a weight of 1 to the blocks'."""
        cast = functools.partial(self.xp.asarray, dtype=self.dtype)
        scales = cast(parts / self.xp.sum(parts))
        return Frame(cast(blocks), scales, cast(self.spec.floor), cast(1), alone)

    def paper_frame(self, shrinkage: Any) -> Frame:
        """The frame in which a vector of ones is the paper's estimator with this shrinkage."""
        odds = (1 - shrinkage) / self.xp.maximum(shrinkage - self.spec.floor, 1e-12)
        return self.frame(odds, np.arange(len(self.objective.parts)) == 0, alone=True)

    def evaluate(self, x: Any, frame: Frame, gradient: bool = True) -> Trial:
        """The loss over all held-out rows; infinite if any fold, or the whole, is indefinite."""
        self.control.tick(1)
        return _trial(self.objective, self.folds, x, frame, gradient)

    def evaluate_all(self, vectors: Any, frames: Frame) -> Trial:
        """The trials of some stacked candidates, without gradients."""
        return self.folds.across(
            lambda one: self.evaluate(one[0], one[1], False), (vectors, frames)
        )

    def in_each(self, frames: Sequence[Frame], x: Any) -> Any:
        """One vector's loss in each of these frames."""
        return self.evaluate_all(self.xp.stack([x] * len(frames)), stack(self.xp, frames)).loss
