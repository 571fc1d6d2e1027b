"""The search on one set of folds: `STAGES`, in the order in which the manual lists them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._columns.points import Sites
from jaxcov._runtime.tracing import is_traced
from jaxcov._tuning.advice import Diagnosis, diagnose
from jaxcov._tuning.control import InPython, pick, stack
from jaxcov._tuning.descent import descend
from jaxcov._tuning.objective import FLOOR, Frame, Trial
from jaxcov._tuning.prepared import Prepared
from jaxcov._tuning.problem import Problem
from jaxcov._tuning.scan import Path, lowest, scan_curve

# The first guesses give each part a weight that keeps its roughness below one of these.
_SMOOTHNESS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# A tenth of what a part as large as the estimate has, in the units of the loss.
_LEAST_TRACE = 0.05
# The odds with which the blocks may join the target, and the share of its start that each part then
# gets back.
_BLOCK_STARTS, _REVIVAL = (0.3, 0.02), 0.2
# The blocks are worth tuning if, at the lesser of those odds and one of these λ₀, they gain this.
_PROBES, _PROMISING = (0.3, 0.6, 1.0, 1.8), 2e-5
# Weights that have fallen below these shares of their start are tried at zero.
_SLIGHT = (1.0, 0.2, 0.02)
# How much of the loss may be given up for a simpler estimate: far less than the folds can tell.
_SPARE = 3e-4
# The floor binds if doubling it costs this much.
_BINDING = 0.005


class Search(NamedTuple):
    """What the stages have found so far.

    Attributes:
        curve: The scan of the paper's estimator.
        paper: The best `Trial` of that estimator. A brief search may have neither.
        best: The best `Trial` of all, and ``frame`` the `Frame` that it is in.
        history: The `Path` of the descent that led there, and ``converged`` how it ended.
        steps: With gaps, how many steps of EM were worth taking.
    """

    curve: Any = None
    paper: Any = None
    best: Any = None
    frame: Any = None
    history: Any = None
    converged: Any = None
    steps: Any = None
    diagnosis: Diagnosis = Diagnosis(np.False_, np.False_, None, np.False_)


def _descended(problem: Problem, state: Search, frame: Frame, lambda0: Any) -> Search:
    descent = descend(problem, frame, lambda0)
    return state._replace(
        best=descent.best, frame=frame, history=descent.history, converged=descent.converged
    )


def scan(problem: Problem, state: Search) -> Search:
    """Try the paper's estimator on a grid of λ₀."""
    return state._replace(curve=scan_curve(problem))


def tune_paper(problem: Problem, state: Search) -> Search:
    """Descend in its λ₀ and shrinkage, from the best of those."""
    lambda0, shrinkage, _ = lowest(state.curve)
    state = _descended(problem, state, problem.paper_frame(shrinkage), lambda0)
    return state._replace(paper=state.best)


def _scales_of_parts(problem: Problem, vector: Any) -> Any:
    """Weights that give all parts an equal share of ``tr(Σ⁻¹ Σ)``, so that all are equally steep.

    That needs a ``Σ`` of about the right smoothness, which is picked from some guesses.
    """
    xp, parts = problem.xp, problem.objective.parts
    if problem.objective.weights is not None:
        return xp.asarray(problem.objective.weights)
    level = xp.exp(-xp.asarray(problem.folds.first.inflation))
    if problem.objective.loss != "likelihood":
        return level
    roughness = np.array(
        [part.family.roughness(part.taper, problem.spec.space) for part in parts], level.dtype
    )
    bounds = [bound for bound in _SMOOTHNESS if bound > problem.spec.floor / 50]
    guesses = [level * np.minimum(bound / roughness, 1) for bound in bounds]
    losses = problem.in_each([problem.frame(0, guess) for guess in guesses], vector)
    frame = problem.frame(0, xp.stack(guesses)[losses.argmin()])
    traces = problem.evaluate(vector, frame.replace(rows=0 * frame.rows)).slopes
    # A part that is nearly absent from this data must not take all the weight for that.
    tapered = np.array([part.family.tapered for part in parts])
    least = xp.maximum(xp.where(tapered, 0, traces[0]), _LEAST_TRACE)
    scales = xp.where((traces > 0) & (frame.parts > 0), 1 / xp.maximum(traces, least), 0)
    return xp.where(xp.sum(scales) > 0, scales, frame.parts)


