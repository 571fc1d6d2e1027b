"""The memory that a fit to a target holds at once on a geometry, where bands are wide.

The counts are XLA's own for a CPU, by ``memory_analysis()``.
"""

import math
from typing import NamedTuple

from jaxcov._blocks.grid_partition import AnyLayout, GridLayout
from jaxcov._columns import windows
from jaxcov._columns.lattice import Lattice
from jaxcov._estimate.assembly import needs_for
from jaxcov._input.source import Source
from jaxcov._runtime import memory
from jaxcov._targets.family import Base
from jaxcov._targets.parts import Parts, tapers_of

# A target of the sample alone takes the least, and each other base one more, up to the most.
_LEAST_BANDS = 4
_MOST_BANDS = 7
_BANDS_FOR_EM = 11
# A tuned estimate is also factored, to see that it is definite.
_BANDS_TO_FACTOR = 2
# XLA's releases differ in how many of these they hold at once. This is the most.
_WINDOW_COPIES = 5
# The user's rows, those on the device, and those in the internal order.
_ROW_COPIES = 3


def window_entries(parts: Parts, layout: AnyLayout) -> int:
    """The size of the largest tensor of `windows`. Under a mask it can be many bands."""
    lattices = []
    if isinstance(layout, GridLayout) and not layout.compact:
        lattices.append(layout.space.within(layout.extents))
    if isinstance(layout.space, Lattice) and any(part.family.has_spans for part in parts):
        lattices.append(tapers_of(parts, layout.space, layout.p).space.crop.lattice)
    return max((math.prod(windows.shape_of(lattice)) for lattice in lattices), default=0)


class Peak(NamedTuple):
    """What fitting one data set of a source takes: so many ``bands`` of this ``width``."""

    source: Source
    width: int
    bands: float

    @classmethod
    def of(cls, source: Source, parts: Parts, layout: AnyLayout, *, tuned: bool) -> "Peak":
        """The peak of a fit with these parts and blocks."""
        width = needs_for(parts, layout).width
        other_bases = {part.base for part in parts if part.family.tapered} - {Base()}
        bands: float = min(_LEAST_BANDS + len(other_bases), _MOST_BANDS)
        bands += _WINDOW_COPIES * window_entries(parts, layout) / (source.p * width)
        if source.has_rows:
            bands += _ROW_COPIES * source.count / width
        if source.imputes:
            bands += _BANDS_FOR_EM
        if tuned:
            bands += _BANDS_TO_FACTOR
        return cls(source, width, bands)

    @property
    def _band_bytes(self) -> int:
        return self.source.p * self.width * self.source.dtype.itemsize

    def fits(self, count: int = 1) -> bool:
        """Whether so many such fits at once stay under the memory limit."""
        array = self.source.array
        needed = count * self.bands * self._band_bytes + memory.overhead(array)
        return needed <= memory.memory_limit(array)

    def require(self) -> None:
        """Refuse a fit that does not stay under the memory limit."""
        source = self.source
        copies = self.bands + memory.overhead(source.array) / self._band_bytes
        note = source.columns.why_wide()
        memory.require_band(
            (), source.p, self.width, source.dtype, copies, on=source.array, note=note
        )
