"""Which of the two factorisations a band gets."""

from jaxcov._linalg import cyclic
from jaxcov._linalg.banded import Band
from jaxcov._linalg.cyclic import Reduction
from jaxcov._linalg.tridiagonal import Factor, factor_in_order
from jaxcov._runtime import sizes
from jaxcov._runtime.sizes import Sizes

BandFactor = Factor | Reduction

# With fewer tiles than this, cyclic reduction saves too few steps for its extra work.
_LEAST_TILES = 8


def _cyclic_tile(p: int, width: int, present: Sizes) -> int | None:
    size = max(width - 1, present.factor_tile)
    return size if present.wide and p >= _LEAST_TILES * size else None


def entries_per_row(p: int, width: int, present: Sizes) -> int:
    """How much `factorize` holds at its peak, for each row of the band."""
    size = _cyclic_tile(p, width, present)
    return 7 * size if size else 2 * min(max(width, sizes.CPU.factor_tile), p)


def factorize(band: Band, in_order: bool = False) -> BandFactor:
    """Factor a band; ``in_order``, if the root must be triangular.

    If it is not positive definite, the factor says so and is meaningless.
    """
    size = None if in_order else _cyclic_tile(len(band), band.shape[1], sizes.now())
    return cyclic.reduce(band, size) if size else factor_in_order(band)
