"""`tune`: from rows or moments to folds, through the search, to the refitted estimate."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov import _band, _estimator, _folds, _limits, _search, _splits, _structure
from jaxcov._checks import one_of
from jaxcov._diagnosis import diagnose
from jaxcov._estimate import Estimate
from jaxcov._fit import describe, locate, plan
from jaxcov._folds import Fold
from jaxcov._inputs import load
from jaxcov._launch import run
from jaxcov._losses import LOSSES
from jaxcov._moments import Moments
from jaxcov._numerics import Scalar, is_traced, nan_unless
from jaxcov._options import Options, parse
from jaxcov._progress import Tick, progress_bar, silent
from jaxcov._search import Path, Problem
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
    band = _estimator.shrink(problem.band(fold, blocks, best.lambda0), best.shrinkage)
    band *= _band.outer(fold.unit, band.shape[1])
    band = _band.with_diagonal(band, _band.fill_constant(band[:, 0]))
    verdicts = _estimator.judge(blocks, best.lambda0, fold.n, problem.layout.p, problem.rule)
    if not standardize:
        variance = jnp.max(fold.unit) ** 2
        verdicts = verdicts._replace(
            norm=verdicts.norm * variance, threshold=verdicts.threshold * variance
        )
    valid = jnp.isfinite(best.loss) & (best.shrinkage >= 0) & (best.shrinkage <= 1)
    result = _estimator.Thresholded(nan_unless(valid, band), verdicts, best.lambda0, best.shrinkage)
    return Estimate(result, fold.centre, problem.layout)


def _tune(
    folds: Fold,
    shrinkage: Scalar | None,
    *,
    measured: Sequence[Options],
    n: int,
    loss: str,
    optimizer: Any,
    free: Collection[str] = (),
    tick: Tick = silent,
) -> Tuning:
    problem, curve, options = _structure.Chooser(folds, n, loss, shrinkage, free, tick).choose(
        measured
    )
    # The choice is not differentiated: gradients in the data flow through the refit alone.
    fixed, curve = _constant((problem, curve))
    if options.rule == "hard":
        curve = _search.refine(fixed, curve, tick)
        history, converged = Path(*(x[None] for x in _search.lowest(curve))), jnp.array(True)
    else:
        history, converged = _search.descend(fixed, _search.lowest(curve), optimizer, tick)
    best = _search.lowest(history)
    findings = diagnose(folds, measured[0].k0)
    estimate = _refit(problem, best, options.standardize)
    return Tuning(estimate, best.loss, curve, history, converged, findings, options, loss)


def _tune_rows(
    values: Array,
    base: Array | None,
    splits: _splits.Splits,
    shrinkage: Scalar | None,
    *,
    width: int,
    **settings: Any,
) -> Tuning:
    folds = _folds.from_rows(values, base, splits, settings["measured"][0], width=width)
    return _tune(folds, shrinkage, **settings)


def _pooled(parts: Sequence[Moments]) -> tuple[Moments, list[Moments]]:
    """The moments of all rows, and of each fold's training rows."""
    if not all(isinstance(part, Moments) and part.scatter.ndim == 2 for part in parts):
        raise TypeError("To tune from moments, pass a list with one unbatched Moments a fold.")
    counts = [part.count for part in parts]
    _splits.check_sizes([sum(counts) - count for count in counts], counts, sum(counts))
    training = [sum([*parts[:f], *parts[f + 1 :]], 0) for f in range(len(parts))]
    return training[0] + parts[0], training


def _folds_of_moments(
    training: Sequence[Moments], held_out: Sequence[Moments], options: Options
) -> Fold:
    def stacked(parts: Sequence[Moments]) -> tuple[Array, Array]:
        summaries = (_on_one_device((part.scatter, part._centre)) for part in parts)
        return jax.tree.map(lambda *xs: jnp.stack(xs), *summaries)

    n = np.array([part.count for part in training], float)
    counts = np.array([0, *(part.count for part in held_out)], float)
    # The fit to all rows holds nothing out; any summary will do in that place.
    return _from_moments(stacked(training), n, stacked([held_out[0], *held_out]), counts, options)


_from_moments = jax.jit(_folds.from_moments)
_from_rows = jax.jit(_folds.from_rows, static_argnames="width")


def _constant(tree: Any) -> Any:
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def _on_one_device(tree: Any) -> Any:
    def move(x: Array) -> Array:
        spread = not is_traced(x) and len(x.sharding.device_set) > 1
        return jax.device_put(x, jax.local_devices()[0]) if spread else x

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
        **options: See `Options`. Those given are held.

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
    optimizer = _search.default_optimizer() if optimizer is None else optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1): {optimizer!r}"
        )
    if isinstance(X, Moments):
        raise ValueError(
            "Tuning holds rows out, so it needs one Moments a fold: pass moments(..., folds=5)."
        )
    streamed = isinstance(X, (list, tuple)) and any(isinstance(part, Moments) for part in X)
    source, training = _pooled(X) if streamed else (read_data(X), [])
    batch, n, p, dtype = describe(source)

    # Even a constant comes out as a tracer when the caller is being compiled.
    eager = not batch and not is_traced(source if streamed else source.array, held, lax.neg(0.0))
    free = {"shifts", "max_block_size", "k0"}.difference(given) if eager else set()
    if "max_block_size" not in free:
        free.discard("k0")
    if "max_block_size" not in given:
        cap = (
            math.inf
            if free and p <= _structure.AFFORDABLE_P and "max_block_size" in free
            else parsed.cap(n)
        )
        parsed = parsed.replace(max_block_size=min(cap, getattr(source, "max_block_size", cap)))
    measured = tuple(_structure.widest(parsed.replace(shrinkage=0.0), free, loss, n, p))
    width = max(plan(source, variant).width for variant in measured)
    settings: dict[str, Any] = {"measured": measured, "n": n, "loss": loss, "optimizer": optimizer}
    scaling = measured[0].replace(k0=None, max_block_size=None)

    if streamed:
        prepared = _folds_of_moments([source, *training], X, scaling)
    else:
        splits = _splits.read_folds(folds, n)
        _limits.require_band((len(splits.training),), p, width, dtype, _BANDS_PER_FOLD)
        values, base, mask = load(source)
        splits = splits if mask is None else splits.padded(mask.shape[-1])
        if not eager:
            return run(_tune_rows, (values, base), (splits, held), width=width, **settings)
        prepared = _from_rows(*_on_one_device((values, base)), splits, scaling, width=width)

    with progress_bar(progress, "tuning", " candidates", None) as tick:
        tuning = _tune(prepared, held, free=free, tick=tick, **settings)
    if eager and not np.isfinite(tuning.loss):
        raise np.linalg.LinAlgError(
            "No candidate had a finite held-out loss: none was positive definite in every fold. "
            "Leave shrinkage for the tuner to choose, or pass a larger one."
        )
    return tuning
