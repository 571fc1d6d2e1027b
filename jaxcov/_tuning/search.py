"""Search for the best λ₀, shrinkage and weights on one set of folds, in the order of `STAGES`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks import rules, thresholding
from jaxcov._blocks.thresholding import Evidence
from jaxcov._columns.sites import Sites
from jaxcov._linalg.numerics import nonzero, safe_sqrt
from jaxcov._runtime.programs import lightly_compiled
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._targets.parts import Parts
from jaxcov._tuning.advice import Bandability, Diagnosis, bandability, cut_short
from jaxcov._tuning.control import Flag, InPython, member, pick, stack
from jaxcov._tuning.descent import descend
from jaxcov._tuning.objective import (
    FIRST_PART,
    Choice,
    Parametrization,
    Prepared,
    Trial,
    WithParts,
    blended,
)
from jaxcov._tuning.problem import Problem, Scorer
from jaxcov._tuning.result import Path
from jaxcov._tuning.spec import FLOOR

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


def _walk(scorer: Scorer, ladder: Parametrization, vector: AnyArray, start: AnyArray) -> _Walk:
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
    return scorer.control.while_loop(is_on_ladder, step, _Walk(start, start, nothing, nothing))


def _walks(
    scorer: Scorer, ladder: Parametrization, vectors: AnyArray, first_rung: AnyArray
) -> _Walk:
    """One walk for each vector. Each starts where the last ended, as they want much the same."""

    def at(start: AnyArray, vector: AnyArray) -> tuple[AnyArray, _Walk]:
        walk = _walk(scorer, ladder, vector, start)
        return walk.best_rung, walk

    _, walks = scorer.control.scan(at, first_rung, vectors)
    return walks


def _along(problem: Problem, grid: AnyArray) -> Path:
    """The best shrinkage at each λ₀, and its loss."""
    objective = problem.objective
    shrinkages = [x for x in SHRINKAGES if x > problem.spec.floor]
    is_held = len(objective.parts) == 1 and objective.shrinkage is not None
    if is_held or objective.loss == "frobenius":
        shrinkages = [_FIRST_SHRINKAGE]  # the objective overrules it
    xp = problem.xp
    ladder = stack(
        xp, [problem.paper_parametrization(x) for x in np.array(shrinkages, problem.dtype)]
    )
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


# The first guesses give each part a weight that keeps its roughness below one of these.
_SMOOTHNESS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# A tenth of what a part as large as the estimate has, in the units of the loss.
_LEAST_TRACE = 0.05
# The odds with which the blocks may join the target.
_BLOCK_STARTS = (0.3, 0.02)
# The share of its start that each part then gets back.
_REVIVAL = 0.2
# The blocks are worth tuning if, at the lesser of those odds and one of these λ₀, they gain this.
_PROBES = (0.3, 0.6, 1.0, 1.8)
_PROMISING = 2e-5
# Weights that have fallen below these shares of their start are tried at zero.
_SLIGHT = (1.0, 0.2, 0.02)
# How much of the loss may be given up for a simpler estimate: far less than the folds can tell.
_SPARE = 3e-4
# The floor binds if doubling it costs this much.
_BINDING = 0.005


class Best(NamedTuple):
    """The best trial so far, the frame that it is in, and the descent that led there."""

    trial: Trial
    parametrization: Parametrization
    history: Path
    converged: AnyArray


class Search(NamedTuple):
    """What the stages have found so far. A brief search may end with no curve and no paper.

    Attributes:
        curve: The scan of the paper's estimator.
        paper: The best trial of that estimator.
        leader: The best of all, once there has been a descent.
        diagnosis: What there is to advise.
        em_steps: With gaps, how many steps of EM were worth taking.
    """

    curve: Path | None = None
    paper: Trial | None = None
    leader: Best | None = None
    diagnosis: Diagnosis = Diagnosis()
    em_steps: AnyArray | None = None

    @property
    def best(self) -> Best:
        """The leader, for the stages that come after the first descent."""
        assert self.leader is not None
        return self.leader

    def led_by(self, trial: Trial, parametrization: Parametrization) -> "Search":
        """The search with another best trial, at the end of the same descent."""
        return self._replace(
            leader=self.best._replace(trial=trial, parametrization=parametrization)
        )


def _descended(
    problem: Problem, state: Search, parametrization: Parametrization, lambda0: AnyArray
) -> Search:
    descent = descend(problem, parametrization, lambda0)
    return state._replace(
        leader=Best(descent.best, parametrization, descent.history, descent.converged)
    )


def scan(problem: Problem, state: Search) -> Search:
    """Try the paper's estimator on a grid of λ₀."""
    return state._replace(curve=scan_curve(problem))


