"""Defines `Estimate`, the public class that holds an estimated mean and covariance matrix."""

import dataclasses
import operator
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcov._columns.columns import Columns, HasColumns, pytree_with_columns
from jaxcov._estimate import faults, matrix
from jaxcov._estimate.blocks import Blocks, BlockTests, ScatteredBlocks
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.conditional import Conditional, conditional, filled_with
from jaxcov._estimate.operators import Operators
from jaxcov._input.operands import aligned, apply_to_columns, as_pandas_would_multiply, read_operand
from jaxcov._input.per_column import read_numbers
from jaxcov._input.selection import read_selection
from jaxcov._input.shaping import as_rows, completed
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.arguments import warn, whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import (
    float64_if,
    in_own_precision,
    in_present_precision,
    is_float64_without_x64,
)
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import AnyArray, Scalar, is_eager, is_traced
from jaxcov._statistics import centres

if TYPE_CHECKING:
    import pandas
    import scipy.sparse


def _no_loadings(centre: Array) -> Array:
    """Return an empty loadings matrix of shape ``(..., p, 0)``, with the dtype of the mean."""
    return centre.mT[..., :0]


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate(Operators, HasColumns):
    """An estimated mean and covariance matrix, as produced by `fit` or `tune`.

    The covariance is stored as a band matrix plus a low-rank term given by `loadings`. An estimate
    is an immutable pytree that works with ``jit``, ``vmap`` and ``grad``, and may hold a batch of
    estimates. ``est @ v`` is the matrix product, ``252 * est`` and ``est / 2`` scale the covariance
    but not the mean, and ``np.asarray(est)`` is the dense matrix.

    If an operand has the labels of `columns` in a different order, it is reordered to match. A
    result with one value for each column is then in the order of `columns`, and a warning says so.

    `solve`, `logdet`, `log_prob`, `mahalanobis`, `whiten` and `sample` each compute a Cholesky
    factorisation, in time linear in the number of columns ``p``. Call `cholesky` to factor once for
    many calls. If the estimate is not positive definite, these methods raise
    ``numpy.linalg.LinAlgError``, or return NaN under ``jit``.

    Examples:
        >>> est = jaxcov.fit(X, 1.0, shrinkage=0.2)
        >>> est.shape
        (100, 100)
        >>> b = jnp.ones(100)
        >>> bool(jnp.allclose(est @ est.solve(b), b, atol=1e-4))
        True
    """

    _matrix: BandMatrix
    _centre: Float[Array, "*batch 2 p"]
    _lambda0: Float[Array, "*batch"]
    _shrinkage: Float[Array, "*batch"]
    _tests: BlockTests | None
    _columns: Columns

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense matrix, ``(..., p, p)``."""
        return self._matrix.shape

    @property
    def _p(self) -> int:
        return self.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The floating-point dtype of the covariance matrix."""
        return self._matrix.dtype

    @property
    def mean(self) -> Float[Array, "*batch p"]:
        """The estimated mean of each column, which is zero if ``assume_centered`` was set."""
        return self._columns.outward(centres.rounded(self._centre), -1)

    @property
    def lambda0(self) -> Float[Array, "*batch"]:
        """The threshold constant λ₀."""
        return self._lambda0

    @property
    def shrinkage(self) -> Float[Array, "*batch"]:
        """The weight γ of the shrinkage target ``T`` in the estimate ``(1 - γ) * B + γ * T``.

        ``B`` is the block thresholding estimate.
        """
        return self._shrinkage

    @property
    @in_own_precision
    def loadings(self) -> Float[Array, "*batch p r"]:
        """The factor loadings ``V`` in ``Σ = band + V Vᵀ``, with one column for each factor.

        If the estimate has no factors, the shape is ``(..., p, 0)``.
        """
        if self._matrix.loadings is None:
            return lightly_compiled(_no_loadings)(self._centre)
        return self._columns.outward(self._matrix.loadings, -2)

    @property
    def blocks(self) -> Blocks | ScatteredBlocks:
        """The position, norm, threshold and multiplier of each tested block, as `Blocks`.

        A fit computes few of the norms exactly, so they may be recomputed on every access. With a
        geometry, the columns of a block are not consecutive, so the result has no start and stop
        indices. Use ``S[blocks[i]]`` to extract block ``i`` of a matrix ``S``. An estimate that was
        returned by `select` does not have this attribute.
        """
        if self._tests is None:
            raise AttributeError(
                "An estimate that was returned by select has no blocks. Use the blocks attribute "
                "of the original estimate."
            )
        return self._tests.listed(self._lambda0, self._columns)

    @in_own_precision
    def to_dense(self) -> Float[Array, "*batch p p"]:
        """Return the covariance matrix as a dense, exactly symmetric array."""
        copies_to_reorder = 0 if self._columns.space is None else 1
        return self._columns.outward(matrix.to_dense(self._matrix, copies_to_reorder), -1, -2)

    @in_own_precision
    def to_scipy(self) -> "scipy.sparse.csr_array":
        """Return the covariance matrix as a SciPy sparse array that stores only non-zero entries.

        If the estimate has `loadings`, every entry is non-zero, so the result may exceed the memory
        limit and raise ``MemoryError``.
        """
        self._require_single("to_scipy")
        sparse = matrix.to_sparse(self._matrix)
        if self._columns.space is None:
            return sparse
        places = self._columns.outward(np.arange(self._p), -1)
        return sparse[places][:, places].sorted_indices()

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the dense covariance matrix as a dataframe, labelled by `columns` on both axes."""
        import pandas

        self._require_single("to_pandas")
        labels = self._columns.labels
        index = None if labels is None else labels.to_pandas()
        return pandas.DataFrame(np.asarray(self), index, index)

    def as_rows(self, values: Any) -> Any:
        """Convert an array with one value per column to the format of the rows that were fitted.

        The last axis of ``values`` indexes the columns, or its last axes have the grid's shape.
        Depending on the fitted data, the result is an xarray with the same coordinates, a pandas
        object with the same labels, or an array with the shape of the grid. Cells outside a grid's
        mask are NaN. Unlabelled values must be laid out as the fitted data was.

        Examples:
            >>> est = jaxcov.fit(X.reshape(200, 10, 10), 1.0, geometry=jaxcov.Grid((10, 10)))
            >>> _, vectors = est.eigh(3)
            >>> est.as_rows(vectors.T).shape
            (3, 10, 10)
        """
        return as_rows(values, self._p, self._columns)

    @in_own_precision
    def unstack(self) -> list[Self]:
        """Return the estimates of a batch as a list, split along the first batch axis.

        Examples:
            >>> first, second = jaxcov.fit(jnp.stack([X, 2 * X]), 1.0).unstack()
            >>> second.shape
            (100, 100)
        """
        if len(self.shape) == 2:
            raise ValueError("unstack needs a batch of estimates, and this is a single estimate.")
        return [jax.tree.map(operator.itemgetter(i), self) for i in range(self.shape[0])]

    def _require_single(self, method: str) -> None:
        if len(self.shape) > 2:
            raise ValueError(
                f"{method} needs a single estimate, not a batch of shape {self.shape[:-2]}. "
                "est.unstack() returns the estimates of a batch as a list."
            )

    @in_own_precision
    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError(
                "An Estimate is stored as a band matrix, so converting it to a dense array always "
                "makes a copy. Do not pass copy=False."
            )
        return as_pandas_would_multiply(np.array(self.to_dense(), dtype), self._columns)

    @in_own_precision
    def __matmul__(self, v: Any) -> Array:
        return apply_to_columns(BandMatrix.times, self._matrix, v, self._p, self._columns)

    def __rmatmul__(self, v: Any) -> Array:
        table = read_operand(v, self._p, self._columns.replace(omit=False), "the left-hand side")
        if table.field is not None:
            return self @ table
        rows = aligned(table, self._columns, by_column=True).array
        if rows.ndim == 1:
            return self @ rows
        return (self @ rows.swapaxes(-1, -2)).mT

    @in_own_precision
    def _scaled(self, factor: Scalar) -> Self:
        return dataclasses.replace(self, _matrix=compiled(matrix.scaled)(self._matrix, factor))

    @in_own_precision
    def diagonal(self) -> Float[Array, "*batch p"]:
        """Return the variances, which are the diagonal of the covariance matrix."""
        return self._columns.outward(run(BandMatrix.diagonal, (self._matrix,)), -1)

    @in_own_precision
    def correlation(self) -> Self:
        """Return the correlation matrix, as an estimate with a unit diagonal.

        Each column, including its mean, is divided by its standard deviation. A constant column has
        zero correlation with every other column. No entry of a positive semi-definite estimate
        rounds past ±1. Pairwise handling of missing values can give larger entries, with a warning.
        """
        found = run(matrix.standardized, (self._centre, self._matrix))
        faults.warn_of_impossible_correlations(found.matrix, self._columns)
        return dataclasses.replace(self, _matrix=found.matrix, _centre=found.centre)

    def _read_numbers(self, given: Any, name: str) -> Float[Array, "*batch 2 p"]:
        return read_numbers(given, name, self.shape[:-1], self.dtype, self._columns)

    @in_own_precision
    def add_diagonal(self, d: Any) -> Self:
        """Return a new estimate with covariance ``Σ + diag(d)``, to add a ridge or a nugget.

        Args:
            d: A number, or one number for each column. A batch of estimates also accepts one row of
                numbers for each estimate.

        Examples:
            >>> z = jnp.ones(100)
            >>> ridge = jaxcov.fit(X, 1.0, shrinkage=0.2).correlation().add_diagonal(0.1)
            >>> bool(jnp.allclose(ridge.diagonal(), 1.1)), ridge.solve(z).shape
            (True, (100,))
        """
        with_ridge = run(matrix.plus_diagonal, (self._matrix, self._read_numbers(d, "d")))
        result = dataclasses.replace(self, _matrix=with_ridge)
        faults.check_range(self.diagonal(), result.diagonal(), self._columns, "d")
        return result

    @in_own_precision
    def rescale(self, scales: Any) -> Self:
        """Return the estimate for data whose columns are multiplied by ``scales``.

        With ``D = diag(scales)``, the new covariance is ``D Σ D`` and the new mean is ``D μ``.

        Args:
            scales: A number, or one number for each column. A negative scale flips the sign of its
                column. A batch of estimates also accepts one row of numbers for each estimate.

        Examples:
            >>> est = jaxcov.fit(X, 1.0)
            >>> doubled = est.rescale(np.full(100, 2.0))
            >>> bool(jnp.allclose(doubled.to_dense(), 4 * est.to_dense()))
            True
        """
        numbers = self._read_numbers(scales, "scales")
        found = run(matrix.rescaled, (self._centre, self._matrix, numbers))
        result = dataclasses.replace(self, _matrix=found.matrix, _centre=found.centre)
        is_kept = self._columns.outward(numbers[..., 0, :] != 0, -1)
        faults.check_range(self.diagonal(), result.diagonal(), self._columns, "scales", is_kept)
        return result

    @in_own_precision
    def select(self, columns: Any) -> Self:
        """Return the estimate for a subset of the columns, in time linear in ``p``.

        A slice and the result of ``np.nonzero(mask)`` always hold positions, and a ``pandas.Index``
        always holds labels. Any other items are labels if all of them are labels, and otherwise
        positions. A warning is given if numbers could mean either.

        The result has no `blocks` attribute.

        Args:
            columns: A boolean mask, a slice, positions or labels. The columns must be listed in the
                same order as in the estimate. On a grid, a mask may have the grid's shape. This
                argument determines the shape of the result, so it must be static under ``jit``.

        Examples:
            >>> jaxcov.fit(X, 1.0).select(np.arange(100) % 4 == 0).shape
            (25, 25)
        """
        kept = read_selection(columns, self._p, self._columns, is_traced(self))
        places = np.sort(self._columns.outward(np.arange(self._p, dtype=np.int32), -1)[kept])
        return dataclasses.replace(
            self,
            _matrix=matrix.selected(self._matrix, places),
            _centre=run(matrix.columns_at, (self._centre,), (places,)),
            _tests=None,
            _columns=self._columns.selected(kept),
        )

    def eigh(self, k: int) -> tuple[Float[Array, "*batch k"], Float[Array, "*batch p k"]]:
        """Return the ``k`` largest eigenvalues, in decreasing order, and their eigenvectors.

        The eigenvectors are the principal components, or empirical orthogonal functions (EOFs). The
        sign of each is chosen so that its largest entry is positive. If eigenvalues are nearly
        equal, the iteration may not converge. The method then warns, or returns NaN under ``jit``.
        Only the eigenvalues are differentiable, and only to first order.

        Examples:
            >>> values, vectors = jaxcov.fit(X, 1.0).eigh(3)
            >>> values.shape, vectors.shape
            ((3,), (100, 3))
        """
        k = whole_number("k", k)
        if k > self._p:
            raise ValueError(f"k must be from 1 to the number of columns, {self._p}; got {k}.")
        with float64_if(is_float64_without_x64(self._centre) and is_eager(self)):
            values, vectors, converged = matrix.eigenpairs(self._matrix, k)
            vectors = self._columns.outward(vectors, -2)
        if is_traced(converged):
            converged = converged[..., None]
            return nan_unless(converged, values), nan_unless(converged[..., None], vectors)
        if not to_host(converged).all():
            warn(
                "eigh has not converged: the largest eigenvalues are nearly equal, or too far "
                "apart for this dtype. The returned eigenvalues are lower bounds, and each "
                "returned vector is a mixture of eigenvectors with nearby eigenvalues.",
                RuntimeWarning,
            )
        return in_present_precision((values, vectors))

    @in_own_precision
    def is_positive_definite(self) -> Array:
        """Return whether the estimate is positive definite to working precision.

        Only the band matrix is tested. The low-rank term given by `loadings` is ignored.
        """
        return matrix.factor(self._matrix).definite

    def _require(self, definite: Array) -> None:
        faults.require_definite(definite, self._matrix, self._tests, self._shrinkage, self._columns)

    @in_own_precision
    def cholesky(self) -> Cholesky:
        """Return the Cholesky factorisation, to reuse for many solves, densities or samples."""
        factor = matrix.factor(self._matrix)
        self._require(factor.definite)
        return Cholesky(self._centre, factor, self._matrix, self._columns)

    def solve(self, b: Any) -> Array:
        """Solve the linear system ``Σ x = b``, and return ``x``.

        ``b`` is a vector of shape ``(p,)``, or matrices of shape ``(..., p, k)``. A batch of
        estimates also accepts one vector for each estimate, with shape ``(*batch, p)``, unless that
        shape can be read as a matrix with ``p`` rows.
        """
        return self.cholesky().solve(b)

    def logdet(self) -> Array:
        """Return ``log det Σ``, the log-determinant of the covariance matrix."""
        return self.cholesky().logdet()

    def log_prob(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """Return the Gaussian log-density of each row of ``X``.

        With ``nan_policy="omit"``, a row with missing values gets the marginal density of its
        observed entries, at the cost of one factorisation for each such row. The default is the
        policy that was used in the fit.
        """
        return self.cholesky().log_prob(X, nan_policy=nan_policy)

    def mahalanobis(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """Return the squared Mahalanobis distance of each row of ``X`` from the mean.

        With ``nan_policy="omit"``, only the observed entries of each row are used.
        """
        return self.cholesky().mahalanobis(X, nan_policy=nan_policy)

    @in_own_precision
    def impute(self, X: Any) -> Any:
        """Return ``X`` with each missing value replaced by its Gaussian conditional mean.

        Each row is conditioned on its observed entries, which are returned unchanged. A dataframe,
        a series or a JAX array keeps its type, labels and order. Any other input is returned as a
        NumPy array.
        """
        return filled_with(self._conditional(X, 0.0, None).mean, X, self._columns)

    @in_own_precision
    def _conditional(self, X: Any, noise: Any, mean: Any) -> Conditional:
        # With observation noise, the covariance only needs to be positive semi-definite, as it is
        # with constant or duplicated columns.
        noiseless = isinstance(noise, (int, float)) and noise == 0
        tested = self._matrix if noiseless else run(matrix.with_jitter, (self._matrix,))
        valid = matrix.factor(tested).definite
        self._require(valid)
        return conditional(self._centre, self._matrix, valid, self._columns, X, noise, mean)

    def condition(self, X: Any, *, noise: Any = 0.0, mean: Any = None) -> Conditional:
        """Condition the Gaussian distribution on the observed entries of each row of ``X``.

        This is kriging, or a Kalman update. Rows with the same pattern of missing values share one
        factorisation. If ``noise`` is positive, the estimate may be singular, as it is with
        constant grid cells or duplicated stations.

        Args:
            X: Rows with NaN wherever nothing was observed. Labelled rows may instead omit the
                unobserved columns, and the result still has every column.
            noise: The variance of the independent noise on each observation, as a number or one
                number for each column.
            mean: A prior mean to use in place of the estimate's mean, as one row or one row for
                each row of ``X``. Passing an ensemble here, and perturbed observations as ``X``,
                gives an ensemble Kalman update.

        Returns:
            A pytree whose ``mean`` and ``std`` have the same container type and layout as ``X``.
                They describe the underlying values, without the observation noise. ``std`` is
                computed only when it is accessed.

        Examples:
            >>> sparse = np.where(np.arange(100) % 10 == 0, X[0], np.nan)
            >>> given = jaxcov.fit(X, 1.0, shrinkage=0.2).condition(sparse, noise=0.1)
            >>> bool(given.std[10] < given.std[15])
            True
        """
        given = self._conditional(completed(X, self._p, self._columns), noise, mean)
        return dataclasses.replace(given, mean=in_present_precision(given.mean))

    def whiten(self, X: Any) -> Array:
        """Return ``L⁻¹ (x - mean)`` for each row ``x`` of ``X``, where ``Σ = L Lᵀ``."""
        return self.cholesky().whiten(X)

    def unwhiten(self, Z: Any) -> Array:
        """Return ``mean + L z`` for each row ``z`` of ``Z``, which is the inverse of `whiten`."""
        return self.cholesky().unwhiten(Z)

    def sample(self, key: Array, n: int) -> Array:
        """Draw ``n`` rows from the Gaussian distribution with the estimated mean and covariance."""
        return self.cholesky().sample(key, n)

    def __repr__(self) -> str:
        tests = self._tests
        if not isinstance(self._centre, (Array, np.ndarray)) or is_traced(self):
            known = "" if tests is None else f"p={tests.layout.p}, k0={tests.layout.k0}, "
            return f"Estimate({known}abstract)"
        fields = [
            f"shape={self.shape}",
            f"lambda0={show_range(self.lambda0)}",
            f"shrinkage={show_range(self.shrinkage)}",
        ]
        if tests is not None:
            fields.append(f"k0={tests.layout.k0}")
            if tests.layout.shifts > 1:
                fields.append(f"shifts={tests.layout.shifts}")
        if self._matrix.loadings is not None:
            fields.append(f"factors={self._matrix.loadings.shape[-1]}")
        if self.geometry is not None:
            fields.append(f"geometry={self.geometry}")
        summary = "a selection of columns" if tests is None else tests.summary()
        if tests is not None and np.all(np.asarray(self.shrinkage) == 1):
            summary += "; but all the weight is on the target"
        return f"Estimate({', '.join(fields)})\n  {summary}"


def show_range(values: AnyArray, digits: int = 3) -> str:
    """Format values as ``"low to high"``, or as a single number if they are all equal."""
    low = float(np.min(np.asarray(values)))
    high = float(np.max(np.asarray(values)))
    if low == high:
        return f"{low:.{digits}g}"
    return f"{low:.{digits}g} to {high:.{digits}g}"
