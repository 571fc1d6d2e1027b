"""Variances pooled over all columns, for columns whose own say little: rare events, few rows."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcov._columns.geometry import Space
from jaxcov._linalg.banded import Band
from jaxcov._statistics.sample import Sample
from jaxcov._targets.family import Base, Family, traced


class MeanVariance(Family):
    """For every column, or for constant ones alone, which costs the others nothing in any units."""

    names, tapered = ("mean variance", "constant columns"), False

    def candidates(self, ranks: Sequence[int], space: Space | None) -> Iterator[Base]:
        return map(Base, self.names)

    def build(self, band: Band, sample: Sample, bases: Sequence[Base], which: Array) -> Band:
        variances, for_all = band[:, :1], traced([x.family == self.names[0] for x in bases], which)
        mean = jnp.sum(variances / jnp.asarray(sample.p, band.dtype))
        real = jnp.arange(len(band))[:, None] < (len(band) if sample.space else sample.p)
        return jnp.where(real & ((for_all > 0) | (variances == 0)), mean, 0)
