"""Builds the covariance that EM starts from, using the pairwise covariances of incomplete data.

Starting from a diagonal matrix, EM would need about 100 iterations when 90 % of the values are
missing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix, factorize
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import restricted
from jaxcov._linalg.numerics import matmul, safe_sqrt
from jaxcov._runtime import loops
from jaxcov._targets.tapers import parzen

# The fraction of each variance that is treated as independent noise.
_RIDGE = 0.02
# The mean correlation at a lag with `m` observed pairs is shrunk by `m / (m + _PRIOR_PAIRS)`.
_PRIOR_PAIRS = 20.0
# Deviations from the stationary correlations are weighted by the largest power of `_DECAY` that
# keeps the matrix positive definite with a margin. At most `_MAX_ATTEMPTS` powers are tried.
_DECAY = 0.7
_MAX_ATTEMPTS = 8


class _Attempt(NamedTuple):
    """The state of the search for the weight of the deviations from stationary correlations.

    Attributes:
        weight: The weight to try next, or to use if the search has succeeded.
        definite: Whether the larger weight ``weight / _DECAY`` gave a positive definite matrix.
    """

    weight: Array
    definite: Array


def _stationary(by_lag: Array) -> Array:
    """Adjust an autocorrelation sequence so that it is positive definite after tapering.

    ``by_lag[k]`` is the correlation at lag ``k``. Negative values of its spectrum are set to zero,
    and the result is scaled to ``1 - _RIDGE`` at lag zero.
    """
    width = len(by_lag)
    # The Fourier transform of an even sequence is a cosine transform. It is computed as a product
    # with a matrix that is about as large as the band at most, because a TPU has no float64 FFT.
    index = jnp.arange(width + 1, dtype=jnp.uint32)
    phases = (index[:, None] * index[None, :]) % (2 * width)
    cosines = jnp.cos(phases.astype(by_lag.dtype) * (math.pi / width))
    multiplicity = jnp.where((index == 0) | (index == width), 1, 2).astype(by_lag.dtype)
    one = jnp.ones(1, by_lag.dtype)
    spectrum = matmul(cosines, multiplicity * jnp.concatenate([one, by_lag[1:], 0 * one]))
    by_lag = matmul(cosines, multiplicity * jnp.maximum(spectrum, 0))[:width]
    return (1 - _RIDGE) * by_lag / by_lag[0]


def initial_model(S: Band, pair_rows: Band) -> Band:
    """Return the band of a positive definite covariance matrix from which to start EM.

    The correlation of two columns is the mean correlation at their lag, plus an empirical Bayes
    estimate of the pair's deviation from that mean. The result is tapered with a Parzen window.

    Args:
        S: The band of the sample covariance, computed from pairwise complete observations.
        pair_rows: The effective number of rows in which each pair of columns is observed.
    """
    width = S.shape[1]
    variances = S[:, 0]
    scale = safe_sqrt(variances)
    pair_rows = jnp.where(banded.outer(jnp.sign(scale), width) > 0, pair_rows, 0)
    pair_counts = jnp.sum(pair_rows, axis=0) + _PRIOR_PAIRS
    R = banded.correlation(S)
    by_lag = jnp.sum(R * pair_rows, axis=0) / pair_counts
    deviation = R - by_lag[None, :]
    deviation_variance = (
        jnp.sum(jnp.where(pair_rows > 0, pair_rows * deviation * deviation - 1, 0), axis=0)
        / pair_counts
    )
    signal_to_noise = pair_rows * jnp.maximum(deviation_variance, 0)[None, :]
    window = parzen(width, width).astype(S.dtype)[None, :]
    stationary = _stationary(by_lag)[None, :]

    def mixed(weight: Array) -> Band:
        R = stationary + weight * deviation * signal_to_noise / (1 + signal_to_noise)
        return banded.with_diagonal(R * window * banded.outer(scale, width), variances)

    def reduce_weight(_: Array, last: _Attempt) -> _Attempt:
        def attempt() -> _Attempt:
            band = restricted(BandMatrix(lax.stop_gradient(mixed(last.weight))), scale > 0).band
            return _Attempt(_DECAY * last.weight, factorize(band).definite)

        return loops.cond(last.definite, lambda: last, attempt)

    start = _Attempt(weight=jnp.asarray(1 / _DECAY, S.dtype), definite=jnp.array(False))
    found = loops.fori_loop(_MAX_ATTEMPTS, reduce_weight, start)
    return mixed(jnp.where(found.definite, found.weight, 0))
