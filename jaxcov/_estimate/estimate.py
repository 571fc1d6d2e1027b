"""`Estimate`: a mean, columns and a covariance matrix, and all that users do with one."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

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
from jaxcov._input.per_column import read_numbers, read_selection
from jaxcov._input.shaping import as_rows, completed
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.numerics import nan_unless
from jaxcov._runtime.arguments import warn, whole_number
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.float64 import float64_if, in_own_precision, in_present_precision, is_too_wide
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import AnyArray, Scalar, is_eager, is_traced
from jaxcov._statistics import centres

if TYPE_CHECKING:
    import pandas
    import scipy.sparse


def _no_loadings(centre: Array) -> Array:
    return centre.mT[..., :0]


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate(Operators, HasColumns):
    """A mean and a covariance, which is stored as a band plus `loadings`. Made by `fit` or `tune`.

    It is an immutable pytree that passes through ``jit``, ``vmap`` and ``grad``, and may hold a
    batch. ``est @ v`` multiplies, ``252 * est`` and ``est / 2`` scale the covariance but not the
    mean, and ``np.asarray(est)`` is the dense matrix.

    An operand with the labels of `columns` in another order is aligned to them. A result with
    a value for each column is in their order too, which is then warned of.

    `solve`, `logdet`, `log_prob`, `mahalanobis`, `whiten` and `sample` each factor the band, in
    time linear in ``p``; `cholesky` does it once for many calls. If the estimate is not positive
    definite they raise ``numpy.linalg.LinAlgError``, or give NaN under ``jit``.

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
        """The float type."""
        return self._matrix.dtype

    @property
    def mean(self) -> Float[Array, "*batch p"]:
        """The mean of the rows; zero with ``assume_centered``."""
        return self._columns.outward(centres.rounded(self._centre), -1)

    @property
    def lambda0(self) -> Float[Array, "*batch"]:
        """The threshold constant λ₀."""
        return self._lambda0

    @property
    def shrinkage(self) -> Float[Array, "*batch"]:
        """The shrinkage γ toward the target."""
        return self._shrinkage

    @property
    @in_own_precision
    def loadings(self) -> Float[Array, "*batch p r"]:
        """``V`` in ``Σ = band + V Vᵀ``: a column for each factor, and none if there are none."""
        if self._matrix.loadings is None:
            return lightly_compiled(_no_loadings)(self._centre)
        return self._columns.outward(self._matrix.loadings, -2)

    @property
    def blocks(self) -> Blocks | ScatteredBlocks:
        """Each tested block's position, norm, threshold and factor, as `Blocks`.

        A fit needs few exact norms, so they may be computed here, each time. With a geometry a
        block's columns are not consecutive, so there are no starts and stops: ``S[blocks[i]]`` is
        the block. What `select` returns has no such attribute.
        """
        if self._tests is None:
            raise AttributeError(
                "A selection of columns has no blocks. Ask the estimate that it was selected from."
            )
        return self._tests.listed(self._lambda0, self._columns)

    @in_own_precision
    def to_dense(self) -> Float[Array, "*batch p p"]:
        """The estimate as a dense, exactly symmetric array."""
        copies_to_reorder = 0 if self._columns.space is None else 1
        return self._columns.outward(matrix.to_dense(self._matrix, copies_to_reorder), -1, -2)

    @in_own_precision
    def to_scipy(self) -> "scipy.sparse.csr_array":
        """The estimate as a SciPy sparse array that stores its non-zero entries only.

        With `loadings` that is every entry, so the memory limit may refuse it.
        """
        self._require_single("to_scipy")
        sparse = matrix.to_sparse(self._matrix)
        if self._columns.space is None:
            return sparse
        places = self._columns.outward(np.arange(self._p), -1)
        return sparse[places][:, places].sorted_indices()

    def to_pandas(self) -> "pandas.DataFrame":
        """The dense matrix, with `columns` on both axes."""
        import pandas

        self._require_single("to_pandas")
        labels = self._columns.labels
        index = None if labels is None else labels.to_pandas()
        return pandas.DataFrame(np.asarray(self), index, index)

    def as_rows(self, values: Any) -> Any:
        """An array whose last axis is the columns, in the form in which the rows came.

        That is an xarray with their coordinates, a pandas object with their labels, or on a grid an
        array of its shape. Cells outside a mask are NaN.

        Examples:
            >>> est = jaxcov.fit(X.reshape(200, 10, 10), 1.0, geometry=jaxcov.Grid((10, 10)))
            >>> _, vectors = est.eigh(3)
            >>> est.as_rows(vectors.T).shape
            (3, 10, 10)
        """
        return as_rows(values, self._p, self._columns)

    def _require_single(self, method: str) -> None:
        if len(self.shape) > 2:
            raise ValueError(
                f"{method} needs a single estimate, not a batch of shape {self.shape[:-2]}. "
                "Pick one with jax.tree.map(lambda x: x[i], est)."
            )

    @in_own_precision
    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("An Estimate is stored as a band, so a dense array is always a copy.")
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
        """The variances."""
        return self._columns.outward(run(BandMatrix.diagonal, (self._matrix,)), -1)

    @in_own_precision
    def correlation(self) -> Self:
        """The estimate for columns divided by their standard deviations, which has a unit diagonal.

        A constant column is correlated with no other.
        """
        found = run(matrix.standardized, (self._centre, self._matrix))
        return dataclasses.replace(self, _matrix=found.matrix, _centre=found.centre)

    def _read_numbers(self, given: Any, name: str) -> Float[Array, "*batch 2 p"]:
        return read_numbers(given, name, self.shape[:-1], self.dtype, self._columns)

    @in_own_precision
    def add_diagonal(self, d: Any) -> Self:
        """The estimate ``Σ + diag(d)``: a ridge, or a nugget.

        Args:
            d: A number, or one for each column. A batch also takes a row for each member.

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
        """The estimate for columns multiplied by these: ``D Σ D``, with the mean scaled too.

        Args:
            scales: A number, or one for each column; a negative one turns its column round. A batch
                also takes a row for each member.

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
        """The estimate of some of the columns, in time linear in ``p``. It has no `blocks`.

        Args:
            columns: A boolean mask, a slice, positions or labels, in the estimate's own order. On
                a grid a mask may have the grid's shape. It sets the result's shape, so under
                ``jit`` it is static. Whole numbers that are labels are taken as labels.

        Examples:
            >>> jaxcov.fit(X, 1.0).select(np.arange(100) % 4 == 0).shape
            (25, 25)
        """
        kept = read_selection(columns, self._p, self._columns)
        places = np.sort(self._columns.outward(np.arange(self._p, dtype=np.int32), -1)[kept])
        return dataclasses.replace(
            self,
            _matrix=matrix.selected(self._matrix, places),
            _centre=run(matrix.columns_at, (self._centre,), (places,)),
            _tests=None,
            _columns=self._columns.selected(kept),
        )

    def eigh(self, k: int) -> tuple[Float[Array, "*batch k"], Float[Array, "*batch p k"]]:
        """The ``k`` largest eigenvalues, falling, and their vectors: principal components, or EOFs.

        Each vector's largest entry is positive. Among nearly equal eigenvalues the iteration may
        not converge, which is warned of, and gives NaN under ``jit``. Only the values have a
        derivative, and only a first one.

        Examples:
            >>> values, vectors = jaxcov.fit(X, 1.0).eigh(3)
            >>> values.shape, vectors.shape
            ((3,), (100, 3))
        """
        k = whole_number("k", k)
        if k > self._p:
            raise ValueError(f"k must be from 1 to the number of columns, {self._p}; got {k}.")
        with float64_if(is_too_wide(self._centre) and is_eager(self)):
            values, vectors, converged = matrix.eigenpairs(self._matrix, k)
            vectors = self._columns.outward(vectors, -2)
        if is_traced(converged):
            converged = converged[..., None]
            return nan_unless(converged, values), nan_unless(converged[..., None], vectors)
        if not to_host(converged).all():
            warn(
                "eigh has not converged: the largest eigenvalues are nearly equal, or too far "
                "apart for this float type. The values are lower bounds, and each vector mixes "
                "those of its neighbours.",
                RuntimeWarning,
            )
        return in_present_precision((values, vectors))

    @in_own_precision
    def is_positive_definite(self) -> Array:
        """Whether the estimate is positive definite to working precision, without its loadings."""
        return matrix.factor(self._matrix).definite

    def _require(self, definite: Array) -> None:
        faults.require_definite(definite, self._matrix, self._tests, self._columns)

    @in_own_precision
    def cholesky(self) -> Cholesky:
        """Factor the estimate once, to solve, score or sample many times."""
        factor = matrix.factor(self._matrix)
        self._require(factor.definite)
        return Cholesky(self._centre, factor, self._matrix, self._columns)

    def solve(self, b: Any) -> Array:
        """``Σ⁻¹ b``, for ``b`` of shape ``(p,)``, ``(..., p, k)`` or else ``(*batch, p)``."""
        return self.cholesky().solve(b)

    def logdet(self) -> Array:
        """``log det Σ``."""
        return self.cholesky().logdet()

    def log_prob(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """The Gaussian log-density of each row of ``X``.

        With ``nan_policy="omit"`` it is that of the entries that the row has, at the cost of one
        factorisation for each row with gaps. By default the policy is that of the fit.
        """
        return self.cholesky().log_prob(X, nan_policy=nan_policy)

    def mahalanobis(self, X: Any, *, nan_policy: str | None = None) -> Array:
        """The squared Mahalanobis distance of each row from the mean; gaps as in `log_prob`."""
        return self.cholesky().mahalanobis(X, nan_policy=nan_policy)

    @in_own_precision
    def impute(self, X: Any) -> Any:
        """``X`` with each missing entry replaced by its mean given the rest of its row.

        A dataframe, a series or a JAX array comes back as one, with its own labels and order, and
        anything else as a NumPy array. The entries that were there are unchanged.
        """
        return filled_with(self._conditional(X, 0.0, None).mean, X, self._columns)

    @in_own_precision
    def _conditional(self, X: Any, noise: Any, mean: Any) -> Conditional:
        # Noise makes up for a singular matrix, such as one with constant or repeated columns.
        noiseless = isinstance(noise, (int, float)) and noise == 0
        tested = self._matrix if noiseless else run(matrix.with_jitter, (self._matrix,))
        valid = matrix.factor(tested).definite
        self._require(valid)
        return conditional(self._centre, self._matrix, valid, self._columns, X, noise, mean)

    def condition(self, X: Any, *, noise: Any = 0.0, mean: Any = None) -> Conditional:
        """The Gaussian given each row's entries that are not NaN: kriging, or a Kalman update.

        Rows with the same gaps share one factorisation. With noise the estimate may be singular,
        as it is with constant cells or repeated stations.

        Args:
            X: Rows with NaN wherever nothing was observed. Labelled rows may instead have only some
                of the columns, and the result then has them all.
            noise: The variance of the independent noise on each observation: a number, or one for
                each column.
            mean: Replaces the estimate's own mean: one row, or one for each row of ``X``. With an
                ensemble here and perturbed observations in ``X``, it is an ensemble Kalman update.

        Returns:
            A pytree with ``mean`` and ``std`` in the form of ``X``. They describe the entries
            without their noise, and ``std`` is computed only when it is asked for.

        Examples:
            >>> sparse = np.where(np.arange(100) % 10 == 0, X[0], np.nan)
            >>> given = jaxcov.fit(X, 1.0, shrinkage=0.2).condition(sparse, noise=0.1)
            >>> bool(given.std[10] < given.std[15])
            True
        """
        given = self._conditional(completed(X, self._p, self._columns), noise, mean)
        return dataclasses.replace(given, mean=in_present_precision(given.mean))

    def whiten(self, X: Any) -> Array:
        """``L⁻¹ (x - mean)`` for each row of ``X``, where ``Σ = L Lᵀ``."""
        return self.cholesky().whiten(X)

    def unwhiten(self, Z: Any) -> Array:
        """``mean + L z`` for each row of ``Z``: the inverse of `whiten`."""
        return self.cholesky().unwhiten(Z)

    def sample(self, key: Array, n: int) -> Array:
        """``n`` rows drawn from the Gaussian with this mean and covariance."""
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
    """A number, or the range of a batch of them."""
    low = float(np.min(np.asarray(values)))
    high = float(np.max(np.asarray(values)))
    if low == high:
        return f"{low:.{digits}g}"
    return f"{low:.{digits}g} to {high:.{digits}g}"
