"""From a sample to an estimate, whether it is fitted, streamed, sharded or tuned::

    Σ = (1 - γ) * B(λ₀) + γ * T

``B`` is the paper's block thresholding, and ``T`` the diagonal or another target.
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
    """What these parts of a target, and these blocks, need of a sample."""
    if parts is None:
        return Needs(layout.width)
    needs = needs_of(parts, layout.space, layout.p)
    return needs._replace(width=max(needs.width, layout.width))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that decides an estimate, apart from the data.

    Attributes:
        target: What it is shrunk toward, by ``options.shrinkage``; ``None`` for the diagonal.
        regions: Those whose means are corrected at the end, if any.
    """

    lambda0: Scalar
    options: Options
    target: Target | None
    layout: AnyLayout = static()
    regions: Regions | None = None

    @property
    def needs(self) -> Needs:
        """What the estimate needs of its sample."""
        return needs_for(None if self.target is None else self.target._parts, self.layout)


class Fitted(NamedTuple):
    """The arrays of an estimate, as compiled programs hand them on."""

    matrix: BandMatrix
    centre: Centre
    lambda0: Array
    shrinkage: Array
    outcome: Outcome

    def with_regions(self, table: Data | Sums, count: Scalar, regions: Regions | None) -> "Fitted":
        """The estimate of this table, with the variances of any regions' means corrected."""
        if regions is None:
            return self
        return self._replace(matrix=corrected(self.matrix, self.centre, table, count, regions))

    def as_estimate(self, layout: AnyLayout, columns: Columns) -> Estimate:
        """The estimate as its user will know it."""
        return Estimate(
            _matrix=self.matrix,
            _centre=self.centre,
            _lambda0=self.lambda0,
            _shrinkage=self.shrinkage,
            _tests=BlockTests(self.outcome, layout),
            _columns=columns,
        )


def toward(band: Band, target: BandMatrix | None, shrinkage: Array) -> BandMatrix:
    """``(1 - γ) * band + γ * target``; by default the target is the band's own diagonal."""
    if target is None:
        on_diagonal = jnp.arange(band.shape[1])[None, :] == 0
        return BandMatrix(band * jnp.where(on_diagonal, 1, 1 - shrinkage))
    width = max(band.shape[1], target.band.shape[1])
    own = (1 - shrinkage) * banded.widen(band, width)
    mixed = own + shrinkage * banded.widen(target.band, width)
    if target.loadings is None:
        return BandMatrix(mixed)
    return BandMatrix(mixed, safe_sqrt(shrinkage) * target.loadings)


def are_valid(lambda0: Array, shrinkage: Array) -> Array:
    """Whether values are in range. Traced ones could not be refused, and give NaN."""
    return (lambda0 >= 0) & (shrinkage >= 0) & (shrinkage <= 1)


def mix_target(sample: Sample, target: Target | None) -> BandMatrix | None:
    """A target's matrix for this sample."""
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
    """The estimate of a sample whose blocks have been judged, and whose target is mixed."""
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
    """A shrinkage that was tried, whether it gave a positive definite band, and the next to try."""

    shrinkage: Array
    definite: Array
    following: Array


def _raised(shrinkage: Array) -> Array:
    """Return the next shrinkage to try. Ten such steps lead from any value to 1."""
    low = jnp.clip(4 * shrinkage, 1e-3, 0.5)
    return jnp.where(shrinkage < 0.4, low, jnp.where(shrinkage < 0.95, (2 + shrinkage) / 3, 1))


def _made_definite(
    blocks: Band, target: BandMatrix | None, shrinkage: Array, may_rise: bool
) -> _Attempt:
    """Raise the shrinkage ``γ`` until ``(1 - γ) B + γ MARGIN T`` is positive definite."""
    blocks = lax.stop_gradient(blocks)
    weaker = BandMatrix(
        lax.stop_gradient(MARGIN * (blocks[:, :1] if target is None else target.band))
    )

    def attempt(last: _Attempt) -> _Attempt:
        mixed = toward(blocks, weaker, last.following).band
        mixed = banded.with_diagonal(mixed, jnp.where(mixed[:, 0] == 0, 1, mixed[:, 0]))
        return _Attempt(last.following, factorize(mixed).definite, _raised(last.following))

    def goes_on(last: _Attempt) -> Array:
        is_untried = last.shrinkage < 0
        return is_untried | (may_rise & ~last.definite & (last.shrinkage < 1))

    untried = _Attempt(-jnp.ones_like(shrinkage), definite=jnp.array(False), following=shrinkage)
    return loops.while_loop(goes_on, attempt, untried)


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
        sample: The sample covariance, with all that `Recipe.needs` asks for.
        recipe: How to estimate.
        exact: Whether to find every block's exact norm now. The estimate is the same either way.
        cutter: What divides the band into blocks. The default is that of the recipe's layout.
        if_indefinite: What to do if the estimate is not positive definite by the `MARGIN`: keep
            it, return NaN, or raise the shrinkage until it is.
    """
    cutter = cutter or cutter_for(recipe.layout)
    lambda0 = jnp.asarray(recipe.lambda0, sample.S.dtype)
    shrinkage = jnp.asarray(recipe.options.shrinkage, sample.S.dtype)
    outcome = threshold_sample(sample, lambda0, recipe.options, cutter, exact=exact)
    target = mix_target(sample, recipe.target)
    if if_indefinite == "keep":
        return assemble(sample, outcome, target, cutter, lambda0=lambda0, shrinkage=shrinkage)

    blocks = multiply_blocks(sample.S, outcome.multiplier, cutter)
    found = _made_definite(blocks, target, shrinkage, may_rise=if_indefinite == "shrink")
    fitted = assemble(sample, outcome, target, cutter, lambda0=lambda0, shrinkage=found.shrinkage)
    band = nan_unless(found.definite, fitted.matrix.band)
    return fitted._replace(matrix=fitted.matrix._replace(band=band))