def tune_paper(problem: Problem, state: Search) -> Search:
    """Descend in the λ₀ and the shrinkage of the paper's estimator, from the best of the scan."""
    assert state.curve is not None
    start = lowest(state.curve)
    state = _descended(
        problem, state, problem.paper_parametrization(start.shrinkage), start.lambda0
    )
    return state._replace(paper=state.best.trial)


def _scales_of_parts(problem: Problem, vector: AnyArray) -> AnyArray:
    """Weights that give all parts an equal share of ``tr(Σ⁻¹ Σ)``, so that all are equally steep.

    That needs a ``Σ`` of about the right smoothness, which is picked from some guesses.
    """
    xp = problem.xp
    parts = problem.objective.parts
    if problem.objective.weights is not None:
        return xp.asarray(problem.objective.weights)
    level = xp.exp(-xp.asarray(problem.folds.first.fold.inflation))
    if problem.objective.loss != "likelihood":
        return level
    space = problem.spec.space
    roughness = np.array([part.family.roughness(part.taper, space) for part in parts], level.dtype)
    bounds = [bound for bound in _SMOOTHNESS if bound > problem.spec.floor / 50]
    guesses = [level * np.minimum(bound / roughness, 1) for bound in bounds]
    losses = problem.in_each([problem.parametrization(0, guess) for guess in guesses], vector)
    parametrization = problem.parametrization(0, xp.stack(guesses)[losses.argmin()])
    traces = problem.evaluate(
        vector, parametrization.replace(held_out=0 * parametrization.held_out)
    ).slopes
    # A part that is nearly absent from this data must not take all the weight for that.
    tapered = np.array([part.family.tapered for part in parts])
    of_diagonal = traces[0]
    least = xp.maximum(xp.where(tapered, 0, of_diagonal), _LEAST_TRACE)
    scales = xp.where((traces > 0) & (parametrization.parts > 0), 1 / xp.maximum(traces, least), 0)
    return xp.where(xp.sum(scales) > 0, scales, parametrization.parts)


def tune_target(problem: Problem, state: Search) -> Search:
    """Descend in the weights of the target by itself.

    Were they there from the start, the blocks would take all the weight before the target had found
    its shape, and leave it no gradient to do so.
    """
    lambda0 = np.ones((), problem.dtype) if state.paper is None else state.paper.choice.lambda0
    parametrization = problem.parametrization(0, _scales_of_parts(problem, problem.vector(lambda0)))
    return _descended(problem, state, parametrization, lambda0)


def _with_paper(problem: Problem, state: Search) -> Search:
    """The search with the paper's estimator tuned, which a brief one puts off."""
    if state.paper is not None:
        return state
    tuned = tune_paper(problem, scan(problem, state))
    return state._replace(curve=tuned.curve, paper=tuned.paper)


def add_blocks(problem: Problem, state: Search) -> Search:
    """If some weight on the blocks helps the target, descend in everything together."""
    if problem.objective.shrinkage is not None or not problem.has_blocks:
        return state
    xp = problem.xp
    cond = problem.control.cond
    target = state.best.trial
    odds = np.array(_BLOCK_STARTS, problem.dtype)
    parametrizations = [problem.parametrization(x, target.choice.weights) for x in odds]
    probes = xp.stack([problem.vector(x) for x in np.array(_PROBES, problem.dtype)])
    probed = problem.evaluate_all(probes, stack(xp, [parametrizations[-1]] * len(probes)))

    def at_papers_lambda0() -> Search:
        known = _with_paper(problem, state)
        assert known.paper is not None
        lambda0 = known.paper.choice.lambda0
        losses = problem.in_each(parametrizations, problem.vector(lambda0))

        def together() -> Search:
            # Parts that had died out may be just what the blocks need.
            revived = target.choice.weights + _REVIVAL * state.best.parametrization.parts
            parametrization = problem.parametrization(xp.asarray(odds)[losses.argmin()], revived)
            joint = _descended(problem, known, parametrization, lambda0)
            return problem.control.choose(joint.best.trial.loss < target.loss, joint, known)

        return cond(losses.min() < target.loss, together, known)

    return cond(target.loss - probed.loss.min() > _PROMISING, at_papers_lambda0, state)


