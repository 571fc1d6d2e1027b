"""`Matrix` and `Factor`: all that an estimate asks of its covariance, however that is stored.

Both are pytrees whose arrays may lead with the axes of a batch; the first array has two more. Their
rows and columns are in the internal order, and they know nothing of labels.
"""

import abc
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov._columns.geometry import Indices
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.conditioning import Given
from jaxcov._statistics.centres import Centre, Rows

if TYPE_CHECKING:
    import scipy.sparse

Diagonal = Float[Array, " p"]
Seen = Bool[Array, "n p"]


class Eigenpairs(NamedTuple):
    """The largest eigenvalues, falling; a column for each one's vector; and if they converged."""

    values: Float[Array, "*batch k"]
    vectors: Float[Array, "*batch p k"]
    converged: Bool[Array, "*batch"]


class Matrix(abc.ABC):
    """A symmetric matrix with a structure that keeps its work linear in ``p``.

    Attributes:
        loadings: A column for each factor that it keeps whole, if there are any.
    """

    loadings: Float[Array, "*batch p r"] | None

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense matrix, ``(*batch, p, p)``."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The float type."""

    # These take the whole batch, since only the kind of matrix knows what they will need.

    @abc.abstractmethod
    def to_dense(self, spare_copies: int = 0) -> Float[Array, "*batch p p"]:
        """The dense matrix, refused unless there is room for it and for so many copies."""

    @abc.abstractmethod
    def to_sparse(self) -> "scipy.sparse.csr_array":
        """The entries that are not zero, of a matrix that is no batch."""

    @abc.abstractmethod
    def factor(self) -> "Factor":
        """The factorisation, which says whether the matrix is positive definite."""

    @abc.abstractmethod
    def leading(self, k: int) -> Eigenpairs:
        """The ``k`` largest eigenvalues and their vectors."""

    @abc.abstractmethod
    def selected(self, kept: Indices) -> Self:
        """The rows and columns at these rising positions, of each matrix in the batch."""

    # These are written for one matrix, and `launch.run` maps them over a batch.

    @abc.abstractmethod
    def diagonal(self) -> Diagonal:
        """The main diagonal."""

    @abc.abstractmethod
    def times(self, v: Vectors) -> Vectors:
        """``Σ v``."""

    @abc.abstractmethod
    def scaled(self, factor: Array) -> Self:
        """``factor * Σ``, for a number that is not negative."""

    @abc.abstractmethod
    def rescaled(self, scales: Diagonal) -> Self:
        """``D Σ D``, where ``D`` has these on its diagonal."""

    @abc.abstractmethod
    def plus_diagonal(self, d: Diagonal) -> Self:
        """``Σ + diag(d)``."""

    @abc.abstractmethod
    def conditional_means(self, noise: Diagonal, rows: Rows, seen: Seen) -> Rows:
        """Each entry's mean, given those of its centred row that were seen with this noise."""

    @abc.abstractmethod
    def conditional_variances(self, noise: Diagonal, seen: Seen) -> Rows:
        """Each entry's variance, given those of its row that were seen with this noise."""


class Factor(abc.ABC):
    """A factorisation ``Σ = L Lᵀ``. Its methods are written for one matrix.

    Attributes:
        matrix: The matrix itself; ``None`` only in a pickle from before it was kept.
    """

    matrix: Matrix | None

    @property
    @abc.abstractmethod
    def definite(self) -> Bool[Array, "*batch"]:
        """Whether the matrix is positive definite. If not, the methods' results mean nothing."""

    @abc.abstractmethod
    def logdet(self) -> Array:
        """``log det Σ``."""

    @abc.abstractmethod
    def solve(self, b: Vectors) -> Vectors:
        """``Σ⁻¹ b``."""

    @abc.abstractmethod
    def whiten(self, x: Vectors) -> Vectors:
        """``L⁻¹ x``, with the same ``L`` on every kind of device."""

    @abc.abstractmethod
    def colour(self, z: Vectors) -> Vectors:
        """``L z``: the inverse of `whiten`."""

    @abc.abstractmethod
    def squared_distances(self, centre: Centre, X: Rows, lost: Rows | None) -> Float[Array, " n"]:
        """The squared Mahalanobis distance of each row of ``X + lost`` from a centre."""

    @abc.abstractmethod
    def given(self, rows: Rows, seen: Seen) -> Given:
        """The terms of the density of the entries that were seen, in each centred row."""
