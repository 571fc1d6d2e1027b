"""A coarse scan of λ₀ and the shrinkage for the paper's estimator, whose target is the diagonal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks import rules, thresholding
from jaxcov._blocks.thresholding import Evidence
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.tracing import AnyArray
from jaxcov._tuning.control import Flag, member, stack
from jaxcov._tuning.report.result import Path
from jaxcov._tuning.search.objective import Frame
from jaxcov._tuning.search.problem import Problem, Scorer

# Pure noise passes the test up to about λ₀ = 1, so the grid is densest there.
GRID = (0.02, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.6, 2.2, 3.5)
SHRINKAGES = (
    1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 4e-3, 0.012, 0.03, 0.06, 0.11, 0.18, 0.28, 0.4, 0.55, 0.7,
    0.85, 0.95, 0.999,
)  # fmt: skip
_FIRST_SHRINKAGE = 4e-3


def lowest(path: Path) -> Path:
    """The path's best point; of equals the last, which on a grid keeps the fewest blocks."""
    return member(path, len(path.loss) - 1 - path.loss[::-1].argmin())


class _Walk(NamedTuple):
    """A walk on the ladder of shrinkages: the rung to try next, and the best so far."""

    next_rung: AnyArray
    best_rung: AnyArray
    shrinkage: AnyArray
    loss: AnyArray


def _walk(scorer: Scorer, ladder: Frame, vector: AnyArray, start: AnyArray) -> _Walk:
    """Go up while that helps or the bands are indefinite, and otherwise down while that helps."""
    xp = scorer.control.xp
    rungs = len(ladder.blocks)

    def step(walk: _Walk) -> _Walk:
        rung = walk.next_rung
        trial = scorer.trial(vector, member(ladder, rung), gradient=False)
        better = (trial.loss < walk.loss) | (walk.loss == np.inf)
        onward = xp.where(rung < start, rung - 1, rung + 1)
        started_at_top = (rung == start) & (onward == rungs)
        turns_down = xp.where(better, started_at_top, rung == start + 1)
        return _Walk(
            next_rung=xp.where(turns_down, start - 1, xp.where(better, onward, -1)),
            best_rung=xp.where(better, rung, walk.best_rung),
            shrinkage=xp.where(better, trial.choice.shrinkage, walk.shrinkage),
            loss=xp.minimum(trial.loss, walk.loss),
        )

    def is_on_ladder(walk: _Walk) -> Flag:
        return (walk.next_rung >= 0) & (walk.next_rung < rungs)

    nothing = np.asarray(np.inf, vector.dtype)
    return scorer.control.repeat(is_on_ladder, step, _Walk(start, start, nothing, nothing))


def _walks(scorer: Scorer, ladder: Frame, vectors: AnyArray, first_rung: AnyArray) -> _Walk:
    """One walk for each vector. Each starts where the last ended, as they want much the same."""

    def at(start: AnyArray, vector: AnyArray) -> tuple[AnyArray, _Walk]:
        walk = _walk(scorer, ladder, vector, start)
        return walk.best_rung, walk

    _, walks = scorer.control.sweep(at, first_rung, vectors)
    return walks


def _along(problem: Problem, grid: AnyArray) -> Path:
    """The best shrinkage at each λ₀, and its loss."""
    objective = problem.objective
    shrinkages = [x for x in SHRINKAGES if x > problem.spec.floor]
    is_held = len(objective.parts) == 1 and objective.shrinkage is not None
    if is_held or objective.loss == "frobenius":
        shrinkages = [_FIRST_SHRINKAGE]  # the objective overrules it
    xp = problem.xp
    ladder = stack(xp, [problem.paper_frame(x) for x in np.array(shrinkages, problem.dtype)])
    vectors = xp.stack([problem.vector(lambda0) for lambda0 in grid[::-1]])
    first_rung = np.asarray(shrinkages.index(_FIRST_SHRINKAGE), np.int32)
    walks = problem.run(_walks, ladder, vectors, first_rung)
    return Path(grid, walks.shrinkage[::-1], walks.loss[::-1])


@lightly_compiled
def _least_lambda0_that_drops_all(evidence: Evidence, p: AnyArray) -> Array:
    at_one = thresholding.thresholds(evidence, 1.0, jnp.asarray(p))
    return jnp.max(evidence.norm / nonzero(at_one), initial=0)


def scan_curve(problem: Problem) -> Path:
    """The loss along a grid of λ₀, each with the shrinkage that suits it best.

    The last λ₀ drops every block, and that estimate is always positive semi-definite. The hard rule
    has no gradient to follow afterwards, so it gets a finer grid around the best.
    """
    xp = problem.xp
    p = problem.objective.p
    by_fold = problem.folds.gather(lambda fold: _least_lambda0_that_drops_all(fold.evidence, p))
    last = xp.maximum(1.01 * by_fold.max(), rules.PAPER_LAMBDA0)
    curve = _along(problem, xp.append(np.array(GRID, problem.dtype), last))
    if rules.is_graded(problem.objective.rule):
        return curve
    finer = lowest(curve).lambda0 * np.geomspace(0.7, 1.4, 16).astype(problem.dtype)
    both = jax.tree.map(xp.append, curve, _along(problem, finer))
    return member(both, xp.argsort(both.lambda0))
