"""`Spec`: what one call of `tune` is to do, and the shapes that it calls for."""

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
from jaxcov._estimate.regions import Regions
from jaxcov._runtime.tracing import AnyArray, Scalar, static
from jaxcov._statistics.products import ROWS_PER_SUM
from jaxcov._statistics.sample import Needs
from jaxcov._targets.parts import Parts, catalogue, without_parametric
from jaxcov._targets.tapers import tapers_for
from jaxcov._tuning.optimizers import Optimizer
from jaxcov._tuning.patches import Patches, choose_patches, patches_of

# The least weight of the diagonal, by bytes in a float. Rounding moves the eigenvalues of a
# correlation matrix by some tens of its unit, and they must stay above zero.
FLOOR = {4: 1e-5, 8: 1e-13}
# A candidate on a fold counts as this many bands, in deciding how many folds to take at once.
BANDS_AT_WORK = 3
# Bands held at once for each fold, besides the bases: its sample, its products and a candidate.
_BANDS_PER_FOLD = 4


class FoldShape(NamedTuple):
    """How many bands each fold holds, and their shape."""

    bands: int
    p: int
    width: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spec:
    """One call of `tune`, without its data.

    Attributes:
        shrinkage: The value to hold it at, or ``None`` to choose it. It may be traced.
        weights: The values to hold the weights of ``parts`` at, or ``None`` to choose them.
        n: The effective number of rows, of which there are ``count``.
        options: With ``k0`` and the cap filled in, and no shrinkage.
        floor: The least weight of the diagonal.
        optimizer: The user's own, if any.
        parts: Those of a given target, the diagonal first; ``None`` to weigh the catalogue's.
        ranks: The counts of factors in that catalogue.
        width: How many diagonals the target may have.
        bounded: Whether the user set that width.
        unit_free: Whether the result must not depend on the columns' units.
        has_rows: Whether the source has rows, and not only moments.
        source_width: How many diagonals the source has.
        taper_length: On a geometry, the longest taper allowed.
        brief: Whether only the matrix is wanted, with no λ₀ and no curve.
        regions: The regions whose means are corrected or checked, if any.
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

    @property
    def corrected_regions(self) -> int:
        """How many regions' means are corrected."""
        return self.regions.count if self.regions is not None and self.regions.corrects else 0

    @property
    def layout(self) -> AnyLayout:
        """The partition of the whole table."""
        return self.options.layout(self.n, self.p, None, self.space)

    @property
    def shapeless(self) -> Options:
        """The options less those that depend on ``n`` and ``p``, for programs that others share."""
        return self.options.replace(k0=None, max_block_size=math.inf)

    def within_width(self, width: int) -> "Spec":
        """The spec with blocks and tapers that fit in this many diagonals."""
        cap = min(self.options.cap(self.n), (width + 3 * self.layout.k0) / 6)
        options = self.options.replace(max_block_size=cap)
        return dataclasses.replace(self, options=options, width=width)

    def patches(self, pad: bool = False, has_missing: bool = False) -> Patches:
        """The columns that the search sees."""
        if self.space is not None:
            return patches_of(self.space, self.source_width)
        return choose_patches(self.p, max(self.width, self.layout.width), pad, has_missing)

    def sees_all(self, patches: Patches) -> bool:
        """Whether these patches are the whole table."""
        return bool(patches.real == self.p) and patches.space == self.space

    def parts_for(self, columns: int, in_patches: Space | None) -> Parts:
        """The parts for a table of which so many columns, in this space, are looked at."""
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
        parts = catalogue(tapers, self.space, self.ranks, self.unit_free, flat, self.has_rows)
        if in_patches is None or in_patches == self.space:
            return parts
        unseen = [
            x
            for x in tapers
            if tapers_for(in_patches).exceeds_limit(x, self.space, in_patches, width)
        ]
        return without_parametric(parts, tuple(unseen))

    def parts_on(self, patches: Patches) -> Parts:
        """The parts that the search weighs on these patches."""
        return self.parts_for(len(patches.columns), patches.space)

    def layout_on(self, patches: Patches) -> AnyLayout:
        """The partition of these patches."""
        layout = self.layout
        columns = len(patches.columns)
        if isinstance(layout, Layout) and not isinstance(patches.space, Lattice):
            return dataclasses.replace(layout, p=columns, space=patches.space)
        return self.options.layout(self.n, columns, None, patches.space)

    def needs(self, patches: Patches) -> Needs:
        """What the search needs of the sample of these patches."""
        return needs_for(self.parts_on(patches), self.layout_on(patches))

    @property
    def fold_shape(self) -> FoldShape:
        """The size of what each fold holds."""
        patches = self.patches()
        bases = {part.base for part in self.parts_on(patches)}
        return FoldShape(
            bands=_BANDS_PER_FOLD + len(bases),
            p=len(patches.columns),
            width=self.needs(patches).width,
        )

    @property
    def entries(self) -> int:
        """The size of one fold's work."""
        shape = self.fold_shape
        return shape.p * (BANDS_AT_WORK * shape.width + min(self.count, ROWS_PER_SUM))
