"""Choose the threshold constant λ₀ by cross-validation, with every other option held fixed.

The blocks' norms do not depend on λ₀, so each fold measures them once. The Frobenius loss is then
a quadratic in the blocks' multipliers (`BlockLosses`), and trying a λ₀ never touches the matrix.
Any other loss, and any estimate that mixes its blocks, rebuilds each fold's band for each λ₀.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxcov._blocks import rules, thresholding
from jaxcov._blocks.options import Options
from jaxcov._blocks.rules import Rule
from jaxcov._blocks.thresholding import Evidence
from jaxcov._estimate.assembly import Recipe, assemble, mix_target
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.numerics import nan_unless, nonzero
from jaxcov._runtime import loops, sizes
from jaxcov._runtime.batches import map_chunks, map_independent
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.sample import Needs
from jaxcov._tuning.control import member, pick
from jaxcov._tuning.folds import Fold, divide
from jaxcov._tuning.losses import Scoring, frobenius, likelihood, likelihood_of_observed
from jaxcov._tuning.sources import SplitData, SplitRows

# The smallest λ₀ that is tried. It keeps practically every block.
_SMALLEST = 0.02
# The number of points in a grid of λ₀, when the loss is cheap to evaluate and when it is not.
_MANY_POINTS = 48
FEW_POINTS = 32
# Each step of the descent halves the interval that holds the minimum.
_DESCENT_STEPS = 10


class _Search(NamedTuple):
    """The best λ₀ so far, its loss, and the ends of an interval around it."""

    best: Array
    loss: Array
    low: Array
    high: Array


def _on_grid(loss_at: Callable[[Array], Array], search: _Search, points: int, size: int) -> _Search:
    """Try a geometric grid over the interval, and narrow it to the best point's neighbours.

    Ties go to the largest λ₀, which keeps the fewest blocks. ``size`` is the number of array
    entries that one evaluation of the loss works on.
    """
    steps = jnp.linspace(0, 1, points, dtype=search.low.dtype)
    grid = search.low * (search.high / search.low) ** steps
    present = sizes.now()
    losses = map_chunks(jax.vmap(loss_at), (grid,), present.at_once(present.products, size))
    losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
    index = points - 1 - jnp.argmin(losses[::-1])
    low = grid[jnp.maximum(index - 1, 0)]
    high = grid[jnp.minimum(index + 1, points - 1)]
    found = _Search(grid[index], losses[index], low, high)
    return pick(jnp, found.loss <= search.loss, found, search)


def _descent_step(loss_at: Callable[[Array], Array], search: _Search) -> _Search:
    """Try the middle of the interval, and keep the half into which the gradient points downhill."""
    middle = jnp.sqrt(search.low * search.high)
    loss, slope = jax.jvp(loss_at, (middle,), (jnp.ones_like(middle),))
    # Where the estimate is indefinite the loss has no slope, so return toward the best point.
    goes_up = jnp.where(jnp.isfinite(loss), slope <= 0, middle < search.best)
    is_better = loss < search.loss
    return _Search(
        best=jnp.where(is_better, middle, search.best),
        loss=jnp.where(is_better, loss, search.loss),
        low=jnp.where(goes_up, middle, search.low),
        high=jnp.where(goes_up, search.high, middle),
    )


def minimize(
    loss_at: Callable[[Array], Array],
    evidence: Evidence,
    p: int,
    rule: str | Rule,
    *,
    points: int,
    size: int,
) -> Array:
    """Return the λ₀ with the lowest loss, or NaN if none has a finite loss.

    A grid finds the neighbourhood of the minimum. A continuous rule then descends by gradient. The
    hard rule makes the loss a step function, so it gets a second, finer grid.

    Args:
        loss_at: The cross-validation loss as a function of λ₀.
        evidence: The measurements of the blocks, stacked over the folds.
        p: The number of columns.
        rule: The thresholding rule.
        points: The number of points in a grid.
        size: The number of array entries that one evaluation of the loss works on.
    """
    at_one = jax.vmap(lambda one: thresholding.thresholds(one, 1.0, p))(evidence)
    drops_all = jnp.max(evidence.norm / nonzero(at_one), initial=0)
    high = jnp.maximum(1.01 * drops_all, rules.PAPER_LAMBDA0)
    low = jnp.full_like(high, _SMALLEST)
    search = _Search(best=high, loss=jnp.full_like(high, jnp.inf), low=low, high=high)
    grids = 1 if rules.is_graded(rule) else 2
    search = loops.fori_loop(grids, lambda _, last: _on_grid(loss_at, last, points, size), search)
    if rules.is_graded(rule):
        search = loops.fori_loop(
            _DESCENT_STEPS, lambda _, last: _descent_step(loss_at, last), search
        )
    return nan_unless(jnp.isfinite(search.loss), search.best)


class BlockLosses(NamedTuple):
    """The Frobenius loss of one fold, as a quadratic in the multipliers ``m`` of its blocks.

    For the training covariance ``S`` and the held-out mean products ``T``, a block contributes
    ``‖m S - T‖² = m² ‖S‖² - 2 m ⟨S, T⟩ + constant``.

    Attributes:
        evidence: The measurements that decide each block's multiplier.
        squares: ``‖S‖²`` for each block, times the weight of the held-out rows.
        products: ``⟨S, T⟩`` for each block, times the same weight.
    """

    evidence: Evidence
    squares: Array
    products: Array

    def loss(self, lambda0: Array, p: int, options: Options) -> Array:
        """Return the loss at one λ₀, up to a constant."""
        decisions = thresholding.apply_rule(self.evidence, lambda0, p, options.rule)
        m = (1 - jnp.asarray(options.shrinkage, lambda0.dtype)) * decisions.multiplier
        return jnp.sum(m * (m * self.squares - 2 * self.products))


def minimize_block_losses(
    folds: BlockLosses, p: int, options: Options, points: int = _MANY_POINTS
) -> Array:
    """Return the λ₀ that minimises the sum of these losses, which are stacked over the folds."""

    def loss_at(lambda0: Array) -> Array:
        return jnp.sum(jax.vmap(lambda fold: fold.loss(lambda0, p, options))(folds))

    size = folds.squares.size
    return minimize(loss_at, folds.evidence, p, options.rule, points=points, size=size)


def _needs(recipe: Recipe) -> Needs:
    """Return what a fold must compute. A dense regional correction is scored on all diagonals."""
    if recipe.regions is not None and recipe.regions.fills:
        return recipe.needs._replace(width=recipe.layout.p)
    return recipe.needs


def _measured(data: SplitData, split: PyTree, recipe: Recipe, loss: str) -> tuple[Fold, Evidence]:
    """Compute one fold's statistics, and the exact norms of its training blocks."""
    options = recipe.options
    fold = data.fold(split, _needs(recipe), assume_centered=options.assume_centered, loss=loss)
    sample = fold.sample._replace(space=recipe.layout.space, p=recipe.layout.p)
    if sample.counts is None:  # so that the largest block size follows the fold's own n
        sample = sample._replace(counts=jnp.asarray(sample.n))
    cutter = thresholding.cutter_for(recipe.layout)
    subject = thresholding.subject_of(sample, options, cutter)
    return fold._replace(sample=sample), thresholding.measure(subject, options, cutter)


