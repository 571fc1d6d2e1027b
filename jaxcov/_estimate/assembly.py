"""Combines block thresholding and shrinkage to turn a sample covariance into an estimate.

Every estimate is assembled here, whether it is fitted, streamed, sharded or tuned::

    Σ = (1 - γ) * B(λ₀) + γ * T

``B`` is Cai and Yuan's block thresholding estimate, and ``γ`` is the shrinkage. ``T`` is the
shrinkage target, which by default is the diagonal of the sample covariance.
"""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._blocks.cutter import Cutter
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.thresholding import Outcome, cutter_for, multiply_blocks, threshold_sample
from jaxcov._columns.columns import Columns
from jaxcov._estimate.blocks import BlockTests
from jaxcov._estimate.estimate import Estimate
from jaxcov._estimate.regions import Regions, corrected
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix, factorize
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import nan_unless, safe_sqrt
from jaxcov._runtime import loops
from jaxcov._runtime.tracing import Scalar, static
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs, Sample
from jaxcov._statistics.sums import Sums
from jaxcov._targets import mixture
from jaxcov._targets.parts import Parts, needs_of
from jaxcov._targets.target import Target

# A tuned estimate must stay positive definite when its target is multiplied by this factor. One
# that is barely positive definite has an eigenvalue near zero, and would score badly on new rows.
MARGIN = 0.8


def needs_for(parts: Parts | None, layout: AnyLayout) -> Needs:
    """Return the sample statistics that are required to compute an estimate.

    The result gives the number of diagonals of the sample covariance, the number of factors, and
    whether the data rows must be kept.

    Args:
        parts: The matrices whose weighted mean is the shrinkage target, or ``None`` for the default
            diagonal target.
        layout: The partition of the covariance matrix into blocks.
    """
    if parts is None:
        return Needs(layout.width)
    needs = needs_of(parts, layout.space, layout.p)
    return needs._replace(width=max(needs.width, layout.width))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """All the settings that determine an estimate, apart from the data.

    Attributes:
        lambda0: The threshold constant λ₀.
        options: The options of the estimator.
        target: The matrix that the estimate is shrunk toward, with weight ``options.shrinkage``.
            ``None`` means the diagonal of the sample covariance.
        layout: The partition of the covariance matrix into blocks.
        regions: The groups of neighbouring columns whose means have their covariance corrected
            after shrinkage, or ``None`` for no correction.
        unordered: Whether the estimate must not depend on the order of the columns.
    """

    lambda0: Scalar
    options: Options
    target: Target | None
    layout: AnyLayout = static()
    regions: Regions | None = None
    unordered: bool = static(False)

    @property
    def needs(self) -> Needs:
        """The sample statistics (diagonals, factors and data rows) that the estimate requires."""
        return needs_for(None if self.target is None else self.target._parts, self.layout)


class Fitted(NamedTuple):
    """The arrays of an estimate, in the form that compiled functions take and return.

    Attributes:
        matrix: The estimated covariance matrix.
        centre: The mean, stored for extra precision as two rows that add up to it.
        lambda0: The threshold constant λ₀.
        shrinkage: The weight of the shrinkage target.
        outcome: The result of the thresholding test for each block.
    """

    matrix: BandMatrix
    centre: Centre
    lambda0: Array
    shrinkage: Array
    outcome: Outcome

    def with_regions(self, table: Data | Sums, count: Scalar, regions: Regions | None) -> "Fitted":
        """Return the estimate with the covariance of its regional means corrected to fit the data.

        Args:
            table: The data rows, or their sums of products.
            count: The number of rows, excluding padding.
            regions: The groups of neighbouring columns. With ``None``, the estimate is unchanged.
        """
        if regions is None:
            return self
        return self._replace(matrix=corrected(self.matrix, self.centre, table, count, regions))

    def as_estimate(self, layout: AnyLayout, columns: Columns) -> Estimate:
        """Wrap the arrays in a public `Estimate`, with the given blocks and column metadata."""
        return Estimate(
            _matrix=self.matrix,
            _centre=self.centre,
            _lambda0=self.lambda0,
            _shrinkage=self.shrinkage,
            _tests=BlockTests(self.outcome, layout),
            _columns=columns,
        )


def toward(band: Band, target: BandMatrix | None, shrinkage: Array) -> BandMatrix:
    """Shrink a band matrix toward a target, and return ``(1 - γ) * band + γ * target``.

    ``γ`` is ``shrinkage``. If ``target`` is ``None``, the diagonal of ``band`` is the target.
    """
    if target is None:
        on_diagonal = jnp.arange(band.shape[1])[None, :] == 0
        return BandMatrix(band * jnp.where(on_diagonal, 1, 1 - shrinkage))
    width = max(band.shape[1], target.band.shape[1])
    scaled_band = (1 - shrinkage) * banded.widen(band, width)
    mixed = scaled_band + shrinkage * banded.widen(target.band, width)
    if target.loadings is None:
        return BandMatrix(mixed)
    return BandMatrix(mixed, safe_sqrt(shrinkage) * target.loadings)


def are_valid(lambda0: Array, shrinkage: Array) -> Array:
    """Return whether ``lambda0 >= 0`` and ``0 <= shrinkage <= 1``.

    Traced values cannot raise an error, so callers use this check to return NaN instead.
    """
    return (lambda0 >= 0) & (shrinkage >= 0) & (shrinkage <= 1)


