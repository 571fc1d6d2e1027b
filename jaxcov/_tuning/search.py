"""The search on one set of folds: the paper's estimator first, then the whole target."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcov._runtime.stepping import Stepper, pick
from jaxcov._runtime.tracing import is_traced
from jaxcov._targets.parts import VARIANCES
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
from jaxcov._tuning.scan import Path, lowest, scan

# The first guesses give each part a weight that keeps its roughness below one of these.
_SMOOTHNESS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8)
# The odds with which the blocks may join the target, and the share of its start that each part then
# gets back.
_BLOCK_STARTS = (0.3, 0.02)
_REVIVAL = 0.2
# Weights that have fallen below these shares of their start are tried at zero.
_SLIGHT = (1.0, 0.2, 0.02)
# How much of the loss may be given up for a simpler estimate: far less than the folds can tell.
_SPARE = 3e-4
# A tenth of what a part as large as the estimate has, in the units of the loss.
_LEAST_TRACE = 0.05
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


def _try(problem: Problem, vector: Any, frames: Sequence[Frame], stepper: Stepper) -> Trial:
    """The vector's trial in each frame, stacked, without gradients."""

    def one(_: None, frame: Frame) -> tuple[None, Trial]:
        return None, evaluate(problem, vector, frame, stepper, gradient=False)

    return stepper.sweep(one, None, jax.tree.map(lambda *xs: stepper.xp.stack(xs), *frames))[1]


def _scales(problem: Problem, vector: Any, stepper: Stepper) -> Any:
    """Weights that give all parts an equal share of ``tr(Σ⁻¹ Σ)``, so that all are equally steep.

    That needs a ``Σ`` of about the right smoothness. A taper lifts the least eigenvalues of smooth
    data by about its width to the power -3, which gives some guesses to pick from.
    """
    xp, setting = stepper.xp, problem.setting
    if setting.weights is not None:
        return xp.asarray(setting.weights)
    level = xp.exp(-xp.asarray(problem.whole.inflation))
    if setting.loss != "likelihood":
        return level
    roughness = np.array([max(part.width**-3.0, 1e-9) for part in setting.parts], level.dtype)
    guesses = [
        level * np.minimum(bound / roughness, 1)
        for bound in _SMOOTHNESS
        if bound > problem.floor / 50
    ]
    trials = _try(problem, vector, [frame_of(problem, xp, 0, x) for x in guesses], stepper)
    frame = frame_of(problem, xp, 0, xp.stack(guesses)[trials.loss.argmin()])
    traces = evaluate(problem, vector, frame.replace(rows=0 * frame.rows), stepper).slopes
    # A part that is nearly absent from this data must not take all the weight for that.
    variances = np.array([part.base.family in VARIANCES for part in setting.parts])
    least = xp.maximum(xp.where(variances, traces[0], 0), _LEAST_TRACE)
    scales = xp.where((traces > 0) & (frame.parts > 0), 1 / xp.maximum(traces, least), 0)
    return xp.where(xp.sum(scales) > 0, scales, frame.parts)


def _with_blocks(
    problem: Problem, best: Trial, frame: Frame, stepper: Stepper
) -> tuple[Frame, Any]:
    """A frame that adds the blocks to the best target without them, and whether they help."""
    xp, vector = stepper.xp, vector_of(problem, stepper.xp, best.choice.lambda0)
    weights = np.array(_BLOCK_STARTS, problem.dtype)
    frames = [frame_of(problem, xp, weight, best.choice.weights) for weight in weights]
    losses = _try(problem, vector, frames, stepper).loss
    # Parts that had died out may be just what the blocks need.
    revived = best.choice.weights + _REVIVAL * frame.parts
    helps = losses.min() < best.loss
    return frame_of(problem, xp, xp.asarray(weights)[losses.argmin()], revived), helps


def _with_target(
    problem: Problem, lambda0: Any, optimizer: Optimizer | None, stepper: Stepper
) -> tuple[Descent, Frame]:
    """The target by itself, and then everything together if the blocks can add to it.

    Were they there from the start, the blocks would take all the weight before the target had found
    its shape, and leave it no gradient to do so.
    """
    xp, setting, vector = stepper.xp, problem.setting, vector_of(problem, stepper.xp, lambda0)
    frame = frame_of(problem, xp, 0, _scales(problem, vector, stepper))
    if setting.shrinkage is not None:
        return descend(problem, frame, vector, optimizer, stepper), frame
    alone = descend(problem, frame, vector, optimizer, stepper)
    joint_frame, helps = _with_blocks(problem, alone.best, frame, stepper)
    if stepper.eager and not helps:
        return alone, frame
    joint = descend(problem, joint_frame, vector, optimizer, stepper, wanted=helps)
    better = joint.best.loss < alone.best.loss
    if stepper.eager:
        return (joint, joint_frame) if better else (alone, frame)
    return pick(xp, better, (joint, joint_frame), (alone, frame))


def _simplified(
    problem: Problem, best: Trial, frame: Frame, stepper: Stepper
) -> tuple[Trial, Frame]:
    """The best trial without whatever it can spare: the blocks, factors, and slight parts.

    Each costs the user something: width, density, or a line in the summary.
    """
    xp, setting, z = stepper.xp, problem.setting, best.vector[1:]
    everything = np.ones(len(setting.parts), bool)
    cuts: list[Any] = [] if setting.shrinkage is not None else [(np.False_, everything)]
    if len(z) > 1:
        ranks = np.array([part.base.factors for part in setting.parts])
        size = z[1:] ** 2 / xp.sum(frame.parts * z[1:] ** 2)
        cuts += [(np.True_, ranks <= most) for most in np.unique(ranks)[:-1]]
        cuts += [(np.True_, size >= bound) for bound in _SLIGHT]

    def cut(state: tuple[Trial, Frame], keep: tuple[Any, Any]) -> tuple[Any, None]:
        frame = state[1]
        frame = frame.replace(
            blocks=xp.where(keep[0], frame.blocks, 0), parts=xp.where(keep[1], frame.parts, 0)
        )
        if stepper.eager and jax.tree.all(jax.tree.map(np.array_equal, frame, state[1])):
            return state, None
        trial = evaluate(problem, best.vector, frame, stepper, gradient=False)
        return pick(xp, trial.loss <= best.loss + _SPARE, (trial, frame), state), None

    if not cuts:
        return best, frame
    return stepper.sweep(cut, (best, frame), jax.tree.map(lambda *xs: xp.stack(xs), *cuts))[0]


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
        best, frame = _simplified(problem, descent.best, frame, stepper)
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
