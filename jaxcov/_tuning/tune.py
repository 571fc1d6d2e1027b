"""The tuner's driver: choose the columns to look at, make the folds, search, and refit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcov._estimate.assembly import with_columns
from jaxcov._input.source import FromMoments, FromRows, Source
from jaxcov._runtime import memory
from jaxcov._runtime.devices import on_one_device
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import progress_bar
from jaxcov._runtime.tracing import is_eager
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.sums import Sums, footprint, pooled
from jaxcov._tuning.control import Control, InProgram, InPython
from jaxcov._tuning.em import search_in_rounds
from jaxcov._tuning.folds import Folds, Stacked, folds_beside
from jaxcov._tuning.held_out import fold_of_rows, fold_of_sums
from jaxcov._tuning.patches import select_sums
from jaxcov._tuning.prepared import Prepared
from jaxcov._tuning.problem import Problem
from jaxcov._tuning.reach import no_wider_than_useful
from jaxcov._tuning.refit import refit
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.row_checks import period, rows_to_check, wild_rows
from jaxcov._tuning.search import search
from jaxcov._tuning.spec import Spec, read_spec
from jaxcov._tuning.splits import (
    DEFAULT_FOLDS,
    Splits,
    check_sizes,
    default_sizes,
    read_folds,
    splits_of_live_rows,
)

# So many rows, and so many columns in the middle, are enough to show a period.
_PERIOD_ROWS, _PERIOD_COLUMNS = 48, 2**14

MakeFolds = Callable[[Any], Folds]


def _period(table: Data, spec: Spec) -> Any:
    if spec.space is not None or spec.p < 4:
        return None
    first = max(spec.p - _PERIOD_COLUMNS, 0) // 2
    some = rows_to_check(
        table, min(spec.count, _PERIOD_ROWS), slice(first, first + _PERIOD_COLUMNS)
    )
    return period(some[0], spec.p)


def _tune_rows(
    table: Data, given: Splits | None, spec: Spec, control: Control, make_folds: MakeFolds
) -> Tuning:
    concrete = isinstance(control, InPython)
    spec = no_wider_than_useful(spec, table) if concrete else spec
    patches = spec.patches(pad=concrete, gaps=table.seen is not None)
    data = compiled(select_columns)(table, patches.columns)
    rows, seen, live = rows_to_check(
        data, spec.count, slice(None if patches.space else patches.real)
    )
    stacked, scheme = splits_of_live_rows(rows, seen, live, given)
    stacked = stacked if data.mask is None else stacked.padded(len(data.mask))
    data, splits = data._replace(mask=None), make_folds(stacked)
    whole: Prepared | Data = table
    drifting = np.False_ if scheme is None else scheme.runs
    if data.seen is not None and spec.loss == "likelihood":
        found = search_in_rounds(spec, patches, control, data, splits, drifting)
    else:
        shape: Any = {"wanted": spec.needs(patches), "with_products": spec.loss == "frobenius"}
        folds = splits.map(lambda split: fold_of_rows(data, split, spec.shapeless, **shape))
        found = search(problem := Problem(spec, patches, control, folds, drifting), spec.brief)
        whole = problem.whole if spec.sees_all(patches) else table
    diagnosis = found.diagnosis._replace(
        wild_rows=wild_rows(rows, live), period=_period(table, spec)
    )
    found = found._replace(diagnosis=diagnosis)
    return dataclasses.replace(refit(spec, patches, found, whole), _scheme=scheme)


def _tune_sums(
    parts: list[Sums], counts: Any, spec: Spec, control: Control, make_folds: MakeFolds
) -> Tuning:
    patches = spec.patches()
    chosen = [select_sums(part, patches) for part in parts]
    shape: Any = {"width": spec.needs(patches)[0], "definite": spec.loss == "likelihood"}
    shape["dense"] = patches.space is not None
    held_out = make_folds(np.arange(-1, len(parts), dtype=np.int32))
    folds = held_out.map(lambda k: fold_of_sums(chosen, counts, k, spec.shapeless, **shape))
    found = search(problem := Problem(spec, patches, control, folds), spec.brief)
    whole = problem.whole if spec.sees_all(patches) else pooled(parts, counts)
    return refit(spec, patches, found, whole)


def _in_program(table: Any, splits: Any, spec: Spec, *, tune: Callable[..., Tuning]) -> Tuning:
    return tune(table, splits, spec, InProgram(), functools.partial(Stacked, entries=spec.entries))


def _read_folds(source: Source, folds: Any) -> tuple[Any, int]:
    """The `Splits` that were given, or how many rows each `Moments` has; and how many folds."""
    if isinstance(source, FromRows):
        if folds is None:
            return None, len(default_sizes(source.count))
        splits = read_folds(folds, source.table)
        return splits, splits.training.shape[-2] - 1
    assert isinstance(source, FromMoments)
    counts = [part.count for part in source.parts]
    if not (folds is None or (np.ndim(folds) == 0 and folds in (DEFAULT_FOLDS, len(counts)))):
        raise ValueError(f"These {len(counts)} Moments are the folds, so leave folds out.")
    check_sizes([source.count - count for count in counts], counts, source.count)
    return np.array(counts, float), len(counts)


def tune_source(
    source: Source,
    brief: bool = False,
    /,
    *,
    loss: str = "likelihood",
    folds: Any = None,
    optimizer: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """`tune`, for data that has been read; ``brief``, if only the estimate's matrix is wanted."""
    spec, (splits, count) = read_spec(source, loss, optimizer, options), _read_folds(source, folds)
    spec = dataclasses.replace(spec, brief=brief)
    bands, p, width = spec.fold_shape()
    tune: Callable[..., Tuning] = _tune_rows if source.has_rows else _tune_sums
    memory.require_band((count + 1,), p, width, source.dtype, bands, on=source.array)

    def tuned() -> Tuning:
        if source.batch or not is_eager(source.array, source.effective_rows, spec):
            table, held = source.load(), (count + 1) * bands * p * width // 2
            entries = footprint(table, spec.width) + held
            return run(_in_program, (table, splits), (spec,), entries=entries, tune=tune)
        table = on_one_device(source.load(bucketed=True))
        with (
            folds_beside(table, spec.entries) as make_folds,
            progress_bar(progress, "tuning", " candidates", None) as tick,
        ):
            return tune(table, splits, spec, InPython(tick), make_folds)

    tuning = source.computing(tuned)
    return dataclasses.replace(tuning, estimate=with_columns(tuning.estimate, source.columns))
