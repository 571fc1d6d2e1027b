"""Defines `Family`, the interface to each kind of matrix that a shrinkage target can contain.

The rest of the package uses a family only through this interface.
"""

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
    """Describes a matrix computed from the data, which is tapered to give one part of a target.

    Attributes:
        family: The kind of matrix, as one of the `Family.names`.
        span: For pooled matrices, the shift at which the averaging weights fall to zero. On a grid
            it may be a tuple with one entry per axis.
        factors: The number of principal components that are removed first, and added back without
            tapering.
    """

    family: str = "sample"
    span: PerAxis = 0
    factors: int = 0


class Family(abc.ABC):
    """A method of computing positive semi-definite *bases*, the untapered matrices of a target.

    Attributes:
        names: The user-facing names of the family's bases, which must not contain a comma. All of
            them share the family's compiled code.
        has_spans: Whether a name is followed by "over" and a pooling span.
        needs_rows: Whether the bases are computed from `Sample.rows`.
        is_parametric: Whether its correlations come from a formula and not from the data. Tuning
            then limits its taper lengths to about the distances at which it can validate them.
        tapered: Whether the bases can be tapered. If not, they are diagonal matrices, and `build`
            returns a single diagonal.
    """

    names: tuple[str, ...]
    has_spans = False
    needs_rows = False
    is_parametric = False
    tapered = True

    @abc.abstractmethod
    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        """Yield the base matrices of this family that tuning considers.

        ``ranks`` lists the numbers of principal components that may be removed first.
        """

    @abc.abstractmethod
    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        """Compute the band of the base matrix ``bases[which]``, with the same shape as ``band``.

        The result must hold the first diagonals of a positive semi-definite matrix. It must be zero
        past the last column and in the padding, which is the columns from ``sample.p`` on.

        Args:
            band: The band of the sample covariance, after the base's factors are subtracted.
            sample: The sample statistics, with no factors subtracted.
            bases: The bases of this family that the target uses.
            which: The index into ``bases``. It is traced, so that all the bases share one compiled
                program. See `value_of_base`.
        """

    def keeps_variances(self, base: Base) -> bool:
        """Return whether ``base`` keeps each column's variance, so that units do not matter."""
        return False

    def refusal(self, base: Base, space: Space | None) -> str | None:
        """Return the reason why ``base`` is invalid for the geometry ``space``, or ``None``."""
        return None

    def is_new(self, base: Base, taper: Taper) -> bool:
        """Return whether ``base`` times ``taper`` differs from the other candidates in tuning."""
        if not self.tapered:
            return taper.is_diagonal
        return not (taper.is_diagonal and self.keeps_variances(base))

    def roughness(self, taper: Taper, space: Space | None) -> float:
        """Estimate how much tapering raises the smallest eigenvalues for smooth data."""
        return max(taper.roughness(space), 1e-9)


def value_of_base(values: Sequence[int], which: Array) -> Array:
    """Return ``values[which]`` for a traced index ``which`` into a list of Python integers."""
    return jnp.asarray(values, jnp.int32)[which]


class Plain(Family):
    """The family whose base matrix is the sample covariance itself."""

    names = ("sample",)

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        return (Base(factors=rank) for rank in (0, *ranks))

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        return band

    def keeps_variances(self, base: Base) -> bool:
        return True

    def is_new(self, base: Base, taper: Taper) -> bool:
        # With no taper, the factors plus the residual covariance equal the sample covariance.
        return taper.width != math.inf or not base.factors
