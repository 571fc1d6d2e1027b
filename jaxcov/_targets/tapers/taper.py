"""`Taper`: one taper's size and shape. `Tapers`: what every kind of space does with several."""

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
# The weight in a mixture of each base with each taper.
TaperShares = Float[Array, "bases tapers"]

SpaceT = TypeVar("SpaceT", bound=Space | None)
StoredT = TypeVar("StoredT")


class Taper(NamedTuple):
    """Weights that fall from one on the diagonal to zero.

    Attributes:
        width: Where they reach zero: a count of columns, one for each axis of a grid, or a radius.
        flat: Whether they stay at one for half of that way.
        by: `RADIUS` or `ROUGH` if the width is a radius, and empty if it counts columns.
    """

    width: PerAxis = 1
    flat: bool = False
    by: str = ""

    @property
    def single_width(self) -> float:
        """The width, on a space that has refused any with one for each axis."""
        assert not isinstance(self.width, tuple)
        return self.width

    @property
    def is_diagonal(self) -> bool:
        """Whether the taper leaves only the main diagonal."""
        return self.width == 1 and not self.by

    @property
    def has_a_flat_form(self) -> bool:
        """Whether a flat top makes another taper of this one."""
        if self.by:
            return self.by == RADIUS
        return any(width not in (1, math.inf) for width in np.ravel(self.width))

    def roughness(self, space: Space | None) -> float:
        """About how far the taper lifts the least eigenvalues of smooth data."""
        steps = self.width
        if self.by and space is not None:
            steps = 2 * self.single_width / space.taper_lengths[0]
        power = -1.0 if self.by == ROUGH else -3.0
        return float(np.sum(np.power(steps, power)))


class Tapers(abc.ABC, Generic[SpaceT, StoredT]):
    """Some tapers on one space, ready to multiply bands by.

    A single mixture takes `profiles`, and then `apply` for one base at a time. Tuning tries many
    weights on the same bases, so it calls `store` once and `blend` for each.

    Attributes:
        tapers: The tapers, in the order of the columns of any shares.
        space: The part of the space that the bases need to cover.
        p: The number of columns.
        width: How many diagonals the widest taper leaves.
    """

    width: int

    def __init__(self, tapers: Sequence[Taper], space: SpaceT, p: int) -> None:
        self.tapers = tapers
        self.space = space
        self.p = p

    @staticmethod
    @abc.abstractmethod
    def refusal(taper: Taper, space: SpaceT) -> str | None:
        """Why a taper does not suit this space; ``None`` if it does."""

    @staticmethod
    @abc.abstractmethod
    def candidates(
        space: SpaceT, in_patches: SpaceT, taper_length: float, diagonals: int, dense: bool
    ) -> Iterator[Taper]:
        """The tapers that tuning weighs, the diagonal first.

        Args:
            space: Where all the columns lie.
            in_patches: The patches of that space which tuning looks at.
            taper_length: The longest taper allowed.
            diagonals: How many diagonals that takes in what is seen.
            dense: Whether the band may hold the whole matrix.
        """

    @staticmethod
    def exceeds_limit(taper: Taper, space: SpaceT, in_patches: SpaceT, diagonals: int) -> bool:
        """Whether a taper leaves much at distances that no patch holds. See `candidates`."""
        return taper.single_width > 2 * diagonals

    @abc.abstractmethod
    def profiles(self, shares: TaperShares) -> Array:
        """For each base, the weighted sum of its tapers, in the form that `apply` takes."""

    @abc.abstractmethod
    def apply(self, band: Band, profile: Array) -> Band:
        """A base times its row of the `profiles`."""

    @abc.abstractmethod
    def store(self, bands: Bands) -> StoredT:
        """The bases, in the form in which `blend` is quickest."""

    @abc.abstractmethod
    def blend(self, stored: StoredT, shares: TaperShares) -> Band:
        """The weighted sum of every stored base times every taper."""


def doubling_widths(most: int, dense: bool) -> list[float]:
    """Widths that double, so that a mix reaches any between.

    They end at ``most``. For a ``dense`` matrix they go one step past it, and end with no taper.
    """
    widths: list[float] = [2**k for k in range(most.bit_length() + 1) if 2**k < most]
    if dense and widths:
        return [*widths, 2 * widths[-1], math.inf]
    return [*widths, most]
