"""From rows or moments to folds, through the search, to a `Tuning`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcov._estimate.assembly import cropped, described
from jaxcov._input.source import (
    PerFold,
    allows_gaps,
    array_of,
    check_width,
    describe,
    footprint,
    labels_of,
)
from jaxcov._input.table import Table
from jaxcov._input.to_device import load
from jaxcov._runtime import memory
from jaxcov._runtime.devices import on_one_device
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import is_eager
from jaxcov._statistics.data import Data
from jaxcov._statistics.moments import Moments
from jaxcov._statistics.products import ROWS_PER_SUM
from jaxcov._statistics.sums import Sums
from jaxcov._targets.parts import Parts, diagonals_of, factors_of
from jaxcov._targets.target import Target
from jaxcov._tuning import row_checks
from jaxcov._tuning.advice import Diagnosis, diagnose
from jaxcov._tuning.control import Stepper, Traced, eager_stepper
from jaxcov._tuning.em import search_in_rounds
from jaxcov._tuning.folds import fold_of_moments, fold_of_rows
from jaxcov._tuning.objective import Choice
from jaxcov._tuning.patches import (
    Stretches,
    choose_stretches,
    select_columns,
    select_moments,
    useful_width,
)
from jaxcov._tuning.problem import BANDS_AT_WORK, Prepared, Problem, Setting, pose
from jaxcov._tuning.refit import refit_from_fold, refit_whole
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.search import Searched, search
from jaxcov._tuning.spec import Held, Request, read_request
from jaxcov._tuning.splits import (
    DEFAULT_FOLDS,
    Splits,
    check_sizes,
    default_sizes,
    read_folds,
    splits_of_live_rows,
)

# Up to this many columns, finding out how wide a band is needed saves less than it costs.
_QUICK_P = 512
# Bands held at once for each fold, besides the bases: its sample, its products and a candidate.
_BANDS_PER_FOLD = 4


def _band_shape(request: Request) -> tuple[int, int]:
    columns = len(choose_stretches(request.p, request.width, pad=False).columns)
    return columns, request.parts_for(columns)[1]


def _bands_per_fold(request: Request) -> int:
    return _BANDS_PER_FOLD + len(
        {part.base for part in request.parts_for(_band_shape(request)[0])[0]}
    )


def _entries_at_work(request: Request) -> int:
    columns, width = _band_shape(request)
    return columns * (BANDS_AT_WORK * width + min(request.rows, ROWS_PER_SUM))


def _require_memory(request: Request, folds: int, source: Table | PerFold) -> None:
    dtype, copies = describe(source).dtype, _bands_per_fold(request)
    memory.require_band((folds + 1,), *_band_shape(request), dtype, copies, on=array_of(source))


def _without_zeros(choice: Choice, parts: Parts) -> tuple[Choice, Parts]:
    used = np.flatnonzero(choice.weights)
    return choice._replace(weights=choice.weights[used]), tuple(parts[i] for i in used)


def _setting(stretches: Stretches, held: Held, request: Request) -> Setting:
    columns = len(stretches.columns)
    layout = dataclasses.replace(request.layout, p=columns)
    parts, _ = request.parts_for(columns)
    return Setting(np.int32(request.p), *held, parts, layout, request.options.rule, request.loss)


def _search_folds(
    stretches: Stretches, setting: Setting, request: Request, stepper: Stepper, folds: Any
) -> tuple[Problem, Searched]:
    problem = pose(folds, stretches, setting, request.shapeless, stepper)
    found = search(problem, request.optimizer, stepper)
    whole = request.width >= request.p and request.parts is None
    static: Any = {"parts": setting.parts, "k0": setting.layout.k0, "whole": whole}
    return problem, Searched(found, diagnose(problem.whole, found.choice, setting.p, **static))


def _conclude(
    searched: Searched,
    whole: Prepared | Data | Sums,
    setting: Setting,
    request: Request,
    stepper: Stepper,
) -> Tuning:
    """Refit on the ``whole`` table: the first fold if that is all of it, and else its data."""
    found, p, options, eager = searched.found, request.p, request.shapeless, stepper.eager
    choice, parts = found.choice, setting.parts
    choice, parts = _without_zeros(choice, parts) if eager else (choice, parts)
    if isinstance(whole, Prepared):
        estimate = refit_from_fold(
            whole, found.choice, found.loss, options, parts=setting.parts, layout=setting.layout
        )
    else:
        estimate = refit_whole(
            whole,
            float(request.rows),
            choice,
            found.loss,
            options,
            parts=parts,
            layout=request.layout,
            definite=request.loss == "likelihood",
            held=setting.shrinkage is not None,
        )
    if eager:
        if not np.isfinite(found.loss) or np.isnan(np.asarray(estimate._result.band)[0, 0]):
            raise np.linalg.LinAlgError(
                "No candidate had a finite held-out loss: none was positive definite in every "
                "fold. Leave shrinkage, target and standardize for the tuner to choose, or pass a "
                "larger shrinkage."
            )
        width = max(diagonals_of(parts, p), request.layout.width if choice.shrinkage < 1 else 1)
        estimate = cropped(estimate, p=p, width=width, rank=factors_of(parts))
    unordered, not_bandable = map(stepper.xp.asarray, searched.by_distance)
    return Tuning(
        estimate,
        found.loss,
        found.curve,
        found.history,
        found.converged,
        Diagnosis(unordered, not_bandable, floor_binds=found.floor_binds),
        request.options,
        request.loss,
        Target(choice.weights, parts),
    )


def _rows_to_check(data: Data, rows: int, columns: int, eager: bool) -> tuple[Any, Any]:
    """The values without padding or gaps, and which rows have any weight and any value."""
    data = (jax.device_get if eager else lax.stop_gradient)(data._replace(mask=None))
    data = data.rows(lambda x: x[:rows]).columns(lambda x: x[:, :columns])
    if data.weights is None and data.seen is None:
        return data.values, np.ones(rows, bool)
    present: Any = True if data.weights is None else data.weights.each[:, None] > 0
    present = present if data.seen is None else present & data.seen
    return row_checks.without_gaps(data.values, present), present.any(axis=1)


def _tune_rows(
    table: Data,
    splits: Splits | None,
    held: Held,
    *,
    request: Request,
    stepper: Stepper | None = None,
) -> Tuning:
    stepper = stepper or Traced(_entries_at_work(request))
    p, eager = request.p, stepper.eager

    def sampled(width: int) -> tuple[Stretches, Data]:
        stretches = choose_stretches(p, width, pad=eager)
        return stretches, select_columns(table, stretches.columns)

    if eager and p > _QUICK_P and not request.bounded:
        width = useful_width(sampled(request.width)[1], request.rows, request.width)
        width = max(width, request.layout.k0)
        request = request.narrowed(width) if width < request.width else request
    stretches, data = sampled(max(request.width, request.layout.width))
    rows, live = _rows_to_check(data, request.rows, stretches.real, eager)
    splits, scheme = splits_of_live_rows(rows, live, splits)
    padded = stepper.collect(splits if data.mask is None else splits.padded(len(data.mask)))
    data, options, setting = (
        data._replace(mask=None),
        request.shapeless,
        _setting(stretches, held, request),
    )
    shape: Any = {
        "width": request.parts_for(setting.layout.p)[1],
        "rank": factors_of(setting.parts),
    }
    search_folds = functools.partial(_search_folds, stretches, setting, request, stepper)
    whole: Prepared | Data = table
    if data.seen is not None and request.loss == "likelihood":
        searched = search_in_rounds(
            data, padded, stretches.inside, options, search_folds, stepper, **shape
        )
    else:
        fold, shape["with_products"] = compiled(fold_of_rows), request.loss == "frobenius"
        folds = stepper.map(lambda split: fold(data, split, options, **shape), padded)
        problem, searched = search_folds(folds)
        whole = problem.whole if stretches.real == p else table
    tuning = _conclude(searched, whole, setting, request, stepper)
    findings = tuning._findings._replace(wild_rows=row_checks.wild_rows(rows, live))
    return dataclasses.replace(tuning, _findings=findings, _scheme=scheme)


def _tune_moments(source: PerFold, held: Held, request: Request, stepper: Stepper) -> Tuning:
    parts = on_one_device(source.parts)
    stretches = choose_stretches(request.p, max(request.width, request.layout.width), pad=False)
    chosen = [select_moments(part._sums, stretches.columns) for part in parts]
    _, width = request.parts_for(len(stretches.columns))
    counts = np.array([part.count for part in parts], float)
    check_sizes((request.rows - counts).tolist(), counts.tolist(), request.rows)
    static: Any = {"width": width, "definite": request.loss == "likelihood"}
    fold = compiled(fold_of_moments)
    indices = stepper.collect(np.arange(-1, len(parts), dtype=np.int32))
    folds = stepper.map(
        lambda index: fold(chosen, counts, index, request.shapeless, **static), indices
    )
    setting = _setting(stretches, held, request)
    problem, searched = _search_folds(stretches, setting, request, stepper, folds)
    if stretches.real == request.p:
        return _conclude(searched, problem.whole, setting, request, stepper)
    total = functools.reduce(Moments.__add__, [dataclasses.replace(x, _labels=None) for x in parts])
    return _conclude(searched, total._sums, setting, request, stepper)


def _tune(
    source: Table | PerFold, folds: Any, progress: bool | None, request: Request, held: Held
) -> Tuning:
    extent = describe(source)
    check_width(source, request.parts_for(extent.p)[1])
    if isinstance(source, PerFold):
        count, eager = len(source.parts), is_eager(source.parts, held)
        if not (folds is None or (np.ndim(folds) == 0 and folds in (DEFAULT_FOLDS, count))):
            raise ValueError(f"These {count} Moments are the folds, so leave folds out.")
        _require_memory(request, count, source)
        if not eager:
            return _tune_moments(source, held, request, Traced(_entries_at_work(request)))
        with eager_stepper(progress, source.parts, _entries_at_work(request)) as stepper:
            return _tune_moments(source, held, request, stepper)

    splits = None if folds is None else read_folds(folds, request.rows)
    count = len(default_sizes(request.rows)) if splits is None else len(splits.training) - 1
    _require_memory(request, count, source)
    if extent.batch or not is_eager(source.array, source.weights, held):
        data = load(source.replace(bucketed=False))
        held_by_folds = (count + 1) * _bands_per_fold(request) * math.prod(_band_shape(request))
        entries = footprint(data, request.width) + held_by_folds // 2
        return run(_tune_rows, (data,), (splits, held), entries=entries, request=request)
    data = load(source.replace(array=on_one_device(source.array), bucketed=True))
    with eager_stepper(progress, data, _entries_at_work(request)) as stepper:
        return _tune_rows(data, splits, held, request=request, stepper=stepper)


def tune_source(
    source: Table | PerFold,
    *,
    loss: str = "likelihood",
    folds: Any = None,
    optimizer: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """`tune`, for data that has been read."""
    tuning = _tune(source, folds, progress, *read_request(source, loss, optimizer, options))
    estimate = described(tuning.estimate, labels_of(source), allows_gaps(source))
    return dataclasses.replace(tuning, estimate=estimate)