def _by_block_losses(data: SplitData, recipe: Recipe, scoring: Scoring, entries: int) -> Array:
    """Return the best λ₀ under the Frobenius loss, for an estimate that is made of whole blocks."""
    cutter = thresholding.cutter_for(recipe.layout)

    def of_fold(split: PyTree) -> BlockLosses:
        fold, evidence = _measured(data, split, recipe, "frobenius")
        S = scoring.scale(BandMatrix(fold.sample.S)).band
        weighted = fold.held_out.weight * S
        T = scoring.products_of(fold.held_out)
        squares, products = jax.vmap(cutter.sums)(jnp.stack([weighted * S, weighted * T]))
        return BlockLosses(evidence, squares, products)

    folds = map_independent(of_fold, member(data.members(), slice(1, None)), entries)
    return minimize_block_losses(folds, recipe.layout.p, recipe.options)


class _Prepared(NamedTuple):
    """All that one fold's estimate and loss need, apart from λ₀."""

    split: PyTree
    fold: Fold
    evidence: Evidence
    target: BandMatrix | None


def _fold_loss(
    data: SplitData, recipe: Recipe, scoring: Scoring, loss: str, one: _Prepared, lambda0: Array
) -> Array:
    """Return one fold's loss, summed over its held-out rows; infinite if it cannot be scored."""
    options = recipe.options
    p = recipe.layout.p
    sample = one.fold.sample._replace(space=recipe.layout.space, p=p)
    held_out = one.fold.held_out
    decisions = thresholding.apply_rule(one.evidence, lambda0, p, options.rule)
    cutter = thresholding.cutter_for(recipe.layout)
    fitted = assemble(
        sample, decisions, one.target, cutter, lambda0=lambda0, shrinkage=options.shrinkage
    )
    rows = divide(data.table, one.split) if isinstance(data, SplitRows) else None
    if rows is not None:
        count = jnp.sum(one.split.training, dtype=lambda0.dtype)
        fitted = fitted.with_regions(rows.training, count, recipe.regions)

    scoring = scoring._replace(scored=scoring.scored & (sample.variances > 0))
    if loss == "frobenius":
        value = frobenius(fitted.matrix, held_out, scoring)
    elif rows is not None and rows.held_out.observed is not None:
        value = likelihood_of_observed(fitted.matrix, rows.held_out, sample.centre, scoring)
    else:
        value = likelihood(fitted.matrix, held_out, scoring)
    return jnp.where(value < jnp.inf, value * held_out.weight, jnp.inf)