class _Cut(NamedTuple):
    """What a simpler estimate keeps: the blocks or not, and which parts."""

    blocks: Flag
    parts: AnyArray


def _cuts(problem: Problem, best: Best) -> list[_Cut]:
    parts = problem.objective.parts
    cuts = []
    if problem.objective.shrinkage is None:
        cuts.append(_Cut(blocks=np.False_, parts=np.ones(len(parts), bool)))
    z = best.trial.vector[FIRST_PART:]
    if len(z):
        ranks = np.array([part.base.factors for part in parts])
        share_of_start = z**2 / problem.xp.sum(best.parametrization.parts * z**2)
        cuts += [_Cut(np.True_, ranks <= most) for most in np.unique(ranks)[:-1]]
        cuts += [_Cut(np.True_, share_of_start >= bound) for bound in _SLIGHT]
    return cuts


def prune(problem: Problem, state: Search) -> Search:
    """Drop whatever can be spared: the blocks, factors, and slight parts.

    Each costs the user something: width, density, or a line in the summary.
    """
    xp = problem.xp
    start = state.best.trial

    def with_cut(kept: Best, cut: _Cut) -> tuple[Best, None]:
        old = kept.parametrization
        new = old.replace(
            blocks=xp.where(cut.blocks, old.blocks, 0), parts=xp.where(cut.parts, old.parts, 0)
        )

        def tried() -> Best:
            trial = problem.evaluate(start.vector, new, gradient=False)
            simpler = kept._replace(trial=trial, parametrization=new)
            return pick(xp, trial.loss <= start.loss + _SPARE, simpler, kept)

        changed = (new.blocks != old.blocks) | xp.any(new.parts != old.parts)
        return problem.control.cond(changed, tried, kept), None

    cuts = _cuts(problem, state.best)
    if not cuts:
        return state
    pruned, _ = problem.control.scan(with_cut, state.best, stack(xp, cuts))
    return state._replace(leader=pruned)


def hedge(problem: Problem, state: Search) -> Search:
    """At uneven positions with dependent rows, go halfway to the best target that pools nothing.

    Pooling takes the columns as evenly spaced. Where rows drift, new ones can break what that
    assumes although every fold favours it. A mean of two covariances loses little to the better
    one when the other is too cautious, and saves most of the loss when that is too bold.
    """
    pools = np.array([part.family.has_spans for part in problem.objective.parts])
    may_pool_unevenly = isinstance(problem.spec.space, Sites) and pools.any()
    if not may_pool_unevenly or problem.objective.weights is not None:
        return state
    bold = state.best.trial.choice

    def halfway() -> Search:
        vector = problem.vector(bold.lambda0)
        scales = _scales_of_parts(problem, vector) * (~pools).astype(problem.dtype)
        other = prune(
            problem, _descended(problem, state, problem.parametrization(0, scales), bold.lambda0)
        )
        cautious = other.best.trial.choice
        odds = (1 - bold.shrinkage) / (1 + bold.shrinkage)
        parametrization = problem.parametrization(
            odds, bold.shrinkage * bold.weights + cautious.weights
        )
        return state.led_by(
            problem.evaluate(vector, parametrization, gradient=False), parametrization
        )

    wanted = problem.drifting & problem.xp.any(pools & (bold.weights > 0))
    return problem.control.cond(wanted, halfway, state)


def check_floor(problem: Problem, state: Search) -> Search:
    """Find out whether a wider float type would do better."""
    if problem.spec.floor != FLOOR[np.dtype(np.float32).itemsize]:
        return state
    trial = state.best.trial
    parametrization = state.best.parametrization

    def binds() -> Flag:
        doubled = parametrization.replace(floor=2 * parametrization.floor)
        return problem.evaluate(trial.vector, doubled, gradient=False).loss > trial.loss + _BINDING

    on_diagonal = trial.choice.shrinkage * trial.choice.weights[0]
    is_near_floor = on_diagonal <= 2 * problem.spec.floor
    found = problem.control.cond(is_near_floor, binds, state.diagnosis.floor_binds)
    return state._replace(diagnosis=state.diagnosis._replace(floor_binds=found))


