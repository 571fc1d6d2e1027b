"""Setting to zero the weights that an estimate can do without."""

from typing import Any

import jax
import numpy as np

from jaxcov._tuning.control import Stepper, pick
from jaxcov._tuning.objective import Frame, Trial, evaluate
from jaxcov._tuning.problem import Problem

# Weights that have fallen below these shares of their start are tried at zero.
_SLIGHT = (1.0, 0.2, 0.02)
# How much of the loss may be given up for a simpler estimate: far less than the folds can tell.
_SPARE = 3e-4


def pruned(problem: Problem, best: Trial, frame: Frame, stepper: Stepper) -> tuple[Trial, Frame]:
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
