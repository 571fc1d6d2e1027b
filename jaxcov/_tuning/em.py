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
from jax import Array, lax

from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import toward
from jaxcov._estimate.em import (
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
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs
from jaxcov._targets import mixture
from jaxcov._tuning.control import Control
from jaxcov._tuning.folds import Folds
from jaxcov._tuning.held_out import Fold, divide, hold_out, training_sample, with_few_rows
from jaxcov._tuning.objective import Choice, Objective, thresholded
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.prepared import Prepared, untrained
from jaxcov._tuning.problem import Problem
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
def _completed_fold(
    data: Data, split: Splits, model: Model, inside: Any, options: Options, *, wanted: Needs
) -> tuple[Fold, tuple[Array, Array]]:
    """The fold under its model, and the model's `Completed.total_loss` on the held-out rows."""
    training, test = divide(data, split)
    pairwise = training_sample(training, options, Needs(wanted.width))
    sample = sample_of_completed(
        training, model, complete(training, model), pairwise, options, wanted
    )
    test = test._replace(seen=test.seen & (inside & ~untrained(pairwise))[None, :])
    completed = complete(test, model)
    rows = Data(completed.means, model.centre, with_values(test), test.weights)
    held_out = hold_out(rows, sample.centre, None, weighted_spread(test, completed))
    return Fold(sample, with_few_rows(held_out)), completed.total_loss(test)


@compiled
def _next_model(objective: Objective, fold: Prepared, choice: Choice, earlier: Model) -> Model:
    target = mixture.blend(fold.built, fold.sample.space, objective.parts, choice.weights)
    matrix = toward(thresholded(objective, fold, choice.lambda0), target, choice.shrinkage)
    return next_model(earlier, matrix, fold.sample.centre)


class _State(NamedTuple):
    rounds: Any
    gain: Any
    models: Any
    folds: Any
    loss: Any
    best: Any


def search_in_rounds(
    spec: Spec, patches: Patches, control: Control, data: Data, splits: Folds, drifting: Any
) -> Search:
    """The best round's search, with its losses moved to end at that of the entries seen."""
    xp, options, wanted = control.xp, spec.shapeless, spec.needs(patches)
    data = lax.stop_gradient(data) if is_traced(data) else data

    def completed(models: Folds) -> tuple[Folds, Any]:
        expect = functools.partial(_completed_fold, data, wanted=wanted)
        both = splits.map(
            lambda split, model: expect(split, model, patches.inside, options), models
        )
        total, values = both.gather(operator.itemgetter(1))
        return both.map(operator.itemgetter(0)), total.sum() / values.sum()

    def one_round(state: _State) -> _State:
        found = search(problem := Problem(spec, patches, control, state.folds, drifting))
        update = functools.partial(_next_model, problem.objective)
        models = problem.folds.map(lambda fold, x: update(fold, found.best.choice, x), state.models)
        folds, loss = completed(models)
        loss = xp.where(xp.isfinite(found.best.loss), loss, np.inf)
        gain = xp.where(loss < state.loss, state.loss - loss, 0)
        kept = control.when((gain > 0) | (state.rounds == 0), lambda: (loss, found), state[-2:])
        return _State(state.rounds + 1, gain, models, folds, *kept)

    models = splits.map(lambda split: _first_model(data, split, options, wanted=wanted))
    folds, worst = completed(models)[0], np.asarray(np.inf, data.values.dtype)
    blank = control.placeholder(lambda: search(Problem(spec, patches, control, folds, drifting)))
    *_, loss, found = control.repeat(
        lambda state: (state.rounds < _MOST_ROUNDS) & (state.gain > _LEAST_GAIN),
        one_round,
        _State(np.int32(0), worst, models, folds, worst, blank),
    )
    curve, history = (
        path._replace(loss=loss + (path.loss - found.best.loss))
        for path in (found.curve, found.history)
    )
    return found._replace(best=found.best._replace(loss=loss), curve=curve, history=history)
