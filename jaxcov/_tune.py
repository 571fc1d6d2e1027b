"""`tune`: from rows or moments to folds, through the search, to the refitted estimate."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov import _band, _descent, _estimator, _folds, _limits, _scan, _splits, _structure
from jaxcov._checks import one_of
from jaxcov._diagnosis import diagnose
from jaxcov._estimate import Estimate
from jaxcov._fit import Source, describe, plan
from jaxcov._folds import Fold
from jaxcov._inputs import load
from jaxcov._launch import run, to_host
from jaxcov._losses import LOSSES
from jaxcov._moments import Moments, is_per_fold, pool
from jaxcov._numerics import Scalar, is_traced, nan_unless
from jaxcov._options import Options, parse
from jaxcov._progress import Tick, progress_bar, silent
from jaxcov._scan import Path, Problem
from jaxcov._splits import Splits
from jaxcov._tables import read_data
from jaxcov._tuning import Tuning

_DEFAULTS: dict[str, dict[str, Any]] = {
    "likelihood": {"rule": "soft", "standardize": True, "shifts": 8},
    "frobenius": {"rule": "adaptive_lasso", "standardize": True, "shifts": 8},
}
# Bands held at once for each fold: the training fit, the held-out products and a candidate.
_BANDS_PER_FOLD = 4


@functools.partial(jax.jit, static_argnames="standardize")
def _refit(problem: Problem, best: Path, standardize: bool) -> Estimate:
    """The estimate on all rows, from the very evidence that was checked for definiteness."""
    fold, blocks = jax.tree.map(lambda x: x[0], (problem.folds, problem.blocks))
    band = _estimator.finish(problem.band(fold, blocks, best.lambda0), best.lambda0, best.shrinkage)
    band *= _band.outer(fold.unit, band.shape[1])
    band = _band.with_diagonal(band, _band.fill_constant(band[:, 0]))
    verdicts = _estimator.judge(blocks, best.lambda0, fold.n, problem.layout.p, problem.rule)
    if not standardize:
        variance = jnp.max(fold.unit) ** 2
        verdicts = verdicts._replace(
            norm=verdicts.norm * variance, threshold=verdicts.threshold * variance
        )
    valid = jnp.isfinite(best.loss)
    result = _estimator.Thresholded(nan_unless(valid, band), verdicts, best.lambda0, best.shrinkage)
    return Estimate(result, fold.centre, problem.layout)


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
    _, n, p, _ = describe(source)
    if options.max_block_size is None:
        lifted = "max_block_size" in free and p <= _structure.AFFORDABLE_P
        held = source.max_block_size if isinstance(source, Moments) else math.inf
        options = options.replace(max_block_size=min(math.inf if lifted else options.cap(n), held))
    measured = _structure.to_measure(options.replace(shrinkage=0.0), free, loss, n, p)
    width = max(plan(source, variant).width for variant in measured)
    return _Task(measured, frozenset(free), width, n, loss, optimizer)


def _search_folds(folds: Fold, shrinkage: Scalar | None, task: _Task, tick: Tick) -> Tuning:
    chooser = _structure.Chooser(folds, task.n, task.loss, shrinkage, task.free, tick)
    problem, curve, options = chooser.choose(task.measured)
    fixed = problem
    if is_traced(problem):  # gradients in the data flow through the refit, not through the choice
        fixed, curve = lax.stop_gradient((problem, curve))
    if options.rule == "hard":
        curve = _scan.refine(fixed, curve, tick)
        history, converged = Path(*(x[None] for x in _scan.lowest(curve))), jnp.array(True)
    else:
        history, converged = _descent.descend(fixed, _scan.lowest(curve), task.optimizer, tick)
    best = _scan.lowest(history)
    estimate = _refit(problem, best, options.standardize)
    findings = diagnose(folds, task.measured[0].k0)
    return Tuning(estimate, best.loss, curve, history, converged, findings, options, task.loss)


def _search_rows(
    values: Array, base: Array | None, splits: Splits, shrinkage: Scalar | None, *, task: _Task
) -> Tuning:
    folds = _folds.from_rows(values, base, splits, task.scaling, task.width)
    return _search_folds(folds, shrinkage, task, silent)


def _on_one_device(tree: Any) -> Any:
    def move(x: Array) -> Array:
        spread = not is_traced(x) and len(x.sharding.device_set) > 1
        return jnp.asarray(to_host(x)) if spread else x

    return jax.tree.map(move, tree)


def tune(
    X: Any,
    *,
    loss: str = "likelihood",
    folds: Any = _splits.DEFAULT_FOLDS,
    optimizer: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Choose λ₀, and every option not given, by cross-validation.

    A coarse scan finds the basin; gradient descent in λ₀ and the shrinkage then improves on it,
    and never ends worse. The hard rule, which has no gradient, gets a finer scan instead. Blocks
    are tested on the correlation scale, and the result is deterministic. A constant column is left
    out of the loss and gets a millionth of the least other variance.

    ``shifts``, ``max_block_size`` and ``k0`` set array shapes, so the folds cannot choose them
    under ``jit`` or ``vmap`` or for a batch. There they are 8, ``n / log n`` and the paper's ``k0``
    unless given. Giving ``max_block_size`` also holds ``k0``.

    Args:
        X: Data of shape ``(..., n, p)``, or a list with one `Moments` a fold.
        loss: ``"likelihood"`` gives a positive definite estimate for solving and scoring.
            ``"frobenius"`` gives a matrix closer to the truth that may be indefinite; it uses
            the adaptive lasso and no shrinkage.
        folds: How many folds, with row ``i`` in fold ``i % folds``, or one label a row.
        optimizer: Any optax optimiser; it moves ``(log λ₀, logit shrinkage)``. Adam by default.
        progress: Whether to show a progress bar. By default long runs show one on a terminal or
            in a notebook.
        **options: As in `fit`. Those given are held.

    Examples:
        >>> tuning = jaxcov.tune(X)
        >>> bool(tuning.estimate.is_positive_definite())
        True
        >>> again = jaxcov.estimate(X, tuning.lambda0, **tuning.options)
        >>> bool(jnp.allclose(again, tuning.estimate.to_dense(), atol=1e-4))
        True
    """
    loss = one_of("loss", loss, LOSSES)
    given = {name: value for name, value in options.items() if value is not None}
    parsed = parse(given, **_DEFAULTS[loss])
    held = parsed.shrinkage if "shrinkage" in given or loss == "frobenius" else None
    optimizer = _descent.default_optimizer() if optimizer is None else optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1): {optimizer!r}"
        )
    if isinstance(X, Moments):
        raise ValueError(
            "Tuning holds rows out, so it needs one Moments a fold: pass moments(..., folds=5)."
        )
    if is_per_fold(X) and not (np.ndim(folds) == 0 and folds in (_splits.DEFAULT_FOLDS, len(X))):
        raise ValueError(f"These {len(X)} Moments are the folds, so leave folds out.")
    source: Source = pool(X) if is_per_fold(X) else read_data(X)
    batch, n, p, dtype = describe(source)
    arrays = source if isinstance(source, Moments) else source.array
    # Even a constant comes out as a tracer while the caller is being compiled.
    eager = not batch and not is_traced(arrays, held, lax.neg(0.0))
    shapes = {"shifts"} if "max_block_size" in given else {"shifts", "max_block_size", "k0"}
    task = _task(source, parsed, shapes.difference(given) if eager else set(), loss, optimizer)

    if isinstance(source, Moments):
        prepared = _folds.from_moments(_on_one_device(X), task.scaling)
    else:
        splits = _splits.read_folds(folds, n)
        _limits.require_band((len(splits.training),), p, task.width, dtype, _BANDS_PER_FOLD)
        values, base, mask = load(source)
        splits = splits if mask is None else splits.padded(mask.shape[-1])
        if not eager:
            return run(_search_rows, (values, base), (splits, held), task=task)
        values, base = _on_one_device((values, base))
        prepared = _folds.from_rows(values, base, splits, task.scaling, task.width)

    with progress_bar(progress, "tuning", " candidates", None) as tick:
        tuning = _search_folds(prepared, held, task, tick)
    if eager and not np.isfinite(tuning.loss):
        raise np.linalg.LinAlgError(
            "No candidate had a finite held-out loss: none was positive definite in every fold. "
            "Leave shrinkage and standardize for the tuner to choose, or pass a larger shrinkage."
        )
    return tuning
