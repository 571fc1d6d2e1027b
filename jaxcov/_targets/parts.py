"""Defines `Part`, one term of a shrinkage target, and lists the parts that tuning considers."""

import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcov._columns.geometry import PerAxis, Space
from jaxcov._statistics.sample import Needs
from jaxcov._targets.family import Base, Family, Plain
from jaxcov._targets.kernel import Kernel
from jaxcov._targets.learnt import Learnt
from jaxcov._targets.pooled import Pooled
from jaxcov._targets.separable import Separable
from jaxcov._targets.tapers import RADIUS, ROUGH, Taper, Tapers, tapers_for
from jaxcov._targets.variances import MeanVariance

FAMILIES: tuple[Family, ...] = (Plain(), Pooled(), Separable(), Kernel(), Learnt(), MeanVariance())

_SIZES = r"(?:[1-9]\d*|all)(?: x (?:[1-9]\d*|all))*"
_NAME = re.compile(
    rf"(?:(?P<factors>[1-9]\d*) factors? \+ )?(?P<family>[^,]+?)(?: over (?P<span>{_SIZES}))?"
    rf"(?:, (?:(?P<diagonal>diagonal)|(?P<flat>flat )?(?:taper (?P<width>{_SIZES})"
    rf"|(?P<by>{RADIUS}|{ROUGH}) (?P<radius>(?=[\d.]*[1-9])\d*\.?\d+(?:e[+-]?\d\d?)?)"
    r"(?: degrees)?)))?"  # as a radius on the sphere is printed
)
_RANKS = (1, 3, 8)


def family_of(base: Base) -> Family:
    """Return the `Family` that computes the matrix described by ``base``.

    A family is a method of computing the untapered matrices (bases) of a shrinkage target.
    """
    return next(family for family in FAMILIES if base.family in family.names)


def _format_sizes(sizes: PerAxis) -> str:
    """Format a taper length or a pooling span for the name of a part, such as ``8 x all``.

    A part is one of the matrices whose weighted mean is the shrinkage target. Pooling averages a
    covariance matrix along its diagonals, and its span is the shift at which the averaging weights
    reach zero.
    """
    return " x ".join("all" if size == math.inf else f"{size:.0f}" for size in np.ravel(sizes))


def _read_sizes(words: str) -> PerAxis:
    """Parse a taper length or a pooling span, such as ``8 x all``, from the name of a part.

    "all" means infinity. If the sizes are all 1, or all infinite, a single number is returned.

    A part is one of the matrices whose weighted mean is the shrinkage target. Pooling averages a
    covariance matrix along its diagonals, and its span is the shift at which the averaging weights
    reach zero.
    """
    sizes = tuple(math.inf if word == "all" else int(word) for word in words.split(" x "))
    if len(sizes) == 1 or set(sizes) in ({1}, {math.inf}):
        return sizes[0]
    return sizes


def _read_taper(found: re.Match[str]) -> Taper:
    """Return the taper that a part's name specifies, given its match with the pattern `_NAME`.

    A part is one of the matrices whose weighted mean is the shrinkage target. A typical name is
    ``"sample, taper 16"``.
    """
    flat = bool(found["flat"])
    if found["by"]:
        return Taper(float(found["radius"]), flat, found["by"])
    if found["diagonal"]:
        return Taper(1)
    return Taper(_read_sizes(found["width"] or "all"), flat)


def _read_base(found: re.Match[str]) -> Base | None:
    """Return the base matrix that a part's name specifies, given its match with `_NAME`.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper. The result is ``None`` if the name matches no known kind of
    base matrix.
    """
    for family in FAMILIES:
        if found["family"] in family.names and family.has_spans == bool(found["span"]):
            span = _read_sizes(found["span"]) if family.has_spans else 0
            return Base(found["family"], span, factors=int(found["factors"] or 0))
    return None


