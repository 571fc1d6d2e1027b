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
    """What a `Sample` must have: how many diagonals, how many factors, and whether its rows."""

    width: int
    rank: int = 0
    with_rows: bool = False


class Sample(NamedTuple):
    """What an estimate needs to know of one data set. Columns past the ``p``-th are padding.

    ``n`` is the effective number of rows, and ``counts`` is `Sums.counts`. ``rows`` are vectors
    whose products add up to a multiple of ``S``, kept only for the parts that need them.
    """

    S: Band
    centre: Centre
    n: Scalar
    p: Size
    loadings: Loadings | None = None
    counts: Array | None = None
    rows: Rows | None = None
    space: Space | None = None


def weighted_deviations(data: Data, centre: Centre) -> Rows:
    """The rows about a centre, times the roots of their weights; zeros where there is nothing."""
    rows, present = centres.deviations(data.values, data.base, centre), centres.counted(data)
    rows = rows if present is None else jnp.where(present, rows, 0)
    return rows if data.weights is None else rows * safe_sqrt(data.weights.each)[:, None]
