"""Variances pooled over all columns, for columns whose own say little: rare events, few rows."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcov._columns.geometry import Space
from jaxcov._linalg.banded import Band
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, value_of_base


class MeanVariance(Family):
    """The mean of all variances, given to every column or to the constant ones alone.

    The second costs the other columns nothing, whatever their units.
    """

    names = ("mean variance", "constant columns")
    tapered = False

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        return map(Base, self.names)

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        variances = band[:, :1]
        for_all = value_of_base([base.family == "mean variance" for base in bases], which) > 0
        mean = jnp.sum(variances / jnp.asarray(sample.p, band.dtype))
        # Only a plain line has its padding at the end.
        real_columns = sample.p if sample.space is None else len(band)
        is_real = jnp.arange(len(band))[:, None] < real_columns
        return jnp.where(is_real & (for_all | (variances == 0)), mean, 0)
