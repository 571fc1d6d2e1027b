"""Computes the shrinkage target from a sample, as a weighted mean of its parts.

Each part is a base matrix, such as the sample covariance, multiplied entrywise by a taper.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from jaxcov._columns.geometry import Space
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, opaque, safe_sqrt
from jaxcov._runtime import loops
from jaxcov._statistics import products
from jaxcov._statistics.sample import Loadings, Sample
from jaxcov._targets import learnt
from jaxcov._targets.family import Base, Family, value_of_base
from jaxcov._targets.parts import Parts, family_of, tapers_of
from jaxcov._targets.tapers import Tapers
from jaxcov._targets.tapers.taper import TaperShares

Shares = Float[Array, " parts"]


class Built(NamedTuple):
    """The untapered base matrices of a target, cached so that tuning can try many weights.

    A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
    term of the shrinkage target.

    Attributes:
        bands: The bases that are band matrices, in the form that `Tapers.store` returns.
        variances: The diagonals of the bases that are diagonal matrices.
        loadings: The loadings of the sample's leading principal components, if any.
    """

    bands: PyTree[Array]
    variances: Float[Array, "bases p"]
    loadings: Loadings | None


class _Bases(NamedTuple):
    """The distinct base matrices of a target, divided into band matrices and diagonal matrices.

    A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
    term of the shrinkage target.
    """

    bands: list[Base]
    variances: list[Base]


def _bases_of(parts: Parts) -> _Bases:
    """Return the distinct base matrices that the ``parts`` of a target use.

    The sample covariance is always listed first, so that there is at least one band matrix.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper.
    """
    distinct = dict.fromkeys([Base(), *(part.base for part in parts)])
    return _Bases(
        bands=[base for base in distinct if family_of(base).tapered],
        variances=[base for base in distinct if not family_of(base).tapered],
    )


def _without_factors(sample: Sample, bases: list[Base], which: Array) -> Band:
    """Subtract the principal components of ``bases[which]`` from the sample covariance band.

    ``bases`` describes the untapered matrices of the shrinkage target. Each names a number of
    leading principal components to remove, which may be zero.
    """
    if sample.loadings is None or not any(base.factors for base in bases):
        return sample.S
    rank = value_of_base([base.factors for base in bases], which)
    is_taken = jnp.arange(sample.loadings.shape[1])[:, None] < rank
    taken = jnp.where(is_taken, sample.loadings.T, 0)
    width = sample.S.shape[1]
    return loops.cond(rank > 0, lambda: sample.S - products.gram(taken, width), lambda: sample.S)


def _build(sample: Sample, bases: list[Base], which: Array) -> Band:
    """Compute the band of the base matrix ``bases[which]``.

    ``which`` is traced, so the code for each kind of base matrix is compiled only once.

    A base matrix, such as the sample covariance, is multiplied entrywise by a taper to give one
    term of the shrinkage target.
    """
    residual = _without_factors(sample, bases, which)

    def by_one_of(families: list[Family]) -> Band:
        family, *others = families
        own = [base for base in bases if family_of(base) is family]
        place = value_of_base([own.index(base) if base in own else -1 for base in bases], which)
        build = functools.partial(family.build, residual, sample, own, place)
        if not others:
            return build()
        return loops.cond(place >= 0, build, lambda: by_one_of(others))

    return by_one_of(list(dict.fromkeys(map(family_of, bases))))


def _build_variances(sample: Sample, bases: list[Base]) -> Float[Array, "bases p"]:
    """Compute the diagonal of each of the ``bases``, which must all be diagonal matrices.

    ``bases`` describes matrices of the shrinkage target, such as the mean variance times the
    identity.
    """
    if not bases:
        return jnp.zeros((0, len(sample.S)), sample.S.dtype)
    diagonal = sample._replace(S=sample.S[:, :1])
    return jnp.stack([_build(diagonal, [base], jnp.int32(0))[:, 0] for base in bases])


def _membership(parts: Parts, bases: list[Base], dtype: DTypeLike) -> np.ndarray:
    """Return a 0/1 matrix whose entry ``(i, j)`` is 1 if ``parts[j]`` uses ``bases[i]``.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper.
    """
    rows = [[part.base == base for part in parts] for base in bases]
    return np.array(rows, dtype).reshape(len(bases), len(parts))


def _with_variances_and_factors(
    band: Band, variances: Array, loadings: Loadings | None, parts: Parts, weights: Shares
) -> BandMatrix:
    """Complete the target by adding its weighted diagonal parts and low-rank factors to ``band``.

    A part is one of the matrices whose weighted mean is the shrinkage target. ``band`` is the
    weighted sum of the tapered parts.
    """
    shares = matmul(_membership(parts, _bases_of(parts).variances, weights.dtype), weights)
    band = banded.with_diagonal(band, band[:, 0] + jnp.sum(shares[:, None] * variances, axis=0))
    if loadings is None:
        return BandMatrix(band)
    keeps = [[factor < part.base.factors for part in parts] for factor in range(loadings.shape[1])]
    factor_shares = matmul(np.array(keeps, weights.dtype), weights)
    return BandMatrix(band, loadings * safe_sqrt(factor_shares)[None, :])


def _taper_shares(parts: Parts, tapers: Tapers, weights: Shares) -> TaperShares:
    """Arrange the weights of the tapered parts in a matrix indexed by base matrix and taper.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper.
    """
    rows = {base: row for row, base in enumerate(_bases_of(parts).bands)}
    columns = {taper: column for column, taper in enumerate(tapers.tapers)}
    # The weights of diagonal bases go to an extra last row, which is dropped.
    spare = len(rows)
    slots = [rows.get(part.base, spare) * len(columns) + columns[part.taper] for part in parts]
    segments = opaque(jnp.asarray(np.array(slots, np.int32)))
    sums = jax.ops.segment_sum(weights, segments, (spare + 1) * len(columns))
    return sums.reshape(-1, len(columns))[:spare]


def _within(sample: Sample, tapers: Tapers) -> Sample:
    """Truncate the sample covariance to the diagonals on which some taper is nonzero."""
    return sample._replace(S=sample.S[:, : tapers.width], space=tapers.space)


def build_all(sample: Sample, parts: Parts, most: Array) -> tuple[Built, Float[Array, "parts p"]]:
    """Compute the untapered base matrices of the ``parts``, and the main diagonal of each part.

    ``most`` is an upper limit on each column's variance. A base that exceeds it in any column is
    stored as zeros, so that it cannot cause an overflow.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper.
    """
    tapers = tapers_of(parts, sample.space, len(sample.S))
    sample = _within(sample, tapers)
    bases = _bases_of(parts)

    def band_and_diagonal(which: Array) -> tuple[Band, Array]:
        band = _build(sample, bases.bands, which)
        return jnp.where(jnp.any(band[:, 0] > most), 0, band), band[:, 0]

    bands, band_diagonals = lax.map(band_and_diagonal, jnp.arange(len(bases.bands)))
    variances = _build_variances(sample, bases.variances)
    too_large = jnp.any(variances > most[None, :], axis=1, keepdims=True)
    built = Built(tapers.store(bands), jnp.where(too_large, 0, variances), sample.loadings)

    diagonals = jnp.concatenate([band_diagonals, variances])
    in_order = [*bases.bands, *bases.variances]
    return built, diagonals[np.array([in_order.index(part.base) for part in parts])]


def blend(built: Built, space: Space | None, parts: Parts, weights: Shares) -> BandMatrix:
    """Return the weighted sum of a target's parts, from the matrices cached by `build_all`.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper.
    """
    tapers = tapers_of(parts, space, built.variances.shape[1])
    band = tapers.blend(built.bands, _taper_shares(parts, tapers, weights))
    return _with_variances_and_factors(band, built.variances, built.loadings, parts, weights)


def _mix_learnt(sample: Sample, parts: Parts, weights: Shares) -> Band:
    """Return the weighted sum of the parts with learnt tapers, without their factors.

    The parts that remove the same factors are computed together, since each walk extends the last.
    """
    ranks = sorted({part.base.factors for part in parts if part.family.is_learnt})
    membership = np.zeros((len(ranks), learnt.MAX_SQUARINGS + 1, len(parts)), weights.dtype)
    for i, part in enumerate(parts):
        if part.family.is_learnt:
            membership[ranks.index(part.base.factors), learnt.squarings_of(part.base), i] = 1
    longest = [int(np.flatnonzero(used.any(axis=1)).max()) for used in membership]

    def add(total: Band, step: tuple[Array, Array]) -> tuple[Band, None]:
        which, own_weights = step
        residual = _without_factors(sample, [Base(factors=rank) for rank in ranks], which)
        squarings = value_of_base(longest, which)
        return total + learnt.tapered(residual, sample, own_weights, squarings), None

    steps = (jnp.arange(len(ranks)), matmul(membership, weights))
    total, _ = loops.scan(add, jnp.zeros_like(sample.S), steps)
    return total


def mix(sample: Sample, parts: Parts, weights: Shares) -> BandMatrix:
    """Compute the weighted sum of a target's parts directly from a sample.

    A part is one term of the shrinkage target. It is a base matrix, such as the sample covariance,
    multiplied entrywise by a taper. Only one base matrix is in memory at a time.
    """
    tapers = tapers_of(parts, sample.space, len(sample.S))
    sample = _within(sample, tapers)
    bases = _bases_of(parts)

    is_learnt = np.array([family_of(base).is_learnt for base in bases.bands])
    others = list(itertools.compress(bases.bands, ~is_learnt))

    def add(total: Band, step: tuple[Array, Array]) -> tuple[Band, None]:
        which, profile = step
        return total + tapers.apply(_build(sample, others, which), profile), None

    shares = _taper_shares(parts, tapers, weights)
    band = jnp.zeros_like(sample.S)
    if is_learnt.any():
        band = _mix_learnt(sample, parts, weights)
        shares = shares[np.flatnonzero(~is_learnt)]
    band, _ = loops.scan(add, band, (jnp.arange(len(others)), tapers.profiles(shares)))
    variances = _build_variances(sample, bases.variances)
    return _with_variances_and_factors(band, variances, sample.loadings, parts, weights)
