"""Search for the λ₀, shrinkage and target weights that minimise the cross-validated loss.

The search runs the functions in `STAGES` in order, on one set of folds. Here "the paper's
estimator" is Cai and Yuan's block thresholding estimate, shrunk only toward its diagonal. The
"parts" are the matrices whose weighted mean is the shrinkage target.
"""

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

# Blocks of pure noise pass the thresholding test up to about λ₀ = 1, so the grid is densest there.
GRID = (0.02, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.6, 2.2, 3.5)
SHRINKAGES = (
    1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 4e-3, 0.012, 0.03, 0.06, 0.11, 0.18, 0.28, 0.4, 0.55, 0.7,
    0.85, 0.95, 0.999,
)  # fmt: skip
_FIRST_SHRINKAGE = 4e-3


def lowest(path: Path) -> Path:
    """Return the point of ``path`` with the lowest loss.

    Ties go to the last point, which on an increasing grid of λ₀ keeps the fewest blocks.
    """
    return member(path, len(path.loss) - 1 - path.loss[::-1].argmin())


class _ShrinkageSearch(NamedTuple):
    """The state of a local search over a grid of shrinkage values.

    Attributes:
        next_index: The grid index to evaluate next. It is out of range once the search has ended.
        best_index: The grid index with the lowest loss so far.
        shrinkage: The shrinkage at that index.
        loss: The loss at that index.
    """

    next_index: AnyArray
    best_index: AnyArray
    shrinkage: AnyArray
    loss: AnyArray


def _search_shrinkage(
    scorer: Scorer, shrinkage_grid: Parametrization, vector: AnyArray, start: AnyArray
) -> _ShrinkageSearch:
    """Find the best shrinkage on a grid by a local search from the grid index ``start``.

    The search increases the shrinkage while the loss falls or the estimate is not positive
    definite. If the first increase does not help, it decreases the shrinkage while the loss falls.
    ``shrinkage_grid`` stacks one parametrization for each shrinkage, and ``vector`` sets λ₀.
    """
    xp = scorer.control.xp
    grid_size = len(shrinkage_grid.blocks)

    def step(state: _ShrinkageSearch) -> _ShrinkageSearch:
        index = state.next_index
        trial = scorer.trial(vector, member(shrinkage_grid, index), gradient=False)
        better = (trial.loss < state.loss) | (state.loss == np.inf)
        onward = xp.where(index < start, index - 1, index + 1)
        started_at_top = (index == start) & (onward == grid_size)
        turns_down = xp.where(better, started_at_top, index == start + 1)
        return _ShrinkageSearch(
            next_index=xp.where(turns_down, start - 1, xp.where(better, onward, -1)),
            best_index=xp.where(better, index, state.best_index),
            shrinkage=xp.where(better, trial.choice.shrinkage, state.shrinkage),
            loss=xp.minimum(trial.loss, state.loss),
        )

    def is_on_grid(state: _ShrinkageSearch) -> Flag:
        return (state.next_index >= 0) & (state.next_index < grid_size)

    infinity = np.asarray(np.inf, vector.dtype)
    return scorer.control.while_loop(
        is_on_grid, step, _ShrinkageSearch(start, start, infinity, infinity)
    )


def _search_shrinkages(
    scorer: Scorer, shrinkage_grid: Parametrization, vectors: AnyArray, first_index: AnyArray
) -> _ShrinkageSearch:
    """Find the best shrinkage on a grid for each parameter vector in ``vectors``.

    Each search starts at the best grid index of the previous one, because neighbouring values of λ₀
    have similar optimal shrinkages. The first search starts at ``first_index``.
    """

    def at(start: AnyArray, vector: AnyArray) -> tuple[AnyArray, _ShrinkageSearch]:
        state = _search_shrinkage(scorer, shrinkage_grid, vector, start)
        return state.best_index, state

    _, results = scorer.control.scan(at, first_index, vectors)
    return results


