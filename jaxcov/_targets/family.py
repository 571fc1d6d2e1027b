"""`Family`: a kind of part. All that the rest of the package knows of one comes through here."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._columns.geometry import PerAxis, Space
from jaxcov._linalg.banded import Band
from jaxcov._statistics.sample import Sample
from jaxcov._targets.tapers import Taper


class Base(NamedTuple):
    """A matrix made from the sample, which a taper turns into a part.

    Attributes:
        family: One of the `Family.names`.
        span: How far it pools, if its family has spans; on a grid, perhaps a tuple for the axes.
        factors: How many principal components were taken out first, to be kept whole.
    """

    family: str = "sample"
    span: PerAxis = 0
    factors: int = 0


class Family(abc.ABC):
    """A way to make semi-definite bases.

    Attributes:
        names: What users call its bases, without a comma. They share the family's compiled code.
        has_spans: Whether a name goes on with "over" and a span.
        needs_rows: Whether it is made from `Sample.rows`.
        is_parametric: Whether its correlations come from a formula and not from the data.
            Tuning then keeps its tapers
            near the distances at which it can check them.
        tapered: If not, its bases are variances alone, and `build` gives one diagonal.
    """

    names: tuple[str, ...]
    has_spans = False
    needs_rows = False
    is_parametric = False
    tapered = True

    @abc.abstractmethod
    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        """The bases that tuning weighs, given the counts of factors that it may take out."""

    @abc.abstractmethod
    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        """The band of ``bases[which]``, with the shape of ``band``.

        It must hold the first diagonals of a semi-definite matrix, with zeros past the last column
        and in the padding, which is the columns from ``sample.p`` on.

        Args:
            band: What is left of the sample's band without the base's factors.
            sample: The whole sample.
            bases: Those of this family that the target uses.
            which: Traced, so that all of them compile as one. See `value_of_base`.
        """

    def keeps_variances(self, base: Base) -> bool:
        """Whether each column keeps its own variance, so that its units do not matter."""
        return False

    def refusal(self, base: Base, space: Space | None) -> str | None:
        """Why the base cannot be made for these columns; ``None`` if it can."""
        return None

    def is_new(self, base: Base, taper: Taper) -> bool:
        """Whether this taper makes a part of the base that tuning does not weigh already."""
        if not self.tapered:
            return taper.is_diagonal
        return not (taper.is_diagonal and self.keeps_variances(base))

    def roughness(self, taper: Taper, space: Space | None) -> float:
        """About how far a part lifts the least eigenvalues of smooth data."""
        return max(taper.roughness(space), 1e-9)


def value_of_base(values: Sequence[int], which: Array) -> Array:
    """``values[which]``, where each base has one of the ``values`` and ``which`` is traced."""
    return jnp.asarray(values, jnp.int32)[which]


class Plain(Family):
    """The sample covariance itself."""

    names = ("sample",)

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        return (Base(factors=rank) for rank in (0, *ranks))

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        return band

    def keeps_variances(self, base: Base) -> bool:
        return True

    def is_new(self, base: Base, taper: Taper) -> bool:
        # With no taper, the factors and what they leave add up to the sample again.
        return taper.width != math.inf or not base.factors
