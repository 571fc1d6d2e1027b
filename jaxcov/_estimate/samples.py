"""Computes a `Sample` (the sample covariance and related statistics) from rows or their sums.

Plain fits, cross-validation folds, refits and sharded fits all use these functions.
"""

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
    """Compute the sample covariance and related statistics of one data set.

    With missing values, each covariance uses the rows in which both of its columns are observed.

    Args:
        table: The data rows, or their sums of products. Sums must cover the whole matrix if
            ``needs`` asks for more than a band.
        count: The number of rows, excluding padding.
        needs: The statistics to compute.
        assume_centered: Whether the mean is known to be zero.
        space: The spatial arrangement of the columns, or ``None`` if they form a sequence.
        period: The period of the block partition, if only the entries inside its blocks will be
            read. Other entries may then be skipped; see `products.band_of`.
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
    """Build a `Sample` with zero mean from a user's covariance ``S``, estimated from ``n`` rows."""
    sample = Sample(S=S, centre=jnp.zeros((2, len(S)), S.dtype), n=n, p=len(S), space=space)
    return _with_whole_matrix(sample, needs)


def with_rows(sample: Sample, rows: Rows, needs: Needs) -> Sample:
    """Add factor loadings and data rows to a sample, if ``needs`` asks for them.

    ``rows.T @ rows`` must be proportional to the sample covariance.
    """
    if needs.rank:
        sample = sample._replace(loadings=loadings_of_rows(rows, sample.variances, needs.rank))
    if needs.with_rows:
        sample = sample._replace(rows=rows)
    return sample


def _with_whole_matrix(sample: Sample, needs: Needs) -> Sample:
    """Add factor loadings and synthetic data rows to a sample, if ``needs`` asks for them.

    Both are computed from ``sample.S``, which must then hold the whole covariance matrix.
    """
    if needs.rank:
        sample = sample._replace(loadings=loadings_of_band(sample.S, needs.rank))
    if needs.with_rows:
        sample = sample._replace(rows=spectrum.square_root(banded.to_dense(sample.S)).T)
    return sample
