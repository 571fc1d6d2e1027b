"""`Sample`: the sample covariance of one data set, with what else an estimate needs of it."""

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
    """What a `Sample` must have.

    Attributes:
        width: How many diagonals.
        rank: How many factors.
        with_rows: Whether it must keep `Sample.rows`.
    """

    width: int
    rank: int = 0
    with_rows: bool = False

    @property
    def beyond_band(self) -> bool:
        """Whether a band of sums is not enough, so that it takes the rows or the whole matrix."""
        return self.rank > 0 or self.with_rows


class Sample(NamedTuple):
    """What an estimate needs to know of one data set.

    Attributes:
        S: The band of the sample covariance.
        centre: The mean.
        n: The effective number of rows.
        p: The number of columns. Any more that the arrays have are padding.
        loadings: The leading principal components, if a part needs them.
        counts: With gaps, the band of each pair's effective rows. With weights alone it is ``n``,
            and with neither ``None``.
        rows: Vectors whose products add up to a multiple of ``S``, if a part needs them.
        space: Where the columns lie.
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
        """The main diagonal of ``S``."""
        return self.S[:, 0]

    @property
    def pair_rows(self) -> Band | None:
        """Each pair's effective number of rows, if there are gaps."""
        if self.counts is None or not self.counts.ndim:
            return None
        return self.counts


def weighted_deviations(data: Data, centre: Centre) -> Rows:
    """The rows about a centre, times the roots of their weights; zeros where there is nothing."""
    rows = centres.deviations(data.values, data.base, centre)
    present = centres.counted(data)
    if present is not None:
        rows = jnp.where(present, rows, 0)
    if data.weights is not None:
        rows = rows * safe_sqrt(data.weights.each)[:, None]
    return rows
