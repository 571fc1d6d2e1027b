"""Tuning on rows with gaps, by EM.

In each round every fold completes its rows under its own model, the search runs on those, and what
it chooses becomes the folds' next models. A model has never seen the rows that it is scored on.
The search lowers a bound on the loss of the entries that those rows do have, and that loss itself
decides which round is kept.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import toward
from jaxcov._estimate.em import (
    MOST_STEPS,
    Model,
    complete,
    first_model,
    next_model,
    sample_of_completed,
    weighted_spread,
    with_values,
)
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import is_traced
from jaxcov._statistics.centres import Rows
from jaxcov._statistics.data import MORE_THAN_ONE, Data, values_in_each_column
from jaxcov._statistics.sample import Needs
from jaxcov._targets import mixture
from jaxcov._tuning.control import Control
from jaxcov._tuning.folds import Folds
from jaxcov._tuning.held_out import Fold, divide, hold_out, training_sample, with_few_rows
from jaxcov._tuning.objective import Choice, Objective, thresholded
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.prepared import Prepared
from jaxcov._tuning.problem import Problem
from jaxcov._tuning.scan import Path
from jaxcov._tuning.search import Search, search
from jaxcov._tuning.spec import Spec
from jaxcov._tuning.splits import Splits

_MOST_ROUNDS = 8
_LEAST_GAIN = 2e-3


@compiled
def _first_model(data: Data, split: Splits, options: Options, *, wanted: Needs) -> Model:
    return first_model(
        training_sample(divide(data, split)[0], options, Needs(wanted.width)), wanted.rank
    )


@compiled
def _held_out(data: Data, split: Splits, model: Model, inside: Any) -> tuple[Data, Rows, Any]:
    """A fold's held-out rows under its model, their spread, and their `Completed.total_loss`."""
    training, test = divide(data, split)
    test = test._replace(
        seen=test.seen & (inside & (values_in_each_column(training) >= MORE_THAN_ONE))[None, :]
    )
    completed = complete(test, model)
    rows = Data(completed.means, model.centre, with_values(test), test.weights)
    return rows, weighted_spread(test, completed), completed.total_loss(test)


@compiled
def _completed_fold(
    data: Data, split: Splits, model: Model, test: Any, options: Options, *, wanted: Needs
) -> Fold:
    """The fold under its model."""
    training, (rows, spread, _) = divide(data, split)[0], test
    pairwise = training_sample(training, options, Needs(wanted.width))
    sample = sample_of_completed(
        training, model, complete(training, model), pairwise, options, wanted
    )
    return Fold(sample, with_few_rows(hold_out(rows, sample.centre, None, spread)))


@compiled
def _next_model(objective: Objective, fold: Prepared, choice: Choice, earlier: Model) -> Model:
    target = mixture.blend(fold.built, fold.sample.space, objective.parts, choice.weights)
    matrix = toward(thresholded(objective, fold, choice.lambda0), target, choice.shrinkage)
    return next_model(earlier, matrix, fold.sample.centre)


class _State(NamedTuple):
    rounds: Any
    gain: Any
    models: Any
    tests: Any
    loss: Any
    best: Any


def _moved(found: Search, loss: Any, earlier: Search | None) -> Search:
    """With its losses moved to end at this one. A brief search takes over an earlier one's scan."""

    def moved(path: Path | None, end: Any) -> Path | None:
        return path and path._replace(loss=loss + (path.loss - end))

    best, curve = found.best, moved(found.curve, found.best.loss)
    if curve is None and earlier is not None and earlier.curve is not None:
        curve = moved(earlier.curve, earlier.best.loss)
        best = best._replace(choice=best.choice._replace(lambda0=earlier.paper.choice.lambda0))
        found = found._replace(paper=earlier.paper)
    return found._replace(
        best=best._replace(loss=loss), curve=curve, history=moved(found.history, best.loss)
    )


def search_in_rounds(
    spec: Spec, patches: Patches, control: Control, data: Data, splits: Folds, drifting: Any
) -> Search:
    """The best round's search, with its losses moved to end at that of the entries seen."""
    xp, options, wanted = control.xp, spec.shapeless, spec.needs(patches)
    data = lax.stop_gradient(data) if is_traced(data) else data

    def tested(models: Folds) -> Folds:
        return splits.map(
            lambda split, model: _held_out(data, split, model, patches.inside), models
        )

    def posed(models: Folds, tests: Folds) -> Problem:
        folds = splits.map(
            lambda split, model, test: _completed_fold(
                data, split, model, test, options, wanted=wanted
            ),
            models,
            tests,
        )
        return Problem(spec, patches, control, folds, drifting)

    def one_round(state: _State) -> _State:
        problem = posed(state.models, state.tests)
        found = search(problem, brief=spec.brief or state.best is not None)
        update = functools.partial(_next_model, problem.objective)
        models = problem.folds.map(lambda fold, x: update(fold, found.best.choice, x), state.models)
        total, values = (tests := tested(models)).gather(operator.itemgetter(2))
        loss = xp.where(xp.isfinite(found.best.loss), total.sum() / values.sum(), np.inf)
        gain = xp.where(loss < state.loss, state.loss - loss, 0)
        kept = control.when(
            (gain > 0) | (state.rounds == 0),
            lambda: (loss, _moved(found, loss, state.best)),
            state[-2:],
        )
        return _State(state.rounds + 1, gain, models, tests, *kept)

    models = splits.map(lambda split: _first_model(data, split, options, wanted=wanted))
    tests, worst = tested(models), np.asarray(np.inf, data.values.dtype)
    blank = control.placeholder(lambda: search(posed(models, tests)))
    end = control.repeat(
        lambda state: (state.rounds < _MOST_ROUNDS) & (state.gain > _LEAST_GAIN),
        one_round,
        _State(np.int32(0), worst, models, tests, worst, blank),
    )
    return end.best._replace(
        steps=xp.where(end.gain > _LEAST_GAIN, MOST_STEPS, xp.maximum(end.rounds - 1, 1))
    )
