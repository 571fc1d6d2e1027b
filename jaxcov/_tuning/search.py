"""The search on one set of folds: the paper's estimator first, then the whole target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcov._runtime.tracing import is_traced
from jaxcov._tuning.control import Stepper, pick
from jaxcov._tuning.descent import Descent, descend
from jaxcov._tuning.objective import (
    Choice,
    Frame,
    Trial,
    evaluate,
    frame_of,
    paper_frame,
    vector_of,
)
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.problem import Prepared, Problem
from jaxcov._tuning.pruning import pruned
from jaxcov._tuning.scan import Path, lowest, scan
from jaxcov._tuning.starts import scales_of_parts, with_blocks

# The floor binds if doubling it costs this much.
_BINDING = 0.005


class Found(NamedTuple):
    """The outcome of a search."""

    choice: Choice
    loss: Any
    curve: Path
    history: Path
    converged: Any
    floor_binds: Any


def _with_target(
    problem: Problem, lambda0: Any, optimizer: Optimizer | None, stepper: Stepper
) -> tuple[Descent, Frame]:
    """The target by itself, and then everything together if the blocks can add to it.

    Were they there from the start, the blocks would take all the weight before the target had found
    its shape, and leave it no gradient to do so.
    """
    xp, setting, vector = stepper.xp, problem.setting, vector_of(problem, stepper.xp, lambda0)
    frame = frame_of(problem, xp, 0, scales_of_parts(problem, vector, stepper))
    if setting.shrinkage is not None:
        return descend(problem, frame, vector, optimizer, stepper), frame
    alone = descend(problem, frame, vector, optimizer, stepper)
    joint_frame, helps = with_blocks(problem, alone.best, frame, stepper)
    if stepper.eager and not helps:
        return alone, frame
    joint = descend(problem, joint_frame, vector, optimizer, stepper, wanted=helps)
    better = joint.best.loss < alone.best.loss
    if stepper.eager:
        return (joint, joint_frame) if better else (alone, frame)
    return pick(xp, better, (joint, joint_frame), (alone, frame))


def _floor_binds(problem: Problem, best: Trial, frame: Frame, stepper: Stepper) -> Any:
    """Whether a wider float type would do better."""
    if problem.dtype != np.float32 or not problem.floor:
        return np.False_
    if stepper.eager and best.choice.shrinkage * best.choice.weights[0] > 2 * problem.floor:
        return np.False_
    raised = evaluate(problem, best.vector, frame.replace(floor=2 * frame.floor), stepper, False)
    return raised.loss > best.loss + _BINDING


def _scores_alike(fold: Prepared) -> Any:
    both = (fold.scoring.scored, fold.scoring_alone.scored)
    return jnp.array_equal(*both) if is_traced(both) else np.array_equal(*both)


def search(problem: Problem, optimizer: Optimizer | None, stepper: Stepper) -> Found:
    """The best λ₀, shrinkage and weights. No gradient flows through the choice."""
    xp, problem = stepper.xp, problem if stepper.eager else lax.stop_gradient(problem)
    curve = scan(problem, stepper)
    lambda0, shrinkage, _ = lowest(curve)
    frame, vector = paper_frame(problem, xp, shrinkage), vector_of(problem, xp, lambda0)
    paper = descend(problem, frame, vector, optimizer, stepper)
    descent, best = paper, paper.best
    if len(problem.setting.parts) > 1:
        descent, frame = _with_target(problem, paper.best.choice.lambda0, optimizer, stepper)
        best, frame = pruned(problem, descent.best, frame, stepper)
    floor_binds = _floor_binds(problem, best, frame, stepper)

    # With no weight on the blocks the loss is flat in λ₀. The useful one is the paper's own.
    choice, loss = best.choice, best.loss
    choice = choice._replace(
        lambda0=xp.where(choice.shrinkage == 1, paper.best.choice.lambda0, choice.lambda0)
    )
    if problem.setting.shrinkage is None and problem.setting.weights is None:
        # Never worse than the paper's estimator, where both were scored on the same columns.
        same = stepper.gather(_scores_alike, problem.folds).all()
        choice, loss = pick(
            xp,
            same & (paper.best.loss < loss),
            (paper.best.choice, paper.best.loss),
            (choice, loss),
        )
    # The history ends at the choice, and leaves out the last gains if they were given up for it.
    end = Path(choice.lambda0, choice.shrinkage, loss)
    history = jax.tree.map(xp.append, descent.history, end)
    history = pick(xp, history.loss <= loss, end, history)
    return Found(choice, loss, curve, history, descent.converged, floor_binds)


class Searched(NamedTuple):
    """What a search found, and what `advice.diagnose` makes of it."""

    found: Found
    by_distance: tuple[Any, Any]
