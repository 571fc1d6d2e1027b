"""Where EM starts: a positive definite matrix near the pairs' covariance.

From the diagonal it would need about a hundred steps when nine entries in ten are missing.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._linalg import banded
from jaxcov._linalg.banded import Band
from jaxcov._linalg.conditioning import restricted
from jaxcov._linalg.numerics import safe_sqrt
from jaxcov._linalg.structured import Structured, factorize
from jaxcov._runtime import loops
from jaxcov._targets.parts import Part, taper

# The share of each variance that it keeps to itself.
_RIDGE = 0.02
# A lag with this many products in all is believed by half.
_FEW_PRODUCTS = 20.0
# The pairs' own correlations get the largest power of this that leaves room to stay definite.
_STEP, _STEPS = 0.7, 8


def _stationary(by_lag: Array) -> Array:
    """The nearest correlations by lag whose spectrum is positive, once tapered."""
    width, one = len(by_lag), jnp.ones(1, by_lag.dtype)
    spectrum = jnp.fft.rfft(jnp.concatenate([one, by_lag[1:], 0 * one, by_lag[:0:-1]])).real
    by_lag = jnp.fft.irfft(jnp.maximum(spectrum, 0), 2 * width)[:width]
    return (1 - _RIDGE) * by_lag / by_lag[0]


def first_guess(S: Band, counts: Band) -> Band:
    """Correlations that depend on the lag alone, plus what each pair credibly adds."""
    width, scale = S.shape[1], safe_sqrt(S[:, 0])
    counts = jnp.where(banded.outer(jnp.sign(scale), width) > 0, counts, 0)
    total, R = jnp.sum(counts, axis=0) + _FEW_PRODUCTS, banded.correlation(S)
    by_lag = jnp.sum(R * counts, axis=0) / total
    own = R - by_lag[None, :]
    spread = jnp.sum(jnp.where(counts > 0, counts * own * own - 1, 0), axis=0) / total
    signal = counts * jnp.maximum(spread, 0)[None, :]
    window = taper(Part(width=width), width).astype(S.dtype)[None, :]

    def mixed(share: Array) -> Band:
        R = _stationary(by_lag)[None, :] + share * own * signal / (1 + signal)
        return banded.with_diagonal(R * window * banded.outer(scale, width), S[:, 0])

    def lowered(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, definite = state

        def attempt() -> tuple[Array, Array]:
            band = restricted(Structured(lax.stop_gradient(mixed(share))), scale > 0).band
            return _STEP * share, factorize(band).definite

        return loops.cond(definite, lambda: state, attempt)

    start = jnp.asarray(1 / _STEP, S.dtype), jnp.array(False)
    share, definite = loops.fori_loop(_STEPS, lowered, start)
    return mixed(jnp.where(definite, share, 0))
