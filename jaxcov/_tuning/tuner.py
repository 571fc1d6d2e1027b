"""From rows or moments to folds, through the search, to a `Tuning`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

from jaxcov._data.loading import Data, load
from jaxcov._data.moments import Moments
from jaxcov._data.sources import PerFold, check_width, describe
from jaxcov._data.summaries import Summary
from jaxcov._data.tables import Table
from jaxcov._results.assembly import cropped
from jaxcov._runtime import memory
from jaxcov._runtime.devices import on_one_device
from jaxcov._runtime.launch import run
from jaxcov._runtime.stepping import Stepper, Traced, eager_stepper
from jaxcov._runtime.tracing import is_eager
from jaxcov._targets.parts import Parts, diagonals_of, factors_of
from jaxcov._targets.target import Target
from jaxcov._tuning import row_checks
from jaxcov._tuning.advice import Diagnosis, diagnose
from jaxcov._tuning.folds import fold_of_moments, fold_of_rows
from jaxcov._tuning.objective import Choice
from jaxcov._tuning.outcome import Tuning
from jaxcov._tuning.problem import Setting, pose
from jaxcov._tuning.refit import refit_from_fold, refit_whole
from jaxcov._tuning.request import Held, Request, read_request
from jaxcov._tuning.search import search
from jaxcov._tuning.splits import (
    DEFAULT_FOLDS,
    Splits,
    check_sizes,
    default_sizes,
    default_splits,
    read_folds,
)
from jaxcov._tuning.stretches import (
    Stretches,
    choose_stretches,
    select_columns,
    select_moments,
    useful_width,
)

# Up to this many columns, finding out how wide a band is needed saves less than it costs.
_QUICK_P = 512
# Bands held at once for each fold, besides the bases: its sample, its products and a candidate.
_BANDS_PER_FOLD = 4


def _require_memory(request: Request, folds: int, dtype: Any) -> None:
    columns = len(choose_stretches(request.p, request.width, pad=False).columns)
    parts, width = request.parts_for(columns)
    copies = _BANDS_PER_FOLD + len({part.base for part in parts})
    memory.require_band((folds + 1,), columns, width, dtype, copies)


def _without_zeros(choice: Choice, parts: Parts) -> tuple[Choice, Parts]:
    used = np.flatnonzero(choice.weights)
    return choice._replace(weights=choice.weights[used]), tuple(parts[i] for i in used)


def _tune_folds(
    folds: Any,
    stretches: Stretches,
    whole_table: Callable[[], Data | Summary],
    held: Held,
    request: Request,
    stepper: Stepper,
) -> Tuning:
    columns, p, options = len(stretches.columns), request.p, request.shapeless
    parts, _ = request.parts_for(columns)
    layout = dataclasses.replace(request.layout, p=columns)
    setting = Setting(np.int32(p), *held, parts, layout, options.rule, request.loss)
    problem, eager = pose(folds, stretches, setting, options, stepper), stepper.eager
    found = search(problem, request.optimizer, stepper)
    choice, parts = _without_zeros(found.choice, parts) if eager else (found.choice, parts)
    if stretches.real == p:
        estimate = refit_from_fold(
            problem.whole, found.choice, found.loss, options, parts=setting.parts, layout=layout
        )
    else:
        estimate = refit_whole(
            whole_table(),
            float(request.n),
            choice,
            found.loss,
            options,
            parts=parts,
            layout=request.layout,
            definite=request.loss == "likelihood",
            held=held.shrinkage is not None,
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
    whole = request.width >= p and request.parts is None
    static: Any = {"parts": setting.parts, "k0": layout.k0, "whole": whole}
    by_distance = diagnose(problem.whole, found.choice, setting.p, **static)
    unordered, not_bandable = map(stepper.xp.asarray, by_distance)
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


def _tune_rows(
    values: Array,
    base: Array | None,
    mask: Array | None,
    splits: Splits | None,
    held: Held,
    *,
    request: Request,
    stepper: Stepper | None = None,
) -> Tuning:
    stepper = stepper or Traced()
    n, p, eager = request.n, request.p, stepper.eager

    def sampled(width: int) -> tuple[Stretches, Data]:
        stretches = choose_stretches(p, width, pad=eager)
        chosen, their_base = select_columns((values, base), stretches.columns)
        return stretches, Data(chosen, their_base, mask)

    if eager and p > _QUICK_P and not request.bounded:
        width = max(useful_width(sampled(request.width)[1], n, request.width), request.layout.k0)
        request = request.narrowed(width) if width < request.width else request
    stretches, data = sampled(max(request.width, request.layout.width))
    rows = (np.asarray if eager else lax.stop_gradient)(data.values)[:n, : stretches.real]
    splits, scheme = default_splits(rows) if splits is None else (splits, None)
    parts, width = request.parts_for(len(stretches.columns))
    static = {
        "width": width,
        "rank": factors_of(parts),
        "with_products": request.loss == "frobenius",
    }
    fold = functools.partial(stepper.program(fold_of_rows), data.values, data.base, **static)
    padded = stepper.collect(splits if mask is None else splits.padded(len(mask)))
    folds = stepper.map(lambda split: fold(split, request.shapeless), padded)
    whole_table = Data(values, base, mask)
    tuning = _tune_folds(folds, stretches, lambda: whole_table, held, request, stepper)
    findings = tuning._findings._replace(wild_rows=row_checks.wild_rows(rows))
    return dataclasses.replace(tuning, _findings=findings, _scheme=scheme)


def _tune_moments(source: PerFold, held: Held, request: Request, stepper: Stepper) -> Tuning:
    parts = on_one_device(source.parts)
    stretches = choose_stretches(request.p, max(request.width, request.layout.width), pad=False)
    chosen = [select_moments(part.scatter, part._centre, stretches.columns) for part in parts]
    _, width = request.parts_for(len(stretches.columns))
    counts = np.array([part.count for part in parts], float)
    check_sizes((request.n - counts).tolist(), counts.tolist(), request.n)
    fold = functools.partial(stepper.program(fold_of_moments), chosen, counts, width=width)
    indices = stepper.collect(np.arange(-1, len(parts), dtype=np.int32))
    folds = stepper.map(lambda index: fold(index, request.shapeless), indices)

    def whole_table() -> Summary:
        total = functools.reduce(Moments.__add__, parts)
        return total.scatter, total._centre

    return _tune_folds(folds, stretches, whole_table, held, request, stepper)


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
    request, held = read_request(source, loss, optimizer, options)
    extent = describe(source)
    check_width(source, request.parts_for(extent.p)[1])
    if isinstance(source, PerFold):
        count, eager = len(source.parts), is_eager(source.parts, held)
        if not (folds is None or (np.ndim(folds) == 0 and folds in (DEFAULT_FOLDS, count))):
            raise ValueError(f"These {count} Moments are the folds, so leave folds out.")
        _require_memory(request, count, extent.dtype)
        if not eager:
            return _tune_moments(source, held, request, Traced())
        with eager_stepper(progress, "tuning", " candidates") as stepper:
            return _tune_moments(source, held, request, stepper)

    splits = None if folds is None else read_folds(folds, extent.n)
    count = len(default_sizes(extent.n)) if splits is None else len(splits.training) - 1
    _require_memory(request, count, extent.dtype)
    if extent.batch or not is_eager(source.array, held):
        data = load(dataclasses.replace(source, bucketed=False))
        return run(
            _tune_rows,
            data,
            (splits, held),
            entries=extent.p * request.width * count,
            request=request,
        )
    data = load(dataclasses.replace(source, array=on_one_device(source.array), bucketed=True))
    with eager_stepper(progress, "tuning", " candidates") as stepper:
        return _tune_rows(*data, splits, held, request=request, stepper=stepper)
