"""Run the steps of tuning: select the columns, build the folds, search, and refit on all rows."""

import dataclasses
import functools

import numpy as np
from jax import Array

from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.unordered import in_users_order
from jaxcov._input.source import Source
from jaxcov._keywords import Keywords
from jaxcov._runtime import memory
from jaxcov._runtime.devices import on_one_device
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import progress_bar
from jaxcov._runtime.tracing import is_eager
from jaxcov._statistics.data import select_columns
from jaxcov._statistics.sums import footprint
from jaxcov._tuning.advice import period_of
from jaxcov._tuning.control import Control, InProgram, InPython
from jaxcov._tuning.defaults import in_best_order, no_wider_than_useful, spec_for
from jaxcov._tuning.em_search import search_in_rounds
from jaxcov._tuning.folds import MakeFolds, Stacked, fold_of_rows, fold_of_sums, folds_for_device
from jaxcov._tuning.outliers import large_rows
from jaxcov._tuning.patches import select_sums
from jaxcov._tuning.problem import Problem
from jaxcov._tuning.refit import Refit, Whole, refit
from jaxcov._tuning.result import Path, Tuning
from jaxcov._tuning.rows import plain_rows
from jaxcov._tuning.search import Search, search
from jaxcov._tuning.sources import SplitData, SplitRows, SplitSums, with_folds
from jaxcov._tuning.spec import Spec
from jaxcov._tuning.splits import (
    Scheme,
    choose_splits,
)


def _report(spec: Spec, found: Search, result: Refit, scheme: Scheme | None) -> Tuning:
    no_points = np.zeros(0, result.estimate.dtype)
    return Tuning(
        estimate=result.estimate,
        loss=found.best.trial.loss,
        curve=Path(no_points, no_points, no_points) if found.curve is None else found.curve,
        history=found.best.history,
        converged=found.best.converged,
        _findings=found.diagnosis._replace(
            regions_off=result.regions_off, constant_columns=result.constant_columns
        ),
        _options=spec.options,
        _loss_name=spec.loss,
        _target=result.target,
        _scheme=scheme,
        _regions=spec.corrected_regions,
    )


def _tune_rows(given: SplitRows, spec: Spec, control: Control, make_folds: MakeFolds) -> Tuning:
    table = given.table
    concrete = isinstance(control, InPython)
    if concrete:
        spec = no_wider_than_useful(spec, table)
    patches = spec.patches(pad=concrete, has_missing=table.observed is not None)
    sees_all = spec.sees_all(patches)
    data = selected = compiled(select_columns)(table, patches.columns)

    rows = plain_rows(data, spec.count, slice(None if patches.space else int(patches.real)))
    stacked, scheme = choose_splits(rows, given.splits)
    if data.mask is not None:
        stacked = stacked.padded(len(data.mask))
        data = data._replace(mask=None)
    splits = make_folds(stacked)
    drifting = np.False_ if scheme is None else scheme.runs

    whole = Whole(table)
    if data.observed is not None and spec.loss == "likelihood":
        found = search_in_rounds(spec, patches, control, data, splits, drifting)
    else:
        fold_of = functools.partial(
            fold_of_rows,
            data,
            needs=spec.needs(patches),
            assume_centered=spec.options.assume_centered,
            with_products=spec.loss == "frobenius",
        )
        problem = Problem(spec, patches, control, splits.map(fold_of), drifting)
        found = search(problem, spec.brief)
        if sees_all:
            whole = Whole(selected, problem.whole)

    large = large_rows(rows, None if sees_all else table)
    diagnosis = found.diagnosis._replace(
        outliers=large.named,
        rows_are_moderate=large.are_moderate,
        period=period_of(table, spec.count) if spec.space is None and not spec.unordered else None,
    )
    found = found._replace(diagnosis=diagnosis)
    return _report(spec, found, refit(spec, patches, found, whole), scheme)


def _tune_sums(given: SplitSums, spec: Spec, control: Control, make_folds: MakeFolds) -> Tuning:
    patches = spec.patches()
    fold_of = functools.partial(
        fold_of_sums,
        [select_sums(part, patches) for part in given.parts],
        given.counts,
        width=spec.needs(patches).width,
        assume_centered=spec.options.assume_centered,
        definite=spec.loss == "likelihood",
        dense=patches.space is not None,
    )
    held_out = make_folds(given.members())
    problem = Problem(spec, patches, control, held_out.map(fold_of))
    found = search(problem, spec.brief)
    whole = Whole(given.whole(), problem.whole if spec.sees_all(patches) else None)
    return _report(spec, found, refit(spec, patches, found, whole), scheme=None)


@compiled
def _in_users_order(estimate: Estimate, order: Array) -> Estimate:
    matrix, centre = in_users_order(estimate._matrix, estimate._centre, order)
    return dataclasses.replace(estimate, _matrix=matrix, _centre=centre)


def _tune(given: SplitData, spec: Spec, control: Control, make_folds: MakeFolds) -> Tuning:
    order = None
    if spec.unordered:
        given, order = given.in_canonical_order()
    if isinstance(given, SplitRows):
        tuning = _tune_rows(given, spec, control, make_folds)
    else:
        tuning = _tune_sums(given, spec, control, make_folds)
    if order is None:
        return tuning
    return dataclasses.replace(tuning, estimate=_in_users_order(tuning.estimate, order))


def _tune_in_program(given: SplitData, spec: Spec) -> Tuning:
    return _tune(given, spec, InProgram(), functools.partial(Stacked, entries=spec.entries))


def tune_source(source: Source, given: Keywords, brief: bool = False) -> Tuning:
    """Tune the estimator on a data source that has already been read, as `tune` does.

    ``given`` holds the user's keywords. ``brief`` means that the caller needs only the estimated
    matrix, and not λ₀ or the loss curve.
    """
    source = in_best_order(source, given)
    spec = spec_for(source, given, brief)
    folded = with_folds(source, given.folds)
    shape = spec.fold_shape
    members = folded.folds + 1
    smaller = memory.FEWER_COLUMNS if spec.unordered else memory.NARROWER_BAND
    remedy = memory.with_folds(smaller, folded.folds) + source.columns.bandwidth_hint()
    memory.require_band(
        (),
        shape.p,
        shape.width,
        source.dtype,
        members * shape.bands,
        on=source.array,
        remedy=remedy,
    )

    def in_one_program() -> Tuning:
        loaded = folded.load(False)
        table = loaded.table if isinstance(loaded, SplitRows) else loaded.parts[0]
        entries = footprint(table, spec.width) + members * shape.bands * shape.p * shape.width // 2
        return run(_tune_in_program, (loaded,), (spec,), entries=entries)

    def step_by_step() -> Tuning:
        loaded = on_one_device(folded.load(True))
        with (
            folds_for_device(loaded, spec.entries) as make_folds,
            progress_bar(given.progress, "tuning", " candidates", None) as tick,
        ):
            return _tune(loaded, spec, InPython(tick), make_folds)

    is_one_concrete_table = not source.batch and is_eager(source.array, source.effective_rows, spec)
    tuning = source.computing(step_by_step if is_one_concrete_table else in_one_program)
    findings = tuning._findings._replace(split_copies=folded.split_copies())
    estimate = dataclasses.replace(tuning.estimate, _columns=source.columns)
    return dataclasses.replace(tuning, estimate=estimate, _findings=findings)
