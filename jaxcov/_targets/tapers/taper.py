"""Defines `Taper`, which describes one taper, and `Tapers`, the interface for applying several."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._columns.geometry import PerAxis, Space
from jaxcov._linalg.banded import Band

RADIUS = "radius"
ROUGH = "rough radius"

Bands = Float[Array, "bases p width"]
# The weight in the target of each combination of a base matrix and a taper.
TaperShares = Float[Array, "bases tapers"]

SpaceT = TypeVar("SpaceT", bound=Space | None)
StoredT = TypeVar("StoredT")


class Taper(NamedTuple):
    """Describes weights that decrease with distance, from one on the diagonal to zero.

    Attributes:
        width: The taper length, at which the weights reach zero. It is a number of columns, a tuple
            with one length per grid axis, or a radius.
        flat: Whether the weights stay at one for the first half of that length.
        by: `RADIUS` or `ROUGH` if ``width`` is a radius, and empty if it counts columns.
    """

    width: PerAxis = 1
    flat: bool = False
    by: str = ""

    @property
    def single_width(self) -> float:
        """The taper length as a single number. It must not be a tuple of per-axis lengths."""
        assert not isinstance(self.width, tuple)
        return self.width

    @property
    def is_diagonal(self) -> bool:
        """Whether the taper is zero everywhere except on the main diagonal."""
        return self.width == 1 and not self.by

    @property
    def has_a_flat_form(self) -> bool:
        """Whether this taper has a flat-topped variant that is a distinct candidate for tuning."""
        if self.by:
            return self.by == RADIUS
        return any(width not in (1, math.inf) for width in np.ravel(self.width))

    def roughness(self, space: Space | None) -> float:
        """Estimate how much the taper raises the smallest eigenvalues for smooth data."""
        steps = self.width
        if self.by and space is not None:
            steps = 2 * self.single_width / space.taper_lengths[0]
        power = -1.0 if self.by == ROUGH else -3.0
        return float(np.sum(np.power(steps, power)))


class Tapers(abc.ABC, Generic[SpaceT, StoredT]):
    """A set of tapers for one geometry, prepared for multiplying band matrices entrywise.

    To compute a single target, call `profiles` and then `apply` for one base (untapered) matrix at
    a time. Tuning tries many weights with the same bases, so it calls `store` once and `blend` for
    each set of weights.

    Attributes:
        tapers: The tapers, in the same order as the columns of the ``shares`` arguments.
        space: The geometry, restricted to the pairs of columns that the untapered matrices must
            cover.
        p: The number of columns.
        width: The number of diagonals on which the longest taper can be nonzero.
    """

    width: int

    def __init__(self, tapers: Sequence[Taper], space: SpaceT, p: int) -> None:
        self.tapers = tapers
        self.space = space
        self.p = p

    @staticmethod
    @abc.abstractmethod
    def refusal(taper: Taper, space: SpaceT) -> str | None:
        """Return the reason why ``taper`` is invalid for the geometry ``space``, or ``None``."""

    @staticmethod
    @abc.abstractmethod
    def candidates(
        space: SpaceT, in_patches: SpaceT, taper_length: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        """Yield the tapers that tuning considers, starting with the one that keeps the diagonal.

        Args:
            space: The geometry of all the columns.
            in_patches: The geometry of the patches, the subsets of columns that tuning uses.
            taper_length: The longest taper allowed.
            diagonals: The number of diagonals that ``taper_length`` covers within the patches.
            dense: Whether the band may hold the whole matrix.
        """

    @staticmethod
    def exceeds_limit(taper: Taper, space: SpaceT, in_patches: SpaceT, diagonals: int) -> bool:
        """Return whether the taper is too long for tuning to validate on its subsets of columns.

        On a large geometry, tuning uses only patches, which are small sets of neighbouring columns.
        A taper is too long if it has substantial weight at distances that occur in no patch.
        `candidates` describes the arguments.
        """
        return taper.single_width > 2 * diagonals

    @abc.abstractmethod
    def profiles(self, shares: TaperShares) -> Array:
        """Return a weighted sum of the tapers for each base matrix, in the form `apply` takes.

        A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
        term of the shrinkage target. ``shares[i, j]`` is the weight of taper ``j`` for base ``i``.
        """

    @abc.abstractmethod
    def apply(self, band: Band, profile: Array) -> Band:
        """Multiply ``band`` entrywise by a weighted sum of tapers, given as a row of `profiles`."""

    @abc.abstractmethod
    def store(self, bands: Bands) -> StoredT:
        """Convert the untapered base matrices ``bands`` to the form in which `blend` is fastest.

        A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
        term of the shrinkage target.
        """

    @abc.abstractmethod
    def blend(self, stored: StoredT, shares: TaperShares) -> Band:
        """Return the sum of ``shares[i, j] * base[i] * taper[j]`` over stored bases and tapers.

        A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
        term of the shrinkage target.
        """


def doubling_widths(most: int, dense: bool) -> list[float]:
    """Return the taper lengths 1, 2, 4, ..., ending at ``most``.

    A weighted mean of two such tapers approximates any length between them. If ``dense`` is true,
    the list instead ends with the first power of two that is at least ``most``, and then infinity,
    which means no tapering.
    """
    widths: list[float] = [2**k for k in range(most.bit_length() + 1) if 2**k < most]
    if dense and widths:
        return [*widths, 2 * widths[-1], math.inf]
    return [*widths, most]