def _by_bands(data: SplitData, recipe: Recipe, scoring: Scoring, loss: str, entries: int) -> Array:
    """Return the best λ₀, by building and scoring each fold's estimate at each candidate."""

    def prepare(split: PyTree) -> _Prepared:
        fold, evidence = _measured(data, split, recipe, loss)
        target = mix_target(fold.sample, recipe.target)
        sample = fold.sample._replace(rows=None, space=None)
        return _Prepared(split, fold._replace(sample=sample), evidence, target)

    # The fit to all rows holds nothing out, but under the likelihood it too must be definite.
    splits = member(data.members(), slice(0 if loss == "likelihood" else 1, None))
    folds = map_independent(prepare, splits, entries)

    def loss_at(lambda0: Array) -> Array:
        def of_fold(one: _Prepared) -> Array:
            return _fold_loss(data, recipe, scoring, loss, one, lambda0)

        return jnp.sum(map_independent(of_fold, folds, entries))

    size = len(folds.evidence.norm) * entries
    rule = recipe.options.rule
    return minimize(loss_at, folds.evidence, recipe.layout.p, rule, points=FEW_POINTS, size=size)


def best_lambda0(data: SplitData, count: Scalar, recipe: Recipe, *, loss: str) -> Array:
    """Return the cross-validated λ₀ of one data set with ``count`` rows, or NaN if there is none.

    ``recipe`` describes the estimator. Its ``lambda0`` is a placeholder, which is NaN if traced
    frequency weights call for larger blocks than the recipe has.
    """
    data, recipe = lax.stop_gradient((data, recipe))
    layout = recipe.layout
    variances = data.variances(count)
    scoring = Scoring.of(variances, recipe.options.standardize, layout.p)
    entries = 4 * layout.p * _needs(recipe).width
    has_whole_blocks = layout.shifts == 1 and recipe.target is None and recipe.regions is None
    if loss == "frobenius" and has_whole_blocks:
        best = _by_block_losses(data, recipe, scoring.with_pairs(layout.width), entries)
    else:
        best = _by_bands(data, recipe, scoring, loss, entries)
    is_valid = jnp.all(jnp.isfinite(variances)) & jnp.isfinite(recipe.lambda0)
    return nan_unless(is_valid, best)
