"""The largest eigenvalues of a `BandMatrix` matrix and their vectors, in time linear in ``p``.

Block Lanczos with restarts: a few products extend the best vectors so far to a larger subspace, in
which the best are picked again. JAX's LOBPCG refuses small matrices, and its batched LAPACK calls
can deadlock a CPU. A small matrix is decomposed whole.

Either method works in stages. If the wanted eigenvalues span more than one stage can resolve, the
dominant ones are locked, as `deflation` describes, and the next stage sees only the rest.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._linalg import banded, deflation, lapack
from jaxcov._linalg.band_cholesky import Vectors
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.banded import Band
from jaxcov._linalg.deflation import Product
from jaxcov._linalg.lapack import Eigensystem
from jaxcov._linalg.numerics import fixed_noise, magnitude, matmul, nonzero, symmetrize
from jaxcov._runtime import loops

_SPARE = 6  # vectors carried beyond those wanted
_STEPS = 6  # products in a round
_ROUNDS = 100  # the most in a stage
_STAGES = 16  # each spans three digits or more
# The residual accepted, relative to the eigenvalue, by bytes in a float.
_TOLERANCE = {4: 1e-4, 8: 1e-8}
# What a product loses, in roundings.
_ROUNDINGS = 20


class Leading(NamedTuple):
    """The largest eigenvalues, falling; their vectors; and whether they can be trusted."""

    values: Array
    vectors: Vectors
    converged: Array


class _Found(NamedTuple):
    """Eigenvectors, and whether the search for them came to its end."""

    vectors: Vectors
    converged: Array


def basis_size(p: int, k: int) -> int:
    """How many vectors are held; ``p`` if the dense matrix is as cheap."""
    size = (k + _SPARE) * (_STEPS + 1)
    return size if p > max(3 * size, 512) else p


def _with_loadings(by_band: Product, loadings: Vectors | None) -> Product:
    """The product with the whole matrix. In a sum with large loadings, the band would be lost."""
    if loadings is None:
        return by_band
    return lambda V: by_band(V) + matmul(loadings, matmul(V.T, loadings).T)


def _orthonormal(W: Vectors, basis: Vectors, noise: Vectors, free: Product) -> Vectors:
    """``W`` made orthonormal, orthogonal to a basis, and ``free`` of the locked vectors.

    Noise fills what that leaves empty.
    """
    eps = jnp.finfo(W.dtype).eps

    def once(_: Array, W: Vectors) -> Vectors:
        W = free(W - matmul(basis, matmul(W.T, basis).T))
        W *= banded.inverse_scale(jnp.sum(W * W, axis=0))[None, :]
        values, vectors = lapack.eigh(matmul(W.T, W))
        # Turning back moves each vector least, so that a dominant one is not mixed into the rest.
        scaled = vectors * lax.rsqrt(jnp.maximum(values, 10 * eps))[None, :]
        return matmul(W, matmul(scaled, vectors.T))

    start = W * banded.inverse_scale(jnp.mean(W * W, axis=0))[None, :] + eps * noise
    return loops.fori_loop(3, once, start)


class _Refinement(NamedTuple):
    values: Array
    vectors: Array
    settled: Array


def _best_in_subspace(projected: Array) -> Eigensystem:
    """`lapack.eigh`, repeated for the small eigenvalues that a dominant one leaves to rounding.

    Each pass settles those that it finds with three quarters of their digits.
    """
    size = len(projected)
    dtype = projected.dtype

    def refine(_: Array, state: _Refinement) -> _Refinement:
        values, U, settled = state
        rest = jnp.where(settled[:, None] | settled[None, :], 0, matmul(U.T, matmul(projected, U)))
        # Smaller values stand in for the settled ones, and keep their order.
        places = 2 * jnp.sign(values) + jnp.linspace(0, 1, size, dtype=dtype)
        stand_ins = jnp.where(settled, size * magnitude(rest) * places, 0)
        found, turn = lapack.eigh(symmetrize(rest) + jnp.diag(stand_ins))
        sizes = jnp.where(settled, 0, jnp.abs(found))
        large = sizes > jnp.finfo(dtype).eps ** 0.25 * jnp.max(sizes)
        return _Refinement(jnp.where(settled, values, found), matmul(U, turn), settled | large)

    start = _Refinement(
        values=jnp.zeros(size, dtype),
        vectors=jnp.eye(size, dtype=dtype),
        settled=jnp.zeros(size, bool),
    )
    end = loops.fori_loop(4, refine, start)
    return Eigensystem(end.values, end.vectors)


def _is_dominant(sizes: Array, largest: Array) -> Array:
    """Whether a rounding of the ``largest`` eigenvalue is within the tolerance for these sizes."""
    return _TOLERANCE[sizes.dtype.itemsize] * sizes >= jnp.finfo(sizes.dtype).eps * largest


def _is_large(values: Array, V: Vectors, image: Vectors, scales: Array) -> Array:
    """Whether each residual is large beside its own eigenvalue, and is more than rounding.

    ``scales`` are the sizes of the terms that each column of the ``image`` is a sum of.
    """
    rounding = _ROUNDINGS * jnp.finfo(V.dtype).eps
    residuals = image - V * values[None, :]
    # A vector is orthogonal to another only up to rounding, which the other's eigenvalue magnifies.
    leak = rounding * jnp.abs(values)[:, None]
    residuals -= matmul(V, jnp.clip(matmul(V.T, residuals), -leak, leak))
    floor = rounding * (scales + jnp.max(leak))
    allowed = jnp.maximum(_TOLERANCE[V.dtype.itemsize] * jnp.abs(values), floor)
    return jnp.linalg.norm(residuals, axis=0) > allowed


class _Subspace(NamedTuple):
    """An orthonormal basis, the matrix within it, and the block that will extend it."""

    basis: Vectors
    projected: Array
    following: Vectors


class _Round(NamedTuple):
    """The best that Lanczos has found after so many rounds.

    Attributes:
        vectors: Those of the ``values``, and the spare ones.
        largest: The size of the largest eigenvalue, which may be a negative one.
        out_of_reach: Which wanted values are lost in a rounding of the largest.
        converged: Whether all the other wanted ones have been found.
    """

    number: Array
    values: Array
    vectors: Vectors
    largest: Array
    out_of_reach: Array
    converged: Array


def _lanczos(times: Product, free: Product, variances: Array, width: int, wanted: Array) -> _Round:
    """The leading eigenpairs of a product, of which the ``wanted`` ones must converge.

    The search stays among the vectors that ``free`` projects onto. ``variances`` and ``width`` are
    those of the band within the product, and tell its rounding.
    """
    p = len(variances)
    k = len(wanted)
    dtype = variances.dtype
    block = k + _SPARE
    size = basis_size(p, k)
    noise = fixed_noise(p, block, dtype)

    def extend(step: Array, space: _Subspace) -> _Subspace:
        W = _orthonormal(space.following, space.basis, jnp.roll(noise, step, axis=0), free)
        basis = lax.dynamic_update_slice_in_dim(space.basis, W, step * block, axis=1)
        image = times(W)
        rows = matmul(image.T, basis)
        projected = lax.dynamic_update_slice_in_dim(space.projected, rows, step * block, axis=0)
        return _Subspace(basis, projected, following=image)

    def restart(last: _Round) -> _Round:
        empty = _Subspace(jnp.zeros((p, size), dtype), jnp.zeros((size, size), dtype), last.vectors)
        space = loops.fori_loop(_STEPS + 1, extend, empty)
        best = _best_in_subspace(symmetrize(space.projected.T))
        values = jnp.flip(best.values)[:k]
        V = matmul(space.basis, jnp.flip(best.vectors, axis=1)[:, :block])
        largest = jnp.max(jnp.abs(best.values))
        scales = deflation.own_scales(variances, V[:, :k])
        is_lost = jnp.maximum(jnp.abs(values), scales) < jnp.finfo(dtype).eps * largest
        is_large = _is_large(values, V[:, :k], times(V)[:, :k], width**0.5 * scales)
        return _Round(
            number=last.number + 1,
            values=values,
            vectors=V,
            largest=largest,
            out_of_reach=wanted & is_lost,
            converged=~jnp.any(wanted & ~is_lost & is_large),
        )

    start = _Round(
        number=jnp.int32(0),
        values=jnp.zeros(k, dtype),
        vectors=noise,
        largest=jnp.zeros((), dtype),
        out_of_reach=jnp.zeros(k, bool),
        converged=jnp.bool_(False),
    )
    return loops.while_loop(lambda last: ~last.converged & (last.number < _ROUNDS), restart, start)


class _LanczosStage(NamedTuple):
    """The vectors after so many stages, of which the first ``locked_count`` are locked."""

    number: Array
    vectors: Vectors
    locked_count: Array
    converged: Array
    goes_on: Array


def _by_iteration(matrix: BandMatrix, k: int) -> _Found:
    """The ``k`` leading vectors, by stages of Lanczos."""
    band, loadings = matrix
    p, width = band.shape
    times = _with_loadings(banded.product_with(band, often=True), loadings)
    positions = jnp.arange(k, dtype=np.int32)

    def stage(last: _LanczosStage) -> _LanczosStage:
        was_locked = positions < last.locked_count
        locked = jnp.where(was_locked[None, :], last.vectors, 0)

        def free(V: Vectors) -> Vectors:
            return loops.cond(
                last.locked_count > 0, lambda: deflation.without(locked, V), lambda: V
            )

        # What is left is scaled up, or its squares would vanish.
        unit = magnitude(free(times(free(fixed_noise(p, 1, band.dtype)))))
        found = _lanczos(
            times=lambda V: free(times(V)) / unit,
            free=free,
            variances=band[:, 0] / unit,
            width=width,
            wanted=positions < k - last.locked_count,
        )
        V = found.vectors[:, :k]

        is_unfinished = jnp.any(found.out_of_reach)
        chosen = is_unfinished & _is_dominant(found.values, found.largest)
        lock = functools.partial(deflation.lock, times, locked, V, found.values * unit, chosen)
        polished = loops.cond(is_unfinished, lock, lambda: V)
        vectors = jnp.where(chosen[None, :], polished, V)
        return _LanczosStage(
            number=last.number + 1,
            vectors=jnp.where(
                was_locked[None, :], locked, jnp.roll(vectors, last.locked_count, axis=1)
            ),
            locked_count=last.locked_count + jnp.sum(chosen, dtype=np.int32),
            converged=found.converged & ~is_unfinished,
            goes_on=found.converged & jnp.any(chosen),
        )

    start = _LanczosStage(
        number=jnp.int32(0),
        vectors=jnp.zeros((p, k), band.dtype),
        locked_count=jnp.int32(0),
        converged=jnp.bool_(False),
        goes_on=jnp.bool_(True),
    )
    end = loops.while_loop(lambda last: last.goes_on & (last.number < _STAGES), stage, start)
    return _Found(end.vectors, end.converged)


class _DenseStage(NamedTuple):
    """All eigenpairs after so many stages, and which of them are locked."""

    number: Array
    values: Array
    vectors: Vectors
    is_locked: Array

    @property
    def largest(self) -> Array:
        """The size of the largest eigenvalue that is not locked."""
        return jnp.max(jnp.where(self.is_locked, 0, jnp.abs(self.values)))

    def top(self, k: int) -> Array:
        """Where the ``k`` leading pairs are."""
        return jnp.flip(jnp.argsort(self.values, stable=True))[:k]


def _by_decomposition(matrix: BandMatrix, k: int) -> _Found:
    """The ``k`` leading vectors, by stages of dense decompositions."""
    band, loadings = matrix
    dense_band = banded.to_dense(band)
    times = _with_loadings(functools.partial(matmul, dense_band), loadings)
    identity = jnp.eye(len(band), dtype=band.dtype)

    def is_unfinished(last: _DenseStage) -> Array:
        sizes = jnp.maximum(jnp.abs(last.values), deflation.own_scales(band[:, 0], last.vectors))
        is_known = last.is_locked | _is_dominant(sizes, last.largest) | jnp.isnan(sizes)
        return ~jnp.all(is_known[last.top(k)])

    def stage(last: _DenseStage) -> _DenseStage:
        chosen = ~last.is_locked & _is_dominant(jnp.abs(last.values), last.largest)
        locked = jnp.where(last.is_locked[None, :], last.vectors, 0)
        locked += deflation.lock(times, locked, last.vectors, last.values, chosen)
        is_locked = last.is_locked | chosen
        free = deflation.without(locked, jnp.where(is_locked[None, :], 0, last.vectors))

        # The locked pairs go first, and a value below all others keeps their places.
        order = jnp.argsort(~is_locked, stable=True)
        is_locked = is_locked[order]
        free = free[:, order]
        rest = symmetrize(matmul(free.T, deflation.without(locked, times(free))))
        below_all = -2 * nonzero(jnp.max(jnp.sum(jnp.abs(rest), axis=0)))
        values, turn = lapack.eigh(rest + jnp.where(is_locked[None, :], below_all * identity, 0))
        return _DenseStage(
            number=last.number + 1,
            values=jnp.where(is_locked, last.values[order], values),
            vectors=jnp.where(is_locked[None, :], locked[:, order], matmul(free, turn)),
            is_locked=is_locked,
        )

    whole = dense_band if loadings is None else dense_band + matmul(loadings, loadings.T)
    first = lapack.eigh(symmetrize(whole))
    start = _DenseStage(jnp.int32(1), first.values, first.vectors, jnp.zeros(len(band), bool))
    end = loops.while_loop(lambda last: is_unfinished(last) & (last.number < _STAGES), stage, start)
    return _Found(end.vectors[:, end.top(k)], converged=~is_unfinished(end))


def _is_beyond_precision(band: Band, V: Vectors, image: Vectors, unit: Array) -> Array:
    """Whether the float type cannot hold some eigenvalue, however well its vector was sought.

    ``image`` is the matrix times ``V``, and ``unit`` what the matrix was divided by for the search.
    """
    floats = jnp.finfo(V.dtype)
    variances = band[:, 0]
    projected = jnp.abs(matmul(V.T, image))
    sizes = jnp.diagonal(projected)
    scales = deflation.own_scales(variances, V)

    # Beside a dominant factor, the rounding of a vector's entries brings in some of its eigenvalue.
    held = jnp.maximum(sizes, scales)
    is_far_above = sizes[:, None] > held[None, :] / floats.eps
    brought_in = jnp.where(is_far_above, projected * (projected / nonzero(sizes)[:, None]), 0)
    is_mixed = jnp.sum(brought_in, axis=0) > 10 * _TOLERANCE[V.dtype.itemsize] * held

    # A value that is mostly rounding stands for zero, unless it can outrank another column's.
    rounding = floats.eps * scales + floats.tiny / floats.eps * unit
    least = deflation.least_variance(variances)
    is_spurious = (rounding > 0.01 * sizes) & (rounding > least) & (least > 0)
    return jnp.any(is_mixed | is_spurious)


def leading(band: Band, loadings: Vectors | None, *, k: int) -> Leading:
    """The ``k`` largest eigenvalues of ``band + loadings @ loadings.T``, and their vectors."""
    unit = magnitude(band)
    scaled_loadings = None
    if loadings is not None:
        unit += magnitude(loadings) ** 2
        scaled_loadings = loadings * lax.rsqrt(unit)
    scaled = lax.stop_gradient(BandMatrix(band / unit, scaled_loadings))
    search = _by_iteration if basis_size(len(band), k) < len(band) else _by_decomposition
    V, converged = search(scaled, k)

    image = BandMatrix(band, loadings).times(V)
    converged &= ~_is_beyond_precision(lax.stop_gradient(band), V, lax.stop_gradient(image), unit)
    values = jnp.sum(V * image, axis=0)
    order = jnp.argsort(-values, stable=True)  # which rounding may have changed among equals
    values = values[order]
    V = V[:, order]
    V *= jnp.where(jnp.max(V, axis=0) < -jnp.min(V, axis=0), -1, 1).astype(V.dtype)[None, :]
    # These powers of zero make the derivatives that were left out infinite, where they would be
    # silently wrong: the vectors' first, and the values' second.
    zeros = values - lax.stop_gradient(values)
    return Leading(values + zeros**1.5, V + jnp.sqrt(zeros)[None, :], converged)
