"""How far the correlations reach. A band's cost grows with the square of its width."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._linalg import banded
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.sizes import BAND_SAVING
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.sums import Sums
from jaxcov._tuning.patches import choose_patches
from jaxcov._tuning.row_checks import rows_to_check, standardized
from jaxcov._tuning.spec import Spec

# Lags count as correlated when their mean squared correlation is this many times pure noise's.
_ABOVE_NOISE = 1.5
# A taper is about this many times as wide as the correlations that it should keep.
_TAPER_PER_LAG = 4
_NARROWEST = 64
# A band saves time only on a table with at least so many columns.
_LEAST_P = 256
# Up to this many columns the whole matrix is looked at, on the host, which compiles nothing.
_SMALL_P = 512
# A single lag or pair counts if it stands out by this many standard errors, and is this large.
_CLEAR, _SLIGHT = 4.0, 0.05
_POWER_STEPS = 16


def _width_for(lag: int) -> int:
    return max(1 << (_TAPER_PER_LAG * lag - 1).bit_length(), _NARROWEST)


@compiled
def _above_noise(data: Data, count: float, *, width: int) -> Array:
    """Each lag's mean squared correlation, as a multiple of pure noise's."""
    sums = Sums.of(data, width, movable=False)
    R = banded.correlation(sums.covariance(count, assume_centered=False))
    freedom = (count if sums.counts is None else sums.counts) - 1
    return jnp.sum(R * R * freedom, axis=0) / jnp.maximum(jnp.sum(R != 0, axis=0, dtype=R.dtype), 1)


def _on_patches(spec: Spec, table: Data) -> int:
    data = compiled(select_columns)(table, choose_patches(spec.p, spec.width, pad=True).columns)
    correlated = np.asarray(_above_noise(data, float(spec.count), width=spec.width)) > _ABOVE_NOISE
    return _width_for(int(np.max(np.flatnonzero(correlated), initial=1)))


def _last_lag(S: NDArray[np.float64], freedom: int) -> int:
    """Up to which lag a covariance matrix has correlations.

    Each lag has few pairs here, so they are judged an octave at a time. That would hide one strong
    pair, or a weak cycle, which pooling could find.
    """
    p, varies = len(S), S.diagonal() > 1e-9
    scale = varies / np.sqrt(np.where(varies, S.diagonal(), 1))
    i, j = np.triu_indices(p, 1)
    r, lag = S[i, j] * scale[i] * scale[j], j - i
    pairs, sums, squares = (np.bincount(lag, x) for x in (r != 0, r, r * r))
    # Near columns are alike, so a lag's pairs are worth fewer independent ones (Bartlett).
    mean, octave = sums / np.maximum(pairs, 1), np.frexp(np.arange(p))[1]
    alike = 1 + 2 * np.sum(mean[:_NARROWEST] ** 2)
    found = (np.abs(mean) > _SLIGHT) & (mean * sums * freedom > _CLEAR**2 * alike)
    found[lag[r * r * freedom > _CLEAR**2 + 2 * np.log(len(r))]] = True
    excess = np.bincount(octave, squares * freedom - _ABOVE_NOISE * pairs)
    return int(np.max(np.flatnonzero(found | (excess > 0)[octave]), initial=1))


def _on_whole(spec: Spec, table: Data) -> int:
    """What a factor can hold, such as a trend, needs no width."""
    rows, _, live = rows_to_check(table, spec.count, slice(None))
    Z = standardized(rows[live], spec.p)
    S, freedom = (Z.T @ Z).astype(float) / len(Z), len(Z) - 1
    lag = _last_lag(S, freedom)
    if spec.ranks and S.any():
        v = S[np.argmax(np.sum(S * S, axis=0))]
        for _ in range(_POWER_STEPS):
            v = S @ v / np.linalg.norm(v)
        lag = min(lag, _last_lag(S - np.outer(S @ v, S @ v) / (v @ S @ v), freedom - 1))
    return _width_for(lag) if BAND_SAVING * _width_for(lag) <= spec.p else spec.width


def no_wider_than_useful(spec: Spec, table: Data) -> Spec:
    """With no more diagonals than these concrete rows call for."""
    if spec.bounded or spec.space or spec.p < _LEAST_P:
        return spec
    if spec.p <= _SMALL_P and (spec.parts or table.weights is not None):
        return spec
    width = max((_on_whole if spec.p <= _SMALL_P else _on_patches)(spec, table), spec.layout.k0)
    return spec.narrowed(width) if width < spec.width else spec
