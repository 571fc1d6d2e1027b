"""Tune on data with missing values, by repeating the search in rounds of the EM algorithm.

In each round, every fold imputes its missing values under its own Gaussian model, and the
cross-validation search for λ₀, the shrinkage and the target's weights runs on the completed data.
The estimates that the search chooses become the folds' next models. A fold's model is never fitted
to the held-out rows on which it is scored.

The search minimises an upper bound on the negative log-likelihood of the observed held-out entries.
That negative log-likelihood itself decides which round is kept.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcov._estimate import em
from jaxcov._estimate.assembly import toward
from jaxcov._estimate.em import Model, TotalLoss
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_traced
from jaxcov._statistics.centres import Rows
from jaxcov._statistics.data import MORE_THAN_ONE, Data, values_in_each_column
from jaxcov._statistics.sample import Needs
from jaxcov._tuning.control import Control, Flag
from jaxcov._tuning.folds import Fold, Folds, divide, hold_out, training_sample, with_few_vectors
from jaxcov._tuning.objective import Choice, Objective, Prepared, blended, thresholded
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.problem import Problem
from jaxcov._tuning.result import Path
from jaxcov._tuning.search import Search, search
from jaxcov._tuning.spec import Spec
from jaxcov._tuning.splits import Splits

_MAX_ROUNDS = 8
_MIN_IMPROVEMENT = 2e-3


class _CompletedHeldOut(NamedTuple):
    """A fold's held-out rows, with their missing values imputed under the fold's model.

    The model is a Gaussian distribution fitted to the fold's training rows.

    Attributes:
        rows: The rows, with conditional means in place of the missing values.
        spread: Vectors whose outer products add up to about the rows' conditional covariances.
        total: The negative log-likelihood of the observed entries, and their number.
    """

    rows: Data
    spread: Rows
    total: TotalLoss


class _Round(NamedTuple):
    """The state of the EM loop after a round of imputation and search.

    In each round, the missing values are imputed, and a cross-validation search then tunes the
    estimator on the completed data.

    Attributes:
        rounds: The number of rounds completed.
        gain: How much the last round reduced the loss.
        models: Each fold's current Gaussian model.
        tests: Each fold's held-out rows, completed under that model.
        loss: The loss on the observed held-out entries in the best round.
        best: The result of the search in the best round.
    """

    rounds: AnyArray
    gain: AnyArray
    models: Folds[Model]
    tests: Folds[_CompletedHeldOut]
    loss: AnyArray
    best: Search | None

    @property
    def is_improving(self) -> Flag:
        return self.gain > _MIN_IMPROVEMENT


@compiled
def _first_model(data: Data, split: Splits, *, needs: Needs, assume_centered: bool) -> Model:
    pairwise = training_sample(divide(data, split).training, Needs(needs.width), assume_centered)
    return em.first_model(pairwise, needs.rank)


@compiled
def _complete_held_out(
    data: Data, split: Splits, model: Model, inside: AnyArray
) -> _CompletedHeldOut:
    training, held_out = divide(data, split)
    assert held_out.observed is not None
    scored = inside & (values_in_each_column(training) >= MORE_THAN_ONE)
    held_out = held_out._replace(observed=held_out.observed & scored[None, :])
    completed = em.complete(held_out, model)
    return _CompletedHeldOut(
        rows=Data(completed.means, model.centre, em.with_values(held_out), held_out.weights),
        spread=em.weighted_draws(held_out, completed),
        total=completed.total_loss(held_out),
    )


@compiled
def _completed_fold(
    data: Data,
    split: Splits,
    model: Model,
    tested: _CompletedHeldOut,
    *,
    needs: Needs,
    assume_centered: bool,
) -> Fold:
    training = divide(data, split).training
    pairwise = training_sample(training, Needs(needs.width), assume_centered)
    completed = em.complete(training, model)
    sample = em.sample_of_completed(
        training, model, completed, pairwise, needs, assume_centered=assume_centered
    )
    return Fold(sample, with_few_vectors(hold_out(tested.rows, sample.centre, None, tested.spread)))


@compiled
def _next_model(objective: Objective, choice: Choice, prepared: Prepared, earlier: Model) -> Model:
    band = thresholded(objective, prepared, choice.lambda0)
    target = blended(prepared.fold, objective.parts, choice.weights)
    matrix = toward(band, target, jnp.asarray(choice.shrinkage))
    return em.next_model(earlier, matrix, prepared.fold.sample.centre)


def _with_final_loss(loss: AnyArray, found: Search, earlier: Search | None) -> Search:
    """Return the search result ``found`` with its losses shifted so that the best equals ``loss``.

    The search minimises an upper bound on the loss of the observed entries, and ``loss`` is that
    loss itself. If ``found`` skipped the grid search over λ₀, the loss curve and λ₀ are taken from
    ``earlier``, the result of an earlier round of EM.
    """

    def shifted(path: Path, end: AnyArray) -> Path:
        return path._replace(loss=loss + (path.loss - end))

    trial = found.best.trial
    if found.curve is not None:
        found = found._replace(curve=shifted(found.curve, trial.loss))
    elif earlier is not None and earlier.curve is not None and earlier.paper is not None:
        curve = shifted(earlier.curve, earlier.best.trial.loss)
        found = found._replace(curve=curve, paper=earlier.paper)
        trial = trial._replace(choice=trial.choice._replace(lambda0=earlier.paper.choice.lambda0))
    history = shifted(found.best.history, trial.loss)
    leader = found.best._replace(trial=trial._replace(loss=loss), history=history)
    return found._replace(leader=leader)


def search_in_rounds(
    spec: Spec,
    patches: Patches,
    control: Control,
    data: Data,
    splits: Folds[Splits],
    drifting: Flag,
) -> Search:
    """Alternate between imputing missing values and tuning, and return the best round's result.

    The reported losses are shifted by a constant, so that the final one is the loss on the observed
    held-out entries. ``drifting`` says whether the rows are serially dependent.
    """
    xp = control.xp
    needs = spec.needs(patches)
    centered = spec.options.assume_centered
    if is_traced(data):
        data = lax.stop_gradient(data)
    first_model = functools.partial(_first_model, data, needs=needs, assume_centered=centered)
    completed_fold = functools.partial(_completed_fold, data, needs=needs, assume_centered=centered)

    def tests_of(models: Folds[Model]) -> Folds[_CompletedHeldOut]:
        return splits.map(
            lambda split, model: _complete_held_out(data, split, model, patches.inside), models
        )

    def problem_of(models: Folds[Model], tests: Folds[_CompletedHeldOut]) -> Problem:
        return Problem(spec, patches, control, splits.map(completed_fold, models, tests), drifting)

    def one_round(last: _Round) -> _Round:
        problem = problem_of(last.models, last.tests)
        found = search(problem, brief=spec.brief or last.best is not None)
        next_model = functools.partial(_next_model, problem.objective, found.best.trial.choice)
        models = problem.folds.map(next_model, last.models)
        tests = tests_of(models)
        totals = tests.gather(lambda tested: tested.total)
        is_definite = xp.isfinite(found.best.trial.loss)
        loss = xp.where(is_definite, totals.loss.sum() / totals.values.sum(), np.inf)
        gain = xp.where(loss < last.loss, last.loss - loss, 0)
        is_best = (gain > 0) | (last.rounds == 0)
        return _Round(
            rounds=last.rounds + 1,
            gain=gain,
            models=models,
            tests=tests,
            loss=control.choose(is_best, loss, last.loss),
            best=control.choose(is_best, _with_final_loss(loss, found, last.best), last.best),
        )

    models = splits.map(first_model)
    tests = tests_of(models)
    infinity = np.asarray(np.inf, data.values.dtype)
    start = _Round(
        rounds=np.zeros((), np.int32),
        gain=infinity,
        models=models,
        tests=tests,
        loss=infinity,
        best=control.placeholder(lambda: search(problem_of(models, tests))),
    )
    end = control.while_loop(
        lambda now: (now.rounds < _MAX_ROUNDS) & now.is_improving, one_round, start
    )
    assert end.best is not None
    steps = xp.where(end.is_improving, em.MOST_STEPS, xp.maximum(end.rounds - 1, 1))
    return end.best._replace(em_steps=steps.astype(np.int32))
