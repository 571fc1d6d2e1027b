"""Estimates the peak memory of a fit whose shrinkage target has a wide band.

That is so on a grid, at sites, and with learnt tapers, so memory is counted in copies of the band.
The counts were measured with XLA's ``memory_analysis()`` on a CPU.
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
from jaxcov._targets.parts import Parts, any_learnt, tapers_of

# A target that only tapers the sample covariance needs `_MIN_BANDS` copies of the band. Each other
# base (a matrix that the target tapers) needs one more, up to `_MAX_BANDS`.
_MIN_BANDS = 4
_MAX_BANDS = 7
_BANDS_FOR_EM = 11
# A tuned estimate is also factored, to check that it is positive definite.
_BANDS_TO_FACTOR = 2
# The largest number of copies of a pair tensor (see `windows`) that any XLA release holds at once.
_WINDOW_COPIES = 5
# The data is held three times: as passed, on the device, and in the internal column order.
_ROW_COPIES = 3
# A fit with learnt tapers holds up to this many dense matrices.
_LEARNT_COPIES = 14


def window_entries(parts: Parts, layout: AnyLayout) -> int:
    """Return the number of entries in the largest pair tensor that a fit on a grid creates.

    A pair tensor (see `windows`) holds the covariance of each cell with the cells around it. It
    includes masked cells, so on a masked grid it can be many times larger than the band.
    """
    lattices = []
    if isinstance(layout, GridLayout) and not layout.compact:
        lattices.append(layout.space.within(layout.extents))
    if isinstance(layout.space, Lattice) and any(part.family.has_spans for part in parts):
        lattices.append(tapers_of(parts, layout.space, layout.p).space.crop.lattice)
    return max((math.prod(windows.shape_of(lattice)) for lattice in lattices), default=0)


class Peak(NamedTuple):
    """The estimated peak memory for fitting one data set.

    Attributes:
        source: The data.
        width: The number of diagonals in the band matrix.
        bands: The peak memory, as a multiple of the size of one band matrix.
    """

    source: Source
    width: int
    bands: float

    @classmethod
    def of(cls, source: Source, parts: Parts, layout: AnyLayout, *, tuned: bool) -> "Peak":
        """Estimate the peak memory of a fit.

        Args:
            source: The data.
            parts: The matrices whose weighted mean is the shrinkage target.
            layout: The partition of the covariance matrix into blocks.
            tuned: Whether the fit is the last step of tuning, which also factors the estimate.
        """
        width = needs_for(parts, layout).width
        other_bases = {part.base for part in parts if part.family.tapered} - {Base()}
        bands: float = min(_MIN_BANDS + len(other_bases), _MAX_BANDS)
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
        """Return whether ``count`` simultaneous fits would stay under the memory limit."""
        array = self.source.array
        needed = count * self.bands * self._band_bytes + memory.overhead(array)
        return needed <= memory.memory_limit(array)

    def require(self) -> None:
        """Raise ``MemoryError`` if the fit would exceed the memory limit."""
        source = self.source
        copies = self.bands + memory.overhead(source.array) / self._band_bytes
        remedy = memory.NARROWER_BAND + source.columns.bandwidth_hint()
        memory.require_band(
            (), source.p, self.width, source.dtype, copies, on=source.array, remedy=remedy
        )


def require_whole_matrix(source: Source, parts: Parts) -> None:
    """Raise if the fit needs the covariance of every pair of columns, and cannot have it.

    It needs that if the target's ``parts`` include a learnt taper, or for unordered columns any
    other dense part. The moments may be too narrow for that, or the memory too small.
    """
    is_dense = any_learnt(parts) or (
        source.columns.are_unordered and any(part.width == math.inf for part in parts)
    )
    if (is_dense or source.columns.are_unordered) and source.width < source.p:
        raise ValueError(
            "Unordered columns and learnt tapers need the covariance of every pair of columns, but "
            f"these moments hold {source.width} diagonals of {source.p}. Pass the rows, or compute "
            "the moments with max_block_size=math.inf."
        )
    if is_dense:
        copies = _LEARNT_COPIES + (_BANDS_FOR_EM if source.imputes else 0)
        memory.require_learnt(source.batch, source.p, source.dtype, copies, on=source.array)
