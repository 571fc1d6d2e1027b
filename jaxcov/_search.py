"""The best λ₀ and shrinkage for one partition: a coarse scan, then gradient descent.

The steps are compiled one by one. On concrete folds Python strings them together and can report
progress; under ``jit`` or ``vmap`` the same steps run in ``lax`` loops.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcov import _estimator, _rules
from jaxcov._band import Band
from jaxcov._folds import Fold
from jaxcov._losses import LOSSES
from jaxcov._numerics import Scalar, is_traced, nonzero
from jaxcov._options import PAPER_LAMBDA0
from jaxcov._partition import Layout
from jaxcov._progress import Tick
from jaxcov._rules import Evidence, Rule

# Pure noise passes the test up to about λ₀ = 1, so the grid is densest there.
GRID = (0.02, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.6, 2.2, 3.5)
# The shrinkage runs from 1e-4, which keeps duplicated columns definite in float32, to 0.9975.
_LOGITS = (-9.2, 6.0)
_GOLDEN_STEPS = 8
# The fit to all rows must stay definite with this share of the shrinkage. One that only just
# passes has an eigenvalue near zero, which no fold has seen and new rows would pay for.
_MARGIN = 0.8

MAX_STEPS = 60
_PATIENCE = 5
_LEAST_GAIN = 1e-5
_FLAT = 1e-3


class Path(NamedTuple):
    """Points tried in tuning, as parallel arrays."""

    lambda0: Array
    shrinkage: Array
    loss: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The folds, one partition's evidence in each, and what to minimise.

    Attributes:
        shrinkage: The value to hold it at, or ``None`` to choose it.
        width: Bands are padded to this width, so that similar problems share compiled code.
    """

    folds: Fold
    blocks: Evidence
    shrinkage: Scalar | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    rule: str | Rule = dataclasses.field(metadata={"static": True})
    loss: str = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    def band(self, fold: Fold, blocks: Evidence, lambda0: Array) -> Band:
        """One fold's estimate before shrinkage."""
        factors = _estimator.judge(blocks, lambda0, fold.n, self.layout.p, self.rule).factor
        return _estimator.assemble(fold.S, factors, self.layout, jnp.asarray(self.layout.offsets))


def _mean_loss(
    band_of: Callable[[Fold, Any], Band], folds: Fold, extra: Any, shrinkage: Array, loss: str
) -> Array:
    """The loss over all held-out rows; infinite if any fold, or the full fit, is indefinite."""

    @jax.checkpoint  # so that a gradient holds one fold's factor at a time
    def score(fold: Fold, extra: Any) -> Array:
        gamma = jnp.where(fold.count == 0, _MARGIN * shrinkage, shrinkage)
        value = LOSSES[loss](fold, _estimator.shrink(band_of(fold, extra), gamma))
        return jnp.where(value < jnp.inf, value * fold.count, jnp.inf)

    def add(total: Array, one: tuple[Fold, Any]) -> tuple[Array, None]:
        return lax.cond(total < jnp.inf, lambda: total + score(*one), lambda: total), None

    return lax.scan(add, jnp.zeros((), folds.S.dtype), (folds, extra))[0] / jnp.sum(folds.count)


@jax.jit
def _bands(problem: Problem, lambda0: Array) -> Float[Array, "folds p width"]:
    def one(args: tuple[Fold, Evidence]) -> Band:
        band = problem.band(*args, lambda0)
        return jnp.pad(band, [(0, 0), (0, problem.width - band.shape[1])])

    return lax.map(one, (problem.folds, problem.blocks))


@functools.partial(jax.jit, static_argnames="loss")
def _best_shrinkage(
    folds: Fold, bands: Array, held: Scalar | None, loss: str
) -> tuple[Array, Array]:
    """The shrinkage that suits these bands and its loss, by golden section on its logit."""

    def at(shrinkage: Array) -> Array:
        return _mean_loss(lambda _, band: band, folds, bands, shrinkage, loss)

    if held is not None:
        shrinkage = jnp.asarray(held, bands.dtype)
        return shrinkage, at(shrinkage)

    def narrow(step: Array, state: Array) -> Array:
        low, high, inner, value = state
        probe = jnp.where(step == 0, inner, low + high - inner)
        new = at(jax.nn.sigmoid(probe))
        # When both are indefinite, go toward more shrinkage.
        better = (new < value) | ((new == value) & (probe > inner))
        kept, dropped = jnp.where(better, probe, inner), jnp.where(better, inner, probe)
        low, high = (
            jnp.where(dropped < kept, dropped, low),
            jnp.where(dropped > kept, dropped, high),
        )
        return jnp.stack([low, high, kept, jnp.minimum(new, value)])

    low, high = _LOGITS
    start = jnp.array(
        [low, high, high - (high - low) * (math.sqrt(5) - 1) / 2, jnp.inf], bands.dtype
    )
    *_, logit, value = lax.fori_loop(0, _GOLDEN_STEPS, narrow, start)
    return jax.nn.sigmoid(logit), value


@functools.partial(jax.jit, static_argnames="p")
def _grid(blocks: Evidence, n: Array, p: int) -> Array:
    """`GRID`, then a λ₀ that drops every block: that estimate is always positive semi-definite."""
    statistics = blocks.norm / nonzero(_rules.threshold(1.0, blocks, n[:, None, None], p))
    last = jnp.max(1.01 * statistics, initial=PAPER_LAMBDA0)
    return jnp.append(jnp.asarray(GRID, n.dtype), last)