def _loss_curve(problem: Problem, grid: AnyArray) -> Path:
    """Return the best shrinkage toward the diagonal, and its loss, at each λ₀ in ``grid``."""
    objective = problem.objective
    shrinkages = [x for x in SHRINKAGES if x > problem.spec.floor]
    is_fixed = len(objective.parts) == 1 and objective.shrinkage is not None
    if is_fixed or objective.loss == "frobenius":
        # The objective fixes the shrinkage in these cases, so this value is only a placeholder.
        shrinkages = [_FIRST_SHRINKAGE]
    xp = problem.xp
    shrinkage_grid = stack(
        xp, [problem.paper_parametrization(x) for x in np.array(shrinkages, problem.dtype)]
    )
    vectors = xp.stack([problem.vector(lambda0) for lambda0 in grid[::-1]])
    first_index = np.asarray(shrinkages.index(_FIRST_SHRINKAGE), np.int32)
    results = problem.run(_search_shrinkages, shrinkage_grid, vectors, first_index)
    return Path(grid, results.shrinkage[::-1], results.loss[::-1])


@lightly_compiled
def _min_lambda0_that_drops_all(evidence: Evidence, p: AnyArray) -> Array:
    at_one = thresholding.thresholds(evidence, 1.0, jnp.asarray(p))
    return jnp.max(evidence.norm / nonzero(at_one), initial=0)


def scan_curve(problem: Problem) -> Path:
    """Evaluate the block thresholding estimator on a grid of λ₀, each with its best shrinkage.

    The largest λ₀ sets every off-diagonal block to zero, so that at least one estimate is positive
    semi-definite. The hard thresholding rule has no useful gradient for later refinement, so it
    also gets a finer grid around the best λ₀.
    """
    xp = problem.xp
    p = problem.objective.p
    by_fold = problem.folds.gather(lambda fold: _min_lambda0_that_drops_all(fold.evidence, p))
    last = xp.maximum(1.01 * by_fold.max(), rules.PAPER_LAMBDA0)
    curve = _loss_curve(problem, xp.append(np.array(GRID, problem.dtype), last))
    if rules.is_graded(problem.objective.rule):
        return curve
    finer = lowest(curve).lambda0 * np.geomspace(0.7, 1.4, 16).astype(problem.dtype)
    both = jax.tree.map(xp.append, curve, _loss_curve(problem, finer))
    return member(both, xp.argsort(both.lambda0))


# Each initial guess at the weights keeps every part's weight times its roughness below one of these
# bounds. A part's roughness is about how much it raises the smallest eigenvalues of smooth data.
_SMOOTHNESS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# A lower bound on the trace that is used to scale a part. It is a tenth of the value for a part
# that equals the whole estimate, in the units of the loss.
_MIN_TRACE = 0.05
# The initial ratios of the weight of the thresholded blocks to the weight of the target.
_INITIAL_BLOCK_ODDS = (0.3, 0.02)
# When the blocks are added, each part gets this fraction of its initial weight added back.
_RESTORED_FRACTION = 0.2
# The blocks are tuned together with the target only if, at the smaller initial ratio and one of
# these values of λ₀, they reduce the loss by more than _MIN_BLOCK_IMPROVEMENT.
_PROBE_LAMBDA0S = (0.3, 0.6, 1.0, 1.8)
_MIN_BLOCK_IMPROVEMENT = 2e-5
# Pruning tries to remove the parts whose weights are below these fractions of their initial values.
_PRUNING_RATIOS = (1.0, 0.2, 0.02)
# The increase in the loss that is accepted for a simpler estimate. It is far smaller than the
# sampling error of cross-validation.
_PRUNING_TOLERANCE = 3e-4
# The lower bound on the diagonal's weight limits the estimate if doubling the bound increases the
# loss by more than this.
_FLOOR_TOLERANCE = 0.005


class Best(NamedTuple):
    """The best candidate that the search has found so far.

    Attributes:
        trial: The candidate's parameter vector and loss.
        parametrization: The map from that vector to the shrinkage and the weights.
        history: The points visited by the optimisation that led to the candidate.
        converged: Whether that optimisation converged.
    """

    trial: Trial
    parametrization: Parametrization
    history: Path
    converged: AnyArray