def _scores_alike(prepared: Prepared) -> Flag:
    """Whether a fold scores the same columns with the target as without."""
    both = (prepared.fold.scoring.scored, prepared.fold.scoring_alone.scored)
    return jnp.array_equal(*both) if is_traced(both) else np.bool_(np.array_equal(*both))


def settle(problem: Problem, state: Search) -> Search:
    """Make the choice, which is never worse than the paper's estimator on the same columns."""
    xp = problem.xp
    objective = problem.objective
    trial = state.best.trial
    paper = trial if state.paper is None else state.paper
    # With no weight on the blocks the loss is flat in λ₀. The useful one is the paper's own.
    lambda0 = xp.where(trial.choice.shrinkage == 1, paper.choice.lambda0, trial.choice.lambda0)
    trial = trial._replace(choice=trial.choice._replace(lambda0=lambda0))
    if objective.shrinkage is None and objective.weights is None and problem.has_blocks:
        comparable = xp.all(problem.folds.gather(_scores_alike))
        trial = pick(xp, comparable & (paper.loss < trial.loss), paper, trial)
    # The history ends at the choice, and leaves out the last gains if they were given up for it.
    end = Path(trial.choice.lambda0, trial.choice.shrinkage, trial.loss)
    history = jax.tree.map(xp.append, state.best.history, end)
    history = pick(xp, history.loss <= trial.loss, end, history)
    return state._replace(leader=state.best._replace(trial=trial, history=history))


@lightly_compiled
def _bandability(
    fold: WithParts, choice: Choice, p: AnyArray, *, parts: Parts, k0: int, may_fill: bool
) -> Bandability:
    loadings = blended(fold, parts, choice.weights).loadings
    if loadings is not None:
        loadings = safe_sqrt(jnp.asarray(choice.shrinkage)) * loadings
    scored = fold.scoring_alone.scored
    return bandability(fold.sample, scored, loadings, jnp.asarray(p), k0=k0, may_fill=may_fill)


def advise(problem: Problem, state: Search) -> Search:
    """Judge whether the columns of a line suit a band at all."""
    spec = problem.spec
    objective = problem.objective
    if spec.space is not None:
        return state
    found = _bandability(
        problem.folds.first.fold,
        state.best.trial.choice,
        objective.p,
        parts=objective.parts,
        k0=objective.layout.k0,
        may_fill=spec.width >= spec.p and spec.parts is None,
    )
    diagnosis = state.diagnosis._replace(
        unordered=problem.xp.asarray(found.unordered),
        not_bandable=problem.xp.asarray(found.not_bandable),
    )
    return state._replace(diagnosis=diagnosis)


def check_reach(problem: Problem, state: Search) -> Search:
    """Judge whether the tapers that a geometry could afford were too short."""
    spec = problem.spec
    sample = problem.folds.first.fold.sample
    if spec.space is None or sample.space is None or spec.parts is not None:
        return state
    choice = state.best.trial.choice
    found = cut_short(
        sample.S,
        spec.space,
        sample.space,
        spec.taper_length,
        parts=problem.objective.parts,
        weights=choice.weights,
        shrinkage=choice.shrinkage,
    )
    return state._replace(diagnosis=state.diagnosis._replace(cut_short=found))


Stage = Callable[[Problem, Search], Search]

STAGES = (
    scan,
    tune_paper,
    tune_target,
    add_blocks,
    prune,
    hedge,
    check_floor,
    settle,
    advise,
    check_reach,
)


def _skipped(problem: Problem, brief: bool) -> tuple[Stage, ...]:
    if len(problem.objective.parts) == 1:  # the paper's estimator is all there is to tune
        return (tune_target, add_blocks, prune)
    if brief and problem.objective.shrinkage is None and isinstance(problem.control, InPython):
        return (scan, tune_paper)
    return ()


def search(problem: Problem, brief: bool = False) -> Search:
    """The best λ₀, shrinkage and weights.

    A ``brief`` search finds the same estimate, but tunes the paper's estimator only if it has to.
    """
    skipped = _skipped(problem, brief)
    state = Search()
    for stage in STAGES:
        if stage not in skipped:
            state = stage(problem, state)
    return state