def mix_target(sample: Sample, target: Target | None) -> BandMatrix | None:
    """Compute the shrinkage target for a sample, as the weighted mean of its component matrices.

    The result is ``None`` if ``target`` is ``None``. It is NaN if a weight is negative, or if the
    weights do not sum to 1.
    """
    if target is None:
        return None
    weights = jnp.asarray(target._weights, sample.S.dtype)
    valid = jnp.all(weights >= 0) & (jnp.abs(jnp.sum(weights) - 1) < 1e-3)
    return mixture.mix(sample, target._parts, nan_unless(valid, weights))


def assemble(
    sample: Sample,
    outcome: Outcome,
    target: BandMatrix | None,
    cutter: Cutter,
    *,
    lambda0: Scalar,
    shrinkage: Scalar,
) -> Fitted:
    """Compute ``(1 - γ) * B + γ * T`` from the results of the block tests and the target matrix.

    Args:
        sample: The sample covariance and the mean.
        outcome: The multiplier of each block, which turns the sample covariance into ``B``.
        target: The shrinkage target ``T``, or ``None`` for the diagonal.
        cutter: The object that divides the band into blocks.
        lambda0: The threshold constant that was used in the tests.
        shrinkage: The weight ``γ``. If it or ``lambda0`` is out of range, the band is NaN.
    """
    lambda0 = jnp.asarray(lambda0, sample.S.dtype)
    shrinkage = jnp.asarray(shrinkage, sample.S.dtype)
    matrix = toward(multiply_blocks(sample.S, outcome.multiplier, cutter), target, shrinkage)
    return Fitted(
        matrix=matrix._replace(band=nan_unless(are_valid(lambda0, shrinkage), matrix.band)),
        centre=centres.portable(sample.centre),
        lambda0=lambda0,
        shrinkage=shrinkage,
        outcome=outcome,
    )


class _Attempt(NamedTuple):
    """The state of the search for a shrinkage that makes the estimate positive definite.

    Attributes:
        shrinkage: The value that was tried last, or -1 before the first attempt.
        definite: Whether that value gave a positive definite band matrix.
        next_shrinkage: The value to try next.
    """

    shrinkage: Array
    definite: Array
    next_shrinkage: Array


def _next_shrinkage(shrinkage: Array) -> Array:
    """Return the next shrinkage to try. Ten such steps lead from any value to 1."""
    low = jnp.clip(4 * shrinkage, 1e-3, 0.5)
    return jnp.where(shrinkage < 0.4, low, jnp.where(shrinkage < 0.95, (2 + shrinkage) / 3, 1))


def _shrink_until_definite(
    blocks: Band, target: BandMatrix | None, shrinkage: Array, may_increase: bool
) -> _Attempt:
    """Increase the shrinkage ``γ`` until ``(1 - γ) * B + γ * MARGIN * T`` is positive definite.

    ``B`` is the thresholded band ``blocks``, and ``T`` is the target. The search stops at
    ``γ = 1``. If ``may_increase`` is false, only the given shrinkage is tested.
    """
    blocks = lax.stop_gradient(blocks)
    scaled_target = BandMatrix(
        lax.stop_gradient(MARGIN * (blocks[:, :1] if target is None else target.band))
    )

    def attempt(last: _Attempt) -> _Attempt:
        mixed = toward(blocks, scaled_target, last.next_shrinkage).band
        mixed = banded.with_diagonal(mixed, jnp.where(mixed[:, 0] == 0, 1, mixed[:, 0]))
        return _Attempt(
            last.next_shrinkage, factorize(mixed).definite, _next_shrinkage(last.next_shrinkage)
        )

    def should_continue(last: _Attempt) -> Array:
        is_untried = last.shrinkage < 0
        return is_untried | (may_increase & ~last.definite & (last.shrinkage < 1))

    untried = _Attempt(
        -jnp.ones_like(shrinkage), definite=jnp.array(False), next_shrinkage=shrinkage
    )
    return loops.while_loop(should_continue, attempt, untried)


def fit_sample(
    sample: Sample,
    recipe: Recipe,
    *,
    exact: bool = False,
    cutter: Cutter | None = None,
    if_indefinite: Literal["keep", "nan", "shrink"] = "keep",
) -> Fitted:
    """Compute the estimate from one sample covariance.

    Args:
        sample: The sample covariance, with all the statistics that `Recipe.needs` lists.
        recipe: The settings of the estimator.
        exact: Whether to compute every block's exact norm now. The estimate is the same either way.
        cutter: The object that divides the band into blocks. By default it is built from
            ``recipe.layout``.
        if_indefinite: What to do if the estimate is not positive definite when its target is
            multiplied by `MARGIN`: keep the estimate, return NaN, or increase the shrinkage until
            the test passes.
    """
    cutter = cutter or cutter_for(recipe.layout)
    lambda0 = jnp.asarray(recipe.lambda0, sample.S.dtype)
    shrinkage = jnp.asarray(recipe.options.shrinkage, sample.S.dtype)
    outcome = threshold_sample(sample, lambda0, recipe.options, cutter, exact=exact)
    target = mix_target(sample, recipe.target)
    if if_indefinite == "keep":
        return assemble(sample, outcome, target, cutter, lambda0=lambda0, shrinkage=shrinkage)

    blocks = multiply_blocks(sample.S, outcome.multiplier, cutter)
    found = _shrink_until_definite(
        blocks, target, shrinkage, may_increase=if_indefinite == "shrink"
    )
    fitted = assemble(sample, outcome, target, cutter, lambda0=lambda0, shrinkage=found.shrinkage)
    band = nan_unless(found.definite, fitted.matrix.band)
    return fitted._replace(matrix=fitted.matrix._replace(band=band))
