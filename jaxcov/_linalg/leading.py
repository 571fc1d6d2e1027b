"""Computes the leading eigenpairs of a band plus low-rank matrix, in time linear in ``p``.

The method is restarted block Lanczos. A few matrix products extend the current approximate
eigenvectors to a larger subspace, from which the Rayleigh-Ritz method selects new approximations. A
small matrix gets a dense eigendecomposition instead. JAX's LOBPCG is not used, because it rejects
small matrices and its batched LAPACK calls can deadlock on a CPU.

Both methods work in stages. If the requested eigenvalues span more orders of magnitude than one
stage can resolve, the dominant eigenvectors are locked (projected out, as `deflation` describes),
and the next stage works on the remaining matrix.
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

_EXTRA_VECTORS = 6  # the number of vectors iterated in addition to those requested
_STEPS = 6  # the number of times the subspace is extended between restarts
_ROUNDS = 100  # the maximum number of restarts in a stage
_STAGES = 16  # the maximum number of stages; each covers at least three orders of magnitude
# The largest accepted residual, relative to the eigenvalue, keyed by the dtype's size in bytes.
_TOLERANCE = {4: 1e-4, 8: 1e-8}
# The rounding error of a matrix product, as a multiple of machine epsilon.
_PRODUCT_ERROR = 20


class Leading(NamedTuple):
    """The largest eigenvalues in descending order, their eigenvectors, and a convergence flag."""

    values: Array
    vectors: Vectors
    converged: Array


class _Found(NamedTuple):
    """The eigenvectors that a solver computed, and whether the solver converged."""

    vectors: Vectors
    converged: Array


def basis_size(p: int, k: int) -> int:
    """Return the number of basis vectors needed to find ``k`` eigenpairs of a ``p x p`` matrix.

    The result is ``p`` if a dense eigendecomposition is as cheap as the Lanczos method.
    """
    size = (k + _EXTRA_VECTORS) * (_STEPS + 1)
    return size if p > max(3 * size, 512) else p


def _with_loadings(by_band: Product, loadings: Vectors | None) -> Product:
    """Return a function that computes ``by_band(V) + loadings @ loadings.T @ V``.

    The two terms are applied separately. If the matrices were added first, large loadings would
    make the band's entries disappear in rounding error.
    """
    if loadings is None:
        return by_band
    return lambda V: by_band(V) + matmul(loadings, matmul(V.T, loadings).T)


def _orthonormal(W: Vectors, basis: Vectors, noise: Vectors, deflate: Product) -> Vectors:
    """Orthonormalise the columns of ``W``, and make them orthogonal to the columns of ``basis``.

    The function ``deflate`` projects out the eigenvectors that the solver has already found. A tiny
    multiple of ``noise`` is added first, to supply new directions if the projected columns are
    linearly dependent.
    """
    eps = jnp.finfo(W.dtype).eps

    def once(_: Array, W: Vectors) -> Vectors:
        W = deflate(W - matmul(basis, matmul(W.T, basis).T))
        W *= banded.inverse_scale(jnp.sum(W * W, axis=0))[None, :]
        values, vectors = lapack.eigh(matmul(W.T, W))
        # Symmetric orthogonalisation changes each vector as little as possible, so that a dominant
        # vector is not mixed into the others.
        scaled = vectors * lax.rsqrt(jnp.maximum(values, 10 * eps))[None, :]
        return matmul(W, matmul(scaled, vectors.T))

    start = W * banded.inverse_scale(jnp.mean(W * W, axis=0))[None, :] + eps * noise
    return loops.fori_loop(3, once, start)


class _Refinement(NamedTuple):
    values: Array
    vectors: Array
    is_final: Array


def _refined_eigh(projected: Array) -> Eigensystem:
    """Compute the eigendecomposition of a small matrix, with accurate small eigenvalues.

    A single call of `lapack.eigh` loses the small eigenvalues in the rounding error of a dominant
    one. The decomposition is therefore repeated. Each pass fixes the eigenvalues that have at least
    three quarters of their digits correct, and the next pass works on the others.
    """
    size = len(projected)
    dtype = projected.dtype

    def refine(_: Array, state: _Refinement) -> _Refinement:
        values, U, is_final = state
        remainder = jnp.where(
            is_final[:, None] | is_final[None, :], 0, matmul(U.T, matmul(projected, U))
        )
        # Replace the converged eigenvalues by smaller placeholders that sort in the same order.
        places = 2 * jnp.sign(values) + jnp.linspace(0, 1, size, dtype=dtype)
        placeholders = jnp.where(is_final, size * magnitude(remainder) * places, 0)
        found, rotation = lapack.eigh(symmetrize(remainder) + jnp.diag(placeholders))
        sizes = jnp.where(is_final, 0, jnp.abs(found))
        large = sizes > jnp.finfo(dtype).eps ** 0.25 * jnp.max(sizes)
        return _Refinement(
            jnp.where(is_final, values, found), matmul(U, rotation), is_final | large
        )

    start = _Refinement(
        values=jnp.zeros(size, dtype),
        vectors=jnp.eye(size, dtype=dtype),
        is_final=jnp.zeros(size, bool),
    )
    end = loops.fori_loop(4, refine, start)
    return Eigensystem(end.values, end.vectors)


def _is_dominant(sizes: Array, largest: Array) -> Array:
    """Return whether eigenvalues of magnitude ``sizes`` are resolved next to the ``largest`` one.

    The condition is ``eps * largest <= tolerance * sizes``, where ``eps`` is machine epsilon.
    """
    return _TOLERANCE[sizes.dtype.itemsize] * sizes >= jnp.finfo(sizes.dtype).eps * largest


def _has_large_residual(values: Array, V: Vectors, image: Vectors, scales: Array) -> Array:
    """Return whether each approximate eigenpair has a residual that is too large to accept.

    A residual is too large if it exceeds both the tolerance, relative to its eigenvalue, and the
    expected rounding error. ``image`` is the matrix times ``V``. ``scales`` gives the magnitude of
    the terms that were summed to form each column of ``image``.
    """
    rounding = _PRODUCT_ERROR * jnp.finfo(V.dtype).eps
    residuals = image - V * values[None, :]
    # Two vectors are orthogonal only up to rounding error. That error enters the residual of one
    # multiplied by the eigenvalue of the other, so it is discounted.
    leak = rounding * jnp.abs(values)[:, None]
    residuals -= matmul(V, jnp.clip(matmul(V.T, residuals), -leak, leak))
    floor = rounding * (scales + jnp.max(leak))
    allowed = jnp.maximum(_TOLERANCE[V.dtype.itemsize] * jnp.abs(values), floor)
    return jnp.linalg.norm(residuals, axis=0) > allowed


class _Subspace(NamedTuple):
    """The state of block Lanczos while it builds a Krylov subspace.

    Attributes:
        basis: An orthonormal basis of the subspace.
        projected: The matrix projected onto that basis.
        next_block: The vectors that will extend the basis in the next step.
    """

    basis: Vectors
    projected: Array
    next_block: Vectors


class _Round(NamedTuple):
    """The approximate eigenpairs after a restart of block Lanczos.

    Attributes:
        number: The number of restarts so far.
        values: The approximate leading eigenvalues.
        vectors: The eigenvectors for ``values``, followed by a few extra vectors.
        largest: The largest absolute value of any eigenvalue, including the negative ones.
        unresolved: Which requested eigenvalues are smaller than the rounding error of ``largest``.
        converged: Whether all the other requested eigenvalues have converged.
    """

    number: Array
    values: Array
    vectors: Vectors
    largest: Array
    unresolved: Array
    converged: Array


def _lanczos(
    times: Product, deflate: Product, variances: Array, width: int, wanted: Array
) -> _Round:
    """Compute the leading eigenpairs of a symmetric linear operator by restarted block Lanczos.

    Args:
        times: A function that multiplies the operator by a set of column vectors.
        deflate: A projection onto the subspace to search.
        variances: The diagonal of the operator's band matrix, used to estimate rounding error.
        width: The number of stored diagonals of that band matrix, used for the same estimate.
        wanted: For each eigenpair to compute, whether it is required to converge.
    """
    p = len(variances)
    k = len(wanted)
    dtype = variances.dtype
    block = k + _EXTRA_VECTORS
    size = basis_size(p, k)
    noise = fixed_noise(p, block, dtype)

    def extend(step: Array, space: _Subspace) -> _Subspace:
        W = _orthonormal(space.next_block, space.basis, jnp.roll(noise, step, axis=0), deflate)
        basis = lax.dynamic_update_slice_in_dim(space.basis, W, step * block, axis=1)
        image = times(W)
        rows = matmul(image.T, basis)
        projected = lax.dynamic_update_slice_in_dim(space.projected, rows, step * block, axis=0)
        return _Subspace(basis, projected, next_block=image)

    def restart(last: _Round) -> _Round:
        empty = _Subspace(jnp.zeros((p, size), dtype), jnp.zeros((size, size), dtype), last.vectors)
        space = loops.fori_loop(_STEPS + 1, extend, empty)
        best = _refined_eigh(symmetrize(space.projected.T))
        values = jnp.flip(best.values)[:k]
        V = matmul(space.basis, jnp.flip(best.vectors, axis=1)[:, :block])
        largest = jnp.max(jnp.abs(best.values))
        scales = deflation.own_scales(variances, V[:, :k])
        is_lost = jnp.maximum(jnp.abs(values), scales) < jnp.finfo(dtype).eps * largest
        is_large = _has_large_residual(values, V[:, :k], times(V)[:, :k], width**0.5 * scales)
        return _Round(
            number=last.number + 1,
            values=values,
            vectors=V,
            largest=largest,
            unresolved=wanted & is_lost,
            converged=~jnp.any(wanted & ~is_lost & is_large),
        )

    start = _Round(
        number=jnp.int32(0),
        values=jnp.zeros(k, dtype),
        vectors=noise,
        largest=jnp.zeros((), dtype),
        unresolved=jnp.zeros(k, bool),
        converged=jnp.bool_(False),
    )
    return loops.while_loop(lambda last: ~last.converged & (last.number < _ROUNDS), restart, start)


class _LanczosStage(NamedTuple):
    """The state of the Lanczos eigensolver after ``number`` stages of deflation.

    Each stage finds the dominant eigenvectors that remain. The first ``locked_count`` columns of
    ``vectors`` are final, and are projected out in later stages.
    """

    number: Array
    vectors: Vectors
    locked_count: Array
    converged: Array
    should_continue: Array


def _by_iteration(matrix: BandMatrix, k: int) -> _Found:
    """Compute the ``k`` leading eigenvectors of ``matrix`` by block Lanczos with deflation."""
    band, loadings = matrix
    p, width = band.shape
    times = _with_loadings(banded.product_with(band, often=True), loadings)
    positions = jnp.arange(k, dtype=np.int32)

    def stage(last: _LanczosStage) -> _LanczosStage:
        was_locked = positions < last.locked_count
        locked = jnp.where(was_locked[None, :], last.vectors, 0)

        def deflate(V: Vectors) -> Vectors:
            return loops.cond(
                last.locked_count > 0, lambda: deflation.without(locked, V), lambda: V
            )

        # Rescale the deflated matrix, because squares of its entries could otherwise underflow.
        unit = magnitude(deflate(times(deflate(fixed_noise(p, 1, band.dtype)))))
        found = _lanczos(
            times=lambda V: deflate(times(V)) / unit,
            deflate=deflate,
            variances=band[:, 0] / unit,
            width=width,
            wanted=positions < k - last.locked_count,
        )
        V = found.vectors[:, :k]

        is_unfinished = jnp.any(found.unresolved)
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
            should_continue=found.converged & jnp.any(chosen),
        )

    start = _LanczosStage(
        number=jnp.int32(0),
        vectors=jnp.zeros((p, k), band.dtype),
        locked_count=jnp.int32(0),
        converged=jnp.bool_(False),
        should_continue=jnp.bool_(True),
    )
    end = loops.while_loop(
        lambda last: last.should_continue & (last.number < _STAGES), stage, start
    )
    return _Found(end.vectors, end.converged)


class _DenseStage(NamedTuple):
    """All eigenpairs of the dense eigensolver after ``number`` stages of deflation.

    Each stage finds the dominant eigenvectors that remain. ``is_locked`` marks the eigenpairs that
    are final, and are projected out in later stages.
    """

    number: Array
    values: Array
    vectors: Vectors
    is_locked: Array

    @property
    def largest(self) -> Array:
        """The largest absolute value among the eigenvalues that have not been projected out."""
        return jnp.max(jnp.where(self.is_locked, 0, jnp.abs(self.values)))

    def top(self, k: int) -> Array:
        """Return the indices of the ``k`` largest eigenvalues, with the largest first."""
        return jnp.flip(jnp.argsort(self.values, stable=True))[:k]


def _by_decomposition(matrix: BandMatrix, k: int) -> _Found:
    """Compute the ``k`` leading eigenvectors by dense eigendecompositions with deflation."""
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
        unlocked = deflation.without(locked, jnp.where(is_locked[None, :], 0, last.vectors))

        # Move the locked eigenpairs to the front. A placeholder eigenvalue below all the others
        # keeps them there when `eigh` sorts its results.
        order = jnp.argsort(~is_locked, stable=True)
        is_locked = is_locked[order]
        unlocked = unlocked[:, order]
        remainder = symmetrize(matmul(unlocked.T, deflation.without(locked, times(unlocked))))
        below_all = -2 * nonzero(jnp.max(jnp.sum(jnp.abs(remainder), axis=0)))
        values, rotation = lapack.eigh(
            remainder + jnp.where(is_locked[None, :], below_all * identity, 0)
        )
        return _DenseStage(
            number=last.number + 1,
            values=jnp.where(is_locked, last.values[order], values),
            vectors=jnp.where(is_locked[None, :], locked[:, order], matmul(unlocked, rotation)),
            is_locked=is_locked,
        )

    whole = dense_band if loadings is None else dense_band + matmul(loadings, loadings.T)
    first = lapack.eigh(symmetrize(whole))
    start = _DenseStage(jnp.int32(1), first.values, first.vectors, jnp.zeros(len(band), bool))
    end = loops.while_loop(lambda last: is_unfinished(last) & (last.number < _STAGES), stage, start)
    return _Found(end.vectors[:, end.top(k)], converged=~is_unfinished(end))


def _is_beyond_precision(band: Band, V: Vectors, image: Vectors, unit: Array) -> Array:
    """Return whether the dtype is too imprecise to resolve some of the computed eigenvalues.

    This can happen even if the solver has converged. ``V`` holds the eigenvectors, and ``image`` is
    the matrix times ``V``. ``unit`` is the scale by which the matrix was divided for the solver.
    """
    floats = jnp.finfo(V.dtype)
    variances = band[:, 0]
    projected = jnp.abs(matmul(V.T, image))
    sizes = jnp.diagonal(projected)
    scales = deflation.own_scales(variances, V)

    # Rounding errors in a vector's entries add a fraction of a dominant eigenvalue to that vector's
    # own eigenvalue.
    own_size = jnp.maximum(sizes, scales)
    is_far_above = sizes[:, None] > own_size[None, :] / floats.eps
    contamination = jnp.where(is_far_above, projected * (projected / nonzero(sizes)[:, None]), 0)
    is_mixed = jnp.sum(contamination, axis=0) > 10 * _TOLERANCE[V.dtype.itemsize] * own_size

    # An eigenvalue that is mostly rounding error is accepted as zero, unless that error exceeds the
    # smallest positive variance and could therefore outrank a true eigenvalue.
    rounding = floats.eps * scales + floats.tiny / floats.eps * unit
    least = deflation.least_variance(variances)
    is_spurious = (rounding > 0.01 * sizes) & (rounding > least) & (least > 0)
    return jnp.any(is_mixed | is_spurious)


def leading(band: Band, loadings: Vectors | None, *, k: int) -> Leading:
    """Return the ``k`` leading eigenvalues and eigenvectors of ``band + loadings @ loadings.T``."""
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
    order = jnp.argsort(-values, stable=True)  # rounding may have reordered tied eigenvalues
    values = values[order]
    V = V[:, order]
    V *= jnp.where(jnp.max(V, axis=0) < -jnp.min(V, axis=0), -1, 1).astype(V.dtype)[None, :]
    # The first derivatives of the eigenvectors and the second derivatives of the eigenvalues are
    # not implemented. Adding these powers of zero makes them infinite instead of silently wrong.
    zeros = values - lax.stop_gradient(values)
    return Leading(values + zeros**1.5, V + jnp.sqrt(zeros)[None, :], converged)
