"""Tuning one partition: the objective, and a coarse scan of it.

The steps are compiled one by one. On concrete folds Python strings them together and can report
progress; under ``jit`` or ``vmap`` the same steps run in ``lax`` loops.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcov._blocks import rules, thresholding
from jaxcov._blocks.options import PAPER_LAMBDA0
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Evidence, Rule
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nonzero
from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import Tick
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._tuning.folds import Fold
from jaxcov._tuning.losses import LOSSES

# Pure noise passes the test up to about λ₀ = 1, so the grid is densest there.
GRID = (0.02, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.6, 2.2, 3.5)
# The least shrinkage keeps duplicated columns definite in float32.
SHRINKAGES = (
    1e-4, 1e-3, 4e-3, 0.012, 0.03, 0.06, 0.11, 0.18, 0.28, 0.4, 0.55, 0.7, 0.85, 0.95, 0.999
)  # fmt: skip
# The fit to all rows must stay definite with this share of the shrinkage. One that only just
# passes has an eigenvalue near zero, which no fold has seen and new rows would pay for.
_MARGIN = 0.8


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
        factors = thresholding.judge(blocks, lambda0, fold.n, self.layout.p, self.rule).factor
        return thresholding.multiply_blocks(
            fold.S, factors, self.layout, jnp.asarray(self.layout.offsets)
        )


def mean_loss(
    band_of: Callable[[Fold, Any], Band], folds: Fold, extra: Any, shrinkage: Array, loss: str
) -> Array:
    """The loss over all held-out rows; infinite if any fold, or the full fit, is indefinite."""

    @jax.checkpoint  # so that a gradient holds one fold's factor at a time
    def score(fold: Fold, extra: Any) -> Array:
        gamma = jnp.where(fold.m == 0, _MARGIN * shrinkage, shrinkage)
        value = LOSSES[loss](fold, thresholding.shrink(band_of(fold, extra), gamma))
        return jnp.where(value < jnp.inf, value * fold.m, jnp.inf)

    def add(total: Array, one: tuple[Fold, Any]) -> tuple[Array, None]:
        return loops.cond(total < jnp.inf, lambda: total + score(*one), lambda: total), None

    return loops.scan(add, jnp.zeros((), folds.S.dtype), (folds, extra))[0] / jnp.sum(folds.m)


@compiled
def _bands(problem: Problem, lambda0: Array) -> Float[Array, "folds p width"]:
    def one(args: tuple[Fold, Evidence]) -> Band:
        band = problem.band(*args, lambda0)
        return jnp.pad(band, [(0, 0), (0, problem.width - band.shape[1])])

    return lax.map(one, (problem.folds, problem.blocks))


@compiled
def _best_shrinkage(
    folds: Fold, bands: Array, start: Array, held: Scalar | None, *, loss: str
) -> tuple[Array, tuple[Array, Array]]:
    """The best of `SHRINKAGES` for these bands: its position, then itself and its loss.

    Neighbouring λ₀ want much the same shrinkage, so walk from ``start``, where the last one ended:
    up while that helps or the bands are indefinite, and otherwise down while that helps.
    """
    choices = jnp.asarray(SHRINKAGES if held is None else [held], bands.dtype)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] >= 0) & (state[0] < len(choices))

    def walk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        probe, best, least = state
        value = mean_loss(lambda _, band: band, folds, bands, choices[probe], loss)
        better = (value < least) | (least == jnp.inf)
        onward = jnp.where(probe < start, probe - 1, probe + 1)
        may_turn = jnp.where(
            better, (probe == start) & (onward == len(choices)), probe == start + 1
        )
        following = jnp.where(may_turn, start - 1, jnp.where(better, onward, -1))
        return following, jnp.where(better, probe, best), jnp.minimum(value, least)

    start = jnp.minimum(start, len(choices) - 1)
    _, best, least = loops.while_loop(
        unfinished, walk, (start, start, jnp.array(jnp.inf, bands.dtype))
    )
    return best, (choices[best], least)


@compiled
def _grid(blocks: Evidence, n: Array, *, p: int) -> Array:
    """`GRID`, then a λ₀ that drops every block: that estimate is always positive semi-definite."""
    statistics = blocks.norm / nonzero(rules.threshold(1.0, blocks, n[:, None, None], p))
    last = jnp.max(1.01 * statistics, initial=PAPER_LAMBDA0)
    return jnp.append(jnp.asarray(GRID, n.dtype), last)


def scan(problem: Problem, tick: Tick, grid: Any = None) -> Path:
    """The loss along a grid of λ₀, each with the shrinkage that suits it best."""
    grid = _grid(problem.blocks, problem.folds.n, p=problem.layout.p) if grid is None else grid

    def point(start: Any, lambda0: Array) -> tuple[Array, tuple[Array, Array]]:
        bands = _bands(problem, lambda0)
        return _best_shrinkage(problem.folds, bands, start, problem.shrinkage, loss=problem.loss)

    position: Any = np.int32(2)
    if is_traced(problem, grid):
        return Path(grid, *loops.scan(point, position, grid, reverse=True)[1])
    grid, points = np.asarray(grid), []
    for lambda0 in grid[::-1] if problem.layout.levels else grid[:1]:  # no levels, no use for λ₀
        position, found = jax.device_get(point(position, lambda0))
        points.append(found)
        tick(1)
    return Path(grid, *np.broadcast_to(points[::-1], (len(grid), 2)).T)


def lowest(path: Path) -> Path:
    """The path's best point; of equals the last, which on a grid keeps the fewest blocks."""
    index = len(path.loss) - 1 - path.loss[::-1].argmin()
    return Path(*(x[index] for x in path))


def refine(problem: Problem, curve: Path, tick: Tick) -> Path:
    """The curve with a finer scan around its best point: the hard rule has no gradient."""
    factors = np.geomspace(0.7, 1.4, 16).astype(curve.loss.dtype)
    finer = scan(problem, tick, lowest(curve).lambda0 * factors)
    both = jax.tree.map(jnp.append, curve, finer)
    order = jnp.argsort(both.lambda0)
    return Path(*(x[order] for x in both))
