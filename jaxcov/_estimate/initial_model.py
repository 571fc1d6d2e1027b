"""The covariance that EM starts from, made from the pairs of columns in rows with gaps.

From the diagonal, EM would need about a hundred steps when nine entries in ten are missing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix, factorize
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import restricted
from jaxcov._linalg.numerics import safe_sqrt
from jaxcov._runtime import loops
from jaxcov._targets.tapers import parzen

# The share of each variance that it keeps to itself.
_RIDGE = 0.02
# A lag with this many products in all is believed by half.
_FEW_PRODUCTS = 20.0
# The pairs' own correlations get the largest power of this that leaves room to stay definite.
_STEP = 0.7
_STEPS = 8


class _Attempt(NamedTuple):
    """A share for the pairs' own correlations, and whether one step more of it was definite."""

    share: Array
    definite: Array


def _stationary(by_lag: Array) -> Array:
    """The nearest correlations by lag whose spectrum is positive, once tapered."""
    width = len(by_lag)
    one = jnp.ones(1, by_lag.dtype)
    spectrum = jnp.fft.rfft(jnp.concatenate([one, by_lag[1:], 0 * one, by_lag[:0:-1]])).real
    by_lag = jnp.fft.irfft(jnp.maximum(spectrum, 0), 2 * width)[:width]
    return (1 - _RIDGE) * by_lag / by_lag[0]


def initial_model(S: Band, pair_rows: Band) -> Band:
    """Correlations that depend on the lag alone, plus what each pair credibly adds."""
    width = S.shape[1]
    variances = S[:, 0]
    scale = safe_sqrt(variances)
    pair_rows = jnp.where(banded.outer(jnp.sign(scale), width) > 0, pair_rows, 0)
    products = jnp.sum(pair_rows, axis=0) + _FEW_PRODUCTS
    R = banded.correlation(S)
    by_lag = jnp.sum(R * pair_rows, axis=0) / products
    own = R - by_lag[None, :]
    spread = jnp.sum(jnp.where(pair_rows > 0, pair_rows * own * own - 1, 0), axis=0) / products
    signal = pair_rows * jnp.maximum(spread, 0)[None, :]
    window = parzen(width, width).astype(S.dtype)[None, :]

    def mixed(share: Array) -> Band:
        R = _stationary(by_lag)[None, :] + share * own * signal / (1 + signal)
        return banded.with_diagonal(R * window * banded.outer(scale, width), variances)

    def lowered(_: Array, last: _Attempt) -> _Attempt:
        def attempt() -> _Attempt:
            band = restricted(BandMatrix(lax.stop_gradient(mixed(last.share))), scale > 0).band
            return _Attempt(_STEP * last.share, factorize(band).definite)

        return loops.cond(last.definite, lambda: last, attempt)

    start = _Attempt(share=jnp.asarray(1 / _STEP, S.dtype), definite=jnp.array(False))
    found = loops.fori_loop(_STEPS, lowered, start)
    return mixed(jnp.where(found.definite, found.share, 0))
