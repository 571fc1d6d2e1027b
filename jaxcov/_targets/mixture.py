"""From a sample covariance to the weighted mean of some parts."""

import functools
import itertools
from collections.abc import Callable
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
from jaxcov._runtime.tracing import Size
from jaxcov._statistics import products
from jaxcov._targets.factors import Loadings
from jaxcov._targets.parts import VARIANCES, Base, Parts, taper
from jaxcov._targets.pooled import pool
from jaxcov._targets.variances import constant_columns, mean_variance

VARIANCE_FAMILIES = {
    "mean variance": mean_variance,
    "constant columns": constant_columns,
}

Weights = Float[Array, " parts"]


class Ingredients(NamedTuple):
    """Every base of some parts, kept so that many weights can be tried."""

    bands: tuple[Band, ...]
    variances: Float[Array, "families p"]
    components: Loadings | None


def _bases(parts: Parts) -> tuple[list[Base], list[Base]]:
    """The distinct bases that are bands, and those that are variances."""
    bases = dict.fromkeys([Base(), *(part.base for part in parts)])
    variances = [base for base in bases if base.family in VARIANCES]
    return [base for base in bases if base not in variances], variances


def _band_maker(
    S: Band, components: Loadings | None, p: Size, bases: list[Base]
) -> tuple[Callable[[Array], Band], Array]:
    """One function for all the bases, so that it compiles once, and its argument for each."""
    longest = max(base.span for base in bases)
    least = 1000 * jnp.finfo(S.dtype).eps * S[:, 0]

    def make(recipe: Array) -> Band:
        on_correlation, span, factors = recipe
        rest = S
        if components is not None:
            taken = jnp.where(jnp.arange(components.shape[1])[:, None] < factors, components.T, 0)
            rest = loops.cond(factors > 0, lambda: S - products.gram(taken, S.shape[1]), lambda: S)
        if not longest:
            return rest
        return loops.cond(
            span > 0, lambda: pool(rest, least, on_correlation > 0, span, p, longest), lambda: rest
        )

    recipes = [(base.family == "correlation", base.span, base.factors) for base in bases]
    return make, jnp.asarray(recipes, jnp.int32)


def _variances(S: Band, p: Size, bases: list[Base]) -> Float[Array, "families p"]:
    found = [VARIANCE_FAMILIES[base.family](S[:, 0], p) for base in bases]
    return jnp.stack(found) if found else jnp.zeros((0, len(S)), S.dtype)


def _membership(parts: Parts, bases: list[Base], dtype: Any) -> NDArray[Any]:
    rows = [[part.base == base for part in parts] for base in bases]
    return np.array(rows, dtype).reshape(len(bases), len(parts))


def _profiles(parts: Parts, weights: Weights, width: int) -> Float[Array, "bases width"]:
    """What each diagonal of each base is multiplied by: its parts' tapers, added up."""
    tapers = np.array([taper(part, width) for part in parts], weights.dtype)
    return matmul(_membership(parts, _bases(parts)[0], weights.dtype) * weights[None, :], tapers)


def _completed(
    band: Band, variances: Array, components: Loadings | None, parts: Parts, weights: Weights
) -> Structured:
    shares = matmul(_membership(parts, _bases(parts)[1], weights.dtype), weights)
    band = banded.with_diagonal(band, band[:, 0] + jnp.sum(shares[:, None] * variances, axis=0))
    if components is None:
        return Structured(band)
    keeps = [[j < part.base.factors for part in parts] for j in range(components.shape[1])]
    return Structured(
        band, components * safe_sqrt(matmul(np.array(keeps, weights.dtype), weights))[None, :]
    )


def prepare(S: Band, components: Loadings | None, p: Size, parts: Parts) -> Ingredients:
    """The bases of these parts."""
    bands, variances = _bases(parts)
    stack = lax.map(*_band_maker(S, components, p, bands))
    return Ingredients(tuple(stack), _variances(S, p, variances), components)


def diagonals(ingredients: Ingredients, parts: Parts) -> Float[Array, "parts p"]:
    """The main diagonal of each part's band."""
    bases = list(itertools.chain(*_bases(parts)))
    both = jnp.concatenate(
        [*(band[None, :, 0] for band in ingredients.bands), ingredients.variances]
    )
    return both[np.array([bases.index(part.base) for part in parts])]


def blend(ingredients: Ingredients, parts: Parts, weights: Weights) -> Structured:
    """The weighted sum of the parts."""
    bands, variances, components = ingredients
    profiles = _profiles(parts, weights, bands[0].shape[1])
    # Written out, this is one pass; a CPU is ten times slower to sum along the first axis.
    band = functools.reduce(jnp.add, (bands[k] * profiles[k : k + 1] for k in range(len(bands))))
    return _completed(band, variances, components, parts, weights)


def mix(
    S: Band, components: Loadings | None, p: Size, parts: Parts, weights: Weights
) -> Structured:
    """`blend` of `prepare`, holding one base at a time."""
    bands, variances = _bases(parts)
    make, recipes = _band_maker(S, components, p, bands)

    def add(total: Band, base: tuple[Array, Array]) -> tuple[Band, None]:
        recipe, profile = base
        return total + make(recipe) * profile[None, :], None

    band, _ = loops.scan(add, jnp.zeros_like(S), (recipes, _profiles(parts, weights, S.shape[1])))
    return _completed(band, _variances(S, p, variances), components, parts, weights)


def no_larger_than(ingredients: Ingredients, most: Float[Array, " p"]) -> Ingredients:
    """With zeros for the bases whose variances exceed these, so that they cannot overflow."""
    bands, variances, components = ingredients
    bands = tuple(jnp.where(jnp.any(band[:, 0] > most), 0, band) for band in bands)
    too_large = jnp.any(variances > most[None, :], axis=1, keepdims=True)
    return Ingredients(bands, jnp.where(too_large, 0, variances), components)
