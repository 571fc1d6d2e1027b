"""From a sample to the weighted mean of some parts."""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.numerics import matmul, safe_sqrt
from jaxcov._linalg.structured import Structured
from jaxcov._runtime import loops
from jaxcov._statistics import products
from jaxcov._statistics.sample import Loadings, Sample
from jaxcov._targets.family import Base, Family, traced
from jaxcov._targets.parts import Parts, family_of, taper

Shares = Float[Array, " parts"]


class Built(NamedTuple):
    """Every base of some parts, kept so that many weights can be tried."""

    bands: tuple[Band, ...]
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


def _profiles(parts: Parts, weights: Shares, width: int) -> Float[Array, "bases width"]:
    """What each diagonal of each base is multiplied by: its parts' tapers, added up."""
    tapers = np.array([taper(part, width) for part in parts], weights.dtype)
    return matmul(_membership(parts, _bases(parts)[0], weights.dtype) * weights[None, :], tapers)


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


def build_all(sample: Sample, parts: Parts) -> Built:
    """The bases of these parts."""
    bands, variances = _bases(parts)
    stack = lax.map(functools.partial(_build, sample, bands), jnp.arange(len(bands)))
    return Built(tuple(stack), _variances(sample, variances), sample.loadings)


def diagonals(built: Built, parts: Parts) -> Float[Array, "parts p"]:
    """The main diagonal of each part's band."""
    bases = list(itertools.chain(*_bases(parts)))
    both = jnp.concatenate([*(band[None, :, 0] for band in built.bands), built.variances])
    return both[np.array([bases.index(part.base) for part in parts])]


def blend(built: Built, parts: Parts, weights: Shares) -> Structured:
    """The weighted sum of the parts."""
    bands, variances, loadings = built
    profiles = _profiles(parts, weights, bands[0].shape[1])
    # Written out, this is one pass; a CPU is ten times slower to sum along the first axis.
    band = functools.reduce(jnp.add, (bands[k] * profiles[k : k + 1] for k in range(len(bands))))
    return _completed(band, variances, loadings, parts, weights)


def mix(sample: Sample, parts: Parts, weights: Shares) -> Structured:
    """`blend` of `build_all`, holding one base at a time."""
    bands, variances = _bases(parts)

    def add(total: Band, base: tuple[Array, Array]) -> tuple[Band, None]:
        which, profile = base
        return total + _build(sample, bands, which) * profile[None, :], None

    steps = jnp.arange(len(bands)), _profiles(parts, weights, sample.S.shape[1])
    band, _ = loops.scan(add, jnp.zeros_like(sample.S), steps)
    return _completed(band, _variances(sample, variances), sample.loadings, parts, weights)


def no_larger_than(built: Built, most: Float[Array, " p"]) -> Built:
    """With zeros for the bases whose variances exceed these, so that they cannot overflow."""
    bands = tuple(jnp.where(jnp.any(band[:, 0] > most), 0, band) for band in built.bands)
    too_large = jnp.any(built.variances > most[None, :], axis=1, keepdims=True)
    return Built(bands, jnp.where(too_large, 0, built.variances), built.loadings)
