"""Tuning on rows with gaps, by EM.

In each round every fold completes its rows under its own model, the search runs on those, and what
it chooses becomes the folds' next models. A model has never seen the rows that it is scored on.
The search lowers a bound on the loss of the entries that those rows do have, and that loss itself
decides which round is kept.
"""

import operator
from collections.abc import Callable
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
from jaxcov._statistics.data import Data
from jaxcov._targets import mixture
from jaxcov._tuning.control import Stepper
from jaxcov._tuning.folds import Fold, divide, hold_out, training_sample, with_few_rows
from jaxcov._tuning.objective import Choice, thresholded
from jaxcov._tuning.problem import Prepared, Problem, Setting
from jaxcov._tuning.scan import Path
from jaxcov._tuning.search import Searched
from jaxcov._tuning.splits import Splits

_MOST_ROUNDS = 8
_LEAST_GAIN = 2e-3


def _first_model(data: Data, split: Splits, options: Options, *, width: int, rank: int) -> Model:
    return first_model(training_sample(divide(data, split)[0], options, width, 0), rank)


def _completed_fold(
    data: Data, split: Splits, model: Model, inside: Any, options: Options, *, rank: int
) -> tuple[Fold, tuple[Array, Array]]:
    """The fold under its model, and the model's `Completed.total_loss` on the held-out rows."""
    training, test = divide(data, split)
    pairwise = training_sample(training, options, model.matrix.band.shape[1], 0)
    sample = sample_of_completed(
        training, model, complete(training, model), pairwise, options, rank
    )
    test = test._replace(seen=test.seen & inside[None, :])
    completed = complete(test, model)
    rows = Data(completed.means, model.centre, with_values(test), test.weights)
    held_out = hold_out(rows, sample.centre, None, weighted_spread(test, completed))
    return Fold(sample, with_few_rows(held_out)), completed.total_loss(test)


def _next_model(setting: Setting, fold: Prepared, choice: Choice, earlier: Model) -> Model:
    target = mixture.blend(fold.ingredients, setting.parts, choice.weights)
    matrix = toward(thresholded(setting, fold, choice.lambda0), target, choice.shrinkage)
    return next_model(earlier, matrix, fold.sample.centre)


class _State(NamedTuple):
    rounds: Any
    gain: Any
    models: Any
    folds: Any
    loss: Any
    best: Any


def search_in_rounds(
    data: Data,
    splits: Any,
    inside: Any,
    options: Options,
    search_folds: Callable[[Any], tuple[Problem, Searched]],
    stepper: Stepper,
    *,
    width: int,
    rank: int,
) -> Searched:
    """The best round's outcome, with its losses moved to end at that of the entries seen."""
    xp, data = stepper.xp, data if stepper.eager else lax.stop_gradient(data)
    start, update = compiled(_first_model), compiled(_next_model)
    expect = compiled(_completed_fold)

    def completed(models: Any) -> tuple[Any, Any]:
        pairs = stepper.zip(splits, models)
        both = stepper.map(
            lambda pair: expect(data, pair[0], pair[1], inside, options, rank=rank), pairs
        )
        total, values = stepper.gather(operator.itemgetter(1), both)
        return stepper.map(operator.itemgetter(0), both), total.sum() / values.sum()

    def one_round(state: _State) -> _State:
        problem, searched = search_folds(state.folds)
        choice, pairs = searched.found.choice, stepper.zip(problem.folds, state.models)
        models = stepper.map(lambda pair: update(problem.setting, pair[0], choice, pair[1]), pairs)
        folds, loss = completed(models)
        loss = xp.where(xp.isfinite(searched.found.loss), loss, np.inf)
        gain = xp.where(loss < state.loss, state.loss - loss, 0)
        kept = stepper.choose((gain > 0) | (state.rounds == 0), (loss, searched), state[-2:])
        return _State(state.rounds + 1, gain, models, folds, *kept)

    models = stepper.map(lambda split: start(data, split, options, width=width, rank=rank), splits)
    folds, _ = completed(models)
    worst, blank = (
        np.asarray(np.inf, data.values.dtype),
        stepper.placeholder(lambda: search_folds(folds)[1]),
    )
    *_, loss, best = stepper.repeat(
        lambda state: (state.rounds < _MOST_ROUNDS) & (state.gain > _LEAST_GAIN),
        one_round,
        _State(np.int32(0), worst, models, folds, worst, blank),
    )

    def moved(path: Path) -> Path:
        return path._replace(loss=loss + (path.loss - best.found.loss))

    found = best.found._replace(
        loss=loss, curve=moved(best.found.curve), history=moved(best.found.history)
    )
    return best._replace(found=found)