class Part(NamedTuple):
    """One term of a shrinkage target: a base matrix multiplied entrywise by a taper.

    The base matrix is computed from the data, and is for example the sample covariance. ``width``,
    ``flat`` and ``by`` are the fields of the `Taper`. The default part is the diagonal of the
    sample covariance.
    """

    base: Base = Base()
    width: PerAxis = 1
    flat: bool = False
    by: str = ""

    @property
    def family(self) -> Family:
        """The `Family` (method) that computes the untapered matrix of this term of the target."""
        return family_of(self.base)

    @property
    def taper(self) -> Taper:
        """The taper that multiplies the untapered matrix of this term of the shrinkage target."""
        return Taper(self.width, self.flat, self.by)

    @property
    def ignores_order(self) -> bool:
        """Whether permuting the columns only permutes this term of the shrinkage target."""
        return self.family.ignores_order and not self.by and self.width in (1, math.inf)

    @property
    def name(self) -> str:
        """The name of the part, as shown to users and as accepted in the ``target`` argument.

        A part is one of the matrices whose weighted mean is the shrinkage target.
        """
        words = self.base.family
        if self.family.has_spans:
            words += f" over {_format_sizes(self.base.span)}"

        flat = "flat " if self.flat else ""
        if self.by:
            words += f", {flat}{self.by} {self.width:.12g}"
        elif self.width == 1 and self.family.tapered:
            words = "diagonal" if words == "sample" else f"{words}, diagonal"
        elif self.width not in (1, math.inf):
            words += f", {flat}taper {_format_sizes(self.width)}"

        if self.base.factors == 0:
            return words
        noun = "factor" if self.base.factors == 1 else "factors"
        return f"{self.base.factors} {noun} + {words}"

    @classmethod
    def named(cls, name: str) -> "Part":
        """Parse a name such as ``"sample, taper 16"``, or raise ``ValueError`` if invalid.

        The name describes one term of the shrinkage target, which is returned as a `Part`.
        """
        in_full = re.sub(r"(^|\+ )diagonal$", r"\1sample, diagonal", str(name))
        found = _NAME.fullmatch(in_full)
        base = None if found is None else _read_base(found)
        if found is not None and base is not None:
            part = cls(base, *_read_taper(found))
            if part.family.tapered and (part.width == math.inf or not part.family.is_learnt):
                return part
            if name == base.family:  # diagonal bases take neither a taper nor factors
                return cls(base)
        bases = ", ".join(repr(known) for family in FAMILIES for known in family.names)
        raise ValueError(
            f"target has no part named {name!r}. Names look like 'diagonal', 'mean variance', "
            "'sample, taper 16', 'learnt walk 8' or '3 factors + correlation over 21, taper 64'; "
            "on a grid like "
            "'covariance over 5, taper 8 x all', and at sites like 'kernel, radius 2.5'. "
            f"The bases are {bases}."
        )

    def within(self, width: float, factors: float) -> "Part":
        """Return this part with at most ``factors`` factors and a taper length at most ``width``.

        A taper that has one length per grid axis is left unchanged.

        A part is one of the matrices whose weighted mean is the shrinkage target.
        """
        base = self.base._replace(factors=int(min(self.base.factors, factors)))
        if isinstance(self.width, tuple):
            return self._replace(base=base)
        return self._replace(base=base, width=min(self.width, width))

    def along_axis(self, axis: int, dimensions: int) -> "Part":
        """Convert a part for a grid to a part for a line, by keeping only its sizes for ``axis``.

        A part is one of the matrices whose weighted mean is the shrinkage target. Its sizes are its
        taper lengths and its pooling spans (the distances over which it averages). The grid has
        ``dimensions`` axes, and all the other axes have a single cell.
        """

        def single(sizes: PerAxis) -> float:
            if not isinstance(sizes, tuple):
                return sizes
            if len(sizes) != dimensions:
                raise _geometry_error(
                    self, f"the grid has {dimensions} axes, so give one size per axis"
                )
            return sizes[axis]

        base = self.base._replace(span=single(self.base.span))
        return self._replace(base=base, width=single(self.width))


def _geometry_error(part: Part, reason: str) -> ValueError:
    """Return the ``ValueError`` for a part of the target that is invalid for the geometry.

    A part is one of the matrices whose weighted mean is the shrinkage target.
    """
    return ValueError(f"The part {part.name!r} of target is invalid for this geometry: {reason}.")


Parts = tuple[Part, ...]

DIAGONAL = Part()


