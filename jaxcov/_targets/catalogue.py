"""The parts that tuning weighs. Widths double and spans quadruple, so a mix reaches any between."""

import itertools
import math
from collections.abc import Sequence

from jaxcov._targets.parts import POOLED, VARIANCES, Base, Part, Parts

_SPANS = (5, 21, 81)
_RANKS = (1, 3, 8)
# What is left after the factors is pooled over one span only.
_SPAN_AFTER_FACTORS = 41


def ranks_up_to(most: int | None, n: int, p: int) -> tuple[int, ...]:
    """The counts of factors to try: up to ``most``, or up to what ``n`` and ``p`` can support."""
    if most is None:
        return tuple(rank for rank in _RANKS if 3 * rank <= min(n, p))
    most = min(most, n, p)
    return (*(rank for rank in _RANKS if rank < most), most) if most else ()


def catalogue(
    diagonals: int, whole: bool, ranks: Sequence[int], unit_free: bool, flat: bool
) -> Parts:
    """The parts to weigh, the diagonal first.

    Args:
        diagonals: The widest band allowed.
        whole: Whether that band is the whole matrix.
        ranks: The counts of factors.
        unit_free: Leave out the parts that pool columns' variances, which depend on their units.
        flat: Add flat-topped tapers, which may make the result indefinite.
    """
    widths: list[float] = [2**k for k in range(diagonals.bit_length() + 1) if 2**k < diagonals]
    widths += [2 * widths[-1], math.inf] if whole and widths else [diagonals]
    families = POOLED[:1] if unit_free else POOLED
    bases = [Base(), *(Base(family, span) for family in families for span in _SPANS)]
    for rank in ranks:
        bases += [Base(factors=rank), Base("correlation", _SPAN_AFTER_FACTORS, rank)]

    def is_new(part: Part) -> bool:
        if part.width == 1:
            return not part.flat and part.base.family != "correlation"
        if part.width == math.inf:
            return not part.flat and not (part.base.factors and part.base.family == "sample")
        return True

    shapes = itertools.product(bases, widths, (False, True) if flat else (False,))
    parts = [part for shape in shapes if is_new(part := Part(*shape))]
    return (*parts, *(() if unit_free else (Part(Base(family)) for family in VARIANCES)))
