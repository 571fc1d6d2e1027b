"""Whether the data suits the method at all, judged by how correlation falls with distance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._linalg import banded
from jaxcov._runtime.programs import compiled
from jaxcov._tuning.folds import Fold

# Standard errors by which a difference must stand out; squared correlations are far from normal.
_CLEAR = 4.0
# Correlations of this size between distant columns are too much to leave out.
_STRONG = 0.2

UNORDERED = (
    "Neighbouring columns are no more correlated than distant ones, so their order seems to carry "
    "no information. Reorder them, or use sklearn.covariance.LedoitWolf; a factor model if most "
    "pairs are correlated, or jaxcov.sparse_threshold if few are."
)
NOT_BANDABLE = (
    "Distant columns stay correlated, so the data does not look bandable. Remove trends or a few "
    "principal components first, or compare with a factor model such as "
    "sklearn.decomposition.FactorAnalysis."
)


class Diagnosis(NamedTuple):
    """Two findings. Both are false if the band is too narrow to tell."""

    unordered: Array
    not_bandable: Array


@compiled
def diagnose(folds: Fold, *, k0: int) -> Diagnosis:
    """Compare squared correlations near the diagonal and in the band's outer half."""
    width = folds.S.shape[-1]
    if width < 3 * k0 + 2:
        return Diagnosis(jnp.array(False), jnp.array(False))
    squares = banded.correlation(folds.S[0]) ** 2
    pairs = banded.outer(folds.scored[0].astype(squares.dtype), width)

    def mean(values: Array, lags: slice) -> tuple[Array, Array]:
        count = jnp.maximum(jnp.sum(pairs[:, lags]), 1)
        return jnp.sum(values[:, lags] * pairs[:, lags]) / count, count

    outer_half = slice(width // 2, None)
    far, _ = mean(squares, outer_half)
    variance, _ = mean((squares - far) ** 2, outer_half)

    def stands_out(lags: slice) -> Array:
        near, count = mean(squares, lags)
        return near - far > _CLEAR * jnp.sqrt(variance / count)

    # Interleaved series are correlated only at their period, so look at several distances.
    reaches = [r for r in (1, k0, 2 * k0, 4 * k0) if r <= max(k0, width // 4)]
    ordered = jnp.any(jnp.stack([stands_out(slice(1, r + 1)) for r in reaches]))
    noise = 2 / (folds.n[0] - 1)  # twice what independent columns give
    return Diagnosis(~ordered, ordered & (far > _STRONG**2 + noise))
