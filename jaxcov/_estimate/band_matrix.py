"""`BandMatrix`: a `Matrix` that is stored as a band plus a few outer products."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcov._columns.geometry import Indices
from jaxcov._estimate.matrix import Diagonal, Eigenpairs, Factor, Matrix, Seen
from jaxcov._linalg import banded, conditioning, structured, woodbury
from jaxcov._linalg.band_cholesky import Triangular, Vectors
from jaxcov._linalg.conditioning import Given
from jaxcov._linalg.leading import basis_size, leading
from jaxcov._linalg.numerics import safe_sqrt
from jaxcov._linalg.sharded import dense_on_mesh
from jaxcov._linalg.structured import Factored, Structured, entries_per_row, factor_of
from jaxcov._runtime import memory, sizes
from jaxcov._runtime.batches import map_independent
from jaxcov._runtime.devices import band_placement
from jaxcov._runtime.launch import run
from jaxcov._statistics import centres
from jaxcov._statistics.centres import Centre, Rows

if TYPE_CHECKING:
    import scipy.sparse

# A dense matrix with factors is the sum of two, and is made whole on each device.
_COPIES_WITH_FACTORS = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BandMatrix(Matrix):
    """``band + loadings @ loadings.T``, where ``band[i, d]`` is entry ``(i, i + d)``."""

    band: Float[Array, "*batch p width"]
    loadings: Float[Array, "*batch p r"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        *batch, p, _ = self.band.shape
        return (*batch, p, p)

    @property
    def dtype(self) -> np.dtype:
        return self.band.dtype

    @property
    def structured(self) -> Structured:
        """The same arrays, as `_linalg` takes them."""
        return Structured(self.band, self.loadings)

    def _require_copies(self, copies: float) -> None:
        *batch, p, width = self.band.shape
        memory.require_band(tuple(batch), p, width, self.dtype, copies, on=self)

    def to_dense(self, spare_copies: int = 0) -> Float[Array, "*batch p p"]:
        *batch, p, _ = self.shape
        place = band_placement(self.band)
        if self.loadings is None:
            copies = memory.DENSE_COPIES / place.parts(place.column_axes)
        else:
            copies = _COPIES_WITH_FACTORS / place.parts()
        memory.require_dense(tuple(batch), p, self.dtype, copies + spare_copies, on=self)
        if place.mesh is not None and self.loadings is None:
            return dense_on_mesh(self.band, place)
        return run(structured.dense, self.structured, entries=2 * p**2)

    def to_sparse(self) -> "scipy.sparse.csr_array":
        import scipy.sparse

        if self.loadings is not None:
            memory.require_dense((), len(self.band), self.dtype, memory.SPARSE_COPIES, on=self)
            return scipy.sparse.csr_array(np.asarray(self.to_dense()))
        diagonals = np.asarray(self.band).T
        lower = scipy.sparse.dia_array((diagonals, -np.arange(len(diagonals))), self.shape).tocsr()
        return (lower + scipy.sparse.tril(lower, -1).T).tocsr()

    def factor(self) -> "BandFactor":
        p, width = self.band.shape[-2:]
        copies = 1 + entries_per_row(p, width, sizes.for_arrays(self)) / width
        self._require_copies(copies / band_placement(self.band).parts())
        return BandFactor(run(factor_of, self.structured, entries=int(copies * p * width)), self)

    def leading(self, k: int) -> Eigenpairs:
        p, width = self.band.shape[-2:]
        copies = 3 + 5 * basis_size(p, k) / width
        self._require_copies(copies)
        return Eigenpairs(*run(leading, self.structured, entries=int(copies * p * width), k=k))

    def selected(self, kept: Indices) -> "BandMatrix":
        beyond_band = np.searchsorted(kept, kept + np.int64(self.band.shape[-1]))
        width = int(np.max(beyond_band - np.arange(len(kept))))
        return run(_submatrix, (self,), (kept,), width=width)

    def diagonal(self) -> Diagonal:
        return structured.diagonal(self.band, self.loadings)

    def times(self, v: Vectors) -> Vectors:
        return structured.times(self.band, self.loadings, v)

    def scaled(self, factor: Array) -> Self:
        loadings = None if self.loadings is None else safe_sqrt(factor) * self.loadings
        return dataclasses.replace(self, band=factor * self.band, loadings=loadings)

    def rescaled(self, scales: Diagonal) -> Self:
        # One scale at a time, since their product may be out of range where the result is not.
        band = self.band * scales[:, None] * banded.partners(scales, self.band.shape[1])
        loadings = None if self.loadings is None else scales[:, None] * self.loadings
        return dataclasses.replace(self, band=band, loadings=loadings)

    def plus_diagonal(self, d: Diagonal) -> Self:
        return dataclasses.replace(self, band=banded.with_diagonal(self.band, self.band[:, 0] + d))

    def conditional_means(self, noise: Diagonal, rows: Rows, seen: Seen) -> Rows:
        return conditioning.expected(self.structured, noise, rows, seen)

    def conditional_variances(self, noise: Diagonal, seen: Seen) -> Rows:
        return conditioning.variances(self.structured, noise, seen)


def _submatrix(matrix: BandMatrix, kept: Array, *, width: int) -> BandMatrix:
    partner = banded.partners(kept + 1, width) - 1  # so that it is -1 past the last column
    band = banded.entries(matrix.band, kept[:, None], partner)
    return BandMatrix(band, None if matrix.loadings is None else matrix.loadings[kept])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BandFactor(Factor):
    """The `Factor` of a `BandMatrix`: its band's root, and an update for its loadings."""

    factored: Factored
    matrix: BandMatrix | None

    @property
    def definite(self) -> Bool[Array, "*batch"]:
        return self.factored.root.definite

    @property
    def _in_order(self) -> Factored:
        """The factorisation with a triangular root, which is the same on every device."""
        if isinstance(self.factored.root, Triangular):
            return self.factored
        assert self.matrix is not None
        return factor_of(self.matrix.band, self.matrix.loadings, in_order=True)

    def logdet(self) -> Array:
        return self.factored.logdet()

    def solve(self, b: Vectors) -> Vectors:
        return self.factored.solve(b).solution

    def whiten(self, x: Vectors) -> Vectors:
        root, update = self._in_order
        z = root.solve(x)
        return z if update is None else woodbury.solve_root(update, z)

    def colour(self, z: Vectors) -> Vectors:
        return self._in_order.colour(z)

    def squared_distances(self, centre: Centre, X: Rows, lost: Rows | None) -> Float[Array, " n"]:
        root, update = self.factored
        p = X.shape[1]

        def of_rows(X: Rows, lost: Rows | None) -> Array:
            return self.factored.squared_norms(centres.about(centre, X, lost).T)

        def centred_columns(left: Array, count: int) -> Rows:
            def window(x: Array) -> Array:
                return lax.dynamic_slice_in_dim(x, left, count, 1)

            return centres.about(window(centre), window(X), None if lost is None else window(lost))

        if not isinstance(root, Triangular):  # cyclic reduction holds several copies of each row
            singly = jax.tree.map(lambda x: x[:, None], (X, lost))
            return map_independent(lambda row: of_rows(*row)[0], singly, 4 * p)
        if update is None:
            return root.squared_norms(centred_columns, p)
        return of_rows(X, lost)

    def given(self, rows: Rows, seen: Seen) -> Given:
        assert self.matrix is not None
        return conditioning.condition(self.matrix.structured, self.factored, rows[:, :, None], seen)