def tune_target(problem: Problem, state: Search) -> Search:
    """Descend in the weights of the target by itself.

    Were they there from the start, the blocks would take all the weight before the target had found
    its shape, and leave it no gradient to do so.
    """
    lambda0 = np.ones((), problem.dtype) if state.paper is None else state.paper.choice.lambda0
    frame = problem.frame(0, _scales_of_parts(problem, problem.vector(lambda0)))
    return _descended(problem, state, frame, lambda0)


def add_blocks(problem: Problem, state: Search) -> Search:
    """If some weight on the blocks then helps, descend in everything together."""
    if problem.objective.shrinkage is not None or not problem.has_blocks:
        return state
    xp, best, odds = problem.xp, state.best, np.array(_BLOCK_STARTS, problem.dtype)
    frames, when = [problem.frame(x, best.choice.weights) for x in odds], problem.control.when
    probes = xp.stack([problem.vector(x) for x in np.array(_PROBES, problem.dtype)])
    promise = (
        best.loss - problem.evaluate_all(probes, stack(xp, frames[1:] * len(probes))).loss.min()
    )

    def tried() -> Search:
        known = state
        if known.paper is None:
            curve, paper, *_ = tune_paper(problem, scan(problem, state))
            known = state._replace(curve=curve, paper=paper)
        lambda0 = known.paper.choice.lambda0
        losses = problem.in_each(frames, problem.vector(lambda0))

        def together() -> Search:
            # Parts that had died out may be just what the blocks need.
            revived = best.choice.weights + _REVIVAL * state.frame.parts
            frame = problem.frame(xp.asarray(odds)[losses.argmin()], revived)
            joint = _descended(problem, known, frame, lambda0)
            return when(joint.best.loss < best.loss, lambda: joint, known)

        return when(losses.min() < best.loss, together, known)

    return when(promise > _PROMISING, tried, state)


def prune(problem: Problem, state: Search) -> Search:
    """Drop whatever can be spared: the blocks, factors, and slight parts.

    Each costs the user something: width, density, or a line in the summary.
    """
    xp, parts, start, z = problem.xp, problem.objective.parts, state.best, state.best.vector[2:]
    cuts: list[Any] = [(np.False_, np.ones(len(parts), bool))] * (
        problem.objective.shrinkage is None
    )
    if len(z):
        ranks = np.array([part.base.factors for part in parts])
        size = z**2 / xp.sum(state.frame.parts * z**2)
        cuts += [(np.True_, ranks <= most) for most in np.unique(ranks)[:-1]]
        cuts += [(np.True_, size >= bound) for bound in _SLIGHT]

    def cut(kept: tuple[Trial, Frame], keep: tuple[Any, Any]) -> tuple[Any, None]:
        old = kept[1]
        new = old.replace(
            blocks=xp.where(keep[0], old.blocks, 0), parts=xp.where(keep[1], old.parts, 0)
        )

        def tried() -> tuple[Trial, Frame]:
            trial = problem.evaluate(start.vector, new, gradient=False)
            return pick(xp, trial.loss <= start.loss + _SPARE, (trial, new), kept)

        changed = (new.blocks != old.blocks) | xp.any(new.parts != old.parts)
        return problem.control.when(changed, tried, kept), None

    if not cuts:
        return state
    best, frame = problem.control.sweep(cut, (start, state.frame), stack(xp, cuts))[0]
    return state._replace(best=best, frame=frame)


