"""`Estimate`: a covariance stored as a band plus loadings, and all that users do with one."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._blocks import screening
from jaxcov._blocks.grid_partition import AnyLayout
from jaxcov._blocks.screening import Unmeasured
from jaxcov._blocks.thresholding import Thresholded, Verdicts
from jaxcov._columns.columns import Columns, HasColumns, pytree_with_columns
from jaxcov._estimate.blocks import count_kept, tested_blocks
from jaxcov._estimate.cholesky import Cholesky
from jaxcov._estimate.conditional import Conditional, conditional, impute
from jaxcov._estimate.operators import Operators
from jaxcov._input.operands import aligned, apply_to_columns, as_pandas_would_multiply, read_operand
from jaxcov._linalg import banded, structured
from jaxcov._linalg.leading import basis_size, leading
from jaxcov._linalg.numerics import nan_unless, safe_sqrt
from jaxcov._linalg.sharded import dense_on_mesh
from jaxcov._linalg.structured import Factored, Structured, entries_per_row, factor_of
from jaxcov._runtime import memory, sizes
from jaxcov._runtime.arguments import warn, whole_number
from jaxcov._runtime.devices import band_placement, to_host
from jaxcov._runtime.float64 import float64_if, in_own_precision, in_present_precision, is_too_wide
from jaxcov._runtime.launch import run
from jaxcov._runtime.programs import compiled, lightly_compiled
from jaxcov._runtime.tracing import Scalar, is_eager, is_traced, static
from jaxcov._statistics import centres

if TYPE_CHECKING:
    import pandas
    import scipy.sparse


def _no_loadings(band: Array) -> Array:
    return band[..., :0]


@compiled
def _times(matrix: Structured, factor: Scalar) -> Structured:
    factor = jnp.asarray(factor, matrix.band.dtype)
    factor = nan_unless(factor >= 0, factor)
    loadings = None if matrix.loadings is None else safe_sqrt(factor) * matrix.loadings
    return Structured(factor * matrix.band, loadings)


def _standardized(matrix: Structured, centre: Array) -> tuple[Structured, Array]:
    scale = banded.inverse_scale(structured.diagonal(*matrix))
    loadings = None if matrix.loadings is None else matrix.loadings * scale[:, None]
    band = matrix.band * scale[:, None] * banded.partners(scale, matrix.band.shape[1])
    own = jnp.where(scale == 0, 1, jnp.sign(scale) if loadings is None else band[:, 0])
    return Structured(banded.with_diagonal(band, own), loadings), centre * scale[None, :]


@pytree_with_columns
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate(Operators, HasColumns):
    """A covariance estimate stored as a band plus `loadings`, made by `fit` or `tune`.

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

    _result: Thresholded
    _centre: Float[Array, "*batch 2 p"]
    _layout: AnyLayout = static()
    _loadings: Float[Array, "*batch p r"] | None = None
    _columns: Columns = Columns()
    _unmeasured: Unmeasured | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense matrix, ``(..., p, p)``."""
        return (*self._result.band.shape[:-1], self._layout.p)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The float type."""
        return self._result.band.dtype

    @property
    def mean(self) -> Float[Array, "*batch p"]:
        """The mean of the rows; zero with ``assume_centered``."""
        return self._columns.outward(centres.rounded(self._centre), -1)

    @property
    def lambda0(self) -> Float[Array, "*batch"]:
        """The threshold constant λ₀."""
        return self._result.lambda0

    @property
    def shrinkage(self) -> Float[Array, "*batch"]:
        """The shrinkage γ toward the target."""
        return self._result.shrinkage

    @property
    @in_own_precision
    def loadings(self) -> Float[Array, "*batch p r"]:
        """``V`` in ``Σ = band + V Vᵀ``: a column for each factor, and none if there are none."""
        if self._loadings is None:
            return lightly_compiled(_no_loadings)(self._result.band)
        return self._columns.outward(self._loadings, -2)

    @property
    def _matrix(self) -> Structured:
        return Structured(self._result.band, self._loadings)

    @property
    @in_own_precision
    def _verdicts(self) -> Verdicts:
        verdicts = self._result.verdicts
        if self._unmeasured is None:
            return verdicts
        known = (self._unmeasured, self.lambda0, verdicts.multiplier)
        return run(screening.verdicts_after_all, known, layout=self._layout)

    @property
    def blocks(self) -> Any:
        """Each tested block's position, norm, threshold and factor, as `Blocks`.

        A fit needs few exact norms, so they may be computed here, each time. With a geometry a
        block's columns are not consecutive, so there are no starts and stops: ``S[blocks[i]]`` is
        the block.
        """
        return tested_blocks(self._verdicts, self._layout, self._columns)

    @in_own_precision
    def to_dense(self) -> Float[Array, "*batch p p"]:
        """The estimate as a dense, exactly symmetric array."""
        place = band_placement(self._result.band)
        plain = self._loadings is None
        copies = (
            memory.DENSE_COPIES / place.parts(place.column_axes) if plain else 3 / place.parts()
        )
        copies += self._layout.space is not None  # to reorder it
        memory.require_dense(self.shape[:-2], self._layout.p, self.dtype, copies, on=self)
        if place.mesh is not None and plain:
            return self._columns.outward(dense_on_mesh(self._result.band, place), -1, -2)
        dense = run(structured.dense, self._matrix, entries=2 * self._layout.p**2)
        return self._columns.outward(dense, -1, -2)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """The estimate as a SciPy sparse array that stores its non-zero entries only.

        With `loadings` that is every entry, so the memory limit may refuse it.
        """
        import scipy.sparse

        self._require_single("to_scipy")
        if self._loadings is not None:
            memory.require_dense((), self._layout.p, self.dtype, memory.SPARSE_COPIES, on=self)
            return scipy.sparse.csr_array(np.asarray(self))
        band = np.asarray(self._result.band)
        lower = scipy.sparse.dia_array((band.T, -np.arange(band.shape[1])), self.shape).tocsr()
        places = self._columns.outward(np.arange(len(band)), -1)
        whole = (lower + scipy.sparse.tril(lower, -1).T).tocsr()
        return whole if self._layout.space is None else whole[places][:, places].sorted_indices()

    def to_pandas(self) -> "pandas.DataFrame":
        """The dense matrix, with `columns` on both axes."""
        import pandas

        self._require_single("to_pandas")
        index = self._columns.labels and self._columns.labels.to_pandas()
        return pandas.DataFrame(np.asarray(self), index, index)

    def _require_single(self, method: str) -> None:
        if len(self.shape) > 2:
            raise ValueError(
                f"{method} needs a single estimate, not a batch of shape {self.shape[:-2]}. "
                "Pick one with jax.tree.map(lambda x: x[i], est)."
            )

    @in_own_precision
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("An Estimate is stored as a band, so a dense array is always a copy.")
        return as_pandas_would_multiply(np.array(self.to_dense(), dtype), self._columns)

    @in_own_precision
    def __matmul__(self, v: Any) -> Array:
        return apply_to_columns(structured.times, self._matrix, v, self._layout.p, self._columns)

    def __rmatmul__(self, v: Any) -> Array:
        table = read_operand(
            v, self._layout.p, self._columns.replace(omit=False), "the left-hand side"
        )
        if table.field is not None:
            return self @ table
        v = aligned(table, self._columns, by_column=True).array
        return self @ v if v.ndim == 1 else (self @ v.swapaxes(-1, -2)).mT

    def _with(self, matrix: Structured, **changes: Any) -> Self:
        result = self._result._replace(band=matrix.band)
        return dataclasses.replace(self, _result=result, _loadings=matrix.loadings, **changes)

    @in_own_precision
    def _scaled(self, factor: Scalar) -> Self:
        return self._with(_times(self._matrix, factor))

    @in_own_precision
    def diagonal(self) -> Float[Array, "*batch p"]:
        """The variances."""
        return self._columns.outward(run(structured.diagonal, self._matrix), -1)

    @in_own_precision
    def correlation(self) -> Self:
        """The estimate for columns divided by their standard deviations, which has a unit diagonal.

        A constant column is correlated with no other.
        """
        matrix, centre = run(_standardized, (self._matrix, self._centre))
        return self._with(matrix, _centre=centre)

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
        *batch, p, width = self._result.band.shape
        if (k := whole_number("k", k)) > p:
            raise ValueError(f"k must be from 1 to the number of columns, {p}; got {k}.")
        with float64_if(is_too_wide(self._centre) and is_eager(self)):
            copies = 3 + 5 * basis_size(p, k) / width
            memory.require_band(tuple(batch), p, width, self.dtype, copies, on=self)
            values, vectors, converged = run(
                leading, self._matrix, entries=int(copies * p * width), k=k
            )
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
    def _factorize(self) -> Factored:
        *batch, p, width = self._result.band.shape
        parts = band_placement(self._result.band).parts()
        copies = 1 + entries_per_row(p, width, sizes.for_arrays(self)) / width
        memory.require_band(tuple(batch), p, width, self.dtype, copies / parts, on=self)
        return run(factor_of, self._matrix, entries=int(p * width * copies))

    def is_positive_definite(self) -> Array:
        """Whether the estimate is positive definite to working precision, without its loadings."""
        return self._factorize()[0].definite

    def cholesky(self) -> Cholesky:
        """Factor the estimate once, to solve, score or sample many times."""
        root, update = self._factorize()
        if not is_traced(root.definite) and not (definite := to_host(root.definite)).all():
            where = np.argwhere(~definite)[0].tolist()
            raise np.linalg.LinAlgError(
                f"The estimate{f' at {where} in the batch' if where else ''} is not positive "
                'definite. Fit with a larger shrinkage, or with lambda0="auto", which chooses '
                "one that makes it so and also copes with constant columns."
            )
        return Cholesky(self._centre, root, update, self._matrix, self._columns)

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
        return impute(self.cholesky(), X)

    def condition(self, X: Any, *, noise: Any = 0.0, mean: Any = None) -> Conditional:
        """The Gaussian given each row's entries that are not NaN: kriging, or a Kalman update.

        Rows with the same gaps share one factorisation.

        Args:
            X: Rows with NaN wherever nothing was observed.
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
        given = in_own_precision(conditional)(self.cholesky(), X, noise, mean)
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
        layout, band = self._layout, self._result.band
        if not isinstance(band, (Array, np.ndarray)) or is_traced(self):
            return f"Estimate(p={layout.p}, k0={layout.k0}, abstract)"
        others = f", shifts={layout.shifts}" * (layout.shifts > 1)
        others += "" if self._loadings is None else f", factors={self._loadings.shape[-1]}"
        others += "" if self.geometry is None else f", geometry={self.geometry}"
        return (
            f"Estimate(shape={self.shape}, lambda0={show_range(self.lambda0)}, "
            f"shrinkage={show_range(self.shrinkage)}, k0={layout.k0}{others})\n"
            f"  {count_kept(self._result.verdicts.multiplier, layout)}"
            + "; but all the weight is on the target"
            * bool(np.asarray(self.shrinkage).min() == 1)
        )


def show_range(values: Any, digits: int = 3) -> str:
    """A number, or the range of a batch of them."""
    low, high = (float(f(np.asarray(values))) for f in (np.min, np.max))
    return f"{low:.{digits}g}" if low == high else f"{low:.{digits}g} to {high:.{digits}g}"
