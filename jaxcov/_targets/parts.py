"""`Part`: one term of a target. The families of parts are listed here."""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcov._columns.geometry import Space
from jaxcov._statistics.sample import Needs
from jaxcov._targets.family import Base, Family, Plain
from jaxcov._targets.kernel import Kernel
from jaxcov._targets.pooled import Pooled
from jaxcov._targets.separable import Separable
from jaxcov._targets.tapers import RADIUS, ROUGH, Taper, Tapers, tapers_for
from jaxcov._targets.variances import MeanVariance

FAMILIES: tuple[Family, ...] = (Plain(), Pooled(), Separable(), Kernel(), MeanVariance())

_SIZES = r"(?:[1-9]\d*|all)(?: x (?:[1-9]\d*|all))*"
_NAME = re.compile(
    rf"(?:(?P<factors>[1-9]\d*) factors? \+ )?(?P<family>[a-z ]+?)(?: over (?P<span>{_SIZES}))?"
    rf"(?:, (?:(?P<diagonal>diagonal)|(?P<flat>flat )?(?:taper (?P<width>{_SIZES})"
    rf"|(?P<by>{RADIUS}|{ROUGH}) (?P<radius>(?=[\d.]*[1-9])\d*\.?\d+(?:e[+-]?\d\d?)?))))?"
)
_RANKS = (1, 3, 8)


def family_of(base: Base) -> Family:
    """The family that makes a base."""
    return next(family for family in FAMILIES if base.family in family.names)


def _words(sizes: Any) -> str:
    return " x ".join("all" if x == math.inf else f"{x:.0f}" for x in np.ravel(sizes))


def _sizes(words: str) -> Any:
    sizes = tuple(math.inf if word == "all" else int(word) for word in words.split(" x "))
    return sizes if len(sizes) > 1 and set(sizes) not in ({1}, {math.inf}) else sizes[0]


class Part(NamedTuple):
    """A base times a `Taper`, whose fields follow. By default, the diagonal."""

    base: Base = Base()
    width: Any = 1
    flat: bool = False
    by: str = ""

    @property
    def family(self) -> Family:
        """The family of its base."""
        return family_of(self.base)

    @property
    def taper(self) -> Taper:
        """Its taper."""
        return Taper(*self[1:])

    @property
    def name(self) -> str:
        """What users see, and may pass back."""
        (words, span, factors), flat = self.base, "flat " * self.flat
        words += f" over {_words(span)}" * self.family.has_spans
        if self.by:
            words += f", {flat}{self.by} {self.width:.12g}"
        elif self.width == 1 and self.family.tapered:
            words = "diagonal" if words == "sample" else f"{words}, diagonal"
        elif self.width not in (1, math.inf):
            words += f", {flat}taper {_words(self.width)}"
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
                base = Base(
                    found["family"], _sizes(found["span"] or "0"), int(found["factors"] or 0)
                )
                if family.tapered:
                    width = 1 if found["diagonal"] else _sizes(found["width"] or "all")
                    width = float(found["radius"]) if found["by"] else width
                    return cls(base, width, bool(found["flat"]), found["by"] or "")
                if name == base.family:
                    return cls(base)
        raise ValueError(
            f"target has no part named {name!r}. Names look like 'diagonal', 'mean variance', "
            "'sample, taper 16' or '3 factors + correlation over 21, taper 64'; on a grid like "
            "'covariance over 5, taper 8 x all', and at sites like 'kernel, radius 2.5'."
        )

    def within(self, width: float, factors: float) -> "Part":
        """The nearest part with no more factors than these, and on a line no more diagonals."""
        base = self.base._replace(factors=int(min(self.base.factors, factors)))
        return self._replace(
            base=base, width=self.width if width == math.inf else min(self.width, width)
        )


Parts = tuple[Part, ...]

DIAGONAL = Part()


@functools.lru_cache(32)
def tapers_of(parts: Parts, space: Space | None, p: int) -> Tapers:
    """The distinct tapers of these parts. Any part that does not suit the columns is refused."""
    kind, tapers = tapers_for(space), list(dict.fromkeys(part.taper for part in parts))
    for part in (*{x.base: x for x in parts}.values(), *{x.taper: x for x in parts}.values()):
        if reason := part.family.refusal(part.base, space) or kind.refusal(part.taper, space):
            raise ValueError(
                f"The part {part.name!r} of target does not suit the geometry: {reason}."
            )
    return kind(tapers, space, p)


def needs_of(parts: Parts, space: Space | None, p: int) -> Needs:
    """What these parts need of a sample."""
    bases = {part.base for part in parts}
    rank, rows = max(x.factors for x in bases), any(family_of(x).needs_rows for x in bases)
    return Needs(tapers_of(parts, space, p).width, rank, rows)


def ranks_up_to(most: int | None, n: int, p: int) -> tuple[int, ...]:
    """The counts of factors to try: up to ``most``, or up to what ``n`` and ``p`` can support."""
    if most is None:
        return tuple(rank for rank in _RANKS if 3 * rank <= min(n, p))
    most = min(most, n, p)
    return (*(rank for rank in _RANKS if rank < most), most) if most else ()


class _Catalogue(Parts):
    """A grid has thousands of parts, which are looked up with the program for every step."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


@functools.lru_cache(32)
def catalogue(
    tapers: tuple[Taper, ...],
    space: Space | None,
    ranks: Sequence[int],
    unit_free: bool,
    flat: bool,
    has_rows: bool = True,
) -> Parts:
    """The parts that tuning weighs, the diagonal first.

    Args:
        tapers: What to multiply each base by.
        space: Where the columns lie.
        ranks: The counts of factors.
        unit_free: Leave out the parts that pool columns' variances, which depend on their units.
        flat: Add flat-topped tapers, which may make the result indefinite.
        has_rows: Whether there are rows, for the families that need them.
    """
    parts = [
        Part(base, taper.width, top, taper.by)
        for family in FAMILIES
        for base in family.candidates(ranks, space)
        if (family.keeps_variances(base) or not unit_free) and (has_rows or not family.needs_rows)
        for taper, top in itertools.product(tapers, (False, True)[: 1 + flat])
        if family.is_new(base, taper) and (not top or taper.has_a_flat_form)
    ]
    return _Catalogue(sorted(parts, key=lambda part: (not part.family.tapered, part.base.factors)))