class Search(NamedTuple):
    """The results that the stages of the tuning search have produced so far.

    ``curve`` and ``paper`` may remain ``None`` in a search that needs only the final matrix.

    Attributes:
        curve: The loss of the block thresholding estimator on a grid of λ₀.
        paper: The best candidate for block thresholding that is shrunk only toward its diagonal.
        leader: The best candidate overall, or ``None`` before the first optimisation.
        diagnosis: The results of the diagnostic checks.
        em_steps: With missing values, the number of EM steps that improved the loss.
    """

    curve: Path | None = None
    paper: Trial | None = None
    leader: Best | None = None
    diagnosis: Diagnosis = Diagnosis()
    em_steps: AnyArray | None = None

    @property
    def best(self) -> Best:
        """The best candidate so far. It is available only after the first optimisation."""
        assert self.leader is not None
        return self.leader

    def led_by(self, trial: Trial, parametrization: Parametrization) -> "Search":
        """Return a copy with ``trial`` as the best candidate, keeping the optimisation history."""
        return self._replace(
            leader=self.best._replace(trial=trial, parametrization=parametrization)
        )


def _optimized(
    problem: Problem, state: Search, parametrization: Parametrization, lambda0: AnyArray
) -> Search:
    descent = descend(problem, parametrization, lambda0)
    return state._replace(
        leader=Best(descent.best, parametrization, descent.history, descent.converged)
    )


def scan(problem: Problem, state: Search) -> Search:
    """Evaluate the block thresholding estimator on a grid of λ₀, and record the loss curve."""
    return state._replace(curve=scan_curve(problem))


def tune_paper(problem: Problem, state: Search) -> Search:
    """Optimise λ₀ and the shrinkage toward the diagonal, starting from the best grid point."""
    assert state.curve is not None
    start = lowest(state.curve)
    state = _optimized(
        problem, state, problem.paper_parametrization(start.shrinkage), start.lambda0
    )
    return state._replace(paper=state.best.trial)


def _scales_of_parts(problem: Problem, vector: AnyArray, allowed: Flag = True) -> AnyArray:
    """Return initial weights for the target's parts, such that the loss is equally steep in each.

    The estimate is ``Σ = sum(w_i T_i)``, with parts ``T_i`` and weights ``w_i``. The weights are
    chosen to make the terms ``w_i tr(Σ⁻¹ T_i)`` about equal. That needs a pilot estimate of ``Σ``
    with about the right smoothness, for which the best of several guesses is used. The guesses are
    evaluated at the parameter vector ``vector``. Parts outside the mask ``allowed`` get no weight.
    """
    xp = problem.xp
    parts = problem.objective.parts
    if problem.objective.weights is not None:
        return xp.asarray(problem.objective.weights)
    level = xp.where(allowed, xp.exp(-xp.asarray(problem.folds.first.fold.inflation)), 0)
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
    # Bound the traces from below, or a part that is nearly zero for this data would get all the
    # weight.
    tapered = np.array([part.family.tapered for part in parts])
    diagonal_trace = traces[0]
    min_trace = xp.maximum(xp.where(tapered, 0, diagonal_trace), _MIN_TRACE)
    scales = xp.where(
        (traces > 0) & (parametrization.parts > 0), 1 / xp.maximum(traces, min_trace), 0
    )
    return xp.where(xp.sum(scales) > 0, scales, parametrization.parts)


class _Attempts(NamedTuple):
    """How many sets of parts have been tuned so far, and the preferred result."""

    done: AnyArray
    best: Best | None


def _is_clearly_better(problem: Problem, first: Trial, second: Trial) -> Flag:
    """Return whether ``first`` has a lower loss than ``second`` by over one standard error."""
    xp = problem.xp
    are_finite = xp.isfinite(first.loss) & xp.isfinite(second.loss)
    gains = xp.where(are_finite, second.by_fold, 0) - xp.where(are_finite, first.by_fold, 0)
    folds = len(gains)
    standard_error = xp.std(gains) * folds / max(folds - 1, 1) ** 0.5
    return first.loss + standard_error < second.loss