def hedge(problem: Problem, state: Search) -> Search:
    """At uneven positions with dependent rows, go halfway to the best target that pools nothing.

    Pooling takes the columns as evenly spaced. Where rows drift, new ones can break what that
    assumes although every fold favours it. A mean of two covariances loses little to the better
    one when the other is too cautious, and saves most of the loss when that is too bold.
    """
    parts, objective = problem.objective.parts, problem.objective
    pools = np.array([part.family.has_spans for part in parts])
    if not (isinstance(problem.spec.space, Sites) and pools.any()) or objective.weights is not None:
        return state
    lambda0, shrinkage, weights = state.best.choice

    def halfway() -> Search:
        scales = _scales_of_parts(problem, problem.vector(lambda0)) * (~pools).astype(problem.dtype)
        other = prune(problem, _descended(problem, state, problem.frame(0, scales), lambda0))
        odds = (1 - shrinkage) / (1 + shrinkage)
        both = shrinkage * weights + other.best.choice.weights
        frame = problem.frame(odds, both)
        best = problem.evaluate(problem.vector(lambda0), frame, gradient=False)
        return state._replace(best=best, frame=frame)

    wanted = problem.drifting & problem.xp.any(pools & (weights > 0))
    return problem.control.when(wanted, halfway, state)


def check_floor(problem: Problem, state: Search) -> Search:
    """Find out whether a wider float type would do better."""
    if problem.spec.floor != FLOOR[4]:
        return state
    (_, shrinkage, weights), frame = state.best.choice, state.frame

    def binds() -> Any:
        raised = problem.evaluate(state.best.vector, frame.replace(floor=2 * frame.floor), False)
        return raised.loss > state.best.loss + _BINDING

    found = problem.control.when(shrinkage * weights[0] <= 2 * problem.spec.floor, binds, np.False_)
    return state._replace(diagnosis=state.diagnosis._replace(floor_binds=found))


def _scores_alike(fold: Prepared) -> Any:
    both = (fold.scoring.scored, fold.scoring_alone.scored)
    return jnp.array_equal(*both) if is_traced(both) else np.array_equal(*both)


def settle(problem: Problem, state: Search) -> Search:
    """Make the choice, which is never worse than the paper's estimator on the same columns."""
    xp, objective, paper, choice = problem.xp, problem.objective, state.paper, state.best.choice
    paper = state.best if paper is None else paper
    # With no weight on the blocks the loss is flat in λ₀. The useful one is the paper's own.
    lambda0 = xp.where(choice.shrinkage == 1, paper.choice.lambda0, choice.lambda0)
    choice, loss = choice._replace(lambda0=lambda0), state.best.loss
    if objective.shrinkage is None and objective.weights is None and problem.has_blocks:
        worse = problem.folds.gather(_scores_alike).all() & (paper.loss < loss)
        choice, loss = pick(xp, worse, (paper.choice, paper.loss), (choice, loss))
    # The history ends at the choice, and leaves out the last gains if they were given up for it.
    end = Path(choice.lambda0, choice.shrinkage, loss)
    history = jax.tree.map(xp.append, state.history, end)
    history = pick(xp, history.loss <= loss, end, history)
    return state._replace(best=state.best._replace(choice=choice, loss=loss), history=history)


def advise(problem: Problem, state: Search) -> Search:
    """Judge whether the columns suit a band at all."""
    spec, objective = problem.spec, problem.objective
    if spec.space is not None:
        return state
    shape: Any = {"parts": objective.parts, "k0": objective.layout.k0}
    free = spec.width >= spec.p and spec.parts is None
    found = diagnose(problem.folds.first, state.best.choice, objective.p, **shape, free=free)
    unordered, not_bandable = map(problem.xp.asarray, found)
    diagnosis = state.diagnosis._replace(unordered=unordered, not_bandable=not_bandable)
    return state._replace(diagnosis=diagnosis)


STAGES = (scan, tune_paper, tune_target, add_blocks, prune, hedge, check_floor, settle, advise)
# With the diagonal as the only part, the paper's estimator is all there is to tune.
_NEED_PARTS = (tune_target, add_blocks, prune)


def search(problem: Problem, brief: bool = False) -> Search:
    """The best λ₀, shrinkage and weights.

    A ``brief`` search finds the same estimate, but tunes the paper's estimator only if it has to.
    """
    objective, state = problem.objective, Search()
    skipped: tuple[Any, ...] = _NEED_PARTS if len(objective.parts) == 1 else ()
    if (
        brief
        and not skipped
        and objective.shrinkage is None
        and isinstance(problem.control, InPython)
    ):
        skipped = (scan, tune_paper)
    for stage in STAGES:
        state = state if stage in skipped else stage(problem, state)
    return state
