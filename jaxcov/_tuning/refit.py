"""The estimate on all rows at the chosen values, positive definite if the loss asks for that."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._blocks import thresholding
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Rule
from jaxcov._columns.columns import Columns
from jaxcov._estimate import em
from jaxcov._estimate.assembly import Fitted, Recipe, assemble, mix_target, toward
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.regions import Regions, is_clearly_off
from jaxcov._estimate.samples import sample_of
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless
from jaxcov._linalg.structured import Structured, factorize
from jaxcov._runtime import loops
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import AnyArray, Scalar, is_traced
from jaxcov._statistics import centres
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs, Sample
from jaxcov._statistics.sums import Sums
from jaxcov._targets.parts import DIAGONAL, Parts, needs_of
from jaxcov._targets.target import Target
from jaxcov._tuning.control import pick
from jaxcov._tuning.plan.patches import Patches
from jaxcov._tuning.plan.spec import Spec
from jaxcov._tuning.search.objective import MARGIN, Choice, blended
from jaxcov._tuning.search.prepared import Prepared
from jaxcov._tuning.search.stages import Search


class Whole(NamedTuple):
    """All the rows and columns; and the first fold, if it has those very columns and padding."""

    table: Data | Sums
    fold: Prepared | None = None


class Refit(NamedTuple):
    """The tuned estimate, which knows nothing of its columns yet, its target, and any finding."""

    estimate: Estimate
    target: Target
    regions_off: AnyArray | None


def _finished(fitted: Fitted, sample: Sample, valid: Array) -> Fitted:
    """The estimate with the sample's constant columns set apart; NaN unless it is valid.

    They get some variance, and no covariance. Pooling lends them both, but no fold scores them, and
    a borrowed covariance would let observations elsewhere move what never moves.
    """
    band, loadings = fitted.matrix
    constant = sample.variances == 0
    least = jnp.where(constant, banded.fill_constant(sample.variances), 0)
    varying_pairs = banded.outer((~constant).astype(band.dtype), band.shape[1])
    band = banded.with_diagonal(band * varying_pairs, jnp.maximum(band[:, 0], least))
    if loadings is not None:
        loadings = jnp.where(constant[:, None], 0, loadings)
    centre = jnp.where(constant[None, :], centres.portable(sample.centre), fitted.centre)
    return fitted._replace(matrix=Structured(nan_unless(valid, band), loadings), centre=centre)


@lightly_compiled
def _from_fold(
    prepared: Prepared,
    choice: Choice,
    loss: AnyArray,
    *,
    parts: Parts,
    layout: AnyLayout,
    rule: str | Rule,
) -> Fitted:
    """The estimate from the very blocks and parts that the search checked for definiteness."""
    sample = prepared.fold.sample
    lambda0 = jnp.asarray(choice.lambda0)
    verdicts = thresholding.judge(prepared.evidence, lambda0, sample.p, rule)
    target = blended(prepared.fold, parts, choice.weights) if len(parts) > 1 else None
    cutter = thresholding.cutter_for(layout)
    shrinkage = jnp.asarray(choice.shrinkage)
    fitted = assemble(sample, verdicts, target, cutter, lambda0=lambda0, shrinkage=shrinkage)
    return _finished(fitted, sample, jnp.isfinite(loss))


class _Attempt(NamedTuple):
    """A shrinkage that was tried, whether it gave a definite band, and the next one to try."""

    shrinkage: Array
    definite: Array
    following: Array


def _raised(shrinkage: Array) -> Array:
    """The next shrinkage to try: ten steps reach 1 from anywhere."""
    low = jnp.clip(4 * shrinkage, 1e-3, 0.5)
    return jnp.where(shrinkage < 0.4, low, jnp.where(shrinkage < 0.95, (2 + shrinkage) / 3, 1))


def _made_definite(blocks: Band, target: Band, shrinkage: Array, may_rise: bool) -> _Attempt:
    """Raise the shrinkage until the target makes up for the blocks, with a margin."""
    blocks = lax.stop_gradient(blocks)
    weaker = Structured(lax.stop_gradient(MARGIN * target))

    def attempt(last: _Attempt) -> _Attempt:
        mixed = toward(blocks, weaker, last.following).band
        mixed = banded.with_diagonal(mixed, jnp.where(mixed[:, 0] == 0, 1, mixed[:, 0]))
        return _Attempt(last.following, factorize(mixed).definite, _raised(last.following))

    def goes_on(last: _Attempt) -> Array:
        is_untried = last.shrinkage < 0
        return is_untried | (may_rise & ~last.definite & (last.shrinkage < 1))

    untried = _Attempt(-jnp.ones_like(shrinkage), definite=jnp.array(False), following=shrinkage)
    return loops.while_loop(goes_on, attempt, untried)


@compiled
def _from_table(
    table: Data | Sums,
    count: Scalar,
    recipe: Recipe,
    loss: AnyArray,
    em_steps: AnyArray | None,
    *,
    definite: bool,
    may_rise: bool,
) -> Fitted:
    """The estimate of a table of which the search saw only patches, or other completions.

    Its blocks may be indefinite where the search's were not.
    """
    sample = em.sample_for(
        table, count, recipe, None if em_steps is None else jnp.asarray(em_steps)
    )
    cutter = thresholding.cutter_for(recipe.layout)
    lambda0 = jnp.asarray(recipe.lambda0, sample.S.dtype)
    shrinkage = jnp.asarray(recipe.options.shrinkage, sample.S.dtype)
    outcome = thresholding.judge_sample(sample, lambda0, recipe.options, cutter, exact=True)
    target = mix_target(sample, recipe.target)
    valid = jnp.isfinite(loss)
    if definite:
        blocks = thresholding.multiply_blocks(sample.S, outcome.multiplier, cutter)
        of_target = blocks[:, :1] if target is None else target.band
        found = _made_definite(blocks, of_target, shrinkage, may_rise)
        shrinkage = found.shrinkage
        valid &= found.definite
    fitted = assemble(sample, outcome, target, cutter, lambda0=lambda0, shrinkage=shrinkage)
    if isinstance(table, Data) and table.seen is not None:  # EM makes constant columns vary
        sample = sample_of(table, count, Needs(1), assume_centered=recipe.options.assume_centered)
    return _finished(fitted, sample, valid)


def _as_scalar(value: AnyArray) -> Scalar:
    return value if isinstance(value, Array) else float(value)


def _fit_table(
    spec: Spec, table: Data | Sums, found: Search, target: Target, layout: AnyLayout, whole: bool
) -> Fitted:
    trial = found.best.trial
    definite = spec.loss == "likelihood"
    # A table that was seen whole gets what `fit` would give it.
    em_steps = np.asarray(em.MOST_STEPS, np.int32) if whole else found.em_steps
    recipe = Recipe(
        lambda0=_as_scalar(trial.choice.lambda0),
        options=spec.shapeless.replace(shrinkage=_as_scalar(trial.choice.shrinkage)),
        target=None if target._parts == (DIAGONAL,) else target,
        layout=layout,
    )
    return _from_table(
        table,
        float(spec.count),
        recipe,
        trial.loss,
        em_steps if definite else None,
        definite=definite,
        may_rise=spec.shrinkage is None,
    )


@lightly_compiled
def _cropped(
    fitted: Fitted, *, padded: AnyLayout, p: int, width: int, rank: int, added: int
) -> tuple[Fitted, Array]:
    """An estimate without padding, or diagonals and factors of zeros; and whether it is NaN.

    Its first ``rank`` loadings are the target's, and regions have ``added`` the last.
    """
    band, loadings = fitted.matrix
    outcome = fitted.outcome
    if isinstance(padded, Layout) and padded.p > p:
        outcome = jax.tree.map(lambda x: x[:, padded.slots_within(p)], outcome)
    matrix = Structured(band[:p, :width])
    if loadings is not None and rank + added:
        of_regions = loadings[:p, loadings.shape[1] - added :]
        matrix = matrix._replace(loadings=jnp.hstack([loadings[:p, :rank], of_regions]))
    cropped = fitted._replace(matrix=matrix, centre=fitted.centre[:, :p], outcome=outcome)
    return cropped, jnp.isnan(band[0, 0])


def _tidied(
    fitted: Fitted, spec: Spec, layout: AnyLayout, target: Target, has_blocks: bool
) -> Fitted:
    """A concrete estimate at its least size, refused if the search failed."""
    needs = needs_of(target._parts, spec.space, spec.p)
    width = max(needs.width, layout.width if has_blocks else 1)
    added = spec.corrected_regions
    if added and spec.regions is not None and spec.regions.fills:
        width = spec.p
        added = 0
    fitted, failed = _cropped(
        fitted, padded=layout, p=spec.p, width=width, rank=needs.rank, added=added
    )
    if failed:
        raise np.linalg.LinAlgError(
            "No candidate had a finite held-out loss: none was positive definite in every fold. "
            "Leave shrinkage, target and standardize for the tuner to choose, or pass a larger "
            "shrinkage."
        )
    return fitted


@compiled
def _with_regions(
    fitted: Fitted, table: Data | Sums, count: Scalar, regions: Regions, *, definite: bool
) -> Fitted:
    """The corrected estimate, unless it must be ``definite`` and rounding has undone that."""
    found = fitted.with_regions(table, count, regions).matrix
    if definite and regions.fills:
        p = len(found.band)
        as_it_was = fitted.matrix._replace(band=banded.widen(fitted.matrix.band[:, :p], p))
        found = pick(jnp, factorize(found.band).definite, found, as_it_was)
    return fitted._replace(matrix=found)


def _with_regions_for(spec: Spec, target: Target, columns: int) -> Spec:
    """The spec with its regions ready for an estimate with this target, padded to these columns."""
    if spec.regions is None:
        return spec
    regions = spec.regions.beside(target._parts, spec.space).padded_to(columns)
    return dataclasses.replace(spec, regions=regions)


def refit(spec: Spec, patches: Patches, found: Search, whole: Whole) -> Refit:
    """Fit the whole table at the values that were found, and correct or watch its regions.

    If those are concrete, parts of no weight and diagonals of zeros are left out.
    """
    trial = found.best.trial
    choice = trial.choice
    concrete = not is_traced(choice)
    parts = spec.parts_on(patches)
    target = Target(choice.weights, parts)
    options = spec.options
    if concrete:
        used = np.flatnonzero(choice.weights)
        target = Target(choice.weights[used], tuple(parts[i] for i in used))
        options = options.replace(shrinkage=float(choice.shrinkage))

    table = whole.table
    if whole.fold is not None:
        layout = spec.layout_on(patches)
        fitted = _from_fold(
            whole.fold, choice, trial.loss, parts=parts, layout=layout, rule=options.rule
        )
    else:
        layout = options.layout(spec.n, spec.p, None, spec.space)
        fitted = _fit_table(spec, table, found, target, layout, whole=spec.sees_all(patches))

    spec = _with_regions_for(spec, target, columns=len(fitted.matrix.band))
    count = float(spec.count)
    is_off = None
    if spec.regions is not None and spec.corrects:
        definite = spec.loss == "likelihood"
        fitted = _with_regions(fitted, table, count, spec.regions, definite=definite)
    elif spec.regions is not None:
        is_off = compiled(is_clearly_off)(fitted.matrix, fitted.centre, table, count, spec.regions)

    if concrete:
        fitted = _tidied(fitted, spec, layout, target, has_blocks=bool(choice.shrinkage < 1))
    if isinstance(layout, Layout):
        layout = dataclasses.replace(layout, p=spec.p)
    return Refit(fitted.as_estimate(layout, Columns()), target, is_off)
