"""Gradient descent in λ₀ and the shrinkage, from the scan's best point."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import Tick
from jaxcov._runtime.tracing import is_traced
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.scan import SHRINKAGES, Path, Problem, mean_loss

_LOGITS = tuple(math.log(x / (1 - x)) for x in (SHRINKAGES[0], SHRINKAGES[-1]))

_MAX_STEPS = 60
# It stops after this many steps without this gain in loss.
_PATIENCE = 5
_LEAST_GAIN = 1e-5
# A gradient below this counts as zero.
_FLAT = 1e-3


class _Descent(NamedTuple):
    step: Array
    trial: Array  # log λ₀ and the shrinkage's logit, to try next
    accepted: Array  # the last trial whose loss was finite
    memory: Any  # the optimiser's state
    history: Path
    stalled: Array  # steps since the last real gain
    settled: Array  # whether the gradient vanished or the minimum was overshot


@functools.cache
def default_optimizer() -> Optimizer:
    """Adam ignores the loss's scale. It starts close and must stop soon, so its momentum is low."""
    import optax  # slow to import, and only tuning needs it

    return Optimizer.of(optax.adam(0.1, b1=0.3))


@compiled
def _begin(start: Path, *, optimizer: Optimizer) -> _Descent:
    logit = jnp.clip(jax.scipy.special.logit(start.shrinkage), *_LOGITS)
    params, zero = jnp.stack([jnp.log(start.lambda0), logit]), jnp.zeros((), jnp.int32)
    history = Path(*(jnp.full(_MAX_STEPS + 1, x) for x in start))
    return _Descent(zero, params, params, optimizer.start(params), history, zero, zero > 0)


@compiled
def _step(problem: Problem, state: _Descent, *, optimizer: Optimizer) -> _Descent:
    def decode(params: Array) -> tuple[Array, Array]:
        held = problem.shrinkage
        shrinkage = jax.nn.sigmoid(params[1]) if held is None else jnp.asarray(held, params.dtype)
        return jnp.exp(params[0]), shrinkage

    def objective(params: Array) -> Array:
        lambda0, shrinkage = decode(params)
        band_of = functools.partial(problem.band, lambda0=lambda0)
        return mean_loss(band_of, problem.folds, problem.blocks, shrinkage, problem.loss)

    value, gradient = jax.value_and_grad(objective)(state.trial)
    updates, memory = optimizer.step(state.trial, state.memory, value, gradient, objective)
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
    return (state.step < _MAX_STEPS) & (state.stalled < _PATIENCE)


def descend(problem: Problem, start: Path, optimizer: Any, tick: Tick) -> tuple[Path, Array]:
    """The descent's history, which begins with ``start``, and whether it converged."""
    state = _begin(start, optimizer=optimizer)
    if is_traced(problem, state):
        state = loops.while_loop(_running, lambda s: _step(problem, s, optimizer=optimizer), state)
        history = state.history
    else:
        while _running(state := jax.device_get(state)):
            state = _step(problem, state, optimizer=optimizer)
            tick(1)
        history = Path(*(x[: state.step + 1] for x in state.history))
    return history, state.settled & (state.stalled >= _PATIENCE)