@functools.lru_cache(32)
def tapers_of(parts: Parts, space: Space | None, p: int) -> Tapers:
    """Return the distinct tapers of the ``parts``, prepared for ``p`` columns in ``space``.

    A part is one of the matrices whose weighted mean is the shrinkage target.

    Raises:
        ValueError: If a part is invalid for the geometry.
    """
    kind = tapers_for(space)
    # On a grid, thousands of parts share a few bases and tapers, so check one part for each.
    by_base = {part.base: part for part in parts}
    by_taper = {part.taper: part for part in parts}
    for part in (*by_base.values(), *by_taper.values()):
        reason = part.family.refusal(part.base, space) or kind.refusal(part.taper, space)
        if reason:
            raise _geometry_error(part, reason)
    return kind(list(by_taper), space, p)


def needs_of(parts: Parts, space: Space | None, p: int) -> Needs:
    """Return which sample statistics are needed to compute the ``parts`` of a target.

    A part is one of the matrices whose weighted mean is the shrinkage target.
    """
    bases = {part.base for part in parts}
    return Needs(
        width=tapers_of(parts, space, p).width,
        rank=max(base.factors for base in bases),
        with_rows=any(family_of(base).needs_rows for base in bases),
    )


def any_learnt(parts: Parts) -> bool:
    """Return whether some of a target's parts have a taper that is learnt from the data."""
    return any(family_of(base).is_learnt for base in {part.base for part in parts})


def ranks_up_to(most: int | None, n: int, p: int) -> tuple[int, ...]:
    """Return the numbers of factors that tuning tries, for ``n`` rows and ``p`` columns.

    ``most`` is the user's maximum. If it is ``None``, the maximum is ``min(n, p) / 3``.
    """
    if most is None:
        return tuple(rank for rank in _RANKS if 3 * rank <= min(n, p))
    most = min(most, n, p)
    if most == 0:
        return ()
    fewer = [rank for rank in _RANKS if rank < most]
    return (*fewer, most)


class _Catalogue(Parts):
    """A tuple of parts that caches its hash.

    A part is one of the matrices whose weighted mean is the shrinkage target. On a grid there are
    thousands of candidate parts, and every tuning step hashes them to look up its compiled program.
    """

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[Parts]]:
        return tuple, (tuple(self),)


@functools.lru_cache(32)
def catalogue(
    tapers: tuple[Taper, ...],
    space: Space | None,
    ranks: Sequence[int],
    unit_free: bool,
    flat: bool,
    has_rows: bool = True,
    learnt: bool = False,
    unordered: bool = False,
) -> Parts:
    """Return the candidate parts of the shrinkage target for tuning, starting with the diagonal.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper.

    Args:
        tapers: The tapers to combine with each base matrix, which is computed from the data.
        space: The geometry of the columns; ``None`` if they are evenly spaced along a line.
        ranks: The numbers of factors to try.
        unit_free: Whether to omit the parts that average the variances of different columns,
            because those parts depend on the columns' units.
        flat: Whether to add flat-topped tapers, which may make the target indefinite.
        has_rows: Whether the rows of the data are available. Some families need them.
        learnt: Whether to include the parts whose tapers are learnt from the data.
        unordered: Whether to omit the parts that depend on the order of the columns.
    """
    parts = []
    for family in FAMILIES:
        if (family.needs_rows and not has_rows) or (family.is_learnt and not learnt):
            continue
        for base in family.candidates(ranks, space):
            if unit_free and not family.keeps_variances(base):
                continue
            for taper in tapers:
                if not family.is_new(base, taper):
                    continue
                parts.append(Part(base, taper.width, flat=False, by=taper.by))
                if flat and taper.has_a_flat_form:
                    parts.append(Part(base, taper.width, flat=True, by=taper.by))
    if unordered:
        parts = [part for part in parts if part.ignores_order]
    parts.sort(key=lambda part: (not part.family.tapered, part.base.factors))
    return _Catalogue(parts)


@functools.lru_cache(32)
def without_parametric(parts: Parts, tapers: tuple[Taper, ...]) -> Parts:
    """Remove the parts that combine a parametric correlation model with one of the ``tapers``.

    A part is one of the matrices whose weighted mean is the shrinkage target. A parametric part
    takes its correlations from a formula, and not from the data.
    """
    return _Catalogue(
        part
        for part in parts
        if not (part.family.is_parametric and part.taper._replace(flat=False) in tapers)
    )
