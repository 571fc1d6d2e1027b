"""`Part`: one term of a target, and its name."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

POOLED = ("correlation", "covariance")
VARIANCES = ("mean variance", "constant columns")

_NAME = re.compile(
    r"(?:(?P<factors>[1-9]\d*) factors? \+ )?"
    r"(?:sample|(?P<family>correlation|covariance) over (?P<span>[1-9]\d*))"
    r"(?:, (?:(?P<diagonal>diagonal)|(?P<flat>flat )?taper (?P<width>[1-9]\d*)))?"
)


class Base(NamedTuple):
    """What is tapered.

    Attributes:
        family: ``"sample"``, or one of `POOLED` or `VARIANCES`.
        span: Pooling weights fall to zero this many columns away.
        factors: How many principal components were taken out first, to be kept whole.
    """

    family: str = "sample"
    span: int = 0
    factors: int = 0


class Part(NamedTuple):
    """A base times a taper that is zero from ``width`` diagonals on. By default, the diagonal."""

    base: Base = Base()
    width: float = 1
    flat: bool = False

    @property
    def name(self) -> str:
        """What users see, and may pass back."""
        family, span, factors = self.base
        if family in VARIANCES:
            return family
        words = f"{family} over {span}" if family in POOLED else family
        if self.width == 1:
            words = "diagonal" if family == "sample" else f"{words}, diagonal"
        elif self.width < math.inf:
            words += f", {'flat ' * self.flat}taper {self.width:.0f}"
        return f"{factors} factor{'s' * (factors > 1)} + {words}" if factors else words

    @classmethod
    def named(cls, name: Any) -> "Part":
        """The part with this name."""
        if name in VARIANCES:
            return cls(Base(name))
        found = _NAME.fullmatch(re.sub(r"(^|\+ )diagonal$", r"\1sample, diagonal", str(name)))
        if found is None:
            raise ValueError(
                f"target has no part named {name!r}. Names look like 'diagonal', 'mean variance', "
                "'sample, taper 16' or '3 factors + correlation over 21, taper 64'."
            )
        base = Base(
            found["family"] or "sample", int(found["span"] or 0), int(found["factors"] or 0)
        )
        width = 1 if found["diagonal"] else int(found["width"] or 0) or math.inf
        return cls(base, width, bool(found["flat"]))

    def within(self, width: float, factors: float) -> "Part":
        """The nearest part with no more diagonals and factors than these."""
        base = self.base._replace(factors=int(min(self.base.factors, factors)))
        return Part(base, min(self.width, width), self.flat)


Parts = tuple[Part, ...]

DIAGONAL = Part()


def diagonals_of(parts: Parts, p: int) -> int:
    """How wide a band these parts need."""
    return int(min(max(part.width for part in parts), p))


def factors_of(parts: Parts) -> int:
    """How many principal components they need."""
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
