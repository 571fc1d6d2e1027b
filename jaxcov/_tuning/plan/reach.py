"""How far the correlations reach. A band's cost grows with the square of its width."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcov._estimate.samples import sample_of
from jaxcov._linalg import banded
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.sizes import BAND_SAVING
from jaxcov._statistics.data import Data, select_columns
from jaxcov._statistics.sample import Needs
from jaxcov._tuning.plain_rows import plain_rows, standardized
from jaxcov._tuning.plan.patches import choose_patches
from jaxcov._tuning.plan.spec import Spec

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
_CLEAR = 4.0
_SLIGHT = 0.05
_POWER_STEPS = 16


def _width_for(lag: int) -> int:
    return max(1 << (_TAPER_PER_LAG * lag - 1).bit_length(), _NARROWEST)


def _last_true(flags: NDArray[np.bool_]) -> int:
    return int(np.max(np.flatnonzero(flags), initial=1))


@compiled
def _above_noise(data: Data, count: float, *, width: int) -> Array:
    """Each lag's mean squared correlation, as a multiple of pure noise's."""
    sample = sample_of(data, count, Needs(width), assume_centered=False)
    R = banded.correlation(sample.S)
    freedom = (count if sample.counts is None else sample.counts) - 1
    pairs = jnp.sum(R != 0, axis=0, dtype=R.dtype)
    return jnp.sum(R * R * freedom, axis=0) / jnp.maximum(pairs, 1)


def _width_on_patches(spec: Spec, table: Data) -> int:
    data = compiled(select_columns)(table, choose_patches(spec.p, spec.width, pad=True).columns)
    above_noise = np.asarray(_above_noise(data, float(spec.count), width=spec.width))
    return _width_for(_last_true(above_noise > _ABOVE_NOISE))


def _last_lag(S: NDArray[np.float64], freedom: int) -> int:
    """Up to which lag a covariance matrix has correlations.

    Each lag has few pairs here, so they are judged an octave at a time. That would hide one strong
    pair, or a weak cycle, which pooling could find.
    """
    p = len(S)
    varies = S.diagonal() > 1e-9
    scale = varies / np.sqrt(np.where(varies, S.diagonal(), 1))
    i, j = np.triu_indices(p, 1)
    r = S[i, j] * scale[i] * scale[j]
    lag = j - i
    pairs = np.bincount(lag, r != 0)
    sums = np.bincount(lag, r)
    mean = sums / np.maximum(pairs, 1)

    # Near columns are alike, so a lag's pairs are worth fewer independent ones (Bartlett).
    alike = 1 + 2 * np.sum(mean[:_NARROWEST] ** 2)
    found = (np.abs(mean) > _SLIGHT) & (mean * sums * freedom > _CLEAR**2 * alike)
    is_strong_pair = r * r * freedom > _CLEAR**2 + 2 * np.log(len(r))
    found[lag[is_strong_pair]] = True
    _, octave = np.frexp(np.arange(p))
    excess = np.bincount(octave, np.bincount(lag, r * r) * freedom - _ABOVE_NOISE * pairs)
    return _last_true(found | (excess > 0)[octave])


def _without_first_factor(S: NDArray[np.float64]) -> NDArray[np.float64]:
    v = S[np.argmax(np.sum(S * S, axis=0))]
    for _ in range(_POWER_STEPS):
        v = S @ v / np.linalg.norm(v)
    return S - np.outer(S @ v, S @ v) / (v @ S @ v)


def _width_on_whole(spec: Spec, table: Data) -> int:
    rows = plain_rows(table, spec.count)
    Z = np.asarray(standardized(rows.values[rows.live], spec.p))
    S = (Z.T @ Z).astype(float) / len(Z)
    lag = _last_lag(S, freedom=len(Z) - 1)
    if spec.ranks and S.any():  # what a factor can hold, such as a trend, needs no width
        lag = min(lag, _last_lag(_without_first_factor(S), freedom=len(Z) - 2))
    width = _width_for(lag)
    return width if BAND_SAVING * width <= spec.p else spec.width


def no_wider_than_useful(spec: Spec, table: Data) -> Spec:
    """The spec with no more diagonals than these concrete rows call for."""
    if spec.bounded or spec.space or spec.p < _LEAST_P:
        return spec
    if spec.p > _SMALL_P:
        width = _width_on_patches(spec, table)
    elif spec.parts or table.weights is not None:
        return spec
    else:
        width = _width_on_whole(spec, table)
    width = max(width, spec.layout.k0)
    return spec.within_width(width) if width < spec.width else spec
