"""From rows or moments to folds, through the search, to the refitted estimate."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._blocks.options import Options, parse
from jaxcov._data.loading import load
from jaxcov._data.sources import PerFold, Source, describe
from jaxcov._data.tables import Table
from jaxcov._linalg import banded
from jaxcov._linalg.numerics import nan_unless
from jaxcov._results.assembly import assemble, plan
from jaxcov._results.estimate import Estimate
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.devices import on_one_device
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import Tick, progress_bar, silent
from jaxcov._runtime.tracing import Scalar, is_eager, is_traced
from jaxcov._tuning import descent, scan, structure
from jaxcov._tuning.advice import diagnose
from jaxcov._tuning.folds import Fold, from_moments, from_rows
from jaxcov._tuning.losses import LOSSES
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.outcome import Tuning
from jaxcov._tuning.scan import Path, Problem
from jaxcov._tuning.splits import DEFAULT_FOLDS, Splits, read_folds

_DEFAULTS: dict[str, dict[str, Any]] = {
    "likelihood": {"rule": "soft", "standardize": True, "shifts": 8},
    "frobenius": {"rule": "adaptive_lasso", "standardize": True, "shifts": 8},
}
# Bands held at once for each fold: the training fit, the held-out products and a candidate.
_BANDS_PER_FOLD = 4


@compiled
def _refit(problem: Problem, best: Path, options: Options) -> Estimate:
    """The estimate on all rows, from the very evidence that was checked for definiteness."""
    fold, blocks = jax.tree.map(lambda x: x[0], (problem.folds, problem.blocks))
    S = fold.S * banded.outer(fold.unit, fold.S.shape[1])
    S = nan_unless(jnp.isfinite(best.loss), banded.with_diagonal(S, banded.fill_constant(S[:, 0])))
    if not options.standardize:
        variance = jnp.max(fold.unit) ** 2
        blocks = blocks._replace(norm=blocks.norm * variance, scale=blocks.scale * variance)
    options = options.replace(shrinkage=best.shrinkage)
    return assemble(S, blocks, fold.centre, fold.n, best.lambda0, options, problem.layout)


@dataclasses.dataclass(frozen=True)
class _Task:
    """What was asked for, apart from the data and a held shrinkage, which may be traced.

    Attributes:
        measured: The options to measure evidence with, one set for each ``k0`` worth trying.
        free: Which of the options that set array shapes the folds may choose.
        width: The band that those options need.
    """

    measured: tuple[Options, ...]
    free: frozenset[str]
    width: int
    n: int
    loss: str
    optimizer: Any

    @property
    def scaling(self) -> Options:
        """The options less those that depend on ``n``, so that preparing folds compiles once."""
        return self.measured[0].replace(k0=None, max_block_size=None)


def _task(source: Source, options: Options, free: set[str], loss: str, optimizer: Any) -> _Task:
    _, n, p, _, _, held = describe(source)
    if options.max_block_size is None:
        lifted = "max_block_size" in free and p <= structure.AFFORDABLE_P
        options = options.replace(max_block_size=min(math.inf if lifted else options.cap(n), held))
    measured = structure.to_measure(options.replace(shrinkage=0.0), free, loss, n, p)
    width = max(plan(source, variant).width for variant in measured)
    return _Task(measured, frozenset(free), width, n, loss, optimizer)


def _search_folds(folds: Fold, shrinkage: Scalar | None, task: _Task, tick: Tick) -> Tuning:
    chooser = structure.Chooser(folds, task.n, task.loss, shrinkage, task.free, tick)
    problem, curve, options = chooser.choose(task.measured)
    fixed = problem
    if is_traced(problem):  # gradients in the data flow through the refit, not through the choice
        fixed, curve = lax.stop_gradient((problem, curve))
    if options.rule == "hard":
        curve = scan.refine(fixed, curve, tick)
        history, converged = Path(*(x[None] for x in scan.lowest(curve))), jnp.array(True)
    else:
        history, converged = descent.descend(fixed, scan.lowest(curve), task.optimizer, tick)
    best = scan.lowest(history)
    estimate = _refit(problem, best, options.replace(max_block_size=None))
    findings = diagnose(folds, k0=task.measured[0].k0 or 1)
    return Tuning(estimate, best.loss, curve, history, converged, findings, options, task.loss)


def _search_rows(
    values: Array, base: Array | None, splits: Splits, shrinkage: Scalar | None, *, task: _Task
) -> Tuning:
    folds = from_rows(values, base, splits, task.scaling, width=task.width)
    return _search_folds(folds, shrinkage, task, silent)


def tune_source(
    source: Table | PerFold,
    *,
    loss: str = "likelihood",
    folds: Any = DEFAULT_FOLDS,
    optimizer: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """`tune`, for data that has been read."""
    loss = one_of("loss", loss, LOSSES)
    given = {name: value for name, value in options.items() if value is not None}
    parsed = parse(given, **_DEFAULTS[loss])
    held = parsed.shrinkage if "shrinkage" in given or loss == "frobenius" else None
    optimizer = descent.default_optimizer() if optimizer is None else Optimizer.of(optimizer)
    batch, n, p, dtype, *_ = describe(source)
    arrays = source.parts if isinstance(source, PerFold) else source.array
    eager = not batch and is_eager(arrays, held)
    shapes = {"shifts"} if "max_block_size" in given else {"shifts", "max_block_size", "k0"}
    task = _task(source, parsed, shapes.difference(given) if eager else set(), loss, optimizer)

    if isinstance(source, PerFold):
        if not (np.ndim(folds) == 0 and folds in (DEFAULT_FOLDS, len(source.parts))):
            raise ValueError(
                f"These {len(source.parts)} Moments are the folds, so leave folds out."
            )
        prepared = from_moments(on_one_device(source.parts), task.scaling)
    else:
        splits = read_folds(folds, n)
        memory.require_band((len(splits.training),), p, task.width, dtype, _BANDS_PER_FOLD)
        if eager:
            source = dataclasses.replace(source, array=on_one_device(source.array), bucketed=True)
        values, base, mask = load(source)
        splits = splits if mask is None else splits.padded(mask.shape[-1])
        if not eager:
            return run(_search_rows, (values, base), (splits, held), task=task)
        prepared = from_rows(values, base, splits, task.scaling, width=task.width)

    with progress_bar(progress, "tuning", " candidates", None) as tick:
        tuning = _search_folds(prepared, held, task, tick)
    if eager and not np.isfinite(tuning.loss):
        raise np.linalg.LinAlgError(
            "No candidate had a finite held-out loss: none was positive definite in every fold. "
            "Leave shrinkage and standardize for the tuner to choose, or pass a larger shrinkage."
        )
    return tuning
