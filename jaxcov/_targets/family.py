"""`Family`: a kind of part. All that the rest of the package knows of one comes through here."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._linalg.banded import Band
from jaxcov._statistics.sample import Sample


class Base(NamedTuple):
    """What is tapered.

    Attributes:
        family: One of the `Family.names`.
        span: How far it pools, if its family has spans.
        factors: How many principal components were taken out first, to be kept whole.
    """

    family: str = "sample"
    span: int = 0
    factors: int = 0


class Family(abc.ABC):
    """A way to make semi-definite bases.

    Attributes:
        names: What users call its bases. Several names may share one family's compiled code.
        has_spans: Whether a name goes on with "over" and a span.
        tapered: If not, its bases are variances alone, and `build` gives one diagonal.
    """

    names: tuple[str, ...]
    has_spans = False
    tapered = True

    @abc.abstractmethod
    def candidates(self, ranks: Sequence[int]) -> Iterator[Base]:
        """The bases that tuning weighs, given the counts of factors that it may take out."""

    @abc.abstractmethod
    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        """``bases[which]``, from the ``band`` that is left of the sample without its factors.

        ``which`` is traced, so that all of a family's bases compile as one.
        """

    def keeps_variances(self, base: Base) -> bool:
        """Whether each column keeps its own variance, so that its units do not matter."""
        return False

    def widths(self, base: Base, widths: Sequence[float]) -> Sequence[float]:
        """Those of these tapers that make a new part of the base."""
        if not self.tapered:
            return (1,)
        return [width for width in widths if width > 1 or not self.keeps_variances(base)]

    def roughness(self, width: float) -> float:
        """About how far a taper of this width lifts the least eigenvalues of smooth data."""
        return max(width**-3.0, 1e-9)


def traced(values: Sequence[int], which: Array) -> Array:
    """``values[which]``, for one number of each base."""
    return jnp.asarray(values, jnp.int32)[which]


class Plain(Family):
    """The sample covariance itself."""

    names = ("sample",)

    def candidates(self, ranks: Sequence[int]) -> Iterator[Base]:
        return (Base(factors=rank) for rank in (0, *ranks))

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        return band

    def keeps_variances(self, base: Base) -> bool:
        return True

    def widths(self, base: Base, widths: Sequence[float]) -> Sequence[float]:
        # With no taper, the factors and what they leave add up to the sample again.
        return [width for width in widths if width < math.inf or not base.factors]
