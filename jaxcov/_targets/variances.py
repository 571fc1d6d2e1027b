"""Defines the diagonal parts of a shrinkage target that use the mean variance of all columns.

These matrices help when individual variances are poorly estimated, as with rare events or few rows.

A part is one of the matrices whose weighted mean is the shrinkage target.
"""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcov._columns.geometry import Space
from jaxcov._linalg.banded import Band
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, value_of_base


class MeanVariance(Family):
    """Computes diagonal matrices for the shrinkage target from the mean variance of all columns.

    One form assigns the mean variance to every column, and the other only to constant columns. The
    second form does not affect the other columns, whatever their units.
    """

    names = ("mean variance", "constant columns")
    tapered = False
    ignores_order = True

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        return map(Base, self.names)

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        variances = band[:, :1]
        for_all = value_of_base([base.family == "mean variance" for base in bases], which) > 0
        mean = jnp.sum(variances / jnp.asarray(sample.p, band.dtype))
        # The padding is at the end only if the columns have no geometry.
        real_columns = sample.p if sample.space is None else len(band)
        is_real = jnp.arange(len(band))[:, None] < real_columns
        return jnp.where(is_real & (for_all | (variances == 0)), mean, 0)
