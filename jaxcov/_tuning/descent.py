"""Gradient descent in λ₀, the shrinkage and the weights together."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._tuning.control import Flag, member, pick
from jaxcov._tuning.objective import Choice, Objective, Parametrization, Prepared, Trial
from jaxcov._tuning.optimizers import Move, Optimizer, default_optimizer
from jaxcov._tuning.problem import Problem, Scorer, as_function
from jaxcov._tuning.result import Path

_MAX_STEPS = 70
# It stops after this many steps without this gain in loss.
_PATIENCE = 3
_LEAST_GAIN = 2e-4
# A gradient below this counts as zero.
_FLAT = 1e-3
# The most that any number moves in one step of the default optimiser.
_STEP = 2.0
# The range of λ₀, and the largest size of any other number.
_LEAST_LAMBDA0 = 1e-3
_LARGEST = 1e6


class Descent(NamedTuple):
    """The state of a descent.

    Attributes:
        step: How many steps it has taken.
        following: The vector to try next.
        accepted: Where the optimiser stands.
        best: The best trial so far.
        memory: The optimiser's state, until the descent has ended.
        history: The points that were accepted. The last of them fills the rest.
        mark: The loss at the last real gain.
        stalled: How many steps ago that was.
        settled: Whether the gradient has vanished, or the minimum has been overshot.
    """

    step: AnyArray
    following: AnyArray
    accepted: Trial
    best: Trial
    memory: PyTree
    history: Path
    mark: AnyArray
    stalled: AnyArray
    settled: AnyArray

    @property
    def is_running(self) -> Flag:
        """Whether to take another step."""
        return (self.step < _MAX_STEPS) & (self.stalled < _PATIENCE)

    @property
    def converged(self) -> AnyArray:
        """Whether it came to rest at a minimum, or at the edge of definiteness."""
        return self.settled & (self.stalled >= _PATIENCE)


class _Loss(NamedTuple):
    """The arguments of `as_function`."""

    objective: Objective
    members: Prepared | list[Prepared]
    parametrization: Parametrization


@lightly_compiled
def _move(loss: _Loss | None, trial: Trial, memory: PyTree, *, optimizer: Optimizer) -> Move:
    function = (
        None if loss is None else as_function(loss.objective, loss.members, loss.parametrization)
    )
    x, value, gradient = map(jnp.asarray, (trial.vector, trial.loss, trial.gradient))
    return optimizer.step(x, memory, value, gradient, function)


@lightly_compiled
def _blank_memory(x: AnyArray, *, optimizer: Optimizer) -> PyTree:
    """The optimiser's first state, with no weak types, so that every step has the same program."""
    memory = optimizer.start(jnp.asarray(x))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), memory)


def _tamed(xp: ModuleType, change: AnyArray, gradient: AnyArray, is_first: Flag) -> AnyArray:
    """L-BFGS assumes positive curvature, which squares do not always have, and starts blind."""
    change = xp.where(xp.sum(change * gradient) > 0, -change, change)
    first_excess = xp.sqrt(xp.sum(change * change)) / min(_STEP, math.sqrt(len(change)) / 8)
    later_excess = xp.maximum(xp.max(xp.abs(change)) / _STEP, 1)
    return change / xp.where(is_first & (first_excess > 0), first_excess, later_excess)


def _clipped(xp: ModuleType, x: AnyArray) -> AnyArray:
    highest = np.full(len(x), _LARGEST, x.dtype)
    lowest = -highest
    lowest[0] = math.log(_LEAST_LAMBDA0)
    highest[0] = math.log(_LARGEST)
    return xp.clip(x, lowest, highest)


def _start(objective: Objective, vector: AnyArray, optimizer: Optimizer) -> Descent:
    worst = np.asarray(np.inf, vector.dtype)
    weights = np.zeros(len(objective.parts), vector.dtype)
    choice = Choice(lambda0=worst, shrinkage=worst, weights=weights)
    untried = Trial(vector, choice, loss=worst, gradient=0 * vector, slopes=weights)
    empty = np.full(_MAX_STEPS, worst)
    return Descent(
        step=np.zeros((), np.int32),
        following=vector,
        accepted=untried,
        best=untried,
        memory=_blank_memory(vector, optimizer=optimizer),
        history=Path(empty, empty, empty),
        mark=worst,
        stalled=np.zeros((), np.int32),
        settled=np.asarray(False),
    )


def _descent(
    scorer: Scorer, parametrization: Parametrization, vector: AnyArray, *, given: Optimizer | None
) -> Descent:
    """Descend with the optimiser that is ``given``, or else the default."""
    folds, objective, control = scorer
    xp = control.xp
    is_default = given is None
    optimizer = given or default_optimizer()
    # The default never calls the loss itself.
    loss = None if is_default else _Loss(objective, folds.members, parametrization)

    def step(state: Descent) -> Descent:
        x = state.following
        is_first = state.step == 0
        trial = scorer.trial(x, parametrization, gradient=True)
        move = _move(loss, trial, state.memory, optimizer=optimizer)
        change = xp.asarray(move.change)
        if is_default:
            change = _tamed(xp, change, trial.gradient, is_first)
        ahead = _clipped(xp, x + change)
        # Uphill, or past the edge of definiteness where there is no gradient, it goes back.
        back = 0.3 * x + 0.7 * state.accepted.vector
        taken = xp.isfinite(trial.loss) & xp.all(xp.isfinite(ahead))
        if is_default:
            taken &= trial.loss <= state.accepted.loss

        is_best = is_first | (trial.loss < state.best.loss)
        point = Path(trial.choice.lambda0, trial.choice.shrinkage, trial.loss)
        from_now_on = np.arange(_MAX_STEPS) >= state.step
        gained = trial.loss < state.mark - _LEAST_GAIN
        overshot = trial.loss > state.best.loss + _LEAST_GAIN / 10
        return Descent(
            step=state.step + 1,
            following=pick(xp, taken, ahead, back),
            accepted=pick(xp, taken, trial, state.accepted),
            best=pick(xp, is_best, trial, state.best),
            memory=control.choose(taken, move.memory, state.memory),
            history=pick(xp, from_now_on & (taken | is_best), point, state.history),
            mark=xp.where(gained, trial.loss, state.mark),
            stalled=xp.where(gained, 0, state.stalled + 1),
            settled=state.settled | overshot | xp.all(xp.abs(trial.gradient) < _FLAT),
        )

    end = control.while_loop(
        lambda state: state.is_running, step, _start(objective, vector, optimizer)
    )
    return end._replace(memory=None)


def descend(problem: Problem, parametrization: Parametrization, lambda0: AnyArray) -> Descent:
    """Descend from this λ₀ and the frame's own weights, until the loss stops falling."""
    end = problem.run(
        _descent, parametrization, problem.vector(lambda0), given=problem.spec.optimizer
    )
    if is_traced(end.step):
        return end
    return end._replace(history=member(end.history, slice(int(end.step))))
