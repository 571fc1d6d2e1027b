"""Define `Spec`, the settings of one call of `tune`, and derive the array shapes from them."""

import dataclasses
import math
from typing import NamedTuple

import jax

from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._columns.geometry import Space
from jaxcov._columns.grid import Lattice
from jaxcov._estimate.assembly import needs_for
from jaxcov._estimate.regions import AFFORDABLE_P, Regions
from jaxcov._runtime.tracing import AnyArray, Scalar, static
from jaxcov._statistics.products import ROWS_PER_SUM
from jaxcov._statistics.sample import Needs
from jaxcov._targets.parts import Parts, catalogue, without_parametric
from jaxcov._targets.tapers import tapers_for
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.patches import Patches, choose_patches, first_columns, patches_of

# The lower bound on the weight of the diagonal, keyed by the number of bytes in a float. Rounding
# perturbs the eigenvalues of a correlation matrix by some tens of machine epsilons, and they must
# stay positive.
FLOOR = {4: 1e-5, 8: 1e-13}
# Evaluating one candidate on one fold is taken to need the memory of this many band matrices. That
# determines how many folds are processed at once.
BANDS_AT_WORK = 3
# The number of band matrices stored for each fold, besides the target's base matrices. They hold
# the sample covariance, the held-out products and a candidate estimate.
_BANDS_PER_FOLD = 4


