"""Where the descents in the target's weights begin."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcov._targets.parts import VARIANCES
from jaxcov._tuning.control import Stepper
from jaxcov._tuning.objective import Frame, Trial, evaluate, frame_of, losses_of, vector_of
from jaxcov._tuning.problem import Problem

# The first guesses give each part a weight that keeps its roughness below one of these.
_SMOOTHNESS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8)
# The odds with which the blocks may join the target, and the share of its start that each part then
# gets back.
_BLOCK_STARTS = (0.3, 0.02)
_REVIVAL = 0.2
# A tenth of what a part as large as the estimate has, in the units of the loss.
_LEAST_TRACE = 0.05


def _try(problem: Problem, vector: Any, frames: Sequence[Frame], stepper: Stepper) -> Trial:
    """The vector's trial in each frame, stacked, without gradients."""
    stacked = jax.tree.map(lambda *xs: stepper.xp.stack(xs), *frames)
    return losses_of(problem, stepper.xp.stack([vector] * len(frames)), stacked, stepper)


def scales_of_parts(problem: Problem, vector: Any, stepper: Stepper) -> Any:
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


def with_blocks(problem: Problem, best: Trial, frame: Frame, stepper: Stepper) -> tuple[Frame, Any]:
    """A frame that adds the blocks to the best target without them, and whether they help."""
    xp, vector = stepper.xp, vector_of(problem, stepper.xp, best.choice.lambda0)
    weights = np.array(_BLOCK_STARTS, problem.dtype)
    frames = [frame_of(problem, xp, weight, best.choice.weights) for weight in weights]
    losses = _try(problem, vector, frames, stepper).loss
    # Parts that had died out may be just what the blocks need.
    revived = best.choice.weights + _REVIVAL * frame.parts
    helps = losses.min() < best.loss
    return frame_of(problem, xp, xp.asarray(weights)[losses.argmin()], revived), helps
