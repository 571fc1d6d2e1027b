"""Gradient descent in λ₀, the shrinkage and the weights together."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.tracing import is_traced
from jaxcov._tuning.control import member, pick
from jaxcov._tuning.objective import Choice, Frame, Objective, Trial
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.problem import Problem, as_function
from jaxcov._tuning.scan import Path

_MAX_STEPS = 70
# It stops after this many steps without this gain in loss.
_PATIENCE = 3
_LEAST_GAIN = 2e-4
# A gradient below this counts as zero.
_FLAT = 1e-3
# The most that any number moves in one step of the default optimiser.
_STEP = 2.0
_LOG_LAMBDA0 = (math.log(1e-3), math.log(1e6))
_LARGEST = 1e6


class Descent(NamedTuple):
    """The state of a descent."""

    step: Any
    following: Any  # the vector to try next
    accepted: Trial  # where the optimiser stands
    best: Trial
    memory: Any  # the optimiser's state
    history: Path
    mark: Any  # the loss at the last real gain
    stalled: Any  # steps since then
    settled: Any  # whether the gradient vanished or the minimum was overshot

    @property
    def converged(self) -> Any:
        """Whether it came to rest at a minimum, or at the edge of definiteness."""
        return self.settled & (self.stalled >= _PATIENCE)


@functools.cache
def _default_optimizer() -> Optimizer:
    """L-BFGS's directions. The descent shortens a step that goes uphill, in place of a search."""
    import optax  # slow to import, and only tuning needs it

    return Optimizer(optax.chain(optax.scale_by_lbfgs(20), optax.scale(-1.0)), "default")


@lightly_compiled
def _move(
    context: tuple[Objective, Any, Frame] | None, trial: Trial, memory: Any, *, optimizer: Optimizer
) -> tuple[Array, Any]:
    objective = None if context is None else as_function(*context)
    return optimizer.step(trial.vector, memory, trial.loss, trial.gradient, objective)


@lightly_compiled
def _blank_memory(x: Array, *, optimizer: Optimizer) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), optimizer.start(x))


def _tamed(xp: Any, move: Any, gradient: Any, first: Any) -> Any:
    """L-BFGS assumes positive curvature, which squares do not always have, and starts blind."""
    move = xp.where(xp.sum(move * gradient) > 0, -move, move)
    length = xp.sqrt(xp.sum(move * move)) / min(_STEP, math.sqrt(len(move)) / 8)
    return move / xp.where(
        first & (length > 0), length, xp.maximum(xp.max(xp.abs(move)) / _STEP, 1)
    )


def descend(problem: Problem, frame: Frame, lambda0: Any) -> Descent:
    """Descend from this λ₀ and the frame's own weights, until the loss stops falling."""
    xp, start, optimizer = problem.xp, problem.vector(lambda0), problem.spec.optimizer
    chosen = optimizer or _default_optimizer()
    lower, upper = np.array(
        [_LOG_LAMBDA0] + [(-_LARGEST, _LARGEST)] * (len(start) - 1), start.dtype
    ).T
    # The default never calls the loss itself.
    context = (problem.objective, problem.folds.members, frame) if optimizer else None

    def step(state: Descent) -> Descent:
        x, first = state.following, state.step == 0
        trial = problem.evaluate(x, frame)
        move, memory = _move(context, trial, state.memory, optimizer=chosen)
        move = (
            xp.asarray(move) if optimizer else _tamed(xp, xp.asarray(move), trial.gradient, first)
        )
        ahead, value = xp.clip(x + move, lower, upper), trial.loss
        taken = xp.isfinite(value) & xp.all(xp.isfinite(ahead))
        if not optimizer:
            taken &= value <= state.accepted.loss
        later = (np.arange(_MAX_STEPS) >= state.step) & (taken | first | (value < state.best.loss))
        gained, flat = value < state.mark - _LEAST_GAIN, xp.all(xp.abs(trial.gradient) < _FLAT)
        return Descent(
            step=state.step + 1,
            # Uphill, or past the edge of definiteness where there is no gradient: go back.
            following=pick(xp, taken, ahead, 0.3 * x + 0.7 * state.accepted.vector),
            accepted=pick(xp, taken, trial, state.accepted),
            best=pick(xp, first | (value < state.best.loss), trial, state.best),
            memory=pick(xp, taken, memory, state.memory),
            history=pick(xp, later, Path(*trial.choice[:2], value), state.history),
            mark=xp.where(gained, value, state.mark),
            stalled=xp.where(gained, 0, state.stalled + 1),
            settled=state.settled | (value > state.best.loss + _LEAST_GAIN / 10) | flat,
        )

    worst, zero = np.asarray(np.inf, start.dtype), np.int32(0)
    weights = np.zeros(len(problem.objective.parts), start.dtype)
    blank = Trial(start, Choice(worst, worst, weights), worst, 0 * start, weights)
    history = Path(*np.full((3, _MAX_STEPS), worst))
    memory = _blank_memory(start, optimizer=chosen)
    state = Descent(zero, start, blank, blank, memory, history, worst, zero, np.False_)
    state = problem.control.repeat(
        lambda s: (s.step < _MAX_STEPS) & (s.stalled < _PATIENCE), step, state
    )
    return state._replace(
        history=member(state.history, slice(None if is_traced(state.step) else state.step))
    )