class FoldShape(NamedTuple):
    """The number of band matrices stored for each fold, and their columns and diagonals."""

    bands: int
    p: int
    width: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spec:
    """The complete settings of one call of `tune`, without the data.

    Attributes:
        shrinkage: The fixed shrinkage, which may be traced, or ``None`` to tune it.
        weights: The fixed weights of ``parts``, or ``None`` to tune them.
        n: The effective number of rows.
        p: The number of columns.
        count: The actual number of rows.
        options: The thresholding options, with ``k0`` and ``max_block_size`` filled in and the
            shrinkage set to zero.
        loss: The name of the loss.
        floor: The lower bound on the weight of the sample covariance's diagonal in the estimate.
        optimizer: The user's optimiser, or ``None`` for the default.
        parts: The matrices that make up a given shrinkage target, with the diagonal first, or
            ``None`` to use the default candidates.
        ranks: The numbers of factors (principal components) in the default candidates.
        width: The maximum number of diagonals of the target.
        bounded: Whether the user set ``width``, by passing ``max_block_size``.
        unit_free: Whether the result must not depend on the units of the columns.
        has_rows: Whether the data rows are available, and not only their moments.
        source_width: The number of diagonals of the sample covariance that the input can provide.
        space: The positions of the columns, if the data has a geometry.
        taper_length: The longest taper length allowed on a geometry.
        brief: Whether the caller needs only the estimated matrix, and not λ₀ or the loss curve.
        regions: The groups of neighbouring columns for which the covariance of the group means
            under the estimate is compared with, or corrected toward, its sample value; ``None`` for
            neither.
        learns: Whether the default candidates include tapers that are learnt from the data.
        unordered: Whether the estimate must not depend on the order of the columns.
        ignores_order: Whether the default candidates omit the parts that depend on that order.
    """

    shrinkage: Scalar | None
    weights: AnyArray | None
    n: int = static()
    p: int = static()
    count: int = static()
    options: Options = static()
    loss: str = static()
    floor: float = static()
    optimizer: Optimizer | None = static()
    parts: Parts | None = static()
    ranks: tuple[int, ...] = static()
    width: int = static()
    bounded: bool = static()
    unit_free: bool = static()
    has_rows: bool = static()
    source_width: int = static()
    space: Space | None = static()
    taper_length: float = static(math.inf)
    brief: bool = static(False)
    regions: Regions | None = None
    learns: bool = static(False)
    unordered: bool = static(False)
    ignores_order: bool = static(False)

    @property
    def corrected_regions(self) -> int:
        """The number of regions (groups of columns) whose means get a corrected covariance.

        The correction moves the estimate's covariance of those means toward their sample
        covariance.
        """
        return self.regions.count if self.regions is not None and self.regions.corrects else 0

    @property
    def layout(self) -> AnyLayout:
        """The block partition of the covariance matrix of all columns."""
        return self.options.layout(self.n, self.p, None, self.space)

    @property
    def shapeless(self) -> Options:
        """The thresholding options without ``k0`` and ``max_block_size``.

        Those two depend on the shape of the data, so resetting them lets data sets of different
        shapes share compiled code.
        """
        return self.options.replace(k0=None, max_block_size=math.inf)

    def within_width(self, width: int) -> "Spec":
        """Return a copy whose blocks and tapers fit in a band of ``width`` diagonals."""
        cap = min(self.options.cap(self.n), (width + 3 * self.layout.k0) / 6)
        options = self.options.replace(max_block_size=cap)
        return dataclasses.replace(self, options=options, width=width)

    def patches(self, pad: bool = False, has_missing: bool = False) -> Patches:
        """Select the columns to tune on: all of them, or groups of neighbours if there are many.

        ``pad`` allows padding to a round number of columns. ``has_missing`` says that the data has
        missing values, in which case fewer groups are selected.
        """
        if self.space is not None:
            return patches_of(self.space, self.source_width)
        if self.unordered:
            return first_columns(min(self.p, AFFORDABLE_P), pad)
        return choose_patches(self.p, max(self.width, self.layout.width), pad, has_missing)

    def sees_all(self, patches: Patches) -> bool:
        """Return whether the columns selected for tuning, ``patches``, are all of the columns."""
        return bool(patches.real == self.p) and patches.space == self.space

    def parts_for(self, columns: int, in_patches: Space | None) -> Parts:
        """Return the candidate matrices (parts) whose weighted mean is the shrinkage target.

        ``columns`` is the number of columns that tuning uses, and ``in_patches`` holds their
        positions if the data has a geometry.
        """
        if self.parts:
            return self.parts
        dense = self.width >= self.p
        if in_patches is not None:
            width = in_patches.diagonals(math.inf)
        else:
            width = columns if dense else min(self.width, columns)
        tapers = tuple(
            tapers_for(in_patches).candidates(
                self.space, in_patches, self.taper_length, width, dense
            )
        )
        flat = self.loss == "frobenius"
        parts = catalogue(
            tapers,
            self.space,
            self.ranks,
            self.unit_free,
            flat,
            self.has_rows,
            self.learns,
            self.ignores_order,
        )
        if in_patches is None or in_patches == self.space:
            return parts
        too_long = [
            x
            for x in tapers
            if tapers_for(in_patches).exceeds_limit(x, self.space, in_patches, width)
        ]
        return without_parametric(parts, tuple(too_long))

    def parts_on(self, patches: Patches) -> Parts:
        """Return the candidate parts of the shrinkage target for the columns in ``patches``.

        A part is one of the matrices whose weighted mean is the shrinkage target. ``patches`` is
        the subset of the columns on which tuning runs.
        """
        return self.parts_for(len(patches.columns), patches.space)

    def layout_on(self, patches: Patches) -> AnyLayout:
        """Return the block partition of the covariance matrix of the columns in ``patches``.

        ``patches`` is the subset of the columns on which tuning runs.
        """
        layout = self.layout
        columns = len(patches.columns)
        if isinstance(layout, Layout) and not isinstance(patches.space, Lattice):
            return dataclasses.replace(layout, p=columns, space=patches.space)
        return self.options.layout(self.n, columns, None, patches.space)

    def needs(self, patches: Patches) -> Needs:
        """Return which sample statistics tuning needs for the subset of columns ``patches``."""
        return needs_for(self.parts_on(patches), self.layout_on(patches))

    @property
    def fold_shape(self) -> FoldShape:
        """The number and the shape of the band matrices that are stored for each fold."""
        patches = self.patches()
        bases = {part.base for part in self.parts_on(patches)}
        return FoldShape(
            bands=_BANDS_PER_FOLD + len(bases),
            p=len(patches.columns),
            width=self.needs(patches).width,
        )

    @property
    def entries(self) -> int:
        """The approximate number of array entries needed to process one fold."""
        shape = self.fold_shape
        return shape.p * (BANDS_AT_WORK * shape.width + min(self.count, ROWS_PER_SUM))
