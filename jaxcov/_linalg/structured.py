"""`Structured`: a symmetric matrix that is a band plus a few outer products."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, symmetrize
from jaxcov._linalg.tridiagonal import Columns


class Structured(NamedTuple):
    """``band + loadings @ loadings.T``."""

    band: Band
    loadings: Float[Array, "p r"] | None = None


def dense(band: Band, loadings: Float[Array, "p r"] | None) -> Float[Array, "p p"]:
    """The whole matrix, exactly symmetric."""
    whole = banded.to_dense(band)
    return whole if loadings is None else whole + symmetrize(matmul(loadings, loadings.T))


def times(band: Band, loadings: Float[Array, "p r"] | None, v: Columns) -> Columns:
    """The matrix times ``v``."""
    product = banded.multiply(band, v)
    return product if loadings is None else product + matmul(loadings, matmul(loadings.T, v))
