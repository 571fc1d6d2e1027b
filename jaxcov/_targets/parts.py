"""`Part`: one term of a target. The families of parts are listed here."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcov._targets.family import Base, Family, Plain
from jaxcov._targets.pooled import Pooled
from jaxcov._targets.variances import MeanVariance

FAMILIES: tuple[Family, ...] = (Plain(), Pooled(), MeanVariance())

_NAME = re.compile(
    r"(?:(?P<factors>[1-9]\d*) factors? \+ )?(?P<family>[a-z ]+?)(?: over (?P<span>[1-9]\d*))?"
    r"(?:, (?:(?P<diagonal>diagonal)|(?P<flat>flat )?taper (?P<width>[1-9]\d*)))?"
)
_RANKS = (1, 3, 8)


def family_of(base: Base) -> Family:
    """The family that makes a base."""
    return next(family for family in FAMILIES if base.family in family.names)


class Part(NamedTuple):
    """A base times a taper that is zero from ``width`` diagonals on. By default, the diagonal."""

    base: Base = Base()
    width: float = 1
    flat: bool = False

    @property
    def family(self) -> Family:
        """The family of its base."""
        return family_of(self.base)

    @property
    def name(self) -> str:
        """What users see, and may pass back."""
        words, span, factors = self.base
        words += f" over {span}" * self.family.has_spans
        if self.width == 1 and self.family.tapered:
            words = "diagonal" if words == "sample" else f"{words}, diagonal"
        elif 1 < self.width < math.inf:
            words += f", {'flat ' * self.flat}taper {self.width:.0f}"
        return f"{factors} factor{'s' * (factors > 1)} + {words}" if factors else words

    @classmethod
    def named(cls, name: Any) -> "Part":
        """The part with this name."""
        found = _NAME.fullmatch(re.sub(r"(^|\+ )diagonal$", r"\1sample, diagonal", str(name)))
        for family in FAMILIES:
            if (
                found
                and found["family"] in family.names
                and family.has_spans == bool(found["span"])
            ):
                base = Base(found["family"], int(found["span"] or 0), int(found["factors"] or 0))
                if family.tapered:
                    width = 1 if found["diagonal"] else int(found["width"] or 0) or math.inf
                    return cls(base, width, bool(found["flat"]))
                if name == base.family:
                    return cls(base)
        raise ValueError(
            f"target has no part named {name!r}. Names look like 'diagonal', 'mean variance', "
            "'sample, taper 16' or '3 factors + correlation over 21, taper 64'."
        )

    def within(self, width: float, factors: float) -> "Part":
        """The nearest part with no more diagonals and factors than these."""
        base = self.base._replace(factors=int(min(self.base.factors, factors)))
        return Part(base, min(self.width, width), self.flat)


Parts = tuple[Part, ...]

DIAGONAL = Part()


def width_of(parts: Parts, p: int) -> int:
    """How wide a band these parts need."""
    return int(min(max(part.width for part in parts), p))


def rank_of(parts: Parts) -> int:
    """How many factors they need."""
    return max(part.base.factors for part in parts)


def taper(part: Part, diagonals: int) -> NDArray[np.float64]:
    """The weight of each diagonal.

    Parzen's window is a positive definite function, so by Schur's theorem it keeps a matrix
    semi-definite. The flat-topped one of Cai, Zhang and Zhou does not, and has less bias.
    """
    u = np.minimum(np.arange(diagonals) / part.width, 1)
    if part.flat:
        return np.minimum(2 - 2 * u, 1)
    return np.where(u < 0.5, 1 - 6 * u * u * (1 - u), 2 * (1 - u) ** 3)


def ranks_up_to(most: int | None, n: int, p: int) -> tuple[int, ...]:
    """The counts of factors to try: up to ``most``, or up to what ``n`` and ``p`` can support."""
    if most is None:
        return tuple(rank for rank in _RANKS if 3 * rank <= min(n, p))
    most = min(most, n, p)
    return (*(rank for rank in _RANKS if rank < most), most) if most else ()


def catalogue(
    diagonals: int, dense: bool, ranks: Sequence[int], unit_free: bool, flat: bool
) -> Parts:
    """The parts that tuning weighs, the diagonal first. Widths double: a mix reaches any other.

    Args:
        diagonals: The widest band allowed.
        dense: Whether that band is the whole matrix.
        ranks: The counts of factors.
        unit_free: Leave out the parts that pool columns' variances, which depend on their units.
        flat: Add flat-topped tapers, which may make the result indefinite.
    """
    widths: list[float] = [2**k for k in range(diagonals.bit_length() + 1) if 2**k < diagonals]
    widths += [2 * widths[-1], math.inf] if dense and widths else [diagonals]
    parts = [
        Part(base, width, top)
        for family in FAMILIES
        for base in family.candidates(ranks)
        if family.keeps_variances(base) or not unit_free
        for width, top in itertools.product(family.widths(base, widths), (False, True))
        if not top or (flat and 1 < width < math.inf)
    ]
    return tuple(sorted(parts, key=lambda part: (not part.family.tapered, part.base.factors)))