def scan(problem: Problem, tick: Tick, grid: Any = None) -> Path:
    """The loss along a grid of λ₀, each with the shrinkage that suits it best."""
    grid = _grid(problem.blocks, problem.folds.n, problem.layout.p) if grid is None else grid

    def point(lambda0: Array) -> tuple[Array, Array]:
        bands = _bands(problem, lambda0)
        return _best_shrinkage(problem.folds, bands, problem.shrinkage, problem.loss)

    if is_traced(problem, grid):
        return Path(grid, *lax.map(point, grid))
    grid, points = np.asarray(grid), []
    for lambda0 in grid if problem.layout.levels else grid[:1]:  # with no levels, λ₀ does nothing
        points.append(jax.device_get(point(lambda0)))
        tick(1)
    return Path(grid, *np.broadcast_to(points, (len(grid), 2)).T)


@jax.jit
def lowest(path: Path) -> Path:
    """The path's best point; of equals the last, which on a grid keeps the fewest blocks."""
    index = len(path.loss) - 1 - jnp.argmin(path.loss[::-1])
    return Path(*(x[index] for x in path))


def refine(problem: Problem, curve: Path, tick: Tick) -> Path:
    """The curve with a finer scan around its best point: the hard rule has no gradient."""
    factors = np.geomspace(0.7, 1.4, 16).astype(curve.loss.dtype)
    finer = scan(problem, tick, lowest(curve).lambda0 * factors)
    both = jax.tree.map(jnp.append, curve, finer)
    order = jnp.argsort(both.lambda0)
    return Path(*(x[order] for x in both))


class _Descent(NamedTuple):
    step: Array
    trial: Array  # log λ₀ and the shrinkage's logit, to try next
    accepted: Array  # the last trial whose loss was finite
    memory: Any  # the optimiser's state
    history: Path
    stalled: Array  # steps since the last real gain
    settled: Array  # whether the gradient vanished or the minimum was overshot


@functools.cache
def default_optimizer() -> Any:
    """Adam ignores the loss's scale. It starts close and must stop soon, so its momentum is low."""
    import optax

    return optax.adam(0.1, b1=0.3)


@functools.partial(jax.jit, static_argnames="optimizer")
def _begin(start: Path, optimizer: Any) -> _Descent:
    logit = jnp.clip(jax.scipy.special.logit(start.shrinkage), *_LOGITS)
    params, zero = jnp.stack([jnp.log(start.lambda0), logit]), jnp.zeros((), jnp.int32)
    history = Path(*(jnp.full(MAX_STEPS + 1, x) for x in start))
    return _Descent(zero, params, params, optimizer.init(params), history, zero, zero > 0)


@functools.partial(jax.jit, static_argnames="optimizer")
def _step(problem: Problem, state: _Descent, optimizer: Any) -> _Descent:
    import optax

    def decode(params: Array) -> tuple[Array, Array]:
        held = problem.shrinkage
        shrinkage = jax.nn.sigmoid(params[1]) if held is None else jnp.asarray(held, params.dtype)
        return jnp.exp(params[0]), shrinkage

    def objective(params: Array) -> Array:
        lambda0, shrinkage = decode(params)
        band_of = functools.partial(problem.band, lambda0=lambda0)
        return _mean_loss(band_of, problem.folds, problem.blocks, shrinkage, problem.loss)

    value, gradient = jax.value_and_grad(objective)(state.trial)
    updates, memory = optax.with_extra_args_support(optimizer).update(
        gradient, state.memory, state.trial, value=value, grad=gradient, value_fn=objective
    )
    low, high = np.array([(math.log(1e-3), math.log(1e6)), _LOGITS], gradient.dtype).T
    ahead = jnp.clip(state.trial + updates, low, high)
    best, step = jnp.min(state.history.loss), state.step + 1
    stalled = jnp.where(value < best - _LEAST_GAIN, 0, state.stalled + 1)
    onward = _Descent(
        step=step,
        trial=ahead,
        accepted=state.trial,
        memory=memory,
        history=jax.tree.map(
            lambda past, now: jnp.where(jnp.arange(len(past)) >= step, now, past),
            state.history,
            Path(*decode(state.trial), value),
        ),
        stalled=stalled,
        settled=state.settled | (value > best + _LEAST_GAIN) | jnp.all(jnp.abs(gradient) < _FLAT),
    )
    # Past the edge of definiteness there is no gradient: go back half way and try again.
    back = state._replace(
        step=step, trial=(state.trial + state.accepted) / 2, stalled=stalled, settled=step > 0
    )
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(ahead))
    return jax.tree.map(lambda a, b: jnp.where(finite, a, b).astype(b.dtype), onward, back)


def _running(state: _Descent) -> Array:
    return (state.step < MAX_STEPS) & (state.stalled < _PATIENCE)


def descend(problem: Problem, start: Path, optimizer: Any, tick: Tick) -> tuple[Path, Array]:
    """The descent's history, which begins with ``start``, and whether it converged."""
    state = _begin(start, optimizer)
    if is_traced(problem, state):
        state = lax.while_loop(_running, lambda s: _step(problem, s, optimizer), state)
        history = state.history
    else:
        while _running(state := jax.device_get(state)):
            state = _step(problem, state, optimizer)
            tick(1)
        history = Path(*(x[: state.step + 1] for x in state.history))
    return history, state.settled & (state.stalled >= _PATIENCE)
