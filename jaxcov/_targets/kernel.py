"""Defines the terms of a shrinkage target that use a taper as a stationary correlation function."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcov._columns.geometry import Space
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import safe_sqrt
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family


class Kernel(Family):
    """Computes a target matrix that has the sample variances and all correlations equal to one.

    The matrix is tapered for use in the shrinkage target. Its correlations then equal the taper's
    weights, and do not depend on the data.
    """

    names = ("kernel",)
    is_parametric = True

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        if space is not None:
            yield Base("kernel")

    def keeps_variances(self, base: Base) -> bool:
        return True

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        deviation = safe_sqrt(jnp.maximum(band[:, 0], 0))
        return banded.outer(deviation, band.shape[1])
