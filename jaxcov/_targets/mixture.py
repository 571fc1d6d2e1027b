"""From a sample to the weighted mean of some parts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._columns.geometry import Space
from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, opaque, safe_sqrt
from jaxcov._linalg.structured import Structured
from jaxcov._runtime import loops
from jaxcov._statistics import products
from jaxcov._statistics.sample import Loadings, Sample
from jaxcov._targets.family import Base, Family, traced
from jaxcov._targets.parts import Parts, family_of, tapers_of
from jaxcov._targets.tapers import Tapers

Shares = Float[Array, " parts"]


class Built(NamedTuple):
    """Every base of some parts, kept so that many weights can be tried."""

    bands: Any  # as `Tapers.store` has them
    variances: Float[Array, "bases p"]
    loadings: Loadings | None


def _bases(parts: Parts) -> tuple[list[Base], list[Base]]:
    """The distinct bases that are bands, and those that are variances."""
    bases = dict.fromkeys([Base(), *(part.base for part in parts)])
    variances = [base for base in bases if not family_of(base).tapered]
    return [base for base in bases if base not in variances], variances


def _build(sample: Sample, bases: list[Base], which: Array) -> Band:
    """``bases[which]``. With ``which`` traced, each family compiles once."""
    S, loadings, rank = sample.S, sample.loadings, traced([x.factors for x in bases], which)
    if loadings is not None and any(base.factors for base in bases):
        taken = jnp.where(jnp.arange(loadings.shape[1])[:, None] < rank, loadings.T, 0)
        S = loops.cond(
            rank > 0, lambda: sample.S - products.gram(taken, S.shape[1]), lambda: sample.S
        )

    def by(family: Family, *others: Family) -> Band:
        own = [base for base in bases if family_of(base) is family]
        place = traced([own.index(base) if base in own else -1 for base in bases], which)
        build = functools.partial(family.build, S, sample, own, place)
        return loops.cond(place >= 0, build, lambda: by(*others)) if others else build()

    return by(*dict.fromkeys(map(family_of, bases)))


def _variances(sample: Sample, bases: list[Base]) -> Float[Array, "bases p"]:
    sample = sample._replace(S=sample.S[:, :1])
    found = [_build(sample, [base], jnp.int32(0))[:, 0] for base in bases]
    return jnp.stack(found) if found else jnp.zeros((0, len(sample.S)), sample.S.dtype)


def _membership(parts: Parts, bases: list[Base], dtype: Any) -> NDArray[Any]:
    rows = [[part.base == base for part in parts] for base in bases]
    return np.array(rows, dtype).reshape(len(bases), len(parts))


def _completed(
    band: Band, variances: Array, loadings: Loadings | None, parts: Parts, weights: Shares
) -> Structured:
    shares = matmul(_membership(parts, _bases(parts)[1], weights.dtype), weights)
    band = banded.with_diagonal(band, band[:, 0] + jnp.sum(shares[:, None] * variances, axis=0))
    if loadings is None:
        return Structured(band)
    keeps = [[j < part.base.factors for part in parts] for j in range(loadings.shape[1])]
    return Structured(
        band, loadings * safe_sqrt(matmul(np.array(keeps, weights.dtype), weights))[None, :]
    )


def _shares(parts: Parts, tapers: Tapers, weights: Shares) -> Float[Array, "bases tapers"]:
    """The weight of each base that is a band, with each taper."""
    bands, places = _bases(parts)[0], {taper: k for k, taper in enumerate(tapers.tapers)}
    rows = {base: k for k, base in enumerate(bands)}
    slots = np.array(
        [rows.get(x.base, len(bands)) * len(places) + places[x.taper] for x in parts], np.int32
    )
    sums = jax.ops.segment_sum(weights, opaque(jnp.asarray(slots)), (len(bands) + 1) * len(places))
    return sums.reshape(-1, len(places))[:-1]


def _within_tapers(sample: Sample, parts: Parts) -> tuple[Sample, Tapers]:
    tapers = tapers_of(parts, sample.space, len(sample.S))
    return sample._replace(S=sample.S[:, : tapers.width], space=tapers.space), tapers


def build_all(sample: Sample, parts: Parts, most: Array) -> tuple[Built, Float[Array, "parts p"]]:
    """The bases of these parts, and the main diagonal of each part.

    A base whose variances exceed the ``most`` is kept as zeros, so that it cannot overflow.
    """
    (sample, tapers), (bands, variances) = _within_tapers(sample, parts), _bases(parts)

    def one(which: Array) -> tuple[Band, Array]:
        band = _build(sample, bands, which)
        return jnp.where(jnp.any(band[:, 0] > most), 0, band), band[:, 0]

    (stack, own), pooled = lax.map(one, jnp.arange(len(bands))), _variances(sample, variances)
    too_large, bases = jnp.any(pooled > most[None, :], axis=1, keepdims=True), [*bands, *variances]
    built = Built(tapers.store(stack), jnp.where(too_large, 0, pooled), sample.loadings)
    return built, jnp.concatenate([own, pooled])[np.array([bases.index(x.base) for x in parts])]


def blend(built: Built, space: Space | None, parts: Parts, weights: Shares) -> Structured:
    """The weighted sum of the parts."""
    tapers = tapers_of(parts, space, built.variances.shape[1])
    band = tapers.blend(built.bands, _shares(parts, tapers, weights))
    return _completed(band, built.variances, built.loadings, parts, weights)


def mix(sample: Sample, parts: Parts, weights: Shares) -> Structured:
    """`blend` of `build_all`, holding one base at a time."""
    (sample, tapers), (bands, variances) = _within_tapers(sample, parts), _bases(parts)

    def add(total: Band, base: tuple[Array, Array]) -> tuple[Band, None]:
        which, profile = base
        return total + tapers.apply(_build(sample, bands, which), profile), None

    steps = jnp.arange(len(bands)), tapers.profiles(_shares(parts, tapers, weights))
    band, _ = loops.scan(add, jnp.zeros_like(sample.S), steps)
    return _completed(band, _variances(sample, variances), sample.loadings, parts, weights)
