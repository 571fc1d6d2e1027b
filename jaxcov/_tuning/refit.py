"""The estimate on all rows at the chosen values, positive definite if the loss asks for that."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._blocks import thresholding
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Rule
from jaxcov._columns.columns import Columns
from jaxcov._estimate import em
from jaxcov._estimate.assembly import Fitted, Recipe, assemble, fit_sample
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.regions import Regions, is_clearly_off
from jaxcov._estimate.samples import sample_of
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix, factorize
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import AnyArray, Scalar, is_traced
from jaxcov._statistics import centres
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs, Sample
from jaxcov._statistics.sums import Sums
from jaxcov._targets.parts import DIAGONAL, Parts, needs_of
from jaxcov._targets.target import Target
from jaxcov._tuning.control import pick
from jaxcov._tuning.objective import Choice, Prepared, blended
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.search import Search
from jaxcov._tuning.spec import Spec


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
    return fitted._replace(matrix=BandMatrix(nan_unless(valid, band), loadings), centre=centre)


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
    decisions = thresholding.apply_rule(prepared.evidence, lambda0, sample.p, rule)
    target = blended(prepared.fold, parts, choice.weights) if len(parts) > 1 else None
    cutter = thresholding.cutter_for(layout)
    shrinkage = jnp.asarray(choice.shrinkage)
    fitted = assemble(sample, decisions, target, cutter, lambda0=lambda0, shrinkage=shrinkage)
    return _finished(fitted, sample, jnp.isfinite(loss))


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
    if not definite:
        fitted = fit_sample(sample, recipe, exact=True)
    else:
        fitted = fit_sample(
            sample, recipe, exact=True, if_indefinite="shrink" if may_rise else "nan"
        )
    if isinstance(table, Data) and table.observed is not None:  # EM makes constant columns vary
        sample = sample_of(table, count, Needs(1), assume_centered=recipe.options.assume_centered)
    return _finished(fitted, sample, jnp.isfinite(loss))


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
    matrix = BandMatrix(band[:p, :width])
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
def _corrected_if_definite(
    fitted: Fitted, table: Data | Sums, count: Scalar, regions: Regions, *, definite: bool
) -> Fitted:
    """The corrected estimate, unless it must be ``definite`` and rounding has undone that."""
    found = fitted.with_regions(table, count, regions).matrix
    if definite and regions.fills:
        p = len(found.band)
        as_it_was = fitted.matrix._replace(band=banded.widen(fitted.matrix.band[:, :p], p))
        found = pick(jnp, factorize(found.band).definite, found, as_it_was)
    return fitted._replace(matrix=found)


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

    if spec.regions is not None:
        regions = spec.regions.for_target(target._parts, spec.space)
        spec = dataclasses.replace(spec, regions=regions.padded_to(len(fitted.matrix.band)))
    count = float(spec.count)
    is_off = None
    if spec.regions is not None and spec.regions.corrects:
        definite = spec.loss == "likelihood"
        fitted = _corrected_if_definite(fitted, table, count, spec.regions, definite=definite)
    elif spec.regions is not None:
        is_off = compiled(is_clearly_off)(fitted.matrix, fitted.centre, table, count, spec.regions)

    if concrete:
        fitted = _tidied(fitted, spec, layout, target, has_blocks=bool(choice.shrinkage < 1))
    if isinstance(layout, Layout):
        layout = dataclasses.replace(layout, p=spec.p)
    return Refit(fitted.as_estimate(layout, Columns()), target, is_off)
