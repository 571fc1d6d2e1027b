"""Minimise the cross-validated loss over λ₀, the shrinkage and the weights, using gradients."""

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
# The optimisation stops after _PATIENCE steps that together reduce the loss by less than
# _MIN_IMPROVEMENT.
_PATIENCE = 3
_MIN_IMPROVEMENT = 2e-4
# A gradient below this counts as zero.
_GRADIENT_TOLERANCE = 1e-3
# The largest change of any parameter in one step of the default optimiser.
_MAX_STEP_SIZE = 2.0
# λ₀ is kept between these two bounds. The upper one also bounds the other parameters' magnitudes.
_MIN_LAMBDA0 = 1e-3
_MAX_PARAMETER = 1e6


class Descent(NamedTuple):
    """The state of the optimisation loop that minimises the cross-validated loss.

    Attributes:
        step: The number of steps taken.
        following: The parameter vector to evaluate next.
        accepted: The last evaluation that was accepted, which is the optimiser's current point.
        best: The evaluation with the lowest loss so far.
        memory: The optimiser's state, or ``None`` once the loop has ended.
        history: The accepted points, padded to a fixed length by repeating the last one.
        mark: The loss after the last improvement of more than `_MIN_IMPROVEMENT`.
        stalled: The number of steps since that improvement.
        settled: Whether the gradient has vanished, or a step has overshot the minimum.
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
        """Whether the optimiser has steps left and has recently reduced the loss."""
        return (self.step < _MAX_STEPS) & (self.stalled < _PATIENCE)

    @property
    def converged(self) -> AnyArray:
        """Whether the optimiser stopped at a minimum or at the positive definite boundary.

        At that boundary, a further step would make the covariance estimate indefinite.
        """
        return self.settled & (self.stalled >= _PATIENCE)


class _Loss(NamedTuple):
    """The arguments from which `as_function` builds the loss for an optimiser to call."""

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
def _initial_optimizer_state(x: AnyArray, *, optimizer: Optimizer) -> PyTree:
    """Return the optimiser's initial state without weak dtypes, so that a step compiles once."""
    memory = optimizer.start(jnp.asarray(x))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), memory)


def _safeguarded_step(
    xp: ModuleType, change: AnyArray, gradient: AnyArray, is_first: Flag
) -> AnyArray:
    """Return the L-BFGS step ``change``, reversed if it points uphill and limited in length.

    L-BFGS assumes positive curvature, which the loss may lack because the weights are squares of
    the parameters. The first step is rescaled to a fixed length, because L-BFGS has no estimate of
    the curvature yet.
    """
    change = xp.where(xp.sum(change * gradient) > 0, -change, change)
    first_excess = xp.sqrt(xp.sum(change * change)) / min(
        _MAX_STEP_SIZE, math.sqrt(len(change)) / 8
    )
    later_excess = xp.maximum(xp.max(xp.abs(change)) / _MAX_STEP_SIZE, 1)
    return change / xp.where(is_first & (first_excess > 0), first_excess, later_excess)


def _clipped(xp: ModuleType, x: AnyArray) -> AnyArray:
    highest = np.full(len(x), _MAX_PARAMETER, x.dtype)
    lowest = -highest
    lowest[0] = math.log(_MIN_LAMBDA0)
    highest[0] = math.log(_MAX_PARAMETER)
    return xp.clip(x, lowest, highest)


def _start(objective: Objective, vector: AnyArray, optimizer: Optimizer, folds: int) -> Descent:
    infinity = np.asarray(np.inf, vector.dtype)
    weights = np.zeros(len(objective.parts), vector.dtype)
    choice = Choice(lambda0=infinity, shrinkage=infinity, weights=weights)
    untried = Trial(
        vector,
        choice,
        loss=infinity,
        gradient=0 * vector,
        slopes=weights,
        by_fold=np.full(folds, infinity),
    )
    empty = np.full(_MAX_STEPS, infinity)
    return Descent(
        step=np.zeros((), np.int32),
        following=vector,
        accepted=untried,
        best=untried,
        memory=_initial_optimizer_state(vector, optimizer=optimizer),
        history=Path(empty, empty, empty),
        mark=infinity,
        stalled=np.zeros((), np.int32),
        settled=np.asarray(False),
    )


def _descent(
    scorer: Scorer, parametrization: Parametrization, vector: AnyArray, *, given: Optimizer | None
) -> Descent:
    """Minimise the loss from ``vector`` with the optimiser ``given`` (by default L-BFGS)."""
    folds, objective, control = scorer
    xp = control.xp
    is_default = given is None
    optimizer = given or default_optimizer()
    # The default optimiser has no line search, so it does not need the loss as a function.
    loss = None if is_default else _Loss(objective, folds.members, parametrization)

    def step(state: Descent) -> Descent:
        x = state.following
        is_first = state.step == 0
        trial = scorer.trial(x, parametrization, gradient=True)
        move = _move(loss, trial, state.memory, optimizer=optimizer)
        change = xp.asarray(move.change)
        if is_default:
            change = _safeguarded_step(xp, change, trial.gradient, is_first)
        next_vector = _clipped(xp, x + change)
        # Backtrack if the loss rose, or if the estimate is not positive definite and so has no
        # gradient.
        backtracked = 0.3 * x + 0.7 * state.accepted.vector
        is_accepted = xp.isfinite(trial.loss) & xp.all(xp.isfinite(next_vector))
        if is_default:
            is_accepted &= trial.loss <= state.accepted.loss

        is_best = is_first | (trial.loss < state.best.loss)
        point = Path(trial.choice.lambda0, trial.choice.shrinkage, trial.loss)
        from_now_on = np.arange(_MAX_STEPS) >= state.step
        improved = trial.loss < state.mark - _MIN_IMPROVEMENT
        overshot = trial.loss > state.best.loss + _MIN_IMPROVEMENT / 10
        return Descent(
            step=state.step + 1,
            following=pick(xp, is_accepted, next_vector, backtracked),
            accepted=pick(xp, is_accepted, trial, state.accepted),
            best=pick(xp, is_best, trial, state.best),
            memory=control.choose(is_accepted, move.memory, state.memory),
            history=pick(xp, from_now_on & (is_accepted | is_best), point, state.history),
            mark=xp.where(improved, trial.loss, state.mark),
            stalled=xp.where(improved, 0, state.stalled + 1),
            settled=state.settled | overshot | xp.all(xp.abs(trial.gradient) < _GRADIENT_TOLERANCE),
        )

    end = control.while_loop(
        lambda state: state.is_running, step, _start(objective, vector, optimizer, folds.count)
    )
    return end._replace(memory=None)


def descend(problem: Problem, parametrization: Parametrization, lambda0: AnyArray) -> Descent:
    """Minimise the cross-validated loss, and return the final state of the optimisation.

    The optimiser starts from ``lambda0`` and from the initial shrinkage and target weights in
    ``parametrization``, and stops when the loss no longer falls.
    """
    end = problem.run(
        _descent, parametrization, problem.vector(lambda0), given=problem.spec.optimizer
    )
    if is_traced(end.step):
        return end
    return end._replace(history=member(end.history, slice(int(end.step))))
