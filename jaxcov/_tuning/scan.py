"""A coarse scan of λ₀ and the shrinkage for the paper's estimator, whose target is the diagonal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks import rules
from jaxcov._blocks.options import PAPER_LAMBDA0
from jaxcov._blocks.rules import Evidence
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._tuning.control import member, stack
from jaxcov._tuning.problem import Problem

# Pure noise passes the test up to about λ₀ = 1, so the grid is densest there.
GRID = (0.02, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.6, 2.2, 3.5)
SHRINKAGES = (
    1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 4e-3, 0.012, 0.03, 0.06, 0.11, 0.18, 0.28, 0.4, 0.55, 0.7,
    0.85, 0.95, 0.999,
)  # fmt: skip
_FIRST_SHRINKAGE = 4e-3
# About how many shrinkages a walk tries at each λ₀.
_WALK = 3


class Path(NamedTuple):
    """Points tried in tuning, as parallel arrays."""

    lambda0: Any
    shrinkage: Any
    loss: Any


def lowest(path: Path) -> Path:
    """The path's best point; of equals the last, which on a grid keeps the fewest blocks."""
    return member(path, len(path.loss) - 1 - path.loss[::-1].argmin())


def _everywhere(problem: Problem, grid: Any, choices: Any) -> Path:
    """`_along` for an accelerator, which would rather try every pair at once than walk."""
    xp, shape = problem.xp, (len(grid), len(choices))
    vectors = xp.stack([problem.vector(lambda0) for lambda0 in grid])
    frames = stack(xp, [problem.paper_frame(x) for x in choices])
    row, column = np.indices(shape).reshape(2, -1)
    trials = problem.evaluate_all(vectors[row], member(frames, column))
    last = len(choices) * np.arange(1, len(grid) + 1) - 1
    best = last - trials.loss.reshape(shape)[:, ::-1].argmin(axis=1)  # of equals, the most shrunk
    return Path(grid, trials.choice.shrinkage[best], trials.loss[best])


def _along(problem: Problem, grid: Any) -> Path:
    """The best shrinkage at each λ₀, and its loss.

    Neighbouring λ₀ want much the same shrinkage, so walk from where the last one ended: up while
    that helps or the bands are indefinite, and otherwise down while that helps.
    """
    xp, objective = problem.xp, problem.objective
    ladder = [x for x in SHRINKAGES if x > problem.spec.floor]
    if objective.loss == "frobenius" or (
        len(objective.parts) == 1 and objective.shrinkage is not None
    ):
        ladder = [_FIRST_SHRINKAGE]  # the objective holds it
    choices = xp.asarray(ladder, problem.dtype)
    if problem.folds.at_once > 1 and _WALK * problem.folds.at_once >= len(ladder):
        return _everywhere(problem, grid, choices)

    def at(start: Any, lambda0: Any) -> tuple[Any, tuple[Any, Any]]:
        vector = problem.vector(lambda0)

        def walk(state: tuple[Any, ...]) -> tuple[Any, ...]:
            probe, best, shrinkage, least = state
            trial = problem.evaluate(vector, problem.paper_frame(choices[probe]), gradient=False)
            better = (trial.loss < least) | (least == np.inf)
            onward = xp.where(probe < start, probe - 1, probe + 1)
            at_top = (probe == start) & (onward == len(choices))
            may_turn = xp.where(better, at_top, probe == start + 1)
            following = xp.where(may_turn, start - 1, xp.where(better, onward, -1))
            shrinkage = xp.where(better, trial.choice.shrinkage, shrinkage)
            best = xp.where(better, probe, best)
            return following, best, shrinkage, xp.minimum(trial.loss, least)

        nothing = np.asarray(np.inf, problem.dtype)
        _, best, *found = problem.control.repeat(
            lambda state: (state[0] >= 0) & (state[0] < len(choices)),
            walk,
            (start, start, nothing, nothing),
        )
        return best, (found[0], found[1])

    _, (shrinkage, loss) = problem.control.sweep(
        at, np.int32(ladder.index(_FIRST_SHRINKAGE)), grid[::-1]
    )
    return Path(grid, shrinkage[::-1], loss[::-1])


def _largest_statistic(blocks: Evidence, n: Any, p: Any) -> Array:
    return jnp.max(blocks.norm / nonzero(rules.threshold(1.0, blocks, n, p)), initial=0)


def scan_curve(problem: Problem) -> Path:
    """The loss along a grid of λ₀, each with the shrinkage that suits it best.

    The last λ₀ drops every block, and that estimate is always positive semi-definite. The hard rule
    has no gradient to follow afterwards, so it gets a finer grid around the best.
    """
    xp, p = problem.xp, problem.objective.p
    largest = lightly_compiled(_largest_statistic)
    statistics = problem.folds.gather(lambda fold: largest(fold.blocks, fold.sample.n, p))
    last = xp.maximum(1.01 * statistics.max(), PAPER_LAMBDA0)
    curve = _along(problem, xp.append(np.array(GRID, problem.dtype), last))
    if problem.objective.rule != "hard":
        return curve
    finer = lowest(curve).lambda0 * np.geomspace(0.7, 1.4, 16).astype(problem.dtype)
    both = jax.tree.map(xp.append, curve, _along(problem, finer))
    return member(both, xp.argsort(both.lambda0))
