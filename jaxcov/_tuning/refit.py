"""Fit the final estimate to all rows, with the parameters that tuning chose.

With the likelihood loss, the final estimate is also required to be positive definite.
"""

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
from jaxcov._estimate.regions import AFFORDABLE_P, Regions, is_clearly_off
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
from jaxcov._tuning.folds import fetched
from jaxcov._tuning.objective import Choice, Prepared, blended
from jaxcov._tuning.patches import Patches
from jaxcov._tuning.search import Search
from jaxcov._tuning.spec import Spec


class Whole(NamedTuple):
    """The data for the final fit, which uses all rows and all columns.

    Attributes:
        table: The rows, or their sufficient statistics.
        fold: The search's precomputed statistics of all rows, if they cover exactly the columns and
            padding of ``table`` and so can be reused.
    """

    table: Data | Sums
    fold: Prepared | None = None


class Refit(NamedTuple):
    """The result of the final fit with the tuned parameters.

    Attributes:
        estimate: The estimate, which has no column labels or geometry attached yet.
        target: The chosen shrinkage target.
        regions_off: Whether the uncorrected variances of regional means are clearly wrong, or
            ``None`` if that was not checked.
        constant_columns: The number of columns that never vary.
    """

    estimate: Estimate
    target: Target
    regions_off: AnyArray | None
    constant_columns: AnyArray


def _with_constant_columns(fitted: Fitted, sample: Sample, valid: Array) -> tuple[Fitted, Array]:
    """Return the estimate with a positive variance and zero covariances for each constant column.

    Pooling across columns can give a constant column both a variance and covariances. No fold's
    loss checks those values, and a nonzero covariance would let observations of other columns
    change the prediction of a constant. If ``valid`` is false, the band of the result is NaN.

    Returns:
        The estimate, and the number of columns that vary.
    """
    band, loadings = fitted.matrix
    constant = sample.variances == 0
    min_variance = jnp.where(constant, banded.fill_constant(sample.variances), 0)
    varying_pairs = banded.outer((~constant).astype(band.dtype), band.shape[1])
    band = banded.with_diagonal(band * varying_pairs, jnp.maximum(band[:, 0], min_variance))
    if loadings is not None:
        loadings = jnp.where(constant[:, None], 0, loadings)
    centre = jnp.where(constant[None, :], centres.portable(sample.centre), fitted.centre)
    matrix = BandMatrix(nan_unless(valid, band), loadings)
    return fitted._replace(matrix=matrix, centre=centre), jnp.sum(~constant, dtype=jnp.int32)


