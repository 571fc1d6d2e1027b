"""Defines `Sample`, the sample covariance of one data set and the other statistics for a fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._columns.geometry import Space
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import safe_sqrt
from jaxcov._runtime.tracing import Scalar, Size
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre, Rows
from jaxcov._statistics.data import Data

Loadings = Float[Array, "p r"]


class Needs(NamedTuple):
    """The statistics that must be computed for a `Sample`.

    Attributes:
        width: The number of diagonals of the sample covariance.
        rank: The number of factors (leading principal components).
        with_rows: Whether the centred rows must be kept, as `Sample.rows`.
    """

    width: int
    rank: int = 0
    with_rows: bool = False

    @property
    def beyond_band(self) -> bool:
        """Whether the rows or the full covariance matrix are needed, and not only a band."""
        return self.rank > 0 or self.with_rows


class Sample(NamedTuple):
    """The statistics of one data set from which an estimate is computed.

    Attributes:
        S: The band of the sample covariance.
        centre: The sample mean, as two rows that add up to it.
        n: The effective number of rows.
        p: The number of columns. Any further columns in the arrays are padding.
        loadings: The leading principal components, if the shrinkage target needs them.
        counts: With missing values, a band with the effective number of rows in which each pair of
            columns is observed. With weights but no missing values it is ``n``, and with neither it
            is ``None``.
        rows: A matrix such that ``rowsᵀ rows`` is proportional to the sample covariance, if the
            shrinkage target needs it.
        space: The geometry of the columns; ``None`` if they are evenly spaced along a line.
    """

    S: Band
    centre: Centre
    n: Scalar
    p: Size
    loadings: Loadings | None = None
    counts: Array | None = None
    rows: Rows | None = None
    space: Space | None = None

    @property
    def variances(self) -> Float[Array, " p"]:
        """The sample variances, which are the main diagonal of ``S``."""
        return self.S[:, 0]

    @property
    def pair_rows(self) -> Band | None:
        """The effective number of rows for each pair of columns; ``None`` for complete data."""
        if self.counts is None or not self.counts.ndim:
            return None
        return self.counts


def weighted_deviations(data: Data, centre: Centre) -> Rows:
    """Subtract ``centre`` from each row and multiply the row by the square root of its weight.

    Missing values and masked rows become zeros.
    """
    rows = centres.deviations(data.values, data.base, centre)
    present = centres.counted(data)
    if present is not None:
        rows = jnp.where(present, rows, 0)
    if data.weights is not None:
        rows = rows * safe_sqrt(data.weights.each)[:, None]
    return rows
