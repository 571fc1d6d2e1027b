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
    """Describes a matrix computed from the data, which is tapered to give one term of a target.

    Attributes:
        family: The kind of matrix, as one of the `Family.names`.
        span: For pooled matrices (those averaged along their diagonals), the shift at which the
            averaging weights fall to zero. On a grid it may be a tuple with one entry per axis.
        factors: The number of principal components that are removed first, and added back without
            tapering.
    """

    family: str = "sample"
    span: PerAxis = 0
    factors: int = 0


class Family(abc.ABC):
    """A method of computing positive semi-definite *bases*, the untapered matrices of a target.

    The shrinkage target is a weighted mean of such matrices, each multiplied entrywise by a taper.
    The sample covariance is the simplest base.

    Attributes:
        names: The user-facing names of the family's bases, which must not contain a comma. All of
            them share the family's compiled code.
        has_spans: Whether a name is followed by "over" and a pooling span, the distance over which
            entries are averaged along the diagonals.
        needs_rows: Whether the bases are computed from `Sample.rows`.
        is_parametric: Whether its correlations come from a formula and not from the data. Tuning
            then limits its taper lengths to about the distances at which it can validate them.
        tapered: Whether the bases can be tapered. If not, they are diagonal matrices, and `build`
            returns a single diagonal.
        ignores_order: Whether permuting the columns only permutes the bases.
        is_learnt: Whether the bases already contain a taper that is learnt from the whole sample
            covariance. They are then dense, and take no other taper.
    """

    names: tuple[str, ...]
    has_spans = False
    needs_rows = False
    is_parametric = False
    tapered = True
    ignores_order = False
    is_learnt = False

    @abc.abstractmethod
    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        """Yield descriptions of the untapered matrices of this kind that tuning considers.

        Each is tapered to give a candidate term of the shrinkage target. ``ranks`` lists the
        numbers of principal components that may be removed first.
        """

    @abc.abstractmethod
    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        """Compute the band of the base matrix ``bases[which]``, with the same shape as ``band``.

        A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
        term of the shrinkage target. The result must hold the first diagonals of a positive
        semi-definite matrix. It must be zero past the last column and in the padding, which is the
        columns from ``sample.p`` on.

        Args:
            band: The band of the sample covariance, after the base's factors are subtracted.
            sample: The sample statistics, with no factors subtracted.
            bases: The base matrices that the target uses and that this class computes.
            which: The index into ``bases``. It is traced, so that all the bases share one compiled
                program. See `value_of_base`.
        """

    def keeps_variances(self, base: Base) -> bool:
        """Return whether ``base`` keeps each column's variance, so that units do not matter.

        ``base`` describes an untapered matrix from which a term of the shrinkage target is made.
        """
        return False

    def refusal(self, base: Base, space: Space | None) -> str | None:
        """Return the reason why ``base`` is invalid for the geometry ``space``, or ``None``.

        ``base`` describes an untapered matrix from which a term of the shrinkage target is made.
        """
        return None

    def is_new(self, base: Base, taper: Taper) -> bool:
        """Return whether ``base`` times ``taper`` differs from the other candidates in tuning.

        ``base`` describes an untapered matrix from which a term of the shrinkage target is made.
        """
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
    """Supplies the sample covariance itself as an untapered matrix of the shrinkage target."""

    names = ("sample",)
    ignores_order = True

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        return (Base(factors=rank) for rank in (0, *ranks))

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        return band

    def keeps_variances(self, base: Base) -> bool:
        return True

    def is_new(self, base: Base, taper: Taper) -> bool:
        # With no taper, the factors plus the residual covariance equal the sample covariance.
        return taper.width != math.inf or not base.factors