def _without_needless_learning(problem: Problem, best: Best) -> Best:
    """Remove the parts with learnt tapers, unless they lower the loss by over a standard error."""
    is_learnt = np.array([part.family.is_learnt for part in problem.objective.parts])
    weights = problem.xp.where(is_learnt, 0, best.parametrization.parts)
    parametrization = best.parametrization.replace(parts=weights)
    trial = problem.evaluate(best.trial.vector, parametrization, gradient=False)
    simpler = best._replace(trial=trial, parametrization=parametrization)
    return pick(problem.xp, _is_clearly_better(problem, best.trial, trial), best, simpler)


def tune_target(problem: Problem, state: Search) -> Search:
    """Optimise the weights of the shrinkage target's parts, with no weight on block thresholding.

    If the thresholded blocks were included from the start, they would take all the weight while the
    target was still poor, and the gradient for improving the target would vanish.

    With learnt tapers, the order of the columns may be meaningless. The parts that ignore it are
    then also tuned by themselves, and are preferred unless the other parts clearly help.
    """
    lambda0 = np.ones((), problem.dtype) if state.paper is None else state.paper.choice.lambda0

    def among(allowed: Flag) -> Best:
        scales = _scales_of_parts(problem, problem.vector(lambda0), allowed)
        return _optimized(problem, state, problem.parametrization(0, scales), lambda0).best

    if not problem.spec.learns or problem.spec.ignores_order:
        return state._replace(leader=among(True))
    control = problem.control
    ignores_order = np.array([part.ignores_order for part in problem.objective.parts])

    # The two candidates are the steps of a loop, so that under jit the descent is compiled once.
    def attempt(last: _Attempts) -> _Attempts:
        found = among(ignores_order | (last.done == 0))
        if last.best is not None:
            keeps_last = (last.done > 0) & _is_clearly_better(problem, last.best.trial, found.trial)
            found = control.choose(keeps_last, last.best, found)
        return _Attempts(last.done + 1, found)

    start = _Attempts(np.zeros((), np.int32), control.placeholder(lambda: among(True)))
    best = control.while_loop(lambda x: x.done < 2, attempt, start).best
    assert best is not None
    return state._replace(leader=_without_needless_learning(problem, best))


def _with_paper(problem: Problem, state: Search) -> Search:
    """Run the two stages that tune the block thresholding estimator, if they were skipped earlier.

    Those stages are the grid search over λ₀ and its refinement. The best overall candidate in
    ``state`` is left unchanged.
    """
    if state.paper is not None:
        return state
    tuned = tune_paper(problem, scan(problem, state))
    return state._replace(curve=tuned.curve, paper=tuned.paper)


def add_blocks(problem: Problem, state: Search) -> Search:
    """Optimise λ₀, the shrinkage and the target's weights jointly, if block thresholding helps.

    The joint optimisation runs only if adding a small weight on the block thresholding estimate to
    the tuned target reduces the loss.
    """
    if problem.objective.shrinkage is not None or not problem.has_blocks:
        return state
    xp = problem.xp
    cond = problem.control.cond
    target = state.best.trial
    odds = np.array(_INITIAL_BLOCK_ODDS, problem.dtype)
    parametrizations = [problem.parametrization(x, target.choice.weights) for x in odds]
    probes = xp.stack([problem.vector(x) for x in np.array(_PROBE_LAMBDA0S, problem.dtype)])
    probed = problem.evaluate_all(probes, stack(xp, [parametrizations[-1]] * len(probes)))

    def at_papers_lambda0() -> Search:
        known = _with_paper(problem, state)
        assert known.paper is not None
        lambda0 = known.paper.choice.lambda0
        losses = problem.in_each(parametrizations, problem.vector(lambda0))

        def together() -> Search:
            # Parts whose weights fell to zero may be useful in combination with the blocks.
            restored = target.choice.weights + _RESTORED_FRACTION * state.best.parametrization.parts
            parametrization = problem.parametrization(xp.asarray(odds)[losses.argmin()], restored)
            joint = _optimized(problem, known, parametrization, lambda0)
            return problem.control.choose(joint.best.trial.loss < target.loss, joint, known)

        return cond(losses.min() < target.loss, together, known)

    return cond(target.loss - probed.loss.min() > _MIN_BLOCK_IMPROVEMENT, at_papers_lambda0, state)