@lightly_compiled
def _from_fold(
    prepared: Prepared,
    choice: Choice,
    loss: AnyArray,
    *,
    parts: Parts,
    layout: AnyLayout,
    rule: str | Rule,
) -> tuple[Fitted, Array]:
    """Build the final estimate from the statistics of all rows that the search precomputed.

    The estimate is therefore the same matrix that the search checked for positive definiteness.
    ``choice`` holds the tuned parameters, and the result is NaN if their ``loss`` is not finite.
    """
    sample = prepared.fold.sample
    lambda0 = jnp.asarray(choice.lambda0)
    decisions = thresholding.apply_rule(prepared.evidence, lambda0, sample.p, rule)
    target = blended(prepared.fold, parts, choice.weights) if len(parts) > 1 else None
    cutter = thresholding.cutter_for(layout)
    shrinkage = jnp.asarray(choice.shrinkage)
    fitted = assemble(sample, decisions, target, cutter, lambda0=lambda0, shrinkage=shrinkage)
    return _with_constant_columns(fitted, sample, jnp.isfinite(loss))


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
) -> tuple[Fitted, Array]:
    """Fit the final estimate to the full data, when the search's statistics cannot be reused.

    That is the case if the search used only a subset of the columns, or imputed the missing values
    differently. The thresholded matrix may then be indefinite although those of the search were
    not. If ``definite`` is true, such an estimate gets more shrinkage when ``may_rise`` is true,
    and is NaN otherwise. The result is also NaN if the tuned ``loss`` is not finite.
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
    # Imputation by EM makes constant columns vary, so find them from the observed values.
    if isinstance(table, Data) and table.observed is not None:
        sample = sample_of(table, count, Needs(1), assume_centered=recipe.options.assume_centered)
    return _with_constant_columns(fitted, sample, jnp.isfinite(loss))


def _as_scalar(value: AnyArray) -> Scalar:
    return value if isinstance(value, Array) else float(value)


def _fit_table(
    spec: Spec,
    table: Data | Sums,
    found: Search,
    target: Target,
    layout: AnyLayout,
    used_all_columns: bool,
) -> tuple[Fitted, Array]:
    trial = found.best.trial
    definite = spec.loss == "likelihood"
    # If tuning used all columns, allow as many EM steps as `fit` does, to get the same estimate.
    em_steps = np.asarray(em.MOST_STEPS, np.int32) if used_all_columns else found.em_steps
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
    """Remove the padding columns, the zero diagonals and the zero factors from an estimate.

    Args:
        fitted: The padded estimate.
        padded: The block partition of the padded columns.
        p: The number of columns to keep.
        width: The number of diagonals to keep.
        rank: The number of leading factors to keep, which belong to the shrinkage target.
        added: The number of trailing factors to keep, which come from the regional correction.

    Returns:
        The cropped estimate, and whether it is NaN.
    """
    band, loadings = fitted.matrix
    outcome = fitted.outcome
    if isinstance(padded, Layout) and padded.p > p:
        outcome = jax.tree.map(lambda x: x[:, padded.slots_within(p)], outcome)
    matrix = BandMatrix(band[:p, :width])
    if loadings is not None and rank + added:
        regional_loadings = loadings[:p, loadings.shape[1] - added :]
        matrix = matrix._replace(loadings=jnp.hstack([loadings[:p, :rank], regional_loadings]))
    cropped = fitted._replace(matrix=matrix, centre=fitted.centre[:, :p], outcome=outcome)
    return cropped, jnp.isnan(band[0, 0])


def _cropped_and_checked(
    fitted: Fitted, spec: Spec, layout: AnyLayout, target: Target, has_blocks: bool
) -> Fitted:
    """Crop a concrete estimate to its smallest size, or raise ``LinAlgError`` if tuning failed.

    ``has_blocks`` says whether the block thresholding term has a nonzero weight.
    """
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
            "Tuning failed: no candidate estimate was positive definite in every fold, so none had "
            "a finite held-out loss. Omit the options shrinkage, target and standardize so that "
            "tuning can choose them, or pass a larger shrinkage."
        )
    return fitted


def _corrected_if_definite(
    fitted: Fitted, table: Data | Sums, count: Scalar, regions: Regions, *, definite: bool
) -> Fitted:
    """Correct the estimate's covariance of regional means toward their sample covariance.

    If ``definite`` is true and rounding errors make the corrected matrix indefinite, the
    uncorrected matrix is returned instead.
    """
    found = fitted.with_regions(table, count, regions).matrix
    if definite and regions.fills:
        p = len(found.band)
        uncorrected = fitted.matrix._replace(band=banded.widen(fitted.matrix.band[:, :p], p))
        found = pick(jnp, factorize(found.band).definite, found, uncorrected)
    return fitted._replace(matrix=found)


def _with_regions(spec: Spec, fitted: Fitted, table: Data | Sums) -> tuple[Fitted, Array | None]:
    """Correct the variances of regional means, or else return whether they are clearly wrong."""
    if spec.regions is None:
        return fitted, None
    regions = spec.regions.padded_to(len(fitted.matrix.band))
    count = float(spec.count)
    if not regions.corrects:
        return fitted, compiled(is_clearly_off)(fitted.matrix, fitted.centre, table, count, regions)
    # A small matrix is corrected in far less time than optimising the program would take.
    compiler = lightly_compiled if spec.p <= AFFORDABLE_P else compiled
    definite = spec.loss == "likelihood"
    return compiler(_corrected_if_definite)(fitted, table, count, regions, definite=definite), None


def refit(spec: Spec, patches: Patches, found: Search, whole: Whole) -> Refit:
    """Fit the estimate to all rows and columns, with the tuned parameters in ``found``.

    The variances of regional means are then corrected or only checked, as ``spec`` asks. If the
    parameters are concrete (not traced), the target's parts with zero weight and the diagonals that
    are zero are removed.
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
        fitted, varying = _from_fold(
            whole.fold, choice, trial.loss, parts=parts, layout=layout, rule=options.rule
        )
    else:
        layout = options.layout(spec.n, spec.p, None, spec.space)
        fitted, varying = _fit_table(
            spec, table, found, target, layout, used_all_columns=spec.sees_all(patches)
        )

    if spec.regions is not None:
        spec = dataclasses.replace(spec, regions=spec.regions.for_target(target._parts, spec.space))
    fitted, regions_off = _with_regions(spec, fitted, table)

    if concrete:
        fitted = _cropped_and_checked(
            fitted, spec, layout, target, has_blocks=bool(choice.shrinkage < 1)
        )
    if isinstance(layout, Layout):
        layout = dataclasses.replace(layout, p=spec.p)
    return Refit(
        fitted.as_estimate(layout, Columns()), target, regions_off, spec.p - fetched(varying)
    )
