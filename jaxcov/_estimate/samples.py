"""From rows or sums to a `Sample`. Fits, folds, refits and meshes all make theirs here."""

import jax.numpy as jnp

from jaxcov._columns.geometry import Space
from jaxcov._linalg import banded, spectrum
from jaxcov._linalg.banded import Band
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.centres import Rows
from jaxcov._statistics.data import Data
from jaxcov._statistics.sample import Needs, Sample, weighted_deviations
from jaxcov._statistics.sums import Sums
from jaxcov._targets.factors import loadings_of_band, loadings_of_rows


def sample_of(
    table: Data | Sums,
    count: Scalar,
    needs: Needs,
    *,
    assume_centered: bool,
    space: Space | None = None,
    period: int = 1,
) -> Sample:
    """The sample of one data set. With gaps, each pair of columns uses the rows that have both.

    Args:
        table: Rows, or their sums. Sums must hold the whole matrix if more than a band is needed.
        count: How many rows count.
        needs: What the sample must have.
        assume_centered: Whether the mean is known to be zero.
        space: Where the columns lie.
        period: As in `products.band_of`, if only the blocks of a layout will be looked at.
    """
    if isinstance(table, Data):
        sums = Sums.of(table, needs.width, assume_centered, period)
    else:
        sums = table if needs.beyond_band else table.first_diagonals(needs.width)
    sample = Sample(
        S=sums.covariance(count, assume_centered),
        centre=jnp.zeros_like(sums.centre) if assume_centered else sums.centre,
        n=sums.effective_rows(count),
        p=len(sums.scatter),
        counts=sums.counts,
        space=space,
    )
    if isinstance(table, Data) and needs.beyond_band:
        return with_rows(sample, weighted_deviations(table, sample.centre), needs)
    return _with_whole_matrix(sample, needs)


def sample_of_matrix(S: Band, n: Scalar, needs: Needs, space: Space | None) -> Sample:
    """The sample of a covariance that the user brings, which has no mean."""
    sample = Sample(S=S, centre=jnp.zeros((2, len(S)), S.dtype), n=n, p=len(S), space=space)
    return _with_whole_matrix(sample, needs)


def with_rows(sample: Sample, rows: Rows, needs: Needs) -> Sample:
    """Add what is needed beyond the band, from vectors whose products are a multiple of ``S``."""
    if needs.rank:
        sample = sample._replace(loadings=loadings_of_rows(rows, sample.variances, needs.rank))
    if needs.with_rows:
        sample = sample._replace(rows=rows)
    return sample


def _with_whole_matrix(sample: Sample, needs: Needs) -> Sample:
    """Add what is needed beyond the band, from an ``S`` that holds the whole matrix."""
    if needs.rank:
        sample = sample._replace(loadings=loadings_of_band(sample.S, needs.rank))
    if needs.with_rows:
        sample = sample._replace(rows=spectrum.square_root(banded.to_dense(sample.S)).T)
    return sample