class _Simplification(NamedTuple):
    """A candidate simplification of the estimate, described by the terms that it keeps.

    Attributes:
        blocks: Whether the block thresholding term is kept.
        parts: A mask of the parts of the shrinkage target that are kept.
    """

    blocks: Flag
    parts: AnyArray


def _simplifications(problem: Problem, best: Best) -> list[_Simplification]:
    parts = problem.objective.parts
    simplifications = []
    if problem.objective.shrinkage is None:
        simplifications.append(_Simplification(blocks=np.False_, parts=np.ones(len(parts), bool)))
    z = best.trial.vector[FIRST_PART:]
    if len(z):
        ranks = np.array([part.base.factors for part in parts])
        ratio_to_initial = z**2 / problem.xp.sum(best.parametrization.parts * z**2)
        simplifications += [
            _Simplification(np.True_, ranks <= max_rank) for max_rank in np.unique(ranks)[:-1]
        ]
        simplifications += [
            _Simplification(np.True_, ratio_to_initial >= bound) for bound in _PRUNING_RATIOS
        ]
    return simplifications


def prune(problem: Problem, state: Search) -> Search:
    """Remove the terms of the estimate whose removal barely increases the loss.

    The candidates are the block thresholding term, which widens the band; the factors, which make
    the matrix dense; and the target's parts with small weights, which lengthen the summary.
    """
    xp = problem.xp
    start = state.best.trial

    def try_simplification(kept: Best, simplification: _Simplification) -> tuple[Best, None]:
        old = kept.parametrization
        new = old.replace(
            blocks=xp.where(simplification.blocks, old.blocks, 0),
            parts=xp.where(simplification.parts, old.parts, 0),
        )

        def tried() -> Best:
            trial = problem.evaluate(start.vector, new, gradient=False)
            simpler = kept._replace(trial=trial, parametrization=new)
            return pick(xp, trial.loss <= start.loss + _PRUNING_TOLERANCE, simpler, kept)

        changed = (new.blocks != old.blocks) | xp.any(new.parts != old.parts)
        return problem.control.cond(changed, tried, kept), None

    simplifications = _simplifications(problem, state.best)
    if not simplifications:
        return state
    pruned, _ = problem.control.scan(try_simplification, state.best, stack(xp, simplifications))
    return state._replace(leader=pruned)


def hedge(problem: Problem, state: Search) -> Search:
    """Average the estimate with one that uses no pooling, if pooling may generalise badly.

    Pooling averages the sample covariance along its diagonals, which assumes that neighbouring
    pairs of columns have similar covariances. With unevenly spaced columns and serially dependent
    rows, that can be true of the rows in every fold and false of future rows. The mean of the two
    estimates loses little when pooling is right, and avoids most of the extra loss when it is
    wrong.
    """
    pools = np.array([part.family.has_spans for part in problem.objective.parts])
    may_pool_unevenly = isinstance(problem.spec.space, Sites) and pools.any()
    if not may_pool_unevenly or problem.objective.weights is not None:
        return state
    pooled = state.best.trial.choice

    def halfway() -> Search:
        vector = problem.vector(pooled.lambda0)
        scales = _scales_of_parts(problem, vector) * (~pools).astype(problem.dtype)
        other = prune(
            problem, _optimized(problem, state, problem.parametrization(0, scales), pooled.lambda0)
        )
        unpooled = other.best.trial.choice
        odds = (1 - pooled.shrinkage) / (1 + pooled.shrinkage)
        parametrization = problem.parametrization(
            odds, pooled.shrinkage * pooled.weights + unpooled.weights
        )
        return state.led_by(
            problem.evaluate(vector, parametrization, gradient=False), parametrization
        )

    wanted = problem.drifting & problem.xp.any(pools & (pooled.weights > 0))
    return problem.control.cond(wanted, halfway, state)


def check_floor(problem: Problem, state: Search) -> Search:
    """Record whether float64 would give a noticeably better estimate than float32.

    That is so if the diagonal's weight is near its lower bound for float32 (the floor), and
    doubling the bound increases the loss.
    """
    if problem.spec.floor != FLOOR[np.dtype(np.float32).itemsize]:
        return state
    trial = state.best.trial
    parametrization = state.best.parametrization

    def binds() -> Flag:
        doubled = parametrization.replace(floor=2 * parametrization.floor)
        return (
            problem.evaluate(trial.vector, doubled, gradient=False).loss
            > trial.loss + _FLOOR_TOLERANCE
        )

    on_diagonal = trial.choice.shrinkage * trial.choice.weights[0]
    is_near_floor = on_diagonal <= 2 * problem.spec.floor
    found = problem.control.cond(is_near_floor, binds, state.diagnosis.floor_binds)
    return state._replace(diagnosis=state.diagnosis._replace(floor_binds=found))


def _scores_same_columns(prepared: Prepared) -> Flag:
    """Return whether a fold's loss includes the same columns for the full and diagonal targets."""
    both = (prepared.fold.scoring.scored, prepared.fold.scoring_alone.scored)
    return jnp.array_equal(*both) if is_traced(both) else np.bool_(np.array_equal(*both))


def settle(problem: Problem, state: Search) -> Search:
    """Choose between the best candidate so far and the tuned block thresholding estimator.

    The block thresholding estimator, shrunk toward its diagonal, is chosen if its loss is lower and
    the two losses include the same columns.
    """
    xp = problem.xp
    objective = problem.objective
    trial = state.best.trial
    paper = trial if state.paper is None else state.paper
    # If the blocks have no weight, the loss does not depend on λ₀. Report the λ₀ that is best for
    # the paper's estimator.
    lambda0 = xp.where(trial.choice.shrinkage == 1, paper.choice.lambda0, trial.choice.lambda0)
    trial = trial._replace(choice=trial.choice._replace(lambda0=lambda0))
    if objective.shrinkage is None and objective.weights is None and problem.has_blocks:
        comparable = xp.all(problem.folds.gather(_scores_same_columns))
        trial = pick(xp, comparable & (paper.loss < trial.loss), paper, trial)
    # End the history at the final choice. Points with a lower loss, which were given up for that
    # choice, are replaced by it.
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
    """Record whether the columns look unordered, or correlated beyond the estimate's band.

    The check is skipped if the data has a geometry, or if tuning could learn its tapers.
    """
    spec = problem.spec
    objective = problem.objective
    if spec.space is not None or spec.unordered or spec.learns:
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


def check_taper_length(problem: Problem, state: Search) -> Search:
    """Record whether the longest tapers allowed on a geometry cut off strong correlations."""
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
    check_taper_length,
)


def _skipped(problem: Problem, brief: bool) -> tuple[Stage, ...]:
    # The target is only the diagonal, so there are no weights to tune.
    if len(problem.objective.parts) == 1:
        return (tune_target, add_blocks, prune)
    if problem.spec.unordered:  # there are no blocks
        return (scan, tune_paper)
    if brief and problem.objective.shrinkage is None and isinstance(problem.control, InPython):
        return (scan, tune_paper)
    return ()


def search(problem: Problem, brief: bool = False) -> Search:
    """Run the stages of the search, and return the best λ₀, shrinkage and target weights.

    With ``brief``, the search finds the same estimate, but tunes the block thresholding estimator
    by itself only if that is needed for the estimate.
    """
    skipped = _skipped(problem, brief)
    state = Search()
    for stage in STAGES:
        if stage not in skipped:
            state = stage(problem, state)
    return state
